//! A manager for all three pools, which records how it is called.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::thread::{self, Thread};
use std::{io, mem};

use deadpool::managed::{Metrics, RecycleResult};
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Recorder {
    calls: Arc<Mutex<Vec<(String, Thread)>>>,
    connected: Arc<AtomicU32>,
    pub metrics: Arc<Mutex<Vec<Metrics>>>,
    /// A test of a connection blocks while this is held.
    pub stall: Arc<Mutex<()>>,
    pub refuses: bool,
}

pub struct Connection {
    pub id: u32,
    pub broken: bool,
    pub valid: bool,
    recorder: Recorder,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.note("drop");
    }
}

impl Connection {
    pub fn note(&self, call: &str) {
        let call = (format!("{call} {}", self.id), thread::current());
        self.recorder.calls.lock().push(call);
    }

    fn test(&self, call: &str) -> io::Result<()> {
        self.note(call);
        drop(self.recorder.stall.lock());
        match self.valid {
            true => Ok(()),
            false => Err(io::ErrorKind::BrokenPipe.into()),
        }
    }
}

impl Recorder {
    /// Takes the calls so far.
    pub fn calls(&self) -> Vec<String> {
        let calls = mem::take(&mut *self.calls.lock());
        calls.into_iter().map(|(call, _)| call).collect()
    }

    /// The calls on this thread, and on that of a pool's dedicated runtime.
    pub fn calls_on_async_workers(&self) -> Vec<String> {
        let calls = self.calls.lock();
        let is_async =
            |it: &Thread| it.id() == thread::current().id() || it.name() == Some("ringpool");
        let here = calls.iter().filter(|call| is_async(&call.1));
        here.map(|(call, _)| call.clone()).collect()
    }

    fn open(&self) -> io::Result<Connection> {
        if self.refuses {
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        let connection = Connection {
            id: self.connected.fetch_add(1, Relaxed) + 1,
            broken: false,
            valid: true,
            recorder: self.clone(),
        };
        connection.note("connect");
        Ok(connection)
    }
}

impl bb8::ManageConnection for Recorder {
    type Connection = Connection;
    type Error = io::Error;

    async fn connect(&self) -> io::Result<Connection> {
        self.open()
    }

    async fn is_valid(&self, connection: &mut Connection) -> io::Result<()> {
        connection.test("is_valid")
    }

    fn has_broken(&self, connection: &mut Connection) -> bool {
        connection.note("has_broken");
        connection.broken
    }
}

impl r2d2::ManageConnection for Recorder {
    type Connection = Connection;
    type Error = io::Error;

    fn connect(&self) -> io::Result<Connection> {
        self.open()
    }

    fn is_valid(&self, connection: &mut Connection) -> io::Result<()> {
        connection.test("is_valid")
    }

    fn has_broken(&self, connection: &mut Connection) -> bool {
        bb8::ManageConnection::has_broken(self, connection)
    }
}

impl deadpool::managed::Manager for Recorder {
    type Type = Connection;
    type Error = io::Error;

    async fn create(&self) -> io::Result<Connection> {
        self.open()
    }

    async fn recycle(
        &self,
        object: &mut Connection,
        metrics: &Metrics,
    ) -> RecycleResult<io::Error> {
        self.metrics.lock().push(*metrics);
        Ok(object.test("recycle")?)
    }

    fn detach(&self, object: &mut Connection) {
        object.note("detach");
    }
}
