//! Many borrowers that give up at random moments, on few connections.

use std::time::Duration;

use futures_util::future::join_all;
use ringpool::Pool;
use ringpool::postgres::Connection;
use ringpool::postgres::tokio_postgres::Error;
use tokio::time::timeout;

use crate::database::{Database, PATIENCE, pool_of};

const BORROWERS: u64 = 8;
const TURNS: usize = 40;

/// The mark lasts exactly as long as the transaction that it is made in.
const MARK: &str = "select set_config('app.mark', 'left open', true)";
/// Slow, so that a stray cancel request has time to hit it.
const READ_MARK: &str =
    "select coalesce(current_setting('app.mark', true), '') from pg_sleep(0.002)";

#[tokio::test(flavor = "multi_thread")]
async fn every_borrower_starts_clean_wherever_the_last_gave_up() {
    let db = Database::create().await;
    let pool = pool_of(3, db.connections()).await;

    join_all((0..BORROWERS).map(|seed| borrow_and_give_up(&pool, seed))).await;

    db.await_sessions(0, "state <> 'idle'").await;
    db.await_sessions(3, "true").await;
}

async fn borrow_and_give_up(pool: &Pool<Connection>, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..TURNS {
        let mut conn = pool.acquire().await.unwrap();
        let mark = timeout(PATIENCE, conn.query_one(READ_MARK, &[])).await;
        assert_eq!(mark.unwrap().unwrap().get::<_, &str>(0), "", "seed {seed}");

        let patience = Duration::from_millis(random.u64(0..6));
        let _ = timeout(patience, work(&mut conn, random.u8(0..16))).await;
    }
}

async fn work(conn: &mut Connection, kind: u8) -> Result<(), Error> {
    const PAUSE: &str = "select pg_sleep(0.002)";
    match kind {
        0 => conn.execute("select pg_sleep(600)", &[]).await.map(drop),
        1..=3 => conn.batch_execute(&format!("{PAUSE}; begin; {MARK}")).await,
        4..=6 => {
            let client = conn.client();
            client.batch_execute("begin").await?;
            client.execute(MARK, &[]).await?;
            client.batch_execute("select 1 / 0").await
        }
        _ => {
            let mut outer = conn.transaction().await?;
            outer.execute(MARK, &[]).await?;
            let nested = outer.transaction().await?;
            nested.execute(PAUSE, &[]).await?;
            nested.commit().await?;
            outer.commit().await
        }
    }
}
