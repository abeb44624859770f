//! Holds the target, and decides who sets it: a policy, or whoever switched it.

use std::fmt;
use std::time::Duration;

use super::acquire_fault::{AcquireFault, FAULT_PERIOD};
use super::adaptive::Adaptive;
use super::{Bounds, Reason, Sample, Scale, ScaleError, Step, Timer, Why};

/// What decides a pool's size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Nothing: the minimum equals the maximum.
    Fixed,
    /// Demand and measured throughput.
    Adaptive,
    /// A switch, which overrides adaptive sizing until it ends.
    Switched,
    /// Switches alone.
    Manual,
    /// Acquire faults and median use.
    AcquireFault,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Fixed => "fixed",
            Self::Adaptive => "adaptive",
            Self::Switched => "switched",
            Self::Manual => "manual",
            Self::AcquireFault => "acquire_fault",
        })
    }
}

/// A new target.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Change {
    pub from: usize,
    pub to: usize,
    pub reason: Reason,
    /// Whether it is a switch or a step between tiers, rather than one of many small adjustments.
    pub is_step: bool,
}

#[derive(Debug)]
pub(crate) struct Sizer {
    bounds: Bounds,
    /// As configured, so that it returns when limits that excluded it are widened again.
    configured_initial: usize,
    target: usize,
    reason: Reason,
    policy: Policy,
    switch: Option<Switch>,
}

#[derive(Debug)]
enum Policy {
    Adaptive(Box<Adaptive>),
    AcquireFault(Box<AcquireFault>),
    Manual,
}

/// A switch that is overriding the policy.
#[derive(Clone, Copy, Debug)]
struct Switch {
    until: Duration,
    /// Where a manual pool goes back to.
    replaced: usize,
}

impl Sizer {
    pub fn adaptive(bounds: Bounds, timer: Timer) -> Self {
        let policy = Adaptive::new(timer.window);
        Self::new(bounds, Policy::Adaptive(Box::new(policy)))
    }

    pub fn acquire_fault(bounds: Bounds, timer: Timer, tolerated: u32) -> Self {
        let policy = AcquireFault::new(tolerated, timer);
        Self::new(bounds, Policy::AcquireFault(Box::new(policy)))
    }

    pub fn manual(bounds: Bounds) -> Self {
        Self::new(bounds, Policy::Manual)
    }

    fn new(bounds: Bounds, policy: Policy) -> Self {
        Self {
            bounds,
            configured_initial: bounds.initial,
            target: bounds.initial,
            reason: Reason(Why::Initial),
            policy,
            switch: None,
        }
    }

    pub fn bounds(&self) -> Bounds {
        self.bounds
    }

    pub fn target(&self) -> usize {
        self.target
    }

    pub fn reason(&self) -> Reason {
        self.reason
    }

    pub fn mode(&self) -> Mode {
        match self.policy {
            Policy::Manual => Mode::Manual,
            Policy::AcquireFault(_) => Mode::AcquireFault,
            Policy::Adaptive(_) if self.bounds.min == self.bounds.max => Mode::Fixed,
            Policy::Adaptive(_) if self.switch.is_some() => Mode::Switched,
            Policy::Adaptive(_) => Mode::Adaptive,
        }
    }

    /// How many items to keep alive: the target, and any that a trial has set aside.
    pub fn keep(&self) -> usize {
        match &self.policy {
            Policy::Adaptive(policy) => policy.reserve().clamp(self.target, self.bounds.max),
            _ => self.target,
        }
    }

    /// How soon the policy wants another sample while callers wait, if it may grow for them.
    pub fn pace(&self, sample: &Sample) -> Option<Duration> {
        match (&self.policy, self.mode()) {
            (Policy::Adaptive(policy), Mode::Adaptive) => Some(policy.pace(sample)),
            (Policy::AcquireFault(_), _) if self.target < self.bounds.max => Some(FAULT_PERIOD),
            _ => None,
        }
    }

