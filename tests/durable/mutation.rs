//! The reader is fed mutated files.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use ringpool::queue::durable::Error;

use crate::support::*;

const ITEMS: u32 = 22;

#[derive(Clone, Debug)]
enum Mutation {
    Flip(u8),
    Cut,
    Overwrite(Vec<u8>),
    Insert(Vec<u8>),
    Delete(usize),
    /// Appends a copy of the rest of the file.
    Repeat,
    /// Gives a record another length, with a frame checksum to match.
    Resize(u32),
}

impl Mutation {
    fn apply(&self, bytes: &mut Vec<u8>, at: Index) {
        if bytes.is_empty() {
            return;
        }
        let (at, size) = (at.index(bytes.len()), bytes.len());
        let span = |length: usize| at..size.min(at + length);
        match self {
            Self::Flip(bit) => bytes[at] ^= 1 << bit,
            Self::Cut => bytes.truncate(at),
            Self::Overwrite(new) => drop(bytes.splice(span(new.len()), new.clone())),
            Self::Insert(new) => drop(bytes.splice(span(0), new.clone())),
            Self::Delete(length) => drop(bytes.drain(span(*length))),
            Self::Repeat => bytes.extend_from_within(at..),
            Self::Resize(length) => {
                let offset = HEADER + at.saturating_sub(HEADER) / RECORD * RECORD;
                if let Some(frame) = bytes.get_mut(offset..offset + 16) {
                    frame[..4].copy_from_slice(&length.to_le_bytes());
                    let covered = [&(offset as u64).to_le_bytes(), &frame[..12]].concat();
                    frame[12..].copy_from_slice(&crc32fast::hash(&covered).to_le_bytes());
                }
            }
        }
    }
}

fn mutation() -> impl Strategy<Value = Mutation> {
    let bytes = || {
        prop_oneof![
            prop::collection::vec(any::<u8>(), 1..60),
            (1..300_usize).prop_map(|length| vec![0; length]),
            (1..20_usize).prop_map(|length| vec![0xff; length]),
        ]
    };
    prop_oneof![
        (0..8_u8).prop_map(Mutation::Flip),
        Just(Mutation::Cut),
        bytes().prop_map(Mutation::Overwrite),
        bytes().prop_map(Mutation::Insert),
        (1..60_usize).prop_map(Mutation::Delete),
        Just(Mutation::Repeat),
        prop_oneof![0..200_u32, 0..=1_u32 << 30, any::<u32>()].prop_map(Mutation::Resize),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1500,
        rng_seed: RngSeed::Fixed(8),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_mutated_log_gives_an_error_or_a_valid_prefix_in_little_memory(
        mutations in prop::collection::vec((0..3_usize, any::<Index>(), mutation()), 1..4),
    ) {
        let dir = filled(ITEMS);
        let paths = segments(&dir);
        for (segment, at, mutation) in &mutations {
            edit(&paths[*segment], |bytes| mutation.apply(bytes, *at));
        }
        let touched = |item: u32| mutations.iter().any(|m| m.0 == item as usize / 8);

        let heap = allocation_counter::measure(|| {
            let items = match builder(&dir).open() {
                Ok(queue) => {
                    let items = drain(&queue);
                    assert_eq!(items, Vec::from_iter(0..items.len() as u32));
                    items
                }
                Err(Error::Corrupt(_)) => {
                    let (queue, damage) = builder(&dir).salvage().unwrap();
                    assert!(!damage.is_empty());
                    drain(&queue)
                }
                Err(other) => panic!("{other:?}"),
            };
            assert!(items.is_sorted_by(|a, b| a < b) && items.last() < Some(&ITEMS));
            assert!((0..ITEMS).all(|item| touched(item) || items.contains(&item)));
        });
        prop_assert!(heap.bytes_max < 100_000, "{heap:?}");
    }
}
