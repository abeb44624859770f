//! Emits log records from a thread of its own, so that a slow subscriber slows nobody else.

use std::io;
use std::sync::Arc;
use std::thread::{self, JoinHandle};

use parking_lot::Mutex;
use tracing::dispatcher::{self, Dispatch};
use tracing::subscriber::NoSubscriber;

use super::log_record::LogRecord;
use crate::queue::LockFreeQueue;
use crate::unwind::contain;

/// Records past this many are dropped, and counted.
const QUEUE_BOUND: usize = 1024;

pub(crate) struct Logger {
    queue: Arc<LockFreeQueue<LogRecord>>,
    thread: Mutex<Option<JoinHandle<()>>>,
}

impl Logger {
    /// Records go to the dispatcher that is current now, or else to the global one.
    pub fn start(pool: Arc<str>) -> io::Result<Self> {
        let queue = Arc::new(LockFreeQueue::bounded(QUEUE_BOUND));
        let dispatch = dispatcher::get_default(Dispatch::clone);
        let records = Arc::clone(&queue);
        let thread = thread::Builder::new()
            .name("ringpool-log".into())
            .spawn(move || {
                let _guard =
                    (!dispatch.is::<NoSubscriber>()).then(|| dispatcher::set_default(&dispatch));
                emit_until_closed(&pool, &records);
            })?;
        Ok(Self {
            queue,
            thread: Mutex::new(Some(thread)),
        })
    }

    pub(super) fn log(&self, record: LogRecord) {
        // The queue counts what it refuses.
        let _ = self.queue.try_push(record);
    }

    pub fn lost_records(&self) -> u64 {
        self.queue.stats().refused
    }

    /// Emits what is queued, and ends the thread.
    pub async fn flush(&self) {
        self.queue.close();
        let thread = self.thread.lock().take();
        if let Some(thread) = thread {
            // Either error means that the thread or the runtime is gone: there is no more to wait for.
            let _ = tokio::task::spawn_blocking(move || thread.join()).await;
        }
    }
}

impl Drop for Logger {
    fn drop(&mut self) {
        self.queue.close();
    }
}

fn emit_until_closed(pool: &str, queue: &LockFreeQueue<LogRecord>) {
    // A subscriber that panics loses that one record.
    let emit = |record: LogRecord| drop(contain(|| record.emit(pool)));
    let mut reported = 0;
    while let Some(record) = queue.pop_blocking() {
        emit(record);
        let dropped = queue.stats().refused;
        if dropped > reported && queue.is_empty() {
            emit(LogRecord::Dropped(dropped - reported));
            reported = dropped;
        }
    }
}
