//! Watch a pool of real SQLite connections follow its load: quiet, a surge, and quiet again.
//!
//! `cargo run --release --features sqlite --example tour`
//!
//! Each request queries an order total, and keeps its connection through a pause that stands for a
//! call to another service. Every figure shown is measured.

use std::io::{IsTerminal, Write, stdout};
use std::time::{Duration, Instant};

use ringpool::sqlite::{Connection, Connections};
use ringpool::{BoxError, Lease, Pool, Status};
use tokio::task::JoinSet;
use tokio::time::{interval_at, sleep};

const MAX: usize = 64;
const CUSTOMERS: u32 = 1_000;
const PAUSE: Duration = Duration::from_millis(4);
const BAR_WIDTH: usize = 50;

struct Phase {
    name: &'static str,
    callers: usize,
    seconds: u64,
}

const PHASES: [Phase; 3] = [
    Phase {
        name: "quiet",
        callers: 2,
        seconds: 4,
    },
    Phase {
        name: "surge",
        callers: 100,
        seconds: 8,
    },
    Phase {
        name: "quiet",
        callers: 2,
        seconds: 8,
    },
];

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let start = Instant::now();
    let folder = tempfile::tempdir()?;
    let pool = Pool::builder("orders")
        .manager(Connections::file(folder.path().join("orders.db")))
        .min_capacity(2)
        .max_capacity(MAX)
        // The default window of 30 s would outlast the tour.
        .scale_timer(30, Duration::from_secs(3))
        .build_warmup()
        .await?;
    let (size, took) = (pool.status().size, start.elapsed());
    writeln!(
        stdout(),
        "Warmed {size} connections in {took:.1?}; the pool may have {MAX}.\n"
    )?;
    pool.acquire().await?.run(fill).await?;

    let mut screen = Screen::new();
    let mut summary = Vec::new();
    for phase in &PHASES {
        let mut waits = run(phase, &pool, &mut screen).await?;
        waits.sort_unstable();
        let p99 = waits
            .get(waits.len() * 99 / 100)
            .copied()
            .unwrap_or_default();
        let (rate, size) = (waits.len() as u64 / phase.seconds, pool.status().size);
        let Phase { name, callers, .. } = phase;
        summary.push(format!(
            "{name} {callers:>8} {rate:>10} {p99:>10.1?} {size:>12}"
        ));
    }
    pool.close().await;

    let Status {
        acquired,
        timeouts,
        created,
        destroyed,
        ..
    } = pool.status();
    let heading = "phase  callers  queries/s   p99 wait  size at end";
    writeln!(stdout(), "\n{heading}\n{}\n", summary.join("\n"))?;
    writeln!(
        stdout(),
        "{acquired} leases, {timeouts} timeouts; {created} connections opened, {destroyed} closed."
    )?;
    Ok(())
}

fn fill(db: &mut Connection) -> rusqlite::Result<()> {
    db.execute_batch(&format!(
        "create table orders as
           with recursive ids(id) as (select 1 union all select id + 1 from ids where id < 20000)
           select id, id % {CUSTOMERS} as customer, abs(random() % 10000) as cents from ids;
         create index by_customer on orders (customer);"
    ))
}

/// Returns how long each request waited for its connection.
async fn run(
    phase: &Phase,
    pool: &Pool<Connection>,
    screen: &mut Screen,
) -> Result<Vec<Duration>, BoxError> {
    let end = Instant::now() + Duration::from_secs(phase.seconds);
    let mut callers = JoinSet::new();
    for _ in 0..phase.callers {
        callers.spawn(request_until(end, pool.clone()));
    }
    let mut frames = interval_at((Instant::now() + screen.period).into(), screen.period);
    while Instant::now() < end {
        frames.tick().await;
        screen.show(phase, &pool.status())?;
    }
    let waits: Result<Vec<_>, _> = callers.join_all().await.into_iter().collect();
    Ok(waits?.concat())
}

async fn request_until(end: Instant, pool: Pool<Connection>) -> Result<Vec<Duration>, BoxError> {
    let mut waits = Vec::new();
    while Instant::now() < end {
        let connection = pool.acquire().await?;
        waits.push(Lease::elapsed(&connection));
        sleep(PAUSE).await;
        let total = connection.run(|db| {
            let mut query =
                db.prepare_cached("select sum(cents) from orders where customer = ?")?;
            query.query_one([fastrand::u32(..CUSTOMERS)], |row| row.get::<_, i64>(0))
        });
        total.await?;
    }
    Ok(waits)
}

/// Live bars on a terminal, and plain lines anywhere else.
struct Screen {
    is_live: bool,
    period: Duration,
    start: Instant,
    /// When the last frame was shown, and the count of leases then.
    last: (Instant, u64),
    best_rate: usize,
    lines_drawn: usize,
}

impl Screen {
    fn new() -> Self {
        let is_live = stdout().is_terminal();
        Self {
            is_live,
            period: Duration::from_millis(if is_live { 200 } else { 1000 }),
            start: Instant::now(),
            last: (Instant::now(), 0),
            best_rate: 1,
            lines_drawn: 0,
        }
    }

    fn show(&mut self, phase: &Phase, status: &Status) -> std::io::Result<()> {
        let Status {
            size,
            in_use,
            waiting,
            target,
            reason,
            acquired,
            ..
        } = *status;
        let (then, before) = std::mem::replace(&mut self.last, (Instant::now(), acquired));
        let rate = ((acquired - before) as f64 / then.elapsed().as_secs_f64()) as usize;
        let title = format!(
            "{:>4.1} s  {}",
            self.start.elapsed().as_secs_f64(),
            phase.name
        );
        let mut out = stdout().lock();
        if !self.is_live {
            let counts = format!("size {size:>2}  in use {in_use:>2}  waiting {waiting:>2}");
            return writeln!(out, "{title}  {counts}  {rate:>5} queries/s  ({reason})");
        }

        self.best_rate = self.best_rate.max(rate);
        let bar = |label: &str, value: usize, full: usize| {
            let filled = "█".repeat((value * BAR_WIDTH).div_ceil(full).min(BAR_WIDTH));
            format!("{label:>10} {filled:·<BAR_WIDTH$} {value}")
        };
        let lines = [
            format!("{title}: {} callers", phase.callers),
            bar("size", size, MAX),
            bar("in use", in_use, MAX),
            bar("waiting", waiting, MAX),
            bar("queries/s", rate, self.best_rate),
            format!("target {target}: {reason}"),
        ];
        // Goes back over the last frame. A line that wrapped would spoil the count, so none does.
        write!(out, "{}", "\x1b[A\x1b[2K".repeat(self.lines_drawn))?;
        self.lines_drawn = lines.len();
        lines
            .iter()
            .try_for_each(|line| writeln!(out, "{line:.79}"))
    }
}
