//! A loopback TCP proxy that plays a faulty network.

use std::io;
use std::net::Ipv4Addr;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

/// Forwards a loopback port to another. Dropping it closes every connection.
pub struct Proxy {
    port: u16,
    network: watch::Sender<Network>,
    acceptor: JoinHandle<()>,
}

/// Faults are counted, so that a link notices one even if it is healed before the link next runs.
#[derive(Clone, Copy, Default)]
struct Network {
    state: State,
    cuts: u64,
    silences: u64,
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Healthy,
    Cut,
    Silent,
}

impl Proxy {
    /// Starts forwarding, on the current runtime, to the loopback port `upstream`.
    pub async fn start(upstream: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
            .await
            .expect("the proxy can listen on loopback");
        let port = listener.local_addr().expect("it has an address").port();
        let (network, watcher) = watch::channel(Network::default());
        Self {
            port,
            network,
            acceptor: tokio::spawn(accept(listener, upstream, watcher)),
        }
    }

    /// The loopback port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Closes every connection at both ends, and each new one until [`heal`](Self::heal).
    pub fn cut(&self) {
        self.network.send_modify(|network| {
            network.state = State::Cut;
            network.cuts += 1;
        });
    }

    /// Stops forwarding but closes nothing, like a firewall that drops packets. Every connection,
    /// and each new one until [`heal`](Self::heal), stays open and silent until a [`cut`](Self::cut).
    pub fn silence(&self) {
        self.network.send_modify(|network| {
            network.state = State::Silent;
            network.silences += 1;
        });
    }

    /// Lets new connections through. Those that were silenced stay silent.
    pub fn heal(&self) {
        self.network
            .send_modify(|network| network.state = State::Healthy);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.acceptor.abort();
    }
}

async fn accept(listener: TcpListener, upstream: u16, network: watch::Receiver<Network>) {
    let mut links = JoinSet::new();
    while let Ok((client, _)) = listener.accept().await {
        links.spawn(link(client, upstream, network.clone()));
        while links.try_join_next().is_some() {}
    }
}

async fn link(
    mut client: TcpStream,
    upstream: u16,
    mut network: watch::Receiver<Network>,
) -> io::Result<()> {
    let start = *network.borrow();
    let _held_open = match start.state {
        State::Cut => return Ok(()),
        State::Silent => None,
        State::Healthy => {
            let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, upstream)).await?;
            client.set_nodelay(true)?;
            server.set_nodelay(true)?;
            let faulted = |now: &Network| (now.cuts, now.silences) != (start.cuts, start.silences);
            tokio::select! {
                biased;
                _ = network.wait_for(faulted) => {}
                closed = copy_bidirectional(&mut client, &mut server) => return closed.map(drop),
            }
            Some(server)
        }
    };
    // An error means that the proxy is gone, which closes the link as a cut does.
    let _ = network.wait_for(|now| now.cuts != start.cuts).await;
    Ok(())
}
