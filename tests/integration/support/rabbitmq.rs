//! A private RabbitMQ broker on loopback, in a temporary directory.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, iter, thread};

use tempfile::TempDir;

use super::port::free_port;

/// The password of the only user, `app`.
pub const PASSWORD: &str = "correct-horse";

/// Runs the broker, and Erlang's port mapper, until a signal's name comes on standard input. If
/// that closes instead, as it does however the owner ends, it kills them and removes their files.
const KEEPER: &str = r#"
    epmd & mapper=$!
    for _ in $(seq 100); do epmd -names >/dev/null 2>&1 && break; sleep 0.1; done
    ("$0" & echo $! >broker.pid; wait; rm broker.pid; echo "the broker has ended") & broker=$!
    read -r signal
    [ -e broker.pid ] && kill -"${signal:-KILL}" "$(cat broker.pid)"
    wait "$broker"
    kill "$mapper"
    wait
    [ -n "$signal" ] || rm -r "$PWD"
"#;

/// Erlang's logger drops what comes past 500 lines a second, or while it is behind. Tests count lines.
const LOG_EVERY_LINE: &str = "
    Limits = #{burst_limit_enable => false, drop_mode_qlen => 1000000, flush_qlen => 1000000},
    [ok = logger:update_handler_config(Id, config, Limits)
        || #{id := Id, module := rabbit_logger_std_h} <- logger:get_handler_config()].";

/// A running broker. Dropping it stops it and removes its files.
pub struct Broker {
    keeper: Option<Child>,
    ports: Ports,
    has_tls: bool,
    scripts: PathBuf,
    home: TempDir,
}

struct Ports {
    plain: u16,
    tls: u16,
    mapper: u16,
    distribution: u16,
}

impl Ports {
    fn free() -> Self {
        Self {
            plain: free_port(),
            tls: free_port(),
            mapper: free_port(),
            distribution: free_port(),
        }
    }
}

impl Broker {
    /// Starts a broker, and returns when it accepts connections.
    pub fn start() -> Self {
        Self::start_with(None)
    }

    /// Starts a broker that also listens for TLS, with this certificate and key as PEM.
    pub fn start_with_tls(certificate: &str, key: &str) -> Self {
        Self::start_with(Some([certificate, key]))
    }

    /// The loopback port that it listens on.
    pub fn port(&self) -> u16 {
        self.ports.plain
    }

    /// The user's URL.
    pub fn url(&self) -> String {
        url_at(self.port())
    }

    /// The user's URL for TLS.
    pub fn tls_url(&self) -> String {
        url_at(self.ports.tls).replace("amqp:", "amqps:")
    }

    /// Shuts the broker down in good order.
    pub fn stop(&mut self) {
        self.end("TERM");
    }

    /// Ends the broker at once, as a crash would.
    pub fn kill(&mut self) {
        self.end("KILL");
    }

    /// Starts a stopped broker on its old port, and returns when it accepts connections.
    pub fn resume(&mut self) {
        let started = (0..3).any(|_| self.launch());
        assert!(started, "RabbitMQ did not restart:\n{}", self.log());
    }

    /// Raises or clears the memory alarm, which blocks every connection that publishes.
    pub fn set_memory_alarm(&self, is_on: bool) {
        let share_of_memory = if is_on { "0" } else { "0.4" };
        self.control(&["set_vm_memory_high_watermark", share_of_memory]);
    }

    /// Runs `rabbitmqctl`.
    pub fn control(&self, arguments: &[&str]) {
        let output = self
            .command(self.scripts.join("rabbitmqctl"))
            .args(arguments)
            .output()
            .unwrap();
        assert!(output.status.success(), "rabbitmqctl failed: {output:?}");
    }

    /// All that the broker has logged. After a restart it may leave out lines that come in a flood.
    pub fn log(&self) -> String {
        // A read can end in the middle of a character that is being written.
        let bytes = fs::read(self.home.path().join("output")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    fn start_with(tls: Option<[&str; 2]>) -> Self {
        let mut broker = Self {
            keeper: None,
            ports: Ports::free(),
            has_tls: tls.is_some(),
            scripts: find_scripts(),
            home: TempDir::with_prefix("ringpool-rabbitmq-").unwrap(),
        };
        broker.write("plugins", "[].");
        if let Some([certificate, key]) = tls {
            broker.write("server.pem", certificate);
            broker.write("server.key", key);
        }
        // Another process can take a free port before the broker does.
        let started = (0..3).any(|_| {
            broker.ports = Ports::free();
            broker.write("rabbitmq.conf", &broker.settings());
            broker.launch()
        });
        assert!(started, "RabbitMQ did not start:\n{}", broker.log());
        broker.control(&["eval", LOG_EVERY_LINE]);
        broker
    }

    fn settings(&self) -> String {
        let (home, Ports { plain, tls, .. }) = (self.home.path().display(), &self.ports);
        let mut settings = format!(
            "listeners.tcp.1 = 127.0.0.1:{plain}\n\
             default_user = app\n\
             default_pass = {PASSWORD}\n\
             log.console = true\n\
             log.console.use_colors = off\n\
             log.file = false\n"
        );
        if self.has_tls {
            settings += &format!(
                "listeners.ssl.1 = 127.0.0.1:{tls}\n\
                 ssl_options.certfile = {home}/server.pem\n\
                 ssl_options.keyfile = {home}/server.key\n\
                 ssl_options.verify = verify_none\n"
            );
        }
        settings
    }

    /// Whether the broker came up.
    fn launch(&mut self) -> bool {
        let path = self.home.path().join("output");
        let log = File::options().create(true).append(true).open(path);
        let log = log.unwrap();
        let log_start = self.log().len();
        let keeper = self
            .command("sh")
            .args(["-c", KEEPER])
            .arg(self.scripts.join("rabbitmq-server"))
            .stdin(Stdio::piped())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn();
        self.keeper = Some(keeper.unwrap());

        let deadline = Instant::now() + Duration::from_secs(240);
        loop {
            let news = self.log().split_off(log_start);
            if news.contains("Server startup complete") {
                return true;
            }
            if news.contains("the broker has ended") || Instant::now() > deadline {
                self.kill();
                return false;
            }
            thread::sleep(Duration::from_millis(50));
        }
    }

    fn end(&mut self, signal: &str) {
        if let Some(mut keeper) = self.keeper.take() {
            // Either fails only if the keeper has gone already.
            let _ = writeln!(keeper.stdin.as_ref().unwrap(), "{signal}");
            let _ = keeper.wait();
        }
    }

    fn command(&self, program: impl AsRef<Path>) -> Command {
        // Besides keeping to loopback, this stops idle schedulers from spinning.
        const ERLANG: &str = "-noinput -kernel inet_dist_use_interface {127,0,0,1} \
                              +sbwt none +sbwtdcpu none +sbwtdio none";
        let home = self.home.path();
        // A broker that comes with its own Erlang has it beside the scripts.
        let path = env::var_os("PATH").unwrap_or_default();
        let path = iter::once(self.scripts.clone()).chain(env::split_paths(&path));
        let mut command = Command::new(program.as_ref());
        command
            .current_dir(home)
            .env_clear()
            .env("PATH", env::join_paths(path).unwrap())
            .env("LANG", "C.UTF-8")
            .env("HOME", home)
            .env("ERL_EPMD_ADDRESS", "127.0.0.1")
            .env("ERL_EPMD_PORT", self.ports.mapper.to_string())
            .env("RABBITMQ_DIST_PORT", self.ports.distribution.to_string())
            .env("RABBITMQ_NODENAME", "ringpool@localhost")
            .env("RABBITMQ_CONF_ENV_FILE", home.join("rabbitmq-env.conf"))
            .env("RABBITMQ_CONFIG_FILE", home.join("rabbitmq.conf"))
            .env(
                "RABBITMQ_ADVANCED_CONFIG_FILE",
                home.join("advanced.config"),
            )
            .env("RABBITMQ_ENABLED_PLUGINS_FILE", home.join("plugins"))
            .env("RABBITMQ_MNESIA_BASE", home.join("data"))
            .env("RABBITMQ_LOG_BASE", home.join("logs"))
            .env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", ERLANG)
            .env("RABBITMQ_CTL_ERL_ARGS", ERLANG)
            // Makes the script become the broker, so that a signal reaches the broker itself.
            .env("RABBITMQ_ALLOW_INPUT", "true");
        command
    }

    fn write(&self, name: &str, contents: &str) {
        fs::write(self.home.path().join(name), contents).unwrap();
    }
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The user's URL for a broker, or a proxy to one, on a loopback port.
pub fn url_at(port: u16) -> String {
    format!("amqp://app:{PASSWORD}@127.0.0.1:{port}")
}

/// The directory with the broker's scripts: `RINGPOOL_RABBITMQ_BIN`, Debian's, or one on `PATH`.
/// Those that Debian puts on `PATH` are wrappers for the system's broker.
fn find_scripts() -> PathBuf {
    let has_scripts =
        |dir: &PathBuf| dir.join("rabbitmq-server").is_file() && dir.join("rabbitmqctl").is_file();
    if let Some(dir) = env::var_os("RINGPOOL_RABBITMQ_BIN").filter(|dir| !dir.is_empty()) {
        return (fs::canonicalize(dir).ok().filter(has_scripts)).expect(
            "RINGPOOL_RABBITMQ_BIN must be a directory with `rabbitmq-server` and `rabbitmqctl`",
        );
    }
    let path = env::var_os("PATH").unwrap_or_default();
    iter::once(PathBuf::from("/usr/lib/rabbitmq/bin"))
        .chain(env::split_paths(&path))
        .find(has_scripts)
        .expect("`rabbitmq-server` and `rabbitmqctl` are needed: install `rabbitmq-server`")
}
