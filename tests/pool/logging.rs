//! Log records, emitted in place or from the background logger.

use std::io::{self, Write};
use std::sync::{Arc, mpsc};
use std::thread;

use parking_lot::Mutex;
use ringpool::{Lease, Scale};
use tracing::Level;
use tracing::subscriber::{DefaultGuard, set_default};

use crate::backend::{Act, Backend, Call, blow_up};
use crate::support::*;

struct Sink<F>(Arc<F>);

impl<F: Fn(String)> Write for Sink<F> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        (self.0)(String::from_utf8_lossy(line).trim().to_owned());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives each record from this thread's dispatcher to `take`, as a line of text.
pub fn subscribe(take: impl Fn(String) + Send + Sync + 'static) -> DefaultGuard {
    let take = Arc::new(take);
    let format = tracing_subscriber::fmt().without_time().with_ansi(false);
    let format = format.with_max_level(Level::DEBUG);
    set_default(format.with_writer(move || Sink(take.clone())).finish())
}

#[tokio::test(start_paused = true)]
async fn records_name_the_pool_and_what_an_operator_needs() {
    let (backend, log) = (Backend::new(), Journal::new());
    let lines = log.clone();
    let _subscribed = subscribe(move |line| lines.push(line));
    let pool = warm(Sizing::Manual.builder(&backend, [1, 1, 2])).await;
    backend.plan(Call::Create, Act::Fail);
    pool.switch_to(Scale::Max).unwrap();
    run_others().await;
    finish(pool, &backend, 2).await;

    let lines = log.entries();
    for expected in [
        r#"INFO ringpool: warmed up pool="test""#,
        r#"INFO ringpool: target changed pool="test" from=1 to=2 reason="switched on request""#,
        concat!(
            r#"WARN ringpool: background work failed pool="test" operation=create "#,
            r#"error="create failed: the backend refused a Create""#
        ),
        r#"INFO ringpool: closed pool="test""#,
    ] {
        assert!(lines.iter().any(|line| line == expected), "{lines:#?}");
    }
}

/// The subscriber is not merely slow but stuck, so a caller that waited for it would never end.
#[tokio::test(start_paused = true)]
async fn a_stuck_subscriber_slows_nobody_loses_counted_records_and_is_flushed_by_close() {
    let (backend, log, events) = (Backend::new(), Journal::new(), Journal::new());
    let (stuck, until_dropped) = mpsc::channel::<()>();
    let (lines, until_dropped) = (log.clone(), Mutex::new(until_dropped));
    let subscribed = subscribe(move |line| {
        let _ = until_dropped.lock().recv();
        lines.push(line);
    });
    let builder = backend.builder().capacity(1).on_event(events.hook());
    let pool = builder.background_logger().build().unwrap();
    drop(subscribed);
    for _ in 0..2_000 {
        Lease::invalidate(pool.acquire().await.unwrap());
    }
    assert_eq!(log.entries().len(), 0);

    drop(stuck);
    finish(pool.clone(), &backend, 1).await;
    let (notices, records): (Vec<_>, Vec<_>) =
        (log.entries().into_iter()).partition(|line| line.contains("the log queue was full"));
    let dropped = pool.status().logs_dropped as usize;
    assert!((1_024..1_040).contains(&records.len()), "{}", records.len());
    assert_eq!(records.len() + dropped, events.entries().len());
    assert!(notices[0].contains("dropped="), "{notices:?}");
}

#[tokio::test(start_paused = true)]
async fn the_loggers_thread_emits_the_records_and_ends_with_the_pool() {
    for used in [false, true] {
        let (backend, threads, token) = (Backend::new(), Journal::new(), Arc::new(()));
        let (note, kept_by_subscriber) = (threads.hook(), Arc::clone(&token));
        let subscribed = subscribe(move |_| {
            let _ = &kept_by_subscriber;
            note(&thread::current().name().map(String::from));
        });
        let pool = backend.builder().background_logger().build().unwrap();
        drop(subscribed);
        if used {
            pool.warmup().await.unwrap();
        }
        drop(pool);
        run_others().await;
        eventually(|| Arc::strong_count(&token) == 1);
        let mut emitters = threads.pick(|name| name);
        emitters.dedup();
        assert_eq!(emitters, ["ringpool-log"][..usize::from(used)]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_panics_harms_nothing() {
    let backend = Backend::new();
    let _subscribed = subscribe(|_| blow_up());
    finish(warm(backend.builder()).await, &backend, 10).await;
    finish(
        warm(backend.builder().background_logger()).await,
        &backend,
        10,
    )
    .await;
}
