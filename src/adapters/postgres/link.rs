//! The socket behind a connection: driving it, and hanging up.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{CancelToken, Client, Error, Socket};

use crate::BoxError;

const FIRST_CANCEL_AFTER: Duration = Duration::from_millis(10);
/// Longer than the 10 s after which PgBouncer gives up on a cancel request by itself.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(15);
const HANG_UP_TIMEOUT: Duration = Duration::from_secs(3);

/// The bounds on a TLS connector, under one name.
pub(super) trait Connector:
    MakeTlsConnect<Socket, Stream: Send, TlsConnect: Send + TlsConnect<Socket, Future: Send>>
    + Clone
    + Send
    + Sync
    + 'static
{
}

impl<T> Connector for T
where
    T: MakeTlsConnect<Socket> + Clone + Send + Sync + 'static,
    T::Stream: Send,
    T::TlsConnect: Send,
    <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
{
}

/// The task that does a client's I/O. Dropping this, with the client, makes the task hang up.
pub(super) struct Link {
    task: JoinHandle<()>,
    in_use: oneshot::Sender<()>,
}

impl Link {
    /// Drives `socket`. `cancel` asks the server to cancel what the client's session is running.
    pub(super) fn spawn<F>(
        client: &Client,
        socket: impl Future<Output = Result<(), Error>> + Send + 'static,
        mut cancel: impl FnMut(CancelToken) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<(), BoxError>> + Send + 'static,
    {
        let (in_use, released) = oneshot::channel();
        let token = client.cancel_token();
        let task = tokio::spawn(drive(socket, async move {
            let _ = released.await;
            let cancelling = keep_cancelling(move || cancel(token.clone()));
            let _ = timeout(HANG_UP_TIMEOUT, cancelling).await;
        }));
        Self { task, in_use }
    }

    /// Waits until the socket is closed. The client must have been dropped.
    pub(super) async fn close(self) {
        drop(self.in_use);
        // The task fails only with its runtime, which closes the socket too.
        let _ = self.task.await;
    }
}

/// Once its client is gone, `socket` ends by itself as soon as every request has been answered.
async fn drive(socket: impl Future<Output = Result<(), Error>>, give_up: impl Future<Output = ()>) {
    tokio::select! {
        biased;
        ended = socket => {
            if let Err(error) = ended {
                let error: &dyn std::error::Error = &error;
                tracing::debug!(error, "PostgreSQL connection lost");
            }
        }
        () = give_up => tracing::debug!("PostgreSQL did not answer; closing the socket"),
    }
}

/// Closing the socket would not stop a query. Nor is one request enough: it may overtake the
/// query, and more queries may be pipelined behind the first.
async fn keep_cancelling<F>(mut cancel: impl FnMut() -> F)
where
    F: Future<Output = Result<(), BoxError>> + Send + 'static,
{
    let mut pause = FIRST_CANCEL_AFTER;
    loop {
        sleep(pause).await;
        // A task of its own, so that it is not cut short when the query ends.
        let request = tokio::spawn(timeout(CANCEL_TIMEOUT, cancel()));
        if let Ok(Ok(Err(error))) = request.await {
            let error: &dyn std::error::Error = &*error;
            tracing::debug!(error, "could not cancel an abandoned PostgreSQL query");
        }
        pause = pause.saturating_mul(2);
    }
}
