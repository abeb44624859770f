//! The admin routes, called without a socket.

use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{HeaderMap, Request};
use ringpool::admin::{self, InvalidToken};
use ringpool::{Budget, Builder, Mode, Pool, Registry};
use serde_json::{Value, json};
use tokio::time::sleep;
use tower::ServiceExt;

use crate::backend::Backend;
use crate::tenants::{tenants, wait_for};

const SECOND: Duration = Duration::from_secs(1);
const TOKEN: &str = "s3cret-token";
const AUTHORIZED: (&str, &str) = ("authorization", "Bearer s3cret-token");
const SCALE: &str = "PUT /admin/pools/db/scale";
const INVALIDATE: &str = "POST /admin/pools/db/invalidate";

struct Service {
    app: Router,
    registry: Registry,
    backend: Backend,
    db: Pool<usize>,
}

struct Answer {
    status: u16,
    headers: HeaderMap,
    json: Value,
}

impl Answer {
    #[track_caller]
    fn assert_refused(&self, status: u16, reason: &str) {
        let error = self.json["error"].as_str().unwrap_or_default();
        assert_eq!(self.status, status, "{}", self.json);
        assert!(error.contains(reason), "{reason:?} is not in {}", self.json);
        assert!(!error.contains(TOKEN));
    }
}

impl Service {
    /// Has a cold pool "db" of 2, 4 and 8 items.
    fn with(configure: fn(Builder<usize>) -> Builder<usize>) -> Self {
        let (registry, backend) = (Registry::new(), Backend::default());
        let app = Router::new().nest("/admin", admin::router(&registry, TOKEN).unwrap());
        let builder = backend.builder("db").min_capacity(2).capacity(4);
        let db = configure(builder.max_capacity(8)).build().unwrap();
        registry.register(&db).unwrap();
        Self {
            app,
            registry,
            backend,
            db,
        }
    }

    async fn warm() -> Self {
        let service = Self::with(|builder| builder);
        service.db.warmup().await.unwrap();
        service
    }

    async fn call(&self, route: &str, body: &str) -> Answer {
        self.call_with(route, &[AUTHORIZED], body).await
    }

    async fn call_with(&self, route: &str, headers: &[(&str, &str)], body: &str) -> Answer {
        let (method, path) = route.split_once(' ').unwrap();
        let mut request = Request::builder().method(method).uri(path);
        for &(name, value) in headers {
            request = request.header(name, value);
        }
        let request = request.body(Body::from(body.to_owned())).unwrap();
        let (head, body) = self
            .app
            .clone()
            .oneshot(request)
            .await
            .unwrap()
            .into_parts();
        let body = to_bytes(body, usize::MAX).await.unwrap();
        Answer {
            status: head.status.as_u16(),
            headers: head.headers,
            json: serde_json::from_slice(&body).unwrap_or_default(),
        }
    }

    async fn live_items(&self) -> usize {
        self.db.settled().await;
        self.backend.state().live
    }

    async fn assert_untouched(&self) {
        sleep(SECOND).await;
        assert_eq!(
            (self.live_items().await, self.backend.state().created),
            (4, 4)
        );
        assert_ne!(self.db.status().mode, Mode::Switched);
    }
}

