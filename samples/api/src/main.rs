//! A web service with a SQLite pool, admin routes, a dashboard and metrics.
//!
//! ```text
//! cargo run -p api-sample -- samples/api/pool.toml
//! ```
//!
//! The settings file is optional. `LISTEN` is the address, by default 127.0.0.1:3000, and
//! `ADMIN_TOKEN` is the token for `/admin`; without it, one is made and printed.

use std::env::{self, VarError};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;
use std::{fs, io};

use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::routing::get;
use axum::{Json, Router};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use ringpool::sqlite::{Connection, Connections};
use ringpool::{BoxError, Pool, Registry, Settings, admin};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

const WARMUP_TIME: Duration = Duration::from_secs(10);
const SHUTDOWN_TIME: Duration = Duration::from_secs(10);
const MOST_ROWS: u32 = 10_000_000;

#[tokio::main]
async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), BoxError> {
    let settings = match env::args_os().nth(1) {
        Some(path) => read_settings(path.as_ref())
            .map_err(|error| format!("cannot read the settings in {}: {error}", path.display()))?,
        None => toml::from_str("min_capacity = 2\nmax_capacity = 16")?,
    };
    let prometheus = install_recorder()?;
    let db = Pool::builder("db")
        .manager(Connections::memory())
        .background_logger()
        .settings(settings)
        .build()?;
    let registry = Registry::new();
    registry.register(&db)?;

    let text_format = [(header::CONTENT_TYPE, "text/plain; version=0.0.4")];
    let metrics = async move || (text_format, prometheus.render());
    let app = Router::new()
        .route("/", get(sum))
        .route("/metrics", get(metrics))
        .nest_service("/admin", admin::router(&registry, admin_token()?)?)
        .with_state(db);

    registry.warmup(WARMUP_TIME).await?;
    serve(app).await?;
    let closed = timeout(SHUTDOWN_TIME, registry.close()).await;
    closed.map_err(|_| "gave up waiting for queries to end")?;
    println!("closed");
    Ok(())
}

#[derive(Deserialize)]
struct Work {
    rows: Option<u32>,
}

type Refusal = (StatusCode, Json<Value>);

/// `GET /?rows=100` has SQLite add up so many rows, which makes a query as slow as you like.
async fn sum(
    State(db): State<Pool<Connection>>,
    Query(work): Query<Work>,
) -> Result<Json<Value>, Refusal> {
    const SQL: &str = "with recursive numbers (n) as \
        (select 0 union all select n + 1 from numbers where n < ?1) select sum(n) from numbers";

    let rows = work.rows.unwrap_or(100);
    if rows > MOST_ROWS {
        let reason = format!("`rows` must be at most {MOST_ROWS}");
        return Err(refusal(StatusCode::BAD_REQUEST, reason));
    }
    let lease = db.acquire().await;
    let lease = lease.map_err(|error| refusal(StatusCode::SERVICE_UNAVAILABLE, error))?;
    let sum: i64 = lease
        .run(move |db| db.query_one(SQL, [rows], |row| row.get(0)))
        .await
        .map_err(|error| refusal(StatusCode::INTERNAL_SERVER_ERROR, error))?;
    Ok(Json(json!({ "rows": rows, "sum": sum })))
}

fn refusal(status: StatusCode, reason: impl ToString) -> Refusal {
    (status, Json(json!({ "error": reason.to_string() })))
}

/// Serves until a signal comes, and then until the requests under way are answered.
async fn serve(app: Router) -> Result<(), BoxError> {
    let address = variable("LISTEN")?.unwrap_or_else(|| "127.0.0.1:3000".to_owned());
    let listener = TcpListener::bind(&address).await;
    let listener = listener.map_err(|error| format!("cannot listen on {address:?}: {error}"))?;
    let signal = stop_signal()?;
    println!("listening on http://{}", listener.local_addr()?);
    println!("dashboard at http://{}/admin", listener.local_addr()?);

    let (stop, stopped) = oneshot::channel();
    let server = axum::serve(listener, app).with_graceful_shutdown(async {
        let _ = stopped.await;
    });
    // A client that never finishes its request must not hold up the exit.
    let deadline = async {
        signal.await;
        println!("shutting down");
        let _ = stop.send(());
        sleep(SHUTDOWN_TIME).await;
    };
    tokio::select! {
        served = server => served?,
        () = deadline => eprintln!("gave up waiting for clients"),
    }
    Ok(())
}

/// Listens from the call on, so that a signal that comes before the first poll is not fatal.
#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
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

#[cfg(windows)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move {
        interrupt.recv().await;
    })
}

/// The TOML parser itself takes a byte-order mark and Windows line ends.
fn read_settings(path: &Path) -> Result<Settings, BoxError> {
    let text = String::from_utf8(fs::read(path)?).ok();
    // UTF-16 with no mark can pass for UTF-8 that is full of zeros.
    let text = text.filter(|text| !text.contains('\0'));
    let text = text.ok_or("the file has another encoding; save it as UTF-8")?;
    Ok(toml::from_str(&text)?)
}

fn admin_token() -> Result<String, BoxError> {
    if let Some(token) = variable("ADMIN_TOKEN")? {
        return Ok(token);
    }
    let mut random = [0; 16];
    getrandom::fill(&mut random).map_err(|error| format!("cannot make a token: {error}"))?;
    let token = format!("{:032x}", u128::from_le_bytes(random));
    println!("admin token: {token}");
    Ok(token)
}

fn variable(name: &str) -> Result<Option<String>, BoxError> {
    match env::var(name) {
        Ok(value) => Ok(Some(value)),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(format!("{name} is not valid Unicode").into()),
    }
}

fn install_recorder() -> Result<PrometheusHandle, BoxError> {
    let seconds = [0.0001, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1.0, 5.0];
    let builder = PrometheusBuilder::new().set_buckets(&seconds)?;
    let prometheus = builder.install_recorder()?;
    // The recorder keeps every sample until it is scraped or tidied.
    let tidier = prometheus.clone();
    tokio::spawn(async move {
        loop {
            sleep(Duration::from_secs(5)).await;
            tidier.run_upkeep();
        }
    });
    Ok(prometheus)
}
