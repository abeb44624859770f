//! `from_url_rustls` beside `psql`, on the same URLs.

use std::fs::{self, Permissions};
use std::iter::zip;
use std::os::unix::fs::PermissionsExt;

use rcgen::{
    CertificateParams, CertificateRevocationListParams, KeyIdMethod, RevokedCertParams,
    date_time_ymd,
};
use ringpool::Manager;
use ringpool::postgres::Connections;
use tempfile::TempDir;
use tokio::process::Command;

use crate::certificate::{Authority, authority, issue, named};
use crate::database::{eventually, server_admin};
use crate::environment::log_in;
use crate::server::{PASSWORD, Server};

const TRANSPORT: &str = "select case when ssl then 'tls' else 'plain' end \
                         from pg_stat_ssl where pid = pg_backend_pid()";
const HOST_RULES: &str = "\
    host      all postgres   127.0.0.1/32 scram-sha-256
    hostssl   all tls_only   127.0.0.1/32 scram-sha-256
    hostnossl all plain_only 127.0.0.1/32 scram-sha-256
    hostssl   all unbound    127.0.0.1/32 password
    hostssl   all by_cert    127.0.0.1/32 cert";

/// A server whose certificate names `db.test`, and a home directory with its clients' files.
struct Site {
    server: Server,
    home: TempDir,
    authority: Authority,
}

impl Site {
    async fn start() -> Self {
        let (authority, home) = (authority("ours"), TempDir::new().unwrap());
        let mut params = named("the server", &["db.test"]);
        params.serial_number = Some(7.into());
        let (certificate, key) = issue(&params, &authority);
        let files = [
            ("server.crt", &*certificate),
            ("server.key", &*key),
            ("root.crt", &authority.pem()),
            ("pg_hba.conf", HOST_RULES),
        ];
        let server = Server::start(&["ssl = on", "ssl_ca_file = 'root.crt'"], &files);
        let admin = server_admin(&server).await;
        for role in ["tls_only", "plain_only", "unbound", "by_cert"] {
            let create = format!("create role {role} login password '{PASSWORD}'");
            admin.batch_execute(&create).await.unwrap();
        }
        let site = Self {
            server,
            home,
            authority,
        };
        site.write("ours", &site.authority.pem());
        site.write("theirs", &self::authority("theirs").pem());
        site
    }

    /// Returns the file's path.
    fn write(&self, name: &str, contents: &str) -> String {
        let path = self.home.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        // libpq refuses a key that others can read.
        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        path.to_str().unwrap().to_owned()
    }

    fn write_client(&self, name: &str, authority: &Authority) {
        let (certificate, key) = issue(&named("by_cert", &[]), authority);
        self.write(&format!("{name}.crt"), &certificate);
        self.write(&format!("{name}.key"), &key);
    }

    /// Changes the server's settings, and waits until new sessions have them.
    async fn set(&self, name: &str, value: &str) {
        let admin = server_admin(&self.server).await;
        admin
            .batch_execute(&format!("alter system set {name} = '{value}'"))
            .await
            .unwrap();
        admin
            .batch_execute("select pg_reload_conf()")
            .await
            .unwrap();
        eventually("the server reloads", async || {
            let shown = admin.query_one(&format!("show {name}"), &[]).await.unwrap();
            shown.get::<_, &str>(0) == value
        })
        .await;
    }

    /// Has the server present another certificate.
    async fn present(&self, name: &str, (certificate, key): &(String, String)) {
        let admin = server_admin(&self.server).await;
        for (file, pem) in [(name, certificate), ("server.key", key)] {
            let write = format!(
                "select lo_from_bytea(1, '{pem}'); select lo_export(1, '{file}'); select lo_unlink(1)"
            );
            admin.batch_execute(&write).await.unwrap();
        }
        self.set("ssl_cert_file", name).await;
    }

    /// `login` is a user and a host name, and `~` in `options` stands for the home directory.
    fn url(&self, login: &str, options: &str) -> String {
        let login = login.replace('@', &format!(":{PASSWORD}@"));
        let options = options.replace('~', self.home.path().to_str().unwrap());
        let port = self.server.port();
        format!(
            "postgres://{login}:{port}/postgres?hostaddr=127.0.0.1&connect_timeout=30&{options}"
        )
    }

