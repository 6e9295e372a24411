//! Decides where reading goes on: at the first start, after a file's end, and when a file is lost.

use std::io;

use super::format::Format;
use super::listing::{Listing, Rotation};
use super::locate::{later, locate};
use super::mark::{HEAD_BYTES, History, Mark};
use super::segment::Segment;

pub(super) enum Step {
    /// The writer has not moved on.
    Wait,
    /// The text goes on in this copy of the file, which is open at the same place.
    Copy(Segment),
    /// The text goes on in the next file.
    Next(Segment),
    /// Nothing shows that the log was rotated, or that a transaction was cut: it starts anew here.
    Replaced(Segment),
    /// Some of the log may be missing, for this cause. It could go on in this file.
    Gap(String, Option<Segment>),
}

/// How much is known of the end of a file that can no longer be found.
#[derive(Clone, Copy)]
pub(super) enum Loss<'a> {
    /// It went while nothing read it.
    Unseen,
    /// It was deleted or moved away, and has been read to its end.
    Removed(&'a Segment),
    /// It was truncated. `is_rewritten` if the same program then wrote it anew.
    Truncated { old: &'a Segment, is_rewritten: bool },
}

/// Where a source with no position begins: in the live file, unless that starts mid-transaction.
pub(super) fn first(listing: &Listing, format: &dyn Format) -> io::Result<(History, Step)> {
    let mut history = listing.history(History::default(), None, true);
    let mut cause = None;
    if let Some(newest) = listing.newest(&history).first().filter(|file| file.name.is_usual) {
        let sequence = listing.sequence(newest, &History::default());
        history.scheme = newest.name.scheme;
        history.first_number = sequence.falls.then(|| newest.name.numbers[0]);
        let endings = sequence.files.iter().rev();
        let mut endings = endings.map_while(|file| Some((file, file.open().ok()?.ending().ok()?)));
        if let Some((file, (length, ending))) = endings.find(|(_, (length, _))| *length > 0) {
            history.length = length;
            let cut = || {
                let (rotation, log) = (file.path.display(), listing.log.display());
                format!(
                    "{rotation} ends inside a transaction; to apply that, put `begin` and its start at the top of {log}"
                )
            };
            cause = (!format.ends_transaction(&ending)).then(cut);
        }
    }
    let step = match (begin_live(listing, history)?, cause) {
        (Some(live), Some(cause)) if !format.begins_transaction(&live.ahead()?) => {
            Step::Gap(cause, Some(live))
        }
        (None, Some(cause)) => Step::Gap(cause, None),
        (Some(live), _) => enter(live)?,
        (None, None) => Step::Wait,
    };
    Ok((history, step))
}

/// Where a source with a stored position begins.
pub(super) fn resume(listing: &Listing, mark: &Mark, format: &dyn Format) -> io::Result<Step> {
    Ok(match locate(listing, mark)? {
        Some(found) if mark.offset == 0 && found.has_hole() => enter(found)?,
        Some(found) if mark.history.is_none() && is_live(listing, &found) => {
            Step::Copy(begin(found, listing.history(History::default(), None, true)))
        }
        Some(found) => Step::Copy(found),
        None => lost(listing, mark, Loss::Unseen, format)?,
    })
}

/// Whether the live file has all that was committed, though not all that was read.
pub(super) fn is_saved_again(listing: &Listing, stored: &Mark) -> io::Result<bool> {
    Ok(stored.offset > 0 && locate(listing, stored)?.is_some_and(|found| is_live(listing, &found)))
}

fn is_live(listing: &Listing, segment: &Segment) -> bool {
    listing.live.is_some_and(|live| live.is_of(&segment.origin.shared))
}

/// The live file, if it has something in it. Until then, the writer may still use the old one.
fn begin_live(listing: &Listing, history: History) -> io::Result<Option<Segment>> {
    let live = listing.open_live()?.filter(|live| !live.origin.head.is_empty());
    Ok(live.map(|live| begin(live, history)))
}

fn begin(mut segment: Segment, history: History) -> Segment {
    segment.origin.shared.history = Some(history);
    segment
}

/// Passes the hole that a file may start with, whose length shows whether bytes were lost.
fn enter(mut next: Segment) -> io::Result<Step> {
    let Some(hole) = next.hole()? else { return Ok(Step::Next(next)) };
    let length = next.origin.shared.history.unwrap_or_default().length;
    // The text after the hole may start with NULs of UTF-16.
    if length > 0 && (length..=length + 2).contains(&hole) && next.skip_to(length)? {
        return Ok(Step::Next(next));
    }
    let name = &next.origin.name;
    let cause = format!("{name} was truncated after {hole} bytes, of which {length} were found");
    Ok(Step::Gap(cause, Some(next)))
}

/// The history of `mark`'s file, with that file's length for the next one.
fn passed(mark: &Mark) -> History {
    let history = mark.history.unwrap_or_default();
    History { length: if mark.offset > 0 { mark.offset } else { history.length }, ..history }
}

/// What follows `old`, which has been read to its end and is not the live file. `None` if it is lost.
pub(super) fn after(listing: &Listing, old: &Segment) -> io::Result<Option<Step>> {
    let cursor = old.origin.cursor();
    if let Some(own) = listing.rotations.iter().find(|file| file.stat.is_of(&cursor)) {
        return after_rotation(listing, own, &cursor).map(Some);
    }
    // The writer may still use a file that was compressed, so it is kept until there is more to read.
    let since = cursor.history.unwrap_or_default().since;
    let is_new =
        |file: &&Rotation| file.stat.born_by >= since || file.stat.modified >= cursor.modified;
    let new = listing.rotations.iter().filter(is_new);
    if listing.live.is_none_or(|live| live.length == 0) && new.count() <= 1 {
        return Ok(Some(Step::Wait));
    }
    let copy = locate(listing, &cursor)?.filter(|copy| copy.origin.shared.inode != cursor.inode);
    Ok(copy.map(Step::Copy))
}

fn after_rotation(listing: &Listing, own: &Rotation, cursor: &Mark) -> io::Result<Step> {
    let history = passed(cursor);
    let sequence = listing.sequence(own, &history);
    let newer = &sequence.files[sequence.index(own) + 1..];
    let name = own.path.display();
    let unclear = |other: &Rotation| {
        let other = other.path.display();
        format!(
            "it is unclear whether {other} comes after {name}; if so, name it as the next \
             rotation after that, and if not, move it away"
        )
    };
    let mut cause = sequence.doubt.map(unclear);
    if let Some(next) = newer.first() {
        if own.name.skips_to(&next.name) {
            cause =
                Some(format!("a rotation between {name} and {} is missing", next.path.display()));
        } else if !next.name.is_usual
            && next.stat.born_by < own.stat.born_by
            && !own.name.is_compressed
        {
            cause = Some(unclear(next));
        }
        return go_on(listing, cause, Some(own), newer, history);
    }

    let mut history = listing.history(history, Some(own), true);
    let (number, first_number) = (own.name.numbers[0], history.first_number);
    history.first_number = sequence.falls.then(|| number.min(first_number.unwrap_or(number)));
    let Some(live) = begin_live(listing, history)? else { return Ok(Step::Wait) };
    let is_of_other_scheme = |other: &&Rotation| {
        other.name.is_usual
            && other.name.scheme != own.name.scheme
            && [own.path.parent(), listing.log.parent()].contains(&other.path.parent())
            && other.stat.modified > own.stat.modified
            && !listing.is_previous(other, &passed(cursor))
            && !other.open().and_then(|other| other.is_start_of(&live)).unwrap_or(false)
    };
    let others = listing.rotations.iter().filter(is_of_other_scheme);
    if let Some(other) = others.min_by_key(|other| other.stat.modified) {
        return go_on(listing, Some(unclear(other)), Some(own), &[other], passed(cursor));
    }
    if sequence.falls && number > first_number.unwrap_or(1) {
        cause = Some(format!("a rotation between {name} and {} is missing", live.origin.name));
    }
    if let Some(cause) = cause {
        return Ok(Step::Gap(cause, Some(live)));
    }

    // A copy is made before the live file is truncated, if it ever is.
    let is_long = cursor.offset > 4 * HEAD_BYTES as u64;
    if cursor.offset > 0
        && (is_long || live.stat()?.born_by < own.stat.modified)
        && let Some(Some(original)) =
            listing.open_live()?.map(|live| live.at(cursor)).transpose()?
    {
        if is_long || !cursor.is_cut {
            return Ok(Step::Copy(original));
        }
        if original.origin.window.contains(&b'\n') {
            let cause = format!("it is unclear whether {name} is a copy of {}", live.origin.name);
            return Ok(Step::Gap(cause, Some(live)));
        }
    }
    enter(live)
}

/// Goes to the first of `newer` that can be read, or else to the live file.
fn go_on<'a>(
    listing: &Listing,
    mut cause: Option<String>,
    mut previous: Option<&'a Rotation>,
    newer: &[&'a Rotation],
    history: History,
) -> io::Result<Step> {
    let mut next = None;
    for file in newer {
        match file.open().and_then(|segment| segment.check().map(|()| segment)) {
            Ok(segment) => {
                let history = listing.history(history, previous, false);
                next = Some(begin(segment, History { scheme: file.name.scheme, ..history }));
                break;
            }
            Err(error) => {
                cause = Some(format!("{} cannot be read: {error}", file.path.display()));
                previous = Some(file);
            }
        }
    }
    if next.is_none() {
        next = begin_live(listing, listing.history(history, previous, true))?;
    }
    match (cause, next) {
        (Some(cause), next) => Ok(Step::Gap(cause, next)),
        (None, Some(next)) => enter(next),
        (None, None) => Ok(Step::Wait),
    }
}

/// Where the log goes on when no file holds `mark`.
pub(super) fn lost(
    listing: &Listing,
    mark: &Mark,
    loss: Loss,
    format: &dyn Format,
) -> io::Result<Step> {
    let (later, history, log) = (later(listing, mark), passed(mark), listing.log.display());
    if let Some(first) = later.first() {
        return match loss {
            Loss::Removed(old) if is_part(first, old) || is_packed(first, old) => {
                after_rotation(listing, first, mark)
            }
            Loss::Truncated { old, .. } if is_part(first, old) => {
                let cause = format!("{log} was written to between its copying and its truncation");
                Ok(match after_rotation(listing, first, mark)? {
                    Step::Next(next) if next.origin.end == 0 && mark.is_open => {
                        Step::Gap(cause, Some(next))
                    }
                    Step::Next(next) if next.origin.end == 0 => Step::Replaced(next),
                    step => step,
                })
            }
            _ => {
                let cause =
                    format!("the part of {log} that was being read is in none of its rotations");
                // The first release's positions do not say which rotations are new.
                let newer = if mark.history.is_some() { &later[..] } else { &[] };
                go_on(listing, Some(cause), None, newer, history)
            }
        };
    }
    let Some(live) = begin_live(listing, listing.history(history, None, true))? else {
        return Ok(Step::Wait);
    };
    let is_moved = matches!(loss, Loss::Removed(old) if !old.stat()?.is_deleted);
    if is_moved || live.has_hole() {
        return enter(live);
    }
    let is_rewritten = matches!(loss, Loss::Truncated { is_rewritten: true, .. });
    let cause = if mark.is_open && !is_rewritten && !format.begins_transaction(&live.ahead()?) {
        "was truncated or replaced inside a transaction, and no copy of it was found"
    } else if matches!(loss, Loss::Unseen) && history.scheme != 0 {
        "has changed, and the rotation with the part that was being read is gone"
    } else {
        return Ok(Step::Replaced(live));
    };
    Ok(Step::Gap(format!("{log} {cause}"), Some(live)))
}

/// Whether `file` is a copy that was made before the last of `old` was written.
fn is_part(file: &Rotation, old: &Segment) -> bool {
    let is_part = |copy: Segment| {
        old.origin.head.starts_with(&copy.origin.head)
            && copy.ending().is_ok_and(|(length, _)| length < old.origin.end)
    };
    file.open().is_ok_and(is_part)
}

/// Whether `file` is `old` in a compression that is not read. Compressors keep a file's time.
fn is_packed(file: &Rotation, old: &Segment) -> bool {
    let seconds = |time: u64| time / 1_000_000_000;
    file.open().is_err() && seconds(file.stat.modified) == seconds(old.origin.shared.modified)
}
