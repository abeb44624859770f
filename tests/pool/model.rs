//! Random sequences of everything that can happen to a pool, in every sizing mode, alone and
//! under a budget.

use std::collections::HashSet;
use std::pin::Pin;
use std::task::Poll;
use std::time::Duration;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use ringpool::{AcquireError, Budget, BudgetStatus, Lease, Pool, Scale};
use tokio::task::coop::unconstrained;
use tokio::time::{Instant, sleep, timeout};
use tokio_test::task::{self, Spawn};

use crate::backend::{Act, Backend, Call, Item};
use crate::support::*;

const ACQUIRE_TIMEOUT: Duration = secs(2);

#[derive(Clone, Debug)]
enum Step {
    Acquire,
    TryAcquire,
    Cancel(Index),
    End(Index, Ending),
    InvalidateAll,
    Switch(usize, Duration),
    Resume,
    SetLimits(usize, usize),
    Plan(Call, Act),
    Backpressure(bool),
    Pass(Duration),
    Close,
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Clean,
    Dirty,
    Broken,
    Invalidated,
    Detached,
}

fn steps() -> impl Strategy<Value = Step> {
    use Ending::*;
    let endings = select(&[Clean, Clean, Clean, Dirty, Broken, Invalidated, Detached][..]);
    let calls = select(&[Call::Create, Call::Check, Call::Reset, Call::Destroy][..]);
    let acts = prop_oneof![
        3 => Just(Act::Succeed),
        2 => (1..200u64).prop_map(|time| Act::Take(ms(time))),
        2 => select(&[Act::Fail, Act::Hang, Act::Panic][..]),
    ];
    let switch_lasts = select(vec![ms(0), ms(300), Duration::MAX]);
    prop_oneof![
        90 => Just(Step::Acquire),
        15 => Just(Step::TryAcquire),
        20 => any::<Index>().prop_map(Step::Cancel),
        75 => (any::<Index>(), endings).prop_map(|(which, how)| Step::End(which, how)),
        6 => Just(Step::InvalidateAll),
        12 => (0..7usize, switch_lasts).prop_map(|(size, time)| Step::Switch(size, time)),
        6 => Just(Step::Resume),
        9 => (0..4usize, 0..7usize).prop_map(|(min, max)| Step::SetLimits(min, max)),
        20 => (calls, acts).prop_map(|(call, act)| Step::Plan(call, act)),
        6 => prop::bool::weighted(0.3).prop_map(Step::Backpressure),
        40 => select(vec![ms(1), ms(20), ms(600), secs(4)]).prop_map(Step::Pass),
        1 => Just(Step::Close),
    ]
}

type Acquiring = Pin<Box<dyn Future<Output = Result<Lease<Item>, AcquireError>>>>;

struct World {
    backend: Backend,
    pool: Pool<Item>,
    locks_when_scaling: bool,
    /// In order of arrival. Each is polled only when it has been woken.
    waiters: Vec<(Instant, Spawn<Acquiring>)>,
    leases: Vec<Lease<Item>>,
    lent: u64,
    max: usize,
    /// The maximum, or more while the pool is coming down from a higher one.
    ceiling: usize,
    /// Items up to this id, and those in `ended`, must not be lent again.
    invalidated_through: usize,
    ended: HashSet<usize>,
    detached: usize,
    closed: bool,
}

/// How a pool is built.
#[derive(Clone, Copy, Debug)]
struct Setup {
    limits: [usize; 3],
    locks_when_scaling: bool,
    has_backpressure: bool,
}

fn setups(limits: &'static [[usize; 3]]) -> impl Strategy<Value = Setup> {
    let parts = (select(limits), prop::bool::weighted(0.25), any::<bool>());
    parts.prop_map(|(limits, locks_when_scaling, has_backpressure)| Setup {
        limits,
        locks_when_scaling,
        has_backpressure,
    })
}

impl World {
    fn new(backend: Backend, sizing: Sizing, setup: Setup, budget: Option<&Budget>) -> Self {
        let mut builder = (sizing.builder(&backend, setup.limits))
            .acquire_timeout(ACQUIRE_TIMEOUT)
            .factory_timeout(secs(3))
            .scale_timer(10, secs(2))
            .keepalive(secs(3))
            .max_lifetime(secs(15));
        if setup.locks_when_scaling {
            builder = builder.lock_when_scaling();
        }
        if !setup.has_backpressure {
            builder = builder.manager(backend.without_backpressure());
        }
        if let Some(budget) = budget {
            builder = builder.budget(budget);
        }
        Self {
            pool: builder.build().unwrap(),
            backend,
            locks_when_scaling: setup.locks_when_scaling,
            waiters: Vec::new(),
            leases: Vec::new(),
            lent: 0,
            max: setup.limits[2],
            ceiling: setup.limits[2],
            invalidated_through: 0,
            ended: HashSet::new(),
            detached: 0,
            closed: false,
        }
    }

