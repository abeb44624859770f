//! Where items come from, and how they are kept healthy.

use std::any::TypeId;
use std::cell::Cell;

use async_trait::async_trait;

use super::Inspection;
use crate::BoxError;

/// Creates, inspects and disposes of a pool's items.
///
/// Only [`create`](Self::create) is required. The async methods run on tasks of the pool, never on
/// a caller's, so a caller that gives up cancels none of them; each is cancelled when its time
/// limit passes. A panic in any method costs at most the item concerned.
#[async_trait]
pub trait Manager: Send + Sync + 'static {
    /// What the pool lends.
    type Item: Send + 'static;

    /// Makes a new item, within the pool's `factory_timeout`.
    async fn create(&self) -> Result<Self::Item, BoxError>;

    /// Whether an error from [`create`](Self::create) will not pass by waiting, as with a wrong
    /// password.
    ///
    /// A warm-up gives up after three such errors in a row. A running pool keeps trying, because
    /// credentials rotate.
    fn is_permanent(&self, _error: &BoxError) -> bool {
        false
    }

    /// Whether failed creates can lock an account, as failed logins can. It is asked once, when the
    /// pool is built.
    ///
    /// If so, a warm-up runs at most three creates at once until one has succeeded, so that a wrong
    /// password costs it three logins whatever the capacity.
    fn can_be_locked_out(&self) -> bool {
        false
    }

    /// Whether the item is known to be unusable, and so must be destroyed and replaced.
    ///
    /// Called on every acquire and return: it must be quick and do no I/O.
    fn is_broken(&self, _item: &Self::Item) -> bool {
        false
    }

    /// [`is_broken`](Self::is_broken) for an item that is being returned, for clients that need
    /// `&mut` to tell. It is asked in place of `is_broken`, which it calls by default.
    ///
    /// Called on every return: it must be quick and do no I/O.
    fn is_broken_on_return(&self, item: &mut Self::Item) -> bool {
        self.is_broken(item)
    }

    /// Whether the last borrower left something that [`reset`](Self::reset) must undo.
    ///
    /// Called on every return: it must be quick and do no I/O.
    fn needs_reset(&self, _item: &Self::Item) -> bool {
        false
    }

    /// Makes a returned item fit for the next borrower, within the pool's `check_timeout`.
    /// An error replaces the item.
    async fn reset(&self, _item: &mut Self::Item) -> Result<(), BoxError> {
        Ok(())
    }

    /// Tests an item that has been idle, or [busy for a while](crate::Builder::check_interval),
    /// within the pool's `check_timeout`. An error replaces the item, and has every other idle item
    /// checked.
    async fn check(&self, _item: &mut Self::Item) -> Result<(), BoxError> {
        note_default::<Self>();
        Ok(())
    }

    /// [`check`](Self::check) for a client whose calls block: the [`Inspection`] can be moved into
    /// `spawn_blocking`. The pool makes every check through this method, which calls `check` by
    /// default.
    ///
    /// The item counts toward the pool's maximum until the inspection is dropped, even after a
    /// timeout.
    async fn check_owned(&self, mut item: Inspection<Self::Item>) -> Result<(), BoxError> {
        note_default::<Self>();
        self.check(&mut item).await
    }

    /// Whether an item must pass a [`check`](Self::check) before every loan, however briefly it was
    /// idle, as in bb8, deadpool and r2d2. Only an item that goes straight from
    /// [`create`](Self::create) to a waiting caller is spared.
    ///
    /// It is asked once, when the pool is built, and overrides
    /// [`check_after_idle`](crate::Builder::check_after_idle).
    /// [`try_acquire`](crate::Pool::try_acquire) then lends only an item that has been created or
    /// checked since its last loan.
    fn check_before_acquire(&self) -> bool {
        false
    }

    /// Disposes of an item, within the pool's `check_timeout`. Until it returns, the item counts
    /// toward the pool's maximum.
    async fn destroy(&self, _item: Self::Item) {}

    /// Called in place of [`destroy`](Self::destroy) for an item that its borrower
    /// [keeps for good](crate::Lease::detach). It must be quick and do no I/O.
    fn on_detach(&self, _item: &mut Self::Item) {}

    /// Whether the pool must have a [dedicated runtime](crate::Builder::dedicated_runtime). It is
    /// asked once, when the pool is built.
    ///
    /// Items that must not be dropped on an async worker need one, because a pool whose runtime
    /// ends under it drops its items without [`destroy`](Self::destroy).
    fn needs_dedicated_runtime(&self) -> bool {
        false
    }

    /// Why the backend has asked its clients to hold off, if it has: a broker's memory alarm, say.
    ///
    /// While this is `Some` the pool keeps its target and creates nothing, and slow checks and
    /// resets are waited for rather than failed. The reason appears in the status, an event, the
    /// log and acquire timeouts. It is polled often: it must be quick and do no I/O.
    fn backpressure(&self) -> Option<String> {
        note_default::<Self>();
        None
    }
}

tokio::task_local! {
    /// The manager that this task is calling, and how many of its default methods have run. The
    /// type matters because a real check may call another manager's default one.
    static DEFAULTS_RUN: (TypeId, Cell<usize>);
}

fn note_default<M: ?Sized + 'static>() {
    // It fails only when somebody other than a pool is calling.
    let _ = DEFAULTS_RUN.try_with(|(manager, count)| {
        count.set(count.get() + usize::from(*manager == TypeId::of::<M>()));
    });
}

/// Runs a call of `manager`'s [`Manager::check_owned`], and says whether both that and `check` proved
/// to be the defaults. There is no other way to learn whether a trait's method is overridden.
pub(super) async fn detect_default_check<F: Future>(
    manager: TypeId,
    check: F,
) -> (F::Output, bool) {
    let watched = async {
        (
            check.await,
            DEFAULTS_RUN.with(|(_, count)| count.get() == 2),
        )
    };
    DEFAULTS_RUN.scope((manager, Cell::new(0)), watched).await
}

/// Runs a call of `manager`'s [`Manager::backpressure`], and says whether that proved to be the default.
pub(super) fn detect_default_backpressure<R>(
    manager: TypeId,
    call: impl FnOnce() -> R,
) -> (R, bool) {
    let watched = || (call(), DEFAULTS_RUN.with(|(_, count)| count.get() == 1));
    DEFAULTS_RUN.sync_scope((manager, Cell::new(0)), watched)
}
