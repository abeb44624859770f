//! `BudgetTable`.

use std::time::Duration;

use ringpool::BudgetStore;
use ringpool::postgres::tokio_postgres::Config;
use ringpool::postgres::{BudgetTable, Connections, NoTls};

use crate::pgbouncer::PgBouncer;
use crate::proxy::Proxy;
use crate::server::{PASSWORD, Server, url_at};
use crate::{connect, store_contract};

/// The table as version 1 creates it.
const VERSION_1: &str = "create unlogged table ringpool_budgets (budget text, key text, \
    value text not null, written_at timestamptz not null, primary key (budget, key))";

fn table(url: &str) -> BudgetTable {
    // Several logins at once take long in a debug build.
    let mut config: Config = url.parse().unwrap();
    config.connect_timeout(Duration::from_secs(30));
    BudgetTable::new(Connections::new(config, NoTls))
}

#[tokio::test]
async fn it_keeps_the_contract_directly_through_a_pooler_and_at_any_isolation_level() {
    let server = Server::start(&[], &[]);
    let pooler = PgBouncer::start(server.port(), &[], &[]);
    let admin = connect(&server.url()).await.unwrap();
    let serializable = "?options=-c%20default_transaction_isolation%3Dserializable";
    for url in [
        server.url(),
        pooler.url("postgres"),
        server.url() + serializable,
    ] {
        store_contract::check(|| table(&url)).await;
        admin
            .batch_execute("drop table ringpool_budgets")
            .await
            .unwrap();
    }
    let proxy = Proxy::start(server.port()).await;
    store_contract::check_reconnects(&table(&url_at(proxy.port())), &proxy).await;
}

#[tokio::test]
async fn it_opens_version_1_needs_few_rights_and_forgets_all_in_a_crash() {
    let mut server = Server::start(&["log_connections = on"], &[]);
    let admin = connect(&server.url()).await.unwrap();
    let role = format!(
        "create role app login password '{PASSWORD}'; revoke create on schema public from public"
    );
    admin.batch_execute(&role).await.unwrap();
    let store = table(&server.url().replace("//postgres:", "//app:"));
    let error = store.get_all("orders").await.unwrap_err();
    assert!(
        error.to_string().contains("could not be created"),
        "{error}"
    );
    assert!(!format!("{store:?} {error:?}").contains(PASSWORD));

    admin.batch_execute(VERSION_1).await.unwrap();
    let rights = "grant select, insert, update, delete on ringpool_budgets to app";
    admin.batch_execute(rights).await.unwrap();
    let insert = "insert into ringpool_budgets \
                  values ('orders', $1, $2, 'epoch'::timestamptz + ($3 || ' ms')::interval)";
    for (key, millis, value) in store_contract::version_1() {
        admin
            .execute(insert, &[&key, &value, &millis.to_string()])
            .await
            .unwrap();
    }
    store_contract::assert_holds_version_1(&store).await;
    // An error from the server has not cost the connection, which might not be had again.
    assert_eq!(server.log().matches("authorized: user=app").count(), 1);

    admin
        .batch_execute("drop table ringpool_budgets")
        .await
        .unwrap();
    table(&server.url())
        .set_and_get("orders", "key", "value", &[])
        .await
        .unwrap();
    admin.batch_execute("checkpoint").await.unwrap();
    server.stop();
    server.resume();
    assert_eq!(table(&server.url()).get_all("orders").await.unwrap(), []);
}
