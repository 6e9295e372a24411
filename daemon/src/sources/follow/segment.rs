//! One open file of a log, plain or gzipped.

use std::fs::{self, File, Metadata};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use flate2::read::MultiGzDecoder;

use super::mark::{HEAD_BYTES, Mark, Origin, TAIL_BYTES, last};

/// How many of the first and of the last bytes read are compared with the file at each read.
pub(super) const KEPT_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 256 << 10;
const FINGERPRINT_BYTES: u64 = 256 << 10;
/// Past this offset, a file that is still the same inode is not read again to check its checksum.
const CHECKED_BYTES: u64 = 64 << 20;

pub(super) fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

/// What the file system says of a file. Times are in nanoseconds.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Stat {
    pub(super) inode: u64,
    /// 0 where the file system keeps none.
    birth: u64,
    /// The birth, or else the last change of any kind, which is no earlier.
    pub(super) born_by: u64,
    pub(super) modified: u64,
    pub(super) length: u64,
    pub(super) is_deleted: bool,
}

impl Stat {
    pub(super) fn new(metadata: &Metadata) -> Self {
        let birth = metadata.created().map_or(0, nanoseconds);
        let changed = (metadata.ctime().max(0) as u64).saturating_mul(1_000_000_000);
        let nanos = metadata.ctime_nsec() as u64;
        Self {
            inode: metadata.ino(),
            birth,
            born_by: if birth > 0 { birth } else { changed.saturating_add(nanos) },
            modified: metadata.modified().map_or(0, nanoseconds),
            length: metadata.len(),
            is_deleted: metadata.nlink() == 0,
        }
    }

    /// Whether `mark` was made in this very file, whatever it holds now.
    pub(super) fn is_of(&self, mark: &Mark) -> bool {
        self.inode == mark.inode && (mark.birth == 0 || self.birth == mark.birth)
    }
}

/// Reads a file from an offset of its own.
struct FileReader(Arc<File>, u64);

impl Read for FileReader {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read_at(bytes, self.1)?;
        self.1 += count as u64;
        Ok(count)
    }
}

