//! Format version 1 is permanent. Never regenerate `v1/`: a new format gets a new directory.

use std::fs;
use std::path::PathBuf;

use ringpool::queue::DurableQueue;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::support::*;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Order {
    id: u32,
    note: String,
}

fn order(id: u32) -> Order {
    let note = format!("größe {id}");
    Order { id, note }
}

fn open_orders(dir: &TempDir) -> DurableQueue<Order> {
    DurableQueue::builder(dir).segment_size(256).open().unwrap()
}

fn fixture() -> Vec<PathBuf> {
    segments(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/durable/v1"))
}

/// The calls that made the fixture. They leave a compacted segment, a gap where a consumed one
/// was, a segment with done and pending records, and a newest one that ends in a torn record.
fn write_history(dir: &TempDir) {
    let queue = open_orders(dir);
    (1..=19).for_each(|id| queue.try_push(&order(id)).unwrap());
    let mut held = Vec::from_iter(std::iter::from_fn(|| queue.try_receive().unwrap()));
    let mut ack = |ids: &[u32]| {
        let chosen = held.extract_if(.., |order| ids.contains(&order.id));
        chosen.for_each(|order| order.ack().unwrap());
    };
    ack(&[1, 3, 4, 6, 7, 8, 9, 10]);
    queue.compact().unwrap();
    ack(&[12, 14, 16]);
    let newest = segments(dir).pop().unwrap();
    edit(&newest, |bytes| bytes.truncate(bytes.len() - 10));
}

#[test]
fn a_version_1_directory_opens_and_takes_new_items() {
    let dir = scratch();
    for path in fixture() {
        let copy = dir.path().join(path.file_name().unwrap());
        fs::write(copy, fs::read(path).unwrap()).unwrap();
    }
    open_orders(&dir).try_push(&order(20)).unwrap();
    let expected = [2, 5, 11, 13, 15, 17, 18, 20].map(order);
    assert_eq!(drain(&open_orders(&dir)), expected);
}

#[test]
fn the_same_calls_still_write_the_same_bytes() {
    let dir = scratch();
    write_history(&dir);
    let content = |path: PathBuf| {
        (
            path.file_name().unwrap().to_owned(),
            fs::read(path).unwrap(),
        )
    };
    let contents = |paths: Vec<PathBuf>| Vec::from_iter(paths.into_iter().map(content));
    assert_eq!(contents(segments(&dir)), contents(fixture()));
}
