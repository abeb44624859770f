//! `BudgetKeys`.

use redis::Client;
use ringpool::BudgetStore;
use ringpool::redis::BudgetKeys;

use crate::proxy::Proxy;
use crate::redis_server::{self, url_at};
use crate::store_contract;

fn keys(url: &str) -> BudgetKeys {
    BudgetKeys::new(Client::open(url).unwrap())
}

fn run(port: u16, command: &[&str]) {
    let mut client = Client::open(url_at(port)).unwrap();
    redis::cmd(command[0])
        .arg(&command[1..])
        .exec(&mut client)
        .unwrap();
}

#[tokio::test]
async fn it_keeps_the_contract_in_both_protocols_and_with_few_rights() {
    let server = redis_server::start();
    let port = server.port();
    let user = "ACL SETUSER app on >secret ~ringpool:budget:* +eval +time +del +@hash";
    run(port, &user.split(' ').collect::<Vec<_>>());
    let restricted = url_at(port).replace("//", "//app:secret@");
    for url in [url_at(port), url_at(port) + "?protocol=resp3", restricted] {
        store_contract::check(|| keys(&url)).await;
        run(port, &["FLUSHALL"]);
    }
    let proxy = Proxy::start(port).await;
    store_contract::check_reconnects(&keys(&url_at(proxy.port())), &proxy).await;
}

#[tokio::test]
async fn it_opens_version_1_and_forgets_what_a_restart_brings_back_from_a_file() {
    let mut server = redis_server::start();
    let port = server.port();
    for (key, millis, value) in store_contract::version_1() {
        run(
            port,
            &[
                "HSET",
                "ringpool:budget:orders",
                key,
                &format!("{millis} {value}"),
            ],
        );
    }
    store_contract::assert_holds_version_1(&keys(&url_at(port))).await;

    run(port, &["SAVE"]);
    server.stop();
    server.resume();
    let mut client = Client::open(url_at(port)).unwrap();
    let mut exists = redis::cmd("EXISTS");
    assert_eq!(
        exists.arg("ringpool:budget:orders").query(&mut client),
        Ok(true)
    );
    assert_eq!(keys(&url_at(port)).get_all("orders").await.unwrap(), []);
}

#[tokio::test]
async fn it_shows_no_password() {
    let server = redis_server::start();
    let store = keys(&url_at(server.port()).replace("//", "//app:correct-horse@"));
    let error = store.get_all("orders").await.unwrap_err();
    let text = format!("{store:?} {error} {error:?}");
    assert!(
        text.contains("WRONGPASS") && !text.contains("correct-horse"),
        "{text}"
    );
}
