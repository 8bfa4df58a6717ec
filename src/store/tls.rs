//! TLS to Postgres and Redis, which verifies as much as libpq's `sslmode` asks for.

mod certificate;

use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use rustls_platform_verifier::Verifier as SystemVerifier;

use self::certificate::{Certificate, Trust};
use crate::config::{SslMode, StoreTls};
use crate::util::BoxError;

/// What follows if the server's certificate is itself in `store.ca_file`.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(all(feature = "postgres", feature = "redis")), allow(dead_code))]
pub enum Pin {
    /// Its names are checked like any other's, as in libpq.
    MustNameHost,
    /// It is that server's, whatever it names. A host's self-signed certificate seldom has the name in the URL.
    NamesAnyHost,
}

/// Checks as much of the server's certificate as the mode asks for.
#[derive(Debug)]
struct Verifier {
    /// With none, any certificate will do.
    authorities: Option<Arc<dyn ServerCertVerifier>>,
    /// The operator's own authorities, if those are what `authorities` trusts.
    own_roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    pin: Pin,
    algorithms: WebPkiSupportedAlgorithms,
}

pub fn client_config(
    mode: SslMode,
    files: &StoreTls,
    pin: Pin,
) -> Result<rustls::ClientConfig, BoxError> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let authorities: Option<Arc<dyn ServerCertVerifier>> = match &files.roots {
        Some(roots) => {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.clone());
            let builder =
                WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone());
            Some(builder.build()?)
        }
        None if mode >= SslMode::VerifyCa => {
            let roots = crate::roots::fallback().iter().cloned();
            Some(Arc::new(SystemVerifier::new_with_extra_roots(roots, provider.clone())?))
        }
        None => None,
    };
    // Anyone can get a certificate from the system's authorities, so with those the name always counts.
    let checks_name = mode == SslMode::VerifyFull || files.roots.is_none();
    let config = rustls::ClientConfig::builder_with_provider(provider.clone())
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(Verifier {
            authorities,
            own_roots: files.roots.clone(),
            pin,
            checks_name,
            algorithms: provider.signature_verification_algorithms,
        }));
    Ok(match &files.identity {
        Some(identity) => {
            // The usual way to give a client certificate refuses one of version 1.
            let key = provider.key_provider.load_private_key(identity.key.clone_key())?;
            let certified = CertifiedKey::new(identity.chain.clone(), key);
            config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certified)))
        }
        None => config.with_no_client_auth(),
    })
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(authorities) = &self.authorities else {
            return Ok(ServerCertVerified::assertion());
        };
        let verdict = authorities.verify_server_cert(certificate, chain, name, ocsp, now);
        let (Err(Error::InvalidCertificate(refusal)), Some(roots)) = (&verdict, &self.own_roots)
        else {
            return verdict;
        };
        let is_pinned = self.pin == Pin::NamesAnyHost && roots.contains(certificate);
        let certificate = Certificate::parse(certificate)?;
        // rustls checks the name last, so a refusal of the name shows that the chain is sound.
        let is_chain_sound = matches!(
            refusal,
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. }
        );
        if !is_chain_sound {
            let algorithms = &self.algorithms;
            certificate.check_chain(&Trust { roots, intermediates: chain, algorithms, now })?;
        }
        match !self.checks_name || is_pinned || certificate.names(name) {
            true => Ok(ServerCertVerified::assertion()),
            false if is_chain_sound => verdict,
            false => Err(CertificateError::NotValidForName.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let mapping = self.algorithms.mapping.iter();
        let algorithms = mapping.filter(|(scheme, _)| *scheme == signed.scheme).flat_map(|it| it.1);
        match Certificate::parse(certificate)?.has_signed(message, signed.signature(), algorithms) {
            true => Ok(HandshakeSignatureValid::assertion()),
            false => Err(CertificateError::BadSignature.into()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = Certificate::parse(certificate)?.public_key()?;
        verify_tls13_signature_with_raw_key(message, &key, signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
