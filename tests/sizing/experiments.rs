//! What callers, connections and operators see of experiments and limits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use ringpool::{AcquireError, BoxError, Builder, Lease, Manager, Pool, Status, async_trait};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::repeatable;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Serves `cores` queries side by side, and gets less done when given more.
#[derive(Default)]
struct Server {
    cores: AtomicUsize,
    in_flight: AtomicUsize,
    served: AtomicUsize,
    pushes_back: AtomicBool,
}

struct Connections(Arc<Server>);

#[async_trait]
impl Manager for Connections {
    type Item = ();

    async fn create(&self) -> Result<(), BoxError> {
        sleep(ms(20)).await;
        Ok(())
    }

    fn backpressure(&self) -> Option<String> {
        self.0
            .pushes_back
            .load(Relaxed)
            .then(|| "low on disk".into())
    }
}

impl Server {
    fn new(cores: usize) -> Arc<Self> {
        Arc::new(Self {
            cores: cores.into(),
            ..Self::default()
        })
    }

    fn pool(self: &Arc<Self>) -> Builder<()> {
        self.configure(repeatable())
    }

    fn configure(self: &Arc<Self>, builder: Builder<()>) -> Builder<()> {
        let connections = Connections(Arc::clone(self));
        builder
            .manager(connections)
            .min_capacity(2)
            .max_capacity(32)
    }

    async fn query(&self) {
        let in_flight = self.in_flight.fetch_add(1, Relaxed) + 1;
        let overload = (in_flight as f64 / self.cores.load(Relaxed) as f64).max(1.0);
        sleep(ms(5).mul_f64(overload.powf(1.5) * (0.5 + fastrand::f64()))).await;
        self.in_flight.fetch_sub(1, Relaxed);
        self.served.fetch_add(1, Relaxed);
    }

    /// Callers in a loop. They end if an acquire fails.
    fn workers(self: &Arc<Self>, pool: &Pool<()>, count: usize) -> JoinSet<AcquireError> {
        let worker = |_| {
            let (server, pool) = (Arc::clone(self), pool.clone());
            async move {
                loop {
                    match pool.acquire().await {
                        Ok(_lease) => server.query().await,
                        Err(error) => return error,
                    }
                }
            }
        };
        (0..count).map(worker).collect()
    }
}

/// Ten times a second, a client disconnects while its request waits.
fn callers_who_leave(pool: &Pool<()>) -> JoinSet<()> {
    let pool = pool.clone();
    JoinSet::from_iter([async move {
        loop {
            sleep(ms(99)).await;
            let _ = timeout(ms(1), pool.acquire()).await;
        }
    }])
}

async fn until(pool: &Pool<()>, limit: Duration, holds: impl Fn(&Status) -> bool) -> Status {
    for _ in 0..limit.as_millis() / 5 {
        let status = pool.status();
        if holds(&status) {
            return status;
        }
        sleep(ms(5)).await;
    }
    panic!("not within {limit:?}: {:#?}", pool.target_changes());
}

/// Of a server with four cores.
fn is_near_the_peak(status: &Status) -> bool {
    status.limit.is_some_and(|limit| limit <= 6)
}

/// A busy pool that has found its limit, on a server with four cores.
async fn limited() -> (Arc<Server>, Pool<()>, JoinSet<AcquireError>) {
    let server = Server::new(4);
    let pool = server.pool().build_warmup().await.unwrap();
    let workers = server.workers(&pool, 50);
    sleep(ms(20_000)).await;
    assert!(
        is_near_the_peak(&pool.status()),
        "{:#?}",
        pool.target_changes()
    );
    (server, pool, workers)
}

#[tokio::test(start_paused = true)]
async fn the_status_shows_who_is_held_back_and_on_what_evidence() {
    let (_, pool, _workers) = limited().await;
    let status = until(&pool, ms(20_000), |status| {
        status.reason.to_string().contains("did not raise")
    })
    .await;
    assert_eq!(status.held_back, 32 - status.target.max(status.in_use));
    let found = status.experiment.unwrap();
    assert!(
        found.high_size > found.low_size && found.high_rate < 1.1 * found.low_rate,
        "{found}"
    );
    assert!(status.reason.to_string().contains(&found.to_string()));
}

#[tokio::test(start_paused = true)]
async fn callers_who_wait_at_the_maximum_are_not_held_back() {
    let server = Server::new(1000);
    let pool = server.pool().build_warmup().await.unwrap();
    let _workers = server.workers(&pool, 50);
    let status = until(&pool, ms(10_000), |status| status.experiment.is_some()).await;
    assert_eq!(
        (status.limit, status.held_back, status.waiting),
        (None, 0, 18)
    );
    assert!(
        status
            .reason
            .to_string()
            .starts_with("fewer items cost throughput")
    );
}

#[tokio::test(start_paused = true)]
async fn a_limit_goes_within_seconds_when_the_server_has_room_again() {
    let (server, pool, mut workers) = limited().await;
    server.cores.store(1000, Relaxed);
    until(&pool, ms(10_000), |status| {
        status.limit.is_none() && status.in_use == 32
    })
    .await;
    assert!(workers.try_join_next().is_none());
}

