//! A store's folder: locking it, finding out what it holds, and making a new store in it.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use crate::error::At;
use crate::head::{HEAD, Head, HeadFile};
use crate::manifest::{self, Log, MANIFEST, Manifest};
use crate::upgrade::upgrade;
use crate::volume::Volume;
use crate::{Error, FORMAT, Result};

/// Makes the folder if it is missing.
pub(crate) fn lock(folder: &Path) -> Result<File> {
    fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).at(folder)?;
    let path = folder.join("lock");
    let file = File::options().create(true).append(true).open(&path).at(&path)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Locked(folder.into())),
        Err(TryLockError::Error(error)) => Err(error).at(&path),
    }
}

pub(crate) fn volumes_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut volumes = Vec::new();
    for entry in fs::read_dir(folder).at(folder)? {
        let entry = entry.at(folder)?;
        if entry.file_name().to_str().is_some_and(manifest::is_volume_name) {
            volumes.push(entry.path());
        }
    }
    Ok(volumes)
}

/// The manifest is durable and of this release's format, and its last log has the head's blocks.
pub(crate) fn read_or_create(folder: &Path) -> Result<(Manifest, Head)> {
    // A killed process may have replaced the manifest without a sync. What only the earlier one
    // lists is about to be removed.
    manifest::sync_path(folder)?;
    let missing = |name| Err(Error::damaged(folder, format!("its file `{name}` is missing")));
    let ((mut manifest, format), head) = match (Manifest::read(folder)?, Head::read(folder)?) {
        (Some(manifest), Some(head)) => (manifest, head),
        (Some(_), None) => return missing(HEAD),
        (None, Some(head)) if head != Head::default() => return missing(MANIFEST),
        (None, None) if !volumes_in(folder)?.is_empty() => return missing(MANIFEST),
        (None, _) => return Ok((create(folder)?, Head::default())),
    };
    let last = manifest.logs.last_mut().ok_or_else(|| Error::damaged(folder, "it lists no log"))?;
    if head.log > last.id {
        return Err(Error::damaged(&folder.join(MANIFEST), "it is older than the head"));
    }
    last.blocks = if head.log == last.id { head.blocks } else { 0 };
    if format < FORMAT {
        upgrade(folder, &mut manifest, head)?;
    }
    Ok((manifest, head))
}

/// A store is made head first and manifest last, so an unfinished one is told from a damaged one.
fn create(folder: &Path) -> Result<Manifest> {
    sync_ancestors(folder)?;
    for path in volumes_in(folder)? {
        fs::remove_dir_all(&path).at(&path)?;
    }
    HeadFile::create(folder, Head::default())?;
    Volume::at(folder.join(manifest::log_name(1))).create()?;
    let manifest = Manifest { checkpoint: None, logs: vec![Log::new(1, 0)] };
    manifest.write(folder).map(|()| manifest)
}

/// Any of them may be new: the user, or a process that was killed, may have just made them. One that
/// cannot be read or synced at all is not of their making.
fn sync_ancestors(folder: &Path) -> Result<()> {
    for parent in folder.canonicalize().at(folder)?.ancestors().skip(1) {
        match File::open(parent).and_then(|parent| parent.sync_all()) {
            Err(error)
                if matches!(error.kind(), PermissionDenied | InvalidInput | ReadOnlyFilesystem) => {
            }
            other => other.at(parent)?,
        }
    }
    Ok(())
}
