//! The options that concern TLS.

use tokio_postgres::config::SslMode as DriverMode;

use super::UrlError;
use super::options::Options;

/// libpq's `sslmode`, from the weakest to the strongest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(in super::super) enum SslMode {
    Disable,
    Allow,
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl SslMode {
    /// The mode of the first attempt to log in.
    pub(super) fn for_driver(self) -> DriverMode {
        match self {
            Self::Disable | Self::Allow => DriverMode::Disable,
            Self::Prefer => DriverMode::Prefer,
            Self::Require | Self::VerifyCa | Self::VerifyFull => DriverMode::Require,
        }
    }
}

const MODES: [(&str, SslMode); 6] = [
    ("disable", SslMode::Disable),
    ("allow", SslMode::Allow),
    ("prefer", SslMode::Prefer),
    ("require", SslMode::Require),
    ("verify-ca", SslMode::VerifyCa),
    ("verify-full", SslMode::VerifyFull),
];

/// With the number that the protocol gives each.
const VERSIONS: [(&str, u16); 4] = [
    ("TLSv1", 0x0301),
    ("TLSv1.1", 0x0302),
    ("TLSv1.2", 0x0303),
    ("TLSv1.3", 0x0304),
];

/// What a connection string asks of TLS.
#[derive(Clone, Debug)]
pub(in super::super) struct Ssl {
    pub mode: SslMode,
    pub root_cert: Option<String>,
    pub crl: Option<String>,
    pub cert: Option<String>,
    pub key: Option<String>,
    pub sni: Option<bool>,
    pub min_version: Option<u16>,
    pub max_version: Option<u16>,
}

impl Ssl {
    /// The value of `sslrootcert` that means the system's roots.
    pub const SYSTEM: &str = "system";

    pub(super) fn take_from(options: &mut Options) -> Result<Self, UrlError> {
        let root_cert = options.take("sslrootcert")?;
        let trusts_system = root_cert.as_deref() == Some(Self::SYSTEM);
        // libpq accepts this from JDBC's URLs.
        let jdbc_mode = options.take_choice("ssl", &[("true", SslMode::Require)])?;
        let mode = match options.take_choice("sslmode", &MODES)?.or(jdbc_mode) {
            None | Some(SslMode::VerifyFull) if trusts_system => SslMode::VerifyFull,
            Some(_) if trusts_system => {
                return Err(UrlError::new(
                    "anyone can get a certificate that `sslrootcert=system` trusts, \
                     so write `sslmode=verify-full` with it",
                ));
            }
            mode => mode.unwrap_or(SslMode::Prefer),
        };
        Ok(Self {
            mode,
            root_cert,
            crl: options.take("sslcrl")?,
            cert: options.take("sslcert")?,
            key: options.take("sslkey")?,
            sni: options.take_flag("sslsni")?,
            min_version: options.take_choice("ssl_min_protocol_version", &VERSIONS)?,
            max_version: options.take_choice("ssl_max_protocol_version", &VERSIONS)?,
        })
    }

    /// Fails if anything is asked of the connector, since one made by the user cannot be told.
    pub fn refuse_for_own_connector(&self) -> Result<(), UrlError> {
        let asked = [
            ("sslrootcert", self.root_cert.is_some()),
            ("sslmode=verify-full", self.mode == SslMode::VerifyFull),
            ("sslmode=verify-ca", self.mode == SslMode::VerifyCa),
            ("sslcrl", self.crl.is_some()),
            ("sslcert", self.cert.is_some()),
            ("sslkey", self.key.is_some()),
            ("sslsni", self.sni.is_some()),
            ("ssl_min_protocol_version", self.min_version.is_some()),
            ("ssl_max_protocol_version", self.max_version.is_some()),
        ];
        match asked.into_iter().find(|option| option.1) {
            Some((name, _)) if self.mode != SslMode::Disable => Err(UrlError::new(format!(
                "`from_url` cannot make your connector honour `{name}`; call `from_url_rustls` \
                 (feature `postgres-rustls`), or set the connector up yourself and write only \
                 `sslmode=require`"
            ))),
            _ => Ok(()),
        }
    }
}
