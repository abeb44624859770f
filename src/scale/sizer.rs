//! Holds the target, and decides who sets it: a policy, or whoever switched it.

use std::fmt;
use std::time::Duration;

use super::acquire_fault::AcquireFault;
use super::adaptive::Adaptive;
use super::{Bounds, Evidence, Policy, Reason, Sample, Scale, ScaleError, Step, Timer, Why};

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
    /// Each key's own pool: this is the status of a [`KeyedPool`](crate::KeyedPool).
    Keyed,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Fixed => "fixed",
            Self::Adaptive => "adaptive",
            Self::Switched => "switched",
            Self::Manual => "manual",
            Self::AcquireFault => "acquire_fault",
            Self::Keyed => "keyed",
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
    /// `Adaptive`, `AcquireFault` or `Manual`.
    configured_mode: Mode,
    /// A manual pool has none.
    policy: Option<Box<dyn Policy>>,
    switch: Option<Switch>,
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
        Self::new(bounds, Mode::Adaptive, Some(Box::new(policy)))
    }

    pub fn acquire_fault(bounds: Bounds, timer: Timer, tolerated: u32) -> Self {
        let policy = AcquireFault::new(tolerated, timer);
        Self::new(bounds, Mode::AcquireFault, Some(Box::new(policy)))
    }

    pub fn manual(bounds: Bounds) -> Self {
        Self::new(bounds, Mode::Manual, None)
    }

    fn new(bounds: Bounds, configured_mode: Mode, policy: Option<Box<dyn Policy>>) -> Self {
        Self {
            bounds,
            configured_initial: bounds.initial,
            target: bounds.initial,
            reason: Reason(Why::Initial),
            configured_mode,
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
        match self.configured_mode {
            Mode::Adaptive if self.bounds.min == self.bounds.max => Mode::Fixed,
            Mode::Adaptive if self.switch.is_some() => Mode::Switched,
            mode => mode,
        }
    }

    /// How many items to keep alive: the target, and any that an experiment has set aside.
    pub fn keep(&self) -> usize {
        let keep = self.active_policy().map_or(0, Policy::keep);
        keep.clamp(self.target, self.bounds.max)
    }

    pub fn evidence(&self) -> Evidence {
        self.active_policy()
            .map(Policy::evidence)
            .unwrap_or_default()
    }

    /// Whether the policy would raise the target for callers who keep waiting.
    pub fn can_raise_target(&self) -> bool {
        self.is_automatic() && self.target < self.bounds.max && !self.evidence().is_limit_confirmed
    }

    /// How soon the policy wants another sample while callers wait, if it may grow for them.
    pub fn pace(&self, sample: &Sample) -> Option<Duration> {
        self.active_policy()?.pace(sample, self.bounds, self.target)
    }

    /// Until when the target and the items kept will stay as they are, if the pool's use does.
    /// `None` if the policy needs regular samples.
    pub fn rests_until(&self) -> Option<Duration> {
        match self.active_policy() {
            Some(policy) if self.keep() > self.bounds.min => policy.next_shrink(),
            _ => Some(Duration::MAX),
        }
    }

    /// When a switch ends by itself, or an experiment changes the size.
    pub fn next_step(&self) -> Option<Duration> {
        let switch_ends = self.switch.map(|switch| switch.until);
        switch_ends.or_else(|| self.active_policy()?.next_step())
    }

    /// While `warming`, the size does not fall below the initial capacity.
    pub fn observe(&mut self, sample: &Sample, warming: bool) -> Option<Change> {
        if self.switch.is_some_and(|switch| sample.now >= switch.until) {
            return self.resume(sample.now);
        }
        let mut bounds = self.bounds;
        if warming {
            bounds.min = bounds.initial.min(self.target);
        }
        let is_automatic = self.is_automatic();
        let policy = self.policy.as_mut().filter(|_| is_automatic)?;
        let step = policy.observe(sample, bounds, self.target)?;
        Some(Change {
            is_step: self.mode() == Mode::AcquireFault,
            ..self.apply(step)?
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
        let to = match self.configured_mode {
            Mode::Manual => switch.replaced,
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
        let bounds = Bounds::new(min, self.configured_initial, max)?;
        if std::mem::replace(&mut self.bounds, bounds) == bounds {
            return Ok(None);
        }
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
        if let Some(policy) = &mut self.policy {
            policy.restart(now, self.target);
        }
    }

    fn active_policy(&self) -> Option<&(dyn Policy + 'static)> {
        self.policy.as_deref().filter(|_| self.is_automatic())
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
