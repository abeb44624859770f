//! The builder's rules, and what its settings do.

use ringpool::queue::{Builder, PriorityQueue, Queue};

fn builder() -> Builder<Queue<u64>> {
    Queue::builder()
}

#[test]
fn a_bad_setting_is_refused_with_its_name_value_and_rule() {
    let cases = [
        (
            builder().max_capacity(0),
            "max_capacity is 0, but must be at least 1",
        ),
        (
            builder().min_capacity(9).max_capacity(8),
            "min_capacity is 9, but must be at most max_capacity (8)",
        ),
        (
            builder()
                .min_capacity(2)
                .initial_capacity(9)
                .max_capacity(8),
            "initial_capacity is 9, but must be from min_capacity (2) to max_capacity (8)",
        ),
        (
            builder().growth_factor(f64::NAN),
            "growth_factor is NaN, but must be from 1.01 to 16",
        ),
        (
            builder().shrink_threshold(f64::NAN),
            "shrink_threshold is NaN, but must be above 0 and below 1",
        ),
    ];
    for (builder, message) in cases {
        assert_eq!(builder.build().unwrap_err().to_string(), message);
    }
}

#[test]
fn factors_and_thresholds_out_of_range_are_refused() {
    for factor in [
        f64::NEG_INFINITY,
        0.0,
        1.0,
        1.0 + f64::EPSILON,
        16.1,
        f64::INFINITY,
    ] {
        assert!(builder().growth_factor(factor).build().is_err(), "{factor}");
    }
    for share in [-0.5, 0.0, 1.0, f64::INFINITY] {
        assert!(
            builder().shrink_threshold(share).build().is_err(),
            "{share}"
        );
    }
}

#[test]
fn a_capacity_beyond_memory_is_refused_under_the_name_that_set_it() {
    let cases = [
        (builder().initial_capacity(usize::MAX), "initial_capacity"),
        (builder().min_capacity(usize::MAX), "min_capacity"),
    ];
    for (builder, setting) in cases {
        let message = format!("{setting} is {}, but must fit in memory", usize::MAX);
        assert_eq!(builder.build().unwrap_err().to_string(), message);
    }
}

#[test]
fn levels_and_fairness_are_checked() {
    let builder = PriorityQueue::<u8>::builder;
    for levels in [0, 257, usize::MAX] {
        let message = format!("levels is {levels}, but must be from 1 to 256");
        assert_eq!(
            builder().levels(levels).build().unwrap_err().to_string(),
            message
        );
    }
    let error = builder().fair(0).build().unwrap_err();
    assert_eq!(error.to_string(), "fair is 0, but must be at least 1");
    assert_eq!(
        builder().fair(usize::MAX).build().unwrap().levels().len(),
        3
    );
}

#[test]
fn defaults_make_way_for_the_capacities_that_are_set() {
    let cases = [
        (builder(), (1024, 65_536)),
        (builder().max_capacity(10), (10, 10)),
        (builder().initial_capacity(10), (10, 65_536)),
        (builder().min_capacity(100_000), (100_000, 100_000)),
        (
            builder().min_capacity(0).max_capacity(usize::MAX),
            (0, usize::MAX),
        ),
    ];
    for (builder, capacities) in cases {
        let queue = builder.build().unwrap();
        assert_eq!((queue.capacity(), queue.max_capacity()), capacities);
    }
}

#[test]
fn capacity_grows_by_the_factor_and_shrinks_at_the_threshold() {
    let builder = builder().min_capacity(10).max_capacity(200);
    let queue = builder
        .growth_factor(3.0)
        .shrink_threshold(0.1)
        .build()
        .unwrap();
    let mut resizes = vec![(0, queue.capacity())];
    for step in 0..400 {
        if step < 200 {
            queue.try_push(step).unwrap();
        } else {
            queue.try_pop().unwrap();
        }
        resizes.push((queue.len(), queue.capacity()));
    }
    resizes.dedup_by_key(|&mut (_, capacity)| capacity);
    let expected = [
        (0, 10),
        (11, 30),
        (31, 90),
        (91, 200),
        (20, 66),
        (6, 22),
        (2, 10),
    ];
    assert_eq!(resizes, expected);
    assert_eq!(queue.stats().resizes, 6);
}
