//! Finding and reading certificates, keys and revocation lists.

use std::fmt::Display;
use std::path::{self, PathBuf};
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};

use crate::adapters::postgres::url::{Ssl, SslMode};

/// A client's certificate chain and its key.
type Identity = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

#[derive(Default)]
pub(super) struct Files {
    roots: Option<Roots>,
    revocations: Option<File>,
    /// The certificate and the key.
    identity: Option<(File, File)>,
}

enum Roots {
    /// Loaded once, because there are hundreds of files.
    System(Arc<RootCertStore>),
    File(File),
}

/// What a server's certificate is checked against.
pub(super) struct Trust {
    pub roots: Arc<RootCertStore>,
    /// The certificates in the root file. Empty if the roots are the system's.
    pub listed: Vec<CertificateDer<'static>>,
    pub revocations: Vec<CertificateRevocationListDer<'static>>,
}

impl Files {
    pub(super) fn find(ssl: &Ssl) -> Result<Self, String> {
        if ssl.mode == SslMode::Disable {
            return Ok(Self::default());
        }
        let roots = if ssl.root_cert.as_deref() == Some(Ssl::SYSTEM) {
            Some(Roots::system()?)
        } else if let Some(file) = File::find("sslrootcert", &ssl.root_cert, "root.crt") {
            Some(Roots::File(file))
        } else {
            (ssl.mode >= SslMode::VerifyCa)
                .then(Roots::system)
                .transpose()?
        };
        if roots.is_none() && ssl.crl.is_some() {
            return Err("option `sslcrl` needs `sslrootcert` or `sslmode=verify-full`".into());
        }
        let key = File::find("sslkey", &ssl.key, "postgresql.key");
        let identity = match (File::find("sslcert", &ssl.cert, "postgresql.crt"), key) {
            (Some(cert), Some(key)) => Some((cert, key)),
            (Some(cert), None) => return Err(cert.fault("it needs a key; give that as `sslkey`")),
            (None, _) if ssl.key.is_some() => return Err("option `sslkey` needs `sslcert`".into()),
            (None, _) => None,
        };
        Ok(Self {
            roots,
            revocations: File::find("sslcrl", &ssl.crl, "root.crl"),
            identity,
        })
    }

    /// `None` if any certificate will do.
    pub(super) fn trust(&self) -> Result<Option<Trust>, String> {
        let (roots, listed) = match &self.roots {
            None => return Ok(None),
            Some(Roots::System(roots)) => (Arc::clone(roots), Vec::new()),
            Some(Roots::File(file)) => {
                let listed: Vec<CertificateDer<'_>> = file.read_all()?;
                let roots = store(listed.clone()).ok_or_else(|| file.fault("no root is valid"))?;
                (roots, listed)
            }
        };
        let revocations = self.revocations.as_ref().map(File::read_all).transpose()?;
        Ok(Some(Trust {
            roots,
            listed,
            revocations: revocations.unwrap_or_default(),
        }))
    }

    pub(super) fn identity(&self) -> Result<Option<Identity>, String> {
        let Some((cert, key)) = &self.identity else {
            return Ok(None);
        };
        let secret = PrivateKeyDer::from_pem_file(&key.path).map_err(|error| match error {
            pem::Error::Io(error) => key.fault(error),
            // Its other errors can quote a line of the key.
            _ => key.fault("it holds no unencrypted PEM key; `openssl pkey` writes one"),
        })?;
        Ok(Some((cert.read_all()?, secret)))
    }
}

impl Roots {
    fn system() -> Result<Self, String> {
        let roots = store(rustls_native_certs::load_native_certs().certs).ok_or(
            "the system has no root certificates; install them, or give a file as `sslrootcert`",
        )?;
        Ok(Self::System(roots))
    }
}

fn store(certificates: Vec<CertificateDer<'_>>) -> Option<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    (!roots.is_empty()).then(|| Arc::new(roots))
}

/// A PEM file, and the option that names it.
struct File {
    option: &'static str,
    path: PathBuf,
}

impl File {
    /// The file given, or else libpq's default if that exists.
    fn find(option: &'static str, given: &Option<String>, default: &str) -> Option<Self> {
        let path = match given {
            // The working directory may change before the next connect.
            Some(given) => path::absolute(given).unwrap_or_else(|_| given.into()),
            None => Some(default_directory()?.join(default)).filter(|path| path.exists())?,
        };
        Some(Self { option, path })
    }

    fn read_all<T: PemObject>(&self) -> Result<Vec<T>, String> {
        match T::pem_file_iter(&self.path).and_then(Iterator::collect::<Result<Vec<T>, _>>) {
            Ok(items) if !items.is_empty() => Ok(items),
            Err(pem::Error::Io(error)) => Err(self.fault(error)),
            _ => Err(self.fault("it holds nothing of that kind in PEM form")),
        }
    }

    fn fault(&self, cause: impl Display) -> String {
        let Self { option, path } = self;
        format!("cannot use {path:?} for option `{option}`: {cause}")
    }
}

fn default_directory() -> Option<PathBuf> {
    if cfg!(windows) {
        Some(PathBuf::from(std::env::var_os("APPDATA")?).join("postgresql"))
    } else {
        Some(std::env::home_dir()?.join(".postgresql"))
    }
}
