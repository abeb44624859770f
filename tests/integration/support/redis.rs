//! A private Redis server on loopback, which stores nothing.

use tempfile::TempDir;

use super::daemon::Daemon;

/// Starts a server. It needs `redis-server` on the path.
pub fn start() -> Daemon {
    let home = TempDir::with_prefix("ringpool-redis-").unwrap();
    let command = ["redis-server", "--bind", "127.0.0.1", "--save", ""];
    let command = command.map(Into::into).into();
    Daemon::start(home, command, "Ready to accept connections")
}

/// The URL of a server on a loopback port.
pub fn url_at(port: u16) -> String {
    format!("redis://127.0.0.1:{port}")
}
