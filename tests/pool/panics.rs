//! Panics in user code cost at most the item concerned.

use ringpool::{BoxError, Lease, Operation, Pool};
use tokio::time::sleep;

use crate::backend::{Act, Backend, Call, Trap, blow_up};
use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_borrower_that_panics_has_its_item_replaced() {
    let (backend, pool) = fixed(1).await;
    let lease = pool.acquire().await.unwrap();
    let borrower = tokio::spawn(async move {
        let _half_changed = lease;
        blow_up();
    });
    assert!(borrower.await.unwrap_err().is_panic());
    assert_eq!(pool.acquire().await.unwrap().id, 2);
    finish(pool, &backend, 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_create_is_an_error_that_callers_see() {
    let backend = Backend::new();
    backend.plan(Call::Create, Act::Panic);
    let pool = backend.builder().capacity(2).build().unwrap();
    let error = pool.acquire().await.unwrap_err().to_string();
    assert!(error.ends_with("panicked: a planned panic"), "{error}");
    finish(pool, &backend, 2).await;
}

#[tokio::test(start_paused = true)]
async fn a_factory_or_heartbeat_may_panic_before_it_returns_its_future() {
    let calls = Journal::new();
    let factory = move || {
        calls.push(());
        let number = calls.entries().len();
        if number == 1 {
            blow_up();
        }
        async move { Ok::<_, BoxError>(number) }
    };
    let beat = |_| -> std::future::Ready<Result<(), BoxError>> { blow_up() };
    let builder = Pool::builder("numbers").factory(factory).capacity(1);
    let pool = builder.heartbeat(secs(10), beat).build().unwrap();
    assert_eq!(*pool.acquire().await.unwrap(), 2);
    sleep(secs(11)).await;
    assert_eq!(*pool.acquire().await.unwrap(), 3);
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_check_or_a_reset_replaces_the_item() {
    for call in [Call::Check, Call::Reset] {
        let (backend, pool) = fixed(1).await;
        backend.plan_for_existing(call, Act::Panic);
        pool.acquire().await.unwrap().dirty = true;
        sleep(secs(1)).await;
        assert_eq!(pool.acquire().await.unwrap().id, 2);
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_quick_test_replaces_the_item_and_spares_the_borrower() {
    for trap in [Trap::IsBroken, Trap::NeedsReset] {
        let (backend, pool) = fixed(1).await;
        pool.acquire().await.unwrap().panics_in = Some(trap);
        assert_eq!(pool.acquire().await.unwrap().id, 2, "{trap:?}");
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_destructor_is_reported_and_frees_the_place() {
    for destroy in [Act::Succeed, Act::Hang] {
        let (backend, failures) = (Backend::new(), Journal::new());
        backend.plan(Call::Destroy, destroy);
        let pool = warm(backend.builder().capacity(1).on_error(failures.hook())).await;
        let mut lease = pool.acquire().await.unwrap();
        lease.panics_in = Some(Trap::Destructor);
        Lease::invalidate(lease);
        assert_eq!(pool.acquire().await.unwrap().id, 2);
        let failed = failures.pick(|failure| Some(failure.operation()));
        assert_eq!(failed, [Operation::Destroy]);
        finish(pool, &backend, 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn hooks_that_always_panic_harm_nothing() {
    let backend = Backend::new();
    let builder = Sizing::Manual.builder(&backend, [1, 2, 3]);
    let pool = warm(builder.on_event(|_| blow_up()).on_error(|_| blow_up())).await;
    backend.plan_for_existing(Call::Check, Act::Fail);
    sleep(secs(1)).await;
    assert!(pool.acquire().await.unwrap().id > 2);
    finish(pool, &backend, 3).await;
}
