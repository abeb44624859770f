//! A private PgBouncer on loopback and on a Unix socket, in front of a private server.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::port::free_port;
use super::server::{PASSWORD, url_at};

/// Runs it until the standard input closes, so that it never outlives a test. Debian keeps the
/// program outside a user's `PATH`.
const KEEPER: &str = r#"
    exec 3<&0
    PATH="$PATH:/usr/sbin" pgbouncer "$@" pgbouncer.ini &
    pooler=$!
    (read -r _ <&3; kill -KILL "$pooler") &
    watcher=$!
    wait "$pooler"
    kill "$watcher"
"#;

/// A running pooler, in transaction mode. Dropping it stops it and removes its files.
pub struct PgBouncer {
    keeper: Child,
    port: u16,
    home: TempDir,
}

impl PgBouncer {
    /// Starts one in front of the loopback port `upstream`, with `settings` added to its
    /// configuration, and with `files`, as names and contents, in its directory.
    ///
    /// It has three server sessions and uses them in turn, so that a client keeps changing session.
    pub fn start(upstream: u16, settings: &[&str], files: &[(&str, &str)]) -> Self {
        let mut log = String::new();
        // Another process can take a free port first.
        for _ in 0..5 {
            let mut pooler = Self::spawn(upstream, settings, files);
            let deadline = Instant::now() + Duration::from_secs(60);
            while pooler.keeper.try_wait().unwrap().is_none() && Instant::now() < deadline {
                if pooler.log().contains("process up") {
                    return pooler;
                }
                thread::sleep(Duration::from_millis(20));
            }
            log = pooler.log();
        }
        panic!("`pgbouncer` is needed, and did not start:\n{log}");
    }

    fn spawn(upstream: u16, settings: &[&str], files: &[(&str, &str)]) -> Self {
        let (home, port) = (
            TempDir::with_prefix("ringpool-pgbouncer-").unwrap(),
            free_port(),
        );
        let (directory, settings) = (home.path().display(), settings.join("\n"));
        let configuration = format!(
            "[databases]\n* = host=127.0.0.1 port={upstream}\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir = {directory}\n\
             auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\n\
             default_pool_size = 3\nserver_round_robin = 1\n{settings}\n"
        );
        let users = format!("\"postgres\" \"{PASSWORD}\"\n");
        let own = [("pgbouncer.ini", &*configuration), ("users", &*users)];
        for (name, contents) in own.iter().chain(files) {
            fs::write(home.path().join(name), contents).unwrap();
        }
        let mut command = Command::new("sh");
        command.args(["-c", KEEPER, "sh"]);
        // It refuses to run as root.
        if home.path().metadata().unwrap().uid() == 0 {
            fs::set_permissions(home.path(), Permissions::from_mode(0o1777)).unwrap();
            command.args(["-u", "postgres"]);
        }
        let keeper = command
            .current_dir(home.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(File::create(home.path().join("log")).unwrap())
            .spawn()
            .unwrap();
        Self { keeper, port, home }
    }

    /// The port that it listens on, which also names its Unix socket.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Where its Unix socket is.
    pub fn directory(&self) -> &Path {
        self.home.path()
    }

    /// The superuser's URL for `database`.
    pub fn url(&self, database: &str) -> String {
        format!("{}?dbname={database}", url_at(self.port))
    }

    /// All that it has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        // `wait` closes the keeper's standard input first.
        let _ = self.keeper.wait();
    }
}
