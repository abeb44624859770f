//! The `api` sample, as a process.

#![cfg(unix)]

#[path = "../../../tests/integration/service/http.rs"]
mod http;

use std::io::{BufRead, BufReader, Lines};
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::http::{call, eventually};

const SETTINGS: &str = include_str!("../pool.toml");
const SLOW_QUERY: &str = "/?rows=3000000";

fn command(settings: Option<&Path>) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_api-sample"));
    command
        .args(settings)
        .env("LISTEN", "127.0.0.1:0")
        .env_remove("ADMIN_TOKEN");
    command
}

fn file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    file
}

struct Api {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
    token: String,
    origin: String,
}

impl Api {
    fn start(settings: Option<&str>, token: Option<&str>) -> Self {
        let settings = settings.map(file);
        let mut process = command(settings.as_ref().map(NamedTempFile::path))
            .envs(token.map(|token| ("ADMIN_TOKEN", token)))
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let output = BufReader::new(process.stdout.take().unwrap()).lines();
        let (token, origin) = (token.unwrap_or_default().to_owned(), String::new());
        let mut api = Self {
            process,
            output,
            token,
            origin,
        };
        if api.token.is_empty() {
            api.token = api.next_line("admin token: ");
        }
        api.origin = api.next_line("listening on ");
        api.next_line("dashboard at ");
        api
    }

    #[track_caller]
    fn next_line(&mut self, prefix: &str) -> String {
        let line = self.output.next().expect("the sample has ended").unwrap();
        line.strip_prefix(prefix).expect(&line).to_owned()
    }

    fn call(&self, method: &str, path: &str, body: &str) -> (u16, String) {
        let url = format!("{}{path}", self.origin);
        call(method, &url, Some(&self.token), body).unwrap()
    }

    fn db(&self) -> Value {
        serde_json::from_str(&self.call("GET", "/admin/pools/db", "").1).unwrap()
    }
}

impl Drop for Api {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn it_is_warm_when_it_serves_and_makes_its_own_token() {
    let api = Api::start(None, None);
    assert_eq!(api.call("GET", "/admin/ready", "").0, 200);
    assert_eq!(api.db()["size"], 2);
    assert_eq!(
        api.call("GET", "/?rows=4", ""),
        (200, r#"{"rows":4,"sum":10}"#.into())
    );
    assert_eq!(api.call("GET", "/?rows=10000001", "").0, 400);
    let counted = "ringpool_pool_acquired_total{pool=\"db\"} 1\n";
    eventually(|| api.call("GET", "/metrics", "").1.contains(counted), true);

    assert_eq!(api.token.len(), 32);
    assert_ne!(api.token, Api::start(None, None).token);
}

#[test]
fn settings_are_read_alike_with_a_byte_order_mark_and_windows_line_ends() {
    let windows = SETTINGS.replace('\n', "\r\n");
    for text in [SETTINGS, &windows, &format!("\u{feff}{windows}")] {
        let db = Api::start(Some(text), Some("given")).db();
        assert_eq!(
            (&db["initial_capacity"], &db["max_capacity"]),
            (&json!(4), &json!(32))
        );
    }
}

#[test]
fn bad_settings_stop_it_with_the_file_and_the_cause() {
    let utf16: Vec<u8> = SETTINGS.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (settings, cause) in [
        (file("max_capacty = 8"), "`max_capacty`"),
        (file(utf16), "UTF-8"),
    ] {
        let output = command(Some(settings.path())).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert_eq!(output.status.code(), Some(1));
        assert!(error.contains(cause), "{error}");
        assert!(error.contains(settings.path().to_str().unwrap()), "{error}");
    }
}

#[test]
fn it_answers_503_when_the_pool_times_out() {
    let settings = "max_capacity = 1\nacquire_timeout = '1ms'";
    let api = Api::start(Some(settings), None);
    let clash = || {
        let answers = thread::scope(|scope| {
            let queries = [(); 2].map(|()| scope.spawn(|| api.call("GET", SLOW_QUERY, "")));
            queries.map(|query| query.join().unwrap())
        });
        answers
            .iter()
            .any(|(status, body)| *status == 503 && body.contains("timed out"))
    };
    eventually(clash, true);
}

#[test]
fn switching_scale_under_load_fails_no_request() {
    let api = Api::start(Some("acquire_timeout = '1m'"), None);
    let is_loaded = AtomicBool::new(true);
    thread::scope(|scope| {
        let switcher = scope.spawn(|| {
            let mut sizes = ["max", "min", "9", "initial", "auto"]
                .iter()
                .cycle()
                .take(2000);
            while let Some(to) = sizes.next().filter(|_| is_loaded.load(Relaxed)) {
                let body = json!({ "to": to }).to_string();
                assert_eq!(api.call("PUT", "/admin/pools/db/scale", &body).0, 200);
            }
        });
        let client = || (0..50).for_each(|_| assert_eq!(api.call("GET", "/", "").0, 200));
        let outcomes = [(); 8]
            .map(|()| scope.spawn(client))
            .map(|it| it.join().is_ok());
        is_loaded.store(false, Relaxed);
        switcher.join().unwrap();
        assert_eq!(outcomes, [true; 8]);
    });
    assert_eq!(api.db()["acquired"], 400);
}

#[test]
fn a_signal_lets_the_request_under_way_finish() {
    for signal in ["INT", "TERM"] {
        let mut api = Api::start(None, None);
        thread::scope(|scope| {
            let query = scope.spawn(|| api.call("GET", "/?rows=500000", ""));
            eventually(|| api.db()["acquired"].clone(), 1);
            let kill = format!("kill -{signal} {}", api.process.id());
            assert!(
                Command::new("sh")
                    .args(["-c", &kill])
                    .status()
                    .unwrap()
                    .success()
            );
            assert_eq!(query.join().unwrap().0, 200);
        });
        api.next_line("shutting down");
        api.next_line("closed");
        assert!(api.process.wait().unwrap().success());
    }
}
