//! Heap use, as the allocator sees it on the test's thread.

use allocation_counter::measure;
use ringpool::queue::{LockFreeQueue, Queue, Ring};

use crate::support::{bounded, for_each_kind};

const BURST: usize = 1_000_000;
const BURST_BYTES: u64 = (BURST * size_of::<usize>()) as u64;

fn assert_memory_comes_back(burst: impl FnOnce()) {
    let heap = measure(burst);
    assert!(heap.bytes_max >= BURST_BYTES * 9 / 10, "{heap:?}");
    assert!(heap.bytes_current <= 4096, "{heap:?}");
}

for_each_kind! {
    #[test]
    fn memory_comes_back_after_a_million_items() {
        let queue = Subject::with_room(BURST);
        assert_memory_comes_back(|| {
            (0..BURST).for_each(|item| queue.offer(item).unwrap());
            assert!(std::iter::from_fn(|| queue.try_pop()).eq(0..BURST));
        });
    }

    #[test]
    fn a_large_bound_costs_no_memory() {
        let heap = measure(|| drop(Subject::<u64>::with_room(usize::MAX)));
        assert!(heap.bytes_max < 32 * 1024, "{heap:?}");
    }
}

#[test]
fn memory_comes_back_however_the_queue_is_emptied() {
    let ways: [fn(&Queue<usize>); 3] = [
        Queue::clear,
        |queue| drop(queue.drain()),
        |queue| while !queue.try_pop_batch(999).is_empty() {},
    ];
    for empty in ways {
        let queue = bounded(BURST);
        assert_memory_comes_back(|| {
            queue.try_push_batch((0..BURST).collect()).unwrap();
            empty(&queue);
        });
    }
}

#[test]
fn a_batch_with_spare_capacity_does_not_inflate_the_queue() {
    let queue = bounded(1024);
    assert_memory_comes_back(|| {
        let mut batch = Vec::with_capacity(BURST);
        batch.extend(0..1000_usize);
        queue.try_push_batch(batch).unwrap();
    });
}

#[test]
fn a_ring_gives_back_its_chunks_and_the_list_of_them() {
    let mut ring = Ring::new(100, BURST);
    assert_memory_comes_back(|| {
        ring.extend(0..BURST);
        while ring.pop_front().and(ring.pop_back()).is_some() {}
    });
}

#[test]
fn a_ring_that_hovers_at_the_edges_of_chunks_allocates_nothing() {
    let mut ring = Ring::new(4, 100);
    ring.extend(0..8);
    let mut hover = || {
        ring.push_back(8);
        ring.push_front(9);
        assert_eq!((ring.pop_back(), ring.pop_front()), (Some(8), Some(9)));
    };
    hover();
    assert_eq!(measure(|| (0..100).for_each(|_| hover())).count_total, 0);
}

#[test]
fn a_full_ring_allocates_nothing() {
    let mut ring = Ring::new(4, 10);
    ring.extend(0..30);
    assert_eq!(measure(|| ring.extend(0..1000)).count_total, 0);
}

#[test]
fn a_queue_that_hovers_at_any_length_settles() {
    for (factor, threshold) in [(2.0, 0.25), (2.0, 0.99), (1.01, 0.99), (16.0, 0.5)] {
        for len in 0..200 {
            let builder = Queue::builder().min_capacity(1).growth_factor(factor);
            let queue = builder.shrink_threshold(threshold).build().unwrap();
            queue.try_push_batch(vec![0; len]).unwrap();
            let hover = || {
                queue.try_push(0).unwrap();
                queue.try_pop();
            };
            (0..2).for_each(|_| hover());
            let heap = measure(|| (0..10).for_each(|_| hover()));
            assert_eq!(heap.count_total, 0, "{factor}, {threshold}, {len} items");
        }
    }
}

#[test]
fn a_new_lock_free_queue_or_ring_allocates_nothing() {
    let heap = measure(|| {
        assert_eq!(const { LockFreeQueue::<u64>::new() }.try_pop(), None);
        assert_eq!(Ring::<u64>::new(100, 10_000).pop_front(), None);
    });
    assert_eq!(heap.count_total, 0);
}