#[tokio::test(start_paused = true)]
async fn a_limit_found_under_quick_leases_does_not_starve_long_ones() {
    let (_, pool, mut workers) = limited().await;
    workers.shutdown().await;
    let leases = futures_util::future::try_join_all((0..30).map(|_| pool.acquire())).await;
    let longest = leases.unwrap().iter().map(Lease::elapsed).max().unwrap();
    assert!(longest < ms(1000), "{longest:?}");
}

#[tokio::test(start_paused = true)]
async fn a_limit_that_no_experiment_renews_expires() {
    for remaining_workers in [1, 0] {
        let (server, pool, mut workers) = limited().await;
        workers.shutdown().await;
        let _remaining = server.workers(&pool, remaining_workers);
        sleep(ms(110_000)).await;
        assert!(pool.status().limit.is_some());
        sleep(ms(11_000)).await;
        assert_eq!(pool.status().limit, None, "{remaining_workers}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_is_found_for_callers_whose_own_timeout_is_far_below_the_pools() {
    let server = Server::new(4);
    let builder = server.pool().acquire_timeout(Duration::MAX);
    let pool = builder.build_warmup().await.unwrap();
    let mut workers = JoinSet::new();
    for _ in 0..30 {
        let (server, pool) = (Arc::clone(&server), pool.clone());
        workers.spawn(async move {
            while let Ok(_lease) = pool.acquire_timeout(ms(2000)).await {
                server.query().await;
            }
        });
    }
    until(&pool, ms(20_000), is_near_the_peak).await;
    assert!(workers.try_join_next().is_none());
}

#[tokio::test(start_paused = true)]
async fn unchanged_limits_forget_nothing() {
    let (_, pool, _workers) = limited().await;
    let before = pool.status();
    pool.set_limits(2, 32).unwrap();
    let after = pool.status();
    assert_eq!(
        (after.limit, after.experiment),
        (before.limit, before.experiment)
    );
    sleep(ms(50)).await;
    assert!(pool.status().target < 10);
    assert_eq!(pool.status().destroyed, before.destroyed);
}

#[tokio::test(start_paused = true)]
async fn backpressure_during_an_experiment_closes_no_connection() {
    let server = Server::new(1000);
    let pool = server.pool().build_warmup().await.unwrap();
    let _workers = server.workers(&pool, 50);
    until(&pool, ms(10_000), |status| status.set_aside >= 10).await;
    server.pushes_back.store(true, Relaxed);
    sleep(ms(50)).await;
    server.pushes_back.store(false, Relaxed);
    assert_eq!(pool.status().target, 32);
    sleep(ms(120_000)).await;
    let status = pool.status();
    assert_eq!((status.created, status.destroyed), (32, 0));
}

#[tokio::test(start_paused = true)]
async fn an_experiment_ends_before_it_makes_a_caller_time_out() {
    // At the maximum a caller waits for about 60 ms, and with a third fewer items for 90 ms.
    for do_some_leave in [false, true] {
        let server = Server::new(1000);
        let builder = server.pool().acquire_timeout(ms(85));
        let pool = builder.build_warmup().await.unwrap();
        let mut workers = server.workers(&pool, 380);
        let _leaving = do_some_leave.then(|| callers_who_leave(&pool));
        until(&pool, ms(10_000), |status| {
            status.reason.to_string().contains("called off")
        })
        .await;
        sleep(ms(60_000)).await;
        assert!(workers.try_join_next().is_none(), "{do_some_leave}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_limit_is_found_although_a_few_callers_leave() {
    let server = Server::new(4);
    let pool = server.pool().build_warmup().await.unwrap();
    let _callers = (server.workers(&pool, 50), callers_who_leave(&pool));
    until(&pool, ms(20_000), is_near_the_peak).await;
}

#[tokio::test(start_paused = true)]
async fn pools_built_at_different_times_experiment_together() {
    let server = Server::new(12);
    let mut replicas = Vec::new();
    for _ in 0..4 {
        // With the default clock, which is what is tested here.
        let builder = server.configure(Pool::builder("test"));
        let pool = builder.build_warmup().await.unwrap();
        replicas.push(server.workers(&pool, 50));
        sleep(ms(1337)).await;
    }
    sleep(ms(60_000)).await;
    let before = server.served.load(Relaxed);
    sleep(ms(30_000)).await;
    // Timers round 5 ms up to 5.5 on average. At their maximums the pools would get a third of this.
    let share = (server.served.load(Relaxed) - before) as f64 / (30.0 * 12.0 / 0.0055);
    assert!(share > 0.8, "{share}");
}

#[tokio::test(start_paused = true)]
async fn a_wall_clock_that_panics_or_is_before_1970_does_not_stop_the_pool() {
    let clocks: [fn() -> _; 2] = [
        || std::panic::resume_unwind(Box::new(())),
        || std::time::UNIX_EPOCH - ms(1000),
    ];
    for clock in clocks {
        let server = Server::new(1000);
        let pool = server
            .pool()
            .wall_clock(clock)
            .build_warmup()
            .await
            .unwrap();
        let _workers = server.workers(&pool, 50);
        until(&pool, ms(100), |status| status.in_use == 32).await;
    }
}
