//! Each shared queue against a simple model, over random sequences of calls.

use std::collections::VecDeque;

use proptest::collection::vec;
use proptest::prelude::*;
use ringpool::queue::{Builder, LockFreeQueue, PriorityQueue, Queue, Stats};
use tokio_test::task::spawn;

use crate::support::{bounded, seeded};

#[derive(Default)]
struct Model {
    items: VecDeque<u32>,
    max: usize,
    drop_oldest: bool,
    closed: bool,
    totals: Stats,
}

impl Model {
    fn new(max: usize, drop_oldest: bool) -> Self {
        Self {
            max,
            drop_oldest,
            ..Self::default()
        }
    }

    fn push(&mut self, batch: &[u32]) -> Result<(), Vec<u32>> {
        let kept = if self.drop_oldest {
            0
        } else {
            self.items.len()
        };
        if self.closed || kept + batch.len() > self.max {
            self.totals.refused += batch.len() as u64;
            return Err(batch.to_vec());
        }
        self.totals.pushed += batch.len() as u64;
        self.items.extend(batch);
        self.keep_latest(self.max);
        Ok(())
    }

    fn pop(&mut self, limit: usize) -> Vec<u32> {
        let count = limit.min(self.items.len());
        self.totals.popped += count as u64;
        self.items.drain(..count).collect()
    }

    fn keep_latest(&mut self, count: usize) {
        let surplus = self.items.len().saturating_sub(count);
        self.totals.dropped += self.items.drain(..surplus).count() as u64;
    }

    fn assert_agrees_with(&self, stats: Stats) {
        let totals = |s: Stats| (s.pushed, s.popped, s.refused, s.dropped);
        assert_eq!(
            (stats.len, totals(stats)),
            (self.items.len(), totals(self.totals))
        );
        assert!(
            (stats.len..=self.max).contains(&stats.capacity),
            "{stats:?}"
        );
    }
}

#[derive(Clone, Debug)]
enum Step {
    Push(u32),
    PushBatch(Vec<u32>),
    Pop,
    PopBatch(usize),
    Clear,
    Close,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        100 => any::<u32>().prop_map(Step::Push),
        50 => vec(any::<u32>(), 0..24).prop_map(Step::PushBatch),
        100 => Just(Step::Pop),
        40 => (0..30_usize).prop_map(Step::PopBatch),
        5 => Just(Step::Clear),
        1 => Just(Step::Close),
    ]
}

fn apply(step: Step, queue: &Queue<u32>, model: &mut Model) {
    match step {
        Step::Push(item) => {
            let pushed = queue
                .try_push(item)
                .map_err(|error| vec![error.into_inner()]);
            assert_eq!(pushed, model.push(&[item]));
        }
        Step::PushBatch(batch) => {
            let expected = model.push(&batch);
            assert_eq!(
                queue
                    .try_push_batch(batch)
                    .map_err(|error| error.into_inner()),
                expected
            );
        }
        Step::Pop => assert_eq!(queue.try_pop(), model.pop(1).pop()),
        Step::PopBatch(limit) => assert_eq!(queue.try_pop_batch(limit), model.pop(limit)),
        Step::Clear => {
            queue.clear();
            model.keep_latest(0);
        }
        Step::Close => {
            queue.close();
            model.closed = true;
        }
    }
    assert_eq!(model.items, queue.snapshot());
    model.assert_agrees_with(queue.stats());
}

