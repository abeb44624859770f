//! Every combination of what the four callbacks can do.

use futures_util::future::join_all;
use ringpool::Lease;
use tokio::time::{Instant, sleep};

use crate::backend::{Act, Backend, Call};
use crate::support::*;

const CALLS: [Call; 4] = [Call::Create, Call::Check, Call::Reset, Call::Destroy];
const ACTS: [Act; 5] = [
    Act::Succeed,
    Act::Fail,
    Act::Take(ms(30)),
    Act::Hang,
    Act::Panic,
];

#[tokio::test(start_paused = true)]
async fn no_mix_of_good_failing_slow_hanging_and_panicking_callbacks_costs_capacity() {
    for mix in 0..ACTS.len().pow(4) {
        let acts = [0, 1, 2, 3].map(|digit| ACTS[mix / ACTS.len().pow(digit) % ACTS.len()]);
        println!("{CALLS:?}: {acts:?}");
        run_under(acts).await;
    }
    assert_the_library_never_panicked();
}

async fn run_under(acts: [Act; 4]) {
    let backend = Backend::new();
    let builder = backend.builder().capacity(3).acquire_timeout(secs(1));
    let builder = builder.factory_timeout(ms(100)).check_timeout(ms(100));
    let pool = warm(builder).await;
    let [mut dirty, spoilt] = hold(&pool, 2).await.try_into().unwrap();
    sleep(ms(600)).await;
    for (call, act) in CALLS.into_iter().zip(acts) {
        backend.plan(call, act);
    }
    dirty.dirty = true;
    drop(dirty);
    Lease::invalidate(spoilt);

    let can_create = matches!(acts[0], Act::Succeed | Act::Take(_));
    let callers = (0..4).map(async |_| {
        let began = Instant::now();
        match pool.acquire().await {
            Ok(mut lease) => {
                assert!(!lease.dirty);
                sleep(ms(10)).await;
                lease.dirty = true;
            }
            Err(error) => {
                assert!(!can_create, "{error}");
                assert!(error.to_string().contains("create failed"), "{error}");
                assert_eq!(began.elapsed(), secs(1));
            }
        }
    });
    join_all(callers).await;
    sleep(ms(200)).await;
    assert!(CALLS.into_iter().all(|call| backend.calls(call) > 0));
    assert!(backend.calls(Call::Create) > 3);
    finish(pool, &backend, 3).await;
}
