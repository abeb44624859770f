//! The socket behind a connection: opening it, driving it and hanging up.

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{CancelToken, Client, Config, Error, Socket};

const FIRST_CANCEL_AFTER: Duration = Duration::from_millis(10);
const HANG_UP_TIMEOUT: Duration = Duration::from_secs(3);

/// The task that does a client's I/O. Dropping this, with the client, makes the task hang up.
pub(super) struct Link {
    task: JoinHandle<()>,
    in_use: oneshot::Sender<()>,
}

impl Link {
    pub(super) async fn open<T>(config: &Config, tls: T) -> Result<(Client, Self), Error>
    where
        T: MakeTlsConnect<Socket> + Clone + Send + 'static,
        T::Stream: Send,
        T::TlsConnect: Send,
        <T::TlsConnect as TlsConnect<Socket>>::Future: Send,
    {
        let (client, socket) = config.connect(tls.clone()).await?;
        let (in_use, released) = oneshot::channel();
        let token = client.cancel_token();
        let task = tokio::spawn(drive(socket, async move {
            let _ = released.await;
            let _ = timeout(HANG_UP_TIMEOUT, keep_cancelling(token, tls)).await;
        }));
        Ok((client, Self { task, in_use }))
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
async fn keep_cancelling<T>(token: CancelToken, tls: T)
where
    T: MakeTlsConnect<Socket> + Clone,
{
    let mut pause = FIRST_CANCEL_AFTER;
    loop {
        sleep(pause).await;
        if let Err(error) = token.cancel_query(tls.clone()).await {
            let error: &dyn std::error::Error = &error;
            tracing::debug!(error, "could not cancel an abandoned PostgreSQL query");
        }
        pause = pause.saturating_mul(2);
    }
}
