//! Awkward items: of no size, secret, not `Sync`, or with a destructor that panics or comes back.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use ringpool::queue::{PriorityQueue, Queue, Ring};

use crate::support::{bounded, for_each_kind};

/// Runs a closure when it is dropped.
struct OnDrop(Box<dyn Fn() + Send>);

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Gives `fill_and_clear` ten items, of which one panics when dropped.
fn assert_each_is_dropped_once(fill_and_clear: impl FnOnce(Vec<OnDrop>)) {
    let dropped = Arc::new(Mutex::new(Vec::new()));
    let item = |id| {
        let dropped = Arc::clone(&dropped);
        OnDrop(Box::new(move || {
            dropped.lock().unwrap().push(id);
            assert_ne!(id, 4, "this destructor panics");
        }))
    };
    let items = (0..10).map(item).collect();
    assert!(catch_unwind(AssertUnwindSafe(|| fill_and_clear(items))).is_err());
    let mut dropped = dropped.lock().unwrap().clone();
    dropped.sort_unstable();
    assert_eq!(dropped, Vec::from_iter(0..10));
}

fn harmless() -> OnDrop {
    OnDrop(Box::new(|| ()))
}

#[test]
fn a_queue_survives_a_destructor_that_panics_in_clear() {
    let queue = bounded(10);
    assert_each_is_dropped_once(|items| {
        queue.try_push_batch(items).unwrap();
        queue.clear();
    });
    queue.try_push(harmless()).unwrap();
    assert_eq!((queue.drain().len(), queue.stats().dropped), (1, 10));
}

#[test]
fn a_priority_queue_survives_a_destructor_that_panics_in_clear() {
    let queue = PriorityQueue::builder().build().unwrap();
    assert_each_is_dropped_once(|items| {
        for (index, item) in items.into_iter().enumerate() {
            queue.try_push(item, index % 3).unwrap();
        }
        queue.clear();
    });
    queue.try_push(harmless(), 0).unwrap();
    assert_eq!(queue.drain().len(), 1);
}

#[test]
fn a_ring_survives_a_destructor_that_panics_in_clear() {
    let mut ring = Ring::new(3, 10);
    assert_each_is_dropped_once(|items| {
        ring.extend(items);
        ring.clear();
    });
    ring.push_back(harmless());
    assert_eq!((ring.len(), ring.iter().count()), (1, 1));
}

#[test]
fn the_destructor_of_a_discarded_item_may_use_the_queue() {
    let queue = Queue::builder()
        .max_capacity(1)
        .drop_oldest()
        .build()
        .unwrap();
    let seen = Arc::new(Mutex::new(Vec::new()));
    let nosy = || {
        let (queue, seen) = (queue.clone(), Arc::clone(&seen));
        OnDrop(Box::new(move || seen.lock().unwrap().push(queue.len())))
    };
    queue.try_push(nosy()).unwrap();
    queue.try_push(nosy()).unwrap();
    queue.try_push_batch(vec![nosy()]).unwrap();
    queue.clear();
    assert_eq!(*seen.lock().unwrap(), [1, 1, 0]);
}

#[test]
fn a_queue_survives_a_clone_that_panics_in_snapshot() {
    struct Unique;

    impl Clone for Unique {
        fn clone(&self) -> Self {
            panic!("there is only one");
        }
    }

    let queue = bounded(1);
    queue.try_push(Unique).unwrap();
    assert!(catch_unwind(AssertUnwindSafe(|| queue.snapshot())).is_err());
    assert!(queue.try_pop().is_some());
}

#[test]
fn a_queue_holds_the_largest_batch_of_zero_sized_items() {
    let queue = bounded(usize::MAX);
    queue.try_push_batch(Vec::from([(); usize::MAX])).unwrap();
    assert!(queue.try_push(()).is_err());
    assert_eq!(queue.drain().len(), usize::MAX);
    assert_eq!(queue.capacity(), 1024);
}

#[test]
fn a_ring_holds_zero_sized_items() {
    let mut ring = Ring::new(4, 10);
    let evicted = (0..25).filter_map(|_| ring.push_back(())).count();
    assert_eq!((evicted, ring.iter().count(), ring.get(10)), (15, 10, None));
}

for_each_kind! {
    #[test]
    fn zero_sized_items_are_counted_and_bounded() {
        let queue = Subject::with_room(3000);
        assert_eq!((0..4000).filter(|_| queue.offer(()).is_ok()).count(), 3000);
        assert_eq!(std::iter::from_fn(|| queue.try_pop()).count(), 3000);
    }

    #[tokio::test]
    async fn a_batch_limit_may_be_zero_or_the_largest() {
        let queue = Subject::with_room(4);
        assert!(queue.pop_batch(0).await.is_empty());
        queue.offer(1).unwrap();
        queue.offer(2).unwrap();
        assert!(queue.try_pop_batch(0).is_empty());
        assert_eq!(queue.pop_batch(usize::MAX).await, [1, 2]);
    }

    #[test]
    fn items_left_behind_are_dropped_with_the_queue() {
        let (queue, item) = (Subject::with_room(4), Arc::new(()));
        queue.offer(Arc::clone(&item)).unwrap();
        drop(queue);
        assert_eq!(Arc::strong_count(&item), 1);
    }

    #[test]
    fn items_are_never_printed() {
        let queue = Subject::with_room(1);
        queue.offer("hunter2").unwrap();
        let error = queue.offer("hunter2").unwrap_err();
        assert!(!format!("{queue:?} {error:?} {error}").contains("hunter2"));
    }

    #[tokio::test]
    async fn items_need_not_be_sync() {
        let queue = Subject::with_room(1);
        queue.offer(Cell::new(1)).unwrap();
        let popped = tokio::spawn(async move { queue.pop().await });
        assert_eq!(popped.await.unwrap(), Some(Cell::new(1)));
    }
}
