//! Headless Chromium, driven through `chromedriver`.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::http::{call, eventually};

/// The key under which WebDriver gives an element's handle.
const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";

pub struct Browser {
    driver: Child,
    /// The URL that commands are relative to.
    session: String,
    profile: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Browser {
    pub fn start() -> Self {
        // Several browsers at once would starve a small machine.
        static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
        let turn = ONE_AT_A_TIME.lock().unwrap_or_else(PoisonError::into_inner);
        let (driver, port) = start_driver();
        let mut browser = Self {
            driver,
            session: format!("http://127.0.0.1:{port}/session"),
            profile: TempDir::new().unwrap(),
            _turn: turn,
        };
        let capabilities = json!({
            "goog:chromeOptions": { "args": browser.flags() },
            "goog:loggingPrefs": { "browser": "SEVERE" },
        });
        let session = browser.post(
            "",
            json!({ "capabilities": { "alwaysMatch": capabilities } }),
        );
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn flags(&self) -> Vec<String> {
        let mut flags = Vec::from(
            [
                "--headless",
                "--disable-gpu",
                "--disable-quic",
                "--no-first-run",
                "--disable-background-networking",
                "--disable-component-update",
                "--disable-sync",
                "--window-size=1280,900",
            ]
            .map(String::from),
        );
        flags.push(format!("--user-data-dir={}", self.profile.path().display()));
        // Chromium refuses to start its sandbox as root.
        #[cfg(unix)]
        if std::os::unix::fs::MetadataExt::uid(&self.profile.path().metadata().unwrap()) == 0 {
            flags.push("--no-sandbox".into());
        }
        flags
    }

    #[track_caller]
    pub fn post(&self, command: &str, body: Value) -> Value {
        let url = format!("{}{command}", self.session);
        let (status, text) = call("POST", &url, None, &body.to_string()).unwrap();
        assert_eq!(status, 200, "{command} {body}: {text}");
        serde_json::from_str::<Value>(&text).unwrap()["value"].take()
    }

    pub fn open(&self, url: &str) {
        self.post("/url", json!({ "url": url }));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        let script = format!("return {expression}");
        self.post("/execute/sync", json!({ "script": script, "args": [] }))
    }

    /// Waits until the visible elements that match have exactly these texts.
    #[track_caller]
    pub fn sees(&self, selector: &str, texts: &[&str]) {
        let matches = format!("[...document.querySelectorAll({selector:?})]");
        let visible = format!("{matches}.filter(e => e.checkVisibility()).map(e => e.textContent)");
        eventually(|| self.evaluate(&visible), json!(texts));
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.find(selector)), json!({}));
    }

    /// Types into an input, and presses Enter.
    #[track_caller]
    pub fn enter(&self, selector: &str, text: &str) {
        let input = self.find(selector);
        self.post(&format!("{input}/clear"), json!({}));
        self.post(
            &format!("{input}/value"),
            json!({ "text": format!("{text}\u{e007}") }),
        );
    }

    /// What the console has shown as errors since the last call.
    pub fn errors(&self) -> Value {
        self.post("/se/log", json!({ "type": "browser" }))
    }

    #[track_caller]
    fn find(&self, selector: &str) -> String {
        let found = self.post(
            "/element",
            json!({ "using": "css selector", "value": selector }),
        );
        format!("/element/{}", found[ELEMENT].as_str().unwrap())
    }
}

fn start_driver() -> (Child, u16) {
    let mut driver = Command::new("chromedriver")
        .arg("--port=0")
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .expect("the dashboard's tests need `chromedriver` and Chromium on the path");
    let mut lines = BufReader::new(driver.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let port = lines.find_map(|line| {
        let (_, port) = line.split_once("started successfully on port ")?;
        port.trim_end_matches('.').parse().ok()
    });
    thread::spawn(move || lines.for_each(drop));
    (driver, port.expect("chromedriver says which port it has"))
}

impl Drop for Browser {
    fn drop(&mut self) {
        // Ending the session is what ends Chromium.
        let _ = call("DELETE", &self.session, None, "");
        let _ = self.driver.kill();
        let _ = self.driver.wait();
    }
}
