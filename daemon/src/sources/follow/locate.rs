//! Finds the file that holds a mark: the same one, under any name, or a copy.

use std::io;

use super::listing::{Listing, Rotation};
use super::mark::Mark;
use super::segment::{KEPT_BYTES, Segment};

/// The file that holds `mark`, open at it.
///
/// Files that start alike may all have the text before the mark. Then it is the one that the mark
/// was made in, or else the oldest copy that has appeared since.
pub(super) fn locate(listing: &Listing, mark: &Mark) -> io::Result<Option<Segment>> {
    let history = mark.history.unwrap_or_default();
    let at_mark = |file: &Rotation| file.open().ok()?.at(mark).ok()?;
    let mut same = listing.rotations.iter().filter(|file| file.stat.is_of(mark));
    if let Some(same) = same.find_map(at_mark) {
        return Ok(Some(same));
    }
    let live = listing.open_live()?.map(|live| live.at(mark)).transpose()?.flatten();
    let is_same = live.is_some() && listing.live.is_some_and(|live| live.is_of(mark));
    if live.is_some() && (mark.history.is_none() || is_same && mark.offset > KEPT_BYTES as u64) {
        return Ok(live);
    }

    // Another log may start alike too, so it takes more than that to prefer an unusual name.
    let is_possible = |file: &&Rotation| {
        let is_new = file.stat.born_by >= history.since;
        match file.is_own(&history) {
            true => is_new || live.is_none() && mark.offset > 0,
            false => is_new && !is_same && mark.inode != 0,
        }
    };
    let is_start_of_live = |file: &Rotation| {
        let starts = |live| file.open().and_then(|file| file.is_start_of(live)).unwrap_or(false);
        is_same && live.as_ref().is_some_and(starts)
    };
    let mut files: Vec<_> = listing.rotations.iter().filter(is_possible).collect();
    files.sort_by_cached_key(|file| {
        (!file.is_own(&history), listing.sequence(file, &history).index(file))
    });
    for file in files {
        let Some(copy) = at_mark(file) else { continue };
        let starts_so =
            |(count, sum)| copy.origin.head.get(..count).map(crc32fast::hash) == Some(sum);
        if mark.seen.is_none_or(starts_so)
            && is_after(listing, file, mark)
            && !follows_gap(listing, file, mark)
            && !is_start_of_live(file)
        {
            return Ok(Some(copy));
        }
    }
    if live.is_none() {
        return Ok(listing.renamed(mark));
    }
    // The mark may be in a rotation that cannot be read, or that is gone while later ones are there.
    let is_suspect = |file: &&Rotation| !is_same || file.open().is_err();
    Ok(live.filter(|_| !later(listing, mark).iter().any(is_suspect)))
}

/// Whether `file` is not among those that came before the mark's file.
fn is_after(listing: &Listing, file: &Rotation, mark: &Mark) -> bool {
    let history = mark.history.unwrap_or_default();
    let sequence = listing.sequence(file, &history);
    let previous = sequence.files.iter().position(|other| listing.is_previous(other, &history));
    previous.is_none_or(|previous| previous < sequence.index(file))
}

/// Whether the mark may as well be in a file just before `file`, which is missing or cannot be read.
fn follows_gap(listing: &Listing, file: &Rotation, mark: &Mark) -> bool {
    let history = mark.history.unwrap_or_default();
    let sequence = listing.sequence(file, &history);
    sequence.files[..sequence.index(file)].last().is_some_and(|before| {
        match listing.is_previous(before, &history) {
            true => before.name.skips_to(&file.name),
            false => before.stat.modified >= mark.modified && before.open().is_err(),
        }
    })
}

/// The log's rotations that are no older than the mark's file, oldest first.
pub(super) fn later<'a>(listing: &'a Listing, mark: &Mark) -> Vec<&'a Rotation> {
    let history = mark.history.unwrap_or_default();
    // An old rotation is born again when it is compressed, but keeps the time it was written.
    let is_recent = |file: &Rotation| match mark.history {
        Some(history) if mark.inode == 0 => file.stat.born_by >= history.since,
        Some(history) if file.stat.born_by >= history.since && file.open().is_ok() => true,
        Some(_) => file.stat.modified >= mark.modified,
        // All that the first release's positions say is that the mark's file is not among them.
        None => true,
    };
    let is_later = |file: &&Rotation| {
        file.is_own(&history) && is_recent(file) && is_after(listing, file, mark)
    };
    let mut files: Vec<_> = listing.rotations.iter().filter(is_later).collect();
    files.sort_by_cached_key(|file| {
        (file.name.scheme, listing.sequence(file, &history).index(file))
    });
    files
}