fn limited<Q>(builder: Builder<Q>, max: usize, drop_oldest: bool) -> Builder<Q> {
    let builder = builder.max_capacity(max);
    if drop_oldest {
        builder.drop_oldest()
    } else {
        builder
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_queue_behaves_as_its_model(
        (min, max) in (1..80_usize).prop_flat_map(|max| (0..=max / 4, Just(max))),
        factor in 1.01..4.0,
        threshold in 0.01..0.99,
        drop_oldest: bool,
        steps in vec(step(), 0..200),
    ) {
        let builder = limited(Queue::builder(), max, drop_oldest).min_capacity(min);
        let queue = builder.growth_factor(factor).shrink_threshold(threshold).build().unwrap();
        let mut model = Model::new(max, drop_oldest);
        for step in steps {
            apply(step, &queue, &mut model);
            prop_assert!(queue.capacity() >= min);
            prop_assert!(!queue.is_empty() || queue.capacity() == min);
        }
    }

    #[test]
    fn a_priority_queue_behaves_as_a_model_for_each_level(
        max in 1..40_usize,
        drop_oldest: bool,
        steps in vec((step(), 0..3_usize, any::<bool>()), 0..200),
    ) {
        let queue = limited(PriorityQueue::builder(), max, drop_oldest).build().unwrap();
        let mut models = [(); 3].map(|()| Model::new(max, drop_oldest));
        for (step, level, by_priority) in steps {
            let mut pop_highest = || models.iter_mut().rev().find_map(|model| model.pop(1).pop());
            match step {
                Step::Pop if by_priority => prop_assert_eq!(queue.try_pop(), pop_highest()),
                Step::PopBatch(limit) if by_priority => {
                    let expected: Vec<_> = std::iter::from_fn(pop_highest).take(limit).collect();
                    prop_assert_eq!(queue.try_pop_batch(limit), expected);
                }
                step => apply(step, &queue.levels()[level], &mut models[level]),
            }
            let len: usize = models.iter().map(|model| model.items.len()).sum();
            prop_assert_eq!(queue.len(), len);
        }
    }

    #[test]
    fn a_lock_free_queue_behaves_as_its_model(max in 0..80_usize, steps in vec(step(), 0..200)) {
        let queue = LockFreeQueue::bounded(max);
        let mut model = Model::new(max, false);
        let push = |model: &mut Model, item| {
            let pushed = queue.try_push(item).map_err(|error| vec![error.into_inner()]);
            assert_eq!(pushed, model.push(&[item]));
        };
        for step in steps {
            match step {
                Step::Push(item) => push(&mut model, item),
                Step::PushBatch(batch) => batch.into_iter().for_each(|item| push(&mut model, item)),
                Step::Pop => prop_assert_eq!(queue.try_pop(), model.pop(1).pop()),
                Step::PopBatch(limit) => assert_eq!(queue.try_pop_batch(limit), model.pop(limit)),
                Step::Clear => prop_assert_eq!(queue.drain(), model.pop(usize::MAX)),
                Step::Close => {
                    queue.close();
                    model.closed = true;
                }
            }
            model.assert_agrees_with(queue.stats());
        }
    }

    /// Futures are started and cancelled at random, and polled again only when they are woken.
    #[test]
    fn no_caller_sleeps_while_it_could_go_on(
        steps in vec((0..6_u8, 0..12_usize), 0..120),
    ) {
        const MAX: usize = 4;
        let queue = bounded(MAX);
        let (mut pushes, mut pops) = (Vec::new(), Vec::new());
        for (action, pick) in steps {
            match action {
                0 => {
                    let size = 1 + pick % MAX;
                    let mut push = spawn(queue.push_batch(vec![0_u8; size]));
                    if push.poll().is_pending() {
                        pushes.push((size, push));
                    }
                }
                1 | 2 => {
                    let mut pop = spawn(queue.pop());
                    if pop.poll().is_pending() {
                        pops.push(pop);
                    }
                }
                3 if !pushes.is_empty() => drop(pushes.remove(pick % pushes.len())),
                4 if !pops.is_empty() => drop(pops.remove(pick % pops.len())),
                _ => {
                    while pops.iter().any(|pop| pop.is_woken())
                        || pushes.iter().any(|(_, push)| push.is_woken())
                    {
                        pops.retain_mut(|pop| !pop.is_woken() || pop.poll().is_pending());
                        pushes.retain_mut(|(_, push)| !push.is_woken() || push.poll().is_pending());
                    }
                    prop_assert!(pops.is_empty() || queue.is_empty());
                    prop_assert!(pushes.first().is_none_or(|(size, _)| queue.len() + size > MAX));
                }
            }
            prop_assert!(queue.len() <= MAX);
        }
        drop((pushes, pops));
        queue.clear();
        prop_assert!(queue.try_push_batch(vec![0; MAX]).is_ok(), "room has leaked");
    }
}
