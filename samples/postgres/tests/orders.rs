//! The sample as a process, against a private server that insists on TLS.

#[path = "../../../tests/integration/support/certificate.rs"]
mod certificate;
#[path = "../../../tests/integration/support/port.rs"]
mod port;
#[allow(dead_code)]
#[path = "../../../tests/integration/support/postgres.rs"]
mod server;

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;
use ureq::http::Response;
use ureq::{Agent, Body};

use crate::certificate::Certificates;
use crate::server::Server;

struct Service {
    process: Child,
    address: String,
    agent: Agent,
    server: Server,
    _home: TempDir,
}

impl Service {
    fn start() -> Self {
        let certificates = Certificates::generate();
        let files = [
            ("server.crt", &*certificates.server),
            ("server.key", &*certificates.server_key),
            ("pg_hba.conf", "hostssl all all 127.0.0.1/32 scram-sha-256"),
        ];
        let server = Server::start(&["ssl = on"], &files);
        let home = TempDir::new().unwrap();
        std::fs::write(home.path().join("ca.pem"), &certificates.authority).unwrap();
        let options = "sslmode=verify-full&sslrootcert=ca.pem&connect_timeout=30";
        let mut process = Command::new(env!("CARGO_BIN_EXE_postgres-sample"))
            .current_dir(home.path())
            .env_clear()
            .env("HOME", home.path())
            .env("DATABASE_URL", format!("{}?{options}", server.url()))
            .env("LISTEN", "127.0.0.1:0")
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let greeting = BufReader::new(process.stdout.take().unwrap())
            .lines()
            .next();
        let greeting = greeting.expect("the service starts").unwrap();
        let config = Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None);
        Self {
            process,
            address: greeting.replace("listening on ", "http://"),
            agent: config
                .timeout_global(Some(Duration::from_secs(120)))
                .build()
                .into(),
            server,
            _home: home,
        }
    }

    fn set_stock(&self, item: &str, count: u32) -> u16 {
        let request = self.agent.put(format!("{}/stock/{item}", self.address));
        let response = request
            .content_type("application/json")
            .send(count.to_string());
        response.unwrap().status().as_u16()
    }

    fn order(&self, item: &str, quantity: u32) -> u16 {
        let order = serde_json::json!({ "item": item, "quantity": quantity });
        let request = self.agent.post(format!("{}/orders", self.address));
        let response = request
            .content_type("application/json")
            .send(order.to_string());
        response.unwrap().status().as_u16()
    }

    fn orders(&self) -> Response<Body> {
        self.agent
            .get(format!("{}/orders", self.address))
            .call()
            .unwrap()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
fn it_takes_orders_and_answers_503_while_the_server_is_down() {
    let mut service = Service::start();
    assert_eq!(service.set_stock("bolt", 5), 204);
    assert_eq!(
        [3, 3, 2].map(|quantity| service.order("bolt", quantity)),
        [201, 409, 201]
    );

    service.server.stop();
    // A request may still be given a connection that has not noticed.
    assert!((0..10).any(|_| service.order("bolt", 1) == 503));
    service.server.resume();
    let deadline = Instant::now() + Duration::from_secs(60);
    while service.orders().status() != 200 {
        assert!(Instant::now() < deadline, "the service did not recover");
    }
    assert_eq!(
        service.orders().body_mut().read_to_string().unwrap(),
        "{\"id\":1,\"item\":\"bolt\",\"quantity\":3}\n{\"id\":2,\"item\":\"bolt\",\"quantity\":2}\n",
    );
}

#[test]
fn a_stop_lets_a_streamed_response_finish() {
    const ORDERS: u32 = 400;
    let mut service = Service::start();
    // So long that the response does not fit in the sockets' buffers.
    let item = "x".repeat(40_000);
    assert_eq!(service.set_stock(&item, ORDERS), 204);
    assert!((0..ORDERS).all(|_| service.order(&item, 1) == 201));

    let response = service.orders();
    let terminate = format!("kill -TERM {}", service.process.id());
    assert!(
        Command::new("sh")
            .args(["-c", &terminate])
            .status()
            .unwrap()
            .success()
    );
    let lines = BufReader::new(response.into_body().into_reader()).lines();
    assert_eq!(lines.map(Result::unwrap).count(), ORDERS as usize);

    assert!(service.process.wait().unwrap().success());
    assert!(!service.server.log().contains("could not receive data"));
}
