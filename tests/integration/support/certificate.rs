//! A throwaway certificate authority, and a server certificate signed by it.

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
        Self::try_generate().expect("certificates can be generated")
    }

    fn try_generate() -> Result<Self, rcgen::Error> {
        let mut params = named("ringpool test authority", &[])?;
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate()?)?;

        let mut params = named("localhost", &["localhost", "127.0.0.1"])?;
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        let key = KeyPair::generate()?;
        let server = params.signed_by(&key, &authority)?;

        Ok(Self {
            authority: authority.pem(),
            server: server.pem(),
            server_key: key.serialize_pem(),
        })
    }
}

fn named(common_name: &str, hosts: &[&str]) -> Result<CertificateParams, rcgen::Error> {
    let hosts: Vec<_> = hosts.iter().map(ToString::to_string).collect();
    let mut params = CertificateParams::new(hosts)?;
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    Ok(params)
}