    async fn apply(&mut self, step: Step) {
        match step {
            Step::Acquire => {
                let pool = self.pool.clone();
                let acquiring: Acquiring = Box::pin(async move { pool.acquire().await });
                self.poll(Instant::now(), task::spawn(acquiring));
            }
            Step::TryAcquire => {
                let waiting = self.pool.status().waiting;
                if let Some(lease) = self.pool.try_acquire() {
                    assert_eq!(waiting, 0, "it overtook a waiter");
                    self.take(lease);
                }
            }
            Step::Cancel(which) => drop(remove(&mut self.waiters, which)),
            Step::End(which, how) => {
                if let Some(lease) = remove(&mut self.leases, which) {
                    self.end(lease, how);
                }
            }
            Step::InvalidateAll => {
                self.pool.invalidate_all();
                self.invalidated_through = self.backend.created();
            }
            Step::Switch(size, time) => {
                if self.pool.switch_for(Scale::Exactly(size), time).is_ok() {
                    assert_eq!(self.pool.status().target, size);
                }
            }
            Step::Resume => self.pool.resume_autoscale(),
            Step::SetLimits(min, max) => {
                let status = self.pool.status();
                let fits = |it: &BudgetStatus| it.reserved + min <= it.total + status.min_capacity;
                let fits = status.budget.as_ref().is_none_or(fits);
                let valid = min <= max && max > 0 && !self.closed && fits;
                assert_eq!(self.pool.set_limits(min, max).is_ok(), valid);
                if valid {
                    (self.max, self.ceiling) = (max, self.ceiling.max(max));
                }
            }
            Step::Plan(call, act) => self.backend.plan(call, act),
            Step::Backpressure(on) => self.backend.books().backpressure = on.then(String::new),
            Step::Pass(time) => {
                sleep(time).await;
                self.come_to_rest().await;
            }
            Step::Close => {
                let _goes_on_closing = task::spawn(self.pool.close()).poll();
                self.closed = true;
            }
        }
        self.check_counts();
    }

    fn poll(&mut self, began: Instant, mut waiter: Spawn<Acquiring>) {
        match waiter.poll() {
            Poll::Pending => self.waiters.push((began, waiter)),
            Poll::Ready(Ok(lease)) => self.take(lease),
            Poll::Ready(Err(error)) if error.is_closed() => assert!(self.closed),
            Poll::Ready(Err(_)) => assert!(began.elapsed() >= ACQUIRE_TIMEOUT),
        }
    }

    fn take(&mut self, lease: Lease<Item>) {
        assert!(!self.closed && !lease.broken && !lease.dirty);
        assert!(lease.id > self.invalidated_through && !self.ended.contains(&lease.id));
        assert!(self.leases.iter().all(|held| held.id != lease.id));
        self.lent += 1;
        self.leases.push(lease);
    }

    fn end(&mut self, mut lease: Lease<Item>, how: Ending) {
        if !matches!(how, Ending::Clean | Ending::Dirty) {
            self.ended.insert(lease.id);
        }
        match how {
            Ending::Clean => {}
            Ending::Dirty => lease.dirty = true,
            Ending::Broken => lease.broken = true,
            Ending::Invalidated => Lease::invalidate(lease),
            Ending::Detached => {
                self.detached += 1;
                drop(Lease::detach(lease));
            }
        }
    }

    /// Runs the pool and its woken callers until all wait, and checks what holds only then.
    async fn come_to_rest(&mut self) {
        loop {
            // The pool's tasks need a few turns to finish what is due at this instant.
            for _ in 0..16 {
                tokio::task::yield_now().await;
            }
            if !self.waiters.iter().any(|(_, waiter)| waiter.is_woken()) {
                break;
            }
            for (began, waiter) in std::mem::take(&mut self.waiters) {
                match waiter.is_woken() {
                    true => self.poll(began, waiter),
                    false => self.waiters.push((began, waiter)),
                }
            }
        }
        self.check_counts();
        let (status, live) = (self.pool.status(), self.backend.live());
        assert_eq!(status.size + status.creating, live, "{status:?}");
        assert_eq!(status.in_use, self.leases.len(), "{status:?}");
        assert_eq!(status.waiting, self.waiters.len(), "{status:?}");
        if let Some((began, _)) = self.waiters.first() {
            assert!(!self.closed && began.elapsed() <= ACQUIRE_TIMEOUT);
            let is_held = self.locks_when_scaling && status.size < status.target + status.in_upkeep;
            // An idle item may be due a check, which it needs only if too few are under way.
            let is_provided_for = self.backend.under_way(Call::Check) >= status.waiting;
            assert!(status.idle == 0 || is_held || is_provided_for, "{status:?}");
        }
        self.ceiling = self.max.max(live);
        self.backend.books().most_live = live;
    }

    fn check_counts(&self) {
        let status = self.pool.status();
        assert!(self.backend.books().most_live <= self.ceiling, "{status:?}");
        assert!(status.size + status.creating <= self.ceiling, "{status:?}");
        assert!((status.min_capacity..=self.max).contains(&status.target));
        assert!(status.idle + status.in_use + status.set_aside <= status.size);
        assert!(status.in_use >= self.leases.len() && status.waiting <= self.waiters.len());
        assert_eq!(status.acquired, self.lent);
    }