    async fn ours(&self, urls: &[&str], variables: &[(&str, &str)]) -> Vec<String> {
        let home = [("HOME", self.home.path().to_str().unwrap())];
        log_in(TRANSPORT, urls, &[&home, variables].concat()).await
    }

    async fn psql(&self, url: &str) -> String {
        let output = Command::new("psql")
            .args(["-XAtw", "-c", TRANSPORT, url])
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .env("HOME", self.home.path())
            .output()
            .await
            .expect("`psql` is needed");
        match output.status.success() {
            true => String::from_utf8(output.stdout).unwrap().trim().to_owned(),
            false => format!("refused: {}", String::from_utf8_lossy(&output.stderr)),
        }
    }

    /// Each case is a login, options, and `tls`, `plain` or a part of our error, with `|` between
    /// alternatives.
    async fn expect_as_psql(&self, cases: &[(&str, &str, &str)]) {
        let urls = Vec::from_iter(cases.iter().map(|case| self.url(case.0, case.1)));
        let urls = Vec::from_iter(urls.iter().map(String::as_str));
        let outcomes = self.ours(&urls, &[]).await;
        assert_eq!(outcomes.len(), cases.len());
        for ((url, ours), (.., expected)) in zip(zip(urls, outcomes), cases) {
            let theirs = self.psql(url).await;
            if ["tls", "plain"].contains(expected) {
                assert_eq!([&ours, &theirs], [expected; 2], "{url}");
            } else {
                assert!(
                    ours.starts_with("refused")
                        && expected.split('|').any(|part| ours.contains(part)),
                    "{url}: {ours}"
                );
                assert!(theirs.starts_with("refused"), "{url}: psql had {theirs}");
                assert!(!ours.contains(PASSWORD), "{ours}");
            }
        }
    }
}

#[tokio::test]
async fn each_mode_chooses_its_transport_and_falls_back_only_where_it_may() {
    const RULES: &str = "pg_hba.conf";
    let site = Site::start().await;
    site.expect_as_psql(&[
        ("postgres@db.test", "", "tls"),
        ("postgres@db.test", "sslmode=disable", "plain"),
        ("postgres@db.test", "sslmode=allow", "plain"),
        ("postgres@db.test", "sslmode=prefer", "tls"),
        ("postgres@db.test", "sslmode=require", "tls"),
        ("postgres@", "sslmode=require", "tls"),
        ("tls_only@db.test", "sslmode=disable", RULES),
        ("tls_only@db.test", "sslmode=allow", "tls"),
        ("plain_only@db.test", "sslmode=prefer", "plain"),
        ("plain_only@db.test", "sslmode=require", RULES),
        (
            "plain_only@db.test",
            "sslmode=verify-ca&sslrootcert=~/ours",
            RULES,
        ),
        (
            "plain_only@db.test",
            "sslmode=verify-full&sslrootcert=~/ours",
            RULES,
        ),
    ])
    .await;

    site.set("ssl", "off").await;
    const NO_TLS: &str = "does not support TLS";
    site.expect_as_psql(&[
        ("postgres@db.test", "sslmode=allow", "plain"),
        ("postgres@db.test", "sslmode=prefer", "plain"),
        ("postgres@db.test", "sslmode=require", NO_TLS),
        (
            "postgres@db.test",
            "sslmode=verify-ca&sslrootcert=~/ours",
            NO_TLS,
        ),
        (
            "postgres@db.test",
            "sslmode=verify-full&sslrootcert=~/ours",
            NO_TLS,
        ),
        ("tls_only@db.test", "sslmode=allow", RULES),
    ])
    .await;
}

