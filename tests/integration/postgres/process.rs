//! Running part of a test in another process, with an environment of its own.

use std::env;
use std::process::Stdio;

use tokio::process::Command;

const TASK: &str = "RINGPOOL_TEST_TASK";
/// Tells the child's answers from what the test harness prints.
const ANSWER: &str = "answer: ";

/// What this process was started to do, if it is a child.
pub fn task() -> Option<String> {
    env::var(TASK).ok()
}

pub fn answer(text: &str) {
    println!("\n{ANSWER}{}", text.replace('\n', " "));
}

/// Runs `test` in a child that has `task`, and no variables but those given. Returns its answers.
pub async fn run(test: &str, task: &str, variables: &[(&str, &str)]) -> Vec<String> {
    let output = Command::new(env::current_exe().unwrap())
        .args([test, "--exact", "--nocapture"])
        .env_clear()
        .envs(variables.iter().copied())
        .env(TASK, task)
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .output()
        .await
        .unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "the child failed: {complaint}");
    let printed = String::from_utf8(output.stdout).unwrap();
    let answers = printed.lines().filter_map(|line| line.strip_prefix(ANSWER));
    answers.map(str::to_owned).collect()
}