/// Up to `count` bytes.
fn take(reader: impl Read, count: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(count.min(2 * READ_BYTES as u64) as usize);
    reader.take(count).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(super) struct Segment {
    file: Arc<File>,
    /// For a gzipped file, what follows the bytes read.
    gzip: Option<Box<dyn Read>>,
    pub(super) origin: Origin,
}

impl Segment {
    /// Opens a file at its start. Only a rotation may be gzipped.
    pub(super) fn open(path: &Path, is_rotation: bool) -> io::Result<Self> {
        if !fs::metadata(path)?.is_file() {
            let cause = "only a regular file can be followed; `tidelog apply -` reads a pipe";
            return Err(io::Error::other(cause));
        }
        let mut this =
            Self { file: File::open(path)?.into(), gzip: None, origin: Origin::default() };
        if is_rotation && this.read_at(0, 2)? == [0x1f, 0x8b] {
            this.gzip = Some(Box::new(MultiGzDecoder::new(FileReader(this.file.clone(), 0))));
        }
        let Stat { inode, birth, modified, .. } = this.stat()?;
        this.origin.shared = Mark { inode, birth, modified, ..Mark::default() };
        this.origin.head = take(this.text(), KEPT_BYTES as u64)?;
        this.origin.name = path.display().to_string();
        Ok(this)
    }

    pub(super) fn stat(&self) -> io::Result<Stat> {
        Ok(Stat::new(&self.file.metadata()?))
    }

    pub(super) fn is_gzip(&self) -> bool {
        self.gzip.is_some()
    }

    fn read_at(&self, offset: u64, count: u64) -> io::Result<Vec<u8>> {
        take(FileReader(self.file.clone(), offset), count)
    }

    /// All the text, from its start.
    fn text(&self) -> Box<dyn Read> {
        let file = FileReader(self.file.clone(), 0);
        if self.is_gzip() { Box::new(MultiGzDecoder::new(file)) } else { Box::new(file) }
    }

    /// Fails if gzip's checksum does, which is known only at the end.
    pub(super) fn check(&self) -> io::Result<()> {
        if self.is_gzip() { io::copy(&mut self.text(), &mut io::sink()).map(drop) } else { Ok(()) }
    }

    /// How many bytes were added to the window; `None` if those seen before have changed.
    pub(super) fn advance(&mut self) -> io::Result<Option<usize>> {
        self.advance_by(READ_BYTES as u64)
    }

    fn advance_by(&mut self, most: u64) -> io::Result<Option<usize>> {
        let known = last(&self.origin.window, KEPT_BYTES);
        let window = if let Some(gzip) = &mut self.gzip {
            [known, &take(gzip, most)?].concat()
        } else {
            let stat = self.stat()?;
            let new = stat.length.saturating_sub(self.origin.end).min(most);
            let known_bytes = known.len() as u64;
            let window = self.read_at(self.origin.end - known_bytes, known_bytes + new)?;
            let head = self.read_at(0, KEPT_BYTES as u64)?;
            if !window.starts_with(known) || !head.starts_with(&self.origin.head) {
                return Ok(None);
            }
            (self.origin.head, self.origin.shared.modified) = (head, stat.modified);
            window
        };
        let count = window.len() - known.len();
        if count > 0 {
            self.origin.extend(window, count);
        }
        Ok(Some(count))
    }

    /// Reads on to `offset`, if the text reaches it.
    pub(super) fn skip_to(&mut self, offset: u64) -> io::Result<bool> {
        while self.origin.end < offset {
            let most = (offset - self.origin.end).min(READ_BYTES as u64);
            if matches!(self.advance_by(most)?, None | Some(0)) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Goes from the start to `mark`, if the text before it is that which the mark was made in.
    pub(super) fn at(mut self, mark: &Mark) -> io::Result<Option<Self>> {
        let head = self.origin.head.get(..mark.offset.min(HEAD_BYTES as u64) as usize);
        if head.map(crc32fast::hash) != Some(mark.head) {
            return Ok(None);
        }
        if !self.is_gzip() {
            let kept = mark.offset.min(KEPT_BYTES as u64);
            let window = self.read_at(mark.offset - kept, kept)?;
            if crc32fast::hash(last(&window, TAIL_BYTES)) != mark.tail {
                return Ok(None);
            }
            if let Some(sum) = mark.sum
                && mark.offset > CHECKED_BYTES
                && self.stat()?.is_of(mark)
            {
                self.origin.jump(window, mark.offset, sum);
            }
        }
        let reached = self.skip_to(mark.offset)?.then(|| self.origin.cursor());
        let is_same =
            |own: Mark| own.tail == mark.tail && (mark.sum.is_none() || own.sum == mark.sum);
        if !reached.is_some_and(is_same) {
            return Ok(None);
        }
        self.check()?;
        let Mark { history, start, is_cut, .. } = *mark;
        self.origin.shared = Mark { history, start, is_cut, ..self.origin.shared };
        Ok(Some(self))
    }

    /// Tells a rotation from the others, also once it is renamed or gzipped. It is never 0.
    pub(super) fn fingerprint(&self) -> io::Result<u32> {
        let stored = self.stat()?.length;
        // A gzip file ends in the low 32 bits of its text's length.
        let length = match self.is_gzip() {
            true => self.read_at(stored.saturating_sub(4), 4)?,
            false => (stored as u32).to_le_bytes().into(),
        };
        Ok(crc32fast::hash(&[length, take(self.text(), FINGERPRINT_BYTES)?].concat()).max(1))
    }

    /// Whether `other` starts with all of this text.
    pub(super) fn is_start_of(&self, other: &Self) -> io::Result<bool> {
        let (mut own, mut other) = (self.text(), other.text());
        loop {
            let piece = take(&mut own, KEPT_BYTES as u64)?;
            if piece.is_empty() || piece != take(&mut other, piece.len() as u64)? {
                return Ok(piece.is_empty());
            }
        }
    }

    /// The text's length, and its last bytes from an even offset.
    pub(super) fn ending(mut self) -> io::Result<(u64, Vec<u8>)> {
        if !self.is_gzip() {
            let length = self.stat()?.length;
            let from = length.saturating_sub(KEPT_BYTES as u64) & !1;
            return Ok((length, self.read_at(from, length - from)?));
        }
        self.skip_to(u64::MAX)?;
        let Origin { end, window, .. } = &self.origin;
        Ok((*end, last(window, KEPT_BYTES - *end as usize % 2).into()))
    }

    /// Whether the text starts with more NULs than UTF-16 can. A writer that does not append leaves
    /// such a hole, as long as the file was, when the file is truncated under it.
    pub(super) fn has_hole(&self) -> bool {
        self.origin.head.starts_with(&[0; 3])
    }

    /// The length of that hole.
    pub(super) fn hole(&self) -> io::Result<Option<u64>> {
        if !self.has_hole() {
            return Ok(None);
        }
        let (mut text, mut zeros) = (BufReader::with_capacity(READ_BYTES, self.text()), 0);
        loop {
            let count = text.fill_buf()?.iter().take_while(|byte| **byte == 0).count();
            if count == 0 {
                return Ok(Some(zeros));
            }
            zeros += count as u64;
            text.consume(count);
        }
    }

    /// Some of the text that follows the bytes read.
    pub(super) fn ahead(&self) -> io::Result<Vec<u8>> {
        if !self.is_gzip() {
            return self.read_at(self.origin.end, KEPT_BYTES as u64);
        }
        let mut text = self.text();
        io::copy(&mut text.by_ref().take(self.origin.end), &mut io::sink())?;
        take(text, KEPT_BYTES as u64)
    }
}
