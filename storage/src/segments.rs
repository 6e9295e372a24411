//! The segments of sled's file, and the mark that says which of them is the last to count.
//!
//! sled writes its file a segment at a time, in any place. A segment's header gives its position in
//! the order of writing, and a position up to which sled thinks all is on disk. Recovery believes the
//! highest such claim, and erases the whole file if the segment that it names is absent. But sled
//! makes the claim without a sync, so after a power cut it can be false.
//!
//! Tidelog makes a true claim instead. After a sync it *marks* the last segment: the header then
//! claims the segment's own start, which sled never does. Before sled recovers a file, the segments
//! after the last mark are dropped. sled then replays those before the mark, which were synced whole,
//! and the marked one up to its first torn message.

use std::fs::{File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::error::At;
use crate::{Error, Result};

pub(crate) const SEGMENT_BYTES: usize = 512 << 10;
const HEADER_BYTES: usize = sled::SEG_HEADER_LEN;
/// sled's threads may write and hold its lock for a moment after a database is closed.
const LOCK_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(crate) struct Segment {
    /// Where it starts in the order of writing: sled's log sequence number.
    pub(crate) position: i64,
    /// Where it starts in the file.
    pub(crate) offset: u64,
}

/// The `db` file of a volume.
pub(crate) struct SegmentFile {
    file: File,
    path: PathBuf,
}

/// As sled's `logger.rs` encodes it.
fn header(position: i64, claim: i64) -> Vec<u8> {
    let fields = [position, claim].map(|field| (field ^ i64::MAX).to_le_bytes()).concat();
    [&(!crc32fast::hash(&fields)).to_le_bytes()[..], &fields].concat()
}

impl SegmentFile {
    /// Waits until no database of sled's has the file open.
    pub(crate) fn open(volume: &Path) -> Result<Self> {
        let path = volume.join("db");
        if !path.try_exists().at(volume)? {
            return Err(Error::damaged(volume, "its file `db` is missing"));
        }
        let file = File::options().read(true).write(true).open(&path).at(&path)?;
        let deadline = Instant::now() + LOCK_PATIENCE;
        while let Err(error) = file.try_lock() {
            if !matches!(error, TryLockError::WouldBlock) || Instant::now() > deadline {
                return Err(error.into()).at(&path);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        file.unlock().at(&path)?;
        Ok(Self { file, path: volume.into() })
    }

    /// The segments in the order of writing, each with whether it is marked.
    pub(crate) fn segments(&self) -> Result<Vec<(Segment, bool)>> {
        let length = self.file.metadata().at(&self.path)?.len();
        let (mut segments, mut bytes) = (Vec::new(), [0; HEADER_BYTES]);
        for offset in (0..length.saturating_sub(HEADER_BYTES as u64 - 1)).step_by(SEGMENT_BYTES) {
            self.file.read_exact_at(&mut bytes, offset).at(&self.path)?;
            let fields = bytes[4..].as_chunks().0;
            let [position, claim] = [0, 1].map(|at| i64::from_le_bytes(fields[at]) ^ i64::MAX);
            if header(position, claim) == bytes {
                segments.push((Segment { position, offset }, claim == position));
            }
        }
        segments.sort_by_key(|(segment, _)| segment.position);
        Ok(segments)
    }

    pub(crate) fn last_marked(&self) -> Result<Segment> {
        let marked = self.segments()?.into_iter().rfind(|(_, is_marked)| *is_marked);
        let missing = || Error::damaged(&self.path, "its file `db` has no whole segment");
        marked.map(|(segment, _)| segment).ok_or_else(missing)
    }

    /// Durably. The segment's header, and all segments before it, must be synced.
    pub(crate) fn mark(&self, Segment { position, offset }: Segment) -> Result<()> {
        self.file.write_all_at(&header(position, position), offset).at(&self.path)?;
        self.sync()
    }

    /// Drops the later segments, and syncs. sled's recovery erases older copies of what it finds,
    /// which a killed process may have left in the page cache alone.
    pub(crate) fn end_at(&self, last: Segment) -> Result<()> {
        for (segment, _) in self.segments()? {
            if segment.position > last.position {
                self.file.write_all_at(&[0; HEADER_BYTES], segment.offset).at(&self.path)?;
            }
        }
        self.sync()
    }

    /// Writes a segment again as it reads. After a failed sync, Linux keeps the pages in its cache
    /// as if they were written, and no later sync would write them.
    pub(crate) fn rewrite(&self, Segment { offset, .. }: Segment) -> Result<()> {
        let length = self.file.metadata().at(&self.path)?.len();
        let mut bytes = vec![0; length.saturating_sub(offset).min(SEGMENT_BYTES as u64) as usize];
        self.file.read_exact_at(&mut bytes, offset).at(&self.path)?;
        self.file.write_all_at(&bytes, offset).at(&self.path)
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file.sync_data().at(&self.path)
    }
}
