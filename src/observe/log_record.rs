//! Log records, and how they become `tracing` events.

use tracing::level_filters::LevelFilter;
use tracing::{Level, event};

use super::{Event, Failure};

pub(super) enum LogRecord {
    Event(Event),
    Failure(Failure),
    HookPanicked(&'static str),
    /// So many records were lost to a full queue.
    Dropped(u64),
}

impl LogRecord {
    /// False for details that no subscriber wants. With no subscriber at all, `tracing` may still
    /// pass the rest on to the `log` crate.
    pub fn may_be_wanted(&self) -> bool {
        self.level() <= LevelFilter::current().max(LevelFilter::INFO)
    }

    fn level(&self) -> Level {
        match self {
            Self::Event(Event::Created { .. } | Event::Destroyed { .. }) => Level::DEBUG,
            Self::Event(Event::TargetChanged(change)) if change.reason.is_routine() => Level::DEBUG,
            Self::Event(
                Event::BackpressureBegan { .. }
                | Event::AcquiresFailed { .. }
                | Event::LeakSuspected { .. },
            ) => Level::WARN,
            Self::Event(_) => Level::INFO,
            Self::Failure(_) | Self::HookPanicked(_) | Self::Dropped(_) => Level::WARN,
        }
    }

    pub fn emit(&self, pool: &str) {
        // `tracing` needs each level as a constant.
        macro_rules! log {
            ($($fields:tt)*) => {
                match self.level() {
                    Level::WARN => event!(target: "ringpool", Level::WARN, pool, $($fields)*),
                    Level::INFO => event!(target: "ringpool", Level::INFO, pool, $($fields)*),
                    _ => event!(target: "ringpool", Level::DEBUG, pool, $($fields)*),
                }
            };
        }
        // Text from outside goes in string fields, which subscribers escape, not in the message.
        match self {
            Self::Event(Event::TargetChanged(change)) => {
                let reason = change.reason.to_string();
                log!(from = change.from, to = change.to, reason, "target changed");
            }
            Self::Event(Event::BackpressureBegan { reason }) => {
                log!(reason, "the backend asks to hold off");
            }
            Self::Event(event) => log!("{event}"),
            Self::Failure(failure) => {
                let (operation, error) = (failure.operation(), failure.to_string());
                log!(%operation, error, "background work failed");
            }
            Self::HookPanicked(hook) => log!(hook, "a hook panicked"),
            Self::Dropped(dropped) => log!(dropped, "the log queue was full"),
        }
    }
}
