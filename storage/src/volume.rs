//! A volume: one sled database of numbered blocks, which holds a log or a checkpoint.
//!
//! sled takes a write for durable once `sync_file_range` returns, which empties no disk's cache and
//! records no length. Three things keep synced blocks from depending on later writes:
//!
//! - Recovery sees only the segments up to the last mark; see [`crate::segments`].
//! - No segment is reused before what replaces it is synced and marked; see [`Database::append`].
//! - Blocks are cut into pieces, so that no page is large enough for a file under `blobs/`. sled
//!   never syncs those, and may unlink one before the page's successor is durable.

use std::fs::{self, File};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::block::{HEADER, Header};
use crate::blocks::Blocks;
use crate::error::At;
use crate::manifest::sync_path;
use crate::segments::{SEGMENT_BYTES, Segment, SegmentFile};
use crate::{Error, Result};

/// A page becomes a blob at a quarter of a segment, and splits at 17 pieces.
const PIECE_BYTES: usize = 4 << 10;
const CACHE_BYTES: u64 = 256 << 10;

/// A volume's folder. Its database is open only while something reads or writes it.
pub(crate) struct Volume {
    pub(crate) path: PathBuf,
    open: Mutex<Weak<Blocks>>,
    discarded: AtomicBool,
    /// Set if it has no folder.
    in_memory: Option<Arc<Blocks>>,
}

impl Volume {
    pub(crate) fn at(path: PathBuf) -> Arc<Self> {
        Arc::new(Self { path, open: Mutex::default(), discarded: false.into(), in_memory: None })
    }

    pub(crate) fn in_memory() -> Arc<Self> {
        let in_memory = Some(Arc::new(Blocks::in_memory()));
        let (path, open, discarded) = Default::default();
        Arc::new(Self { path, open, discarded, in_memory })
    }

    /// Makes an empty database, durably.
    pub(crate) fn create(self: &Arc<Self>) -> Result<Arc<Blocks>> {
        if let Some(blocks) = &self.in_memory {
            return Ok(blocks.clone());
        }
        fs::create_dir(&self.path).at(&self.path)?;
        File::create(self.path.join("db")).at(&self.path)?;
        let blocks = self.start(&mut self.open.lock(), SegmentFile::open(&self.path)?, -1)?;
        blocks.sync()?;
        for name in ["conf", "blobs", ".", ".."] {
            sync_path(&self.path.join(name))?;
        }
        Ok(blocks)
    }

    pub(crate) fn open(self: &Arc<Self>) -> Result<Arc<Blocks>> {
        let mut open = self.open.lock();
        if let Some(blocks) = open.upgrade().or_else(|| self.in_memory.clone()) {
            return Ok(blocks);
        }
        let file = SegmentFile::open(&self.path)?;
        let marked = file.last_marked()?;
        file.end_at(marked)?;
        // sled would take a snapshot that it was killed while writing for a whole one.
        remove_files(&self.path, |name| name.ends_with(".generating"))?;
        self.start(&mut open, file, marked.position)
    }

    /// Opens a log whose last sync may have failed.
    pub(crate) fn resume(self: &Arc<Self>) -> Result<Arc<Blocks>> {
        let file = SegmentFile::open(&self.path)?;
        file.rewrite(file.last_marked()?)?;
        self.open()
    }

    fn start(
        self: &Arc<Self>,
        open: &mut Weak<Blocks>,
        file: SegmentFile,
        marked: i64,
    ) -> Result<Arc<Blocks>> {
        let config = sled::Config::new()
            .path(&self.path)
            .segment_size(SEGMENT_BYTES)
            .cache_capacity(CACHE_BYTES)
            .flush_every_ms(None);
        let db = Some(self.guarded(|| config.open())?);
        let database = Database { db, file, marked: marked.into(), volume: self.clone() };
        let blocks = Arc::new(Blocks::Sled(database));
        *open = Arc::downgrade(&blocks);
        Ok(blocks)
    }

    /// Has the folder removed once nothing reads it any more.
    pub(crate) fn discard(&self) {
        self.discarded.store(self.in_memory.is_none(), Ordering::Relaxed);
    }

