//! What the pool's tests have in common.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::try_join_all;
use parking_lot::Mutex;
use ringpool::{AcquireError, Builder, Lease, Mode, Pool, Scale};
use tokio::runtime::{self, Runtime};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tracing::Dispatch;

use crate::backend::{Backend, Item};

/// On the real clock, only a pool that is stuck takes this long.
pub const PATIENCE: Duration = secs(60);

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sizing {
    Adaptive,
    Manual,
    AcquireFault,
}

impl Sizing {
    /// Each is a fixed pool too, when its limits are equal.
    pub const ALL: [Self; 3] = [Self::Adaptive, Self::Manual, Self::AcquireFault];

    pub fn builder(self, backend: &Backend, [min, initial, max]: [usize; 3]) -> Builder<Item> {
        let builder = backend.builder().min_capacity(min);
        let builder = builder.capacity(initial).max_capacity(max);
        match self {
            Self::Adaptive => builder,
            Self::Manual => builder.manual_scale(),
            Self::AcquireFault => builder.autoscale_acquire_fault(1),
        }
    }
}

/// The adaptive policy times its experiments by the time of day, so this pool's day begins now.
pub fn repeatable<T: Send + 'static>(name: &str) -> Builder<T> {
    let began = Instant::now();
    Pool::builder(name).wall_clock(move || UNIX_EPOCH + began.elapsed())
}

pub fn paused_runtime() -> Runtime {
    let mut builder = runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap()
}

pub async fn warm(builder: Builder<Item>) -> Pool<Item> {
    builder.build_warmup().await.unwrap()
}

/// A warm pool of fixed size.
pub async fn fixed(capacity: usize) -> (Backend, Pool<Item>) {
    let backend = Backend::new();
    let pool = warm(backend.builder().capacity(capacity)).await;
    (backend, pool)
}

/// On paused time, lets every other task run until it has to wait.
pub async fn run_others() {
    sleep(ms(1)).await;
}

/// Acquires `count` different items at once.
pub async fn hold(pool: &Pool<Item>, count: usize) -> Vec<Lease<Item>> {
    let acquires = (0..count).map(|_| pool.acquire_timeout(PATIENCE));
    let leases = try_join_all(acquires).await.unwrap();
    let ids: HashSet<_> = leases.iter().map(|lease| lease.id).collect();
    assert_eq!(ids.len(), count);
    leases
}

pub async fn assert_lends_exactly(pool: &Pool<Item>, count: usize) {
    let _leases = hold(pool, count).await;
    let extra = pool.acquire_timeout(ms(50)).await;
    assert!(extra.is_err_and(|error| error.is_timeout()));
}

/// Shows that no capacity was lost: with the backend healed, `max` items can be held, and no more.
pub async fn assert_whole(pool: &Pool<Item>, backend: &Backend, max: usize) {
    backend.heal();
    if matches!(pool.status().mode, Mode::Manual | Mode::Switched) {
        pool.switch_to(Scale::Max).unwrap();
    }
    assert_lends_exactly(pool, max).await;
}

/// The end of most tests: the pool is whole, never passed `max`, and leaves nothing behind.
pub async fn finish(pool: Pool<Item>, backend: &Backend, max: usize) {
    assert_whole(&pool, backend, max).await;
    assert_eq!(backend.books().most_live, max);
    timeout(PATIENCE, pool.close()).await.unwrap();
    backend.assert_each_item_destroyed_once(0);
}

pub fn spawn_acquire(pool: &Pool<Item>) -> JoinHandle<Result<Lease<Item>, AcquireError>> {
    let pool = pool.clone();
    tokio::spawn(async move { pool.acquire().await })
}

/// Waits on the real clock for something that another thread is bound to do.
#[track_caller]
pub fn eventually(condition: impl Fn() -> bool) {
    let began = std::time::Instant::now();
    while !condition() {
        assert!(began.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(ms(1));
    }
}

/// A list that hooks and tasks add to.
pub struct Journal<T>(Arc<Mutex<Vec<T>>>);

impl<T: Clone> Journal<T> {
    pub fn new() -> Self {
        Self(Arc::default())
    }

    pub fn push(&self, entry: T) {
        self.0.lock().push(entry);
    }

    pub fn hook(&self) -> impl Fn(&T) + use<T> {
        let journal = self.clone();
        move |entry| journal.push(entry.clone())
    }

    pub fn entries(&self) -> Vec<T> {
        self.0.lock().clone()
    }

    pub fn pick<R>(&self, pick: impl FnMut(T) -> Option<R>) -> Vec<R> {
        self.entries().into_iter().filter_map(pick).collect()
    }
}

impl<T> Clone for Journal<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

static LIBRARY_PANICS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Tokio swallows a panic in one of the pool's tasks, so a hook has to see it.
#[track_caller]
pub fn assert_the_library_never_panicked() {
    assert_eq!(*LIBRARY_PANICS.lock(), [""; 0]);
}

/// Runs before the first pool is built.
pub fn prepare_process() {
    static PREPARED: LazyLock<[Dispatch; 2]> = LazyLock::new(|| {
        let usual_hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if panic
                .location()
                .is_some_and(|at| at.file().starts_with("src"))
            {
                LIBRARY_PANICS.lock().push(panic.to_string());
            }
            usual_hook(panic);
        }));
        // While `tracing` knows of one dispatcher only, the first thread to reach a log statement
        // decides for all threads whether it is wanted, and one test could silence another.
        [(); 2].map(|()| Dispatch::new(tracing::subscriber::NoSubscriber::new()))
    });
    LazyLock::force(&PREPARED);
    // The pool draws its jitter from this, so a test on paused time is the same in every run.
    thread_local!(static SEEDED: () = fastrand::seed(1));
    SEEDED.with(|()| {});
}
