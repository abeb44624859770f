//! The one connection of a budget's store, opened when it is needed and then kept.

use std::time::Duration;

use tokio::sync::{Mutex, MutexGuard};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::BoxError;

/// The clients limit their own logins. This also covers the user's hooks.
const OPEN_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct SingleConnection<C>(Mutex<State<C>>);

struct State<C> {
    open: Option<C>,
    /// A task, so that a login that outlasts one call serves the next.
    opening: JoinSet<Result<C, BoxError>>,
}

/// The connection, in use. Unless it is kept it is closed, as when a call is dropped halfway.
pub(super) struct InUse<'a, C> {
    pub connection: C,
    state: MutexGuard<'a, State<C>>,
}

impl<C: Send + 'static> SingleConnection<C> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(State {
            open: None,
            opening: JoinSet::new(),
        }))
    }

    pub(super) async fn take<F>(&self, open: impl Fn() -> F) -> Result<InUse<'_, C>, BoxError>
    where
        F: Future<Output = Result<C, BoxError>> + Send + 'static,
    {
        let mut state = self.0.lock().await;
        loop {
            if let Some(connection) = state.open.take() {
                return Ok(InUse { connection, state });
            }
            if let Some(opened) = state.opening.join_next().await {
                state.open = Some(opened??);
            } else {
                let opening = timeout(OPEN_TIMEOUT, open());
                state.opening.spawn(async { opening.await? });
            }
        }
    }
}

impl<C> InUse<'_, C> {
    pub(super) fn keep(mut self) {
        self.state.open = Some(self.connection);
    }
}
