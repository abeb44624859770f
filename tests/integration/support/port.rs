//! Loopback ports for private servers.

use std::net::{Ipv4Addr, TcpListener};

/// A loopback port on which nothing was listening a moment ago.
pub fn free_port() -> u16 {
    TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
        .and_then(|listener| listener.local_addr())
        .expect("the system has a free loopback port")
        .port()
}
