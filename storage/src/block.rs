//! Blocks: runs of whole entries, compressed, numbered and checksummed.

use std::path::Path;

use crate::entry::Entry;
use crate::{Error, Result};

/// A block is closed once its entries take this many bytes.
pub(crate) const TARGET: usize = 64 << 10;
pub(crate) const HEADER: usize = 28;
/// LZ4 cannot shrink anything by more than this factor.
const BEST_RATIO: u64 = 255;

/// What precedes a block's compressed entries.
pub(crate) struct Header {
    checksum: u32,
    pub(crate) stored: u64,
    plain: u64,
    /// The version of the block's last entry.
    pub(crate) version: u64,
}

impl Header {
    pub(crate) fn parse(bytes: &[u8]) -> Option<Self> {
        let word = |at: usize| Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        let checksum = u32::from_le_bytes(*bytes.first_chunk()?);
        Some(Self { checksum, stored: word(4)?, plain: word(12)?, version: word(20)? })
    }
}

/// Covers the block's number too, so that a block in the wrong place is noticed.
fn checksum(number: u64, rest: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_le_bytes());
    hasher.update(rest);
    hasher.finalize()
}

pub(crate) fn seal(number: u64, version: u64, entries: &[u8]) -> Vec<u8> {
    let packed = lz4_flex::block::compress(entries);
    let mut block = Vec::with_capacity(HEADER + packed.len());
    block.extend([0; 4]);
    for word in [packed.len() as u64, entries.len() as u64, version] {
        block.extend(word.to_le_bytes());
    }
    block.extend_from_slice(&packed);
    let checksum = checksum(number, &block[4..]);
    block[..4].copy_from_slice(&checksum.to_le_bytes());
    block
}

/// The entries of a sealed block.
pub(crate) fn unseal(number: u64, block: &[u8], origin: &Path) -> Result<Vec<u8>> {
    let damaged = |what| Error::damaged(origin, format!("block {number} {what}"));
    let header = Header::parse(block).ok_or_else(|| damaged("is cut short"))?;
    if header.checksum != checksum(number, &block[4..]) {
        return Err(damaged("fails its checksum"));
    }
    let packed = &block[HEADER..];
    (header.plain <= packed.len() as u64 * BEST_RATIO)
        .then(|| lz4_flex::block::decompress(packed, header.plain as usize).ok())
        .flatten()
        .ok_or_else(|| damaged("cannot be decompressed"))
}

/// Gathers entries into sealed blocks. Each block opens by naming its version.
pub(crate) struct Packer {
    entries: Vec<u8>,
    version: u64,
    /// The number of the next block.
    pub(crate) number: u64,
}

impl Packer {
    pub(crate) fn new(number: u64, version: u64) -> Self {
        Self { entries: Vec::new(), version, number }
    }

    /// Adds an entry, and gives the block that it fills, if it does.
    pub(crate) fn push(&mut self, entry: &Entry, rows: &[u8]) -> Option<(u64, Vec<u8>)> {
        if let Entry::Version(version) = entry {
            self.version = *version;
        } else if self.entries.is_empty() {
            Entry::Version(self.version).encode(&[], &mut self.entries);
        }
        entry.encode(rows, &mut self.entries);
        if self.entries.len() >= TARGET { self.finish() } else { None }
    }

    /// The last block and its number, unless it would be empty.
    pub(crate) fn finish(&mut self) -> Option<(u64, Vec<u8>)> {
        if self.entries.is_empty() {
            return None;
        }
        let block = seal(self.number, self.version, &self.entries);
        self.entries.clear();
        self.number += 1;
        Some((self.number - 1, block))
    }
}
