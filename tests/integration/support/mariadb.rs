//! A private MariaDB server on loopback, in a temporary directory.

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use tempfile::TempDir;

use super::daemon::Daemon;

/// The password of the superuser, `admin`.
pub const PASSWORD: &str = "correct-horse";

/// Creates and starts a server.
pub fn start() -> Daemon {
    let home = TempDir::with_prefix("ringpool-mariadb-").unwrap();
    let path = |name| home.path().join(name).display().to_string();
    // `--no-defaults` keeps it away from the system's server, and must come first.
    let mut settings = vec![
        "--no-defaults".to_owned(),
        format!("--datadir={}", path("data")),
        format!("--tmpdir={}", home.path().display()),
        "--innodb-log-file-size=8M".to_owned(),
        "--innodb-flush-log-at-trx-commit=2".to_owned(),
        "--skip-name-resolve".to_owned(),
    ];
    if home.path().metadata().unwrap().uid() == 0 {
        settings.push("--user=root".to_owned());
    }
    let install = Command::new(find("mariadb-install-db"))
        .args(&settings)
        .arg("--skip-test-db")
        .output()
        .unwrap();
    let complaint = String::from_utf8_lossy(&install.stderr);
    assert!(install.status.success(), "no data directory: {complaint}");

    let grant = format!(
        "grant all on *.* to admin@'127.0.0.1' identified by '{PASSWORD}' with grant option;"
    );
    fs::write(path("init.sql"), grant).unwrap();
    settings.extend([
        "--bind-address=127.0.0.1".to_owned(),
        format!("--socket={}", path("socket")),
        format!("--init-file={}", path("init.sql")),
    ]);
    let mut command = vec![find("mariadbd").into()];
    command.extend(settings.into_iter().map(OsString::from));
    Daemon::start(home, command, "ready for connections")
}

/// The superuser's URL for a server on a loopback port.
pub fn url_at(port: u16) -> String {
    format!("mysql://admin:{PASSWORD}@127.0.0.1:{port}/mysql")
}

/// A program on `PATH`, or else where Debian keeps the server.
fn find(program: &str) -> PathBuf {
    env::split_paths(&env::var_os("PATH").unwrap_or_default())
        .chain(["/usr/sbin".into()])
        .map(|dir| dir.join(program))
        .find(|path| path.is_file())
        .expect("MariaDB is needed: install the `mariadb-server` package")
}
