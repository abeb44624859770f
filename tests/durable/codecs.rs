//! Codecs, and records that they cannot decode.

use std::fs;

use ringpool::BoxError;
use ringpool::queue::DurableQueue;
use ringpool::queue::durable::{Codec, Error, Raw};

use crate::support::*;

/// Encodes nothing.
struct Named(&'static str);

impl Codec<u32> for Named {
    fn name(&self) -> &str {
        self.0
    }

    fn encode(&self, _: &u32) -> Result<Vec<u8>, BoxError> {
        Err("not today".into())
    }

    fn decode(&self, _: &[u8]) -> Result<u32, BoxError> {
        Err("not today".into())
    }
}

#[test]
fn another_codec_is_refused_by_name_and_changes_nothing() {
    let dir = filled(3);
    let raw = || DurableQueue::builder(&dir).codec(Raw);
    for error in [raw().open().unwrap_err(), raw().salvage().unwrap_err()] {
        let expected = r#"was written with codec "postcard", not "raw""#;
        assert!(error.to_string().ends_with(expected), "{error}");
    }
    assert_eq!(drain(&open(&dir)), [0, 1, 2]);
}

#[test]
fn a_codec_name_that_the_header_cannot_hold_is_refused() {
    let dir = scratch();
    for name in [
        "",
        "two words",
        "größe",
        "a-name-of-thirty-three-characters",
    ] {
        let error = builder(&dir).codec(Named(name)).open().unwrap_err();
        assert!(matches!(error, Error::Setting { .. }), "{name}: {error}");
    }
}

#[test]
fn an_encoding_failure_carries_its_cause() {
    let dir = scratch();
    let queue = builder(&dir).codec(Named("broken")).open().unwrap();
    let error = queue.try_push(&1).unwrap_err();
    assert!(matches!(error, Error::Encode(cause) if cause.to_string() == "not today"));
    assert!(queue.is_empty());
}

#[test]
fn an_undecodable_record_blocks_nothing_and_stays_until_it_is_set_aside() {
    let dir = scratch();
    push_all(&open(&dir), [1, 7, 0]);
    let as_bools = || DurableQueue::<bool>::builder(&dir).open().unwrap();
    let report = |queue: &DurableQueue<bool>| match queue.try_pop() {
        Err(Error::Undecodable { sequence, .. }) => sequence,
        other => panic!("7 is no bool, yet {other:?}"),
    };

    let queue = as_bools();
    assert_eq!(queue.try_pop_batch(10).unwrap(), [true]);
    let sequence = report(&queue);
    assert_eq!(drain(&queue), [false]);
    assert_eq!(queue.stats().undecodable, 1);
    drop(queue);

    let queue = as_bools();
    assert_eq!(report(&queue), sequence);
    queue.compact().unwrap();
    let path = queue.set_aside(sequence).unwrap().unwrap();
    assert_eq!(fs::read(path).unwrap(), [7]);
    assert_eq!(queue.set_aside(sequence).unwrap(), None);
    drop(queue);
    assert!(as_bools().is_empty());
}

#[test]
fn postcard_does_not_pass_off_part_of_a_record_as_an_item() {
    let dir = scratch();
    let pairs = DurableQueue::builder(&dir).open().unwrap();
    pairs.try_push(&(1_u32, 2_u32)).unwrap();
    drop(pairs);
    let outcome = open(&dir).try_pop();
    assert!(matches!(outcome, Err(Error::Undecodable { .. })));
}

#[cfg(feature = "nachricht")]
#[test]
fn nachricht_items_survive_a_field_being_added() {
    use ringpool::queue::durable::Nachricht;
    use serde::{Deserialize, Serialize};

    #[derive(Serialize, Deserialize)]
    struct Before {
        id: u32,
    }
    #[derive(Serialize, Deserialize)]
    struct After {
        note: Option<String>,
        id: u32,
        #[serde(default)]
        tries: u8,
    }

    let dir = scratch();
    let old = DurableQueue::builder(&dir).codec(Nachricht).open().unwrap();
    old.try_push(&Before { id: 7 }).unwrap();
    drop(old);
    let new = DurableQueue::builder(&dir).codec(Nachricht).open().unwrap();
    let After { note, id, tries } = new.try_pop().unwrap().unwrap();
    assert_eq!((note, id, tries), (None, 7, 0));
}

#[test]
fn a_record_whose_decoding_panics_blocks_nothing() {
    struct Touchy;

    impl Codec<u32> for Touchy {
        fn name(&self) -> &str {
            "touchy"
        }

        fn encode(&self, item: &u32) -> Result<Vec<u8>, BoxError> {
            Ok(vec![0; *item as usize])
        }

        fn decode(&self, bytes: &[u8]) -> Result<u32, BoxError> {
            Ok(bytes[0].into())
        }
    }

    let dir = scratch();
    let queue = builder(&dir).codec(Touchy).open().unwrap();
    push_all(&queue, [1, 0, 1]);
    assert_eq!(queue.try_pop_batch(10).unwrap(), [0]);
    assert!(matches!(queue.try_pop(), Err(Error::Undecodable { .. })));
    assert_eq!(drain(&queue), [0]);
}
