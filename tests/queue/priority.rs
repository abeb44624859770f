//! Levels: their order, their fairness and their independence.

use proptest::collection::vec;
use proptest::prelude::*;
use ringpool::queue::{PriorityQueue, PushError};
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_eq};

use crate::support::{Kind, seeded};

#[test]
fn two_busy_levels_cannot_starve_a_third() {
    let queue = PriorityQueue::builder().fair(3).build().unwrap();
    for (level, item) in "lmH".chars().enumerate() {
        queue.try_push_batch(vec![item; 100], level).unwrap();
    }
    assert_eq!(
        String::from_iter(queue.try_pop_batch(15)),
        "HHHml".repeat(3)
    );
}

#[test]
fn items_that_passed_nobody_do_not_count_against_a_level() {
    let queue = PriorityQueue::builder().fair(2).build().unwrap();
    queue.try_push_batch(vec!['H'; 8], 2).unwrap();
    queue.try_pop_batch(5);
    queue.try_push('l', 0).unwrap();
    assert_eq!(String::from_iter(queue.drain()), "HHlH");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_fair_queue_serves_every_waiting_level_within_a_round(
        cap in 1..5_usize,
        steps in vec(proptest::option::weighted(0.6, 0..4_usize), 0..400),
    ) {
        let queue = PriorityQueue::builder().levels(4).fair(cap).build().unwrap();
        let mut passed_over = [0; 4];
        for step in steps {
            if let Some(level) = step {
                queue.try_push(level, level).unwrap();
            } else if let Some(served) = queue.try_pop() {
                for (level, passed) in passed_over.iter_mut().enumerate() {
                    let waits = level != served && !queue.levels()[level].is_empty();
                    *passed = if waits { *passed + 1 } else { 0 };
                    // At worst, the cap and then one turn for each of the other levels.
                    prop_assert!(*passed <= cap + 3, "level {level} waited for {passed} items");
                }
            }
        }
    }
}

#[test]
fn a_level_that_does_not_exist_hands_the_item_back() {
    let queue = PriorityQueue::with_room(1);
    let error = queue.push_blocking("mine", 3).unwrap_err();
    assert_eq!(
        error.to_string(),
        "there is no level 3: the queue's levels are 0 to 2"
    );
    assert_eq!(error.into_inner(), "mine");
    assert!(queue.level(usize::MAX).is_none());
}

#[test]
fn a_full_level_holds_up_only_its_own_producers() {
    let queue = PriorityQueue::with_room(1);
    queue.try_push("bulk", 0).unwrap();
    let mut more = spawn(queue.push("more bulk", 0));
    assert_pending!(more.poll());

    queue.try_push("urgent", 2).unwrap();
    assert_eq!(queue.try_pop(), Some("urgent"));
    assert!(!more.is_woken());
    assert_eq!(queue.try_pop(), Some("bulk"));
    assert!(more.is_woken());
    assert_ready_eq!(more.poll(), Ok(()));
}

#[test]
fn a_consumer_of_one_level_takes_no_wake_up_meant_for_another() {
    let queue = PriorityQueue::with_room(4);
    let (mut low, mut any) = (spawn(queue.levels()[0].pop()), spawn(queue.pop()));
    assert_pending!(low.poll());
    assert_pending!(any.poll());

    queue.try_push("urgent", 2).unwrap();
    assert!(any.is_woken() && !low.is_woken());
}

#[test]
fn an_item_is_not_stranded_when_the_consumer_it_woke_takes_a_higher_one() {
    let queue = PriorityQueue::with_room(4);
    let (mut any, mut low) = (spawn(queue.pop()), spawn(queue.levels()[0].pop()));
    assert_pending!(any.poll());
    assert_pending!(low.poll());

    queue.try_push("bulk", 0).unwrap();
    queue.try_push("urgent", 2).unwrap();
    assert_ready_eq!(any.poll(), Some("urgent"));
    assert!(low.is_woken());
    assert_ready_eq!(low.poll(), Some("bulk"));
}

#[test]
fn a_batch_wakes_as_many_consumers_as_it_has_items() {
    let queue = PriorityQueue::with_room(4);
    let mut pops = [(); 3].map(|()| spawn(queue.pop()));
    for pop in &mut pops {
        assert_pending!(pop.poll());
    }
    queue.try_push_batch(vec![1, 2], 1).unwrap();
    assert_eq!(
        pops.each_ref().map(|pop| pop.is_woken()),
        [true, true, false]
    );
}

#[test]
fn the_queue_ends_when_its_last_level_is_closed() {
    let queue = PriorityQueue::builder().levels(2).build().unwrap();
    let mut pop = spawn(queue.pop());
    assert_pending!(pop.poll());

    queue.levels()[0].close();
    assert_eq!(queue.try_push(1, 0), Err(PushError::Closed(1)));
    assert!(!queue.is_closed() && !pop.is_woken());

    queue.levels()[1].close();
    assert!(queue.is_closed() && pop.is_woken());
    assert_ready_eq!(pop.poll(), None);
}
