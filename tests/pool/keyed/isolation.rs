//! One key's trouble is its own.

use tokio::time::{Instant, sleep};

use super::*;
use crate::backend::{Act, Call};
use crate::support::{ms, run_others, secs};

#[tokio::test(start_paused = true)]
async fn a_backend_that_hangs_fails_or_panics_delays_no_other_key() {
    for act in [Act::Hang, Act::Fail, Act::Panic] {
        let tenants = Tenants::new();
        let keyed = tenants.keyed(named());
        tenants.backend("sick").plan(Call::Create, act);
        let sick = [(); 50].map(|()| spawn_acquire(&keyed, "sick"));
        for key in 0..20 {
            sleep(ms(100)).await;
            let began = Instant::now();
            use_once(&keyed, &format!("well-{}", key % 10)).await;
            assert_eq!(began.elapsed(), ms(0));
        }
        assert_eq!(keyed.status().creation_error.is_some(), act != Act::Hang);
        for caller in sick {
            assert!(caller.await.unwrap().unwrap_err().is_timeout());
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_is_slow_to_close_does_not_delay_its_successor() {
    let tenants = Tenants::new();
    let keyed = tenants.keyed(named().max_keys(1));
    tenants.backend("old").plan(Call::Destroy, Act::Hang);
    use_once(&keyed, "old").await;

    let began = Instant::now();
    use_once(&keyed, "new").await;
    assert_eq!(began.elapsed(), ms(0));
    run_others().await;
    assert_eq!(keyed.status().size, 2);
    sleep(secs(2)).await;
    assert_eq!(keyed.status().size, 1);
}
