//! Copies a pool's or a queue's figures to the `metrics` recorder.
//!
//! An exporter with an idle timeout deletes a metric that has not been updated for that long, and
//! the metric's handle then leads nowhere. So one thread repeats every update each 250 ms, which
//! keeps quiet metrics alive, and each update looks its handles up again, which brings back any
//! that were deleted all the same. A recorder that is local to another thread cannot be asked, and
//! is reached through the handles that it gave out last.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;
use std::{mem, ptr, thread};

use metrics::{
    Counter, Gauge, Histogram, Key, Label, Level, Metadata, Recorder, Unit, with_recorder,
};
use parking_lot::Mutex;

use crate::unwind::contain;

const PERIOD: Duration = Duration::from_millis(250);
static METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, Some(module_path!()));

/// The metrics of one kind of thing, whose figures are an `S`.
pub(crate) struct Definitions<S: 'static> {
    pub gauges: &'static [Metric<Read<S, usize>>],
    pub counters: &'static [Metric<Read<S, u64>>],
    pub histograms: &'static [Metric<()>],
    /// Gauges that do not add up, and that are registered only once they have a value.
    pub ratios: &'static [Metric<Read<S, Option<f64>>>],
}

type Read<S, V> = fn(&S) -> V;

/// One metric, whose value `read` takes from the figures.
pub(crate) struct Metric<R> {
    name: &'static str,
    description: &'static str,
    unit: Option<Unit>,
    label: Option<(&'static str, &'static str)>,
    read: R,
}

impl<R> Metric<R> {
    pub const fn new(name: &'static str, description: &'static str, read: R) -> Self {
        Self {
            name,
            description,
            unit: None,
            label: None,
            read,
        }
    }

    pub const fn unit(mut self, unit: Unit) -> Self {
        self.unit = Some(unit);
        self
    }

    /// A label beside those of the series, so that several metrics can share a name.
    pub const fn label(mut self, key: &'static str, value: &'static str) -> Self {
        self.label = Some((key, value));
        self
    }

    fn key(&self, labels: &[Label]) -> Key {
        let own = self.label.map(|(key, value)| Label::new(key, value));
        let labels = Vec::from_iter(labels.iter().cloned().chain(own));
        Key::from_parts(self.name, labels).to_retained()
    }
}

/// The metrics of one pool or queue. Series with equal labels add up, and one that is dropped
/// takes its share out of the gauges.
///
/// Every method runs the recorder's code, so none is called under a pool's or a queue's lock.
pub(crate) struct Series<S: 'static>(Arc<Shared<S>>);

struct Shared<S: 'static> {
    definitions: &'static Definitions<S>,
    labels: Vec<Label>,
    /// Held while the recorder is updated, so that older figures never follow newer ones.
    latest: Mutex<Figures>,
    first: Registration,
    /// With the recorder that was installed later, if there was none at first.
    late: OnceLock<Registration>,
}

/// In the order of the definitions.
struct Figures {
    gauges: Vec<usize>,
    counters: Vec<u64>,
    ratios: Vec<Option<f64>>,
}

impl<S> Series<S> {
    /// Registers the metrics with the current recorder. Their values come with `publish`.
    pub fn new(definitions: &'static Definitions<S>, labels: Vec<Label>) -> Self {
        Self(Arc::new(Shared {
            first: with_recorder(|recorder| Registration::new(recorder, definitions, &labels)),
            late: OnceLock::new(),
            latest: Mutex::new(Figures {
                gauges: vec![0; definitions.gauges.len()],
                counters: vec![0; definitions.counters.len()],
                ratios: vec![None; definitions.ratios.len()],
            }),
            definitions,
            labels,
        }))
    }

    /// Has the latest figures repeated in the background. An owner that is [`watch`]ed needs none
    /// of this.
    pub fn keep_alive(&self) {
        watch(Arc::<Shared<S>>::downgrade(&self.0));
    }

