//! Settings, and the bounds on disk and memory.

use std::time::Duration;

use ringpool::queue::durable::{Builder, Error, Raw};
use ringpool::queue::{DurableQueue, SyncMode};
use tempfile::TempDir;

use crate::support::*;

fn raw(dir: &TempDir) -> Builder<Vec<u8>, Raw> {
    let builder = DurableQueue::builder(dir).codec(Raw);
    builder.sync_mode(SyncMode::Never)
}

#[test]
fn a_bad_setting_is_named_with_its_value_and_rule() {
    let dir = scratch();
    let refusal = |builder: Builder<_, _>| builder.open().unwrap_err().to_string();
    assert_eq!(
        refusal(raw(&dir).segment_size(0)),
        "segment_size is 0, but must be at least 256"
    );
    assert_eq!(
        refusal(raw(&dir).max_disk_bytes(0)),
        "max_disk_bytes is 0, but must be at least 2048"
    );
    assert_eq!(
        refusal(raw(&dir).max_record_size((1 << 30) + 1)),
        "max_record_size is 1073741825, but must be at most 1 GiB"
    );
    assert_eq!(
        refusal(raw(&dir).sync_mode(SyncMode::Periodic(Duration::ZERO))),
        "sync_mode is Periodic(0ns), but must be a period of at least 1 ms"
    );
}

#[test]
fn extreme_settings_and_empty_items_work() {
    let dir = scratch();
    let builder = || raw(&dir).segment_size(u64::MAX).max_record_size(0);
    let queue = builder().open().unwrap();
    queue.try_push_batch(&[vec![], vec![]]).unwrap();
    queue.try_push_batch(&[]).unwrap();
    assert!(queue.try_pop_batch(0).unwrap().is_empty());
    drop(queue);
    assert_eq!(drain(&builder().open().unwrap()), [[0_u8; 0]; 2]);
}

#[test]
fn a_path_that_is_a_file_is_refused_by_name() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let error = builder(&file).open().unwrap_err();
    let expected = format!("cannot open {}", file.path().display());
    assert_eq!(error.to_string(), expected);
}

#[test]
fn one_oversized_item_refuses_its_whole_batch() {
    let dir = scratch();
    let queue = raw(&dir).max_record_size(4).open().unwrap();
    let error = queue.try_push_batch(&[vec![0; 4], vec![0; 5]]).unwrap_err();
    let expected = "5 bytes are more than the 4 that max_record_size allows";
    assert_eq!(error.to_string(), expected);
    assert!(queue.is_empty());
}

#[test]
fn an_item_that_could_never_fit_is_refused_without_waiting() {
    let dir = scratch();
    let queue = raw(&dir).max_disk_bytes(2048).open().unwrap();
    let largest = 2048 - HEADER - 24;
    let refusal = queue.push_blocking(&vec![0; largest + 1]);
    assert!(matches!(refusal, Err(Error::TooLarge { .. })));
    for size in [largest, 1, largest] {
        queue.try_push(&vec![0; size]).unwrap();
        assert_eq!(drain(&queue), [vec![0; size]]);
    }
}

#[test]
fn the_files_never_exceed_the_disk_limit_and_consuming_makes_room() {
    let dir = scratch();
    let queue = raw(&dir).max_disk_bytes(8192).open().unwrap();
    for size in [0, 10, 100, 1000, 3000] {
        let item = vec![1; size];
        let accepted = (0..1000).take_while(|_| queue.try_push(&item).is_ok());
        let accepted = accepted.count();
        let refusal = queue.try_push(&item).unwrap_err();
        assert!(matches!(refusal, Error::Full { limit: 8192, .. }));
        assert!((4096..=8192).contains(&bytes_on_disk(&dir)));
        assert_eq!(drain(&queue).len(), accepted);
    }
}

#[test]
fn an_item_larger_than_a_segment_is_stored() {
    let dir = scratch();
    let open = || raw(&dir).segment_size(256).open().unwrap();
    let items = [vec![1], vec![2; 300_000], vec![3]];
    items.iter().for_each(|item| open().try_push(item).unwrap());
    assert_eq!(drain(&open()), items);
}

#[test]
fn consumed_segments_are_removed_unasked() {
    let dir = filled(80);
    assert_eq!(segments(&dir).len(), 10);
    let queue = open(&dir);
    queue.try_pop_batch(41).unwrap();
    assert_eq!(segments(&dir).len(), 5);
    drain(&queue);
    assert_eq!(segments(&dir).len(), 1);
}

#[test]
fn a_queue_whose_consumers_keep_up_holds_under_4_mib() {
    let dir = scratch();
    let queue = raw(&dir).open().unwrap();
    let sizes = [(); 5].map(|()| {
        queue.try_push(&vec![7; 1 << 20]).unwrap();
        queue.try_pop().unwrap();
        queue.stats().disk_bytes >> 20
    });
    assert_eq!(sizes, [1, 2, 3, 0, 1]);
}

#[test]
fn memory_does_not_grow_with_the_backlog() {
    let dir = scratch();
    let (item, count) = (vec![7; 100], 50_000);
    let heap = allocation_counter::measure(|| {
        let queue = raw(&dir).segment_size(1 << 20).open().unwrap();
        (0..count).for_each(|_| queue.try_push(&item).unwrap());
        drop(queue);
        let queue = raw(&dir).open().unwrap();
        let popped = std::iter::from_fn(|| queue.try_pop().unwrap());
        assert_eq!(popped.count(), count);
    });
    assert!(heap.bytes_max < 300_000, "{heap:?} for 5 MB of items");
}

#[cfg(target_os = "linux")]
#[test]
fn segments_that_stay_do_not_each_hold_a_descriptor() {
    let dir = filled(800);
    let open_files = || {
        let home = dir.path().canonicalize().unwrap();
        let descriptors = std::fs::read_dir("/proc/self/fd").unwrap();
        let paths = descriptors.filter_map(|entry| entry.ok()?.path().read_link().ok());
        paths.filter(|path| path.starts_with(&home)).count()
    };
    let queue = open(&dir);
    let mut held: Vec<_> = std::iter::from_fn(|| queue.try_receive().unwrap()).collect();
    assert!(open_files() <= 20, "{} after reading", open_files());

    // Leaves one item in every other segment.
    for delivery in held.extract_if(.., |item| **item % 16 != 0) {
        delivery.ack().unwrap();
    }
    queue.sync().unwrap();
    assert!(open_files() <= 20, "{} after removing", open_files());

    drop((held, queue));
    assert_eq!(drain(&open(&dir)), Vec::from_iter((0..800).step_by(16)));
}

#[cfg(unix)]
#[test]
fn a_consumed_segment_that_somebody_deleted_does_not_keep_later_ones() {
    let dir = filled(40);
    let queue = open(&dir);
    queue.try_pop().unwrap();
    std::fs::remove_file(&segments(&dir)[0]).unwrap();
    assert_eq!(drain(&queue).len(), 39);
    assert_eq!(segments(&dir).len(), 1);
}
