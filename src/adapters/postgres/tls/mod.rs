//! TLS as a connection string asks for it, with libpq's meanings.

mod files;
mod verify;

use std::fmt;
use std::sync::Arc;

use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, SupportedProtocolVersion};
use tokio_postgres::Socket;
use tokio_postgres::config::SslNegotiation;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres_rustls::MakeRustlsConnect;

use self::files::Files;
use self::verify::Verifier;
use super::url::{self, Ssl, SslMode, Target};
use super::{Connections, UrlError};
use crate::BoxError;

impl Connections<Rustls> {
    /// Like [`from_url`](Self::from_url), with TLS as the URL asks for it. `sslmode`, `sslrootcert`,
    /// `sslcert`, `sslkey`, `sslcrl` and `channel_binding` mean what they do to libpq.
    ///
    /// A server is checked against `sslrootcert`, or else `~/.postgresql/root.crt`. With neither,
    /// the `verify-` modes use the system's roots, and the others accept any certificate.
    ///
    /// ```
    /// use ringpool::postgres::Connections;
    ///
    /// let url = "postgres://app@db.example.com/shop?sslmode=verify-full&sslrootcert=missing.pem";
    /// let error = Connections::from_url_rustls(url).unwrap_err();
    /// assert!(error.to_string().contains("missing.pem"));
    /// ```
    ///
    /// # Errors
    ///
    /// As for `from_url`, and if a file cannot be read or used.
    pub fn from_url_rustls(url: &str) -> Result<Self, UrlError> {
        Self::with_rustls(Target::parse(url)?)
    }

    /// Like [`from_url_rustls`](Self::from_url_rustls), from `DATABASE_URL`. libpq's variables, such
    /// as `PGHOST`, `PGPASSWORD` and `PGSSLMODE`, supply what that leaves out, or all if it is unset.
    ///
    /// # Errors
    ///
    /// As for `from_url_rustls`. The error names the variable at fault.
    pub fn from_env() -> Result<Self, UrlError> {
        url::env::read(Self::with_rustls)
    }

    fn with_rustls(target: Target) -> Result<Self, UrlError> {
        let tls = Rustls::new(&target)?;
        let mut connections = Self::from_target(target, tls);
        connections.login.fallback.to_plain = true;
        Ok(connections)
    }
}

/// The TLS connector that [`from_url_rustls`](Connections::from_url_rustls) and
/// [`from_env`](Connections::from_env) make.
///
/// It reads its files again for each connection, so a renewed certificate needs no restart.
#[derive(Clone)]
pub struct Rustls(Arc<Settings>);

struct Settings {
    files: Files,
    mode: SslMode,
    sni: bool,
    versions: Vec<&'static SupportedProtocolVersion>,
    provider: Arc<CryptoProvider>,
}

impl Rustls {
    /// Reads the files once, so that a mistake shows before anything connects.
    fn new(target: &Target) -> Result<Self, UrlError> {
        let ssl = &target.ssl;
        let is_direct = target.config.get_ssl_negotiation() == SslNegotiation::Direct;
        if is_direct && ssl.mode < SslMode::Require {
            return Err(UrlError::new(
                "`sslnegotiation=direct` needs `sslmode=require` or a stronger mode",
            ));
        }
        let settings = Settings {
            files: Files::find(ssl).map_err(UrlError::new)?,
            mode: ssl.mode,
            sni: ssl.sni.unwrap_or(true),
            versions: versions(ssl)?,
            provider: provider(),
        };
        settings.client_config().map_err(UrlError::new)?;
        Ok(Self(Arc::new(settings)))
    }
}

impl Settings {
    fn client_config(&self) -> Result<ClientConfig, String> {
        let verifier = Verifier::new(self.files.trust()?, self.mode, &self.provider)?;
        let builder = ClientConfig::builder_with_provider(Arc::clone(&self.provider))
            .with_protocol_versions(&self.versions)
            .map_err(|error| error.to_string())?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match self.files.identity()? {
            Some((chain, key)) => builder
                .with_client_auth_cert(chain, key)
                .map_err(|error| format!("cannot use `sslcert` with `sslkey`: {error}"))?,
            None => builder.with_no_client_auth(),
        };
        config.enable_sni = self.sni;
        // The server insists on it with `sslnegotiation=direct`.
        config.alpn_protocols = vec![b"postgresql".to_vec()];
        Ok(config)
    }
}

fn versions(ssl: &Ssl) -> Result<Vec<&'static SupportedProtocolVersion>, UrlError> {
    let allowed = ssl.min_version.unwrap_or(u16::MIN)..=ssl.max_version.unwrap_or(u16::MAX);
    let mut versions = rustls::ALL_VERSIONS.to_vec();
    versions.retain(|supported| allowed.contains(&supported.version.into()));
    if versions.is_empty() {
        return Err(UrlError::new(
            "`ssl_min_protocol_version` and `ssl_max_protocol_version` must allow TLSv1.2 or TLSv1.3",
        ));
    }
    Ok(versions)
}

/// The one that the program has installed, or else ring.
fn provider() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum keys, but builds anywhere"
    )]
    let ring = || Arc::new(rustls::crypto::ring::default_provider());
    CryptoProvider::get_default().cloned().unwrap_or_else(ring)
}

impl MakeTlsConnect<Socket> for Rustls {
    type Stream = <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream;
    type TlsConnect = <MakeRustlsConnect as MakeTlsConnect<Socket>>::TlsConnect;
    type Error = BoxError;

    fn make_tls_connect(&mut self, host: &str) -> Result<Self::TlsConnect, BoxError> {
        let mut connector = MakeRustlsConnect::new(self.0.client_config()?);
        Ok(MakeTlsConnect::<Socket>::make_tls_connect(
            &mut connector,
            host,
        )?)
    }
}

impl fmt::Debug for Rustls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rustls")
            .field("mode", &self.0.mode)
            .finish_non_exhaustive()
    }
}
