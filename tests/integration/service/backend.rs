//! A backend that counts its items, and can be slow or down.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, UNIX_EPOCH};

use ringpool::{BoxError, Builder, Manager, Pool, async_trait};
use tokio::time::{Instant, sleep};

#[derive(Clone, Default)]
pub struct Backend(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub create_time: Duration,
    pub destroy_time: Duration,
    /// What creates fail with.
    pub outage: Option<String>,
    pub backpressure: Option<String>,
    pub created: usize,
    pub checked: usize,
    pub live: usize,
}

impl Backend {
    pub fn down(reason: &str) -> Self {
        let backend = Self::default();
        backend.state().outage = Some(reason.to_owned());
        backend
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap()
    }

    /// Its items are their serial numbers, from 1.
    pub fn builder(&self, name: &str) -> Builder<usize> {
        // With its jitter and its time of day fixed, a pool on paused time is the same in every run.
        fastrand::seed(1);
        let began = Instant::now();
        let builder = Pool::builder(name).wall_clock(move || UNIX_EPOCH + began.elapsed());
        builder.manager(self.clone())
    }
}

#[async_trait]
impl Manager for Backend {
    type Item = usize;

    async fn create(&self) -> Result<usize, BoxError> {
        let time = self.state().create_time;
        sleep(time).await;
        let mut state = self.state();
        if let Some(reason) = state.outage.clone() {
            return Err(reason.into());
        }
        state.live += 1;
        state.created += 1;
        Ok(state.created)
    }

    async fn check(&self, _: &mut usize) -> Result<(), BoxError> {
        self.state().checked += 1;
        Ok(())
    }

    async fn destroy(&self, _: usize) {
        let time = self.state().destroy_time;
        sleep(time).await;
        self.state().live -= 1;
    }

    fn backpressure(&self) -> Option<String> {
        self.state().backpressure.clone()
    }
}
