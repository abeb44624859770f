//! What the first bytes of a TLS connection show, which a real server does not tell.

use ringpool::Manager;
use ringpool::postgres::Connections;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

const HOST: &str = "db.test";
const HANDSHAKE_RECORD: u8 = 22;

struct Hello {
    /// Whether the client first asked the server if it offers TLS.
    was_negotiated: bool,
    bytes: Vec<u8>,
}

impl Hello {
    async fn sent_with(options: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let url = format!(
            "postgres://app@{HOST}:{port}?hostaddr=127.0.0.1&connect_timeout=60&sslmode=require&{options}"
        );
        let manager = Connections::from_url_rustls(&url).unwrap();
        tokio::select! {
            hello = Self::receive(&listener) => hello.unwrap(),
            ended = manager.create() => panic!("{:?}", ended.err()),
        }
    }

    async fn receive(listener: &TcpListener) -> std::io::Result<Self> {
        let (mut socket, _) = listener.accept().await?;
        let was_negotiated = socket.read_u8().await? != HANDSHAKE_RECORD;
        if was_negotiated {
            socket.read_exact(&mut [0; 7]).await?;
            socket.write_all(b"S").await?;
            assert_eq!(socket.read_u8().await?, HANDSHAKE_RECORD);
        }
        let _version = socket.read_u16().await?;
        let mut bytes = vec![0; socket.read_u16().await?.into()];
        socket.read_exact(&mut bytes).await?;
        Ok(Self {
            was_negotiated,
            bytes,
        })
    }

    fn contains(&self, text: &str) -> bool {
        (self.bytes.windows(text.len())).any(|window| window == text.as_bytes())
    }
}

#[tokio::test]
async fn the_host_is_named_unless_sslsni_is_off() {
    assert!(Hello::sent_with("application_name=a").await.contains(HOST));
    assert!(!Hello::sent_with("sslsni=0").await.contains(HOST));
}

#[tokio::test]
async fn direct_negotiation_begins_with_tls_and_names_the_protocol() {
    let direct = Hello::sent_with("sslnegotiation=direct").await;
    assert!(!direct.was_negotiated && direct.contains("postgresql"));
    let usual = Hello::sent_with("sslnegotiation=postgres").await;
    assert!(usual.was_negotiated);
}
