//! Settings from TOML, JSON and environment variables.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use ringpool::{BoxError, Settings};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::backend::Backend;

const SECOND: Duration = Duration::from_secs(1);

fn toml(text: &str) -> Settings {
    toml::from_str(text).unwrap()
}

fn from_env(variables: &[(&str, &str)]) -> envy::Result<Settings> {
    let owned = variables
        .iter()
        .map(|&(key, value)| (key.into(), value.into()));
    envy::prefixed("DB_").from_iter(owned)
}

#[test]
fn every_key_does_what_its_builder_method_does() {
    let settings = toml(
        r#"
        capacity = 3
        min_capacity = 2
        max_capacity = 4
        scale_samples = 5
        scale_window = "6s"
        manual_scale = true
        autoscale_acquire_fault = 7
        lock_when_scaling = true
        acquire_timeout = "8s"
        factory_timeout = "9s"
        create_concurrency = 10
        warmup_timeout = "11s"
        check_after_idle = "12s"
        check_interval = "18s"
        check_timeout = "13s"
        keepalive = "14s"
        max_lifetime = "15s"
        max_waiters = 16
        leak_warning = "17s"
        background_logger = true
        "#,
    );
    let keys = serde_json::to_value(&settings).unwrap();
    assert!(
        keys.as_object()
            .unwrap()
            .values()
            .all(|value| !value.is_null())
    );

    let by_hand = Backend::default()
        .builder("db")
        .capacity(3)
        .min_capacity(2)
        .max_capacity(4)
        .scale_timer(5, 6 * SECOND)
        .manual_scale()
        .autoscale_acquire_fault(7)
        .lock_when_scaling()
        .acquire_timeout(8 * SECOND)
        .factory_timeout(9 * SECOND)
        .create_concurrency(10)
        .warmup_timeout(11 * SECOND)
        .check_after_idle(12 * SECOND)
        .check_interval(18 * SECOND)
        .check_timeout(13 * SECOND)
        .keepalive(14 * SECOND)
        .max_lifetime(15 * SECOND)
        .max_waiters(16)
        .leak_warning(17 * SECOND)
        .background_logger();
    let expected = format!("{by_hand:?}");
    assert!(expected.contains("17s"), "Debug must show the settings");
    let from_file = Backend::default().builder("db").settings(settings);
    assert_eq!(format!("{from_file:?}"), expected);
    assert_eq!(format!("{:?}", by_hand.settings(toml(""))), expected);
}

#[test]
fn toml_json_and_the_environment_read_alike() {
    let expected = toml("max_capacity = 8\nmanual_scale = true\nacquire_timeout = '1m 30s'");
    assert_eq!(expected.acquire_timeout, Some(90 * SECOND));

    let json = json!({
        "max_capacity": 8, "manual_scale": true, "acquire_timeout": "90s", "keepalive": null,
    });
    assert_eq!(serde_json::from_value::<Settings>(json).unwrap(), expected);
    let variables = [
        ("DB_MAX_CAPACITY", "8"),
        ("DB_MANUAL_SCALE", "true"),
        ("DB_ACQUIRE_TIMEOUT", "90000ms"),
        ("HOME", "elsewhere"),
    ];
    assert_eq!(from_env(&variables).unwrap(), expected);
}

#[test]
fn a_misspelt_key_is_named_in_every_format() {
    for error in [
        toml::from_str::<Settings>("max_capacty = 8")
            .unwrap_err()
            .to_string(),
        serde_json::from_str::<Settings>(r#"{"max_capacty": 8}"#)
            .unwrap_err()
            .to_string(),
        from_env(&[("DB_MAX_CAPACTY", "8")])
            .unwrap_err()
            .to_string(),
    ] {
        assert!(error.contains("unknown field `max_capacty`"), "{error}");
    }
}

#[test]
fn durations_are_read_in_any_case_and_written_back() {
    for (text, expected) in [
        ("250ms", SECOND / 4),
        ("1.5s", SECOND * 3 / 2),
        (" 5 seconds ", 5 * SECOND),
        ("10M", 600 * SECOND),
        ("0", Duration::ZERO),
        ("Never", Duration::MAX),
    ] {
        let settings = toml(&format!("max_lifetime = {text:?}"));
        assert_eq!(settings.max_lifetime, Some(expected), "{text}");
        assert_eq!(toml(&toml::to_string(&settings).unwrap()), settings);
    }
}

#[test]
fn a_bad_duration_is_refused_with_an_example() {
    let huge = r#""18446744073709551615s 1000ms""#;
    for value in [
        "5",
        "true",
        r#""5""#,
        r#""""#,
        r#""-1s""#,
        r#""5 parsecs""#,
        huge,
    ] {
        let error = toml::from_str::<Settings>(&format!("check_timeout = {value}"));
        let error = error.unwrap_err().to_string();
        assert!(error.contains(r#"such as "5s""#), "{error}");
    }
}

#[test]
fn a_value_that_breaks_a_rule_fails_the_build() {
    let builder = Backend::default().builder("db");
    let error = builder.settings(toml("acquire_timeout = '0s'")).build();
    let error = error.unwrap_err().to_string();
    assert!(error.contains("`acquire_timeout` is 0ns"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn later_settings_override_earlier_ones() {
    let pool = Backend::default()
        .builder("db")
        .capacity(5)
        .settings(toml("capacity = 1\nacquire_timeout = '1m'"))
        .settings(from_env(&[("DB_ACQUIRE_TIMEOUT", "2s")]).unwrap())
        .build()
        .unwrap();
    let _only = pool.acquire().await.unwrap();
    let start = Instant::now();
    assert!(pool.acquire().await.unwrap_err().is_timeout());
    assert_eq!(start.elapsed().as_secs(), 2);
}

#[tokio::test(start_paused = true)]
async fn keepalive_paces_a_heartbeat_without_replacing_it() {
    let (backend, beats) = (Backend::default(), Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&beats);
    let beat = move |_| {
        counter.fetch_add(1, Relaxed);
        async { Ok::<_, BoxError>(()) }
    };
    let builder = backend.builder("db").heartbeat(60 * SECOND, beat);
    let builder = builder.settings(toml("keepalive = '2s'"));
    let _pool = builder.build_warmup().await.unwrap();
    sleep(7 * SECOND).await;
    assert_eq!((beats.load(Relaxed), backend.state().checked), (3, 0));
}