    fn leave(&mut self) {
        self.waiters.clear();
        self.leases.clear();
    }

    async fn close(self) {
        timeout(PATIENCE, self.pool.close()).await.unwrap();
        assert!(self.backend.books().most_live <= self.ceiling);
        self.backend.assert_each_item_destroyed_once(self.detached);
        assert_the_library_never_panicked();
    }
}

fn remove<T>(from: &mut Vec<T>, which: Index) -> Option<T> {
    (!from.is_empty()).then(|| from.remove(which.index(from.len())))
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn run(sizing: Sizing, setup: Setup, steps: Vec<Step>) {
    // The pool draws its jitter from this thread's generator.
    fastrand::seed(1);
    let mut world = World::new(Backend::new(), sizing, setup, None);
    for step in steps {
        // Unconstrained, or a caller could be left pending for tokio's budget and not for an item.
        unconstrained(world.apply(step)).await;
    }
    world.leave();
    if !world.closed {
        assert_whole(&world.pool, &world.backend, world.max).await;
    }
    world.close().await;
}

#[tokio::main(flavor = "current_thread", start_paused = true)]
async fn run_under_budget(spare: usize, pools: Vec<(Sizing, Setup)>, steps: Vec<(Index, Step)>) {
    fastrand::seed(1);
    let minimums: usize = pools.iter().map(|(_, setup)| setup.limits[0]).sum();
    let total = (minimums + spare).max(1);
    let (budget, server) = (Budget::new(total), Backend::new());
    let new = |(sizing, setup)| World::new(server.on_same_server(), sizing, setup, Some(&budget));
    let mut worlds = Vec::from_iter(pools.into_iter().map(new));
    for (which, step) in steps {
        let has_passed = matches!(step, Step::Pass(_));
        unconstrained(which.get_mut(&mut worlds).apply(step)).await;
        if has_passed {
            for world in &mut worlds {
                unconstrained(world.come_to_rest()).await;
            }
            check_budget(&budget.status(), &worlds);
        }
        assert!(server.most_on_server() <= total);
    }

    for world in &mut worlds {
        world.leave();
        world.backend.heal();
    }
    // Whatever state the budget is in, every pool can still get an item.
    for world in worlds.iter().filter(|world| !world.closed) {
        let _only_if_it_can_be_switched = world.pool.switch_to(Scale::Max);
        drop(hold(&world.pool, 1).await);
    }
    for world in worlds {
        world.close().await;
    }
    let builder = server.builder().min_capacity(0).max_capacity(total + 1);
    assert_lends_exactly(&builder.budget(&budget).build().unwrap(), total).await;
    assert_eq!(server.most_on_server(), total);
}

/// What holds of a budget whose pools have all come to rest.
fn check_budget(budget: &BudgetStatus, worlds: &[World]) {
    let statuses = Vec::from_iter(worlds.iter().map(|world| world.pool.status()));
    let live: usize = worlds.iter().map(|world| world.backend.live()).sum();
    let open = || statuses.iter().filter(|status| !status.closed);
    assert_eq!(budget.in_use, live, "{statuses:#?}");
    assert_eq!(
        budget.reserved,
        open().map(|it| it.min_capacity).sum::<usize>()
    );
    assert!(
        budget.pools_waiting == 0 || live == budget.total,
        "{statuses:#?}"
    );

    // No pool starves beside an item that another can spare, unless one is on its way out.
    let starves =
        open().any(|it| it.waits_for_budget && it.waiting > 0 && it.size + it.creating == 0);
    let can_spare =
        open().any(|it| it.idle > 0 && it.waiting == 0 && it.size - it.in_upkeep > it.min_capacity);
    let is_destroying = worlds
        .iter()
        .any(|it| it.backend.under_way(Call::Destroy) > 0);
    assert!(!starves || !can_spare || is_destroying, "{statuses:#?}");
}

fn config() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(0x9001),
        failure_persistence: None,
        ..Config::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn the_pools_promises_hold_whatever_happens(
        setup in setups(&[[3, 3, 3], [0, 0, 4], [1, 2, 5], [0, 1, 1], [2, 6, 6]]),
        steps in prop::collection::vec(steps(), 1..150),
    ) {
        for sizing in Sizing::ALL {
            run(sizing, setup, steps.clone());
        }
    }
}

proptest! {
    #![proptest_config(Config {
        // Each case has several pools.
        cases: config().cases.div_ceil(3),
        ..config()
    })]

    #[test]
    fn a_budgets_promises_hold_whatever_happens_to_its_pools(
        spare in 0..5usize,
        pools in prop::collection::vec(
            (select(&Sizing::ALL[..]), setups(&[[2, 2, 2], [0, 0, 4], [1, 2, 5], [0, 1, 1]])),
            2..5,
        ),
        steps in prop::collection::vec((any::<Index>(), steps()), 1..250),
    ) {
        run_under_budget(spare, pools, steps);
    }
}
