//! How the merchant's record in the store stands to the grant in memory.

use crate::grant::record::Record;
use crate::store::{Stored, Version};

#[derive(Default)]
pub struct RecordSync {
    /// When we last read or wrote it, which is what our next write expects. None if there was none.
    version: Option<Version>,
    /// Why it cannot be opened.
    unreadable: Option<String>,
    has_ever_existed: bool,
    /// The grant in memory is later than the record.
    is_unsaved: bool,
    /// The store may know something that we do not, or the reverse.
    needs_read: bool,
}

impl RecordSync {
    pub fn version(&self) -> Option<Version> {
        self.version
    }

    pub fn unreadable(&self) -> Option<&str> {
        self.unreadable.as_deref()
    }

    pub fn has_ever_existed(&self) -> bool {
        self.has_ever_existed
    }

    pub fn is_unsaved(&self) -> bool {
        self.is_unsaved
    }

    pub fn needs_read(&self) -> bool {
        self.needs_read
    }

    pub fn mark_unsaved(&mut self) {
        self.is_unsaved = true;
    }

    pub fn mark_saved(&mut self) {
        self.is_unsaved = false;
    }

    pub fn mark_needs_read(&mut self) {
        self.needs_read = true;
    }

    /// News may be out of date, so it never sets the version.
    pub fn note_news(&mut self, stored: &Stored<Record>) {
        self.has_ever_existed = true;
        self.unreadable = stored.record.as_ref().err().cloned();
    }

    pub fn note_missing(&mut self) {
        self.unreadable = None;
    }

    pub fn note_read(&mut self, stored: Option<&Stored<Record>>) {
        self.version = stored.map(|stored| stored.version);
        self.needs_read = false;
        match stored {
            Some(stored) => self.note_news(stored),
            None => self.note_missing(),
        }
    }

    pub fn note_written(&mut self, version: Version) {
        self.version = Some(version);
        self.has_ever_existed = true;
        self.unreadable = None;
    }
}
