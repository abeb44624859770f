//! Sends each event and failure to the hooks and the log.

use std::sync::Arc;

use super::log_record::LogRecord;
use super::{Event, Failure, Logger};
use crate::unwind::contain;

pub(crate) type EventHook = Box<dyn Fn(&Event) + Send + Sync>;
pub(crate) type ErrorHook = Box<dyn Fn(&Failure) + Send + Sync>;

/// Its methods run user code, so they are never called under a lock.
pub(crate) struct Reporter {
    pub pool: Arc<str>,
    pub on_event: Option<EventHook>,
    pub on_error: Option<ErrorHook>,
    pub logger: Option<Logger>,
    #[cfg(feature = "metrics")]
    pub meter: super::Meter,
}

impl Reporter {
    pub fn event(&self, event: Event) {
        #[cfg(feature = "metrics")]
        if let Event::Created { took } = event {
            self.meter.created_after(took);
        }
        self.call("on_event", self.on_event.as_deref(), &event);
        self.log(LogRecord::Event(event));
    }

    pub fn events(&self, events: impl IntoIterator<Item = Event>) {
        events.into_iter().for_each(|event| self.event(event));
    }

    pub fn failure(&self, failure: Failure) {
        self.call("on_error", self.on_error.as_deref(), &failure);
        self.log(LogRecord::Failure(failure));
    }

    fn call<A>(&self, name: &'static str, hook: Option<impl Fn(&A)>, argument: &A) {
        if hook.is_some_and(|hook| contain(|| hook(argument)).is_err()) {
            self.log(LogRecord::HookPanicked(name));
        }
    }

    fn log(&self, record: LogRecord) {
        match &self.logger {
            Some(logger) if record.may_be_wanted() => logger.log(record),
            Some(_) => {}
            // A subscriber that panics loses that one record.
            None => drop(contain(|| record.emit(&self.pool))),
        }
    }
}
