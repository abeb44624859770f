//! The spans of waits and of background work.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use ringpool::{BoxError, Pool};
use tokio::time::{Instant, sleep, timeout};
use tracing::field::{Field, Visit};
use tracing::span::{Attributes, Id, Record};
use tracing::subscriber::{DefaultGuard, set_default};
use tracing::{Instrument, Subscriber, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::{LookupSpan, Registry};

use crate::backend::{Act, Backend, Call, blow_up};
use crate::support::*;

/// A closed span's ancestry and fields, and how long it was open.
type Closed = (String, Duration);

struct Recorder(Journal<Closed>);

struct Open(Instant, BTreeMap<&'static str, String>);

impl Visit for Open {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.1
            .insert(field.name(), format!("{value:?}").replace('"', ""));
    }
}

impl Layer<Registry> for Recorder {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, cx: Context<'_, Registry>) {
        let mut open = Open(Instant::now(), BTreeMap::new());
        attributes.record(&mut open);
        cx.span(id).unwrap().extensions_mut().insert(open);
    }

    fn on_record(&self, id: &Id, values: &Record<'_>, cx: Context<'_, Registry>) {
        values.record(
            cx.span(id)
                .unwrap()
                .extensions_mut()
                .get_mut::<Open>()
                .unwrap(),
        );
    }

    fn on_close(&self, id: Id, cx: Context<'_, Registry>) {
        let span = cx.span(&id).unwrap();
        let path = Vec::from_iter(span.scope().from_root().map(|span| span.name()));
        let Open(opened, fields) = span.extensions_mut().remove().unwrap();
        let fields = fields
            .iter()
            .map(|(name, value)| format!(" {name}={value}"));
        self.0.push((
            path.join("/") + &String::from_iter(fields),
            opened.elapsed(),
        ));
    }
}

fn record() -> (Journal<Closed>, DefaultGuard) {
    prepare_process();
    let spans = Journal::new();
    (
        spans.clone(),
        set_default(Registry::default().with(Recorder(spans))),
    )
}

fn named(spans: &Journal<Closed>, name: &str) -> Vec<Closed> {
    spans.pick(|span| span.0.contains(name).then_some(span))
}

#[tokio::test(start_paused = true)]
async fn only_an_acquire_that_waits_is_a_span_in_its_callers_trace() {
    let (spans, _recording) = record();
    let (_backend, pool) = fixed(1).await;
    let request = async {
        let lease = pool.acquire().await.unwrap();
        assert_eq!(named(&spans, "acquire"), []);
        pool.acquire().await.unwrap_err();
        pool.acquire_timeout(ms(10)).await.unwrap_err();
        timeout(ms(20), pool.acquire()).await.unwrap_err();
        let (lease, ()) = tokio::join!(pool.acquire(), async {
            sleep(ms(30)).await;
            drop(lease);
        });
        let (closed, ()) = tokio::join!(pool.acquire(), async {
            sleep(ms(40)).await;
            drop(timeout(ms(1), pool.close()).await);
        });
        assert!(lease.is_ok() && closed.is_err());
    };
    request.instrument(info_span!("request")).await;

    let outcomes = [
        ("timeout", 5_000),
        ("timeout", 10),
        ("cancelled", 20),
        ("acquired", 30),
        ("closed", 40),
    ];
    let expected = outcomes.map(|(outcome, waited)| {
        (
            format!("request/ringpool.acquire outcome={outcome} pool=test"),
            ms(waited),
        )
    });
    assert_eq!(named(&spans, "acquire"), expected);
}

#[tokio::test(start_paused = true)]
async fn background_work_has_traces_of_its_own() {
    let (spans, _recording) = record();
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Take(ms(7)));
    backend.plan(Call::Check, Act::Hang);
    let pool = backend.builder().capacity(1).build().unwrap();
    let request = async {
        pool.acquire().await.unwrap().dirty = true;
        sleep(ms(600)).await;
        pool.acquire().await.unwrap()
    };
    let _lease = request.instrument(info_span!("request")).await;

    let own = spans.pick(|span| (!span.0.starts_with("request")).then_some(span));
    let work = [
        ("create", "ok", 7),
        ("reset", "ok", 0),
        ("check", "error", 1_000),
        ("destroy", "ok", 0),
        ("create", "ok", 7),
    ];
    let expected = work.map(|(name, outcome, took)| {
        (
            format!("ringpool.{name} outcome={outcome} pool=test"),
            ms(took),
        )
    });
    assert_eq!(own, expected);
}

#[tokio::test(start_paused = true)]
async fn a_managers_own_spans_are_children_of_the_pools() {
    let (spans, _recording) = record();
    let connect = || async { Ok::<_, BoxError>(()) }.instrument(info_span!("connect"));
    let _pool = Pool::builder("test")
        .factory(connect)
        .build_warmup()
        .await
        .unwrap();
    assert_eq!(named(&spans, "connect")[0].0, "ringpool.create/connect");
}

#[tokio::test(start_paused = true)]
async fn a_subscriber_that_panics_over_a_span_harms_nothing() {
    struct Panicking(&'static str);

    impl Panicking {
        fn at(&self, call: &str) {
            if self.0 == call {
                blow_up();
            }
        }
    }

    impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Panicking {
        fn on_new_span(&self, _: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
            self.at("new");
        }

        fn on_record(&self, _: &Id, _: &Record<'_>, _: Context<'_, S>) {
            self.at("record");
        }

        fn on_enter(&self, _: &Id, _: Context<'_, S>) {
            self.at("enter");
        }

        fn on_exit(&self, _: &Id, _: Context<'_, S>) {
            self.at("exit");
        }

        fn on_close(&self, _: Id, _: Context<'_, S>) {
            self.at("close");
        }
    }

    for call in ["new", "record", "enter", "exit", "close"] {
        let backend = Backend::new();
        let _subscribed = set_default(Registry::default().with(Panicking(call)));
        finish(warm(backend.builder()).await, &backend, 10).await;
    }
}
