//! Time limits that turn a silent network into an error.

use std::io;
use std::time::Duration;

use tokio::time::timeout;
use tokio_postgres::Config;

use super::hosts;
use crate::BoxError;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// What logging in may add to `connect_timeout`, which the driver applies to the socket alone.
const LOGIN_ALLOWANCE: Duration = Duration::from_secs(1);
const KEEPALIVE_IDLE: Duration = Duration::from_secs(15);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);
const TCP_USER_TIMEOUT: Duration = Duration::from_secs(30);

// What Linux accepts. Anything else would fail every connect with EINVAL.
const SHORTEST_KEEPALIVE: Duration = Duration::from_secs(1);
const LONGEST_KEEPALIVE: Duration = Duration::from_secs(32_767);
const MOST_KEEPALIVE_RETRIES: u32 = 127;
const LONGEST_TCP_USER_TIMEOUT: Duration = Duration::from_millis(i32::MAX as u64);

/// Fills in the limits left unset, since by default the system waits hours for a peer that has
/// vanished, and brings the others into the range that the system accepts.
pub(super) fn fill_in(config: &mut Config) {
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(CONNECT_TIMEOUT);
    }
    let user_timeout = config.get_tcp_user_timeout().unwrap_or(&TCP_USER_TIMEOUT);
    config.tcp_user_timeout(LONGEST_TCP_USER_TIMEOUT.min(*user_timeout));

    let in_range = |pause: Duration| pause.clamp(SHORTEST_KEEPALIVE, LONGEST_KEEPALIVE);
    let unset = Config::new().get_keepalives_idle();
    let idle = Some(config.get_keepalives_idle()).filter(|&idle| idle != unset);
    config.keepalives_idle(idle.map_or(KEEPALIVE_IDLE, in_range));
    let interval = config.get_keepalives_interval();
    config.keepalives_interval(interval.map_or(KEEPALIVE_INTERVAL, in_range));
    if let Some(retries) = config.get_keepalives_retries() {
        config.keepalives_retries(retries.clamp(1, MOST_KEEPALIVE_RETRIES));
    }
}

/// Bounds `login`, which may be talking to something that accepts connections and says nothing.
pub(super) async fn bound_login<T>(
    config: &Config,
    login: impl Future<Output = Result<T, BoxError>>,
) -> Result<T, BoxError> {
    let limit = login_limit(config);
    let Ok(outcome) = timeout(limit, login).await else {
        let advice = "raise `connect_timeout` if the server is just slow";
        let message = format!("not logged in to PostgreSQL after {limit:?}; {advice}");
        return Err(io::Error::new(io::ErrorKind::TimedOut, message).into());
    };
    outcome
}

fn login_limit(config: &Config) -> Duration {
    let per_host = config.get_connect_timeout().unwrap_or(&CONNECT_TIMEOUT);
    per_host
        .saturating_mul(hosts::count(config).try_into().unwrap_or(u32::MAX))
        .saturating_add(LOGIN_ALLOWANCE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_set_by_the_user_are_kept() {
        let mut config: Config = "host=a,b connect_timeout=7 tcp_user_timeout=8 \
                                  keepalives_idle=9 keepalives_interval=10"
            .parse()
            .unwrap();
        let before = config.clone();
        fill_in(&mut config);
        assert_eq!(config, before);
        assert_eq!(login_limit(&config), Duration::from_secs(15));
    }

    #[test]
    fn unset_limits_become_seconds() {
        let mut config = Config::new();
        fill_in(config.host("a"));
        assert_eq!(config.get_keepalives_idle(), Duration::from_secs(15));
        assert_eq!(config.get_tcp_user_timeout().unwrap().as_secs(), 30);
        assert_eq!(login_limit(&config), Duration::from_secs(3));
    }

    #[test]
    fn the_longest_connect_timeout_does_not_overflow() {
        let mut config = Config::new();
        config.host("a").host("b").connect_timeout(Duration::MAX);
        assert_eq!(login_limit(&config), Duration::MAX);
    }
}
