//! Plays a scenario on a paused runtime, with a task for each caller.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::outcome::Call;
use super::pools::AnyPool;
use super::scenario::Request;
use super::server::SharedCores;
use super::{Capacity, Client, Contender, Load, Outcome, Quirk, Scenario};

/// How many times in a run the status is recorded.
const FRAMES: u32 = 600;

struct World {
    scenario: Scenario,
    pools: Vec<AnyPool>,
    start: Instant,
    state: Mutex<State>,
    request_started: Notify,
}

struct State {
    cores: SharedCores<oneshot::Sender<()>>,
    in_flight: usize,
    rounding: Rng,
    outcome: Outcome,
}

impl Scenario {
    /// Every contender meets the same arrivals, with the same requests.
    pub fn run(&self, contender: Contender) -> Outcome {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build();
        // The pool draws from the thread's generator.
        fastrand::seed(self.seed);
        runtime.expect("a runtime").block_on(async {
            let mut rng = Rng::with_seed(self.seed);
            let clock = (Instant::now(), 1.8e9 + 1e4 * rng.f64());
            let mut pools = Vec::new();
            for &replica in &self.replicas {
                pools.push(AnyPool::new(contender, self, replica, clock).await);
            }
            let world = Arc::new(World {
                scenario: self.clone(),
                pools,
                start: Instant::now(),
                state: Mutex::new(State {
                    cores: SharedCores::new(self.capacity.clone()),
                    in_flight: 0,
                    rounding: rng.fork(),
                    outcome: Outcome::default(),
                }),
                request_started: Notify::new(),
            });
            tokio::spawn(Arc::clone(&world).run_cores());
            for replica in 0..self.replicas.len() {
                tokio::spawn(Arc::clone(&world).run_replica(replica, rng.fork()));
            }
            world.record().await
        })
    }

    /// Tries the fixed sizes that could be best, for the best and its counted throughput.
    pub fn best_fixed(&self) -> (usize, f64) {
        let replicas = self.replicas.len();
        let mut sizes = match &self.capacity {
            Capacity::Ample => vec![self.max],
            Capacity::Cores(cores) => vec![cores / replicas, cores.div_ceil(replicas)],
            Capacity::Peaks { peaks, .. } if peaks.len() == 1 => peaks.clone(),
            Capacity::Peaks { peaks, .. } => [&peaks[..], &[8, 16, 32, 64]].concat(),
        };
        sizes
            .iter_mut()
            .for_each(|size| *size = (*size).clamp(self.min.max(1), self.max));
        sizes.sort_unstable();
        sizes.dedup();
        let results = sizes.into_iter().map(|size| {
            let outcome = self.run(Contender::Plain(size));
            (size, outcome.throughput(outcome.counted()))
        });
        results
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .expect("at least one size")
    }
}

impl World {
    fn now(&self) -> f64 {
        self.start.elapsed().as_secs_f64()
    }

    fn instant(&self, at: f64) -> Instant {
        self.start + Duration::from_secs_f64(at)
    }

    async fn record(&self) -> Outcome {
        let length = self.scenario.length;
        for frame in 1..=FRAMES {
            let at = length * f64::from(frame) / f64::from(FRAMES);
            sleep_until(self.instant(at)).await;
            if let AnyPool::Adaptive(pool) = &self.pools[0] {
                self.state.lock().outcome.frames.push((at, pool.status()));
            }
        }
        let outcome = std::mem::take(&mut self.state.lock().outcome);
        Outcome { length, ..outcome }
    }

    async fn run_replica(self: Arc<Self>, replica: usize, mut rng: Rng) {
        let scenario = &self.scenario;
        let mut next = scenario.replicas[replica].starts_at;
        sleep_until(self.instant(next)).await;
        if let Some(Quirk::Reports {
            callers,
            time,
            period,
        }) = scenario.work.quirk
        {
            tokio::spawn(Arc::clone(&self).report(replica, callers, time, period));
        }
        if let Load::Loop(workers) = scenario.load {
            for worker in 0..workers.most() as usize {
                let is_on_duty = move |at| (worker as f64) < workers.at(at);
                tokio::spawn(Arc::clone(&self).work(replica, is_on_duty, rng.fork()));
            }
            return;
        }
        loop {
            next = scenario.next_arrival(next, &mut rng);
            sleep_until(self.instant(next)).await;
            let request = scenario
                .work
                .draw(next, &scenario.replicas[replica], &mut rng);
            self.spawn_call(replica, request);
        }
    }

