//! A directory with a file for each merchant.
//!
//! One process holds the directory, by a lock that the kernel drops when the process dies. A record
//! is replaced by rename, with the file and the directory synced, so a crash leaves the old record
//! or the new one.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use tokio::sync::Semaphore;

use super::{Backend, Error, Listing, RecordKey, Version, merchant_of};
use crate::util::{lock, run_blocking};

const LOCK: &str = ".lock";
const LOCK_WAIT: Duration = Duration::from_secs(2);
/// No record comes near this; a larger file is read in part and so counts as damaged.
const MAX_RECORD: u64 = 2 * 1024 * 1024;

/// How many threads the store can take, even on a volume that hangs. Each keeps some freed memory.
const THREADS: usize = 4;

pub struct Directory {
    files: Arc<Files>,
    threads: Arc<Semaphore>,
    /// One operation at a time on a record's file, and one listing. That makes a swap atomic, and
    /// lets a file that hangs take one thread only.
    turns: Mutex<HashMap<Option<RecordKey>, Arc<Semaphore>>>,
}

struct Files {
    path: PathBuf,
    lock: Mutex<File>,
}

impl Directory {
    pub fn open(path: &Path) -> Result<Self, String> {
        // A command that works on the store itself holds it for a moment.
        let deadline = Instant::now() + LOCK_WAIT;
        let mut lock = hold(path);
        while lock.as_ref().is_err_and(|it| it.kind() == ErrorKind::WouldBlock)
            && Instant::now() < deadline
        {
            std::thread::sleep(LOCK_WAIT / 40);
            lock = hold(path);
        }
        let lock = lock.map_err(|why| format!("store.path {}: {why}", path.display()))?;
        let files = Arc::new(Files { path: path.into(), lock: Mutex::new(lock) });
        Ok(Self { files, threads: Arc::new(Semaphore::new(THREADS)), turns: Mutex::default() })
    }

    async fn blocking<T: Send + 'static>(
        &self,
        key: Option<RecordKey>,
        work: impl FnOnce(&Files) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let turns = {
            let mut turns = lock(&self.turns);
            turns.retain(|_, turn| Arc::strong_count(turn) > 1);
            turns.entry(key).or_insert_with(|| Arc::new(Semaphore::new(1))).clone()
        };
        let (files, turn) = (self.files.clone(), turns.acquire_owned().await);
        let done = run_blocking(&self.threads, move || {
            let _turn = turn;
            files.keep_holding().and_then(|()| work(&files))
        });
        done.await
            .map_err(|error| Error::Unavailable(format!("{}: {error}", self.files.path.display())))
    }
}

#[async_trait]
impl Backend for Directory {
    fn is_shared(&self) -> bool {
        false
    }

    async fn get(&self, key: RecordKey) -> Result<Option<Vec<u8>>, Error> {
        self.blocking(Some(key), move |files| files.read(key)).await
    }

    async fn swap(
        &self,
        key: RecordKey,
        expected: Option<Version>,
        sealed: Vec<u8>,
    ) -> Result<bool, Error> {
        self.blocking(Some(key), move |files| {
            let is_expected = files.read(key)?.as_deref().map(Version::of) == expected;
            if is_expected {
                files.replace(key, &sealed)?;
            }
            Ok(is_expected)
        })
        .await
    }

    async fn remove(&self, keys: Vec<RecordKey>) -> Result<usize, Error> {
        self.blocking(None, move |files| {
            keys.iter().try_for_each(|key| fs::remove_file(files.path.join(key.file_name())))?;
            File::open(&files.path)?.sync_all().map(|()| 0)
        })
        .await
    }

    async fn list(&self) -> Result<Listing, Error> {
        self.blocking(None, |files| {
            let mut records = Vec::new();
            for entry in fs::read_dir(&files.path)? {
                if let Some(merchant) = entry?.file_name().to_str().and_then(merchant_of) {
                    records.extend(files.read(merchant.into())?.map(|sealed| (merchant, sealed)));
                }
            }
            Ok(records)
        })
        .await
    }
}

impl Files {
    /// Takes the directory again if it was deleted, or replaced with a copy. One that is only gone
    /// from its path may be on a volume that will come back, and is waited for.
    fn keep_holding(&self) -> io::Result<()> {
        let mut held = lock(&self.lock);
        let ours = held.metadata()?;
        let is_ours = |found: fs::Metadata| (found.dev(), found.ino()) == (ours.dev(), ours.ino());
        let was_deleted = ours.nlink() == 0;
        if !fs::metadata(self.path.join(LOCK)).is_ok_and(is_ours)
            && (was_deleted || self.path.is_dir())
        {
            *held = hold(&self.path)?;
        }
        Ok(())
    }

    /// A file that cannot be read may be sound, so that is an error and never a damaged record.
    fn read(&self, key: RecordKey) -> io::Result<Option<Vec<u8>>> {
        let (name, mut sealed) = (key.file_name(), Vec::new());
        let file = File::open(self.path.join(&name));
        match file.and_then(|file| file.take(MAX_RECORD).read_to_end(&mut sealed)) {
            Ok(_) => Ok(Some(sealed)),
            Err(error) if error.kind() == ErrorKind::NotFound && self.path.is_dir() => Ok(None),
            Err(error) => Err(io::Error::new(error.kind(), format!("{name}: {error}"))),
        }
    }

    fn replace(&self, key: RecordKey, sealed: &[u8]) -> io::Result<()> {
        let draft = self.path.join(format!(".{key}.draft"));
        let mut file = create(&draft)?;
        file.write_all(sealed)?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(key.file_name()))?;
        File::open(&self.path)?.sync_all()
    }
}

/// Whether the directory is, or would be made, on Linux's tmpfs, ramfs or overlayfs.
pub fn is_ephemeral(path: &Path) -> bool {
    const MAGIC_NUMBERS: [u32; 3] = [0x0102_1994, 0x8584_58f6, 0x794c_7630];
    let found = path.ancestors().find_map(|existing| rustix::fs::statfs(existing).ok());
    found.is_some_and(|it| {
        MAGIC_NUMBERS.iter().any(|magic| i128::from(*magic) == i128::from(it.f_type))
    })
}

/// Makes the directory if need be, and locks it.
fn hold(path: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    let lock = create(&path.join(LOCK))?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => io::Error::new(
            ErrorKind::WouldBlock,
            "another sidecar is using it; stop that one, or give replicas a store that they can share",
        ),
        TryLockError::Error(error) => error,
    })?;
    Ok(lock)
}

fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}
