//! Stops at a gap in a log, until it closes or a person says how to go on.
//!
//! The answer is an empty file beside the log. Its name holds a checksum of the place, so it
//! answers for one gap only and need not be removed.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::mark::Mark;
use super::segment::Segment;
use crate::sources::feed::{Draft, Failure, Feed, Result};

/// How long a gap must last to count. One shows for a moment during a rotation, or a save.
const PATIENCE: Duration = Duration::from_millis(400);

pub(super) const REPLACED: &str = "the file was truncated or replaced, and is read from its start; \
     what was unfinished or unread in the old one is left out";

/// Commits a position alone.
pub(super) fn store(feed: &mut Feed, mark: &Mark, place: String) -> Result<()> {
    feed.submit(Draft::default(), mark, place)?;
    feed.drain()
}

/// A break in the log: what is unfinished before it can never be finished.
pub(super) struct Gap {
    /// `None` if the source goes on by itself.
    cause: Option<String>,
    next: Option<Segment>,
    since: Instant,
    is_logged: bool,
}

impl Gap {
    /// `earlier` is what was found at this place the last time.
    pub(super) fn new(cause: Option<String>, next: Option<Segment>, earlier: Option<Self>) -> Self {
        let is_logged = earlier.as_ref().is_some_and(|gap| gap.is_logged && gap.cause == cause);
        Self { cause, next, since: earlier.map_or_else(Instant::now, |gap| gap.since), is_logged }
    }

    /// How much longer it may close by itself.
    pub(super) fn patience(&self) -> Option<Duration> {
        PATIENCE.checked_sub(self.since.elapsed())
    }

    /// Reports the gap. If the source may go on, stores the place after it and ends the attempt.
    pub(super) fn settle(&mut self, feed: &mut Feed, log: &Path) -> Result<()> {
        let stored = feed.position::<Mark>()?.unwrap_or_default();
        // A source with no position has the place that it would begin at.
        let begin =
            self.next.as_ref().filter(|_| stored.inode == 0).map(|next| next.origin.shared.inode);
        let place = Mark { inode: begin.unwrap_or(stored.inode), ..stored };
        let [skip, read] = ["skip", "read"].map(|word| answer(log, word, &place));
        let skips = self.cause.is_some() && skip.exists();
        if (self.cause.is_none() || skips || read.exists())
            && let Some(next) = self.next.take()
        {
            let place = next.origin.place(0);
            let start = stored.start.filter(|_| skips);
            let mark = past_hole(next, start).map_err(Failure::retry)?;
            store(feed, &Mark { skips, replaces: self.cause.is_none(), start, ..mark }, place)?;
            return Err(Failure::Restart);
        }
        let Some(cause) = &self.cause else { return Ok(()) };
        let next =
            self.next.as_ref().map_or(log.display().to_string(), |next| next.origin.name.clone());
        let error = format!(
            "{cause}. Put right what is missing, or go on without it: create the file {} to leave \
             out the first transaction of {next}, whose start may be lost, or {} to read all of it",
            skip.display(),
            read.display(),
        );
        if !std::mem::replace(&mut self.is_logged, true) {
            let shown = tidelog_formats::printable(&error);
            tracing::warn!(source = feed.handle.name(), state = "stopped", "{shown}");
        }
        feed.report("stopped", Some(error));
        Ok(())
    }
}

fn answer(log: &Path, word: &str, stored: &Mark) -> PathBuf {
    let since = stored.history.map_or(0, |history| history.since);
    let place = [stored.offset, stored.inode, stored.tail.into(), since].map(u64::to_le_bytes);
    let mut name = log.as_os_str().to_owned();
    // In letters, since a name with digits could be a rotation's.
    let letters = crc32fast::hash(&place.concat()).to_le_bytes();
    let letters =
        letters.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|half| char::from(b'a' + half));
    name.push(format!(".{word}-{}", letters.collect::<String>()));
    name.into()
}

/// The start of the text in `next`. `start` shows the encoding that the log had before.
fn past_hole(mut next: Segment, start: Option<[u8; 4]>) -> io::Result<Mark> {
    let zeros = next.origin.head.iter().take_while(|byte| **byte == 0).count() as u64;
    let zeros = next.hole()?.unwrap_or(if start.is_some() { zeros } else { 0 });
    let is_big_endian = matches!(start, Some([0, ..] | [0xfe, 0xff, ..]));
    next.skip_to(zeros.saturating_sub(is_big_endian.into()))?;
    Ok(next.origin.cursor())
}
