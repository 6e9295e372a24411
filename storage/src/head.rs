//! The `head` file says where the last log ends. Writing it commits a batch.
//!
//! It is overwritten in place, so it holds the head twice, a page apart: a power cut tears one
//! sector at most. If the copies differ, the later was never acknowledged, and either will do.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::At;
use crate::manifest::{decode, encode, read, replace};

pub(crate) const HEAD: &str = "head";
const COPY_BYTES: usize = 40;
const SECOND_COPY: usize = 4 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) log: u64,
    pub(crate) blocks: u64,
    pub(crate) version: u64,
}

impl Head {
    /// `None` if there is no such file.
    pub(crate) fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(HEAD);
        let Some(bytes) = read(&path)? else { return Ok(None) };
        let copy = |at| decode(bytes.get(at..at + COPY_BYTES).unwrap_or_default(), &path);
        copy(0).or_else(|error| copy(SECOND_COPY).or(Err(error))).map(|(head, _)| Some(head))
    }

    fn twice(self) -> Vec<u8> {
        let mut bytes = encode(&self);
        bytes.resize(SECOND_COPY, 0);
        bytes.extend_from_within(..COPY_BYTES);
        bytes
    }
}

pub(crate) struct HeadFile {
    file: File,
    path: PathBuf,
}

impl HeadFile {
    /// Makes or replaces the file, atomically and durably.
    pub(crate) fn create(folder: &Path, head: Head) -> Result<()> {
        replace(folder, HEAD, &head.twice())
    }

    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(HEAD);
        Ok(Self { file: File::options().write(true).open(&path).at(&path)?, path })
    }

    pub(crate) fn write(&self, head: Head) -> Result<()> {
        self.file.write_all_at(&head.twice(), 0).at(&self.path)?;
        self.file.sync_data().at(&self.path)
    }
}
