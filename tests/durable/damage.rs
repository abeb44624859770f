//! Files that a crash left unfinished, and files that were damaged later.

use std::fs;

use ringpool::queue::DurableQueue;
use ringpool::queue::durable::{Damage, Error, Raw};
use tempfile::TempDir;

use crate::support::*;

fn damage_in(dir: &TempDir) -> Damage {
    match builder(dir).open() {
        Err(Error::Corrupt(damage)) => damage,
        other => panic!("the damage went unreported: {other:?}"),
    }
}

fn salvaged_items(dir: &TempDir) -> Vec<u32> {
    let (queue, damage) = builder(dir).salvage().unwrap();
    assert_eq!(damage.len(), 1, "{damage:?}");
    drop(queue);
    drain(&open(dir))
}

#[test]
fn a_last_record_cut_at_any_byte_gives_way_to_the_next_push() {
    for (kept, zeros) in (0..RECORD).flat_map(|kept| [(kept, 0), (kept, 4096)]) {
        let dir = filled(11);
        edit(&segments(&dir)[1], |bytes| {
            bytes.truncate(HEADER + 2 * RECORD + kept);
            bytes.extend(vec![0; zeros]);
        });
        push_all(&open(&dir), [99]);
        // With zeros in place of its mark only, the record is whole.
        let whole = if zeros > 0 && kept > 20 { 11 } else { 10 };
        let expected = Vec::from_iter((0..whole).chain([99]));
        assert_eq!(drain(&open(&dir)), expected, "{kept} bytes, {zeros} zeros");
    }
}

#[test]
fn a_blank_newest_segment_leaves_the_older_items_whole() {
    for size in [0, 1, HEADER - 1, HEADER, 100_000] {
        let dir = filled(11);
        let newest = dir.path().join("00000000000000000012.seg");
        fs::write(newest, vec![0; size]).unwrap();
        push_all(&open(&dir), 11..20);
        assert_eq!(drain(&open(&dir)), Vec::from_iter(0..20));
    }
}

#[test]
fn a_blank_newest_segment_does_not_hide_damage_to_the_one_before() {
    let cuts = [(0, 0), (HEADER + RECORD, 1), (HEADER + RECORD + 9, 1)];
    for (size, intact) in cuts {
        let dir = filled(10);
        let paths = segments(&dir);
        edit(&paths[0], |bytes| bytes.truncate(size));
        edit(&paths[1], Vec::clear);
        for _restart in 0..2 {
            assert_eq!(damage_in(&dir).path, paths[0], "cut to {size}");
        }
        assert_eq!(salvaged_items(&dir), Vec::from_iter(0..intact));
        assert_eq!(files(&dir, "damaged").len(), 1);
    }
}

#[test]
fn any_flipped_byte_is_reported_by_file_and_offset_and_salvage_keeps_the_rest() {
    for (segment, records) in [(0, 8), (1, 8), (2, 3)] {
        for at in 0..HEADER + records * RECORD {
            let dir = filled(19);
            let path = &segments(&dir)[segment];
            edit(path, |bytes| bytes[at] ^= 0x10);
            let damaged_bytes = fs::read(path).unwrap();

            let record = at.checked_sub(HEADER).map(|at| (at / RECORD, at % RECORD));
            let offset = record.map_or(0, |(index, _)| HEADER + index * RECORD);
            let damage = damage_in(&dir);
            assert_eq!((&damage.path, damage.offset), (path, offset as u64));
            let place = format!("{} is damaged at offset {offset}", path.display());
            assert!(damage.to_string().starts_with(&place));

            // A damaged header or mark costs no item.
            let lost = record.filter(|&(_, byte)| byte < RECORD - 4);
            let lost = lost.map(|(index, _)| (segment * 8 + index) as u32);
            let rest = Vec::from_iter((0..19).filter(|&item| Some(item) != lost));
            assert_eq!(salvaged_items(&dir), rest, "byte {at} of {segment}");
            assert_eq!(fs::read(&files(&dir, "damaged")[0]).unwrap(), damaged_bytes);
        }
    }
}

#[test]
fn an_older_segment_cut_between_records_is_reported() {
    let dir = filled(10);
    edit(&segments(&dir)[0], |bytes| bytes.truncate(HEADER + RECORD));
    assert_eq!(damage_in(&dir).offset, (HEADER + RECORD) as u64);
    assert_eq!(salvaged_items(&dir), [0, 8, 9]);
}

#[test]
fn a_segment_missing_from_the_middle_is_reported() {
    let dir = filled(18);
    let middle = &segments(&dir)[1];
    fs::remove_file(middle).unwrap();
    assert_eq!(&damage_in(&dir).path, middle);
    assert_eq!(salvaged_items(&dir), [0, 1, 2, 3, 4, 5, 6, 7, 16, 17]);
}

#[test]
fn damage_done_while_the_queue_is_open_is_reported_not_delivered() {
    let dir = filled(3);
    let queue = open(&dir);
    edit(&segments(&dir)[0], |bytes| bytes[HEADER + RECORD + 16] ^= 1);
    assert_eq!(queue.try_pop().unwrap(), Some(0));
    assert!(matches!(queue.try_pop(), Err(Error::Corrupt(_))));
    assert!(matches!(queue.compact(), Err(Error::Corrupt(_))));
    drop(queue);
    assert_eq!(salvaged_items(&dir), [2]);
}

#[test]
fn a_record_marked_done_behind_the_queues_back_is_reported() {
    let dir = filled(3);
    let queue = open(&dir);
    edit(&segments(&dir)[0], |bytes| {
        *bytes.last_chunk_mut().unwrap() = *b"done";
    });
    assert_eq!(queue.try_pop().unwrap(), Some(0));
    assert!(matches!(queue.compact(), Err(Error::Corrupt(_))));
    assert_eq!(queue.try_pop().unwrap(), Some(1));
    assert!(matches!(queue.try_pop(), Err(Error::Corrupt(_))));
}

#[test]
fn salvage_does_not_take_records_inside_an_item_for_its_own() {
    let inner = filled(5);
    let item = fs::read(&segments(&inner)[0]).unwrap();
    let dir = scratch();
    let builder = || DurableQueue::builder(&dir).codec(Raw);
    let items = [item, vec![9]];
    builder().open().unwrap().try_push_batch(&items).unwrap();
    edit(&segments(&dir)[0], |bytes| bytes[HEADER] ^= 1);
    assert_eq!(drain(&builder().salvage().unwrap().0), [[9]]);
}

#[test]
fn a_later_format_version_is_refused_and_left_untouched() {
    let dir = filled(1);
    let path = &segments(&dir)[0];
    edit(path, |bytes| {
        bytes[8] = 2;
        let checksum = crc32fast::hash(&bytes[..68]);
        bytes[68..72].copy_from_slice(&checksum.to_le_bytes());
    });
    let before = fs::read(path).unwrap();
    let error = builder(&dir).salvage().unwrap_err();
    assert!(matches!(
        error,
        Error::UnsupportedVersion { version: 2, .. }
    ));
    assert_eq!(fs::read(path).unwrap(), before);
}

#[test]
fn other_files_in_the_directory_are_left_alone() {
    let dir = filled(1);
    let names = ["notes.txt", "1.seg", "00000000000000000000.seg"];
    let paths = names.map(|name| dir.path().join(name));
    paths.iter().for_each(|p| fs::write(p, "mine").unwrap());
    assert_eq!(drain(&open(&dir)), [0]);
    assert!(paths.iter().all(|path| fs::read(path).unwrap() == b"mine"));
}
