//! Logging in over a stream that takes the names out of statements.

use std::any::TypeId;

use futures_core::future::BoxFuture;
use tokio_postgres::config::{SslMode, SslNegotiation};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};
use tokio_postgres::{Client, Config, Error, NoTls, Socket};

use super::cancel;
use super::plain::Plain;
use super::stream::Unnamed;
use crate::BoxError;
use crate::adapters::postgres::link::{Connector, Link};
use crate::adapters::postgres::refusal::server_lacks_tls;

/// Connects to the one host of `config`.
pub(in super::super) async fn open<T: Connector>(
    config: &Config,
    tls: T,
) -> Result<(Client, Link), BoxError> {
    #[cfg(unix)]
    if let Some(path) = super::super::hosts::socket_path(config)
        && config.get_ssl_mode() != SslMode::Require
    {
        return open_unix(config, &path).await;
    }
    let mode = match config.get_ssl_mode() {
        SslMode::Prefer if TypeId::of::<T::TlsConnect>() == TypeId::of::<NoTls>() => {
            SslMode::Disable
        }
        mode => mode,
    };
    // Left to fall back to plain text by itself, the driver would bypass the stream.
    let mut config = config.clone();
    config.ssl_mode(SslMode::Require);
    if mode != SslMode::Disable {
        match open_tcp(config.clone(), tls).await {
            Err(error) if mode == SslMode::Prefer && server_lacks_tls(&error) => {}
            outcome => return Ok(outcome?),
        }
    }
    // This hands the socket to the connector before a byte is sent.
    config.ssl_negotiation(SslNegotiation::Direct);
    Ok(open_tcp(config, Plain).await?)
}

async fn open_tcp(config: Config, tls: impl Connector) -> Result<(Client, Link), Error> {
    let (client, socket) = config.connect(Wrap(tls.clone())).await?;
    let link = Link::spawn(&client, socket, move |token| {
        cancel(token, config.clone(), tls.clone())
    });
    Ok((client, link))
}

/// The driver hands no Unix socket to a connector, so here it is given a stream instead.
#[cfg(unix)]
async fn open_unix(config: &Config, path: &std::path::Path) -> Result<(Client, Link), BoxError> {
    use tokio_postgres::config::TargetSessionAttrs;

    use crate::adapters::postgres::simple::is_read_only;

    let stream = Unnamed::new(tokio::net::UnixStream::connect(path).await?);
    let (client, socket) = config.connect_raw(stream, NoTls).await?;
    let (target, config) = (config.get_target_session_attrs(), config.clone());
    let link = Link::spawn(&client, socket, move |token| {
        cancel(token, config.clone(), NoTls)
    });
    // The driver tests this only on sockets that it opens itself.
    if target != TargetSessionAttrs::Any
        && is_read_only(&client).await? != (target == TargetSessionAttrs::ReadOnly)
    {
        return Err("the server does not match `target_session_attrs`".into());
    }
    Ok((client, link))
}

/// A connector whose streams are [`Unnamed`].
pub(super) struct Wrap<T>(pub T);

impl<T: Connector> MakeTlsConnect<Socket> for Wrap<T> {
    type Stream = Unnamed<T::Stream>;
    type TlsConnect = Wrap<T::TlsConnect>;
    type Error = T::Error;

    fn make_tls_connect(&mut self, host: &str) -> Result<Self::TlsConnect, T::Error> {
        self.0.make_tls_connect(host).map(Wrap)
    }
}

impl<T: TlsConnect<Socket, Future: Send + 'static>> TlsConnect<Socket> for Wrap<T> {
    type Stream = Unnamed<T::Stream>;
    type Error = T::Error;
    type Future = BoxFuture<'static, Result<Self::Stream, T::Error>>;

    fn connect(self, socket: Socket) -> Self::Future {
        let handshake = self.0.connect(socket);
        Box::pin(async { handshake.await.map(Unnamed::new) })
    }
}
