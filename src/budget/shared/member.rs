//! One process's side of the protocol: what it reports, and which grants it follows. It reads no
//! clock and does no I/O.

use std::time::Duration;

use tokio::time::Instant;

use super::format::{Count, Grant, Header, Report};
use super::timing::{LEASE_RELIED_ON, SMALL_FLEET, StoreTime, short_pause};

#[derive(Debug, Default)]
pub(super) struct Member {
    term: u64,
    /// The grant of this term that it follows.
    grant: Option<Grant>,
    limit: Count,
    /// See [`Report::lost`].
    lost: u64,
    header: Option<Header>,
    /// The last report that the store took, and when that was sent.
    renewal: Option<(Report, Instant)>,
    is_growth_stopped: bool,
}

impl Member {
    /// How many items the process may have.
    pub(super) fn limit(&self) -> Count {
        self.limit
    }

    /// When the process must stop growing if it has not renewed again.
    pub(super) fn grow_until(&self) -> Option<Instant> {
        let (_, sent) = self.renewal.filter(|_| !self.is_growth_stopped)?;
        Some(sent + LEASE_RELIED_ON)
    }

    /// Completes `usage`, which has the fields that describe the process's pools.
    pub(super) fn report(&self, usage: Report) -> Report {
        Report {
            term: self.term,
            follows: self.grant.map_or(StoreTime(0), |grant| grant.issued),
            lost: self.lost,
            limit: self.limit,
            ..usage
        }
    }

    /// Gives up every permit. A new term lets them be granted to others with no further exchange.
    pub(super) fn release(&mut self) {
        if self.limit > 0 || self.renewal.is_some_and(|(last, _)| last.pools > 0) {
            self.limit = 0;
            self.start_term();
        }
    }

    /// Lowers the limit to what the process has. That includes what it had at its last renewal,
    /// since whatever took the store away may have broken those items too.
    pub(super) fn stop_growth(&mut self, held: Count) {
        // An item that is being replaced later on must not lower it again.
        if self.is_growth_stopped {
            return;
        }
        let had = self.renewal.map_or(0, |(report, _)| report.held);
        self.limit = self.limit.min(held.max(had).max(1));
        self.is_growth_stopped = true;
    }

    /// Takes in the store's reply to `report`.
    pub(super) fn renewed(&mut self, report: Report, sent: Instant, reply: Reply, now: Instant) {
        let has_lapsed = (self.renewal).is_some_and(|(_, last)| now >= last + LEASE_RELIED_ON);
        let is_header_lost = self.header.is_some_and(|seen| {
            (reply.header).is_none_or(|header| {
                header.created != seen.created || header.rebalanced < seen.rebalanced
            })
        });
        let is_grant_lost = (self.grant)
            .is_some_and(|seen| reply.grant.is_none_or(|grant| grant.issued < seen.issued));

        let is_loss = is_header_lost || (is_grant_lost && !has_lapsed);
        if is_loss {
            self.lost = self.lost.max(self.members()).max(1);
        }
        // After a lapse the grant may look sound, while a rebalance that ends it is on its way.
        if is_loss || has_lapsed {
            self.stop_growth(report.held);
            self.start_term();
        }
        self.renewal = Some((report, sent));
        self.follow(reply);
    }

    /// Follows the grant, if it answers a report of this term.
    pub(super) fn follow(&mut self, reply: Reply) {
        self.header = reply.header;
        if let Some(grant) = reply.grant.filter(|grant| grant.term == self.term) {
            self.grant = Some(grant);
            self.limit = grant.permits;
            self.lost = 0;
            self.is_growth_stopped = false;
        }
    }

    /// Whether to renew early: somebody may be waiting to hear `report`, or permits are on their way.
    pub(super) fn is_urgent(&self, report: &Report) -> bool {
        let Some((last, _)) = self.renewal else {
            return false;
        };
        let is_short = |report: &Report| report.demand > report.limit;
        let is_starved = |report: &Report| report.waiting > 0 && report.limit == 0;
        let expects_more = self.grant.is_none_or(|grant| grant.share > grant.permits);
        report.term != last.term
            || report.claim() < last.claim()
            || report.is_active() != last.is_active()
            || (is_short(report) && (expects_more || report.demand > last.demand))
            || (is_starved(report) && !is_starved(&last))
    }

    pub(super) fn short_pause(&self) -> Duration {
        short_pause(self.members())
    }

    /// A member with no grant may be one of thousands that the header does not count yet.
    pub(super) fn is_in_small_fleet(&self) -> bool {
        self.members() <= SMALL_FLEET && self.grant.is_some()
    }

    /// Whether it has seen the store lose data, and has had no grant since.
    pub(super) fn has_seen_loss(&self) -> bool {
        self.lost > 0
    }

    fn members(&self) -> u64 {
        self.header.map_or(0, |header| header.members)
    }

    fn start_term(&mut self) {
        self.term += 1;
        self.grant = None;
    }
}

/// The records that concern one member.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reply {
    pub header: Option<Header>,
    pub grant: Option<Grant>,
}
