//! How long callers wait in a saturated pool, and what idle pools cost.

mod contenders;

use std::time::{Duration, Instant};

use contenders::{Asyncband, Bb8, Contender, Deadpool, Ringpool, runtime};
use cpu_time::ProcessTime;
use tokio::task::{JoinSet, yield_now};
use tokio::time::sleep;

const TASKS: usize = 1_000;
const ITEMS: usize = 50;
const RUN: Duration = Duration::from_secs(2);
const IDLE_POOLS: usize = 100;

#[derive(Clone, Copy, Debug)]
enum Hold {
    Yield,
    Sleep(Duration),
}

async fn waits<P: Contender>(hold: Hold) {
    let pool = P::warmed(ITEMS).await;
    let end = Instant::now() + RUN;
    let mut tasks = JoinSet::new();
    for _ in 0..TASKS {
        let pool = pool.clone();
        tasks.spawn(async move {
            let mut waits = Vec::new();
            while let Some(asked) = Some(Instant::now()).filter(|&now| now < end) {
                let _lease = pool.acquire().await;
                waits.push(asked.elapsed());
                match hold {
                    Hold::Yield => yield_now().await,
                    Hold::Sleep(time) => sleep(time).await,
                }
            }
            waits
        });
    }
    let mut waits = tasks.join_all().await.concat();
    waits.sort_unstable();
    let [p50, p99, p999] = [500, 990, 999].map(|per_mille| waits[waits.len() * per_mille / 1000]);
    let rate = waits.len() as f64 / RUN.as_secs_f64();
    println!(
        "{:>10} {p50:>10.2?} {p99:>10.2?} {p999:>10.2?} {rate:>10.0}",
        P::NAME
    );
}

async fn idle_cpu() {
    let mut pools = Vec::new();
    for _ in 0..IDLE_POOLS {
        pools.push(Ringpool::warmed(4).await);
        // Pools built together would share their timer wake-ups.
        sleep(Duration::from_millis(1)).await;
    }
    for (when, seconds) in [("in the first 2 s after use", 2), ("in the next 10 s", 10)] {
        let (cpu, wall) = (ProcessTime::now(), Instant::now());
        sleep(Duration::from_secs(seconds)).await;
        let share = 100.0 * cpu.elapsed().div_duration_f64(wall.elapsed());
        println!("{IDLE_POOLS} idle pools use {share:.3}% of a core {when}");
    }
}

fn main() {
    runtime().block_on(async {
        for hold in [Hold::Yield, Hold::Sleep(Duration::from_millis(1))] {
            println!("{TASKS} tasks on {ITEMS} items, each held for a {hold:?}");
            println!(
                "{:>10} {:>10} {:>10} {:>10} {:>10}",
                "", "p50", "p99", "p99.9", "leases/s"
            );
            waits::<Ringpool>(hold).await;
            waits::<Asyncband>(hold).await;
            waits::<Deadpool>(hold).await;
            waits::<Bb8>(hold).await;
        }
        idle_cpu().await;
    });
}
