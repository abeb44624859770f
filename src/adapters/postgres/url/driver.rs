//! The options that become the driver's configuration.

use std::time::Duration;

use tokio_postgres::Config;
use tokio_postgres::config::{
    ChannelBinding, LoadBalanceHosts, SslNegotiation, TargetSessionAttrs,
};

use super::UrlError;
use super::options::Options;
use crate::adapters::postgres::hosts::DEFAULT_PORT;

/// Takes the options that the driver knows, except `sslmode`.
pub(super) fn configure(options: &mut Options) -> Result<Config, UrlError> {
    let mut config = Config::new();
    set_hosts(&mut config, options)?;
    set_login(&mut config, options)?;
    set_choices(&mut config, options)?;
    set_limits(&mut config, options)?;
    Ok(config)
}

fn set_hosts(config: &mut Config, options: &mut Options) -> Result<(), UrlError> {
    for list in options.take_all("host") {
        for host in list.split(|&byte| byte == b',') {
            #[cfg(unix)]
            if host.starts_with(b"/") {
                use std::os::unix::ffi::OsStrExt;
                config.host_path(std::ffi::OsStr::from_bytes(host));
                continue;
            }
            config.host(str::from_utf8(host).map_err(|_| UrlError::invalid("host"))?);
        }
    }
    for address in take_list(options, "hostaddr") {
        config.hostaddr(address.parse().map_err(|_| UrlError::invalid("hostaddr"))?);
    }
    for port in take_list(options, "port") {
        config.port(match &*port {
            "" => DEFAULT_PORT,
            number => number.parse().map_err(|_| UrlError::invalid("port"))?,
        });
    }
    Ok(())
}

fn take_list(options: &mut Options, name: &str) -> Vec<String> {
    let lists = options.take_all(name);
    let items = lists.iter().flat_map(|list| list.split(|&b| b == b','));
    Vec::from_iter(items.map(|item| String::from_utf8_lossy(item).into_owned()))
}

fn set_login(config: &mut Config, options: &mut Options) -> Result<(), UrlError> {
    if let Some(user) = options.take("user")? {
        config.user(user);
    }
    if let Some(password) = options.take_all("password").pop() {
        config.password(password);
    }
    if let Some(database) = options.take("dbname")? {
        config.dbname(database);
    }
    if let Some(settings) = options.take("options")? {
        config.options(settings);
    }
    let fallback = options.take("fallback_application_name")?;
    if let Some(name) = options.take("application_name")?.or(fallback) {
        config.application_name(name);
    }
    Ok(())
}

fn set_choices(config: &mut Config, options: &mut Options) -> Result<(), UrlError> {
    let negotiations = [
        ("postgres", SslNegotiation::Postgres),
        ("direct", SslNegotiation::Direct),
    ];
    if let Some(negotiation) = options.take_choice("sslnegotiation", &negotiations)? {
        config.ssl_negotiation(negotiation);
    }
    let bindings = [
        ("disable", ChannelBinding::Disable),
        ("prefer", ChannelBinding::Prefer),
        ("require", ChannelBinding::Require),
    ];
    if let Some(binding) = options.take_choice("channel_binding", &bindings)? {
        config.channel_binding(binding);
    }
    let targets = [
        ("any", TargetSessionAttrs::Any),
        ("read-write", TargetSessionAttrs::ReadWrite),
        ("read-only", TargetSessionAttrs::ReadOnly),
    ];
    if let Some(target) = options.take_choice("target_session_attrs", &targets)? {
        config.target_session_attrs(target);
    }
    let orders = [
        ("disable", LoadBalanceHosts::Disable),
        ("random", LoadBalanceHosts::Random),
    ];
    if let Some(order) = options.take_choice("load_balance_hosts", &orders)? {
        config.load_balance_hosts(order);
    }
    Ok(())
}

fn set_limits(config: &mut Config, options: &mut Options) -> Result<(), UrlError> {
    if let Some(seconds) = take_limit(options, "connect_timeout")? {
        config.connect_timeout(Duration::from_secs(seconds));
    }
    if let Some(millis) = take_limit(options, "tcp_user_timeout")? {
        config.tcp_user_timeout(Duration::from_millis(millis));
    }
    if options.has("keepalives") {
        config.keepalives(take_limit(options, "keepalives")?.is_some());
    }
    if let Some(seconds) = take_limit(options, "keepalives_idle")? {
        // The driver's default of two hours counts as unset. The system ignores the nanosecond.
        config.keepalives_idle(Duration::new(seconds, 1));
    }
    if let Some(seconds) = take_limit(options, "keepalives_interval")? {
        config.keepalives_interval(Duration::from_secs(seconds));
    }
    // libpq's name, and the driver's.
    for name in ["keepalives_count", "keepalives_retries"] {
        if let Some(count) = take_limit(options, name)? {
            config.keepalives_retries(count.try_into().unwrap_or(u32::MAX));
        }
    }
    Ok(())
}

/// A number that is not positive leaves the limit unset.
fn take_limit(options: &mut Options, name: &str) -> Result<Option<u64>, UrlError> {
    let Some(text) = options.take(name)? else {
        return Ok(None);
    };
    let number: i128 = text.parse().map_err(|_| UrlError::invalid(name))?;
    Ok((number > 0).then(|| number.try_into().unwrap_or(u64::MAX)))
}
