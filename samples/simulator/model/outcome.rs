//! What came of a run. Times are seconds.

use std::ops::Range;

use ringpool::Status;

#[derive(Default)]
pub struct Outcome {
    pub length: f64,
    /// The requests that reached their clients, in the order in which they finished.
    pub served: Vec<Call>,
    /// The callers whom a pool sent away, in order.
    pub failures: Vec<Call>,
    /// The most leases that were out at once.
    pub peak: usize,
    /// The first replica's status at even intervals, unless its pool is a plain one.
    pub frames: Vec<(f64, Status)>,
}

#[derive(Clone, Copy)]
pub struct Call {
    pub at: f64,
    pub waited: f64,
    pub replica: usize,
}

impl Outcome {
    /// The first quarter of a run is for starting up.
    pub fn counted(&self) -> Range<f64> {
        self.length / 4.0..self.length
    }

    pub fn served_during(&self, span: Range<f64>) -> &[Call] {
        let index = |time| self.served.partition_point(|served| served.at < time);
        &self.served[index(span.start)..index(span.end)]
    }

    /// Requests finished a second.
    pub fn throughput(&self, span: Range<f64>) -> f64 {
        self.served_during(span.clone()).len() as f64 / (span.end - span.start)
    }

    pub fn p99_wait(&self, span: Range<f64>) -> f64 {
        let mut waits = Vec::from_iter(self.served_during(span).iter().map(|it| it.waited));
        match waits.len() {
            0 => 0.0,
            len => {
                *waits
                    .select_nth_unstable_by(len * 99 / 100, f64::total_cmp)
                    .1
            }
        }
    }

    /// How many requests each of `replicas` finished in the counted time.
    pub fn by_replica(&self, replicas: usize) -> Vec<f64> {
        let mut counts = vec![0.0; replicas];
        for served in self.served_during(self.counted()) {
            counts[served.replica] += 1.0;
        }
        counts
    }

    pub fn item_seconds(&self) -> f64 {
        let sizes: usize = self.frames.iter().map(|(_, status)| status.size).sum();
        sizes as f64 * self.length / self.frames.len() as f64
    }
}
