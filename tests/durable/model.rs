//! Random calls, compared with a set in memory.

use std::collections::BTreeSet;

use fastrand::Rng;
use ringpool::queue::durable::Raw;
use ringpool::queue::{Delivery, DurableQueue, SyncMode};

use crate::support::*;

/// Some are larger than a segment, and some than the queue's buffers.
fn item(id: u32) -> Vec<u8> {
    let repeats = [1, 2, 30, 1, 500, 7, 20_000][id as usize % 7];
    id.to_le_bytes().repeat(repeats)
}

fn id(item: &[u8]) -> u32 {
    u32::from_le_bytes(*item.first_chunk().unwrap())
}

#[test]
fn any_mix_of_calls_and_restarts_delivers_the_oldest_waiting_item() {
    for seed in 0..30 {
        let (dir, mut rng) = (scratch(), Rng::with_seed(seed));
        let (mut waiting, mut ids) = (BTreeSet::new(), 0..);
        for _restart in 0..5 {
            let builder = DurableQueue::builder(&dir).sync_mode(SyncMode::Never);
            let builder = builder.codec(Raw).segment_size(256 << rng.u32(..14));
            let queue = builder.open().unwrap();
            let mut held: Vec<Delivery<Vec<u8>>> = Vec::new();
            for _call in 0..100 {
                match rng.u32(..16) {
                    0..4 => {
                        let new: Vec<u32> = ids.by_ref().take(rng.usize(..4)).collect();
                        let items: Vec<_> = new.iter().copied().map(item).collect();
                        queue.try_push_batch(&items).unwrap();
                        waiting.extend(new);
                    }
                    4..9 => {
                        let delivery = queue.try_receive().unwrap();
                        let expected = waiting.pop_first().map(item);
                        assert!(delivery.as_deref() == expected.as_ref(), "seed {seed}");
                        held.extend(delivery);
                    }
                    9..14 if !held.is_empty() => {
                        let delivery = held.swap_remove(rng.usize(..held.len()));
                        if rng.u32(..4) == 0 {
                            waiting.insert(id(&delivery));
                        } else {
                            delivery.ack().unwrap();
                        }
                    }
                    14 => queue.compact().unwrap(),
                    _ => {
                        let expected = (0..2).filter_map(|_| waiting.pop_first().map(item));
                        let popped = queue.try_pop_batch(2).unwrap();
                        assert!(expected.eq(popped), "seed {seed}");
                    }
                }
                let stats = queue.stats();
                assert_eq!(
                    (stats.waiting, stats.in_flight, stats.disk_bytes),
                    (waiting.len() as u64, held.len() as u64, bytes_on_disk(&dir)),
                    "seed {seed}"
                );
            }
            waiting.extend(held.iter().map(|delivery| id(delivery)));
        }
    }
}
