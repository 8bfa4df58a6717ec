//! A private authority, for stores that speak TLS.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// Writes `ca.pem`, and a `.pem` and a `.key` for `server` (127.0.0.1) and for `client`.
pub fn write_certificates(directory: &Path, client_name: &str) {
    let mut ca = CertificateParams::default();
    ca.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    ca.distinguished_name.push(DnType::CommonName, "test authority");
    let ca = CertifiedIssuer::self_signed(ca, KeyPair::generate().unwrap()).unwrap();
    fs::write(directory.join("ca.pem"), ca.pem()).unwrap();
    for (file, name) in [("server", "127.0.0.1"), ("client", client_name)] {
        let (key, mut leaf) =
            (KeyPair::generate().unwrap(), CertificateParams::new([name.into()]).unwrap());
        leaf.distinguished_name.push(DnType::CommonName, name);
        let [certificate_file, key_file] =
            ["pem", "key"].map(|end| directory.join(format!("{file}.{end}")));
        fs::write(certificate_file, leaf.signed_by(&key, &ca).unwrap().pem()).unwrap();
        fs::write(&key_file, key.serialize_pem()).unwrap();
        fs::set_permissions(key_file, fs::Permissions::from_mode(0o600)).unwrap();
    }
}
