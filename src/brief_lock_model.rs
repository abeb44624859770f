//! Loom's mutex, in place of the brief lock when model checking.

pub(crate) struct BriefLock<T>(loom::sync::Mutex<T>);

impl<T> BriefLock<T> {
    pub fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}
