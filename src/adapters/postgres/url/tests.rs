use std::time::Duration;

use tokio_postgres::Config;

use super::{SslMode, Target, UrlError};

fn parse(text: &str) -> Target {
    Target::parse(text).unwrap_or_else(|error| panic!("{text}: {error}"))
}

fn refusal(text: &str) -> UrlError {
    let own_connector =
        Target::parse(text).and_then(|target| target.ssl.refuse_for_own_connector());
    let error = own_connector.expect_err(text);
    assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
    error
}

#[test]
fn what_the_driver_accepts_means_the_same() {
    for text in [
        "postgres://app:p%40ss@db:6432/shop?sslmode=require",
        "postgresql://app@db:6432/shop?password=p%40ss&",
        "postgres://app:a/b:c#d%zz%FF@[::1]:1,db,%2Frun%2Fpg:3/sh%20op",
        "postgres://db/shop?host=other&port=1&user=a&user=b",
        "postgres:///shop?host=/run/pg&options=-c%20a%3Db+c",
        "postgres://db:/?application_name=a=b&connect_timeout=0",
        "host=db port=6432 user=app password=p@ss",
        r" host = 'a,b'port=1, password='it\'s \\' dbname=a\ b ",
        "hostaddr=::1,10.0.0.1 sslmode=disable password=''",
        "host=db sslnegotiation=direct channel_binding=require connect_timeout=1 \
         tcp_user_timeout=2 keepalives=0 keepalives_interval=4 keepalives_retries=5 \
         target_session_attrs=read-only load_balance_hosts=random",
    ] {
        assert_eq!(
            parse(text).config,
            text.parse::<Config>().unwrap(),
            "{text}"
        );
    }
}

#[test]
fn libpqs_spellings_are_understood() {
    for (text, same) in [
        ("postgres://db?port=6432", "host=db port=6432"),
        ("postgres://?host=a,b&port=1,2", "host=a,b port=1,2"),
        ("postgres://db?ssl=true", "host=db sslmode=require"),
        ("host=db keepalives_count=3", "host=db keepalives_retries=3"),
        ("host=db keepalives_count=0", "host=db"),
        (
            "host=db fallback_application_name=a",
            "host=db application_name=a",
        ),
        ("host=db gssencmode=disable client_encoding=utf8", "host=db"),
        ("host=db password=a passfile=b", "host=db password=a"),
    ] {
        assert_eq!(
            parse(text).config,
            same.parse::<Config>().unwrap(),
            "{text}"
        );
    }
}

#[test]
fn the_systems_roots_imply_a_full_check() {
    let target = parse("postgres://db?sslrootcert=system&pgbouncer=true");
    assert_eq!(target.ssl.mode, SslMode::VerifyFull);
    assert_eq!(target.transaction_pooler, Some(true));
}

#[test]
fn two_hours_of_keepalive_idle_are_not_taken_for_unset() {
    let mut config = parse("host=db keepalives_idle=7200").config;
    super::super::timeouts::fill_in(&mut config);
    let idle: Duration = config.get_keepalives_idle();
    assert_eq!(idle.as_secs(), 7200);
}

#[test]
fn a_refusal_names_the_cause_and_never_the_password() {
    for (text, cause) in [
        ("", "no host"),
        ("postgres://app:hunter2@/shop", "no host"),
        ("postgres://app:hunter2/shop", "`port`"),
        ("postgres://app:hunter2@db:1?port=6432", "`port` has 2"),
        ("postgres://app:hunter2@[::1/shop", "`host`"),
        ("host=a,b hostaddr=::1 password=hunter2", "`hostaddr` has 1"),
        ("postgres://app:hunter2@db?sslmode=always", "`sslmode`"),
        ("postgres://app:hunter2@db?sslmode=", "`sslmode`"),
        ("postgres://app:hunter2@db?sslmod=require", "`sslmod`"),
        ("postgres://app:x@hunter2@db/shop", "%40"),
        ("postgres://db/shop?password=hunter2@x", "%40"),
        ("postgres://db/shop?password=x&hunter2=y", "escaped"),
        ("postgres://db/shop?pass%77ord=x&hunter2=y", "escaped"),
        ("postgres://app:hunter2%00@db", "zero byte"),
        ("mysql://app:hunter2@db/shop?tls=on", "postgres://"),
        ("host=db password=x hunter2=y", "escaped"),
        ("host=db password='hunter2", "escaped"),
        ("host=db user= password=hunter2", "empty value"),
        ("host=db sslcert= password=hunter2", "empty value"),
        ("host=db;user=app;password=hunter2", "separator"),
        ("postgres://db/shop&password=hunter2", "separator"),
    ] {
        let error = refusal(text);
        assert!(error.to_string().contains(cause), "{text}: {error}");
    }
}

#[test]
fn an_option_that_cannot_be_honoured_says_what_to_write() {
    for (option, advice) in [
        ("sslmode=verify-full", "from_url_rustls"),
        ("sslmode=verify-ca", "from_url_rustls"),
        ("sslmode=require&sslrootcert=ca.pem", "from_url_rustls"),
        ("sslcert=me.pem", "from_url_rustls"),
        ("sslmode=require&sslrootcert=system", "sslmode=verify-full"),
        ("sslpassword=hunter2", "openssl pkey"),
        ("gssencmode=require", "sslmode=verify-full"),
        ("target_session_attrs=primary", "read-write"),
        ("schema=shop", "search_path"),
        ("connection_limit=5", "max_capacity"),
        ("pgbouncer=yes", "true"),
    ] {
        let error = refusal(&format!("postgres://app:hunter2@db/shop?{option}"));
        assert!(error.to_string().contains(advice), "{option}: {error}");
    }
}
