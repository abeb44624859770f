//! One connection, kept open by the channels on it.

use std::sync::Arc;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use lapin::Connection;
use lapin::options::ConfirmSelectOptions;
use lapin::protocol::constants::REPLY_SUCCESS;
use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::sleep;

use super::health::Health;

/// How long a connection with no channel waits for the replacement of one that the broker closed.
const LINGER: Duration = Duration::from_secs(1);

pub(super) struct Link {
    connection: Connection,
    pub(super) health: Arc<Health>,
    /// No channel id is used twice. lapin hands them out in order and then starts again, but an id
    /// that the broker once closed fails for ever after with its old error.
    unused_ids: AtomicU16,
    watcher: AbortHandle,
    runtime: Handle,
}

/// The right to open one channel.
#[must_use]
pub(super) struct Reservation(Arc<Link>);

impl Link {
    /// Takes over a new connection, and reserves its first channel.
    pub(super) fn adopt(connection: Connection) -> Reservation {
        let (health, watcher) = Health::watch(&connection);
        let ids = connection.configuration().channel_max();
        Reservation(Arc::new(Self {
            connection,
            health,
            unused_ids: AtomicU16::new(ids.saturating_sub(1)),
            watcher,
            runtime: Handle::current(),
        }))
    }

    /// `None` if this connection will take no more channels.
    pub(super) fn reserve(self: Arc<Self>) -> Option<Reservation> {
        let take_one = |ids: u16| ids.checked_sub(1);
        let is_reserved = self.health.is_usable()
            && (self.unused_ids.fetch_update(Relaxed, Relaxed, take_one)).is_ok();
        is_reserved.then(|| Reservation(self))
    }

    /// Whether the channels here should move, so that a few do not keep a spent connection open.
    /// One that is at least half full keeps them, or a small `channel_max` would move them for ever.
    pub(super) fn is_retiring(self: &Arc<Self>) -> bool {
        self.unused_ids.load(Relaxed) == 0
            && Arc::strong_count(self) * 2 < self.connection.configuration().channel_max().into()
            && !self.health.is_blocked()
    }

    pub(super) fn frame_max(&self) -> u32 {
        self.connection.configuration().frame_max()
    }

    /// Runs `work` in the background, with the connection open. Only its heartbeat limits the time.
    pub(super) fn keep_open_for(self: &Arc<Self>, work: impl Future + Send + 'static) {
        let link = Arc::clone(self);
        self.runtime.spawn(async move {
            work.await;
            drop(link);
        });
    }

    /// Spares a pool of one channel a new connection for each message that the broker refuses.
    pub(super) fn linger(self: &Arc<Self>) {
        if Arc::strong_count(self) == 1 && self.unused_ids.load(Relaxed) > 0 {
            self.keep_open_for(sleep(LINGER));
        }
    }

    /// Closes the connection if nothing else uses it.
    pub(super) async fn release(self: Arc<Self>) {
        if let Some(link) = Arc::into_inner(self) {
            // It fails only if the connection has gone already.
            let _ = link.connection.close(REPLY_SUCCESS, "OK".into()).await;
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.watcher.abort();
    }
}

impl Reservation {
    pub(super) fn link(&self) -> &Arc<Link> {
        &self.0
    }

    /// Opens the channel, in confirm mode.
    pub(super) async fn open(self) -> lapin::Result<(lapin::Channel, Arc<Link>)> {
        let Self(link) = self;
        let channel = link.connection.create_channel().await?;
        channel
            .confirm_select(ConfirmSelectOptions::default())
            .await?;
        Ok((channel, link))
    }
}
