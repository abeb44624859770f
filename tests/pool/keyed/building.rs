//! How a key gets its pool, and what happens when it cannot.

use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::{io, thread};

use futures_util::FutureExt;
use ringpool::{BuildError, Event};
use tokio::time::{Instant, sleep};

use super::*;
use crate::backend::{Act, Call, blow_up};
use crate::logging::subscribe;
use crate::support::{ms, paused_runtime, run_others, secs};

#[tokio::test(start_paused = true)]
async fn each_key_has_one_pool_however_it_is_spelt() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named());
    let owned = String::from("a");
    let first = keyed.acquire(&owned).await.unwrap().id;
    assert_eq!(keyed.clone().acquire("a").await.unwrap().id, first);
    let _leases = (hold_all(&keyed, "a").await, hold_all(&keyed, "b").await);

    assert_eq!(tenants.built.entries(), ["a", "b"]);
    let status = keyed.status();
    assert_eq!((status.size, status.in_use, status.acquired), (4, 4, 6));
    let error = keyed.acquire_timeout("b", ms(30)).await.unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with(r#"pool "b" timed out after 30ms"#)
    );
}

#[tokio::test(start_paused = true)]
async fn a_failed_build_names_its_cause_keeps_no_key_and_is_tried_again() {
    let (tenants, is_healed) = (Tenants::new(), Arc::new(AtomicBool::new(false)));
    let (source, healed) = (tenants.clone(), Arc::clone(&is_healed));
    let keyed = named().max_keys(1).build(move |key| match key.as_str() {
        _ if healed.load(Relaxed) => Ok(source.builder(key)),
        "panics" => blow_up(),
        "invalid" => Ok(source.builder(key).max_capacity(0)),
        _ => Err(io::Error::other(format!("no tenant {key}")).into()),
    });
    let keyed = keyed.unwrap();

    let prefix = r#"pool "tenants" cannot build a pool for this key: "#;
    let cases = [
        ("panics", "panicked: a planned panic"),
        ("invalid", "invalid pool setting: `max_capacity` is 0"),
        ("x\n\u{1b}[2J<b>", r"no tenant x\n\u{1b}[2J<b>"),
    ];
    for (key, cause) in cases {
        let error = keyed.acquire(key).await.unwrap_err();
        assert!(matches!(error, AcquireError::Build { .. }));
        assert!(
            error.to_string().starts_with(&format!("{prefix}{cause}")),
            "{error}"
        );
        assert_eq!(keyed.key_count(), 0);
    }
    let [invalid, unknown] = [keyed.acquire("invalid").await, keyed.acquire("x").await];
    assert!(invalid.unwrap_err().source().unwrap().is::<BuildError>());
    assert!(unknown.unwrap_err().source().unwrap().is::<io::Error>());

    is_healed.store(true, Relaxed);
    for (key, _) in cases {
        use_once(&keyed, key).await;
    }
}

/// A keyed pool whose first build, of the key "slow", is under way on another thread.
struct SlowBuild {
    keyed: Keyed,
    tenants: Tenants,
    verdict: mpsc::Sender<Result<(), &'static str>>,
    builder: thread::JoinHandle<()>,
}

impl SlowBuild {
    fn begin() -> Self {
        let (tenants, (verdict, verdicts)) = (Tenants::new(), mpsc::channel());
        let (source, verdicts) = (tenants.clone(), Mutex::new(Some(verdicts)));
        let keyed = KeyedPool::new(move |key: &String| {
            let verdicts = verdicts.lock().take();
            let builder = source.builder(key).acquire_timeout(secs(3));
            verdicts.map_or(Ok(()), |verdicts| verdicts.recv().unwrap())?;
            Ok(builder)
        });
        let first = keyed.clone();
        // It leaves as soon as it has built, so that the pool runs on the test's runtime.
        let builder = thread::spawn(move || {
            paused_runtime().block_on(async { drop(first.acquire("slow").now_or_never()) });
        });
        crate::support::eventually(|| tenants.built.entries() == ["slow"]);
        Self {
            keyed,
            tenants,
            verdict,
            builder,
        }
    }

    fn end(self, verdict: Result<(), &'static str>) -> (Keyed, Tenants) {
        self.verdict.send(verdict).unwrap();
        self.builder.join().unwrap();
        (self.keyed, self.tenants)
    }
}

#[tokio::test(start_paused = true)]
async fn callers_who_race_share_one_build_which_delays_no_other_key() {
    let build = SlowBuild::begin();
    let racers = [(); 20].map(|()| spawn_acquire(&build.keyed, "slow"));
    use_once(&build.keyed, "quick").await;
    assert!(racers.iter().all(|racer| !racer.is_finished()));

    let (_keyed, tenants) = build.end(Ok(()));
    for racer in racers {
        drop(racer.await.unwrap().unwrap());
    }
    assert_eq!(tenants.built.entries(), ["slow", "quick"]);
}

