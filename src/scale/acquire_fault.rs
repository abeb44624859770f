//! Steps between the three capacities: up on acquire faults, down on low median use.

use std::time::Duration;

use super::{Bounds, Policy, Sample, Step, Timer, Why};

/// Each time a caller has waited this much longer is one more fault.
const FAULT_PERIOD: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub(super) struct AcquireFault {
    tolerated: u32,
    timer: Timer,
    previous: Sample,
    window: Window,
}

/// What has been seen since the last step, or the end of the last full window.
#[derive(Debug, Default)]
struct Window {
    start: Duration,
    /// Acquires that found nothing idle.
    misses: u64,
    /// Summed over all waiters.
    waited: Duration,
    /// Enough to tell where the median lies, in constant space.
    samples: u32,
    samples_that_fit: u32,
}

impl AcquireFault {
    pub fn new(tolerated: u32, timer: Timer) -> Self {
        Self {
            tolerated,
            timer,
            previous: Sample::default(),
            window: Window::default(),
        }
    }

    /// A wait for an item that is being made, checked or given a heartbeat is no fault.
    fn count_faults(&mut self, sample: &Sample, target: usize) {
        let previous = std::mem::replace(&mut self.previous, *sample);
        let covered = sample.waiting - sample.unserved(target);
        let newly_covered = covered.saturating_sub(previous.waiting - previous.unserved(target));
        let arrivals = sample.arrivals.saturating_sub(previous.arrivals);
        if sample.peak >= target || sample.unserved(target) > 0 {
            self.window.misses += arrivals.saturating_sub(newly_covered as u64);
        }
        let waiters = previous.unserved(target).min(sample.unserved(target));
        let each = sample.now.saturating_sub(previous.now);
        let waited = each.saturating_mul(waiters.try_into().unwrap_or(u32::MAX));
        self.window.waited = self.window.waited.saturating_add(waited);
    }

    fn step_up(&self, sample: &Sample, target: usize, tier: usize) -> Option<Step> {
        let periods = self.window.waited.div_duration_f64(FAULT_PERIOD) as u64;
        let faults = self.window.misses.saturating_add(periods);
        // An empty pool serves nobody, however long they wait.
        let due = faults > u64::from(self.tolerated) || target == 0;
        (due && sample.can_grow && sample.unserved(target) > 0).then_some(Step {
            to: tier,
            why: Why::Faults { faults },
        })
    }

    fn step_down(&mut self, sample: &Sample, tier: usize) -> Option<Step> {
        let window = &mut self.window;
        let age = sample.now.saturating_sub(window.start);
        if age >= self.timer.interval().saturating_mul(window.samples) {
            window.samples = window.samples.saturating_add(1);
            window.samples_that_fit += u32::from(sample.in_use + sample.waiting <= tier);
        }
        let median_fits = window.samples_that_fit > window.samples / 2;
        (median_fits && sample.waiting == 0 && self.window_is_full(sample.now)).then_some(Step {
            to: tier,
            why: Why::LowMedianUse { tier },
        })
    }

    fn window_is_full(&self, now: Duration) -> bool {
        now.saturating_sub(self.window.start) >= self.timer.window
    }
}

impl Policy for AcquireFault {
    fn restart(&mut self, now: Duration, _target: usize) {
        self.window = Window {
            start: now,
            ..Window::default()
        };
    }

    fn observe(&mut self, sample: &Sample, bounds: Bounds, target: usize) -> Option<Step> {
        if sample.has_backpressure {
            // Waits under backpressure say nothing about the size.
            self.restart(sample.now, target);
        }
        let tiers = [bounds.min, bounds.initial, bounds.max];
        let above = tiers.into_iter().find(|&tier| tier > target);
        let below = tiers.into_iter().rfind(|&tier| tier < target);

        let down = below.and_then(|tier| self.step_down(sample, tier));
        // A window lasts while callers wait, or a short one could forgive their faults for ever.
        if self.window_is_full(sample.now) && self.previous.waiting == 0 {
            self.restart(sample.now, target);
        }
        self.count_faults(sample, target);
        let step = down.or_else(|| self.step_up(sample, target, above?));
        if step.is_some() {
            self.restart(sample.now, target);
        }
        step
    }

    fn pace(&self, _sample: &Sample, bounds: Bounds, target: usize) -> Option<Duration> {
        (target < bounds.max).then_some(FAULT_PERIOD)
    }
}
