//! A pool that steps from 5 to 10 to 20 items on acquire faults, and back when the load ends.
//!
//! `cargo run --example acquire_fault`

use std::time::{Duration, Instant};

use ringpool::{AcquireError, BoxError, Event, Pool};
use tokio::task::JoinSet;
use tokio::time::sleep;

const WINDOW: Duration = Duration::from_secs(1);

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let start = Instant::now();
    let pool = Pool::builder("workers")
        .factory(|| async { Ok::<_, BoxError>(()) })
        .min_capacity(5)
        .capacity(10)
        .max_capacity(20)
        .autoscale_acquire_fault(3)
        .scale_timer(20, WINDOW)
        .on_event(move |event| {
            if let Event::TargetChanged(change) = event {
                println!("{:>4.1} s  {change}", start.elapsed().as_secs_f64());
            }
        })
        .build_warmup()
        .await?;

    for callers in [2, 30, 0] {
        println!(
            "{:>4.1} s  {callers} callers",
            start.elapsed().as_secs_f64()
        );
        let end = Instant::now() + 3 * WINDOW;
        let mut tasks = JoinSet::new();
        for _ in 0..callers {
            tasks.spawn(work_until(end, pool.clone()));
        }
        tokio::time::sleep_until(end.into()).await;
        tasks
            .join_all()
            .await
            .into_iter()
            .collect::<Result<(), _>>()?;
    }

    println!("size at the end: {}", pool.status().size);
    pool.close().await;
    Ok(())
}

async fn work_until(end: Instant, pool: Pool<()>) -> Result<(), AcquireError> {
    while Instant::now() < end {
        let _item = pool.acquire().await?;
        sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}
