//! The hooks of the async bridges.

use futures_core::future::BoxFuture;

use crate::BoxError;

pub(super) type HookFuture<'c> = BoxFuture<'c, Result<(), BoxError>>;
pub(super) type Hook<C> = Box<dyn Fn(&mut C) -> HookFuture<'_> + Send + Sync>;

/// Runs the hooks in order, until one fails.
pub(super) async fn run<C>(hooks: &[Hook<C>], connection: &mut C) -> Result<(), BoxError> {
    for hook in hooks {
        hook(connection).await?;
    }
    Ok(())
}
