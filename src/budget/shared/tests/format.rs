use super::super::BudgetRecord;
use super::super::format::{Grant, Header, LaterVersion, Record, Report};
use super::super::rebalance::Snapshot;
use super::super::timing::StoreTime;
use super::record;

/// A budget as version 1 stores it. The file never changes.
fn version_1() -> Vec<BudgetRecord> {
    let to_record = |line: &str| {
        let columns: Vec<_> = line.split('\t').collect();
        record(columns[0], columns[1].parse().unwrap(), columns[2])
    };
    include_str!("v1.tsv").lines().map(to_record).collect()
}

#[test]
fn version_1_is_read_whole_and_written_alike() {
    let records = version_1();
    let snapshot = Snapshot::decode(&records).unwrap();
    let at = |millis: u64| StoreTime(1_800_000_000_000 + millis);
    let header = Header {
        created: at(0),
        rebalanced: at(60_200),
        resumed: at(1),
        recovering: false,
        members: 2,
        total: 10,
    };
    let report = Report {
        term: 2,
        follows: at(4000),
        lost: 0,
        total: 12,
        pools: 3,
        limit: 10,
        held: 9,
        demand: 20,
        target: 25,
        waiting: 11,
    };
    let grant = Grant {
        term: 2,
        issued: at(60_200),
        permits: 6,
        share: 6,
        reserved: 10,
        since: at(4000),
    };
    assert_eq!(snapshot.header, Some(header));
    assert_eq!((snapshot.leases.len(), snapshot.damaged.len()), (2, 0));
    let lease = snapshot.leases[0];
    assert_eq!(
        (lease.member, lease.renewed),
        ("00000000000000a1", at(60_100))
    );
    assert_eq!((lease.report, lease.grant), (report, Some(grant)));

    assert_eq!(header.encode(), records[0].value);
    assert_eq!(report.encode(), records[2].value);
    assert_eq!(grant.encode(), records[3].value);
    assert_eq!(snapshot.rebalance(at(60_500)).changes(), []);
}

#[test]
fn a_later_version_of_any_record_is_refused() {
    for index in [0, 2, 3] {
        let mut records = version_1();
        records[index].value = "v2 anything".into();
        assert_eq!(Snapshot::decode(&records).unwrap_err(), LaterVersion(2));
    }
}

#[test]
fn unknown_fields_and_keys_are_ignored() {
    let mut records = version_1();
    records[2].value += " zone=eu-1 flag";
    records.push(record("notes", 0, "v7"));
    let snapshot = Snapshot::decode(&records).unwrap();
    assert_eq!((snapshot.leases.len(), snapshot.damaged.len()), (2, 0));
}

#[test]
fn damage_is_dropped_and_starts_a_recovery() {
    let report = &version_1()[2].value;
    let too_large = report.replace("held=9", "held=4294967296");
    for damage in [
        "",
        "v0",
        "v1",
        "vv",
        &too_large,
        &report.replace("held=9", "held=-9"),
    ] {
        let mut records = version_1();
        records[2].value = damage.into();
        let snapshot = Snapshot::decode(&records).unwrap();
        let rebalance = snapshot.rebalance(StoreTime(1_800_000_060_500));
        assert!(rebalance.header.recovering, "{damage}");
        let keys = ["report:00000000000000a1", "grant:00000000000000a1"];
        assert_eq!(rebalance.changes(), keys.map(|key| (key.into(), None)));
    }
}
