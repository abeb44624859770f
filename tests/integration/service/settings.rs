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
        shed_after = "18s"
        leak_warning = "17s"
        background_logger = true
        dedicated_runtime = true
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
        .shed_after(18 * SECOND)
        .leak_warning(17 * SECOND)
        .background_logger()
        .dedicated_runtime();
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

#[test]
fn a_bad_value_names_its_key_and_its_variable() {
    for (variable, value) in [
        ("ACQUIRE_TIMEOUT", "5"),
        ("KEEPALIVE", ""),
        ("MAX_CAPACITY", "-1"),
        ("MAX_CAPACITY", "1,000"),
        ("SCALE_SAMPLES", "4294967296"),
        ("MANUAL_SCALE", "2"),
    ] {
        let key = variable.to_lowercase();
        let error = from_env(&[(&format!("DB_{variable}"), value)]).unwrap_err();
        let error = error.to_string();
        assert!(
            error.contains(variable) && error.contains(&format!("{value:?}")),
            "{error}"
        );
        for value in [json!(value), json!(2.5), json!([1])] {
            let error = serde_json::from_value::<Settings>(json!({ &key: value })).unwrap_err();
            assert!(error.to_string().contains(&format!("`{key}`")), "{error}");
        }
    }
}

#[test]
fn values_are_read_in_any_case_and_with_white_space_around_them() {
    let expected =
        toml("max_capacity = 8\nmanual_scale = true\nbackground_logger = false\nkeepalive = '5s'");
    for (yes, no) in [("TRUE", "False"), ("1", "0"), ("yes", "NO"), ("On", "off")] {
        for (before, after) in [("", ""), (" ", " "), ("", "\r"), ("\t", "\r\n")] {
            let [max, yes, no, pulse] =
                ["8", yes, no, "5S"].map(|value| format!("{before}{value}{after}"));
            let read = from_env(&[
                ("DB_MAX_CAPACITY", &max),
                ("DB_MANUAL_SCALE", &yes),
                ("DB_BACKGROUND_LOGGER", &no),
                ("DB_KEEPALIVE", &pulse),
            ]);
            assert_eq!(read.unwrap(), expected);
        }
    }
}

#[test]
fn another_pools_key_points_to_ours() {
    for (theirs, ours) in [
        ("max_size", "max_capacity"),
        ("max_connections", "max_capacity"),
        ("min_idle", "min_capacity"),
        ("connection_timeout", "acquire_timeout"),
    ] {
        let error = from_env(&[(&format!("DB_{}", theirs.to_uppercase()), "8")]).unwrap_err();
        assert_eq!(
            error.to_string(),
            format!("unknown field `{theirs}`: use `{ours}`")
        );
    }
}

#[test]
fn a_key_that_is_given_twice_is_refused() {
    let error = serde_json::from_str::<Settings>(r#"{"capacity": 1, "capacity": 2}"#).unwrap_err();
    assert!(
        error.to_string().contains("duplicate field `capacity`"),
        "{error}"
    );
}

#[test]
fn the_manual_lists_every_key_and_says_where_zero_is_valid() {
    let manual = include_str!("../../../docs/settings.md");
    let keys = serde_json::to_value(Settings::default()).unwrap();
    for key in keys.as_object().unwrap().keys() {
        let row = manual
            .lines()
            .find(|line| line.split('|').nth(2) == Some(&format!(" `{key}` ")));
        let zero = row.expect(key).rsplit('|').nth(1).unwrap().trim();
        let builder = Backend::default().builder("db").max_capacity(4);
        match builder.settings(toml(&format!("{key} = '0'"))).build() {
            Ok(_) => assert_ne!(zero, "Refused", "{key}"),
            Err(error) => {
                let error = error.to_string();
                assert_eq!(zero, "Refused", "{error}");
                assert!(error.contains(&format!("`{key}` is 0")), "{error}");
                assert!(
                    !error.contains("::") && !error.contains("try_acquire"),
                    "{error}"
                );
            }
        }
    }
}

#[test]
fn the_manual_lists_every_method_of_the_builder() {
    let manual = include_str!("../../../docs/settings.md");
    let source = include_str!("../../../src/pool/config/builder.rs");
    let methods = source.split("pub fn ").skip(1);
    let names = methods.filter_map(|rest| rest.split(['(', '<']).next());
    for name in names.filter(|&name| name != "build") {
        assert!(manual.contains(&format!("\n| `{name}(")), "{name}");
    }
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
