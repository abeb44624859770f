use std::time::Duration;

use tokio::time::Instant;

use super::super::format::{Count, Grant, Header, Report};
use super::super::member::{Member, Reply};
use super::super::timing::StoreTime;

fn reply(term: u64, issued: u64, permits: Count) -> Reply {
    let header = Header {
        members: 3,
        ..Header::default()
    };
    let grant = Grant {
        term,
        issued: StoreTime(issued),
        permits,
        ..Grant::default()
    };
    Reply {
        header: Some(header),
        grant: Some(grant),
    }
}

/// Renews as a process with two items, and returns what it would report next.
fn renew(member: &mut Member, at: Instant, reply: Reply) -> Report {
    let usage = Report {
        pools: 1,
        held: 2,
        ..Report::default()
    };
    member.renewed(member.report(usage), at, reply, at);
    member.report(usage)
}

#[test]
fn after_a_lapse_only_an_answer_to_the_new_term_allows_growth() {
    let (mut member, start) = (Member::default(), Instant::now());
    assert_eq!(renew(&mut member, start, reply(0, 1, 5)).limit, 5);
    let lapse = start + Duration::from_secs(8);
    assert_eq!(member.grow_until(), Some(lapse));

    let report = renew(&mut member, lapse, reply(0, 1, 5));
    assert_eq!((report.term, report.limit, report.lost), (1, 2, 0));
    assert_eq!(renew(&mut member, lapse, reply(0, 2, 9)).limit, 2);
    assert_eq!(renew(&mut member, lapse, reply(1, 3, 4)).limit, 4);
}

#[test]
fn an_older_grant_is_reported_as_a_loss_and_not_followed() {
    let (mut member, now) = (Member::default(), Instant::now());
    renew(&mut member, now, reply(0, 7, 2));
    let report = renew(&mut member, now, reply(0, 6, 10));
    assert_eq!((report.term, report.limit, report.lost), (1, 2, 3));
    assert_eq!(renew(&mut member, now, reply(1, 8, 2)).lost, 0);
}

#[test]
fn a_process_that_cannot_renew_may_reopen_the_items_that_broke_with_the_store() {
    let mut member = Member::default();
    renew(&mut member, Instant::now(), reply(0, 1, 5));
    member.stop_growth(0);
    assert_eq!((member.limit(), member.grow_until()), (2, None));
}