    /// Sends the figures that `sample` returns. It runs under the series' lock.
    pub fn publish(&self, sample: impl FnOnce() -> S) {
        let Definitions {
            gauges,
            counters,
            ratios,
            ..
        } = self.0.definitions;
        self.0.update(|latest| {
            let sample = sample();
            for (value, gauge) in latest.gauges.iter_mut().zip(*gauges) {
                *value = (gauge.read)(&sample);
            }
            for (total, counter) in latest.counters.iter_mut().zip(*counters) {
                // A sample that was taken outside the lock may be older than the last.
                *total = (counter.read)(&sample).max(*total);
            }
            for (value, ratio) in latest.ratios.iter_mut().zip(*ratios) {
                *value = (ratio.read)(&sample);
            }
        });
    }

    /// Adds a sample to the histogram with this index in the definitions.
    pub fn record(&self, histogram: usize, duration: Duration) {
        self.0.with_registration(|registration, recorder| {
            let (handle, key) = &registration.histograms[histogram];
            let renewed = recorder.map(|recorder| recorder.register_histogram(key, &METADATA));
            renewed.as_ref().unwrap_or(handle).record(duration);
        });
    }
}

impl<S> Drop for Series<S> {
    fn drop(&mut self) {
        self.0.update(|latest| latest.gauges.fill(0));
    }
}

impl<S> Shared<S> {
    fn update(&self, change: impl FnOnce(&mut Figures)) {
        let mut latest = self.latest.lock();
        change(&mut latest);
        self.with_registration(|registration, recorder| registration.send(&latest, recorder));
    }

    /// `action` also gets the registration's recorder, if that is this thread's current one.
    fn with_registration(&self, action: impl FnOnce(&Registration, Option<&dyn Recorder>)) {
        let run = |current: &dyn Recorder| {
            let registration = if self.first.may_be_placeholder && !self.first.is_with(current) {
                let register = || Registration::new(current, self.definitions, &self.labels);
                self.late.get_or_init(register)
            } else {
                self.late.get().unwrap_or(&self.first)
            };
            action(
                registration,
                registration.is_with(current).then_some(current),
            );
        };
        // A recorder that panics loses that one update. The panic hook has reported it.
        drop(contain(|| with_recorder(run)));
    }
}

impl<S> Publish for Shared<S> {
    fn publish(&self) {
        self.update(|_| {});
    }
}

/// A series' handles from one recorder.
struct Registration {
    /// Its address, which is all that the facade offers to tell recorders apart.
    recorder: usize,
    /// Nor does the facade say whether one is installed. But its placeholder has no state, and a
    /// real recorder with no state keeps its address, so is never taken to have been replaced.
    may_be_placeholder: bool,
    histograms: Vec<(Histogram, Key)>,
    sent: Mutex<Sent>,
    sums: Arc<Sums>,
}

/// Each metric's handle, its key, and the value that the recorder has from this series.
struct Sent {
    gauges: Vec<(Gauge, Key, usize)>,
    counters: Vec<(Counter, Key, u64)>,
    ratios: Vec<(Option<Gauge>, Key)>,
    is_first_update: bool,
}

/// Each gauge's sum over the series that have the same recorder and keys.
type Sums = Mutex<Vec<u128>>;

impl Registration {
    fn new<S>(recorder: &dyn Recorder, definitions: &Definitions<S>, labels: &[Label]) -> Self {
        let gauge_keys = definitions.gauges.iter().map(|gauge| gauge.key(labels));
        let gauges = definitions.gauges.iter().map(|m| {
            recorder.describe_gauge(m.name.into(), m.unit, m.description.into());
            let key = m.key(labels);
            (recorder.register_gauge(&key, &METADATA), key, 0)
        });
        let counters = definitions.counters.iter().map(|m| {
            recorder.describe_counter(m.name.into(), m.unit, m.description.into());
            let key = m.key(labels);
            (recorder.register_counter(&key, &METADATA), key, 0)
        });
        let histograms = definitions.histograms.iter().map(|m| {
            recorder.describe_histogram(m.name.into(), m.unit, m.description.into());
            let key = m.key(labels);
            (recorder.register_histogram(&key, &METADATA), key)
        });
        let ratios = definitions.ratios.iter().map(|m| {
            recorder.describe_gauge(m.name.into(), m.unit, m.description.into());
            (None, m.key(labels))
        });
        Self {
            recorder: address(recorder),
            may_be_placeholder: size_of_val(recorder) == 0,
            histograms: histograms.collect(),
            sent: Mutex::new(Sent {
                gauges: gauges.collect(),
                counters: counters.collect(),
                ratios: ratios.collect(),
                is_first_update: true,
            }),
            sums: shared_sums(address(recorder), gauge_keys.collect()),
        }
    }

