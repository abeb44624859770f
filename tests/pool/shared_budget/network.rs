//! A link that delays, loses and reorders messages.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use ringpool::{BoxError, BudgetRecord, BudgetStore, async_trait};
use tokio::time::sleep;

use super::Link;

pub struct Network {
    pub random: Mutex<fastrand::Rng>,
    /// Whether every request goes unanswered.
    pub is_silent: AtomicBool,
    pub is_lossy: AtomicBool,
}

/// It never loses two renewals in a row, as that would cut the process off alone.
pub struct LossyLink {
    link: Link,
    network: Arc<Network>,
    may_lose: AtomicBool,
}

impl LossyLink {
    pub fn new(link: Link, network: &Arc<Network>) -> Self {
        Self {
            link,
            network: Arc::clone(network),
            may_lose: AtomicBool::new(false),
        }
    }

    async fn send<T: Send + 'static>(
        &self,
        request: impl Future<Output = Result<T, BoxError>> + Send + 'static,
    ) -> Result<T, BoxError> {
        let draw = |range| self.network.random.lock().u64(range);
        let delay = |range| sleep(Duration::from_millis(draw(range)));
        let may_lose = self.may_lose.swap(false, Relaxed) && self.network.is_lossy.load(Relaxed);
        if self.network.is_silent.load(Relaxed) {
            return std::future::pending().await;
        }
        delay(0..60).await;
        match draw(0..30) {
            0 if may_lose => std::future::pending().await,
            1 if may_lose => request.await.and(Err("the reply was lost".into())),
            2 | 3 if may_lose => {
                let late = delay(500..2500);
                tokio::spawn(async move {
                    late.await;
                    request.await
                });
                Err("the request is still on its way".into())
            }
            _ => {
                let reply = request.await;
                delay(0..60).await;
                self.may_lose.store(reply.is_ok(), Relaxed);
                reply
            }
        }
    }
}

#[async_trait]
impl BudgetStore for LossyLink {
    async fn set_and_get(
        &self,
        _: &str,
        key: &str,
        value: &str,
        others: &[&str],
    ) -> Result<Vec<BudgetRecord>, BoxError> {
        let (link, key, value) = (self.link.clone(), key.to_owned(), value.to_owned());
        let others: Vec<_> = others.iter().map(|&key| key.to_owned()).collect();
        self.send(async move {
            let others: Vec<_> = others.iter().map(String::as_str).collect();
            link.set_and_get("", &key, &value, &others).await
        })
        .await
    }

    async fn get_all(&self, _: &str) -> Result<Vec<BudgetRecord>, BoxError> {
        let link = self.link.clone();
        self.send(async move { link.get_all("").await }).await
    }

    async fn compare_and_set(
        &self,
        _: &str,
        key: &str,
        expected: Option<&str>,
        value: &str,
        others: &[(String, Option<String>)],
    ) -> Result<bool, BoxError> {
        let (link, key, value) = (self.link.clone(), key.to_owned(), value.to_owned());
        let (expected, others) = (expected.map(str::to_owned), others.to_vec());
        self.send(async move {
            let swap = link.compare_and_set("", &key, expected.as_deref(), &value, &others);
            swap.await
        })
        .await
    }
}
