//! Checking a server's certificate as far as the `sslmode` says.
//!
//! rustls checks chains and names. It follows the web's rules, which refuse some certificates that
//! PostgreSQL's manual tells people to make and that libpq accepts; those cases are added here.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use x509_cert::Certificate;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::SubjectAltName;

use super::files::Trust;
use crate::adapters::postgres::url::SslMode;

#[derive(Debug)]
pub(super) struct Verifier {
    /// `None` if any certificate will do.
    chain: Option<Arc<WebPkiServerVerifier>>,
    listed: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn new(
        trust: Option<Trust>,
        mode: SslMode,
        provider: &Arc<CryptoProvider>,
    ) -> Result<Self, String> {
        let mut verifier = Self {
            chain: None,
            listed: Vec::new(),
            checks_name: false,
            algorithms: provider.signature_verification_algorithms,
        };
        if let Some(trust) = trust {
            let chain = WebPkiServerVerifier::builder_with_provider(trust.roots, provider.clone())
                .with_crls(trust.revocations)
                .enforce_revocation_expiration()
                .build()
                .map_err(|error| format!("cannot use option `sslcrl`: {error}"))?;
            verifier.chain = Some(chain);
            // The system's authorities sign for anyone, so their word without a name is worthless.
            verifier.checks_name = mode == SslMode::VerifyFull || trust.listed.is_empty();
            verifier.listed = trust.listed;
        }
        Ok(verifier)
    }

    /// Whether the root file lists this very certificate, as it does a self-signed one.
    fn is_listed(&self, certificate: &CertificateDer<'_>, now: UnixTime) -> bool {
        self.listed.contains(certificate)
            && Certificate::from_der(certificate).is_ok_and(|parsed| {
                let validity = parsed.tbs_certificate.validity;
                let [from, until] = [validity.not_before, validity.not_after]
                    .map(|time| time.to_unix_duration().as_secs());
                (from..=until).contains(&now.as_secs())
            })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        host: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some(chain) = &self.chain
            && !self.is_listed(certificate, now)
        {
            match chain.verify_server_cert(certificate, intermediates, host, ocsp, now) {
                // It looks at the name only once the chain has passed.
                Ok(_)
                | Err(Error::InvalidCertificate(
                    CertificateError::NotValidForName
                    | CertificateError::NotValidForNameContext { .. },
                )) => {}
                Err(error) => return Err(error),
            }
        }
        // Name constraints do not bind a common name, so only the user's own roots vouch for one.
        let by_common_name = || !self.listed.is_empty() && has_common_name(certificate, host);
        if self.checks_name && !by_common_name() {
            verify_server_name(&ParsedCertificate::try_from(certificate)?, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.algorithms;
        if ParsedCertificate::try_from(certificate).is_ok() {
            return crypto::verify_tls13_signature(message, certificate, signature, algorithms);
        }
        // rustls cannot read a version 1 certificate, even for its key.
        let key = Certificate::from_der(certificate)
            .and_then(|parsed| parsed.tbs_certificate.subject_public_key_info.to_der())
            .map_err(|_| CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// Whether a certificate without alternative names has `host` as its common name.
fn has_common_name(certificate: &CertificateDer<'_>, host: &ServerName<'_>) -> bool {
    let Ok(Certificate {
        tbs_certificate: fields,
        ..
    }) = Certificate::from_der(certificate)
    else {
        return false;
    };
    let mut attributes = fields.subject.0.iter().flat_map(|part| part.0.iter());
    matches!(fields.get::<SubjectAltName>(), Ok(None))
        && attributes
            .find(|attribute| attribute.oid == COMMON_NAME)
            .and_then(|name| str::from_utf8(name.value.value()).ok())
            .is_some_and(|name| matches_name(name, host))
}

/// A leading `*` stands for one label of a DNS name.
fn matches_name(pattern: &str, host: &ServerName<'_>) -> bool {
    let name = host.to_str();
    match (pattern.strip_prefix("*."), host, name.split_once('.')) {
        (Some(domain), ServerName::DnsName(_), Some((_, rest))) => {
            rest.eq_ignore_ascii_case(domain)
        }
        _ => name.eq_ignore_ascii_case(pattern),
    }
}

#[cfg(test)]
mod tests {
    use super::matches_name;

    #[test]
    fn a_wildcard_stands_for_one_label_of_a_name() {
        for (pattern, host, matches) in [
            ("DB.example.com", "db.example.com", true),
            ("*.example.com", "db.example.com", true),
            ("*.example.com", "a.db.example.com", false),
            ("*.example.com", "example.com", false),
            ("10.0.0.1", "10.0.0.1", true),
            ("*.0.0.1", "10.0.0.1", false),
        ] {
            let name = host.try_into().unwrap();
            assert_eq!(matches_name(pattern, &name), matches, "{pattern} {host}");
        }
    }
}
