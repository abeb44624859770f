//! A private PostgreSQL server on loopback, in a temporary directory.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use tempfile::TempDir;

use super::port::free_port;

/// The password of the superuser, `postgres`.
pub const PASSWORD: &str = "correct-horse";

/// Runs the server until its standard input closes. That happens however the owner ends, even by
/// a signal, so no server outlives a test. SIGQUIT is PostgreSQL's immediate shutdown.
const KEEPER: &str = r#"
    exec 3<&0
    "$0" -D "$1" -p "$2" &
    server=$!
    (read -r _ <&3; kill -QUIT "$server") &
    watcher=$!
    wait "$server"
    kill "$watcher"
"#;

/// A running server. Dropping it stops it and removes its files.
pub struct Server {
    keeper: Option<Child>,
    port: u16,
    programs: PathBuf,
    /// The user and group to run as, since PostgreSQL refuses to run as root.
    account: Option<(u32, u32)>,
    home: TempDir,
}

impl Server {
    /// Creates and starts a server, with `settings` added to its `postgresql.conf`, and with
    /// `files`, as names and contents, in its data directory.
    pub fn start(settings: &[&str], files: &[(&str, &str)]) -> Self {
        let home = TempDir::with_prefix("ringpool-postgres-").unwrap();
        let is_root = home.path().metadata().unwrap().uid() == 0;
        let mut server = Self {
            keeper: None,
            port: 0,
            programs: find_programs(),
            account: is_root.then(|| (postgres_id("-u"), postgres_id("-g"))),
            home,
        };
        server.hand_over(server.home.path());
        server.create_cluster(settings, files);
        // Another process can take a free port before the server does.
        let started = (0..5).any(|_| {
            server.port = free_port();
            server.launch()
        });
        assert!(started, "PostgreSQL did not start:\n{}", server.log());
        server
    }

    /// The loopback port that it listens on.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The superuser's URL.
    pub fn url(&self) -> String {
        url_at(self.port)
    }

    /// Ends the server at once, with no checkpoint, as a crash would.
    pub fn stop(&mut self) {
        if let Some(mut keeper) = self.keeper.take() {
            // `wait` closes the keeper's standard input first.
            let _ = keeper.wait();
        }
    }

    /// Starts a stopped server on its old port, and returns when it accepts connections.
    pub fn resume(&mut self) {
        let started = (0..20).any(|_| self.launch());
        assert!(started, "PostgreSQL did not restart:\n{}", self.log());
    }

    /// All that the server has logged.
    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }

    fn create_cluster(&self, settings: &[&str], files: &[(&str, &str)]) {
        self.write("password", PASSWORD);
        let initdb = self
            .command(self.programs.join("initdb"))
            .args(["-D", "data", "-U", "postgres", "--pwfile=password"])
            .args(["-A", "password", "-E", "UTF8", "--no-locale", "-N"])
            .output()
            .unwrap();
        let complaint = String::from_utf8_lossy(&initdb.stderr);
        assert!(initdb.status.success(), "initdb failed: {complaint}");

        let private = [
            "listen_addresses = '127.0.0.1'",
            "unix_socket_directories = ''",
            "fsync = off",
        ];
        let lines = [&private, settings].concat().join("\n");
        self.write("data/postgresql.conf", &lines);
        for (name, contents) in files {
            self.write(&format!("data/{name}"), contents);
        }
    }

    /// Whether the server came up.
    fn launch(&mut self) -> bool {
        let path = self.home.path().join("log");
        let log = File::options().create(true).append(true).open(path);
        let log_start = self.log().len();
        let mut keeper = self
            .command("sh")
            .args(["-c", KEEPER])
            .arg(self.programs.join("postgres"))
            .args(["data", &self.port.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(log.unwrap())
            .spawn()
            .unwrap();

        let deadline = Instant::now() + Duration::from_secs(60);
        while keeper.try_wait().unwrap().is_none() && Instant::now() < deadline {
            if self.log()[log_start..].contains("ready to accept connections") {
                self.keeper = Some(keeper);
                return true;
            }
            thread::sleep(Duration::from_millis(20));
        }
        keeper.wait().unwrap();
        false
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(self.home.path()).env("LC_ALL", "C");
        if let Some((user, group)) = self.account {
            command.uid(user).gid(group);
        }
        command
    }

    fn write(&self, name: &str, contents: &str) {
        let path = self.home.path().join(name);
        fs::write(&path, contents).unwrap();
        // The server refuses a private key that others can read.
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        self.hand_over(&path);
    }

    fn hand_over(&self, path: &Path) {
        if let Some((user, group)) = self.account {
            chown(path, Some(user), Some(group)).unwrap();
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

/// The superuser's URL for a server, or a proxy to one, on a loopback port.
pub fn url_at(port: u16) -> String {
    format!("postgres://postgres:{PASSWORD}@127.0.0.1:{port}/postgres")
}

/// The directory with the server's programs: `RINGPOOL_POSTGRES_BIN`, one on `PATH`, or Debian's.
fn find_programs() -> PathBuf {
    let has_programs =
        |dir: &PathBuf| dir.join("initdb").is_file() && dir.join("postgres").is_file();
    if let Some(dir) = env::var_os("RINGPOOL_POSTGRES_BIN").filter(|dir| !dir.is_empty()) {
        return (fs::canonicalize(dir).ok().filter(has_programs))
            .expect("RINGPOOL_POSTGRES_BIN must be a directory with `initdb` and `postgres`");
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten();
    env::split_paths(&path)
        .chain(versions.flatten().map(|version| version.path().join("bin")))
        .find(has_programs)
        .expect("PostgreSQL's `initdb` and `postgres` are needed: install the `postgresql` package")
}

fn postgres_id(which: &str) -> u32 {
    let id = Command::new("id").args([which, "postgres"]).output();
    String::from_utf8_lossy(&id.unwrap().stdout)
        .trim()
        .parse()
        .expect("root needs a `postgres` account to run the server as")
}
