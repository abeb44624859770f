//! Logging in: which host, with or without TLS, and with or without names for statements.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;
use tokio_postgres::config::SslMode;
use tokio_postgres::{Client, Config, Error};

use super::link::{Connector, Link};
use super::{hosts, pooler, refusal, timeouts};
use crate::BoxError;

pub(super) struct Login<T> {
    pub tls: T,
    pub fallback: Fallback,
    /// Whether there is a transaction pooler, if the user has said.
    pub transaction_pooler: Option<bool>,
    /// Set for good once a login has met a pooler, which spares later ones a second login.
    met_pooler: AtomicBool,
}

/// What is tried when a login is refused for having TLS, or for having none.
#[derive(Clone, Copy, Default)]
pub(super) struct Fallback {
    /// `sslmode=allow`.
    pub to_tls: bool,
    /// libpq's ways: `sslmode=prefer` goes without TLS if that fails, and a Unix socket needs none.
    pub to_plain: bool,
}

/// A client that has logged in.
pub(super) struct LoggedIn {
    pub client: Client,
    pub link: Link,
    /// Whether the names of statements stay on this side of the wire.
    pub is_unnamed: bool,
    pub round_trip: Duration,
}

impl<T> Login<T> {
    pub(super) fn new(tls: T) -> Self {
        Self {
            tls,
            fallback: Fallback::default(),
            transaction_pooler: None,
            met_pooler: AtomicBool::new(false),
        }
    }
}

impl<T: Connector> Login<T> {
    pub(super) async fn at_any_host(&self, config: Config) -> Result<LoggedIn, BoxError> {
        let mut failure = BoxError::from("no host to connect to");
        for host in hosts::split(config) {
            match self.at_host(host).await {
                Ok(logged_in) => return Ok(logged_in),
                // A host that is down must not hide it, or a warm-up would go on sending it.
                Err(_) if is(&failure, refusal::is_wrong_password) => {}
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn at_host(&self, mut host: Config) -> Result<LoggedIn, BoxError> {
        hosts::name_by_address(&mut host);
        let second_mode = match host.get_ssl_mode() {
            _ if self.fallback.to_plain && hosts::socket_path(&host).is_some() => {
                host.ssl_mode(SslMode::Disable);
                None
            }
            SslMode::Disable if self.fallback.to_tls => Some(SslMode::Require),
            SslMode::Prefer if self.fallback.to_plain => Some(SslMode::Disable),
            _ => None,
        };
        let (first, mode) = match (self.attempt(&host).await, second_mode) {
            (Err(error), Some(mode)) if is(&error, refusal::may_depend_on_tls) => (error, mode),
            (outcome, _) => return outcome,
        };
        self.attempt(host.ssl_mode(mode)).await.map_err(|second| {
            // A refusal of the second choice of transport says less than the first one's did.
            let says_less = match mode {
                SslMode::Disable => is(&second, refusal::may_depend_on_tls),
                _ => is(&second, refusal::server_lacks_tls),
            };
            if says_less { first } else { second }
        })
    }

    async fn attempt(&self, host: &Config) -> Result<LoggedIn, BoxError> {
        let expects_pooler = self
            .transaction_pooler
            .unwrap_or(self.met_pooler.load(Relaxed));
        if !expects_pooler {
            let (logged_in, has_pooler) = self.open(host, false).await?;
            if !has_pooler || self.transaction_pooler.is_some() {
                return Ok(logged_in);
            }
            if !self.met_pooler.swap(true, Relaxed) {
                tracing::info!(
                    "PostgreSQL is behind a pooler or proxy, so statements are sent without \
                     names, as `transaction_pooler()` would have it"
                );
            }
        }
        Ok(self.open(host, true).await?.0)
    }

    /// Also tells whether a pooler is in between.
    async fn open(&self, host: &Config, is_unnamed: bool) -> Result<(LoggedIn, bool), BoxError> {
        timeouts::bound_login(host, async {
            let (client, link) = if is_unnamed {
                pooler::open(host, self.tls.clone()).await?
            } else {
                self.open_directly(host).await?
            };
            let asked = Instant::now();
            let has_pooler = pooler::is_in_between(&client).await?;
            let logged_in = LoggedIn {
                client,
                link,
                is_unnamed,
                round_trip: asked.elapsed(),
            };
            Ok((logged_in, has_pooler))
        })
        .await
    }

    async fn open_directly(&self, host: &Config) -> Result<(Client, Link), Error> {
        let (client, socket) = host.connect(self.tls.clone()).await?;
        let (tls, has_pooler) = (self.tls.clone(), self.transaction_pooler.is_some());
        let pooler = has_pooler.then(|| host.clone());
        let link = Link::spawn(&client, socket, move |token| {
            let (tls, pooler) = (tls.clone(), pooler.clone());
            async move {
                match pooler {
                    Some(config) => pooler::cancel(token, config, tls).await,
                    None => Ok(token.cancel_query(tls).await?),
                }
            }
        });
        Ok((client, link))
    }
}

/// Applies `test` to an error if it is the driver's.
pub(super) fn is(error: &BoxError, test: fn(&Error) -> bool) -> bool {
    error.downcast_ref().is_some_and(test)
}
