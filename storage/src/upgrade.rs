//! Format 1 to format 2: marks each volume, and gives the head its second copy.
//!
//! Format 1 does not say which segments were synced, and sled erases what it takes for torn. So each
//! volume is tried as a copy, with fewer and fewer of its last segments, until all its blocks read
//! back. That also saves a log whose unsynced segments would mislead sled. The store is of format 1,
//! and whole, until the manifest is replaced.

use std::fs;
use std::io::ErrorKind::NotFound;
use std::path::Path;

use crate::error::At;
use crate::head::{Head, HeadFile};
use crate::manifest::{self, Log, Manifest, sync_path};
use crate::segments::{Segment, SegmentFile};
use crate::volume::{self, Volume};
use crate::{Error, Result};

/// How many segments may be dropped. Format 1 synced about every third.
const ATTEMPTS: usize = 16;

/// The last log of `manifest` must have its number of blocks from `head`.
pub(crate) fn upgrade(folder: &Path, manifest: &mut Manifest, head: Head) -> Result<()> {
    tracing::info!(folder = %folder.display(), "upgrading the store to format {}", crate::FORMAT);
    let next_id = manifest.logs.last().map_or(1, |log| log.id + 1);
    let first_needed = manifest.checkpoint.map_or(0, |checkpoint| checkpoint.id);
    if let Some(checkpoint) = manifest.checkpoint {
        mark(folder, &manifest::checkpoint_name(checkpoint.id), checkpoint.blocks)?;
    }
    manifest.logs.retain(|log| log.blocks > 0);
    for log in &manifest.logs {
        match mark(folder, &manifest::log_name(log.id), log.blocks) {
            Err(error @ Error::Damaged { .. }) if log.id < first_needed => {
                tracing::warn!(%error, "some history cannot be read");
            }
            other => other?,
        }
    }
    // A log that reads back may still be torn past its blocks, so none is appended to.
    let path = folder.join(manifest::log_name(next_id));
    remove_folder(&path)?;
    Volume::at(path).create()?;
    manifest.logs.push(Log::new(next_id, head.version));
    HeadFile::create(folder, head)?;
    manifest.write(folder)
}

/// Replaces the file of a volume of `count` blocks by a marked copy.
fn mark(folder: &Path, name: &str, count: u64) -> Result<()> {
    let (original, draft) = (folder.join(name), folder.join("upgrading"));
    let outcome = copy_whole(&original, &draft, count).and_then(|()| {
        volume::remove_files(&original, |name| name.starts_with("snap."))?;
        sync_path(&original)?;
        fs::rename(draft.join("db"), original.join("db")).at(&original)?;
        sync_path(&original)
    });
    outcome.and(remove_folder(&draft))
}

fn copy_whole(original: &Path, draft: &Path, count: u64) -> Result<()> {
    let segments = SegmentFile::open(original)?.segments()?;
    let mut first_cause = None;
    for (last, _) in segments.into_iter().rev().take(ATTEMPTS) {
        remove_folder(draft)?;
        fs::create_dir(draft).at(draft)?;
        fs::copy(original.join("db"), draft.join("db")).at(draft)?;
        match read_up_to(last, draft, count) {
            Ok(()) => return Ok(()),
            Err(Error::Damaged { cause, .. }) => _ = first_cause.get_or_insert(cause),
            Err(other) => return Err(other),
        }
    }
    Err(Error::damaged(original, first_cause.as_deref().unwrap_or("its file `db` is blank")))
}

/// Ends a volume at the segment `last`, durably, and reads its `count` blocks.
fn read_up_to(last: Segment, volume: &Path, count: u64) -> Result<()> {
    let file = SegmentFile::open(volume)?;
    file.end_at(last)?;
    file.mark(last)?;
    let blocks = Volume::at(volume.into()).open()?;
    (0..count).try_for_each(|number| blocks.get(number).map(drop))?;
    drop(blocks);
    // sled stops at a segment that is cut short, and erases the later ones, the mark included.
    let file = SegmentFile::open(volume)?;
    if file.last_marked()?.position != last.position {
        return Err(Error::damaged(volume, "its file `db` is cut short"));
    }
    file.sync()
}

fn remove_folder(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == NotFound => Ok(()),
        other => other.at(path),
    }
}
