//! Pools that lack a timer or descriptors. Tokio panics here, which the other pool tests forbid.

use std::convert::Infallible;
use std::future::ready;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use ringpool::{Builder, Pool};
use tokio::runtime::{self, Runtime};

const PATIENCE: Duration = Duration::from_secs(60);

fn timerless() -> Runtime {
    runtime::Builder::new_current_thread().build().unwrap()
}

fn builder() -> Builder<()> {
    let builder = Pool::builder("test").capacity(2);
    builder.factory(|| ready(Ok::<_, Infallible>(())))
}

#[test]
fn a_pool_on_a_runtime_without_timers_moves_its_upkeep_to_a_thread() {
    let pool = builder().build().unwrap();
    timerless().block_on(async {
        pool.settled().await;
        assert_eq!(pool.status().size, 2);
        pool.close().await;
    });
}

#[test]
fn a_waiter_that_panics_for_want_of_a_timer_costs_no_capacity() {
    let home = Runtime::new().unwrap();
    let pool = home.block_on(builder().build_warmup()).unwrap();
    let take_all = || [(); 2].map(|()| pool.try_acquire().unwrap());
    let held = take_all();
    let wait = || timerless().block_on(pool.acquire_timeout(PATIENCE));
    assert!(catch_unwind(AssertUnwindSafe(wait)).is_err());
    drop(held);
    drop(take_all());
}

#[cfg(unix)]
#[test]
fn with_no_descriptor_for_a_runtime_a_caller_times_out_with_the_cause() {
    use std::process::Command;
    use std::{env, fs, iter};

    const IS_CHILD: &str = "RINGPOOL_TEST_FEW_DESCRIPTORS";
    if env::var_os(IS_CHILD).is_none() {
        let child = Command::new("sh")
            .args(["-c", r#"ulimit -n 64 && exec "$0" with_no_descriptor"#])
            .arg(env::current_exe().unwrap())
            .env(IS_CHILD, "")
            .output();
        let report = String::from_utf8(child.unwrap().stdout).unwrap();
        return assert!(report.contains("ok. 1 passed"), "{report}");
    }
    let pool = builder().acquire_timeout(Duration::from_millis(200));
    let pool = pool.build().unwrap();
    let files = Vec::from_iter(iter::from_fn(|| fs::File::open("/dev/null").ok()));

    let mut acquire = tokio_test::task::spawn(pool.acquire());
    let outcome = (0..100).find_map(|_| match acquire.poll() {
        std::task::Poll::Ready(outcome) => Some(outcome),
        std::task::Poll::Pending => None,
    });
    let error = outcome.expect("it spun").unwrap_err().to_string();
    assert!(error.contains("none could be started"), "{error}");

    drop(files);
    tokio_test::block_on(pool.acquire_timeout(PATIENCE))
        .map(drop)
        .unwrap();
}
