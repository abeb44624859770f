//! The dashboard, as a person uses it in a browser.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::map_request;
use ringpool::{Builder, Mode, Pool, Registry, admin};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::backend::Backend;
use crate::browser::Browser;
use crate::http::eventually;

const TOKEN: &str = "s3cret-token";
const NAMES: &str = "[data-field=name]";
const STATE: &str = "[data-field=state]";
const OUTCOME: &str = "[data-field=outcome]";

struct Service {
    browser: Browser,
    registry: Registry,
    origin: String,
    runtime: Runtime,
}

impl Service {
    fn start(app: impl FnOnce(&Registry) -> Router) -> Self {
        let (registry, runtime) = (Registry::new(), Runtime::new().unwrap());
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let origin = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, app(&registry)).into_future());
        Self {
            browser: Browser::start(),
            registry,
            origin,
            runtime,
        }
    }

    /// With no token, and the dashboard open.
    fn open() -> Self {
        let service = Self::start(admin::router_without_auth);
        service.visit("/");
        service
    }

    fn visit(&self, path: &str) {
        self.browser.open(&format!("{}{path}", self.origin));
    }

    /// Adds a pool that changes only when the test changes it.
    fn add(&self, builder: Builder<usize>) -> Pool<usize> {
        let builder = builder
            .scale_timer(100, Duration::MAX)
            .acquire_timeout(Duration::MAX);
        let pool = self.runtime.block_on(builder.build_warmup()).unwrap();
        self.registry.register(&pool).unwrap();
        pool
    }
}

fn elastic(backend: &Backend, name: &str) -> Builder<usize> {
    backend
        .builder(name)
        .min_capacity(2)
        .capacity(4)
        .max_capacity(8)
}

#[test]
fn the_page_asks_for_the_token_under_any_prefix() {
    let service = Service::start(|registry| {
        let admin = || admin::router(registry, TOKEN).unwrap();
        Router::new()
            .nest("/admin", admin())
            .nest_service("/ops/v1.2/pools", admin())
    });
    let browser = &service.browser;
    service.add(elastic(&Backend::default(), "db"));

    for prefix in ["/admin?from=mail", "/ops/v1.2/pools/"] {
        service.visit(prefix);
        browser.sees("h2", &["Sign in"]);
        browser.enter("#token", "a-guess");
        browser.sees("#sign-in-error", &["That token was not accepted."]);
        browser.enter("#token", &format!(" {TOKEN} "));
        browser.sees("h2", &["db"]);
    }
    service.visit("/ops/v1.2/pools");
    browser.sees("h2", &["db"]);

    browser.click("#sign-out");
    browser.sees("h2", &["Sign in"]);
    browser.post("/refresh", json!({}));
    browser.sees("h2", &["Sign in"]);
}

