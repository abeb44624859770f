//! The dashboard, as a person uses it in a browser.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::middleware::map_request;
use ringpool::{Budget, Builder, Mode, Pool, Registry, Status, admin};
use serde_json::json;
use tokio::net::TcpListener;
use tokio::runtime::{self, Runtime};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use crate::backend::Backend;
use crate::browser::Browser;
use crate::http::eventually;
use crate::tenants::{tenants, wait_for};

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

    /// Adds a pool whose callers overload a backend that serves four at a time, and runs it on
    /// paused time until its status is as wanted. It stays so for as long as the runtime is kept.
    fn add_overloaded(
        &self,
        builder: Builder<usize>,
        wanted: fn(&Status) -> bool,
    ) -> (Status, Runtime) {
        let mut runtime = runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build().unwrap();
        let status = runtime.block_on(async {
            let pool = builder.build_warmup().await.unwrap();
            for (pool, cores) in vec![(pool.clone(), Arc::new(Semaphore::new(4))); 40] {
                tokio::spawn(async move {
                    loop {
                        let Ok(_lease) = pool.acquire().await else {
                            continue;
                        };
                        let _core = cores.acquire().await;
                        sleep(Duration::from_millis(10)).await;
                    }
                });
            }
            let reached = async {
                while !wanted(&pool.status()) {
                    sleep(Duration::from_millis(7)).await;
                }
            };
            timeout(Duration::from_secs(120), reached).await.unwrap();
            self.registry.register(&pool).unwrap();
            pool.status()
        });
        (status, runtime)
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

    let fetched =
        "[...new Set(performance.getEntriesByType('resource').map(it => it.name))].sort()";
    assert_eq!(
        browser.evaluate(fetched),
        json!(["budgets", "pools"].map(|route| format!("{}/{route}", service.origin)))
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
    browser.sees(STATE, &["Backend pushes back"]);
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

#[test]
fn a_card_says_why_callers_are_held_back_or_refused() {
    let (service, backend) = (Service::open(), Backend::default());
    let browser = &service.browser;
    let adaptive = backend.builder("adaptive").max_capacity(100);
    let is_limited = |status: &Status| status.limit.is_some() && status.held_back > 1;
    let (limited, _frozen) = service.add_overloaded(adaptive, is_limited);
    let fixed = backend
        .builder("fixed")
        .capacity(4)
        .shed_after(Duration::from_millis(20));
    let (shedding, _frozen) = service.add_overloaded(fixed, |status| status.overloads > 0);

    browser.sees(STATE, &["Holding callers back", "Shedding load"]);
    let held_back = format!("Holding back {} callers", limited.held_back);
    browser.sees(".alert b", &[&held_back, "Overloaded"]);
    let (limit, experiment) = (limited.limit.unwrap(), limited.experiment.unwrap());
    let evidence = format!(
        "Past {limit} items, more add little or no throughput. Latest experiment: {experiment}."
    );
    browser.sees("[data-field=sizing] span", &[&evidence]);
    browser.sees(
        "[data-field=overloads]",
        &["0", &shedding.overloads.to_string()],
    );
    assert_eq!(browser.errors(), json!([]));
}

#[test]
fn a_keyed_pool_is_one_card_and_its_budget_says_who_waits() {
    const MARKUP: &str = "<img src=x onerror=\"document.title='run'\">\n&amp;";
    let service = Service::open();
    let (browser, runtime) = (&service.browser, &service.runtime);
    let _entered = runtime.enter();
    let budget = Budget::named(MARKUP, 3);
    let tenants = tenants(&budget);
    service.registry.register_keyed(&tenants).unwrap();
    service.add(
        Backend::default()
            .builder("jobs")
            .capacity(1)
            .budget(&budget),
    );
    let acquire = |key: &str| runtime.block_on(tenants.acquire(key)).unwrap();
    (0..100).for_each(|key| drop(acquire(&format!("quiet-{key}"))));
    let leases = [acquire(MARKUP), acquire("acme:hunter2")];
    wait_for(&tenants, "late");
    wait_for(&tenants, "late");

    browser.sees("h2", &[MARKUP, "jobs", "tenants"]);
    browser.sees(
        ".state:not(#link)",
        &["Callers waiting", "Healthy", "Waiting for its budget"],
    );
    browser.sees("[data-field=used], [data-field=waiters]", &["3", "2"]);
    browser.sees(
        ".budget li > *",
        &["tenants", "2 items", "2 waiting", "jobs", "1 item"],
    );
    browser.sees("[data-field=busiest] b", &["late", MARKUP, "acme"]);
    browser.sees(
        "#pools > :last-child .mode",
        &["A pool for each key · 103 of 1,000 keys"],
    );
    browser.sees("#pools > :last-child button", &["Replace all items…"]);

    drop(leases);
    browser.sees("[data-field=waiters]", &["0"]);
    wait_for(&tenants, "down");
    browser.sees(STATE, &["Healthy", "1 key failing"]);
    let page = browser.evaluate("[document.images.length, document.title]");
    assert_eq!(page, json!([0, "Pools · ringpool"]));

    service.registry.remove("jobs").unwrap();
    service.registry.remove("tenants").unwrap();
    browser.sees("h2", &[]);
    assert_eq!(browser.errors(), json!([]));
}
