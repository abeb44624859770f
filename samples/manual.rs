//! A pool whose size changes only when it is told to.
//!
//! `cargo run --example manual`

use std::time::Duration;

use ringpool::{BoxError, Pool, Scale};
use tokio::time::sleep;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let pool = Pool::builder("buffers")
        .factory(|| async { Ok::<_, BoxError>(vec![0_u8; 4096]) })
        .min_capacity(2)
        .capacity(5)
        .max_capacity(20)
        .manual_scale()
        .build_warmup()
        .await?;
    let show = async |step: &str| {
        pool.settled().await;
        println!("{step:<32} size {}", pool.status().size);
    };
    show("warmed up").await;

    for scale in [Scale::Max, Scale::Exactly(8), Scale::Min] {
        pool.switch_to(scale)?;
        show(&format!("switch_to({scale:?})")).await;
    }

    pool.switch_for(Scale::Max, Duration::from_millis(500))?;
    show("switch_for(Max, 500 ms)").await;
    sleep(Duration::from_secs(1)).await;
    show("a second later").await;

    if let Err(refusal) = pool.switch_to(Scale::Exactly(50)) {
        println!("{refusal}");
    }
    pool.set_limits(2, 100)?;
    pool.switch_to(Scale::Exactly(50))?;
    show("the same after set_limits(2, 100)").await;

    pool.close().await;
    Ok(())
}
