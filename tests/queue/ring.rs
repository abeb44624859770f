//! `Ring` against a `VecDeque`, and its standard traits.

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};

use proptest::collection::vec;
use proptest::prelude::*;
use ringpool::queue::Ring;

use crate::support::seeded;

#[derive(Clone, Debug)]
enum Step {
    PushBack,
    PushFront,
    PopBack,
    PopFront,
    Overwrite(usize),
    Drain,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        15 => Just(Step::PushBack),
        15 => Just(Step::PushFront),
        10 => Just(Step::PopBack),
        10 => Just(Step::PopFront),
        5 => (0..20_usize).prop_map(Step::Overwrite),
        1 => Just(Step::Drain),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_ring_behaves_as_a_bounded_deque(
        chunk_size in 0..7_usize,
        capacity in 0..20_usize,
        steps in vec(step(), 0..200),
    ) {
        let mut ring = Ring::new(chunk_size, capacity);
        let mut model = VecDeque::new();
        for (item, step) in steps.into_iter().enumerate() {
            let full = model.len() == capacity;
            prop_assert_eq!(ring.is_full(), full);
            let (actual, expected) = match step {
                Step::PushBack => {
                    model.push_back(item);
                    (ring.push_back(item), if full { model.pop_front() } else { None })
                }
                Step::PushFront => {
                    model.push_front(item);
                    (ring.push_front(item), if full { model.pop_back() } else { None })
                }
                Step::PopBack => (ring.pop_back(), model.pop_back()),
                Step::PopFront => (ring.pop_front(), model.pop_front()),
                Step::Overwrite(index) => {
                    let overwrite = |slot| std::mem::replace(slot, item);
                    (ring.get_mut(index).map(overwrite), model.get_mut(index).map(overwrite))
                }
                Step::Drain => {
                    prop_assert!(ring.drain().eq(model.drain(..)));
                    (None, None)
                }
            };
            prop_assert_eq!(actual, expected);
            prop_assert_eq!((ring.front(), ring.back()), (model.front(), model.back()));
            prop_assert_eq!((ring.len(), ring.iter().len()), (model.len(), model.len()));
            prop_assert!(ring.iter().eq(&model) && ring.iter().rev().eq(model.iter().rev()));
            prop_assert!((0..=capacity).all(|index| ring.get(index) == model.get(index)));
        }
    }
}

#[test]
fn an_iterator_used_from_both_ends_yields_each_item_once() {
    let mut ring = Ring::new(2, 5);
    ring.extend(0..5);
    let mut items = ring.into_iter();
    assert_eq!(
        (items.next(), items.next_back(), items.len()),
        (Some(0), Some(4), 3)
    );
    assert_eq!(items.clone().sum::<i32>(), 6);
    assert!(items.by_ref().eq(1..4));
    assert_eq!(
        (items.next(), items.next_back(), items.len()),
        (None, None, 0)
    );
}

#[test]
fn rings_compare_and_hash_by_their_items_alone() {
    let mut small = Ring::<i32>::new(2, 3);
    small.extend(&[0, 1, 2, 3]);
    let large = Ring::from_iter([1, 2, 3]);
    let hasher = RandomState::new();
    assert_eq!(small, large);
    assert_eq!(hasher.hash_one(&small), hasher.hash_one(&large));
    assert_eq!(format!("{small:?}"), "[1, 2, 3]");

    small[2] = 4;
    assert!(small > large);
}

#[test]
fn a_clone_has_the_same_limits_and_its_own_items() {
    let mut ring = Ring::new(2, 3);
    ring.extend([1, 2, 3]);
    let mut clone = ring.clone();
    assert_eq!(clone.push_back(4), Some(1));
    *clone.front_mut().unwrap() = 0;
    *clone.back_mut().unwrap() = 9;
    assert!(clone.into_iter().eq([0, 3, 9]));
    assert!(ring.into_iter().eq([1, 2, 3]));
}

#[test]
fn the_largest_sizes_and_indices_work() {
    for chunk_size in [1, usize::MAX] {
        let mut ring = Ring::new(chunk_size, usize::MAX);
        assert_eq!(ring.get(usize::MAX), None);
        assert_eq!(ring.push_back(1_u64), None);
        assert_eq!((ring.get(0), ring.get(usize::MAX)), (Some(&1), None));
    }
}
