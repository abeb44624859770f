//! The task that renews a process's lease, and sets its budget's limit to match.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::client::{Client, Error};
use super::format::{Count, Report};
use super::member::Member;
use super::timing::{RENEWAL, RETRY};
use crate::Budget;

/// Busy pools change the usage all the time, and each look at it takes their budget's lock.
const CHANGES_GATHER: Duration = Duration::from_millis(10);

/// What the task tells the rest of the process.
#[derive(Default)]
pub(super) struct Progress {
    /// Why the last exchange with the store failed, if it did.
    pub error: Mutex<Option<String>>,
    /// Whether the store has been told that the process has no pool, or cannot be told.
    pub is_released: watch::Sender<bool>,
}

pub(super) struct Task {
    name: Arc<str>,
    total: Count,
    client: Client,
    member: Member,
    progress: Arc<Progress>,
    /// When the last renewal began.
    attempted: Option<Instant>,
    has_failed: bool,
}

impl Task {
    pub(super) fn new(
        name: Arc<str>,
        total: usize,
        client: Client,
        progress: Arc<Progress>,
    ) -> Self {
        Self {
            name,
            total: count(total),
            client,
            member: Member::default(),
            progress,
            attempted: None,
            has_failed: false,
        }
    }

    /// Renews until `budget` finds that the budget is gone. Keeping hold of it would prevent that.
    pub(super) async fn run(&mut self, budget: impl Fn() -> Option<Budget>) {
        // The last renewal may have been on another runtime's clock.
        self.attempted = None;
        while let Some(budget) = budget() {
            self.pause(&budget).await;
            self.progress.is_released.send_replace(false);
            let report = self.report(&budget);
            let outcome = self.exchange(&budget, report).await;
            self.publish(outcome.err());
            let is_told = !report.is_active() || self.has_failed;
            if is_told && budget.usage().pools == 0 {
                self.progress.is_released.send_replace(true);
            }
        }
    }

    /// Waits until the next renewal is due.
    async fn pause(&mut self, budget: &Budget) {
        let Some(attempted) = self.attempted else {
            return;
        };
        // Processes that start together drift apart.
        let longest = if self.has_failed { RETRY } else { RENEWAL };
        let due = attempted + longest.mul_f64(1.0 - fastrand::f64() / 5.0);
        let earliest = due.min(attempted + self.member.short_pause());
        loop {
            let report = self.report(budget);
            // The process may be about to exit.
            if !report.is_active() && !*self.progress.is_released.borrow() {
                return;
            }
            if !self.has_failed && self.member.is_urgent(&report) {
                return sleep_until(earliest).await;
            }
            if timeout_at(due, budget.changed()).await.is_err() || Instant::now() >= due {
                return;
            }
            sleep(CHANGES_GATHER).await;
        }
    }

    fn report(&mut self, budget: &Budget) -> Report {
        let mut usage = budget.usage();
        if usage.pools == 0 {
            usage = budget.set_limit(0, None);
            self.member.release();
        }
        self.member.report(Report {
            total: self.total,
            pools: count(usage.pools),
            held: count(usage.held),
            demand: count(usage.demand),
            target: count(usage.target),
            waiting: count(budget.status().callers_waiting),
            ..Report::default()
        })
    }

    async fn exchange(&mut self, budget: &Budget, report: Report) -> Result<(), Error> {
        self.attempted = Some(Instant::now());
        let renewal = self.client.renew(&report).await.inspect_err(|_| {
            self.member.stop_growth(count(budget.usage().held));
            self.apply(budget);
        })?;

        let had_seen_loss = self.member.has_seen_loss();
        (self.member).renewed(report, renewal.sent, renewal.reply, Instant::now());
        self.apply(budget);
        if self.member.has_seen_loss() && !had_seen_loss {
            let budget = &*self.name;
            tracing::warn!(budget, "a shared budget's store has lost its data");
        }

        let take_turns = !self.member.is_in_small_fleet();
        if let Some(reply) = self.client.rebalance(&renewal, take_turns).await? {
            self.member.follow(reply);
            self.apply(budget);
        }
        Ok(())
    }

    fn apply(&self, budget: &Budget) {
        budget.set_limit(self.member.limit() as usize, self.member.grow_until());
    }

    /// Logs only the start and the end of a run of failures.
    fn publish(&mut self, error: Option<Error>) {
        let (budget, error) = (&*self.name, error.map(|error| error.to_string()));
        match (&error, self.has_failed) {
            (Some(error), false) => tracing::warn!(budget, error, "cannot renew a shared budget"),
            (None, true) => tracing::info!(budget, "a shared budget is renewed again"),
            _ => {}
        }
        self.has_failed = error.is_some();
        *self.progress.error.lock() = error;
    }
}

fn count(number: usize) -> Count {
    number.try_into().unwrap_or(Count::MAX)
}
