//! What is known, without I/O, about one connection.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures_core::Stream;
use lapin::{Connection, ConnectionStatus, Event};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

pub(super) struct Health {
    status: ConnectionStatus,
    /// Why the broker has blocked the connection, while it has.
    alarm: Mutex<Option<String>>,
    /// Set for good when the connection has stopped answering, whatever its status says.
    is_unresponsive: AtomicBool,
}

impl Health {
    /// Follows the connection's events on a task, until that is aborted.
    pub(super) fn watch(connection: &Connection) -> (Arc<Self>, AbortHandle) {
        let health = Arc::new(Self {
            status: connection.status().clone(),
            alarm: Mutex::new(None),
            is_unresponsive: AtomicBool::new(false),
        });
        let events = connection.events_listener();
        let watcher = tokio::spawn(Watcher(Arc::clone(&health)).follow(events));
        (health, watcher.abort_handle())
    }

    pub(super) fn is_usable(&self) -> bool {
        self.status.connected() && !self.is_unresponsive.load(Relaxed)
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.status.blocked()
    }

    pub(super) fn alarm(&self) -> Option<String> {
        // A connection that dies blocked is never told that the alarm is over.
        self.alarm.lock().clone().filter(|_| self.is_usable())
    }

    /// Gives the connection up, unless an alarm explains why it has not answered.
    pub(super) fn note_silence(&self) {
        self.is_unresponsive.fetch_or(!self.is_blocked(), Relaxed);
    }

    /// Awaits a request that a working connection answers at once. If the caller runs out of time
    /// first, no other channel is left to find out the same way.
    pub(super) async fn expect_answer<F: Future>(&self, request: F) -> F::Output {
        let mut awaited = AwaitedAnswer(Some(self));
        let answer = request.await;
        awaited.0 = None;
        answer
    }
}

struct AwaitedAnswer<'a>(Option<&'a Health>);

impl Drop for AwaitedAnswer<'_> {
    fn drop(&mut self) {
        if let Some(health) = self.0 {
            health.note_silence();
        }
    }
}

struct Watcher(Arc<Health>);

impl Watcher {
    async fn follow(self, events: impl Stream<Item = Event>) {
        let mut events = pin!(events);
        while let Some(event) = poll_fn(|cx| events.as_mut().poll_next(cx)).await {
            match event {
                Event::ConnectionBlocked(reason) => *self.0.alarm.lock() = Some(reason),
                Event::ConnectionUnblocked => *self.0.alarm.lock() = None,
                _ => {}
            }
        }
    }
}

impl Drop for Watcher {
    /// When a runtime ends, it takes lapin's tasks with this one, and lapin's status stays
    /// "connected".
    fn drop(&mut self) {
        self.0.is_unresponsive.store(true, Relaxed);
    }
}
