//! Waiting for items: who is woken, and what cancelling and timing out leave behind.

use std::time::Duration;

use ringpool::queue::PopError;
use tokio::time::Instant;
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready_eq};

use crate::support::{bounded, for_each_kind};

for_each_kind! {
    #[test]
    fn a_waiting_consumer_sleeps_until_an_item_comes() {
        let queue = Subject::with_room(4);
        let mut pop = spawn(queue.pop());
        assert_pending!(pop.poll());
        assert!(!pop.is_woken());

        queue.offer(1).unwrap();
        assert!(pop.is_woken());
        assert_ready_eq!(pop.poll(), Some(1));
    }

    #[test]
    fn an_item_wakes_only_the_consumer_that_waited_longest() {
        let queue = Subject::with_room(4);
        let mut pops = [(); 3].map(|()| spawn(queue.pop()));
        // Polling again must not cost the first its place.
        for index in [0, 1, 2, 0] {
            assert_pending!(pops[index].poll());
        }
        queue.offer(1).unwrap();
        assert_eq!(pops.each_ref().map(|pop| pop.is_woken()), [true, false, false]);
    }

    #[test]
    fn a_pop_dropped_after_its_wake_up_passes_it_on() {
        let queue = Subject::with_room(4);
        let (mut first, mut second) = (spawn(queue.pop()), spawn(queue.pop_batch(9)));
        assert_pending!(first.poll());
        assert_pending!(second.poll());

        queue.offer(1).unwrap();
        assert!(!second.is_woken());
        drop(first);
        assert!(second.is_woken());
        assert_ready_eq!(second.poll(), [1]);
    }

    #[test]
    fn a_pop_dropped_while_asleep_takes_no_wake_up() {
        let queue = Subject::with_room(4);
        let (mut first, mut second) = (spawn(queue.pop()), spawn(queue.pop()));
        assert_pending!(first.poll());
        assert_pending!(second.poll());

        drop(first);
        assert!(!second.is_woken());
        queue.offer(1).unwrap();
        assert!(second.is_woken());
    }

    #[test]
    fn a_consumer_whose_item_was_taken_waits_for_the_next() {
        let queue = Subject::with_room(4);
        let mut pop = spawn(queue.pop());
        assert_pending!(pop.poll());
        queue.offer(1).unwrap();
        assert_eq!(queue.try_pop(), Some(1));
        assert_pending!(pop.poll());

        queue.offer(2).unwrap();
        assert!(pop.is_woken());
        assert_ready_eq!(pop.poll(), Some(2));
    }

    #[test]
    fn a_pop_that_moves_to_another_task_wakes_that_task() {
        let queue = Subject::with_room(4);
        let mut pop = Box::pin(queue.pop());
        assert_pending!(spawn(&mut pop).poll());
        let mut moved = spawn(&mut pop);
        assert_pending!(moved.poll());

        queue.offer(1).unwrap();
        assert!(moved.is_woken());
    }

    #[tokio::test(start_paused = true)]
    async fn pops_that_lose_a_select_lose_no_item() {
        let queue = Subject::with_room(100);
        let produce = async {
            for item in 0..100 {
                tokio::time::sleep(Duration::from_millis(2)).await;
                queue.offer(item).unwrap();
            }
            queue.close();
        };
        let (mut received, mut cancelled) = (Vec::new(), 0);
        let consume = async {
            loop {
                tokio::select! {
                    biased;
                    () = tokio::time::sleep(Duration::from_millis(1)) => cancelled += 1,
                    item = queue.pop() => match item {
                        Some(item) => received.push(item),
                        None => break,
                    },
                }
            }
        };
        tokio::join!(produce, consume);
        assert!(received.into_iter().eq(0..100));
        assert!(cancelled >= 100);
    }

    #[tokio::test(start_paused = true)]
    async fn a_pop_times_out_at_its_deadline() {
        let queue = Subject::<u8>::with_room(4);
        let (start, timeout) = (Instant::now(), Duration::from_secs(3));
        assert_eq!(queue.pop_timeout(timeout).await, Err(PopError::Timeout));
        assert_eq!(queue.pop_batch_timeout(2, timeout).await, Err(PopError::Timeout));
        assert_eq!(start.elapsed(), 2 * timeout);
    }

    #[test]
    fn a_blocking_pop_times_out_and_leaves_the_line() {
        let queue = Subject::with_room(4);
        let (start, timeout) = (std::time::Instant::now(), Duration::from_millis(5));
        assert_eq!(queue.pop_blocking_timeout(timeout), Err(PopError::Timeout));
        assert_eq!(queue.pop_batch_blocking_timeout(2, timeout), Err(PopError::Timeout));
        assert!(start.elapsed() >= 2 * timeout);

        let mut pop = spawn(queue.pop());
        assert_pending!(pop.poll());
        queue.offer(1).unwrap();
        assert!(pop.is_woken());
    }

    #[tokio::test(start_paused = true)]
    async fn an_item_that_is_there_is_taken_whatever_the_timeout() {
        let queue = Subject::with_room(4);
        for timeout in [Duration::ZERO, Duration::from_secs(u64::MAX), Duration::MAX] {
            queue.offer(1).unwrap();
            queue.offer(2).unwrap();
            assert_eq!(queue.pop_timeout(timeout).await, Ok(1));
            assert_eq!(queue.pop_blocking_timeout(timeout), Ok(2));
        }
    }

    #[tokio::test]
    async fn a_loop_on_a_busy_queue_lets_other_tasks_run() {
        let queue = Subject::with_room(4);
        let other = tokio::spawn(async {});
        for item in 0..5000 {
            queue.offer(item).unwrap();
            assert_eq!(queue.pop().await, Some(item));
        }
        assert!(other.is_finished());
    }
}

#[test]
fn a_batch_wakes_as_many_consumers_as_it_has_items() {
    let queue = bounded(8);
    let mut pops = [(); 5].map(|()| spawn(queue.pop()));
    for pop in &mut pops {
        assert_pending!(pop.poll());
    }
    queue.try_push_batch(vec![0, 1, 2]).unwrap();

    let woken = pops.each_ref().map(|pop| pop.is_woken());
    assert_eq!(woken, [true, true, true, false, false]);
    for (item, pop) in pops.iter_mut().take(3).enumerate() {
        assert_ready_eq!(pop.poll(), Some(item));
    }
}