#[test]
fn the_buttons_switch_scale_and_replace_items() {
    let (service, backend) = (Service::open(), Backend::default());
    let browser = &service.browser;
    let pool = service.add(elastic(&backend, "db"));
    browser.sees("[aria-pressed=true]", &["Auto"]);

    for (button, size) in [("max", 8), ("min", 2), ("initial", 4)] {
        browser.click(&format!("[data-to={button}]"));
        eventually(|| backend.state().live, size);
    }
    browser.sees("[aria-pressed=true]", &["Initial 4"]);
    browser.sees(".decisions b", &["2 → 4", "8 → 2", "4 → 8"]);
    browser.sees(".decisions span", &["switched on request"; 3]);
    assert_eq!(browser.errors(), json!([]));

    browser.enter("[name=size]", "9");
    browser.sees(
        OUTCOME,
        &["cannot switch to 9 items: the size must be from 2 to 8"],
    );
    browser.click("option[value='10m']");
    browser
        .evaluate("(real => fetch = (url, it) => (window.sent ??= it.body, real(url, it)))(fetch)");
    browser.enter("[name=size]", "5");
    browser.sees(OUTCOME, &["Target is 5 for 10 minutes."]);
    assert_eq!(browser.evaluate("sent"), r#"{"to":5,"for":"10m"}"#);
    eventually(|| backend.state().live, 5);

    browser.click("[data-to=auto]");
    eventually(|| pool.status().mode, Mode::Adaptive);

    let created = backend.state().created;
    for answer in ["/alert/dismiss", "/alert/accept"] {
        browser.click("[data-field=invalidate]");
        browser.post(answer, json!({}));
    }
    browser.sees(OUTCOME, &["Every item is being replaced."]);
    eventually(|| backend.state().created, created + 5);
}

#[test]
fn figures_and_charts_follow_pools_as_they_come_and_go() {
    let (service, backend) = (Service::open(), Backend::default());
    let browser = &service.browser;
    browser.sees("#summary", &["0 pools · 0 of 0 items in use"]);
    let pool = service.add(backend.builder("db").capacity(2));
    let figures = "[data-field=size], [data-field=in_use], [data-field=waiting]";
    browser.sees(figures, &["2", "0", "0"]);
    assert_eq!(
        browser.evaluate("document.querySelector('fieldset').disabled"),
        true
    );

    let _leases = [pool.try_acquire().unwrap(), pool.try_acquire().unwrap()];
    for pool in vec![pool; 3] {
        service.runtime.spawn(async move { pool.acquire().await });
    }
    browser.sees(figures, &["2", "2", "3"]);
    browser.sees(STATE, &["Callers waiting"]);
    let rises = "['size', 'in_use', 'waiting']
        .map(series => [...document.querySelectorAll(`.area.${series}`)].at(-1))
        .map(area => area.getBBox().height > 10)";
    eventually(|| browser.evaluate(rises), json!([true, true, true]));

    service.add(backend.builder("cache"));
    browser.sees(NAMES, &["cache", "db"]);
    service.registry.remove("db").unwrap();
    browser.sees(NAMES, &["cache"]);

    let fetched = "[...new Set(performance.getEntriesByType('resource').map(it => it.name))]";
    assert_eq!(
        browser.evaluate(fetched),
        json!([format!("{}/pools", service.origin)])
    );
    assert_eq!(browser.errors(), json!([]));
}

#[test]
fn names_and_errors_stay_text() {
    const MARKUP: &str = r#"</script><img src=x onerror="document.title='run'"> &amp; a/b?#%"#;
    let (service, backend) = (Service::open(), Backend::default());
    let browser = &service.browser;
    let pool = service.add(elastic(&backend, MARKUP));
    browser.sees(NAMES, &[MARKUP]);

    backend.state().outage = Some(MARKUP.into());
    browser.click("[data-to=max]");
    browser.sees(".alert", &[&format!("Failing now create failed: {MARKUP}")]);
    browser.sees(STATE, &["Cannot create items"]);
    assert_eq!(pool.status().target, 8);

    backend.state().outage = None;
    browser.sees(STATE, &["Healthy"]);
    backend.state().backpressure = Some(MARKUP.into());
    drop(pool.try_acquire());
    browser.sees(".alert b", &["Last error", "Backend asks to hold off"]);
    browser.sees(
        ".alert span",
        &[&format!("create failed: {MARKUP}"), MARKUP],
    );

    let page = browser.evaluate("[document.images.length, document.title]");
    assert_eq!(page, json!([0, "Pools · ringpool"]));
    assert_eq!(browser.errors(), json!([]));
}

#[test]
fn the_page_says_when_it_is_out_of_date_and_recovers() {
    let is_down = Arc::new(AtomicBool::new(false));
    let gateway = Arc::clone(&is_down);
    let service = Service::start(|registry| {
        admin::router_without_auth(registry).layer(map_request(move |request: Request| {
            let passed = (!gateway.load(Relaxed)).then_some(request);
            async { passed.ok_or((StatusCode::BAD_GATEWAY, "<h1>Bad gateway</h1>")) }
        }))
    });
    let browser = &service.browser;
    service.add(elastic(&Backend::default(), "db"));
    service.visit("/");
    browser.sees("#link", &["Live"]);

    is_down.store(true, Relaxed);
    browser.sees("#link", &["Unexpected answer (HTTP 502); retrying"]);
    browser.sees(".stale h2", &["db"]);
    is_down.store(false, Relaxed);
    browser.sees("#link", &["Live"]);
    browser.sees(".stale h2", &[]);
}
