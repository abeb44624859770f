//! TLS, refusals, and keeping the password to ourselves.

use std::env;

use ringpool::amqp::Channels;
use ringpool::amqp::lapin::tcp::OwnedTLSConfig;
use ringpool::{Manager, Pool};

use crate::broker::{PASSWORD, url_at};
use crate::fixture::*;
use crate::proxy::Proxy;

/// Why no channel opens, and whether the manager calls that permanent.
async fn refusal(channels: Channels) -> (String, bool) {
    let error = channels.create().await.unwrap_err();
    (explain(&*error), channels.is_permanent(&error))
}

fn trusting_the_broker() -> OwnedTLSConfig {
    OwnedTLSConfig {
        cert_chain: Some(CERTIFICATES.authority.clone()),
        identity: None,
    }
}

#[cfg(feature = "amqp-rustls")]
#[tokio::test]
async fn tls_works_with_a_trusted_certificate_and_only_then() {
    let queue = Queue::declare(&BROKER.url(), "tls").await;
    let secure = || channels(&BROKER.tls_url(), "tls", "");

    let pool = pool(secure().tls(trusting_the_broker()).unwrap(), 2).await;
    let channel = pool.acquire().await.unwrap();
    put(&channel, &queue.name, "private").await.unwrap();
    assert_eq!(queue.drain().await, ["private"]);

    let (text, is_permanent) = refusal(secure()).await;
    assert!(text.contains("UnknownIssuer") && is_permanent, "{text}");
}

#[cfg(not(feature = "amqp-rustls"))]
#[tokio::test]
async fn without_a_tls_feature_amqps_is_refused() {
    let (text, is_permanent) = refusal(channels(&BROKER.tls_url(), "no-tls", "")).await;
    assert!(text.contains("requires a TLS backend"), "{text}");
    assert!(is_permanent);
}

#[test]
fn tls_settings_for_a_plain_url_are_refused() {
    let plain = Channels::new("amqp://127.0.0.1").unwrap();
    let error = plain.tls(trusting_the_broker()).unwrap_err();
    assert!(error.to_string().contains("`amqps`"), "{error}");
}

#[tokio::test]
async fn a_failed_connection_names_the_address_and_the_cause_and_whether_it_will_pass() {
    let url = BROKER.url();
    let (cut, silent) = (Proxy::start(BROKER.port()), Proxy::start(BROKER.port()));
    let (cut, silent) = (cut.await, silent.await);
    cut.cut();
    silent.silence();
    let hasty = format!("{}?connection_timeout=100", url_at(silent.port()));
    let patient = |url: &str| channels(url, "refused", "");

    let wrong = url.replace(PASSWORD, "wrong");

    for (channels, cause, will_pass) in [
        (patient(&wrong), "ACCESS_REFUSED", false),
        (
            patient(&format!("{url}/shop")),
            "vhost shop not found",
            false,
        ),
        (patient(&url_at(cut.port())), "IO error", true),
        (
            Channels::new(&hasty).unwrap(),
            "not answer within 100ms",
            true,
        ),
    ] {
        let (text, is_permanent) = refusal(channels).await;
        assert_ne!(is_permanent, will_pass, "{text}");
        assert!(text.contains("RabbitMQ at 127.0.0.1:"), "{text}");
        assert!(text.contains(cause), "{text}");
    }
}

#[tokio::test]
async fn warm_up_gives_up_on_a_wrong_password_after_three_logins() {
    let url = BROKER.url().replace("app:", "locked-out:");
    let builder = Pool::builder("mq").manager(channels(&url, "locked-out", ""));
    let builder = builder.capacity(20).warmup_timeout(PATIENCE);
    let error = builder.build_warmup().await.unwrap_err();
    let text = explain(&error);
    assert!(
        text.contains("retrying will not help") && text.contains("ACCESS_REFUSED"),
        "{text}"
    );

    let refusal = "user 'locked-out' - invalid credentials";
    let logins = || BROKER.log().matches(refusal).count();
    eventually("three logins are logged", async || logins() >= 3).await;
    // This waits until the log has caught up with any others.
    Connections::named(&BROKER, "locked-out").await;
    assert_eq!(logins(), 3);
}

/// The broker refuses with the same code as for a missing virtual host.
#[tokio::test]
async fn a_connection_limit_is_not_permanent() {
    BROKER.control(&["add_vhost", "full"]);
    BROKER.control(&["set_permissions", "-p", "full", "app", ".*", ".*", ".*"]);
    BROKER.control(&["set_vhost_limits", "-p", "full", r#"{"max-connections":0}"#]);
    let url = format!("{}/full", BROKER.url());
    let (text, is_permanent) = refusal(channels(&url, "limit", "")).await;
    assert!(text.contains("NOT_ALLOWED") && !is_permanent, "{text}");
}

/// lapin logs from threads of its own, which only a whole process's subscriber hears.
#[tokio::test]
async fn the_password_is_in_no_log_error_or_debug_output() {
    const URL: &str = "RINGPOOL_TEST_URL";
    if let Ok(url) = env::var(URL) {
        return print_everything(&url).await;
    }
    let mut child = rerun("logging_in::the_password_is_in_no_log_error_or_debug_output");
    let output = child.env(URL, BROKER.url()).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();

    assert!(output.status.success(), "{text}");
    assert!(text.contains("TRACE") && text.contains("ACCESS_REFUSED"));
    let as_bytes = format!("{:?}", PASSWORD.as_bytes());
    assert!(!text.contains(PASSWORD), "{text}");
    assert!(!text.contains(as_bytes.trim_matches(['[', ']'])), "{text}");
}

async fn print_everything(url: &str) {
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
    subscriber.init();

    let stranger = channels(&url.replace("app:", "stranger:"), "secrets", "");
    let error = stranger.create().await.unwrap_err();
    println!("{stranger:?} {error:?} {}", explain(&*error));

    let pool = pool(channels(url, "secrets", ""), 1).await;
    let channel = pool.acquire().await.unwrap();
    let error = put_to_missing_exchange(&channel).await.unwrap_err();
    println!("{pool:?} {channel:?} {:?} {error:?}", channel.raw());
    drop(channel);
    pool.close().await;
}
