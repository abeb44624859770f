//! From all of a budget's records to their next values: whose lease has ended, and whether anything
//! may be granted. It reads no clock and does no I/O.

use std::collections::BTreeMap;

use super::BudgetRecord;
use super::format::{
    GRANT_PREFIX, Grant, HEADER_KEY, Header, LaterVersion, REPORT_PREFIX, Record, Report,
};
use super::grants::{self, Lease};
use super::timing::{LEASE, RECOVERY, SILENCE, StoreTime};

/// A budget as it was read from the store.
#[derive(Debug, Default)]
pub(super) struct Snapshot<'a> {
    /// The header's text, damaged or not.
    pub header_text: Option<&'a str>,
    pub header: Option<Header>,
    pub leases: Vec<Lease<'a>>,
    /// The keys of reports and grants that make no sense.
    pub damaged: Vec<&'a str>,
}

/// What to write, if the header is still the one that was read.
#[derive(Debug)]
pub(super) struct Rebalance<'a> {
    pub header: Header,
    /// The grants that change, by member.
    pub grants: Vec<(&'a str, Grant)>,
    pub removed_keys: Vec<String>,
}

impl<'a> Snapshot<'a> {
    pub(super) fn decode(records: &'a [BudgetRecord]) -> Result<Self, LaterVersion> {
        let mut snapshot = Self::default();
        let mut grants = BTreeMap::new();
        for record in records {
            let (key, value) = (&*record.key, &*record.value);
            if key == HEADER_KEY {
                snapshot.header_text = Some(value);
                snapshot.header = Header::decode(value)?;
            } else if let Some(member) = key.strip_prefix(GRANT_PREFIX) {
                grants.insert(member, (key, Grant::decode(value)?));
            } else if let Some(member) = key.strip_prefix(REPORT_PREFIX) {
                match Report::decode(value)? {
                    Some(report) => snapshot.leases.push(Lease {
                        member,
                        report,
                        renewed: record.written_at.into(),
                        grant: None,
                    }),
                    None => snapshot.damaged.push(key),
                }
            }
        }
        for lease in &mut snapshot.leases {
            if let Some(&(_, Some(grant))) = grants.get(lease.member) {
                lease.grant = Some(grant);
                grants.remove(lease.member);
            }
        }
        snapshot.damaged.extend(grants.values().map(|(key, _)| key));
        Ok(snapshot)
    }

    /// `now` was read from the store's clock a moment before the snapshot was taken.
    pub(super) fn rebalance(mut self, now: StoreTime) -> Rebalance<'a> {
        let mut header = self.next_header(now);
        let mut removed_keys: Vec<_> = self.damaged.iter().map(|&key| key.to_owned()).collect();
        let mut grants = Vec::new();
        if !header.recovering {
            for ended in self.end_leases(&header) {
                removed_keys.push(format!("{REPORT_PREFIX}{}", ended.member));
                removed_keys.push(format!("{GRANT_PREFIX}{}", ended.member));
            }
        }

        let active = self.reports().filter(|report| report.is_active());
        header.members = active.clone().count() as u64;
        header.total = active.map(|report| report.total).min().unwrap_or(0);
        if !header.recovering {
            grants = grants::revise(&self.leases, header.total, header.rebalanced);
        }
        Rebalance {
            header,
            grants,
            removed_keys,
        }
    }

    /// Advances the header's time, and starts or ends a recovery.
    fn next_header(&self, now: StoreTime) -> Header {
        let mut header = self.header.unwrap_or(Header {
            created: now,
            ..Header::default()
        });
        let was_out_of_reach = self.header.is_none() || header.rebalanced.distance(now) > SILENCE;
        header.rebalanced = match was_out_of_reach {
            true => now,
            false => now.max(header.rebalanced.next()),
        };

        // Members that have seen data lost say how many there were, so it is known when all are back.
        let witnesses = self.leases.iter().filter(|lease| lease.reports_loss());
        let expected = witnesses.clone().map(|lease| lease.report.lost).max();
        let is_new_loss =
            !header.recovering && witnesses.clone().any(|lease| !lease.is_silent(now));
        let returned = witnesses.filter(|lease| lease.report.is_active()).count() as u64;

        if was_out_of_reach || is_new_loss || !self.damaged.is_empty() {
            header.resumed = header.rebalanced;
            header.recovering = true;
        }
        let some_are_missing = expected.is_some_and(|expected| returned < expected);
        let wait = if some_are_missing { LEASE } else { RECOVERY };
        header.recovering &= header.resumed.distance(header.rebalanced) < wait;
        header
    }

    /// Removes and returns the leases that have run out.
    fn end_leases(&mut self, header: &Header) -> Vec<Lease<'a>> {
        let now = header.rebalanced;
        // A holder that is back shows that the store was away, so the others get a whole lease to
        // return in. If none is, it was the fleet that had stopped.
        let is_back = |lease: &Lease<'_>| !lease.is_silent(now) && lease.report.claim() > 0;
        if header.resumed.distance(now) < LEASE && self.leases.iter().any(is_back) {
            return Vec::new();
        }
        let has_ended = |lease: &mut Lease<'_>| lease.renewed.distance(now) > LEASE;
        self.leases.extract_if(.., has_ended).collect()
    }

    fn reports(&self) -> impl Iterator<Item = &Report> + Clone {
        self.leases.iter().map(|lease| &lease.report)
    }
}

impl Rebalance<'_> {
    /// The changes to records other than the header.
    pub(super) fn changes(&self) -> Vec<(String, Option<String>)> {
        let removed = self.removed_keys.iter().map(|key| (key.clone(), None));
        let written = (self.grants.iter())
            .map(|(member, grant)| (format!("{GRANT_PREFIX}{member}"), Some(grant.encode())));
        removed.chain(written).collect()
    }
}