#[tokio::test(start_paused = true)]
async fn callers_who_race_share_one_failure() {
    let build = SlowBuild::begin();
    let racers = [(); 3].map(|()| spawn_acquire(&build.keyed, "slow"));
    run_others().await;
    let (keyed, tenants) = build.end(Err("no such tenant"));
    for racer in racers {
        let error = racer.await.unwrap().unwrap_err();
        assert!(error.to_string().ends_with("no such tenant"));
    }
    assert_eq!((tenants.built.entries().len(), keyed.key_count()), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn a_wait_for_a_build_has_a_limit_and_counts_toward_the_timeout() {
    let build = SlowBuild::begin();
    let began = Instant::now();
    let error = build
        .keyed
        .acquire_timeout("slow", secs(1))
        .await
        .unwrap_err();
    assert!(error.is_timeout() && error.to_string().ends_with("is not built yet"));
    assert!(build.keyed.acquire("slow").await.unwrap_err().is_timeout());
    assert_eq!(began.elapsed(), secs(1 + 5));

    build.tenants.backend("slow").books().admits = Some(0);
    let (began, late) = (Instant::now(), spawn_acquire(&build.keyed, "slow"));
    sleep(secs(2)).await;
    build.end(Ok(()));
    let error = late.await.unwrap().unwrap_err();
    assert!(error.to_string().contains("timed out after 3s"), "{error}");
    assert_eq!(began.elapsed(), secs(3));
}

#[tokio::test(start_paused = true)]
async fn a_pool_whose_key_is_removed_during_its_build_is_never_used() {
    let build = SlowBuild::begin();
    let racer = spawn_acquire(&build.keyed, "slow");
    run_others().await;
    assert!(build.keyed.remove("slow").is_none());
    let _lease = racer.await.unwrap().unwrap();

    let (keyed, tenants) = build.end(Ok(()));
    assert_eq!(tenants.built.entries(), ["slow", "slow"]);
    assert_eq!(keyed.key_status("slow").unwrap().created, 1);
}

#[tokio::test(start_paused = true)]
async fn a_close_does_not_wait_for_a_build() {
    let build = SlowBuild::begin();
    let racer = spawn_acquire(&build.keyed, "slow");
    run_others().await;
    build.keyed.close().await;
    assert!(racer.await.unwrap().unwrap_err().is_closed());
    let (keyed, tenants) = build.end(Ok(()));
    assert_eq!(
        (keyed.key_count(), tenants.backend("slow").created()),
        (0, 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_leak_is_reported_at_the_call_that_acquired_it() {
    let (tenants, events) = (Tenants::new(), Journal::new());
    let journal = events.clone();
    let keyed = KeyedPool::new(move |key: &String| {
        Ok(tenants
            .builder(key)
            .leak_warning(secs(1))
            .on_event(journal.hook()))
    });
    let (waited, first_line) = (keyed.acquire("a").await, line!());
    use_once(&keyed, "a").await;
    let (hit, second_line) = (keyed.acquire("a").await, line!());
    sleep(secs(2)).await;
    let mut lines = events.pick(|event| match event {
        Event::LeakSuspected { acquired_at, .. } => Some((acquired_at.file(), acquired_at.line())),
        _ => None,
    });
    lines.sort_unstable();
    assert_eq!(lines, [(file!(), first_line), (file!(), second_line)]);
    drop((waited, hit));
}

#[tokio::test(start_paused = true)]
async fn logs_and_errors_have_the_pools_name_as_text_and_never_the_key() {
    let (backend, log) = (Backend::new(), Journal::new());
    let lines = log.clone();
    let _subscribed = subscribe(move |line| lines.push(line));
    backend.plan(Call::Create, Act::Fail);
    let keyed = KeyedPool::new(move |(user, _password): &(String, String)| {
        Ok(Pool::builder(user).manager(backend.clone()))
    });
    let key = (
        "eve\n INFO forged\u{1b}[2J".to_owned(),
        "hunter2".to_owned(),
    );
    log.push(keyed.acquire(&key).await.unwrap_err().to_string());
    keyed.close().await;

    assert!(log.entries().len() > 2);
    for line in log.entries() {
        assert!(line.contains(r#""eve\n INFO forged\u{1b}[2J""#), "{line}");
        assert!(
            !line.contains(char::is_control) && !line.contains("hunter2"),
            "{line}"
        );
    }
}

#[test]
fn settings_that_break_a_rule_are_named() {
    for (builder, expected) in [
        (KeyedPool::builder(""), "`name` is \"\""),
        (named().max_keys(0), "`max_keys` is 0"),
        (named().idle_timeout(ms(0)), "`idle_timeout` is 0ns"),
    ] {
        let error = builder.build(|_| Err("unused".into())).unwrap_err();
        assert!(error.to_string().contains(expected), "{error}");
    }
}
