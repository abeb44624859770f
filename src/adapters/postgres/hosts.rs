//! Trying the hosts of a configuration one at a time.
//!
//! The driver walks the list itself, but waits for ever on a host that accepts the connection and
//! then says nothing. A time limit for each host needs a configuration for each host.

use std::ops::Range;
use std::path::PathBuf;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, LoadBalanceHosts};

pub(super) const DEFAULT_PORT: u16 = 5432;

pub(super) fn count(config: &Config) -> usize {
    config.get_hosts().len().max(config.get_hostaddrs().len())
}

/// What is wrong with the lists of hosts, addresses and ports, if anything.
pub(super) fn mistake(config: &Config) -> Option<String> {
    let (names, addresses) = (config.get_hosts().len(), config.get_hostaddrs().len());
    let (hosts, ports) = (count(config), config.get_ports().len());
    if hosts == 0 {
        Some("it names no host".to_owned())
    } else if names > 0 && addresses > 0 && names != addresses {
        Some(format!(
            "`host` has {names} values but `hostaddr` has {addresses}"
        ))
    } else if ports > 1 && ports != hosts {
        Some(format!("`port` has {ports} values but `host` has {hosts}"))
    } else {
        None
    }
}

/// The configurations to try, in order. There is at least one.
pub(super) fn split(config: Config) -> Vec<Config> {
    let hosts = count(&config);
    // A later driver may have a setting that the copy misses, and none must be lost.
    if mistake(&config).is_some() || copy_with(&config, 0..hosts) != config {
        return vec![config];
    }
    let mut each = Vec::from_iter((0..hosts).map(|host| copy_with(&config, host..host + 1)));
    if config.get_load_balance_hosts() == LoadBalanceHosts::Random {
        fastrand::shuffle(&mut each);
    }
    each
}

/// Gives a lone address itself as a name, without which the driver refuses TLS.
pub(super) fn name_by_address(config: &mut Config) {
    if let ([], [address]) = (config.get_hosts(), config.get_hostaddrs()) {
        config.host(address.to_string());
    }
}

/// The port of a lone host.
pub(super) fn port(config: &Config) -> u16 {
    config.get_ports().first().copied().unwrap_or(DEFAULT_PORT)
}

/// The path of a lone host that is a Unix socket.
pub(super) fn socket_path(config: &Config) -> Option<PathBuf> {
    match (config.get_hosts(), config.get_hostaddrs()) {
        #[cfg(unix)]
        ([Host::Unix(directory)], []) => Some(directory.join(format!(".s.PGSQL.{}", port(config)))),
        _ => None,
    }
}

/// A copy with only some of the hosts. `Config` has no way to remove one.
fn copy_with(config: &Config, hosts: Range<usize>) -> Config {
    let mut copy = copy_settings(config);
    for host in config.get_hosts().get(hosts.clone()).unwrap_or_default() {
        match host {
            Host::Tcp(name) => copy.host(name),
            #[cfg(unix)]
            Host::Unix(path) => copy.host_path(path),
        };
    }
    for &address in config
        .get_hostaddrs()
        .get(hosts.clone())
        .unwrap_or_default()
    {
        copy.hostaddr(address);
    }
    // A lone port serves every host.
    let ports = config.get_ports();
    for &port in ports.get(hosts).unwrap_or(ports) {
        copy.port(port);
    }
    copy
}

fn copy_settings(from: &Config) -> Config {
    let mut to = Config::new();
    to.ssl_mode(from.get_ssl_mode())
        .ssl_negotiation(from.get_ssl_negotiation())
        .channel_binding(from.get_channel_binding())
        .target_session_attrs(from.get_target_session_attrs())
        .load_balance_hosts(from.get_load_balance_hosts())
        .keepalives(from.get_keepalives())
        .keepalives_idle(from.get_keepalives_idle());
    from.get_user().map(|user| to.user(user));
    from.get_password().map(|password| to.password(password));
    from.get_dbname().map(|name| to.dbname(name));
    from.get_options().map(|options| to.options(options));
    from.get_application_name()
        .map(|name| to.application_name(name));
    from.get_connect_timeout()
        .map(|&limit| to.connect_timeout(limit));
    from.get_tcp_user_timeout()
        .map(|&limit| to.tcp_user_timeout(limit));
    from.get_keepalives_interval()
        .map(|pause| to.keepalives_interval(pause));
    from.get_keepalives_retries()
        .map(|count| to.keepalives_retries(count));
    to
}

#[cfg(test)]
mod tests {
    use super::*;

    const SETTINGS: &str = "user=u password=p dbname=d options=o application_name=a \
        sslmode=require sslnegotiation=direct channel_binding=require connect_timeout=1 \
        tcp_user_timeout=2 keepalives=0 keepalives_idle=3 keepalives_interval=4 \
        keepalives_retries=5 target_session_attrs=read-write";

    fn config(hosts: &str) -> Config {
        format!("{hosts} {SETTINGS}").parse().unwrap()
    }

    #[test]
    fn each_host_keeps_its_address_its_port_and_every_setting() {
        for (all, each) in [
            ("host=a,/run", ["host=a", "host=/run"]),
            ("host=a,b port=1", ["host=a port=1", "host=b port=1"]),
            ("host=a,b port=1,2", ["host=a port=1", "host=b port=2"]),
            ("hostaddr=::1,::2", ["hostaddr=::1", "hostaddr=::2"]),
            (
                "host=a,b hostaddr=::1,::2",
                ["host=a hostaddr=::1", "host=b hostaddr=::2"],
            ),
        ] {
            assert_eq!(split(config(all)), each.map(config), "{all}");
        }
    }

    #[test]
    fn lists_that_do_not_match_are_left_for_the_driver_to_refuse() {
        for hosts in ["", "host=a,b port=1,2,3", "host=a,b hostaddr=::1"] {
            assert_eq!(split(config(hosts)), [config(hosts)], "{hosts}");
        }
    }

    #[test]
    fn load_balancing_puts_either_host_first() {
        fastrand::seed(1);
        let firsts = Vec::from_iter(
            (0..20).map(|_| split(config("host=a,b load_balance_hosts=random")).remove(0)),
        );
        for host in ["a", "b"] {
            assert!(firsts.contains(&config(&format!("host={host} load_balance_hosts=random"))));
        }
    }
}
