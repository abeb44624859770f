//! Loopback ports for private servers.

use std::net::{Ipv4Addr, TcpListener};
use std::process;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// Below the ports that systems give to sockets that ask for any, so that none of those takes the
/// port of a server that is starting or restarting.
const FIRST_PORT: u32 = 12_000;
const PORTS: u32 = 20_000;
/// Processes that start together begin this far apart.
const PORTS_PER_PROCESS: u32 = 199;

/// A loopback port on which nothing was listening a moment ago, and which no earlier call returned.
pub fn free_port() -> u16 {
    static TRIED: AtomicU32 = AtomicU32::new(0);
    let start = process::id() % PORTS * PORTS_PER_PROCESS;
    (0..PORTS)
        .map(|_| (FIRST_PORT + (start + TRIED.fetch_add(1, Relaxed)) % PORTS) as u16)
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .expect("the system has a free loopback port")
}
