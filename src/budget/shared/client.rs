//! The protocol's two exchanges with a store: a renewal and a rebalance.

use std::error::Error as StdError;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::SystemTime;
use std::{iter, process};

use tokio::time::{Instant, timeout};

use super::format::{
    GRANT_PREFIX, HEADER_KEY, LaterVersion, REBALANCER_KEY, REPORT_PREFIX, Record, Report, VERSION,
};
use super::member::Reply;
use super::rebalance::Snapshot;
use super::timing::{REBALANCE, StoreTime, TIMEOUT};
use super::{BudgetRecord, BudgetStore};
use crate::BoxError;
use crate::unwind::contain_async;

#[derive(Debug, thiserror::Error)]
pub(super) enum Error {
    #[error("the store failed: {}", with_causes(&**.0))]
    Store(BoxError),
    #[error("the store did not answer within {TIMEOUT:?}")]
    TimedOut,
    #[error(transparent)]
    Format(#[from] LaterVersion),
}

/// Clients tend to keep the useful part deep in the chain: PostgreSQL's says "db error".
fn with_causes(error: &(dyn StdError + 'static)) -> String {
    let chain = iter::successors(Some(error), |&error| error.source());
    let messages: Vec<_> = chain.map(ToString::to_string).collect();
    messages.join(": ")
}

pub(super) struct Client {
    store: Box<dyn BudgetStore>,
    budget: Arc<str>,
    member: String,
}

/// What a renewal found.
pub(super) struct Renewal {
    pub sent: Instant,
    pub reply: Reply,
    /// When the store took the report.
    now: StoreTime,
    rebalancer: Option<BudgetRecord>,
}

impl Client {
    pub(super) fn new(budget: Arc<str>, store: Box<dyn BudgetStore>) -> Self {
        // Not `fastrand`, which a program may seed alike in all of its processes.
        let id = RandomState::new().hash_one((process::id(), SystemTime::now()));
        let member = format!("{id:016x}");
        Self {
            store,
            budget,
            member,
        }
    }

    /// Writes the report and reads the grant, in one request.
    pub(super) async fn renew(&self, report: &Report) -> Result<Renewal, Error> {
        let report_key = format!("{REPORT_PREFIX}{}", self.member);
        let grant_key = format!("{GRANT_PREFIX}{}", self.member);
        let others = [HEADER_KEY, REBALANCER_KEY, &grant_key];
        let sent = Instant::now();
        let records = bounded(async {
            let (budget, value) = (&self.budget, report.encode());
            let request = self.store.set_and_get(budget, &report_key, &value, &others);
            request.await.map_err(Error::Store)
        })
        .await?;

        let find = |key: &str| records.iter().find(|record| record.key == key);
        let written = find(&report_key)
            .ok_or_else(|| Error::Store("it did not return the record that was set".into()))?;
        Ok(Renewal {
            sent,
            reply: Reply {
                header: decode(find(HEADER_KEY))?,
                grant: decode(find(&grant_key))?,
            },
            now: written.written_at.into(),
            rebalancer: find(REBALANCER_KEY).cloned(),
        })
    }

    /// Rebalances the budget, unless another member does. With `take_turns`, that is settled first,
    /// which spares the store of a large fleet from being read whole by many at once.
    ///
    /// Returns the new header, and this member's grant if it changed.
    pub(super) async fn rebalance(
        &self,
        renewal: &Renewal,
        take_turns: bool,
    ) -> Result<Option<Reply>, Error> {
        bounded(async {
            if take_turns && !self.take_turn(renewal).await? {
                return Ok(None);
            }
            let records = (self.store.get_all(&self.budget).await).map_err(Error::Store)?;
            // A reading of the store's clock that is this old would look like an outage.
            if renewal.sent.elapsed() > TIMEOUT {
                return Ok(None);
            }
            self.commit(Snapshot::decode(&records)?, renewal.now).await
        })
        .await
    }

    async fn take_turn(&self, renewal: &Renewal) -> Result<bool, Error> {
        let last = renewal.rebalancer.as_ref();
        if last.is_some_and(|last| renewal.now.distance(last.written_at.into()) < REBALANCE) {
            return Ok(false);
        }
        let expected = last.map(|last| &*last.value);
        let value = format!("v{VERSION} member={} at={}", self.member, renewal.now.0);
        (self.store)
            .compare_and_set(&self.budget, REBALANCER_KEY, expected, &value, &[])
            .await
            .map_err(Error::Store)
    }

    async fn commit(&self, snapshot: Snapshot<'_>, now: StoreTime) -> Result<Option<Reply>, Error> {
        let expected = snapshot.header_text;
        let damaged =
            snapshot.damaged.len() + usize::from(expected.is_some() && snapshot.header.is_none());
        let rebalance = snapshot.rebalance(now);
        let (header, changes) = (rebalance.header.encode(), rebalance.changes());
        let is_committed = (self.store)
            .compare_and_set(&self.budget, HEADER_KEY, expected, &header, &changes)
            .await
            .map_err(Error::Store)?;
        if is_committed && damaged > 0 {
            let budget = &*self.budget;
            tracing::warn!(budget, damaged, "dropped a shared budget's damaged records");
        }
        let own = (rebalance.grants.iter()).find(|(member, _)| *member == self.member);
        Ok(is_committed.then_some(Reply {
            header: Some(rebalance.header),
            grant: own.map(|&(_, grant)| grant),
        }))
    }
}

fn decode<R: Record>(record: Option<&BudgetRecord>) -> Result<Option<R>, LaterVersion> {
    record.map_or(Ok(None), |record| R::decode(&record.value))
}

/// Limits the time of calls to the store, which is the user's code, and contains their panics.
async fn bounded<T>(calls: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let outcome = timeout(TIMEOUT, contain_async(calls)).await;
    (outcome.map_err(|_| Error::TimedOut)?).map_err(|panic| Error::Store(panic.into()))?
}
