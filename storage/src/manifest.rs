//! The two small files that say what a store consists of: `manifest` lists its volumes, and `head`
//! says where the last log ends.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::At;
use crate::{Error, FORMAT, Result};

const MAGIC: &[u8; 8] = b"tidelog\n";
pub(crate) const MANIFEST: &str = "manifest";
pub(crate) const HEAD: &str = "head";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) checkpoint: Option<Checkpoint>,
    /// Oldest first, and never empty. The last one's `blocks` is the head's to say.
    pub(crate) logs: Vec<Log>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Checkpoint {
    /// It holds the outcome of all logs with a lower id.
    pub(crate) id: u64,
    pub(crate) blocks: u64,
    pub(crate) version: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Log {
    pub(crate) id: u64,
    pub(crate) blocks: u64,
    /// The store's version when the log was started.
    pub(crate) after: u64,
    pub(crate) history_bytes: u64,
}

impl Log {
    pub(crate) fn new(id: u64, after: u64) -> Self {
        Self { id, blocks: 0, after, history_bytes: 0 }
    }
}

pub(crate) fn log_name(id: u64) -> String {
    format!("log-{id:08}")
}

pub(crate) fn checkpoint_name(id: u64) -> String {
    format!("checkpoint-{id:08}")
}

pub(crate) fn is_volume_name(name: &str) -> bool {
    let id = name.strip_prefix("log-").or_else(|| name.strip_prefix("checkpoint-"));
    id.is_some_and(|id| id.len() >= 8 && id.bytes().all(|byte| byte.is_ascii_digit()))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub(crate) log: u64,
    pub(crate) blocks: u64,
    pub(crate) version: u64,
}

/// The head is overwritten in place: it fits one sector, which disks write atomically.
pub(crate) struct HeadFile {
    file: File,
    path: PathBuf,
}

impl HeadFile {
    pub(crate) fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(HEAD);
        Ok(Self { file: File::options().write(true).open(&path).at(&path)?, path })
    }

    pub(crate) fn write(&self, head: Head) -> Result<()> {
        self.file.write_all_at(&encode(&head), 0).at(&self.path)?;
        self.file.sync_data().at(&self.path)
    }
}

fn encode(contents: &impl Serialize) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
    bincode::serialize_into(&mut bytes, contents).expect("plain numbers always serialise");
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Replaces a file atomically and durably.
pub(crate) fn replace(folder: &Path, name: &str, contents: &impl Serialize) -> Result<()> {
    let draft = folder.join(format!("{name}.new"));
    let mut file = File::create(&draft).at(&draft)?;
    file.write_all(&encode(contents)).and_then(|()| file.sync_all()).at(&draft)?;
    fs::rename(&draft, folder.join(name)).at(&draft)?;
    sync_path(folder)
}

/// `None` if there is no such file.
pub(crate) fn read<T: DeserializeOwned>(folder: &Path, name: &str) -> Result<Option<T>> {
    let path = folder.join(name);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.at(&path)?,
    };
    let (found, contents) = bytes
        .split_last_chunk()
        .filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum))
        .and_then(|(body, _)| body.strip_prefix(MAGIC)?.split_first_chunk())
        .ok_or_else(|| Error::damaged(&path, "it fails its checksum"))?;
    match u32::from_le_bytes(*found) {
        FORMAT => bincode::deserialize(contents).map_err(|error| Error::damaged(&path, error)),
        found => Err(Error::Format { path, found }),
    }
    .map(Some)
}

pub(crate) fn sync_path(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).at(path)
}