    /// On disk, or else in memory.
    pub(crate) fn bytes(&self) -> u64 {
        match self.in_memory.as_deref() {
            Some(Blocks::Memory(blocks)) => blocks.read().bytes.len() as u64,
            _ => fs::metadata(self.path.join("db")).map_or(0, |file| file.len()),
        }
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

/// Removes the files of a folder whose names are `unwanted`.
pub(crate) fn remove_files(folder: &Path, unwanted: impl Fn(&str) -> bool) -> Result<()> {
    for entry in fs::read_dir(folder).at(folder)? {
        let entry = entry.at(folder)?;
        if entry.file_name().to_str().is_some_and(&unwanted) {
            fs::remove_file(entry.path()).at(&entry.path())?;
        }
    }
    Ok(())
}

/// A volume's open database.
pub(crate) struct Database {
    db: Option<sled::Db>,
    file: SegmentFile,
    /// The position of the last marked segment.
    marked: AtomicI64,
    volume: Arc<Volume>,
}

fn key(number: u64, piece: u32) -> [u8; 12] {
    let mut key = [0; 12];
    key[..8].copy_from_slice(&number.to_be_bytes());
    key[8..].copy_from_slice(&piece.to_be_bytes());
    key
}

impl Database {
    pub(crate) fn path(&self) -> &Path {
        &self.volume.path
    }

    fn call<T>(&self, call: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        self.volume.guarded(|| call(self.db.as_ref().expect("only drop takes the database")))
    }

    /// Adds numbered blocks durably. A power cut meanwhile harms none that were there.
    ///
    /// sled moves pages as it writes, and reuses or truncates the segments that they leave. But it
    /// frees none that a thread pinned to its epoch may have seen, so this one stays pinned until the
    /// new copies are safe. Until then sled also keeps its buffers, a few times the size of `blocks`.
    pub(crate) fn append(&self, blocks: &[(u64, Vec<u8>)]) -> Result<()> {
        let pinned = sled::pin();
        blocks.iter().try_for_each(|(number, block)| self.put(*number, block))?;
        self.sync()?;
        drop(pinned);
        // What was held back is freed two epochs later.
        (0..2).for_each(|_| sled::pin().flush());
        Ok(())
    }

    /// Only for a volume that nothing rests on before its next [`Self::sync`].
    pub(crate) fn put(&self, number: u64, block: &[u8]) -> Result<()> {
        for (index, piece) in (0..).zip(block.chunks(PIECE_BYTES)) {
            self.call(|db| db.insert(key(number, index), piece))?;
        }
        Ok(())
    }

    /// Takes one sync, and a second if sled has begun a segment since the last time.
    pub(crate) fn sync(&self) -> Result<()> {
        let begun = self.call(|db| {
            db.flush()?;
            let log = &db.context.pagecache.log;
            let position = log.stable_offset() / SEGMENT_BYTES as i64 * SEGMENT_BYTES as i64;
            let is_new = position > self.marked.load(Ordering::Relaxed);
            let offset = || log.iter_from(position).segments[&position];
            Ok(is_new.then(|| Segment { position, offset: offset() }))
        })?;
        self.file.sync()?;
        if let Some(segment) = begun {
            self.file.mark(segment)?;
            self.marked.store(segment.position, Ordering::Relaxed);
        }
        Ok(())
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

    /// A block, as it was put.
    pub(crate) fn get(&self, number: u64) -> Result<Vec<u8>> {
        let mut block = self.piece(number, 0)?.to_vec();
        let stored = Header::parse(&block).map_or(0, |header| header.stored);
        let mut index = 1;
        while (block.len() as u64) < stored.saturating_add(HEADER as u64) {
            block.extend_from_slice(&self.piece(number, index)?);
            index += 1;
        }
        Ok(block)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // sled panics if its last sync fails. All that matters was synced before.
        let db = self.db.take();
        let _ = catch_unwind(AssertUnwindSafe(|| drop(db)));
    }
}
