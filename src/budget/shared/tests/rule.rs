use super::super::format::{Count, Grant, Report};
use super::super::grants::{Lease, revise};
use super::super::timing::StoreTime;

const NOW: StoreTime = StoreTime(100_000);
const NAMES: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

/// A member that follows its grant of `held`, and has that many items.
fn settled(member: &str, held: Count, demand: Count) -> Lease<'_> {
    let grant = Grant {
        issued: StoreTime(1),
        permits: held,
        share: held,
        reserved: held,
        ..Grant::default()
    };
    let report = Report {
        follows: grant.issued,
        total: 100,
        pools: 1,
        limit: held,
        held,
        demand,
        target: demand,
        waiting: demand.saturating_sub(held),
        ..Report::default()
    };
    Lease {
        member,
        report,
        renewed: NOW,
        grant: Some(grant),
    }
}

fn apply(leases: &mut [Lease<'_>], total: Count) {
    for (member, grant) in revise(leases, total, NOW) {
        let lease = leases.iter_mut().find(|lease| lease.member == member);
        lease.unwrap().grant = Some(grant);
    }
}

/// Each member's share, and its permits, after one rebalance.
fn revised<const N: usize>(mut leases: [Lease<'_>; N], total: Count) -> [(Count, Count); N] {
    apply(&mut leases, total);
    leases.map(|lease| (lease.grant.unwrap().share, lease.grant.unwrap().permits))
}

#[test]
fn small_demands_are_met_and_large_ones_split_the_rest() {
    let leases = [settled("a", 0, 2), settled("b", 0, 50), settled("c", 0, 90)];
    assert_eq!(revised(leases, 20), [(2, 2), (9, 9), (9, 9)]);
}

#[test]
fn what_nobody_needs_keeps_idle_items_and_then_leaves_room_to_grow() {
    let mut idle = settled("a", 0, 1);
    idle.report.target = 6;
    let leases = [idle, settled("b", 0, 5), settled("c", 0, 1)];
    let shares = |total| revised(leases, total).map(|(share, _)| share);
    assert_eq!(shares(10), [4, 5, 1]);
    assert_eq!(shares(18), [6, 10, 2]);
    assert_eq!(shares(60), [20, 20, 20]);
}

#[test]
fn an_odd_permit_stays_where_it_is() {
    let leases = [settled("a", 3, 9), settled("b", 4, 9), settled("c", 3, 9)];
    assert_eq!(revise(&leases, 10, NOW), []);
}

#[test]
fn a_lowered_grant_frees_nothing_until_it_is_followed_and_the_items_are_gone() {
    let mut leases = [settled("a", 10, 10), settled("b", 0, 10)];
    apply(&mut leases, 10);
    // An earlier report, which may arrive late, proves nothing.
    (leases[0].report.limit, leases[0].report.held) = (2, 2);
    assert_eq!(revised(leases, 10), [(5, 5), (5, 0)]);

    leases[0].report.follows = NOW;
    (leases[0].report.limit, leases[0].report.held) = (5, 8);
    assert_eq!(revised(leases, 10), [(5, 5), (5, 2)]);
}

#[test]
fn the_living_share_what_a_silent_member_does_not_hold() {
    let mut leases = [settled("a", 6, 9), settled("b", 6, 9), settled("c", 0, 9)];
    leases[0].renewed = StoreTime(NOW.0 - 4000);
    assert_eq!(revised(leases, 12), [(6, 6), (3, 3), (3, 0)]);
    assert_eq!(revised(leases, 6), [(6, 6), (1, 1), (1, 0)]);
}

#[test]
fn no_rebalance_reserves_past_the_total_and_a_settled_fleet_has_it_all() {
    let mut random = fastrand::Rng::with_seed(1);
    let reserved = |leases: &[Lease<'_>]| leases.iter().map(Lease::reserved).sum::<Count>();
    for _ in 0..1500 {
        let total = random.u32(1..30);
        let mut leases: Vec<_> = (NAMES[..random.usize(1..=6)].iter())
            .map(|name| settled(name, random.u32(..10), random.u32(..12)))
            .collect();
        for _ in 0..8 {
            let before = reserved(&leases);
            apply(&mut leases, total);
            assert!(reserved(&leases) <= before.max(total), "{leases:#?}");
            for lease in &mut leases {
                let grant = lease.grant.unwrap();
                let report = &mut lease.report;
                (report.follows, report.limit) = (grant.issued, grant.permits);
                report.held = grant.permits;
            }
        }
        assert_eq!(reserved(&leases), total, "{leases:#?}");
    }
}
