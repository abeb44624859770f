//! Reads PostgreSQL connection strings. It connects to nothing.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ringpool::postgres::tokio_postgres::Config;
use ringpool::postgres::{Connections, NoTls, UrlError};
use ringpool_fuzz::{SECRET, escaped, printed, with_careless_passwords};

fuzz_target!(|text: &str| {
    what_the_driver_accepts_too_means_the_same(text);
    escaped_text_arrives_whole(text);
    if !text.contains(SECRET) {
        let careless = with_careless_passwords("postgres", text);
        let careful = format!("password='{}' {text}", quoted(&format!("{text}{SECRET}")));
        for url in careless.iter().chain([&careful]) {
            let printed = printed(&read(url));
            assert!(!printed.contains(SECRET), "{url:?}: {printed}");
        }
    }
});

fn read(text: &str) -> Result<Connections<NoTls>, UrlError> {
    Connections::from_url(text, NoTls)
}

fn quoted(text: &str) -> String {
    text.replace('\\', r"\\").replace('\'', r"\'")
}

/// Compares the user and the database. The driver keeps an empty one, which libpq takes for none.
fn what_the_driver_accepts_too_means_the_same(text: &str) {
    if let (Ok(ours), Ok(config)) = (read(text), text.parse::<Config>()) {
        let [user, database] =
            [config.get_user(), config.get_dbname()].map(|name| name.filter(|it| !it.is_empty()));
        let expected = format!("user: {user:?}, database: {database:?}");
        assert!(
            format!("{ours:?}").contains(&expected),
            "{ours:?}: {expected}"
        );
    }
}

fn escaped_text_arrives_whole(text: &str) {
    let (part, value) = (escaped(text), quoted(text));
    let name = Some(text).filter(|text| !text.is_empty());
    let expected = format!(r#"hosts: [Tcp("host")], user: {name:?}, database: {name:?}"#);
    // The second would print a password that a missing separator had joined to a name.
    let is_valid = !text.contains('\0') && !text.contains("password=");
    for url in [
        format!("postgres://{part}:{part}@host/{part}"),
        format!("postgres://host?user={part}&password={part}&dbname={part}"),
        format!("host=host user='{value}' password='{value}' dbname='{value}'"),
    ] {
        let result = read(&url);
        let printed = printed(&result);
        assert_eq!(result.is_ok(), is_valid, "{url:?}: {printed}");
        assert!(
            !is_valid || printed.contains(&expected),
            "{url:?}: {printed}"
        );
    }
}
