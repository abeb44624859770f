//! A loopback proxy that records what clients send, in plain text.

use std::io;
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// It lasts as long as the test's runtime.
pub struct Wiretap {
    pub port: u16,
    sent: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Wiretap {
    pub async fn start(upstream: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let tap = Self {
            port: listener.local_addr().unwrap().port(),
            sent: Arc::default(),
        };
        let sent = Arc::clone(&tap.sent);
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(forward(client, upstream, Arc::clone(&sent)));
            }
        });
        tap
    }

    /// What was sent since the last call. On a runtime with one thread, each element is one round
    /// trip: requests that are made together are written together.
    pub fn take(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.sent.lock().unwrap())
    }
}

async fn forward(
    mut client: TcpStream,
    upstream: u16,
    sent: Arc<Mutex<Vec<Vec<u8>>>>,
) -> io::Result<()> {
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, upstream)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let requests = async {
        let mut buffer = vec![0; 1 << 16];
        while let length @ 1.. = from_client.read(&mut buffer).await? {
            sent.lock().unwrap().push(buffer[..length].to_vec());
            to_server.write_all(&buffer[..length]).await?;
        }
        Ok(())
    };
    tokio::select! {
        ended = requests => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_client) => ended.map(drop),
    }
}

/// Whether there is a Parse message with one of the driver's names, which are `s` and a number.
pub fn names_a_statement(sent: &[Vec<u8>]) -> bool {
    let is_named = |bytes: &[u8]| matches!(bytes, [b'P', 0, 0, _, _, b's', b'0'..=b'9']);
    sent.concat().windows(7).any(is_named)
}
