//! Real child processes, killed. Each test runs itself again as its own child.

use std::collections::BTreeSet;
use std::io::{self, BufRead, BufReader};
use std::path::Path;
use std::process::{self, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use ringpool::queue::durable::Error;
use ringpool::queue::{DurableQueue, SyncMode};

use crate::support::*;

const DIR: &str = "RINGPOOL_TEST_CHILD_DIR";
const ROUND: &str = "RINGPOOL_TEST_CHILD_ROUND";
const ITEMS_PER_ROUND: u32 = 10_000;

struct Child(process::Child);

impl Child {
    /// Starts `test` in a new process, and returns the events that it reports.
    fn spawn(
        test: &str,
        dir: &Path,
        round: u32,
    ) -> (Self, impl Iterator<Item = (String, u32)> + use<>) {
        let mut process = Command::new(env::current_exe().unwrap())
            .args(["--exact", "--nocapture"])
            .arg(format!("processes::{test}"))
            .env(DIR, dir)
            .env(ROUND, round.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let lines = BufReader::new(process.stdout.take().unwrap()).lines();
        let events = lines.filter_map(|line| {
            let line = line.unwrap();
            let (event, item) = line.split_once('@')?.1.split_once(' ')?;
            Some((event.to_owned(), item.parse().unwrap()))
        });
        (Self(process), events)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// In a child, runs `work` until the process is killed. In the parent, does nothing.
fn if_child(work: fn(&Path, u32)) {
    let (Some(dir), Ok(round)) = (env::var_os(DIR), env::var(ROUND)) else {
        return;
    };
    // A panic on any thread must end the output, or the parent would wait for more.
    std::panic::set_hook(Box::new(|panic| {
        eprintln!("{panic}");
        process::exit(1);
    }));
    thread::spawn(move || work(dir.as_ref(), round.parse().unwrap()));
    // Input ends if the parent dies first.
    io::stdin().lines().for_each(drop);
    process::exit(1);
}

fn churn(dir: &Path, round: u32) {
    let periodic = SyncMode::Periodic(Duration::from_millis(1));
    let mode = [SyncMode::Never, periodic, SyncMode::EveryWrite][round as usize % 3];
    let queue = builder(dir).sync_mode(mode).open().unwrap();
    let mut held = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            for item in round * ITEMS_PER_ROUND..(round + 1) * ITEMS_PER_ROUND {
                queue.try_push(&item).unwrap();
                println!("@pushed {item}");
            }
        });
        while let Some(delivery) = queue.receive_blocking().unwrap() {
            let item = *delivery;
            // A few stay out, so that there is always something to compact.
            if (item + round).is_multiple_of(5) {
                held.push(delivery);
                queue.compact().unwrap();
            } else {
                println!("@acking {item}");
                delivery.ack().unwrap();
                println!("@acked {item}");
            }
        }
    });
}

fn peek_all(queue: &DurableQueue<u32>) -> Vec<u32> {
    let held = Vec::from_iter(std::iter::from_fn(|| queue.try_receive().unwrap()));
    held.iter().map(|delivery| **delivery).collect()
}

#[test]
fn a_kill_at_any_moment_keeps_every_unacknowledged_item_in_order() {
    if_child(churn);
    let test = "a_kill_at_any_moment_keeps_every_unacknowledged_item_in_order";
    let (dir, mut rng) = (scratch(), fastrand::Rng::with_seed(37));
    let [mut pushed, mut acking, mut acked] = [const { BTreeSet::new() }; 3];
    for round in 0..45 {
        let (child, mut output) = Child::spawn(test, dir.path(), round);
        let awaited = rng.usize(1..400);
        let mut events = Vec::from_iter(output.by_ref().take(awaited));
        assert_eq!(events.len(), awaited, "the child ended by itself");
        thread::sleep(Duration::from_micros(rng.u64(..500)));
        drop(child);
        events.extend(output);
        for (event, item) in events {
            match event.as_str() {
                "pushed" => pushed.insert(item),
                "acking" => acking.insert(item),
                _ => acked.insert(item),
            };
        }

        let found = peek_all(&open(&dir));
        assert!(found.is_sorted_by(|a, b| a < b), "round {round}");
        let found = BTreeSet::from_iter(found);
        let mut owed = pushed.difference(&acking);
        assert_eq!(owed.find(|item| !found.contains(item)), None, "lost");
        assert_eq!(found.intersection(&acked).next(), None, "came back");
    }
    assert!(!acked.is_empty());
}

#[test]
fn a_second_process_is_refused_until_the_holder_dies() {
    if_child(|dir, _| {
        let queue = open(dir);
        queue.try_push(&7).unwrap();
        println!("@pushed 7");
        std::mem::forget(queue);
    });
    let test = "a_second_process_is_refused_until_the_holder_dies";
    let dir = scratch();
    let (holder, mut output) = Child::spawn(test, dir.path(), 0);
    output.next().expect("the child opens the queue");

    let refusal = builder(&dir).open().unwrap_err();
    assert!(matches!(&refusal, Error::Locked { dir: named, .. } if named == dir.path()));
    drop(holder);
    assert_eq!(drain(&open(&dir)), [7]);
}
