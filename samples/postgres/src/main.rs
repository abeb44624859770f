//! A small web service on PostgreSQL, to copy and build on.
//!
//! ```text
//! DATABASE_URL='postgres://app:secret@db.example.com/shop?sslmode=verify-full' \
//!     cargo run -p postgres-sample
//!
//! curl -X PUT localhost:3000/stock/bolt --json 40
//! curl localhost:3000/orders --json '{"item": "bolt", "quantity": 3}'
//! curl localhost:3000/orders
//! ```
//!
//! It creates the tables `sample_stock` and `sample_orders`. `LISTEN` sets its address.

use std::env;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{post, put};
use axum::{Json, Router};
use futures_util::TryStreamExt;
use ringpool::postgres::{Connection, Connections, tokio_postgres};
use ringpool::{AcquireError, BoxError, Pool};
use serde::Deserialize;
use serde_json::json;
use tokio::net::TcpListener;

type Db = Pool<Connection>;

const SCHEMA: &str = "
    create table if not exists sample_stock (item text primary key, count bigint not null);
    create table if not exists sample_orders (
        id bigint generated always as identity primary key,
        item text not null references sample_stock,
        quantity bigint not null
    )";

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let db = Pool::builder("db")
        .manager(Connections::from_env().map_err(|error| error.to_string())?)
        .max_capacity(32)
        .build_warmup()
        .await?;
    db.acquire().await?.batch_execute(SCHEMA).await?;

    let app = Router::new()
        .route("/stock/{item}", put(set_stock))
        .route("/orders", post(place_order).get(list_orders))
        .with_state(db.clone());
    let address = env::var("LISTEN").unwrap_or_else(|_| "127.0.0.1:3000".into());
    let listener = TcpListener::bind(address).await?;
    let stop = stop_signal()?;
    println!("listening on {}", listener.local_addr()?);

    // The requests under way finish first, and then the pool has no lease to wait for.
    axum::serve(listener, app)
        .with_graceful_shutdown(stop)
        .await?;
    db.close().await;
    Ok(())
}

async fn set_stock(
    State(db): State<Db>,
    Path(item): Path<String>,
    Json(count): Json<u32>,
) -> Result<StatusCode, Failure> {
    let set =
        "insert into sample_stock values ($1, $2) on conflict (item) do update set count = $2";
    db.acquire()
        .await?
        .execute(set, &[&item, &i64::from(count)])
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Order {
    item: String,
    quantity: u32,
}

async fn place_order(State(db): State<Db>, Json(order): Json<Order>) -> Result<Response, Failure> {
    let quantity = i64::from(order.quantity);
    let mut conn = db.acquire().await?;
    // An early return rolls it back, and so does a client that hangs up.
    let transaction = conn.transaction().await?;
    if !take_stock(&transaction, &order.item, quantity).await? {
        return Ok((StatusCode::CONFLICT, "not enough in stock\n").into_response());
    }
    let add = "insert into sample_orders (item, quantity) values ($1, $2) returning id";
    let id: i64 = transaction
        .query_one(add, &[&order.item, &quantity])
        .await?
        .get("id");
    transaction.commit().await?;
    Ok((StatusCode::CREATED, Json(json!({ "id": id }))).into_response())
}

/// A `&Connection` is a lease or a transaction alike.
async fn take_stock(conn: &Connection, item: &str, quantity: i64) -> Result<bool, Failure> {
    let take = "update sample_stock set count = count - $2 where item = $1 and count >= $2";
    Ok(conn.execute(take, &[&item, &quantity]).await? == 1)
}

/// One JSON object a line, without holding them all in memory.
async fn list_orders(State(db): State<Db>) -> Result<Response, Failure> {
    let all = "select row_to_json(o)::text from sample_orders o order by id";
    // The stream owns the lease, so the connection outlives this function.
    let rows = db.acquire().await?.query_raw_owned(all, [0; 0]).await?;
    let lines = rows.map_ok(|row| row.get::<_, String>(0) + "\n");
    let content_type = [(header::CONTENT_TYPE, "application/x-ndjson")];
    Ok((content_type, Body::from_stream(lines)).into_response())
}

enum Failure {
    /// No connection was to be had, so nothing was done and the request can be sent again.
    Pool(AcquireError),
    Query(tokio_postgres::Error),
}

impl From<AcquireError> for Failure {
    fn from(error: AcquireError) -> Self {
        Self::Pool(error)
    }
}

impl From<tokio_postgres::Error> for Failure {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Query(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        // The cause is for the log, not for the client.
        match self {
            Self::Pool(error) => {
                eprintln!("{error}");
                StatusCode::SERVICE_UNAVAILABLE.into_response()
            }
            Self::Query(error) => {
                // Its `Display` leaves out the server's message.
                eprintln!("{error:?}");
                StatusCode::INTERNAL_SERVER_ERROR.into_response()
            }
        }
    }
}

/// Ctrl-C, or the SIGTERM with which a service manager asks for a stop.
#[cfg(unix)]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}
