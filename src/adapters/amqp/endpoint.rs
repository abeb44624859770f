//! Where the broker is, and how to connect to it.

use std::fmt;
use std::time::Duration;

use lapin::tcp::OwnedTLSConfig;
use lapin::uri::{AMQPScheme, AMQPUri};
use lapin::{Connection, ConnectionProperties};
use tokio::time::timeout;

use super::error::{ConfigError, OpenError};

/// A silent connection is given up after two heartbeats. With the broker's own 60 seconds,
/// publishers would hang on it for two minutes. RabbitMQ's guide advises no less than 5, because a
/// short pause would pass for a dead peer.
const HEARTBEAT_SECONDS: u16 = 5;
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(3);
/// Each option, and the largest value of one that is a number.
const OPTIONS: [(&str, Option<u64>); 5] = [
    ("auth_mechanism", None),
    ("channel_max", Some(u16::MAX as u64)),
    ("connection_timeout", Some(u64::MAX)),
    ("frame_max", Some(u32::MAX as u64)),
    ("heartbeat", Some(u16::MAX as u64)),
];

pub(super) struct Endpoint {
    /// Its `Display` prints the password.
    uri: AMQPUri,
    time_limit: Duration,
    pub(super) properties: ConnectionProperties,
    tls: OwnedTLSConfig,
}

impl Endpoint {
    pub(super) fn parse(url: &str) -> Result<Self, ConfigError> {
        let mut uri = parse_strictly(url).map_err(|reason| ConfigError {
            setting: "AMQP URL",
            reason,
        })?;
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        // lapin would apply it to the socket alone, and wait for the handshake for ever.
        let time_limit = uri.query.connection_timeout.take();
        Ok(Self {
            uri,
            time_limit: time_limit.map_or(CONNECTION_TIMEOUT, Duration::from_millis),
            properties: ConnectionProperties::default(),
            tls: OwnedTLSConfig::default(),
        })
    }

    pub(super) fn set_tls(&mut self, config: OwnedTLSConfig) -> Result<(), ConfigError> {
        if self.uri.scheme != AMQPScheme::AMQPS {
            return Err(ConfigError {
                setting: "AMQP URL",
                reason: "TLS settings need the scheme `amqps`".to_owned(),
            });
        }
        self.tls = config;
        Ok(())
    }

    pub(super) async fn connect(&self) -> Result<Connection, OpenError> {
        let connect = async {
            let (uri, properties) = (self.uri.clone(), self.properties.clone());
            let runtime = lapin::runtime::default_runtime()?;
            Connection::connect_uri_with_config(uri, properties, self.tls.clone(), runtime).await
        };
        let connected = self.in_time(connect).await?;
        connected.map_err(|source| OpenError::Connect {
            address: self.address(),
            source,
        })
    }

    /// Bounds one step of opening a channel.
    pub(super) async fn in_time<F: Future>(&self, step: F) -> Result<F::Output, OpenError> {
        let limit = self.time_limit;
        timeout(limit, step).await.map_err(|_| OpenError::Silent {
            address: self.address(),
            limit,
        })
    }

    pub(super) fn address(&self) -> String {
        let (host, port) = (&self.uri.authority.host, self.uri.authority.port);
        if host.contains(':') {
            format!("[{host}]:{port}")
        } else {
            format!("{host}:{port}")
        }
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("scheme", &self.uri.scheme)
            .field("address", &self.address())
            .field("vhost", &self.uri.vhost)
            .finish_non_exhaustive()
    }
}

/// lapin's parser, whose errors quote no credentials, and two refusals that it does not make.
fn parse_strictly(url: &str) -> Result<AMQPUri, String> {
    let after_scheme = url.split_once("://").map_or("", |(_, rest)| rest);
    let after_host = after_scheme.trim_start_matches(|c| !matches!(c, '/' | '?' | '#'));
    // Otherwise part of the password would become the port or the virtual host, and be printed.
    if after_host.contains('@') {
        let advice = "write `/` as %2F, `?` as %3F, `#` as %23 and `@` as %40 \
                      inside a user name, password or virtual host";
        return Err(advice.to_owned());
    }
    let query = after_host.split_once('?').map_or("", |(_, query)| query);
    let options = (query.trim_end().split('&'))
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    // lapin does not say which option has a bad number.
    let uri = url
        .parse()
        .map_err(|reason| options.clone().find_map(bad_number).unwrap_or(reason))?;

    // lapin ignores options that it does not know, `cacertfile` and `verify` among them.
    let known = OPTIONS.map(|(name, _)| name);
    if options
        .map(|(name, _)| name)
        .all(|name| known.contains(&name))
    {
        Ok(uri)
    } else {
        Err(format!("the only options are {}", known.join(", ")))
    }
}

fn bad_number((name, value): (&str, &str)) -> Option<String> {
    let largest = OPTIONS.iter().find(|(known, _)| *known == name)?.1?;
    let is_valid = value.parse().is_ok_and(|number: u64| number <= largest);
    (!is_valid).then(|| format!("`{name}` must be a number in digits, from 0 to {largest}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unset_time_limits_become_seconds() {
        let endpoint = Endpoint::parse("amqp://mq").unwrap();
        assert_eq!(endpoint.uri.query.heartbeat, Some(5));
        assert_eq!(endpoint.time_limit, Duration::from_secs(3));
    }

    #[test]
    fn what_the_url_sets_is_kept() {
        let url = "amqps://app:p%40%2Fss@[::1]/shop?heartbeat=60&connection_timeout=250";
        let endpoint = Endpoint::parse(url).unwrap();
        assert_eq!(endpoint.uri.authority.userinfo.password, "p@/ss");
        assert_eq!(endpoint.uri.query.heartbeat, Some(60));
        assert_eq!(endpoint.time_limit, Duration::from_millis(250));
        assert_eq!(endpoint.address(), "[::1]:5671");
    }

    #[test]
    fn a_refusal_names_the_cause_and_never_the_password() {
        for (url, cause) in [
            ("", "relative URL"),
            ("app:hunter2@mq", "://"),
            ("http://app:hunter2@mq", "scheme: http"),
            ("amqp://app:hunter2", "port"),
            ("amqp://app:hunter2@mq:70000", "port"),
            ("amqp://app:12/hunter2@mq", "%2F"),
            ("amqp://app:?hunter2@mq", "%3F"),
            ("amqp://app:#hunter2@mq", "%23"),
            ("amqp://app:hunter2@mq?heartbeat=soon", "digit"),
            ("amqp://mq?heartbeat=86400", "`heartbeat` must be"),
            ("amqp://mq?heartbeat=9&channel_max=70000", "0 to 65535"),
            ("amqp://mq?connection_timeout=5s", "`connection_timeout`"),
            ("amqp://app:hunter2@mq?hearbeat=5", "heartbeat"),
            ("amqps://mq?heartbeat=5&password=hunter2", "only options"),
        ] {
            let error = Endpoint::parse(url).unwrap_err();
            assert!(error.to_string().contains(cause), "{url}: {error}");
            assert!(!format!("{error:?}").contains("hunter2"), "{error:?}");
        }
    }
}
