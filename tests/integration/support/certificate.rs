//! A throwaway certificate authority, and certificates signed by it.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};

/// What a TLS server on loopback and its clients need, as PEM.
pub struct Certificates {
    /// The authority's certificate, for clients to trust.
    pub authority: String,
    /// The server's certificate, valid for `localhost` and `127.0.0.1`.
    pub server: String,
    /// The server's private key, in PKCS #8.
    pub server_key: String,
}

impl Certificates {
    /// Makes a new authority, which nothing trusts yet, and has it sign a server certificate.
    pub fn generate() -> Self {
        let authority = authority("ringpool test authority");
        let mut params = named("localhost", &["localhost", "127.0.0.1"]);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let (server, server_key) = issue(&params, &authority);
        Self {
            authority: authority.pem(),
            server,
            server_key,
        }
    }
}

pub type Authority = CertifiedIssuer<'static, KeyPair>;

pub fn authority(name: &str) -> Authority {
    let mut params = named(name, &[]);
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap()
}

/// A certificate and its new key, as PEM.
pub fn issue(params: &CertificateParams, authority: &Authority) -> (String, String) {
    // In TLS 1.2, PostgreSQL takes a client's key on no other curve.
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let certificate = params.signed_by(&key, authority).unwrap();
    (certificate.pem(), key.serialize_pem())
}

pub fn named(common_name: &str, hosts: &[&str]) -> CertificateParams {
    let hosts: Vec<_> = hosts.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(hosts).unwrap();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params
}
