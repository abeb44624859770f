//! Times contenders side by side.
//!
//! A machine's speed drifts from second to second. So the contenders take short turns, each is
//! compared with the first within every round, and the figures are medians over the rounds.
//! The ratio of the means is printed too: it says more where a contender has two speeds.

use std::env;
use std::time::Duration;

/// Handles this many items, and returns how long that took.
type Turn<'a> = Box<dyn FnMut(u64) -> Duration + 'a>;

/// One workload, and the contenders entered for it.
pub struct Race<'a> {
    title: String,
    contenders: Vec<(&'static str, Turn<'a>)>,
}

impl<'a> Race<'a> {
    pub fn new(title: impl Into<String>) -> Self {
        Self {
            title: title.into(),
            contenders: Vec::new(),
        }
    }

    pub fn enter(&mut self, name: &'static str, turn: impl FnMut(u64) -> Duration + 'a) {
        self.contenders.push((name, Box::new(turn)));
    }

    /// Prints each contender's time for one item, and that time over the first contender's.
    /// `items_per_turn` is asked once for each contender, and may try it out.
    pub fn run(mut self, rounds: usize, items_per_turn: impl Fn(&mut Turn<'a>) -> u64) {
        if !is_selected(&self.title) {
            return;
        }
        let turns = self.contenders.iter_mut();
        let items = Vec::from_iter(turns.map(|(_, turn)| items_per_turn(turn)));
        let count = items.len();
        let mut nanos = vec![Vec::new(); count];
        for round in 0..rounds {
            // Who goes first rotates.
            for index in (0..count).map(|index| (index + round) % count) {
                let time = self.contenders[index].1(items[index]);
                nanos[index].push(time.as_secs_f64() * 1e9 / items[index] as f64);
            }
        }

        println!("{}", self.title);
        for ((name, _), own) in self.contenders.iter().zip(&nanos) {
            let [_, time, _] = quartiles(own.iter().copied());
            let ratios = own.iter().zip(&nanos[0]).map(|(own, first)| own / first);
            let [low, ratio, high] = quartiles(ratios);
            let overall = own.iter().sum::<f64>() / nanos[0].iter().sum::<f64>();
            print!("  {name:<24}{time:>10.2} ns {ratio:>6.2} x");
            println!(" (quartiles {low:.2} and {high:.2}, by the means {overall:.2})");
        }
    }
}

/// Whether `title` contains the filter on the command line, if there is one. Always false under
/// `cargo test --all-targets`, which runs benchmarks without `--bench`.
pub fn is_selected(title: &str) -> bool {
    let filter = env::args().skip(1).find(|arg| !arg.starts_with('-'));
    env::args().any(|arg| arg == "--bench") && filter.is_none_or(|filter| title.contains(&filter))
}

fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[values.len() * quarter / 4])
}
