//! Pools and keys that come and go under one budget, while callers give up and creates fail.

use fastrand::Rng;
use parking_lot::Mutex;
use ringpool::{AcquireError, KeyedPool, Lease};
use tokio::task::yield_now;

use super::*;

const KEYS: usize = 8;
const POOLS: usize = 4;
const CALLERS: u64 = 12;
const CALLS: usize = 100;
/// The creates of this key's backend, and of this pool's, fail now and then.
const FLAKY: usize = 2;

struct Service {
    site: Site,
    /// Those of the pools, and then those of the keys.
    backends: Vec<Backend>,
    pools: Mutex<Vec<Pool<Item>>>,
    keyed: KeyedPool<usize, Item>,
}

fn builder(backend: &Backend, budget: &Budget, index: usize) -> Builder<Item> {
    let builder = repeatable("test").manager(backend.without_backpressure());
    let builder = builder.min_capacity(0).max_capacity(4).budget(budget);
    let builder = builder.acquire_timeout(PATIENCE);
    match index % 4 {
        0 => builder,
        1 => builder.check_after_idle(ms(5)).max_lifetime(ms(200)),
        2 => builder.capacity(2).manual_scale(),
        _ => builder.capacity(1).autoscale_acquire_fault(1),
    }
}

impl Service {
    fn new(total: usize) -> Self {
        let site = Site::new(total);
        let backend = |index: usize| {
            let backend = site.server.on_same_server();
            backend.books().check_before_acquire = index % 5 == 4;
            if index % 3 == 1 {
                backend.plan(Call::Create, Act::Take(ms(2)));
                backend.plan(Call::Destroy, Act::Take(ms(1)));
            }
            backend
        };
        let backends: Vec<_> = (0..POOLS + KEYS).map(backend).collect();
        let pool = |index| builder(&backends[index], &site.budget, index).build();
        let pools = (0..POOLS).map(pool).map(Result::unwrap).collect();
        let (of_keys, budget) = (backends[POOLS..].to_vec(), site.budget.clone());
        let keyed = KeyedPool::builder("tenants").idle_timeout(ms(40));
        let keyed = keyed.build(move |&key: &usize| Ok(builder(&of_keys[key], &budget, key)));
        Self {
            site,
            backends,
            pools: Mutex::new(pools),
            keyed: keyed.unwrap(),
        }
    }

    /// Low numbers get most of the traffic. `None` if the pool has been closed.
    async fn acquire(&self, random: &mut Rng) -> Option<Lease<Item>> {
        let among = random.usize(1..=KEYS);
        let index = random.usize(..among);
        if random.bool() {
            return Some(self.keyed.acquire(&index).await.unwrap());
        }
        let pool = self.pools.lock()[index % POOLS].clone();
        match pool.acquire().await {
            Err(AcquireError::Closed { .. }) => None,
            acquired => Some(acquired.unwrap()),
        }
    }

    async fn call(&self, random: &mut Rng) {
        let patience = [Duration::ZERO, ms(2), 2 * PATIENCE, 2 * PATIENCE][random.usize(..4)];
        let Ok(Some(mut lease)) = timeout(patience, self.acquire(random)).await else {
            return;
        };
        match random.u8(..8) {
            0 => sleep(ms(random.u64(..5))).await,
            _ => yield_now().await,
        }
        match random.u8(..30) {
            0 => Lease::invalidate(lease),
            1 => lease.broken = true,
            2 | 3 => lease.dirty = true,
            _ => {}
        }
    }

    async fn disturb(&self, random: &mut Rng) {
        let (index, key) = (random.usize(..POOLS), random.usize(..KEYS));
        match random.u8(..6) {
            0 | 1 => drop(self.keyed.remove(&key)),
            2 => self.keyed.invalidate_all(),
            3 => {
                let backend = &self.backends[FLAKY + POOLS * random.usize(..2)];
                backend.plan(Call::Create, Act::Fail);
                sleep(ms(15)).await;
                backend.heal();
            }
            how => {
                let new = builder(&self.backends[index], &self.site.budget, index).build();
                let old = std::mem::replace(&mut self.pools.lock()[index], new.unwrap());
                if how == 4 {
                    timeout(PATIENCE, old.close()).await.unwrap();
                }
            }
        }
    }

    async fn finish(self) {
        timeout(PATIENCE, self.keyed.close()).await.unwrap();
        drop(self.pools);
        let all_gone = async {
            while self.site.budget.status().pools > 0 {
                sleep(ms(1)).await;
            }
        };
        timeout(PATIENCE, all_gone).await.unwrap();
        for backend in &self.backends {
            backend.assert_each_item_destroyed_once(0);
        }
        self.site.finish([]).await;
    }
}

async fn churn(total: usize) {
    let service = Arc::new(Service::new(total));
    let work = |caller| {
        let (service, mut random) = (Arc::clone(&service), Rng::with_seed(caller));
        async move {
            for _ in 0..CALLS {
                match random.u8(..30) {
                    0 => service.disturb(&mut random).await,
                    1 => sleep(ms(random.u64(..20))).await,
                    _ => service.call(&mut random).await,
                }
            }
        }
    };
    let callers: JoinSet<()> = (0..CALLERS).map(work).collect();
    callers.join_all().await;
    Arc::into_inner(service).unwrap().finish().await;
}

#[test]
fn no_caller_waits_in_vain_and_no_permit_is_lost() {
    for total in [1, 3, 10] {
        paused_runtime().block_on(churn(total));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_several_threads_no_caller_waits_in_vain_and_no_permit_is_lost() {
    churn(5).await;
}