#[tokio::test]
async fn each_mode_checks_as_much_of_the_certificate_as_it_says() {
    const UNKNOWN: &str = "UnknownIssuer";
    let site = Site::start().await;
    site.write("junk", "not a certificate");
    site.expect_as_psql(&[
        (
            "postgres@db.test",
            "sslmode=verify-full&sslrootcert=~/ours",
            "tls",
        ),
        (
            "postgres@other.test",
            "sslmode=verify-full&sslrootcert=~/ours",
            "not valid for name",
        ),
        (
            "postgres@127.0.0.1",
            "sslmode=verify-full&sslrootcert=~/ours",
            "not valid for name",
        ),
        (
            "postgres@other.test",
            "sslmode=verify-ca&sslrootcert=~/ours",
            "tls",
        ),
        (
            "postgres@other.test",
            "sslmode=require&sslrootcert=~/ours",
            "tls",
        ),
        (
            "postgres@db.test",
            "sslmode=verify-full&sslrootcert=~/theirs",
            UNKNOWN,
        ),
        (
            "postgres@other.test",
            "sslmode=verify-ca&sslrootcert=~/theirs",
            UNKNOWN,
        ),
        (
            "postgres@db.test",
            "sslmode=require&sslrootcert=~/theirs",
            UNKNOWN,
        ),
        (
            "postgres@db.test",
            "sslmode=prefer&sslrootcert=~/theirs",
            "plain",
        ),
        (
            "tls_only@db.test",
            "sslmode=prefer&sslrootcert=~/theirs",
            UNKNOWN,
        ),
        (
            "postgres@db.test",
            "sslmode=disable&sslrootcert=~/missing",
            "plain",
        ),
        (
            "postgres@db.test",
            "sslmode=verify-full&sslrootcert=~/missing",
            "No such file",
        ),
        (
            "postgres@db.test",
            "sslmode=verify-full&sslrootcert=~/junk",
            "PEM",
        ),
    ])
    .await;

    site.write(".postgresql/root.crt", &authority("theirs").pem());
    site.expect_as_psql(&[("postgres@db.test", "sslmode=require", UNKNOWN)])
        .await;
    site.write(".postgresql/root.crt", &site.authority.pem());
    site.expect_as_psql(&[("postgres@db.test", "sslmode=verify-full", "tls")])
        .await;

    let revoked = RevokedCertParams {
        serial_number: 7.into(),
        revocation_time: date_time_ymd(2020, 1, 1),
        reason_code: None,
        invalidity_date: None,
    };
    for (name, revoked_certs) in [("none.crl", vec![]), ("server.crl", vec![revoked])] {
        let list = CertificateRevocationListParams {
            this_update: date_time_ymd(2020, 1, 1),
            next_update: date_time_ymd(2999, 1, 1),
            crl_number: 1.into(),
            issuing_distribution_point: None,
            revoked_certs,
            key_identifier_method: KeyIdMethod::Sha256,
        };
        site.write(
            name,
            &list.signed_by(&site.authority).unwrap().pem().unwrap(),
        );
    }
    site.expect_as_psql(&[
        (
            "postgres@db.test",
            "sslmode=verify-full&sslcrl=~/none.crl",
            "tls",
        ),
        (
            "postgres@other.test",
            "sslmode=verify-ca&sslcrl=~/server.crl",
            "Revoked",
        ),
    ])
    .await;
}

#[tokio::test]
async fn the_systems_roots_serve_where_there_is_no_file_and_then_the_name_counts() {
    let site = Site::start().await;
    let urls = [
        site.url("postgres@db.test", "sslmode=verify-full"),
        site.url("postgres@db.test", "sslmode=verify-ca"),
        site.url("postgres@db.test", "sslrootcert=system"),
        site.url("postgres@other.test", "sslmode=verify-ca"),
        site.url("postgres@other.test", "sslrootcert=system"),
    ];
    let urls = urls.each_ref().map(String::as_str);

    let roots = site.write("system", &site.authority.pem());
    let outcomes = site.ours(&urls, &[("SSL_CERT_FILE", &roots)]).await;
    assert_eq!(outcomes[..3], ["tls"; 3]);
    assert!(
        outcomes[3..]
            .iter()
            .all(|text| text.contains("not valid for name")),
        "{outcomes:?}"
    );

    site.write("system", &authority("theirs").pem());
    let outcomes = site.ours(&urls, &[("SSL_CERT_FILE", &roots)]).await;
    assert!(
        outcomes.iter().all(|text| text.contains("UnknownIssuer")),
        "{outcomes:?}"
    );
}

