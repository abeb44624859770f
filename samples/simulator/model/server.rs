//! How a server slows down under load. Times are seconds.

use std::collections::BTreeMap;

#[derive(Clone, Debug)]
pub enum Capacity {
    /// Cores to spare: no request slows another.
    Ample,
    /// This many cores are shared by all requests in flight, so a request slows down when others
    /// arrive after it.
    Cores(usize),
    /// A request's time is set when it starts. Past a peak, throughput falls as the overload to
    /// the power `decay`. Each peak holds for one `phase`, in turn.
    Peaks {
        peaks: Vec<usize>,
        phase: f64,
        decay: f64,
    },
}

impl Capacity {
    /// The number of requests in flight at which throughput is highest, if there is one.
    pub fn peak(&self, at: f64) -> Option<usize> {
        match self {
            Self::Ample => None,
            Self::Cores(cores) => Some(*cores),
            Self::Peaks { peaks, phase, .. } => Some(peaks[(at / phase) as usize % peaks.len()]),
        }
    }

    /// How many times longer a request takes with this many in flight.
    pub fn slowdown(&self, in_flight: usize, at: f64) -> f64 {
        let overload = self
            .peak(at)
            .map_or(1.0, |peak| in_flight as f64 / peak as f64);
        let x = overload.max(1.0);
        match self {
            Self::Peaks { decay, .. } => x.powf(1.0 + decay),
            _ => x * (1.0 + 0.35 * x.ln() + 0.02 * (x - 1.0)),
        }
    }
}

/// The requests in flight on shared cores, each with a `T` to tell its caller by.
pub struct SharedCores<T> {
    capacity: Capacity,
    /// The work done for a request that had been there from the start, as of `updated_at`.
    progress: f64,
    updated_at: f64,
    slowdown: f64,
    /// By the progress at which each ends, in nanoseconds, and then by order of arrival.
    requests: BTreeMap<(u64, u64), T>,
    started: u64,
}

impl<T> SharedCores<T> {
    pub fn new(capacity: Capacity) -> Self {
        Self {
            capacity,
            progress: 0.0,
            updated_at: 0.0,
            slowdown: 1.0,
            requests: BTreeMap::new(),
            started: 0,
        }
    }

    /// Returns the key to cancel it by.
    pub fn start(&mut self, now: f64, time: f64, caller: T) -> (u64, u64) {
        self.advance(now);
        self.started += 1;
        let end = ((self.progress + time) * 1e9) as u64;
        self.requests.insert((end, self.started), caller);
        self.update_slowdown();
        (end, self.started)
    }

    pub fn cancel(&mut self, now: f64, key: (u64, u64)) {
        self.advance(now);
        self.requests.remove(&key);
        self.update_slowdown();
    }

    /// When the next request ends, unless another starts first.
    pub fn next_end(&self) -> Option<f64> {
        let (&(end, _), _) = self.requests.first_key_value()?;
        Some(self.updated_at + (end as f64 / 1e9 - self.progress).max(0.0) * self.slowdown)
    }

    /// Removes a request that has ended by `now`.
    pub fn pop_ended(&mut self, now: f64) -> Option<T> {
        let end = self.next_end().filter(|&end| end <= now)?;
        self.advance(end);
        let (_, caller) = self.requests.pop_first()?;
        self.update_slowdown();
        Some(caller)
    }

    fn advance(&mut self, now: f64) {
        self.progress += (now - self.updated_at) / self.slowdown;
        self.updated_at = now;
    }

    fn update_slowdown(&mut self) {
        self.slowdown = self.capacity.slowdown(self.requests.len(), self.updated_at);
    }
}
