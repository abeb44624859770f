//! A server process on a loopback port, in a temporary directory.

use std::ffi::OsString;
use std::fs::{self, File};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::port::free_port;

/// Runs the server until its standard input closes. That happens however the owner ends, even by
/// a signal, so no server outlives a test.
const KEEPER: &str = r#"
    exec 3<&0
    "$@" &
    server=$!
    (read -r _ <&3; kill -KILL "$server") &
    watcher=$!
    wait "$server"
    kill "$watcher"
"#;

/// A running server. Dropping it stops it and removes its files.
pub struct Daemon {
    keeper: Option<Child>,
    command: Vec<OsString>,
    ready: &'static str,
    port: u16,
    home: TempDir,
}

impl Daemon {
    /// Runs `command` in `home` with `--port` and a free port added, until it prints `ready`.
    pub fn start(home: TempDir, command: Vec<OsString>, ready: &'static str) -> Self {
        let mut daemon = Self {
            keeper: None,
            command,
            ready,
            port: 0,
            home,
        };
        // Another process can take a free port before the server does.
        let started = (0..5).any(|_| {
            daemon.port = free_port();
            daemon.launch()
        });
        assert!(started, "the server did not start:\n{}", daemon.log());
        daemon
    }

    /// The loopback port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Ends the server at once, as a crash would.
    pub fn stop(&mut self) {
        if let Some(mut keeper) = self.keeper.take() {
            // `wait` closes the keeper's standard input first.
            let _ = keeper.wait();
        }
    }

    /// Starts a stopped server on its old port, and returns when it accepts connections.
    pub fn resume(&mut self) {
        let started = (0..20).any(|_| self.launch());
        assert!(started, "the server did not restart:\n{}", self.log());
    }

    fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    /// Whether the server came up.
    fn launch(&mut self) -> bool {
        let log = File::create(self.home.path().join("log")).unwrap();
        let mut keeper = Command::new("sh")
            .args(["-c", KEEPER, "keeper"])
            .args(&self.command)
            .args(["--port", &self.port.to_string()])
            .current_dir(self.home.path())
            .stdin(Stdio::piped())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();

        let deadline = Instant::now() + Duration::from_secs(120);
        while keeper.try_wait().unwrap().is_none() && Instant::now() < deadline {
            if self.log().contains(self.ready) {
                self.keeper = Some(keeper);
                return true;
            }
            thread::sleep(Duration::from_millis(20));
        }
        keeper.wait().unwrap();
        false
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.stop();
    }
}