    /// Whether the target and the items kept will stay as they are while the pool is unused.
    pub fn is_at_rest(&self) -> bool {
        !self.is_automatic() || self.keep() == self.bounds.min
    }

    /// When the current switch ends by itself.
    pub fn switch_ends(&self) -> Option<Duration> {
        self.switch.map(|switch| switch.until)
    }

    /// While `warming`, the size does not fall below the initial capacity.
    pub fn observe(&mut self, sample: &Sample, warming: bool) -> Option<Change> {
        if self.switch_ends().is_some_and(|end| sample.now >= end) {
            return self.resume(sample.now);
        }
        let mut bounds = self.bounds;
        if warming {
            bounds.min = bounds.initial.min(self.target);
        }
        let is_adaptive = self.mode() == Mode::Adaptive;
        let step = match &mut self.policy {
            Policy::Adaptive(policy) if is_adaptive => policy.observe(sample, bounds, self.target),
            Policy::AcquireFault(policy) => policy.observe(sample, bounds, self.target),
            _ => None,
        }?;
        let change = self.apply(step)?;
        Some(Change {
            is_step: !is_adaptive,
            ..change
        })
    }

    /// `duration` may be `Duration::MAX`.
    pub fn switch(
        &mut self,
        scale: Scale,
        now: Duration,
        duration: Duration,
    ) -> Result<Option<Change>, ScaleError> {
        if self.mode() == Mode::AcquireFault {
            return Err(ScaleError::AcquireFaultMode);
        }
        let to = self.bounds.resolve(scale)?;
        if self.mode() == Mode::Fixed {
            return Ok(None);
        }
        let replaced = match duration {
            Duration::MAX => to,
            _ => self.switch.map_or(self.target, |switch| switch.replaced),
        };
        let until = now.saturating_add(duration);
        self.switch = Some(Switch { until, replaced });
        Ok(self.impose(to, Why::Switched, now))
    }

    /// Ends a switch. An adaptive pool carries on from the size that it has.
    pub fn resume(&mut self, now: Duration) -> Option<Change> {
        let switch = self.switch.take()?;
        let to = match self.policy {
            Policy::Manual => switch.replaced,
            _ => self.target,
        };
        self.impose(to, Why::SwitchEnded, now)
    }

    pub fn set_limits(
        &mut self,
        min: usize,
        max: usize,
        now: Duration,
    ) -> Result<Option<Change>, ScaleError> {
        self.bounds = Bounds::new(min, self.configured_initial, max)?;
        Ok(self.impose(self.target, Why::NewLimits, now))
    }

    /// Raises an automatic target to the initial capacity. A size that somebody chose stays.
    pub fn warm_up(&mut self, now: Duration) -> Option<Change> {
        if !self.is_automatic() || self.target >= self.bounds.initial {
            return None;
        }
        self.impose(self.bounds.initial, Why::WarmUp, now)
    }

    /// Makes the policy forget what it has seen, and give the present size a full window.
    pub fn restart(&mut self, now: Duration) {
        match &mut self.policy {
            Policy::Adaptive(policy) => policy.restart(now, self.target),
            Policy::AcquireFault(policy) => policy.restart(now),
            Policy::Manual => {}
        }
    }

    fn is_automatic(&self) -> bool {
        matches!(self.mode(), Mode::Adaptive | Mode::AcquireFault)
    }

    fn impose(&mut self, to: usize, why: Why, now: Duration) -> Option<Change> {
        let change = self.apply(Step { to, why });
        self.restart(now);
        change
    }

    fn apply(&mut self, step: Step) -> Option<Change> {
        let (from, to) = (self.target, self.bounds.clamp(step.to));
        (from != to).then(|| {
            self.target = to;
            self.reason = Reason(step.why);
            Change {
                from,
                to,
                reason: self.reason,
                is_step: step.why == Why::Switched,
            }
        })
    }
}
