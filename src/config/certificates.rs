//! Certificates and keys in PEM files.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;

use super::schema::Store;
use super::secrets::read;
use super::store_url::StoreUrl;
use super::{Error, Source};

const MAX_FILE: usize = 2 * 1024 * 1024;

/// What TLS to Redis or Postgres needs beyond the URL.
#[derive(Clone, Debug, Default)]
pub struct StoreTls {
    /// These replace the system's.
    pub roots: Option<Vec<CertificateDer<'static>>>,
    pub identity: Option<Arc<ClientIdentity>>,
}

#[derive(Debug)]
#[cfg_attr(not(any(feature = "redis", feature = "postgres")), allow(dead_code))]
pub struct ClientIdentity {
    pub chain: Vec<CertificateDer<'static>>,
    pub key: PrivateKeyDer<'static>,
}

/// Returns the file's certificates, of which there is at least one.
pub(super) fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let pem = read(file, MAX_FILE)?;
    match CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(parsed) if !parsed.is_empty() => Ok(parsed),
        _ => Err(Error(format!("{}: expected PEM certificates", file.display()))),
    }
}

impl StoreTls {
    /// `url` is the one in force, with libpq's variables applied.
    pub(super) fn read(store: &Store, url: &StoreUrl, source: &Source) -> Result<Self, Error> {
        let mut roots = store.ca_file.as_deref();
        let mut client = (store.client_cert_file.as_deref(), store.client_key_file.as_deref());
        // libpq reads no certificate for a connection without TLS.
        if let StoreUrl::Postgres(postgres) = url
            && !url.forbids_tls()
        {
            let path = |name| source.variable(name).map(Path::new);
            roots = roots.or(postgres.root_file.as_deref().map(Path::new));
            if client == (None, None) {
                client = (path("PGSSLCERT"), path("PGSSLKEY"));
            }
        }
        let identity = match client {
            (Some(chain), Some(key)) => Some(Arc::new(ClientIdentity::read(chain, key)?)),
            (None, None) => None,
            _ => {
                return Err(Error(
                    "store.client_cert_file and store.client_key_file go together, as PGSSLCERT and PGSSLKEY do".into(),
                ));
            }
        };
        let tls = Self { roots: roots.map(certificates).transpose()?, identity };
        if url.forbids_tls() && (tls.roots.is_some() || tls.identity.is_some()) {
            return Err(Error(
                "store.ca_file and store.client_cert_file need TLS, which store.url turns off: use \
                 rediss://, or an sslmode other than disable"
                    .into(),
            ));
        }
        Ok(tls)
    }
}

impl ClientIdentity {
    fn read(chain: &Path, key_file: &Path) -> Result<Self, Error> {
        let (chain, key_pem) = (certificates(chain)?, read(key_file, MAX_FILE)?);
        let wrong = |why| Error(format!("{}: {why}", key_file.display()));
        let key = PrivateKeyDer::from_pem_slice(key_pem.as_bytes())
            .map_err(|_| wrong("expected a PEM private key with no passphrase"))?;
        let provider = rustls::crypto::aws_lc_rs::default_provider();
        match CertifiedKey::from_der(chain.clone(), key.clone_key(), &provider) {
            // rustls cannot read a certificate of version 1, which a server may well accept.
            Ok(_) | Err(rustls::Error::InvalidCertificate(_)) => {}
            Err(_) => return Err(wrong("is not the key of store.client_cert_file")),
        }
        Ok(Self { chain, key })
    }
}
