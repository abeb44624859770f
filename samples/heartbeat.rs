//! A fixed pool whose heartbeat finds a dead connection and has it replaced.
//!
//! `cargo run --example heartbeat`

use std::io;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ringpool::{BoxError, Pool};

/// Stands in for a client's connection.
struct Connection {
    id: u32,
    alive: bool,
}

impl Connection {
    async fn open() -> io::Result<Self> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        let id = NEXT_ID.fetch_add(1, Relaxed);
        Ok(Self { id, alive: true })
    }

    async fn ping(&self) -> io::Result<()> {
        println!("ping connection {}", self.id);
        self.alive
            .then_some(())
            .ok_or(io::ErrorKind::ConnectionReset.into())
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let pool = Pool::builder("fixed")
        .factory(Connection::open)
        .capacity(3)
        .heartbeat(Duration::from_millis(200), |conn| async move {
            conn.ping().await
        })
        .on_event(|event| println!("event: {event}"))
        .on_error(|failure| println!("error: {failure}"))
        .build_warmup()
        .await?;

    let mut connection = pool.acquire().await?;
    println!("connection {} dies, unknown to the pool", connection.id);
    connection.alive = false;
    drop(connection);

    tokio::time::sleep(Duration::from_millis(1500)).await;
    let status = pool.status();
    println!("{} connections, {} replaced", status.size, status.destroyed);
    pool.close().await;
    Ok(())
}
