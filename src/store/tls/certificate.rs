//! Checks the certificates that OpenSSL accepts and rustls does not, so that a server which `psql` can
//! reach is open to us too.
//!
//! The recipes in Postgres's own manual make all three kinds: X.509 version 1, a self-signed
//! certificate that is its own authority, and one that has its host only as the common name. Public
//! authorities issue none of these, so a chain is followed here only to the operator's own.

use std::net::IpAddr;

use rustls::CertificateError;
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{
    CertificateDer, ServerName, SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, UnixTime,
};
use x509_cert::der::asn1::AnyRef;
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::COMMON_NAME;
use x509_cert::der::oid::db::rfc5280::ID_KP_SERVER_AUTH;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, KeyUsage, NameConstraints, SubjectAltName,
};
use x509_cert::spki::AlgorithmIdentifierOwned;

/// The most intermediate authorities between a server and a root.
const LONGEST_CHAIN: u8 = 3;

pub struct Certificate(x509_cert::Certificate);

/// What a server's certificate is checked against.
pub struct Trust<'a> {
    pub roots: &'a [CertificateDer<'a>],
    /// The other certificates that the server sent.
    pub intermediates: &'a [CertificateDer<'a>],
    pub algorithms: &'a WebPkiSupportedAlgorithms,
    pub now: UnixTime,
}

impl Certificate {
    pub fn parse(der: &CertificateDer<'_>) -> Result<Self, CertificateError> {
        x509_cert::Certificate::from_der(der).map(Self).map_err(|_| CertificateError::BadEncoding)
    }

    /// Succeeds if this is one of the roots itself, or if a chain of valid authorities leads to one.
    pub fn check_chain(&self, trust: &Trust<'_>) -> Result<(), CertificateError> {
        self.check_usable(trust.now)?;
        let roots = || parsed(trust.roots);
        if roots().any(|root| root.0 == self.0) {
            return Ok(());
        }
        let mut intermediate = None;
        for below in 0..=LONGEST_CHAIN {
            let subject = intermediate.as_ref().unwrap_or(self);
            let is_issuer = |issuer: &Self| {
                issuer.check_usable(trust.now).is_ok()
                    && issuer.has_issued(subject, trust.algorithms)
            };
            // A root of version 1 has no way to say that it is an authority.
            let may_be_root = |root: &Self| {
                root.0.tbs_certificate.extensions.is_none() || root.is_authority(below)
            };
            if roots().any(|root| may_be_root(&root) && is_issuer(&root)) {
                return Ok(());
            }
            let next =
                parsed(trust.intermediates).find(|it| it.is_authority(below) && is_issuer(it));
            intermediate = Some(next.ok_or(CertificateError::UnknownIssuer)?);
        }
        Err(CertificateError::UnknownIssuer)
    }

    /// As in libpq, the common name counts only if no alternative name is of the host's kind.
    pub fn names(&self, host: &ServerName<'_>) -> bool {
        let (host, alternatives) = (host.to_str(), self.extension::<SubjectAltName>());
        let address = host.parse::<IpAddr>().ok().map(|address| match address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let mut has_name_of_its_kind = false;
        for name in alternatives.iter().flat_map(|names| &names.0) {
            let (is_address, is_match) = match name {
                GeneralName::DnsName(name) => (false, is_name_of(name.as_str(), &host)),
                GeneralName::IpAddress(it) => (true, address.as_deref() == Some(it.as_bytes())),
                _ => continue,
            };
            if is_match {
                return true;
            }
            has_name_of_its_kind |= is_address == address.is_some();
        }
        let mut attributes = self.0.tbs_certificate.subject.0.iter().flat_map(|it| it.0.iter());
        let common_name = attributes.find(|attribute| attribute.oid == COMMON_NAME);
        let common_name = common_name.and_then(|name| str::from_utf8(name.value.value()).ok());
        !has_name_of_its_kind && common_name.is_some_and(|name| is_name_of(name, &host))
    }

    pub fn public_key(&self) -> Result<SubjectPublicKeyInfoDer<'static>, CertificateError> {
        let key = self.0.tbs_certificate.subject_public_key_info.to_der();
        key.map(Into::into).map_err(|_| CertificateError::BadEncoding)
    }

