//! After `close`, nothing more is accepted, and what was accepted comes before the end.

use std::sync::Barrier;
use std::thread;

use ringpool::queue::{PopError, PushError};
use tokio_test::task::spawn;
use tokio_test::{assert_pending, assert_ready, assert_ready_eq};

use crate::support::{PATIENCE, bounded, for_each_kind, full};

for_each_kind! {
    #[tokio::test(start_paused = true)]
    async fn accepted_items_come_before_the_end() {
        let queue = Subject::with_room(4);
        queue.offer(1).unwrap();
        queue.close();
        assert_eq!(queue.offer(2), Err(PushError::Closed(2)));

        assert_eq!(queue.pop().await, Some(1));
        assert_eq!(queue.pop().await, None);
        assert_eq!(queue.pop_timeout(PATIENCE).await, Err(PopError::Closed));
        assert_eq!(queue.pop_batch_blocking_timeout(2, PATIENCE), Err(PopError::Closed));
    }

    #[test]
    fn closing_wakes_every_consumer() {
        let queue = Subject::<u8>::with_room(4);
        let mut pops = [(); 3].map(|()| spawn(queue.pop()));
        for pop in &mut pops {
            assert_pending!(pop.poll());
        }
        queue.close();
        for pop in &mut pops {
            assert!(pop.is_woken());
            assert_ready_eq!(pop.poll(), None);
        }
    }

    #[test]
    fn a_push_that_races_close_is_delivered_or_handed_back() {
        for _ in 0..100 {
            let queue = Subject::with_room(500);
            let start = Barrier::new(3);
            let produce = || {
                start.wait();
                (0..250).take_while(|&item| queue.offer(item).is_ok()).count()
            };
            thread::scope(|scope| {
                let producers = [scope.spawn(produce), scope.spawn(produce)];
                start.wait();
                queue.pop_blocking_timeout(PATIENCE).unwrap();
                queue.close();
                let delivered = 1 + std::iter::from_fn(|| queue.pop_blocking()).count();
                let accepted = producers.map(|producer| producer.join().unwrap());
                assert_eq!(delivered, accepted[0] + accepted[1]);
            });
        }
    }
}

#[test]
fn closing_hands_waiting_producers_their_items() {
    let queue = full(1);
    let (mut admitted, mut waiting) = (spawn(queue.push(1)), spawn(queue.push_batch(vec![2])));
    assert_pending!(admitted.poll());
    assert_pending!(waiting.poll());
    queue.try_pop();

    queue.close();
    assert!(waiting.is_woken());
    assert_ready_eq!(admitted.poll(), Err(PushError::Closed(1)));
    assert_ready_eq!(waiting.poll(), Err(PushError::Closed(vec![2])));
}

#[test]
fn a_permit_cannot_push_after_the_end() {
    let queue = bounded(1);
    let before = assert_ready!(spawn(queue.reserve()).poll());
    queue.close();
    let after = assert_ready!(spawn(queue.reserve()).poll());
    assert_eq!(before.push(1), Err(PushError::Closed(1)));
    assert_eq!(after.push(2), Err(PushError::Closed(2)));
}

#[test]
fn dropping_a_handle_leaves_the_queue_open() {
    let queue = bounded(1);
    drop(queue.clone());
    assert_eq!(queue.try_push(1), Ok(()));
}
