//! A volume: one sled database of numbered blocks, which holds a log or a checkpoint.
//!
//! sled puts a large page in a file of its own under `blobs/`, which it never syncs and may unlink
//! before the page's successor is durable. So blocks are cut into pieces small enough that no page
//! is ever that large, and syncing the `db` file is then enough.

use std::fs::{self, File};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::block::{self, HEADER, Header};
use crate::error::At;
use crate::manifest::sync_path;
use crate::{Error, Result};

/// A page becomes a blob at a quarter of a segment, and splits at 17 pieces.
const SEGMENT_BYTES: usize = 512 << 10;
const PIECE_BYTES: usize = 4 << 10;
const CACHE_BYTES: u64 = 256 << 10;
/// sled's threads may hold a database's lock for a moment after it is closed.
const LOCK_PATIENCE: Duration = Duration::from_secs(30);

/// A volume's folder. Its database is open only while something reads or writes it.
pub(crate) struct Volume {
    pub(crate) path: PathBuf,
    open: Mutex<Weak<Blocks>>,
    discarded: AtomicBool,
}

impl Volume {
    pub(crate) fn at(path: PathBuf) -> Arc<Self> {
        Arc::new(Self { path, open: Mutex::default(), discarded: AtomicBool::new(false) })
    }

    /// Makes an empty database, durably.
    pub(crate) fn create(self: &Arc<Self>) -> Result<Arc<Blocks>> {
        fs::create_dir(&self.path).at(&self.path)?;
        let blocks = self.start(&mut self.open.lock())?;
        blocks.sync()?;
        for name in ["conf", "blobs", ".", ".."] {
            sync_path(&self.path.join(name))?;
        }
        Ok(blocks)
    }

    pub(crate) fn open(self: &Arc<Self>) -> Result<Arc<Blocks>> {
        let mut open = self.open.lock();
        if let Some(blocks) = open.upgrade() {
            return Ok(blocks);
        }
        if !self.path.join("db").try_exists().at(&self.path)? {
            return Err(Error::damaged(&self.path, "its file `db` is missing"));
        }
        // sled would take a snapshot that it was killed while writing for a whole one.
        for entry in fs::read_dir(&self.path).at(&self.path)? {
            let path = entry.at(&self.path)?.path();
            if path.extension().is_some_and(|it| it == "generating") {
                fs::remove_file(&path).at(&path)?;
            }
        }
        self.start(&mut open)
    }

    fn start(self: &Arc<Self>, open: &mut Weak<Blocks>) -> Result<Arc<Blocks>> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        let config = sled::Config::new()
            .path(&self.path)
            .segment_size(SEGMENT_BYTES)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None);
        let db = loop {
            match self.guarded(|| config.open()) {
                Err(Error::Io { cause, .. })
                    if cause.contains("could not acquire lock") && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_millis(2));
                }
                other => break other?,
            }
        };
        let path = self.path.join("db");
        let file = File::options().write(true).open(&path).at(&path)?;
        let blocks = Arc::new(Blocks { db: Some(db), file, volume: self.clone() });
        *open = Arc::downgrade(&blocks);
        Ok(blocks)
    }

    /// Has the folder removed once nothing reads it any more.
    pub(crate) fn discard(&self) {
        self.discarded.store(true, Ordering::Relaxed);
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        fs::metadata(self.path.join("db")).map_or(0, |file| file.len())
    }

    /// Calls sled, which answers some kinds of damage with a panic.
    fn guarded<T>(&self, call: impl FnOnce() -> sled::Result<T>) -> Result<T> {
        use std::io::ErrorKind::{InvalidData, UnexpectedEof};
        match catch_unwind(AssertUnwindSafe(call)) {
            Ok(Ok(value)) => Ok(value),
            Ok(Err(sled::Error::Io(error)))
                if !matches!(error.kind(), InvalidData | UnexpectedEof) =>
            {
                Err(error).at(&self.path)
            }
            Ok(Err(error)) => Err(Error::damaged(&self.path, error)),
            Err(_) => Err(Error::damaged(&self.path, "sled cannot make sense of it")),
        }
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if *self.discarded.get_mut()
            && let Err(error) = fs::remove_dir_all(&self.path)
        {
            tracing::warn!(path = %self.path.display(), %error, "cannot remove an unused volume");
        }
    }
}

/// An open volume.
pub(crate) struct Blocks {
    db: Option<sled::Db>,
    file: File,
    volume: Arc<Volume>,
}

fn key(number: u64, piece: u32) -> [u8; 12] {
    let mut key = [0; 12];
    key[..8].copy_from_slice(&number.to_be_bytes());
    key[8..].copy_from_slice(&piece.to_be_bytes());
    key
}

impl Blocks {
    pub(crate) fn path(&self) -> &Path {
        &self.volume.path
    }

    fn call<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        self.volume.guarded(|| call(self.db.as_ref().expect("only drop takes the database")))
    }

    pub(crate) fn put(&self, number: u64, block: &[u8]) -> Result<()> {
        for (index, piece) in (0..).zip(block.chunks(PIECE_BYTES)) {
            self.call(|db| db.insert(key(number, index), piece))?;
        }
        Ok(())
    }

    /// sled's own flush leaves the data in the disk's cache, and the file's length unrecorded.
    pub(crate) fn sync(&self) -> Result<()> {
        self.call(|db| db.flush())?;
        self.file.sync_data().at(self.path())
    }

    pub(crate) fn has(&self, number: u64) -> Result<bool> {
        self.call(|db| db.contains_key(key(number, 0)))
    }

    fn piece(&self, number: u64, index: u32) -> Result<sled::IVec> {
        self.call(|db| db.get(key(number, index)))?.ok_or_else(|| {
            let cause = format!("block {number}, which was acknowledged, is missing or corrupt");
            Error::damaged(self.path(), cause)
        })
    }

    /// The block's entries, and the version of the last one.
    pub(crate) fn get(&self, number: u64) -> Result<(Vec<u8>, u64)> {
        let mut block = self.piece(number, 0)?.to_vec();
        let (stored, version) = Header::parse(&block).map_or((0, 0), |it| (it.stored, it.version));
        let mut index = 1;
        while (block.len() as u64) < stored.saturating_add(HEADER as u64) {
            block.extend_from_slice(&self.piece(number, index)?);
            index += 1;
        }
        Ok((block::unseal(number, &block, self.path())?, version))
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        // sled panics if its last sync fails. All that matters was synced before.
        let db = self.db.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
    }
}
