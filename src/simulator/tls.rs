//! A certificate authority made for one run, and its certificate for loopback and the address listened on.

use std::{
    error::Error,
    io,
    net::IpAddr,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256,
};
use rustls::{
    ServerConfig, SupportedProtocolVersion, crypto::aws_lc_rs, pki_types::PrivatePkcs8KeyDer,
    version,
};
use tokio_rustls::TlsAcceptor;

pub struct Tls {
    pub ca_pem: String,
    any_version: TlsAcceptor,
    tls12: TlsAcceptor,
}

impl Tls {
    pub fn generate(listen: IpAddr) -> io::Result<Self> {
        Self::build(&listen.to_string()).map_err(io::Error::other)
    }

    pub fn acceptor(&self, tls12_only: bool) -> &TlsAcceptor {
        if tls12_only { &self.tls12 } else { &self.any_version }
    }

    fn build(address: &str) -> Result<Self, Box<dyn Error + Send + Sync>> {
        let mut ca = params("Clover simulator CA", &[])?;
        ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        ca.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)?;

        let mut leaf = params("Clover simulator", &["localhost", "127.0.0.1", "::1", address])?;
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        // Python's strict verification refuses a certificate without it.
        leaf.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let leaf = leaf.signed_by(&key, &ca)?;

        let acceptor = |versions: &[&'static SupportedProtocolVersion]| {
            ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
                .with_protocol_versions(versions)?
                .with_no_client_auth()
                .with_single_cert(
                    vec![leaf.der().clone()],
                    PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
                )
                .map(|config| TlsAcceptor::from(Arc::new(config)))
        };
        Ok(Self {
            ca_pem: ca.pem(),
            any_version: acceptor(rustls::ALL_VERSIONS)?,
            tls12: acceptor(&[&version::TLS12])?,
        })
    }
}

/// Valid for a year: macOS refuses a server certificate that lasts over 825 days.
fn params(name: &str, hosts: &[&str]) -> Result<CertificateParams, rcgen::Error> {
    const DAY: Duration = Duration::from_secs(24 * 3600);
    let now = rcgen::date_time_ymd(1970, 1, 1) + UNIX_EPOCH.elapsed().unwrap_or_default();
    let mut params =
        CertificateParams::new(hosts.iter().map(|host| (*host).to_owned()).collect::<Vec<_>>())?;
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = now - DAY;
    params.not_after = now + 365 * DAY;
    Ok(params)
}