    fn is_with(&self, recorder: &dyn Recorder) -> bool {
        self.recorder == address(recorder)
    }

    fn send(&self, figures: &Figures, recorder: Option<&dyn Recorder>) {
        let (mut sent, mut sums) = (self.sent.lock(), self.sums.lock());
        // The first handles are new. And a local recorder may lie where an earlier one did, whose
        // series it must not be sent as a part of the sums.
        let is_first_update = mem::take(&mut sent.is_first_update);
        let recorder = recorder.filter(|_| !is_first_update);

        for (index, (gauge, key, before)) in sent.gauges.iter_mut().enumerate() {
            let now = figures.gauges[index];
            let before = mem::replace(before, now);
            sums[index] = sums[index] + now as u128 - before as u128;
            if let Some(recorder) = recorder {
                // A gauge that was deleted comes back as zero, so a difference would not do.
                *gauge = recorder.register_gauge(key, &METADATA);
                gauge.set(sums[index] as f64);
            } else {
                gauge.increment(now as f64 - before as f64);
            }
        }
        for ((counter, key, before), &now) in sent.counters.iter_mut().zip(&figures.counters) {
            if let Some(recorder) = recorder {
                *counter = recorder.register_counter(key, &METADATA);
            }
            counter.increment(now - mem::replace(before, now));
        }
        for ((gauge, key), &value) in sent.ratios.iter_mut().zip(&figures.ratios) {
            let Some(value) = value else { continue };
            if let Some(recorder) = recorder {
                *gauge = Some(recorder.register_gauge(key, &METADATA));
            }
            if let Some(gauge) = gauge {
                gauge.set(value);
            }
        }
    }
}

fn address(recorder: &dyn Recorder) -> usize {
    ptr::from_ref(recorder).addr()
}

fn shared_sums(recorder: usize, gauges: Vec<Key>) -> Arc<Sums> {
    let zeros = vec![0; gauges.len()];
    let mut all = ALL.lock();
    let entry = all.sums.entry((recorder, gauges)).or_default();
    entry.upgrade().unwrap_or_else(|| {
        let sums = Arc::new(Mutex::new(zeros));
        *entry = Arc::downgrade(&sums);
        sums
    })
}

/// Nothing else is locked, and no user code runs, under this lock.
static ALL: Mutex<All> = Mutex::new(All {
    watched: Vec::new(),
    sums: BTreeMap::new(),
    has_thread: false,
});

/// The thread removes the entries that have ended.
struct All {
    watched: Vec<Weak<dyn Publish + Send + Sync>>,
    sums: BTreeMap<(usize, Vec<Key>), Weak<Sums>>,
    has_thread: bool,
}

/// Something that can bring its series up to date.
pub(crate) trait Publish {
    fn publish(&self);
}

/// Has a thread publish `source` every 250 ms, for as long as it lives.
pub(crate) fn watch(source: Weak<dyn Publish + Send + Sync>) {
    let mut all = ALL.lock();
    all.watched.push(source);
    if !all.has_thread {
        let thread = thread::Builder::new().name("ringpool-metrics".to_owned());
        let started = thread.spawn(publish_while_any_source_lives);
        all.has_thread = started.is_ok();
        drop(all);
        if let Err(error) = started {
            tracing::warn!(%error, "could not start the thread that publishes metrics");
        }
    }
}

/// Publishes everything that is watched.
pub(crate) fn flush() {
    let watched = ALL.lock().watched.clone();
    for source in watched.iter().filter_map(Weak::upgrade) {
        source.publish();
    }
}

fn publish_while_any_source_lives() {
    loop {
        thread::sleep(PERIOD);
        // The destructors of a queue's items run here if its last handle goes during the flush.
        drop(contain(flush));

        let mut all = ALL.lock();
        all.watched.retain(|source| source.strong_count() > 0);
        all.sums.retain(|_, sums| sums.strong_count() > 0);
        if all.watched.is_empty() {
            all.has_thread = false;
            return;
        }
    }
}
