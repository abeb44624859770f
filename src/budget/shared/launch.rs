//! Keeps the task running, whichever runtimes come and go.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::thread;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::runtime::{self, Handle};

use super::task::{Progress, Task};
use super::timing::TIMEOUT;
use crate::budget::{Budget, Driver, Inner};
use crate::sync::within;

pub(super) struct Launcher {
    stopped: Arc<Stopped>,
    progress: Arc<Progress>,
}

/// Where the task waits while it has no runtime.
struct Stopped {
    task: Mutex<Option<Task>>,
    /// Spares every round of every pool the lock.
    has_task: AtomicBool,
}

impl Launcher {
    pub(super) fn new(task: Task, progress: Arc<Progress>) -> Self {
        let stopped = Arc::new(Stopped {
            task: Mutex::new(Some(task)),
            has_task: AtomicBool::new(true),
        });
        Self { stopped, progress }
    }
}

#[async_trait]
impl Driver for Launcher {
    fn ensure_running(&self, budget: &Budget) {
        if self.stopped.has_task.load(Relaxed)
            && let Ok(runtime) = Handle::try_current()
            && self.stopped.has_task.swap(false, Relaxed)
        {
            let running = Running {
                task: self.stopped.task.lock().take(),
                budget: Arc::downgrade(&budget.0),
                stopped: Arc::clone(&self.stopped),
                may_move_to_thread: true,
            };
            runtime.spawn(running.run());
        }
    }

    async fn pool_closed(&self, budget: &Budget) {
        self.ensure_running(budget);
        let mut is_released = self.progress.is_released.subscribe();
        let told = is_released.wait_for(|&is_released| is_released || budget.usage().pools > 0);
        // If this runs out, the lease ends by itself.
        within(TIMEOUT, told).await;
    }

    fn error(&self) -> Option<String> {
        self.progress.error.lock().clone()
    }
}

/// The task, on a runtime. If that ends, the task is saved.
struct Running {
    task: Option<Task>,
    budget: Weak<Inner>,
    stopped: Arc<Stopped>,
    may_move_to_thread: bool,
}

impl Running {
    async fn run(mut self) {
        if let Some(task) = &mut self.task {
            task.run(|| self.budget.upgrade().map(Budget)).await;
        }
    }

    /// If there is no thread or runtime to be had, dropping `self` puts the task back.
    fn move_to_thread(self) {
        let _ = thread::Builder::new().name("ringpool".into()).spawn(|| {
            if let Ok(runtime) = runtime::Builder::new_current_thread().enable_all().build() {
                runtime.block_on(self.run());
            }
        });
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Some(budget) = self.budget.upgrade().map(Budget) else {
            return;
        };
        // A quiet pool on another runtime has no round to start the task in, yet its items need a lease.
        if self.may_move_to_thread && budget.usage().held > 0 {
            let moved = Self {
                task: self.task.take(),
                budget: Arc::downgrade(&budget.0),
                stopped: Arc::clone(&self.stopped),
                may_move_to_thread: false,
            };
            moved.move_to_thread();
        } else {
            *self.stopped.task.lock() = self.task.take();
            self.stopped.has_task.store(true, Relaxed);
        }
    }
}
