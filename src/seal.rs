//! Authenticated encryption, for stored records, the consent cookie and a migration's code.
//!
//! A sealed value is `"CSR"`, a format version, a 28-byte salt, then AES-256-GCM ciphertext. Each
//! value has its own key, drawn by HKDF-SHA256 from a sealing key, the salt and the purpose, so a
//! fixed nonce is safe and no key wears out.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::secret::{Fingerprint, Key, random_bytes};

const MAGIC: &[u8; 3] = b"CSR";
const VERSION: u8 = 1;
const SALT_LEN: usize = 28;
/// The header differs for every sealed value, which lets stores use it as a version.
pub const HEADER_LEN: usize = MAGIC.len() + 1 + SALT_LEN;

/// The sealing keys: the first seals and all open, which is how they rotate.
#[derive(Clone, Debug)]
pub struct Keyring {
    first: Key,
    older: Vec<Key>,
}

/// A value that was opened.
#[derive(Debug, PartialEq, Eq)]
pub struct Opened {
    pub plain: Vec<u8>,
    /// Identifies the key that sealed it.
    pub key: Fingerprint,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it is damaged, or is not one of this program's records")]
    NotSealed,
    #[error("it has format version {0}, from a newer release; this one reads version {VERSION}")]
    Newer(u8),
    #[error("no key opens it: it was sealed with another key, or it is damaged")]
    NoKey,
}

impl Keyring {
    pub fn new(first: Key, older: Vec<Key>) -> Self {
        Self { first, older }
    }

    /// The key that seals.
    pub fn first(&self) -> &Key {
        &self.first
    }

    /// Identifies the key that seals.
    pub fn first_id(&self) -> Fingerprint {
        id(&self.first)
    }

    pub fn has_older(&self) -> bool {
        !self.older.is_empty()
    }

    /// Whether these keys open everything that `other` does.
    pub fn includes(&self, other: &Self) -> bool {
        other.all().all(|theirs| self.all().any(|ours| ours.matches(theirs.expose().as_bytes())))
    }

    pub fn seal(&self, purpose: &str, mut plain: Vec<u8>) -> Vec<u8> {
        let header = [&MAGIC[..], &[VERSION], &random_bytes::<SALT_LEN>()].concat();
        cipher(&self.first, &header, purpose)
            .seal_in_place_append_tag(nonce(), Aad::empty(), &mut plain)
            .expect("the value is far below AES-GCM's size limit");
        [header, plain].concat()
    }

    pub fn open(&self, purpose: &str, sealed: &[u8]) -> Result<Opened, Error> {
        match sealed.strip_prefix(MAGIC) {
            Some([VERSION, ..]) => {}
            Some(&[version, ..]) if version > VERSION => return Err(Error::Newer(version)),
            _ => return Err(Error::NotSealed),
        }
        if sealed.len() < HEADER_LEN + AES_256_GCM.tag_len() {
            return Err(Error::NotSealed);
        }
        let (header, body) = sealed.split_at(HEADER_LEN);
        for key in self.all() {
            let mut buffer = body.to_vec();
            let cipher = cipher(key, header, purpose);
            if let Ok(plain) = cipher.open_in_place(nonce(), Aad::empty(), &mut buffer) {
                return Ok(Opened { plain: plain.to_vec(), key: id(key) });
            }
        }
        Err(Error::NoKey)
    }

    /// Seals a value as text that is safe in a URL or a cookie.
    pub fn seal_as_text(&self, purpose: &str, value: &impl Serialize) -> String {
        let plain = serde_json::to_vec(value).expect("the value is plain data");
        BASE64_URL_SAFE_NO_PAD.encode(self.seal(purpose, plain))
    }

    /// Returns `None` for any text that [`Self::seal_as_text`] did not make with one of these keys.
    pub fn open_text<T: DeserializeOwned>(&self, purpose: &str, text: &str) -> Option<T> {
        let opened = self.open(purpose, &BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok()?;
        serde_json::from_slice(&opened.plain).ok()
    }

    fn all(&self) -> impl Iterator<Item = &Key> {
        std::iter::once(&self.first).chain(&self.older)
    }
}

fn id(key: &Key) -> Fingerprint {
    Fingerprint::of(key.expose())
}

fn cipher(key: &Key, header: &[u8], purpose: &str) -> LessSafeKey {
    let secret = Salt::new(HKDF_SHA256, header).extract(key.expose().as_bytes());
    let info = [purpose.as_bytes()];
    let derived = secret.expand(&info, &AES_256_GCM).expect("HKDF can yield 32 bytes");
    LessSafeKey::new(UnboundKey::from(derived))
}

fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_key_still_opens() {
        let (old, new) = (Key::random(), Key::random());
        let sealed = Keyring::new(old.clone(), vec![]).seal("test", b"pair".to_vec());
        assert_eq!(Keyring::new(new.clone(), vec![]).open("test", &sealed), Err(Error::NoKey));
        let opened = Keyring::new(new, vec![old.clone()]).open("test", &sealed).unwrap();
        assert_eq!(opened, Opened { plain: b"pair".to_vec(), key: id(&old) });
    }

    #[test]
    fn any_change_or_other_purpose_is_refused() {
        let keys = Keyring::new(Key::random(), vec![]);
        let sealed = keys.seal("test", b"pair".to_vec());
        assert_eq!(keys.open("other", &sealed), Err(Error::NoKey));
        for index in 0..sealed.len() {
            let mut changed = sealed.clone();
            changed[index] ^= 2;
            assert!(keys.open("test", &changed).is_err(), "byte {index} changed");
            assert!(keys.open("test", &sealed[..index]).is_err(), "cut at {index}");
        }
    }
}
