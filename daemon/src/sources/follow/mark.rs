//! A place in a log: as it is stored, and as it is worked out from the bytes last read.

use std::cell::Cell;

use serde::{Deserialize, Serialize};
use tidelog_formats::{Encoding, Position};

pub(super) const HEAD_BYTES: usize = 1024;
pub(super) const TAIL_BYTES: usize = 256;

/// A place in a file, as it is stored. The first release stored only the first five fields.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(in crate::sources) struct Mark {
    pub(super) offset: u64,
    pub(super) line: u64,
    pub(super) inode: u64,
    /// Checksums of the first bytes, of the last ones before `offset`, and of all before it.
    pub(super) head: u32,
    pub(super) tail: u32,
    pub(super) sum: Option<u32>,
    /// The number and the checksum of the file's first bytes, if more than `offset` had been seen.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) seen: Option<(usize, u32)>,
    /// The file's times, in nanoseconds; 0 if unknown. Its birth tells it from a reused inode.
    #[serde(default)]
    pub(super) birth: u64,
    #[serde(default)]
    pub(super) modified: u64,
    pub(super) history: Option<History>,
    /// The bytes that show the text's encoding. They may be those of an earlier file.
    pub(super) start: Option<[u8; Encoding::HEAD_BYTES]>,
    /// The file starts inside a line.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_cut: bool,
    /// An unfinished transaction or line has been seen after this place.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_open: bool,
    /// What follows is the end of a transaction whose start is lost.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) skips: bool,
    /// The file took the place of one that was not read to its end.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) replaces: bool,
}

/// What was known of the log's rotations when a file was begun.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct History {
    /// That time, in nanoseconds. A copy of the file is born later.
    pub(super) since: u64,
    /// Fingerprints of the last file before it that has any text, and of the newest rotation of
    /// some other schemes.
    pub(super) previous: [u32; 4],
    /// When that last file was written, which tells it from others with the same text.
    pub(super) written: u64,
    /// The naming scheme of the log's own rotations; 0 until one has been seen.
    pub(super) scheme: u32,
    /// The number that the newest rotation gets, if higher numbers are older.
    pub(super) first_number: Option<u64>,
    /// The length of the last file before it that had any.
    pub(super) length: u64,
}

/// The file that bytes come from, as far as it has been read.
#[derive(Default)]
pub(in crate::sources) struct Origin {
    /// Empty for a request's body.
    pub(in crate::sources) name: String,
    /// What all marks in this file share.
    pub(super) shared: Mark,
    /// The file's first bytes, which may reach past `end`.
    pub(super) head: Vec<u8>,
    /// The bytes last read and some before them, up to `end`.
    pub(super) window: Vec<u8>,
    pub(super) end: u64,
    /// An offset in the window with the checksum of all before it: that of the last mark, and
    /// that of the bytes last read.
    sums: [Cell<(u64, u32)>; 2],
    /// Where the format's count stood at the file's start. It goes on counting when a line spans files.
    pub(super) base: Position,
    /// The last line is being taken without its line end, which will count as a line if it comes.
    pub(super) is_open_line: bool,
}

impl Origin {
    /// A place among the bytes last read, and the same for people.
    pub(in crate::sources) fn mark(&self, at: Position) -> (Mark, String) {
        let line = self.line(at.line).saturating_sub(self.is_open_line.into());
        (Mark { line, ..self.mark_at(self.offset(at)) }, self.place(at.line))
    }

    pub(in crate::sources) fn place(&self, line: u64) -> String {
        let comma = if self.name.is_empty() { "" } else { ", " };
        format!("{}{comma}line {}", self.name, self.line(line))
    }

    /// The number in this file of a line that the format has counted.
    pub(in crate::sources) fn line(&self, line: u64) -> u64 {
        line.saturating_sub(self.base.line)
    }

    /// `base` is negative in a file that starts with a hole.
    fn offset(&self, at: Position) -> u64 {
        at.offset.wrapping_sub(self.base.offset)
    }

    /// The end of the bytes read, which may be inside a line. It has no line number.
    pub(super) fn cursor(&self) -> Mark {
        self.mark_at(self.end)
    }

    fn mark_at(&self, offset: u64) -> Mark {
        let first = &self.head[..self.head.len().min(HEAD_BYTES)];
        let head = &first[..first.len().min(offset as usize)];
        let seen = (first.len() > head.len()).then(|| (first.len(), crc32fast::hash(first)));
        let before = self.window.len().saturating_sub(self.end.saturating_sub(offset) as usize);
        let tail = last(&self.window[..before], TAIL_BYTES);
        let (head, tail) = (crc32fast::hash(head), crc32fast::hash(tail));
        Mark { offset, head, tail, seen, sum: self.sum(offset), ..self.shared }
    }

    fn sum(&self, offset: u64) -> Option<u32> {
        let (from, sum) = self.sums.iter().map(Cell::get).find(|(from, _)| *from <= offset)?;
        let bytes = last(&self.window, (self.end - from) as usize);
        let mut hasher = crc32fast::Hasher::new_with_initial(sum);
        hasher.update(bytes.get(..(offset - from) as usize)?);
        let sum = hasher.finalize();
        self.sums[0].set((offset, sum));
        Some(sum)
    }

    /// Takes `window` in place of the old one. Its last `count` bytes are new.
    pub(super) fn extend(&mut self, window: Vec<u8>, count: usize) {
        let sum = self.sum(self.end).unwrap_or_default();
        self.jump(window, self.end, sum);
        self.end += count as u64;
    }

    /// Goes to `end`, given the bytes just before it and the checksum of all.
    pub(super) fn jump(&mut self, window: Vec<u8>, end: u64, sum: u32) {
        (self.window, self.end) = (window, end);
        self.sums.iter().for_each(|known| known.set((end, sum)));
    }
}

pub(super) fn last(bytes: &[u8], count: usize) -> &[u8] {
    &bytes[bytes.len().saturating_sub(count)..]
}
