//! The `manifest` file lists a store's volumes. The `head` file shares its framing.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::error::At;
use crate::{Error, FORMAT, Result};

const MAGIC: &[u8; 8] = b"tidelog\n";
pub(crate) const MANIFEST: &str = "manifest";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) checkpoint: Option<Checkpoint>,
    /// Oldest first, and never empty. The last one's `blocks` is the head's to say.
    pub(crate) logs: Vec<Log>,
}

impl Manifest {
    /// With its format. `None` if there is no such file.
    pub(crate) fn read(folder: &Path) -> Result<Option<(Self, u32)>> {
        let path = folder.join(MANIFEST);
        read(&path)?.map(|bytes| decode(&bytes, &path)).transpose()
    }

    pub(crate) fn write(&self, folder: &Path) -> Result<()> {
        replace(folder, MANIFEST, &encode(self))
    }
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

pub(crate) fn encode(contents: &impl Serialize) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &FORMAT.to_le_bytes()].concat();
    bincode::serialize_into(&mut bytes, contents).expect("plain numbers always serialise");
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// The contents, and their format.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8], path: &Path) -> Result<(T, u32)> {
    let (found, contents) = bytes
        .split_last_chunk()
        .filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum))
        .and_then(|(body, _)| body.strip_prefix(MAGIC)?.split_first_chunk())
        .ok_or_else(|| Error::damaged(path, "it fails its checksum"))?;
    let found = u32::from_le_bytes(*found);
    if !(1..=FORMAT).contains(&found) {
        return Err(Error::Format { path: path.into(), found });
    }
    Ok((bincode::deserialize(contents).map_err(|error| Error::damaged(path, error))?, found))
}

/// Replaces a file atomically and durably.
pub(crate) fn replace(folder: &Path, name: &str, bytes: &[u8]) -> Result<()> {
    let draft = folder.join(format!("{name}.new"));
    let mut file = File::create(&draft).at(&draft)?;
    file.write_all(bytes).and_then(|()| file.sync_all()).at(&draft)?;
    fs::rename(&draft, folder.join(name)).at(&draft)?;
    sync_path(folder)
}

/// `None` if there is no such file.
pub(crate) fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some).at(path),
    }
}

pub(crate) fn sync_path(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).at(path)
}
