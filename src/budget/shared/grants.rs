//! The allocation rule: each member's share, and how much of it can be granted now.

use std::cmp::Reverse;

use super::format::{Count, Grant, Report};
use super::shares::fill;
use super::timing::{SILENCE, StoreTime, TIME_SLICE};

/// What the store has on one member.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lease<'a> {
    pub member: &'a str,
    pub report: Report,
    pub renewed: StoreTime,
    pub grant: Option<Grant>,
}

/// Who comes first when there are fewer permits than members that want one.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    InTimeSlice,
    Waiting { since: StoreTime },
    PastTimeSlice { since: Reverse<StoreTime> },
    Idle,
}

impl Lease<'_> {
    pub(super) fn is_silent(&self, now: StoreTime) -> bool {
        self.renewed.distance(now) > SILENCE
    }

    pub(super) fn reports_loss(&self) -> bool {
        self.report.lost > 0 && self.binding_grant().is_none()
    }

    /// The grant, unless the member has disowned it by starting another term.
    fn binding_grant(&self) -> Option<Grant> {
        self.grant.filter(|grant| grant.term >= self.report.term)
    }

    fn permits(&self) -> Count {
        let grant = self.binding_grant();
        grant.map_or(self.report.limit, |grant| grant.permits)
    }

    fn share(&self) -> Count {
        let grant = self.binding_grant();
        grant.map_or(self.report.limit, |grant| grant.share)
    }

    /// The most that the member can be holding. Until it reports that it follows its latest grant,
    /// it may be following any earlier one.
    pub(super) fn reserved(&self) -> Count {
        let report = &self.report;
        report.claim().max(match self.binding_grant() {
            Some(grant) if (grant.term, grant.issued) == (report.term, report.follows) => {
                grant.permits
            }
            Some(grant) => grant.reserved,
            None => 0,
        })
    }

    fn priority(&self, now: StoreTime) -> Priority {
        let since = self.grant.map_or(now, |grant| grant.since);
        match (self.share(), self.permits()) {
            (0, _) if self.report.waiting > 0 => Priority::Waiting { since },
            (0, _) => Priority::Idle,
            // Its time starts when the permit arrives.
            (_, 0) => Priority::InTimeSlice,
            _ if since.distance(now) < TIME_SLICE => Priority::InTimeSlice,
            _ => Priority::PastTimeSlice {
                since: Reverse(since),
            },
        }
    }

    fn next_grant(&self, share: Count, permits: Count, now: StoreTime) -> Grant {
        let binding = self.binding_grant();
        let unchanged = binding.filter(|grant| grant.permits == permits);
        // If the store's clock is set back, the grant must not look like an old one.
        let reissued = binding.map_or(now, |grant| now.max(grant.issued.next()));
        let same_spell = (self.grant).filter(|grant| (grant.permits == 0) == (permits == 0));
        Grant {
            term: binding.map_or(self.report.term, |grant| grant.term),
            issued: unchanged.map_or(reissued, |grant| grant.issued),
            permits,
            share,
            reserved: self.reserved().max(permits),
            since: same_spell.map_or(now, |grant| grant.since),
        }
    }
}

/// Returns the grants that must change, by member.
pub(super) fn revise<'a>(
    leases: &[Lease<'a>],
    total: Count,
    now: StoreTime,
) -> Vec<(&'a str, Grant)> {
    let (silent, mut live): (Vec<&Lease<'_>>, Vec<_>) =
        leases.iter().partition(|lease| lease.is_silent(now));

    // Equals keep their order from one rebalance to the next, so that permits do not move in vain.
    let wanting = live.iter().filter(|lease| lease.report.demand > 0).count() as u64;
    // What the silent hold cannot be called back. But it must not cost a live member its last permit.
    let divisible = u64::from(total).saturating_sub(sum_reserved(&silent));
    let divisible = divisible.max(wanting.min(total.into()));
    if wanting > divisible {
        live.sort_by_cached_key(|lease| (lease.priority(now), lease.member));
    } else {
        live.sort_by_key(|lease| (Reverse(lease.share()), lease.member));
    }

    let shares = shares(&live, divisible);
    let free = u64::from(total).checked_sub(sum_reserved(&silent) + sum_reserved(&live));
    let permits = permits(&live, &shares, free);
    (live.iter().zip(shares).zip(permits))
        .map(|((lease, share), permits)| (lease, lease.next_grant(share, permits, now)))
        .filter(|(lease, grant)| lease.grant != Some(*grant))
        .map(|(lease, grant)| (lease.member, grant))
        .collect()
}

/// Divides all of `spare`, so that a member can grow a little without asking first.
fn shares(leases: &[&Lease<'_>], mut spare: u64) -> Vec<Count> {
    let needs: [fn(&Report) -> Count; 4] = [
        |report| report.demand,
        |report| report.target,
        |report| report.demand.saturating_mul(2),
        |report| report.total,
    ];
    let mut shares = vec![0; leases.len()];
    for need in needs {
        let cap = |report: &Report| if report.pools > 0 { need(report) } else { 0 };
        let caps: Vec<_> = leases.iter().map(|lease| cap(&lease.report)).collect();
        spare = fill(&mut shares, &caps, spare);
    }
    shares
}

/// Moves each member toward its share, as far as the `free` permits go. There is no such number if
/// more than the total is reserved, and then nobody gains.
fn permits(leases: &[&Lease<'_>], shares: &[Count], free: Option<u64>) -> Vec<Count> {
    let within_share = |amount: fn(&Lease<'_>) -> Count| -> Vec<Count> {
        let pairs = leases.iter().zip(shares);
        pairs
            .map(|(lease, &share)| amount(lease).min(share))
            .collect()
    };
    let Some(free) = free else {
        return within_share(|lease| lease.permits());
    };
    let mut permits = within_share(|lease| lease.reserved());
    let free = fill(
        &mut permits,
        &within_share(|lease| lease.report.demand),
        free,
    );
    fill(&mut permits, shares, free);
    permits
}

fn sum_reserved(leases: &[&Lease<'_>]) -> u64 {
    let reserved = leases.iter().map(|lease| u64::from(lease.reserved()));
    reserved.sum()
}
