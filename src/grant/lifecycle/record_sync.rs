//! Tracks whether the merchant's record in the store agrees with the held grant.

use crate::grant::record::Record;
use crate::seal;
use crate::store::{Stored, Unreadable, Version};

/// What a lifecycle knows of its record, and whether that record needs reading or writing.
#[derive(Default)]
pub struct RecordSync {
    /// The record's version when the lifecycle last read or wrote it, which the next write expects.
    /// It is `None` if there was no record.
    pub version: Option<Version>,
    /// The version that was last seen in any way, including in news that may be out of date.
    pub last_seen: Option<Version>,
    /// The last version that was sound, meaning that this process could open it.
    last_sound: Option<Version>,
    /// Why the record at `last_seen` cannot be opened, if it cannot.
    pub unreadable: Option<Box<Unreadable>>,
    /// Whether the held grant has something that the record lacks.
    pub is_unsaved: bool,
    doubt: Doubt,
    /// Whether a caller has asked for a read, in case the store has something newer.
    pub is_read_wanted: bool,
}

/// Whether the record is suspected of being behind the held grant. The news that raises a doubt may
/// be out of date, so only a read that begins afterwards can settle it.
#[derive(Clone, Copy, Default, PartialEq)]
enum Doubt {
    #[default]
    None,
    /// There is a doubt, and no read has begun since it was raised.
    Raised,
    /// A read has begun since the doubt was raised, and its result will settle the doubt.
    BeingChecked,
}

impl RecordSync {
    /// Whether the record is one that no settings could open. Either it is not sealed at all, or it
    /// is a write that was sound and whose bytes have since changed.
    pub fn is_damaged(&self) -> bool {
        match (self.unreadable.as_deref(), self.last_seen.zip(self.last_sound)) {
            (None, _) => false,
            (Some(Unreadable::Seal(seal::Error::NotSealed)), _) => true,
            (Some(_), Some((seen, sound))) => seen != sound && seen.is_same_write(sound),
            (Some(_), None) => false,
        }
    }

    /// Whether the record has changed since this process could last open it. It is false if the
    /// process never could.
    pub fn has_changed_since_sound(&self) -> bool {
        self.last_sound.is_some() && self.last_seen != self.last_sound
    }

    /// Whether this process has ever opened the record, or saw an unreadable one when it last
    /// looked.
    pub fn has_ever_existed(&self) -> bool {
        self.last_sound.is_some() || self.last_seen.is_some()
    }

    /// Whether the record is known to have the held grant: nothing is unsaved, and no news has
    /// raised a doubt.
    pub fn is_confirmed(&self) -> bool {
        !self.is_unsaved && self.doubt == Doubt::None
    }

    /// Whether the record must be read, for a caller or to settle a doubt.
    pub fn needs_read(&self) -> bool {
        self.is_read_wanted || self.doubt != Doubt::None
    }

    pub fn mark_doubtful(&mut self) {
        self.doubt = Doubt::Raised;
    }

    /// Notes that a read is starting, which will settle any doubt that was raised before it.
    pub fn begin_read(&mut self) {
        if self.doubt == Doubt::Raised {
            self.doubt = Doubt::BeingChecked;
        }
    }

    /// Notes news of the record. News may be out of date, so it never sets the version that a write
    /// expects.
    pub fn note_news(&mut self, stored: Option<&Stored<Record>>) {
        self.last_seen = stored.map(|stored| stored.version);
        self.unreadable =
            stored.and_then(|stored| stored.record.as_ref().err().cloned()).map(Box::new);
        if stored.is_some() && self.unreadable.is_none() {
            self.last_sound = self.last_seen;
        }
    }

    /// Notes the result of the lifecycle's own read, whose version the next write expects.
    pub fn note_read(&mut self, stored: Option<&Stored<Record>>) {
        self.note_news(stored);
        self.version = self.last_seen;
        self.is_read_wanted = false;
        if self.doubt == Doubt::BeingChecked {
            self.doubt = Doubt::None;
        }
    }

    pub fn note_written(&mut self, version: Version) {
        [self.version, self.last_seen, self.last_sound] = [Some(version); 3];
        self.unreadable = None;
    }
}
