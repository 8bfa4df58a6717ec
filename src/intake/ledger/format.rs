//! The ledger's JSON, in format version 1. Every later release must read it.
//!
//! Release 0.3.0 shares this record during a rollout, and needs every field that is written here.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Ledger, Note, RECOVERABLE_FOR};
use crate::clock::millis;
use crate::grant::Lease;
use crate::grant::format::{ChainedPairV1, LapseV1};
use crate::grant::record::Record;
use crate::merchant::MerchantId;
use crate::secret::Fingerprint;

/// Stands in the merchant's place in a *mark*, which is an entry that says that a token may have been
/// sent. A mark is filed under the complement of the token's fingerprint.
const MARK: &str = "0sent";
/// A mark's holder once a reply is known to be lost. Until then it is the holder of the lease.
const NOBODY: u64 = 0;

#[derive(Serialize, Deserialize)]
struct LedgerV1 {
    /// The format gives the ledger the fields of a merchant's record, and leaves them empty.
    #[serde(flatten)]
    record: Record,
    /// The leases, the tokens that have become a merchant's grant, and the marks.
    #[serde(default)]
    takeover_leases: Vec<(Fingerprint, Lease, Option<String>)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    notes: Vec<NoteV1>,
}

#[derive(Serialize, Deserialize)]
struct NoteV1 {
    token: Fingerprint,
    parked: Option<ChainedPairV1>,
    refusal: Option<LapseV1>,
    expires_at: i64,
}

impl Serialize for Ledger {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (mut takeover_leases, mut notes) = (Vec::new(), Vec::new());
        for (&token, note) in &self.0 {
            let Note { lease, owner, progress, refusal, expires_at } = note.clone();
            let until_expiry = |holder| Lease { holder, until: expires_at };
            if let Some(owner) = owner {
                takeover_leases.push((token, until_expiry(NOBODY), Some(owner.to_string())));
            }
            takeover_leases.extend(lease.map(|lease| (token, lease, None)));
            let lost = progress.is_reply_lost.then_some(NOBODY);
            if let Some(holder) = lost.or(lease.map(|lease| lease.holder)) {
                takeover_leases.push((token.complement(), until_expiry(holder), Some(MARK.into())));
            }
            if progress.parked.is_some() || refusal.is_some() {
                let (parked, refusal) = (progress.parked.map(Into::into), refusal.map(Into::into));
                notes.push(NoteV1 { token, parked, refusal, expires_at });
            }
        }
        LedgerV1 { record: Record::default(), takeover_leases, notes }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Ledger {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let LedgerV1 { takeover_leases, notes, .. } = LedgerV1::deserialize(deserializer)?;
        let (marks, entries): (Vec<_>, _) =
            takeover_leases.into_iter().partition(|(.., owner)| owner.as_deref() == Some(MARK));
        let mut ledger = BTreeMap::<_, Note>::new();
        for (token, lease, owner) in entries {
            let note = ledger.entry(token).or_default();
            note.owner = owner.and_then(|owner| owner.parse::<MerchantId>().ok());
            note.lease = note.owner.is_none().then_some(lease);
            note.expires_at = lease.until + note.lease.map_or(0, |_| millis(RECOVERABLE_FOR));
        }
        for (filed_under, mark, _) in marks {
            let note = ledger.entry(filed_under.complement()).or_default();
            if note.owner.is_none() {
                note.progress.is_reply_lost =
                    note.lease.is_none_or(|lease| lease.holder != mark.holder);
                note.expires_at = mark.until;
            }
        }
        for NoteV1 { token, parked, refusal, expires_at } in notes {
            let note = ledger.entry(token).or_default();
            note.progress.parked = parked.map(Into::into);
            (note.refusal, note.expires_at) = (refusal.map(Into::into), expires_at);
        }
        Ok(Self(ledger))
    }
}