#[tokio::test]
async fn clients_show_certificates_bind_channels_and_choose_versions() {
    let site = Site::start().await;
    site.write_client("me", &site.authority);
    site.write_client("stranger", &authority("theirs"));
    site.set("ssl_max_protocol_version", "TLSv1.2").await;
    site.expect_as_psql(&[
        (
            "by_cert@db.test",
            "sslmode=require&sslcert=~/me.crt&sslkey=~/me.key",
            "tls",
        ),
        (
            "by_cert@db.test",
            "sslmode=require",
            "valid client certificate",
        ),
        (
            "by_cert@db.test",
            "sslmode=require&sslcert=~/stranger.crt&sslkey=~/stranger.key",
            // The server may hang up while the rest of our handshake is being written.
            "UnknownCA|Broken pipe|Connection reset",
        ),
        (
            "by_cert@db.test",
            "sslmode=require&sslcert=~/me.crt&sslkey=~/stranger.key",
            "`sslkey`",
        ),
        (
            "by_cert@db.test",
            "sslmode=require&sslcert=~/me.crt&sslkey=~/me.crt",
            "PEM key",
        ),
        (
            "by_cert@db.test",
            "sslmode=require&sslcert=~/me.crt",
            "`sslkey`",
        ),
        (
            "postgres@db.test",
            "sslmode=require&channel_binding=require",
            "tls",
        ),
        (
            "postgres@db.test",
            "sslmode=disable&channel_binding=require",
            "channel binding",
        ),
        (
            "unbound@db.test",
            "sslmode=require&channel_binding=require",
            "channel binding",
        ),
        (
            "postgres@db.test",
            "sslmode=require&ssl_min_protocol_version=TLSv1.3",
            "ProtocolVersion",
        ),
    ])
    .await;

    site.write_client(".postgresql/postgresql", &site.authority);
    site.expect_as_psql(&[("by_cert@db.test", "sslmode=require", "tls")])
        .await;
}

#[tokio::test]
async fn the_certificates_of_postgresqls_manual_are_accepted_and_expired_ones_are_not() {
    let site = Site::start().await;
    let full = "sslmode=verify-full&sslrootcert=~/root";
    let expired = |mut params: CertificateParams| {
        params.not_after = date_time_ymd(2020, 1, 1);
        params
    };
    site.write("root", &site.authority.pem());

    site.present("common", &issue(&named("db.test", &[]), &site.authority))
        .await;
    site.expect_as_psql(&[
        ("postgres@db.test", full, "tls"),
        ("postgres@other.test", full, "name"),
    ])
    .await;
    site.present(
        "both",
        &issue(&named("db.test", &["other.test"]), &site.authority),
    )
    .await;
    site.expect_as_psql(&[("postgres@db.test", full, "name")])
        .await;

    let old = issue(&expired(named("db.test", &["db.test"])), &site.authority);
    site.present("expired", &old).await;
    site.write("root", &[site.authority.pem(), old.0].concat());
    site.expect_as_psql(&[
        ("postgres@db.test", full, "expired"),
        ("postgres@db.test", "sslmode=require", "tls"),
    ])
    .await;

    // The first calls itself an authority. The second is of version 1, up to OpenSSL 3.1.
    let request = "openssl req -new -nodes -subj /CN=db.test -keyout key";
    for (name, recipe) in [
        ("authority", "-x509"),
        ("bare", "| openssl x509 -req -signkey key"),
    ] {
        let recipe = recipe.replace('|', "-out request && cat request |");
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!("{request} {recipe} -out root")])
            .current_dir(site.home.path());
        assert!(
            shell.output().await.unwrap().status.success(),
            "`openssl` is needed"
        );
        let read = |name| fs::read_to_string(site.home.path().join(name)).unwrap();
        site.present(name, &(read("root"), read("key"))).await;
        site.expect_as_psql(&[
            ("postgres@db.test", full, "tls"),
            ("postgres@db.test", "sslmode=require", "tls"),
            ("postgres@other.test", full, "certificate"),
            (
                "postgres@db.test",
                "sslmode=verify-ca&sslrootcert=~/ours",
                "certificate",
            ),
        ])
        .await;
    }
}

#[tokio::test]
async fn a_renewed_file_is_used_by_the_next_connect() {
    let site = Site::start().await;
    let url = site.url(
        "postgres@db.test",
        "sslmode=verify-full&sslrootcert=~/theirs",
    );
    let manager = Connections::from_url_rustls(&url).unwrap();
    assert!(manager.is_permanent(&manager.create().await.unwrap_err()));

    site.write("theirs", &site.authority.pem());
    manager.create().await.unwrap();
}
