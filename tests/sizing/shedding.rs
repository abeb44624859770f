//! With `shed_after`, an overloaded server's work still reaches clients, and a healthy one's callers
//! are left alone.

use fastrand::Rng;

use crate::cases::*;
use crate::model::{Client, Contender, Load, Scenario, Steps};
use crate::report::*;

const SHED_AFTER: f64 = 0.1;
/// Divided among the replicas.
const TOTAL_MAX: usize = 80;
const CORES: usize = 12;
const QUERY_TIME: f64 = 0.1;
/// In queries a second.
const CAPACITY: f64 = CORES as f64 / QUERY_TIME;

fn overloaded(replicas: usize, load: Load, client: Client, seed: u64) -> Scenario {
    let scenario = Scenario {
        work: work(QUERY_TIME, 0.5),
        client,
        max: TOTAL_MAX / replicas,
        shed_after: Some(SHED_AFTER),
        seed,
        ..fleet(replicas, CORES, load)
    };
    with_clock_error(scenario, 0.05, &mut Rng::with_seed(seed))
}

/// The share of the capacity that reached clients, and the median wait of those who were refused.
fn useful_share(scenario: &Scenario, contender: Contender) -> (f64, Option<f64>) {
    let outcome = scenario.run(contender);
    let mut waits = Vec::from_iter(outcome.failures.iter().map(|call| call.waited));
    waits.sort_by(f64::total_cmp);
    let share = outcome.throughput(outcome.counted()) / CAPACITY;
    (share, waits.get(waits.len() / 2).copied())
}

fn overloads(
    replicas: usize,
    max: usize,
    client: Client,
) -> impl Iterator<Item = (String, Scenario)> {
    seeds(1).flat_map(move |seed| {
        [1.2, 1.5, 2.5, 5.0].map(|times| {
            let load = arrivals(times * CAPACITY / replicas as f64);
            let name = format!("{client:?}, {replicas} replicas at {times} times the capacity");
            let scenario = overloaded(replicas, load, client, seed);
            (name, Scenario { max, ..scenario })
        })
    })
}

/// `maximums` has the number of replicas, and the maximum of each.
fn assert_most_work_is_useful(client: Client, maximums: &[(usize, usize)]) {
    let mut report = Report::default();
    for &(replicas, max) in maximums {
        let mut shares = Vec::new();
        for (name, scenario) in overloads(replicas, max, client) {
            let (share, refused_after) = useful_share(&scenario, Contender::Adaptive);
            shares.push(share);
            let is_prompt = refused_after.is_some_and(|wait| wait < 1.25 * SHED_AFTER);
            let result =
                format!("{name}, max {max}: {share:.3}, refused after {refused_after:.3?}");
            report.add(is_prompt && share >= 0.85, result, &scenario);
        }
        summarise(
            &format!("shedding, {client:?}, {replicas} of {max}"),
            shares,
        );
    }
    report.finish();
}

#[test]
fn most_of_the_capacity_reaches_clients_who_hang_up() {
    let maximums = [(1, 80), (2, 40), (4, 20), (2, 80), (4, 80)];
    assert_most_work_is_useful(Client::HangsUp(1.0), &maximums);
}

#[test]
fn most_of_the_capacity_reaches_clients_who_cancel() {
    assert_most_work_is_useful(Client::Cancels(1.0), &[(1, 80), (2, 40), (4, 20)]);
}

/// This misses the 85% of the other cases. Nearly every lease ends when its client cancels, so the
/// number that end rises with the size, just as on a healthy server.
#[test]
fn replicas_whose_queries_are_all_cut_off_do_no_worse_than_plain_pools() {
    let (mut report, client) = (Report::default(), Client::Cancels(1.0));
    for replicas in [2, 4] {
        let mut shares = Vec::new();
        for (name, scenario) in overloads(replicas, TOTAL_MAX, client) {
            let [(ours, _), (plain, _)] = [Contender::Adaptive, Contender::Plain(TOTAL_MAX)]
                .map(|it| useful_share(&scenario, it));
            shares.push(ours);
            let result = format!("{name}: {ours:.3}, plain {plain:.3}");
            report.add(ours >= plain - 0.01, result, &scenario);
        }
        summarise(
            &format!("shedding, {client:?}, {replicas} of {TOTAL_MAX}"),
            shares,
        );
    }
    report.finish();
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
