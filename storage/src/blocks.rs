//! The numbered blocks of an open volume: in sled, or for a store with no folder in memory.

use std::path::Path;

use parking_lot::RwLock;

use crate::block::{self, Header};
use crate::volume::Database;
use crate::{Error, Result};

/// One thread at a time writes to it, in the order of the numbers.
pub(crate) enum Blocks {
    Sled(Database),
    Memory(RwLock<Held>),
}

#[derive(Default)]
pub(crate) struct Held {
    pub(crate) bytes: Vec<u8>,
    /// Of each block.
    ends: Vec<usize>,
}

impl Blocks {
    pub(crate) fn in_memory() -> Self {
        Self::Memory(RwLock::default())
    }

    pub(crate) fn path(&self) -> &Path {
        match self {
            Self::Sled(database) => database.path(),
            Self::Memory(_) => Path::new("the store in memory"),
        }
    }

    /// Adds numbered blocks durably.
    pub(crate) fn append(&self, blocks: &[(u64, Vec<u8>)]) -> Result<()> {
        match self {
            Self::Sled(database) => database.append(blocks),
            Self::Memory(_) => {
                blocks.iter().try_for_each(|(number, block)| self.put(*number, block))
            }
        }
    }

    /// Only for a volume that nothing rests on before its next [`Self::sync`].
    pub(crate) fn put(&self, number: u64, block: &[u8]) -> Result<()> {
        match self {
            Self::Sled(database) => database.put(number, block),
            Self::Memory(held) => {
                let Held { bytes, ends } = &mut *held.write();
                bytes.extend_from_slice(block);
                ends.push(bytes.len());
                Ok(())
            }
        }
    }

    pub(crate) fn sync(&self) -> Result<()> {
        if let Self::Sled(database) = self { database.sync() } else { Ok(()) }
    }

    pub(crate) fn has(&self, number: u64) -> Result<bool> {
        match self {
            Self::Sled(database) => database.has(number),
            Self::Memory(held) => Ok(number < held.read().ends.len() as u64),
        }
    }

    /// The block's entries, and the version of the last one.
    pub(crate) fn get(&self, number: u64) -> Result<(Vec<u8>, u64)> {
        let block = match self {
            Self::Sled(database) => database.get(number)?,
            Self::Memory(held) => {
                let (Held { bytes, ends }, at) = (&*held.read(), number as usize);
                let missing = || Error::damaged(self.path(), format!("block {number} is missing"));
                let end = *ends.get(at).ok_or_else(missing)?;
                bytes[at.checked_sub(1).map_or(0, |before| ends[before])..end].to_vec()
            }
        };
        let version = Header::parse(&block).map_or(0, |header| header.version);
        Ok((block::unseal(number, &block, self.path())?, version))
    }
}