    /// Whether this certificate's key made `signature`, by one of `algorithms`.
    pub fn has_signed<'a>(
        &self,
        message: &[u8],
        signature: &[u8],
        mut algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    ) -> bool {
        let key = &self.0.tbs_certificate.subject_public_key_info;
        algorithms.any(|algorithm| {
            is_same_algorithm(&key.algorithm, &algorithm.public_key_alg_id())
                && algorithm
                    .verify_signature(key.subject_public_key.raw_bytes(), message, signature)
                    .is_ok()
        })
    }

    fn has_issued(&self, subject: &Self, algorithms: &WebPkiSupportedAlgorithms) -> bool {
        let x509_cert::Certificate { tbs_certificate: signed, signature_algorithm, signature } =
            &subject.0;
        let algorithms = algorithms.all.iter();
        let algorithms =
            algorithms.filter(|it| is_same_algorithm(signature_algorithm, &it.signature_alg_id()));
        signed.issuer == self.0.tbs_certificate.subject
            && signed
                .to_der()
                .is_ok_and(|it| self.has_signed(&it, signature.raw_bytes(), algorithms))
    }

    /// Whether it may issue a chain that has `below` more authorities.
    fn is_authority(&self, below: u8) -> bool {
        let is_allowed =
            |it: BasicConstraints| it.ca && it.path_len_constraint.is_none_or(|most| below <= most);
        self.extension().is_some_and(is_allowed)
            && self.extension::<KeyUsage>().is_none_or(|usage| usage.key_cert_sign())
    }

    /// Fails if it is out of date, is not for servers, or has a restriction that is not checked here.
    fn check_usable(&self, now: UnixTime) -> Result<(), CertificateError> {
        let content = &self.0.tbs_certificate;
        let understood =
            [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID, SubjectAltName::OID];
        let is_restricted = content.extensions.iter().flatten().any(|it| {
            it.extn_id == NameConstraints::OID || it.critical && !understood.contains(&it.extn_id)
        });
        let purposes = self.extension::<ExtendedKeyUsage>();
        if now.as_secs() < content.validity.not_before.to_unix_duration().as_secs() {
            Err(CertificateError::NotValidYet)
        } else if now.as_secs() > content.validity.not_after.to_unix_duration().as_secs() {
            Err(CertificateError::Expired)
        } else if is_restricted {
            Err(CertificateError::UnhandledCriticalExtension)
        } else if purposes.is_some_and(|purposes| !purposes.0.contains(&ID_KP_SERVER_AUTH)) {
            Err(CertificateError::InvalidPurpose)
        } else {
            Ok(())
        }
    }

    fn extension<'a, T: Decode<'a> + AssociatedOid>(&'a self) -> Option<T> {
        self.0.tbs_certificate.get().ok().flatten().map(|(_is_critical, extension)| extension)
    }
}

fn parsed<'a>(all: &'a [CertificateDer<'_>]) -> impl Iterator<Item = Certificate> + 'a {
    all.iter().filter_map(|der| Certificate::parse(der).ok())
}

/// rustls identifies an algorithm by the content of its DER sequence.
fn is_same_algorithm(ours: &AlgorithmIdentifierOwned, theirs: &[u8]) -> bool {
    ours.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|it| it.value() == theirs))
}

/// A leading `*.` stands for exactly one label.
fn is_name_of(pattern: &str, host: &str) -> bool {
    match pattern.strip_prefix("*.").zip(host.split_once('.')) {
        Some((pattern, (_, rest))) => pattern.eq_ignore_ascii_case(rest),
        None => pattern.eq_ignore_ascii_case(host),
    }
}
