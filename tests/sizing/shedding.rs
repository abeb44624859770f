//! With `shed_after`, an overloaded server's work still reaches clients, and a healthy one's callers
//! are left alone.

use fastrand::Rng;

use crate::cases::*;
use crate::model::{Client, Contender, Load, Scenario, Steps};
use crate::report::*;

const SHED_AFTER: f64 = 0.1;
const CORES: usize = 12;
const QUERY_TIME: f64 = 0.1;
/// In queries a second.
const CAPACITY: f64 = CORES as f64 / QUERY_TIME;

fn overloaded(replicas: usize, load: Load, client: Client, seed: u64) -> Scenario {
    let scenario = Scenario {
        work: work(QUERY_TIME, 0.5),
        client,
        shed_after: Some(SHED_AFTER),
        seed,
        ..fleet(replicas, CORES, load)
    };
    with_clock_error(scenario, 0.05, &mut Rng::with_seed(seed))
}

fn assert_most_work_is_useful(client: Client) {
    let (mut report, mut shares) = (Report::default(), Vec::new());
    for replicas in [1, 2, 4] {
        for overload in [1.2, 1.5, 2.5, 5.0] {
            for seed in seeds(1) {
                let load = arrivals(overload * CAPACITY / replicas as f64);
                let scenario = overloaded(replicas, load, client, seed);
                let outcome = scenario.run(Contender::Adaptive);
                let share = outcome.throughput(outcome.counted()) / CAPACITY;
                let mut waits = Vec::from_iter(outcome.failures.iter().map(|call| call.waited));
                waits.sort_by(f64::total_cmp);
                let refused_after = waits.get(waits.len() / 2).copied().unwrap_or(f64::MAX);
                shares.push(share);
                report.add(
                    share >= 0.85 && refused_after < 1.25 * SHED_AFTER,
                    format!("{client:?}, {replicas} at {overload}: {share:.3}, refused after {refused_after:.3}"),
                    &scenario,
                );
            }
        }
    }
    summarise(&format!("shedding, {client:?}, of capacity"), shares);
    report.finish();
}

#[test]
fn most_of_the_capacity_reaches_clients_who_hang_up() {
    assert_most_work_is_useful(Client::HangsUp(1.0));
}

#[test]
fn most_of_the_capacity_reaches_clients_who_cancel() {
    assert_most_work_is_useful(Client::Cancels(1.0));
}

#[test]
fn without_it_next_to_nothing_reaches_them_at_any_size() {
    let scenario = overloaded(1, arrivals(1.5 * CAPACITY), Client::HangsUp(1.0), 1000);
    let share = scenario.best_fixed().1 / CAPACITY;
    println!("SUMMARY no shedding, at the best size: {share:.3}");
    assert!(share < 0.1);
}

#[test]
fn it_stops_within_a_second_of_the_overloads_end() {
    for replicas in [1, 4] {
        for seed in seeds(1) {
            let [high, low] = [3.0, 0.4].map(|load| load * CAPACITY / replicas as f64);
            let load = Load::Arrivals(Steps::new(high, low, 60.0, 240.0));
            let outcome =
                overloaded(replicas, load, Client::HangsUp(1.0), seed).run(Contender::Adaptive);
            let last = outcome.failures.last().unwrap().at - 180.0;
            println!("{replicas} replicas: the last refusal came {last:.3} s after the end");
            assert!((-1.0..1.0).contains(&last));
        }
    }
}

#[test]
fn it_refuses_nobody_in_the_healthy_cases() {
    let mut report = Report::default();
    let cases = healthy_cases()
        .into_iter()
        .map(|(_, case)| Scenario { seed: 1000, ..case });
    for case in cases.chain(drawn(12, 20, |rng| healthy(rng, 0.1..=0.5))) {
        let scenario = Scenario {
            shed_after: Some(SHED_AFTER),
            ..case
        };
        let failures = scenario.run(Contender::Adaptive).failures.len();
        report.add(failures == 0, format!("{failures} refused"), &scenario);
    }
    report.finish();
}
