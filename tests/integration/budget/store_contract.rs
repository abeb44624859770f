//! What every `BudgetStore` must do.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use ringpool::{BudgetRecord, BudgetStore};
use tokio::time::timeout;

use crate::proxy::Proxy;

const AWKWARD: &str = "'); drop table ringpool_budgets; -- \"{a,b}\" \\ * \r\nFLUSHALL\r\n %d é";

/// The keys and values, in order.
pub fn pairs(records: &[BudgetRecord]) -> Vec<(&str, &str)> {
    let mut pairs: Vec<_> = records.iter().map(|it| (&*it.key, &*it.value)).collect();
    pairs.sort_unstable();
    pairs
}

/// A budget as version 1 stores it: each record's key, time in milliseconds, and value.
pub fn version_1() -> Vec<(&'static str, u64, &'static str)> {
    let lines = include_str!("../../../src/budget/shared/tests/v1.tsv").lines();
    let columns = lines.map(|line| line.split('\t').collect::<Vec<_>>());
    columns
        .map(|it| (it[0], it[1].parse().unwrap(), it[2]))
        .collect()
}

pub async fn assert_holds_version_1(store: &impl BudgetStore) {
    let records = store.get_all("orders").await.unwrap();
    assert_eq!(records.len(), version_1().len());
    for (key, millis, value) in version_1() {
        let written_at = SystemTime::UNIX_EPOCH + Duration::from_millis(millis);
        assert!(
            records.contains(&BudgetRecord::new(key, value, written_at)),
            "{records:?}"
        );
    }
}

/// Each store that `open` returns has a connection of its own.
pub async fn check<S: BudgetStore>(open: impl Fn() -> S) {
    // First, so that they also race to set the store up.
    one_of_many_racers_wins(&[(); 8].map(|()| open())).await;
    let store = open();
    records_are_stamped_and_read_back(&store).await;
    changes_are_made_only_on_a_match(&store).await;
    text_stays_text(&store).await;
}

async fn one_of_many_racers_wins(stores: &[impl BudgetStore]) {
    let mut last = None;
    for round in 0..10 {
        let expected = last.as_deref();
        let race = stores.iter().enumerate().map(|(racer, store)| async move {
            let value = format!("{round} {racer}");
            let others = [("copy".to_owned(), Some(value.clone()))];
            let swap = store.compare_and_set("race", "key", expected, &value, &others);
            swap.await.unwrap().then_some(value)
        });
        let winners: Vec<_> = join_all(race).await.into_iter().flatten().collect();
        let [winner] = <[String; 1]>::try_from(winners).unwrap();
        let records = stores[0].get_all("race").await.unwrap();
        assert_eq!(pairs(&records), [("copy", &*winner), ("key", &*winner)]);
        last = Some(winner);
    }
}

async fn records_are_stamped_and_read_back(store: &impl BudgetStore) {
    assert_eq!(store.get_all("stamps").await.unwrap(), []);
    for (key, value) in [("a", "old"), ("b", "1 2"), ("c", "unread")] {
        store.set_and_get("stamps", key, value, &[]).await.unwrap();
    }
    let before = SystemTime::now() - Duration::from_millis(1);
    let records = store
        .set_and_get("stamps", "a", "new", &["b", "z"])
        .await
        .unwrap();
    assert_eq!(pairs(&records), [("a", "new"), ("b", "1 2")]);
    let written = records.iter().find(|record| record.key == "a").unwrap();
    assert!((before..=SystemTime::now()).contains(&written.written_at));
    assert!(store.get_all("stamps").await.unwrap().contains(written));
}

async fn changes_are_made_only_on_a_match(store: &impl BudgetStore) {
    let swap = async |expected, value, others: &[(String, Option<String>)]| {
        let swap = store.compare_and_set("swaps", "key", expected, value, others);
        swap.await.unwrap()
    };
    let many = |value: Option<&str>| -> Vec<_> {
        let change = |n: usize| (n.to_string(), value.map(str::to_owned));
        (0..5000).map(change).collect()
    };
    assert!(!swap(Some(""), "first", &many(Some("no"))).await);
    assert!(swap(None, "", &many(Some(""))).await);
    assert!(!swap(None, "second", &many(None)).await);
    assert!(!swap(Some("other"), "second", &many(None)).await);
    assert_eq!(store.get_all("swaps").await.unwrap().len(), 5001);
    assert!(swap(Some(""), "second", &many(None)).await);
    assert_eq!(
        pairs(&store.get_all("swaps").await.unwrap()),
        [("key", "second")]
    );
}

async fn text_stays_text(store: &impl BudgetStore) {
    for budget in [AWKWARD, "", "*", "race:key"] {
        store
            .set_and_get(budget, AWKWARD, AWKWARD, &[])
            .await
            .unwrap();
        let others = [("NULL".to_owned(), Some(AWKWARD.to_owned()))];
        let swap = store.compare_and_set(budget, AWKWARD, Some(AWKWARD), budget, &others);
        assert!(swap.await.unwrap());
        let records = store.get_all(budget).await.unwrap();
        assert_eq!(pairs(&records), [(AWKWARD, budget), ("NULL", AWKWARD)]);
    }
    assert_eq!(store.get_all("race").await.unwrap().len(), 2);
}

/// `store` goes through `proxy`.
pub async fn check_reconnects(store: &impl BudgetStore, proxy: &Proxy) {
    store
        .set_and_get("network", "key", "value", &[])
        .await
        .unwrap();
    proxy.silence();
    let unanswered = timeout(Duration::from_millis(100), store.get_all("network")).await;
    assert!(unanswered.is_err());
    proxy.heal();
    assert_eq!(store.get_all("network").await.unwrap().len(), 1);

    proxy.cut();
    assert!(store.get_all("network").await.is_err());
    proxy.heal();
    assert_eq!(store.get_all("network").await.unwrap().len(), 1);
}
