//! Made-up backends and callers around a real pool. On paused time, a run takes no real waiting and
//! depends on its seed alone.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ringpool::{BoxError, Builder, Lease, Pool, Status};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until};

/// How many times in a run the pool's status is recorded.
const FRAMES: u32 = 600;

/// Serves up to its peak side by side, and gets slower for all when given more.
#[derive(Clone, Debug)]
pub struct Backend {
    /// The mean service time, when not overloaded.
    pub latency: Duration,
    /// The share of a service time that is exponentially distributed; the rest is constant.
    pub noise: f64,
    /// The concurrency with the best throughput. Each holds for one `phase`, in turn.
    pub peaks: Vec<usize>,
    pub phase: Duration,
    /// Past the peak, throughput falls as the overload to this power.
    pub decay: f64,
    pub create_time: Duration,
}

impl Backend {
    pub fn peak(&self, at: Duration) -> usize {
        self.peaks[at.div_duration_f64(self.phase) as usize % self.peaks.len()]
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Load {
    /// This many callers, each of whom asks again as soon as it is done.
    Loop(usize),
    /// Random arrivals, at a rate a second that swings from `low` to `high` and back once a run.
    Arrivals { low: f64, high: f64 },
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub backend: Backend,
    pub load: Load,
    pub length: Duration,
    pub seed: u64,
}

#[derive(Default)]
pub struct Outcome {
    /// When each request was finished, and how long it had waited for its item.
    pub served: Vec<(Duration, Duration)>,
    /// The most requests that the backend had at once.
    pub peak: usize,
    /// At even intervals.
    pub frames: Vec<(Duration, Status)>,
}

impl Outcome {
    /// Requests finished a second, from `start` on.
    pub fn throughput(&self, start: Duration) -> f64 {
        let count = self.served_during(start..Duration::MAX).len();
        count as f64 / (self.length() - start).as_secs_f64()
    }

    pub fn served_during(&self, span: Range<Duration>) -> &[(Duration, Duration)] {
        let index = |time| self.served.partition_point(|&(at, _)| at < time);
        &self.served[index(span.start)..index(span.end)]
    }

    pub fn p99_wait(&self, span: Range<Duration>) -> Duration {
        let mut waits: Vec<_> = self
            .served_during(span)
            .iter()
            .map(|&(_, wait)| wait)
            .collect();
        waits.sort_unstable();
        waits
            .get(waits.len() * 99 / 100)
            .copied()
            .unwrap_or_default()
    }

    pub fn item_seconds(&self) -> f64 {
        let sizes: usize = self.frames.iter().map(|(_, status)| status.size).sum();
        sizes as f64 * (self.length() / FRAMES).as_secs_f64()
    }

    pub fn length(&self) -> Duration {
        self.frames.last().map_or(Duration::ZERO, |&(at, _)| at)
    }
}

struct World {
    pool: Pool<()>,
    scenario: Scenario,
    start: Instant,
    state: Mutex<State>,
}

struct State {
    rng: fastrand::Rng,
    in_service: usize,
    outcome: Outcome,
}

impl Scenario {
    /// Runs the scenario against a pool sized by `configure`, on a paused runtime of its own.
    pub fn run(&self, configure: impl FnOnce(Builder<()>) -> Builder<()>) -> Outcome {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime
            .enable_time()
            .start_paused(true)
            .build()
            .expect("a runtime");
        // The pool draws its jitter from the thread's generator.
        fastrand::seed(self.seed);
        let create_time = self.backend.create_time;
        let builder = Pool::builder("simulated").factory(move || async move {
            sleep(create_time).await;
            Ok::<_, BoxError>(())
        });
        runtime.block_on(async {
            let pool = configure(builder)
                .build_warmup()
                .await
                .expect("valid settings");
            let state = Mutex::new(State {
                rng: fastrand::Rng::with_seed(self.seed),
                in_service: 0,
                outcome: Outcome::default(),
            });
            let (scenario, start) = (self.clone(), Instant::now());
            Arc::new(World {
                pool,
                scenario,
                start,
                state,
            })
            .record()
            .await
        })
    }

    /// Zero for callers in a loop.
    pub fn arrival_rate(&self, at: Duration) -> f64 {
        let Load::Arrivals { low, high } = self.load else {
            return 0.0;
        };
        let angle = std::f64::consts::PI * at.div_duration_f64(self.length);
        low + (high - low) * angle.sin().powi(4)
    }

    /// Sweeps fixed sizes up to `max`, for the best and its throughput from `start` on.
    pub fn best_fixed(&self, max: usize, start: Duration) -> (usize, f64) {
        let ladder =
            std::iter::successors(Some(2), |size| Some(size * 2)).take_while(|&size| size < max);
        let peaks = self.backend.peaks.iter().map(|&peak| peak.min(max));
        let mut sizes: Vec<_> = ladder.chain(peaks).chain([max]).collect();
        sizes.sort_unstable();
        sizes.dedup();
        let results = sizes
            .into_iter()
            .map(|size| (size, self.run(|pool| pool.capacity(size)).throughput(start)));
        results
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .expect("at least one size")
    }
}

impl World {
    async fn record(self: Arc<Self>) -> Outcome {
        let mut callers = JoinSet::new();
        match self.scenario.load {
            Load::Loop(count) => (0..count).for_each(|_| {
                callers.spawn(Arc::clone(&self).call_in_a_loop());
            }),
            Load::Arrivals { .. } => {
                callers.spawn(Arc::clone(&self).arrive());
            }
        }
        for frame in 1..=FRAMES {
            let at = self.scenario.length * frame / FRAMES;
            sleep_until(self.start + at).await;
            let status = self.pool.status();
            self.state.lock().outcome.frames.push((at, status));
        }
        std::mem::take(&mut self.state.lock().outcome)
    }

    async fn call_in_a_loop(self: Arc<Self>) {
        loop {
            Arc::clone(&self).call().await;
        }
    }

    async fn arrive(self: Arc<Self>) {
        let mut next = Duration::ZERO;
        loop {
            let rate = self.scenario.arrival_rate(next);
            next += Duration::from_secs_f64(self.state.lock().exponential() / rate);
            sleep_until(self.start + next).await;
            tokio::spawn(Arc::clone(&self).call());
        }
    }

    async fn call(self: Arc<Self>) {
        let Ok(lease) = self.pool.acquire().await else {
            return;
        };
        let service_time = self.begin_service();
        if !service_time.is_zero() {
            sleep(service_time).await;
        }
        let mut state = self.state.lock();
        state.in_service -= 1;
        state
            .outcome
            .served
            .push((self.start.elapsed(), Lease::elapsed(&lease)));
    }

    fn begin_service(&self) -> Duration {
        let Backend {
            latency,
            noise,
            decay,
            ..
        } = self.scenario.backend;
        let peak = self.scenario.backend.peak(self.start.elapsed());
        let mut state = self.state.lock();
        state.in_service += 1;
        state.outcome.peak = state.outcome.peak.max(state.in_service);
        let overload = (state.in_service as f64 / peak as f64).max(1.0);
        let factor = overload.powf(1.0 + decay) * (1.0 - noise + noise * state.exponential());
        // Timers count whole milliseconds. Rounding at random keeps the mean of shorter times.
        let millis = latency.as_secs_f64() * 1000.0 * factor + state.rng.f64();
        Duration::from_millis(millis as u64)
    }
}

impl State {
    fn exponential(&mut self) -> f64 {
        -(1.0 - self.rng.f64()).ln()
    }
}