#[tokio::test(start_paused = true)]
async fn a_pool_is_shown_with_the_field_names_of_its_status() {
    let service = Service::warm().await;
    let _lease = service.db.acquire().await.unwrap();
    let shown = service.call("GET /admin/pools/db", "").await;
    assert_eq!(shown.headers["cache-control"], "no-store");
    let expected = json!({
        "name": "db", "size": 4, "idle": 3, "in_use": 1, "waiting": 0, "target": 4,
        "min_capacity": 2, "initial_capacity": 4, "max_capacity": 8, "mode": "adaptive",
        "acquired": 1, "warm": true, "last_error": null, "target_changes": [],
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(shown.json.get(key), Some(value), "{key}");
    }
    let status = format!("{:#?}", service.db.status());
    for (field, _) in status
        .lines()
        .filter_map(|line| line.trim().split_once(": "))
    {
        assert!(shown.json.get(field).is_some(), "{field} is missing");
    }
    assert_eq!(
        service.call("GET /admin/pools", "").await.json,
        json!([shown.json])
    );
}

#[tokio::test(start_paused = true)]
async fn any_name_is_reached_under_any_prefix_and_errors_are_shown() {
    let mut service = Service::warm().await;
    let admin = admin::router(&service.registry, TOKEN).unwrap();
    service.app = Router::new().nest("/{tenant}/ops", admin);
    let odd = Backend::down("no <route>")
        .builder("eu/é ?#%")
        .build()
        .unwrap();
    service.registry.register(&odd).unwrap();
    odd.warmup().await.unwrap_err();

    let shown = service
        .call("GET /acme/ops/pools/eu%2F%C3%A9%20%3F%23%25", "")
        .await;
    assert_eq!(shown.json["name"], "eu/é ?#%");
    assert_eq!(shown.json["creation_error"], "create failed: no <route>");
    assert_eq!(shown.json["last_error"], "create failed: no <route>");
}

#[tokio::test(start_paused = true)]
async fn ready_needs_no_token_and_shows_no_detail() {
    let service = Service::with(|builder| builder);
    let ready = async || {
        let answer = service.call_with("GET /admin/ready", &[], "").await;
        (answer.status, answer.json)
    };
    assert_eq!(ready().await, (503, json!({"ready": false})));
    service.registry.warmup(SECOND).await.unwrap();
    assert_eq!(ready().await, (200, json!({"ready": true})));
    service.registry.close().await;
    assert_eq!(ready().await, (503, json!({"ready": false})));
}

#[tokio::test(start_paused = true)]
async fn scale_takes_names_in_any_case_and_numbers() {
    let service = Service::warm().await;
    for (body, size) in [
        (r#"{"to": "max"}"#, 8),
        (r#"{"to": "MIN", "for": null}"#, 2),
        (r#"{"To": "Initial", "FOR": "1H"}"#, 4),
        (r#"{"to": 7}"#, 7),
        ("\u{feff}{\"to\": \"3\"}\r\n", 3),
    ] {
        let answer = service.call(SCALE, body).await;
        assert_eq!(
            (answer.status, &answer.json["target"]),
            (200, &json!(size)),
            "{body}"
        );
        assert_eq!(answer.json["target_changes"][0]["to"], size);
        assert_eq!(
            answer.json["target_changes"][0]["reason"],
            "switched on request"
        );
        assert_eq!(service.live_items().await, size);
    }
    sleep(3600 * SECOND).await;
    assert_eq!(service.live_items().await, 3);

    let answer = service.call(SCALE, r#"{"to": "Auto"}"#).await;
    assert_eq!(answer.json["mode"], "adaptive");
    sleep(120 * SECOND).await;
    assert_eq!(service.live_items().await, 2);
}

#[tokio::test(start_paused = true)]
async fn a_switch_for_a_time_ends_by_itself() {
    let service = Service::with(Builder::manual_scale);
    service.call(SCALE, r#"{"to": "max", "for": "10M"}"#).await;
    sleep(599 * SECOND).await;
    assert_eq!(service.live_items().await, 8);
    sleep(2 * SECOND).await;
    assert_eq!(service.live_items().await, 4);

    let answer = service
        .call(SCALE, r#"{"to": "min", "for": "9999999999years"}"#)
        .await;
    assert_eq!((answer.status, service.live_items().await), (200, 2));
}

#[tokio::test(start_paused = true)]
async fn invalidate_replaces_every_item() {
    let service = Service::warm().await;
    assert_eq!(service.call(INVALIDATE, "").await.status, 200);
    assert!(*service.db.acquire().await.unwrap() > 4);
    assert_eq!(
        (service.live_items().await, service.backend.state().created),
        (4, 8)
    );
}

#[tokio::test(start_paused = true)]
async fn a_wrong_body_gets_its_reason_and_changes_nothing() {
    let service = Service::warm().await;
    let padded = format!(r#"{{"to": "max"}}{}"#, " ".repeat(1024));
    for (body, status, reason) in [
        ("", 400, "not JSON"),
        ("to=max", 400, "not JSON"),
        (r#"{"to": "max"} x"#, 400, "trailing"),
        (&"[".repeat(1000), 400, "not JSON"),
        (&padded, 413, "1024 bytes"),
        (r#"["max"]"#, 422, "must be an object"),
        ("{}", 422, r#"needs the key "to""#),
        (r#"{"to": "max", "fro": "1m"}"#, 422, r#""fro""#),
        (r#"{"to": "max", "TO": "min"}"#, 422, "twice"),
        (r#"{"to": "huge"}"#, 422, r#""huge""#),
        (r#"{"to": null}"#, 422, "whole number"),
        (r#"{"to": -1}"#, 422, "whole number"),
        (r#"{"to": 2.5}"#, 422, "whole number"),
        (r#"{"to": 99999999999999999999}"#, 422, "whole number"),
        (r#"{"to": 1}"#, 422, "from 2 to 8"),
        (r#"{"to": 9}"#, 422, "from 2 to 8"),
        (r#"{"to": "max", "for": 10}"#, 422, "with a unit"),
        (r#"{"to": "max", "for": "soon"}"#, 422, r#""soon""#),
        (r#"{"to": "max", "for": "0s"}"#, 422, "longer than zero"),
        (
            r#"{"to": "max", "for": "18446744073709551615s 1000ms"}"#,
            422,
            "not a duration",
        ),
        (r#"{"to": "auto", "for": "1m"}"#, 422, r#"takes no "for""#),
    ] {
        service
            .call(SCALE, body)
            .await
            .assert_refused(status, reason);
    }
    service.assert_untouched().await;
}

#[tokio::test(start_paused = true)]
async fn a_wrong_route_gets_its_reason_and_changes_nothing() {
    let service = Service::warm().await;
    for (route, status, reason) in [
        ("GET /admin/pools/nope", 404, r#"no pool is named "nope""#),
        ("PUT /admin/pools/DB/scale", 404, r#"["db"]"#),
        ("GET /admin/pools/%FF", 400, "UTF-8"),
        ("PUT /admin/pools/db/size", 404, "no such admin route"),
        ("POST /admin/pools/db/scale", 405, "POST"),
        ("GET /admin/pools/db/invalidate", 405, "GET"),
        ("DELETE /admin/ready", 405, "DELETE"),
    ] {
        let answer = service.call(route, r#"{"to": "max"}"#).await;
        answer.assert_refused(status, reason);
        assert_eq!(answer.headers.contains_key("allow"), status == 405);
    }
    service.assert_untouched().await;
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_cannot_be_changed_answers_conflict() {
    let service = Service::with(|builder| builder.autoscale_acquire_fault(3));
    let answer = service.call(SCALE, r#"{"to": "max"}"#).await;
    answer.assert_refused(409, "autoscale_acquire_fault");

    service.db.close().await;
    for route in [SCALE, INVALIDATE] {
        let answer = service.call(route, r#"{"to": "auto"}"#).await;
        answer.assert_refused(409, "closed");
    }
}

#[tokio::test(start_paused = true)]
async fn nothing_is_shown_or_changed_without_the_exact_token() {
    let service = Service::warm().await;
    let wrong = [
        None,
        Some("Bearer "),
        Some("Bearer s3cret-toke"),
        Some("Bearer s3cret-tokeN"),
        Some("Bearer s3cret-tokens3cret-token"),
        Some("Basic s3cret-token"),
        Some("s3cret-token"),
    ];
    for route in [
        "GET /admin/pools",
        "GET /admin/pools/db",
        "GET /admin/pools/x",
        "GET /admin/budgets",
        SCALE,
        INVALIDATE,
    ] {
        for header in wrong.map(|value| value.map(|value| ("authorization", value))) {
            let answer = service
                .call_with(route, header.as_slice(), r#"{"to": "max"}"#)
                .await;
            answer.assert_refused(401, "token");
            assert_eq!(answer.headers["www-authenticate"], "Bearer");
        }
    }
    service.assert_untouched().await;

    let relaxed = [("authorization", "bearer  s3cret-token")];
    assert_eq!(
        service
            .call_with("GET /admin/pools", &relaxed, "")
            .await
            .status,
        200
    );
    assert!(!format!("{:?}", service.app).contains(TOKEN));
}

#[test]
fn a_token_that_is_empty_or_cannot_be_sent_is_refused() {
    let refusal = |token| admin::router::<()>(&Registry::new(), token).unwrap_err();
    assert_eq!(refusal(""), InvalidToken::Empty);
    for token in [" ", "secret\n", "two words", "sécret"] {
        assert_eq!(refusal(token), InvalidToken::NotVisibleAscii);
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_token_only_other_sites_are_kept_from_changing_pools() {
    let mut service = Service::warm().await;
    service.app = Router::new().nest("/admin", admin::router_without_auth(&service.registry));
    for site in ["cross-site", "same-site"] {
        let answer = service
            .call_with(INVALIDATE, &[("sec-fetch-site", site)], "")
            .await;
        answer.assert_refused(403, "another origin");
    }
    // Over plain HTTP, browsers send only the origin.
    let host = ("host", "pools.test:3000");
    for origin in ["http://other.test", "http://pools.test", "null"] {
        let headers = [host, ("origin", origin)];
        let answer = service.call_with(INVALIDATE, &headers, "").await;
        answer.assert_refused(403, "another origin");
    }
    service.assert_untouched().await;

    for headers in [&[][..], &[host, ("origin", "http://pools.test:3000")]] {
        let answer = service.call_with(SCALE, headers, r#"{"to": "max"}"#).await;
        assert_eq!((answer.status, service.live_items().await), (200, 8));
    }
}

#[tokio::test(start_paused = true)]
async fn a_keyed_pool_is_one_object_with_its_busiest_keys_by_their_pools_names() {
    let (service, tenants) = (Service::warm().await, tenants(&Budget::new(100)));
    service.registry.register_keyed(&tenants).unwrap();
    for key in 0..1_001 {
        drop(tenants.acquire(&format!("quiet-{key}")).await.unwrap());
    }
    let mut leases = Vec::new();
    for key in ["f", "e", "d", "c", "b:hunter2", "b:hunter2", "a"] {
        leases.push(tenants.acquire(key).await.unwrap());
    }
    tenants.acquire("nobody").await.unwrap_err();
    for _ in 0..3 {
        wait_for(&tenants, "down");
    }
    sleep(SECOND).await;

    let all = service.call("GET /admin/pools", "").await.json;
    assert!(!all.to_string().contains("hunter2") && all.to_string().len() < 3_000);
    let (shown, mut keyed) = (&all[1], all[1]["keyed"].clone());
    assert_eq!(
        (&all[0]["keyed"], &shown["mode"]),
        (&json!(null), &json!("keyed"))
    );
    let figures = ["in_use", "waiting", "acquired"].map(|field| &shown[field]);
    assert_eq!(figures, [7, 3, 1_008]);
    assert_eq!(shown["creation_error"], "create failed: no route");
    let busiest = keyed["busiest"].take();
    let names = Vec::from_iter(busiest.as_array().unwrap().iter().map(|key| &key["name"]));
    assert_eq!(names, ["down", "b", "a", "c", "d"]);
    assert_eq!(
        busiest[0],
        json!({ "name": "down", "size": 0, "in_use": 0, "waiting": 3 })
    );
    let expected = json!({
        "keys": 1_000, "max_keys": 1_000, "failing": 1, "evicted": 8, "refused": 0,
        "build_failures": 1, "busiest": null,
    });
    assert_eq!(keyed, expected);

    let refused = service
        .call("PUT /admin/pools/tenants/scale", r#"{"to": "max"}"#)
        .await;
    refused.assert_refused(409, "is keyed");
    let old = *leases.pop().unwrap();
    assert_eq!(
        service
            .call("POST /admin/pools/tenants/invalidate", "")
            .await
            .status,
        200
    );
    assert_ne!(*tenants.acquire("a").await.unwrap(), old);
}

#[tokio::test(start_paused = true)]
async fn each_budget_is_listed_once_with_its_use_and_who_waits_for_it() {
    let service = Service::warm().await;
    assert_eq!(service.call("GET /admin/budgets", "").await.json, json!([]));

    let (budget, namesake) = (Budget::named("primary", 3), Budget::named("primary", 7));
    let tenants = tenants(&budget);
    service.registry.register_keyed(&tenants).unwrap();
    for (name, budget) in [("jobs", &budget), ("other", &namesake)] {
        let builder = Backend::default().builder(name).capacity(1).budget(budget);
        service
            .registry
            .register(&builder.build_warmup().await.unwrap())
            .unwrap();
    }
    let _leases = [tenants.acquire("a").await, tenants.acquire("b").await];
    for key in ["c", "d", "d"] {
        wait_for(&tenants, key);
    }
    sleep(SECOND).await;

    let mut shown = service.call("GET /admin/budgets", "").await.json;
    assert_eq!((&shown[1]["total"], &shown[2]), (&json!(7), &json!(null)));
    assert_eq!(shown[0]["demand"].take(), budget.status().demand);
    let expected = json!({
        "name": "primary", "total": 3, "limit": 3, "in_use": 3, "demand": null, "reserved": 1,
        "pools": 5, "pools_waiting": 2, "callers_waiting": 3, "store_error": null,
        "members": [
            { "name": "tenants", "items": 2, "waiting": 3 },
            { "name": "jobs", "items": 1, "waiting": 0 },
        ],
    });
    assert_eq!(shown[0], expected);
    let pool = service.call("GET /admin/pools/tenants", "").await.json;
    assert!(pool["budget"]["name"] == "primary" && pool["waits_for_budget"] == true);
}