    async fn work(self: Arc<Self>, replica: usize, is_on_duty: impl Fn(f64) -> bool, mut rng: Rng) {
        let Scenario { work, replicas, .. } = &self.scenario;
        loop {
            let now = self.now();
            match is_on_duty(now) {
                true => {
                    self.call(replica, work.draw(now, &replicas[replica], &mut rng))
                        .await
                }
                false => sleep_until(self.instant(now.floor() + 1.0)).await,
            }
        }
    }

    async fn report(self: Arc<Self>, replica: usize, callers: usize, time: f64, period: f64) {
        for round in 0_u32.. {
            sleep_until(self.instant((f64::from(round) + 0.5) * period)).await;
            (0..callers).for_each(|_| self.spawn_call(replica, Request::lasting(time)));
        }
    }

    fn spawn_call(self: &Arc<Self>, replica: usize, request: Request) {
        let world = Arc::clone(self);
        tokio::spawn(async move { world.call(replica, request).await });
    }

    async fn call(&self, replica: usize, request: Request) {
        let (hangs_up_at, cancel_at) = match self.scenario.client {
            Client::Patient => (None, None),
            Client::HangsUp(after) => (Some(self.now() + after), None),
            Client::Cancels(after) => (Some(self.now() + after), Some(self.now() + after)),
        };
        let (mut leases, mut waited) = ([None, None], 0.0);
        let call = |waited| Call {
            at: self.now(),
            waited,
            replica,
        };
        for (lease, time) in leases
            .iter_mut()
            .zip([request.time].into_iter().chain(request.nested))
        {
            let asked_at = self.now();
            let Some(acquired) = self.until(hangs_up_at, self.pools[replica].acquire()).await
            else {
                return;
            };
            *lease = acquired;
            waited += self.now() - asked_at;
            if lease.is_none() {
                self.state.lock().outcome.failures.push(call(waited));
                return;
            }
            self.query(time, request.blocked_until, cancel_at).await;
        }
        if hangs_up_at.is_none_or(|at| self.now() < at) {
            self.state.lock().outcome.served.push(call(waited));
        }
    }

    async fn until<R>(&self, end: Option<f64>, work: impl Future<Output = R>) -> Option<R> {
        match end {
            Some(end) => timeout_at(self.instant(end), work).await.ok(),
            None => Some(work.await),
        }
    }

    async fn query(&self, time: f64, blocked_until: f64, cancel_at: Option<f64>) {
        let (now, capacity) = (self.now(), &self.scenario.capacity);
        let in_flight = {
            let mut state = self.state.lock();
            state.in_flight += 1;
            state.outcome.peak = state.outcome.peak.max(state.in_flight);
            state.in_flight
        };
        if let Capacity::Cores(_) = capacity {
            let (ended, on_end) = oneshot::channel();
            let key = self.state.lock().cores.start(now, time, ended);
            self.request_started.notify_one();
            if self.until(cancel_at, on_end).await.is_none() {
                self.state.lock().cores.cancel(self.now(), key);
                self.request_started.notify_one();
            }
        } else {
            let time = (time * capacity.slowdown(in_flight, now)).max(blocked_until - now);
            // Timers count whole milliseconds. Rounding at random keeps the mean of shorter times.
            let millis = (time * 1000.0 + self.state.lock().rounding.f64()) as u64;
            if millis > 0 {
                self.until(cancel_at, sleep(Duration::from_millis(millis)))
                    .await;
            }
        }
        self.state.lock().in_flight -= 1;
    }

    async fn run_cores(self: Arc<Self>) {
        loop {
            let next_end = {
                let cores = &mut self.state.lock().cores;
                // A timer can end a rounding error before the time that it stands for.
                while let Some(ended) = cores.pop_ended(self.now() + 1e-6) {
                    let _ = ended.send(());
                }
                cores.next_end().unwrap_or(self.scenario.length + 1.0)
            };
            let _ = timeout_at(self.instant(next_end), self.request_started.notified()).await;
        }
    }
}
