//! Cancelling a query through a pooler.
//!
//! The driver hangs up as soon as it has sent a cancel request. PgBouncer then drops the request,
//! and version 1.18 can crash. So the request goes over an [`Unnamed`] stream, which waits for the
//! other side to hang up first, as libpq does.

use tokio::net::TcpStream;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::{CancelToken, Config, NoTls};

use super::connect::Wrap;
use super::stream::Unnamed;
use crate::BoxError;
use crate::adapters::postgres::hosts;
use crate::adapters::postgres::link::Connector;

/// `config` and `tls` are those with which the token's client logged in.
pub(in super::super) async fn cancel(
    token: CancelToken,
    config: Config,
    tls: impl Connector,
) -> Result<(), BoxError> {
    #[cfg(unix)]
    if let Some(path) = hosts::socket_path(&config) {
        let stream = Unnamed::new(tokio::net::UnixStream::connect(path).await?);
        return Ok(token.cancel_query_raw(stream, NoTls).await?);
    }
    let port = hosts::port(&config);
    let socket = match (
        config.get_ssl_mode(),
        config.get_hostaddrs(),
        config.get_hosts(),
    ) {
        // In plain text the driver would keep the socket to itself.
        (SslMode::Disable | SslMode::Prefer, [address], _) => {
            TcpStream::connect((*address, port)).await?
        }
        (SslMode::Disable | SslMode::Prefer, [], [Host::Tcp(name)]) => {
            TcpStream::connect((&**name, port)).await?
        }
        _ => return Ok(token.cancel_query(Wrap(tls)).await?),
    };
    Ok(token.cancel_query_raw(Unnamed::new(socket), NoTls).await?)
}
