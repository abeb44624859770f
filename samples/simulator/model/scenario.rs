//! What is simulated: a server, the replicas of a service, and their callers. Times are seconds.

use std::f64::consts::{PI, TAU};

use fastrand::Rng;

use super::server::Capacity;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub capacity: Capacity,
    pub replicas: Vec<Replica>,
    /// Of each replica.
    pub load: Load,
    pub work: Work,
    pub client: Client,
    pub create_time: f64,
    pub min: usize,
    pub max: usize,
    pub shed_after: Option<f64>,
    pub length: f64,
    pub seed: u64,
}

/// A process with a pool of its own.
#[derive(Clone, Copy, Debug)]
pub struct Replica {
    pub starts_at: f64,
    /// How far ahead its wall clock is.
    pub clock_error: f64,
    /// From this time on, its wall clock is ahead by this much more.
    pub clock_step: (f64, f64),
    /// How much longer its requests take than the scenario's.
    pub work_factor: f64,
    /// Whether it has a plain pool, whatever the others have.
    pub is_plain: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Load {
    /// This many callers, each of whom asks again as soon as it is done.
    Loop(Steps),
    /// Random arrivals, at this rate a second.
    Arrivals(Steps),
    /// Random arrivals, at a rate that swings from `low` to `high` and back once a run.
    Daily { low: f64, high: f64 },
}

/// Whom a request is for.
#[derive(Clone, Copy, Debug)]
pub enum Client {
    Patient,
    /// It stops waiting after this time. A query that has begun runs to its end, for nobody.
    HangsUp(f64),
    /// The same, but the query is cancelled.
    Cancels(f64),
}

/// A value that changes for the last part of each period.
#[derive(Clone, Copy, Debug)]
pub struct Steps {
    pub usual: f64,
    pub changed: f64,
    pub changed_for: f64,
    pub period: f64,
}

/// What callers do with their leases.
#[derive(Clone, Copy, Debug)]
pub struct Work {
    /// The mean time of a request on a server with cores to spare.
    pub time: Steps,
    pub spread: Spread,
    pub quirk: Option<Quirk>,
}

#[derive(Clone, Copy, Debug)]
pub enum Spread {
    /// With this sigma.
    LogNormal(f64),
    /// This share of the time is exponentially distributed, and the rest is constant.
    Exponential(f64),
}

#[derive(Clone, Copy, Debug)]
pub enum Quirk {
    /// This share of the callers take a second lease while they hold the first.
    Nested { share: f64 },
    /// This share of the requests take `time`.
    SlowCalls { share: f64, time: f64 },
    /// During the last `held_for` of each period, this share of the requests block until its end.
    Lock {
        share: f64,
        held_for: f64,
        period: f64,
    },
    /// Once a period, this many more callers come and hold their leases for `time`.
    Reports {
        callers: usize,
        time: f64,
        period: f64,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub time: f64,
    /// The time of a second request, made while the lease of the first is held.
    pub nested: Option<f64>,
    /// The lease is held at least until then.
    pub blocked_until: f64,
}

impl Scenario {
    /// One pool of 2 to 80 items, for four minutes.
    pub fn new(capacity: Capacity, load: Load, work: Work) -> Self {
        Self {
            capacity,
            replicas: vec![Replica::default()],
            load,
            work,
            client: Client::Patient,
            create_time: 0.04,
            min: 2,
            max: 80,
            shed_after: None,
            length: 240.0,
            seed: 1,
        }
    }

    /// Zero for callers in a loop.
    pub fn arrival_rate(&self, at: f64) -> f64 {
        match self.load {
            Load::Loop(_) => 0.0,
            Load::Arrivals(rate) => rate.at(at),
            Load::Daily { low, high } => low + (high - low) * (PI * at / self.length).sin().powi(4),
        }
    }

    pub fn next_arrival(&self, after: f64, rng: &mut Rng) -> f64 {
        after + exponential(rng) / self.arrival_rate(after)
    }
}

impl Default for Replica {
    fn default() -> Self {
        Self {
            starts_at: 0.0,
            clock_error: 0.0,
            clock_step: (0.0, 0.0),
            work_factor: 1.0,
            is_plain: false,
        }
    }
}

impl Replica {
    pub fn wall_time(&self, at: f64) -> f64 {
        let (stepped_at, step) = self.clock_step;
        at + self.clock_error + if at >= stepped_at { step } else { 0.0 }
    }
}

impl Steps {
    pub fn new(usual: f64, changed: f64, changed_for: f64, period: f64) -> Self {
        Self {
            usual,
            changed,
            changed_for,
            period,
        }
    }

    pub fn constant(value: f64) -> Self {
        Self::new(value, value, 0.0, f64::MAX)
    }

    pub fn at(self, time: f64) -> f64 {
        match time % self.period < self.period - self.changed_for {
            true => self.usual,
            false => self.changed,
        }
    }

    pub fn most(self) -> f64 {
        self.usual.max(self.changed)
    }
}

impl Work {
    pub fn log_normal(time: Steps, sigma: f64) -> Self {
        Self {
            time,
            spread: Spread::LogNormal(sigma),
            quirk: None,
        }
    }

    pub fn with(self, quirk: Quirk) -> Self {
        let quirk = Some(quirk);
        Self { quirk, ..self }
    }

    pub fn draw(&self, at: f64, replica: &Replica, rng: &mut Rng) -> Request {
        let mean = self.time.at(at) * replica.work_factor;
        let mut request = Request::lasting(mean * self.spread.draw(rng));
        match self.quirk {
            Some(Quirk::Nested { share }) if rng.f64() < share => {
                request.nested = Some(mean * self.spread.draw(rng));
            }
            Some(Quirk::SlowCalls { share, time }) if rng.f64() < share => request.time = time,
            Some(Quirk::Lock {
                share,
                held_for,
                period,
            }) if rng.f64() < share && at % period >= period - held_for => {
                request.blocked_until = (at / period).ceil() * period;
            }
            _ => {}
        }
        request
    }
}

impl Request {
    pub fn lasting(time: f64) -> Self {
        Self {
            time,
            nested: None,
            blocked_until: 0.0,
        }
    }
}

impl Spread {
    /// Its mean is 1.
    fn draw(self, rng: &mut Rng) -> f64 {
        match self {
            Self::LogNormal(sigma) => {
                let normal = (2.0 * exponential(rng)).sqrt() * (TAU * rng.f64()).cos();
                (sigma * normal - sigma * sigma / 2.0).exp()
            }
            Self::Exponential(share) => 1.0 - share + share * exponential(rng),
        }
    }
}

fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}
