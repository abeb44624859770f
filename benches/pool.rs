//! The cost of one acquire and return, beside other pools in their fastest settings.
//!
//! A machine's speed drifts, so the contenders take short turns, and each ratio is taken within a
//! round of turns. Arguments, both optional: the number of rounds, and a load such as `64/8`.

mod contenders;
mod floors;

use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use contenders::{Asyncband, Bb8, Contender, Deadpool, Ringpool, runtime};
use floors::{HandOver, Semaphore};
use tokio::task::{JoinSet, yield_now};

const ROUNDS: usize = 41;
const TURN: Duration = Duration::from_millis(30);
/// Enough that starting the tasks is a small part of the time.
const LEAST_CYCLES_A_TASK: u64 = 20;

#[derive(Clone, Copy)]
struct Load {
    tasks: u64,
    items: usize,
    hold_across_yield: bool,
}

impl Load {
    const fn new(tasks: u64, items: usize, hold_across_yield: bool) -> Self {
        Self {
            tasks,
            items,
            hold_across_yield,
        }
    }

    fn name(self) -> String {
        format!("{}/{}", self.tasks, self.items)
    }
}

const LOADS: [Load; 5] = [
    Load::new(1, 16, false),
    Load::new(2, 16, false),
    Load::new(16, 16, true),
    Load::new(64, 8, true),
    Load::new(1024, 16, true),
];

/// A small load, and the same with far more items or waiters.
const SCALES: [[Load; 2]; 3] = [
    [Load::new(1, 16, false), Load::new(1, 10_000, false)],
    [Load::new(16, 16, true), Load::new(16, 10_000, true)],
    [Load::new(1_000, 16, true), Load::new(100_000, 16, true)],
];
/// Few, because 100,000 tasks need about a second for a turn.
const SCALE_ROUNDS: usize = 5;

/// Runs about `cycles` acquires and returns, shared among the tasks. Returns nanoseconds for each.
async fn run<P: Contender>(pool: &P, load: Load, cycles: u64) -> f64 {
    let each = cycles.div_ceil(load.tasks).max(LEAST_CYCLES_A_TASK);
    let start = Instant::now();
    let mut tasks = JoinSet::new();
    for _ in 0..load.tasks {
        let pool = pool.clone();
        tasks.spawn(async move {
            for _ in 0..each {
                let lease = pool.acquire().await;
                if load.hold_across_yield {
                    yield_now().await;
                }
                black_box(&lease);
            }
        });
    }
    tasks.join_all().await;
    start.elapsed().as_nanos() as f64 / (each * load.tasks) as f64
}

/// One contender under one load, and the nanoseconds that a cycle took in each round.
struct Series {
    name: &'static str,
    turn: Box<dyn Fn() -> f64>,
    times: Vec<f64>,
}

impl Series {
    fn new<P: Contender>(load: Load) -> Self {
        // One each, so that no contender pays for another's timers.
        let runtime = runtime();
        let pool = runtime.block_on(P::warmed(load.items));
        let time = move |cycles| runtime.block_on(run(&pool, load, cycles));
        let cycles = (TURN.as_nanos() as f64 / time(100_000)) as u64;
        Self {
            name: P::NAME,
            turn: Box::new(move || time(cycles)),
            times: Vec::new(),
        }
    }

    fn median(&self) -> f64 {
        quartiles(self.times.clone())[1]
    }

    /// The quartiles of how many times faster than `other` it was in a round.
    fn times_faster_than(&self, other: &Self) -> [f64; 3] {
        let rounds = self.times.iter().zip(&other.times);
        quartiles(rounds.map(|(own, other)| other / own).collect())
    }
}

fn quartiles(mut values: Vec<f64>) -> [f64; 3] {
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}

/// Gives each a turn in every round, in a new order each time.
fn take_turns(all: &mut [Series], rounds: usize) {
    let mut all: Vec<_> = all.iter_mut().collect();
    let mut random = fastrand::Rng::with_seed(0);
    for _ in 0..rounds {
        random.shuffle(&mut all);
        for series in &mut all {
            series.times.push((series.turn)());
        }
    }
}

fn beside_peers(loads: &[Load], rounds: usize) {
    println!("Median nanoseconds for a cycle over {rounds} rounds. In brackets: times faster than");
    println!("the peer with the lowest median. The last three are floors, not pools.\n");
    for (row, &load) in loads.iter().enumerate() {
        let mut all = [
            Series::new::<Ringpool>(load),
            Series::new::<Asyncband>(load),
            Series::new::<Deadpool>(load),
            Series::new::<Bb8>(load),
            Series::new::<Semaphore>(load),
            Series::new::<Arc<HandOver<false>>>(load),
            Series::new::<Arc<HandOver<true>>>(load),
        ];
        if row == 0 {
            let names = all.each_ref().map(|series| series.name).join(" | ");
            println!("| Tasks/items | {names} | Times faster (quartiles) |");
            println!("{}|", "|---".repeat(all.len() + 2));
        }
        take_turns(&mut all, rounds);

        let (ours, peers, floors) = (&all[0], &all[1..4], &all[4..]);
        let by_median = |a: &&Series, b: &&Series| a.median().total_cmp(&b.median());
        let fastest = peers.iter().min_by(by_median).unwrap();
        print!("| {} | {:.0} ", load.name(), ours.median());
        for peer in peers {
            print!("| {:.0} ", peer.median());
        }
        for floor in floors {
            let [_, ratio, _] = floor.times_faster_than(fastest);
            print!("| {:.0} ({ratio:.2}) ", floor.median());
        }
        let [low, ratio, high] = ours.times_faster_than(fastest);
        println!("| {ratio:.2} ({low:.2}–{high:.2}) |");
    }
}

fn at_scale() {
    println!("\n| Tasks/items | ringpool | Tasks/items | ringpool | Times as long |");
    println!("|---|---|---|---|---|");
    for loads in SCALES {
        let mut both = loads.map(Series::new::<Ringpool>);
        take_turns(&mut both, SCALE_ROUNDS);
        for (load, series) in loads.iter().zip(&both) {
            print!("| {} | {:.0} ", load.name(), series.median());
        }
        println!("| {:.2} |", both[0].times_faster_than(&both[1])[1]);
    }
}

fn main() {
    let (mut rounds, mut only) = (ROUNDS, None);
    for argument in std::env::args().skip(1).filter(|arg| arg != "--bench") {
        match argument.parse() {
            Ok(count @ 1..) => rounds = count,
            _ => {
                let load = LOADS.into_iter().find(|load| load.name() == argument);
                only = Some(load.expect("an argument is a number of rounds, or a load like 64/8"));
            }
        }
    }
    match only {
        Some(load) => beside_peers(&[load], rounds),
        None => {
            beside_peers(&LOADS, rounds);
            at_scale();
        }
    }
}
