//! What the follower asks of the text in a file.

use tidelog_formats::Position;

use super::mark::Origin;
use crate::sources::feed::{Feed, Result};

/// What a followed file holds.
pub(in crate::sources) trait Format {
    /// The next bytes are those after `at`, in a text that starts with `head`.
    fn seek(&mut self, at: Position, head: &[u8]) -> Result<()>;
    /// Commits what these bytes complete. `None` ends the last line.
    fn read(&mut self, bytes: Option<&[u8]>, feed: &mut Feed, origin: &Origin) -> Result<()>;
    /// No more bytes are at hand.
    fn pause(&mut self, feed: &mut Feed) -> Result<()>;
    /// Just past the last whole line.
    fn position(&self) -> Position;
    /// Whether no more text could belong to this line.
    fn is_whole(&self, line: &[u8]) -> bool;

    /// Whether nothing that was read waits to be committed, though the stored position is earlier.
    fn is_idle(&self) -> bool {
        false
    }

    /// Whether a file's last line, `end`, which has no line end, goes on in the `next` file.
    /// `None` if both readings make sense.
    fn continues(&self, end: &[u8], next: &[u8]) -> Option<bool> {
        Some(!self.is_whole(end) && !self.is_whole(first_line(next)))
    }

    /// Whether a file that starts with `text` shows that it starts with a transaction.
    fn begins_transaction(&self, _text: &[u8]) -> bool {
        false
    }

    /// Whether a file that ends in `text` leaves nothing unfinished.
    fn ends_transaction(&self, text: &[u8]) -> bool {
        let last = text.rsplit(|byte| *byte == b'\n').next().unwrap_or_default();
        last.is_empty() || self.is_whole(last)
    }

    /// Leaves out what comes before the next transaction's start, if the format can tell it.
    /// Otherwise the follower leaves out a first line that is not whole.
    fn skip_transaction(&mut self) -> bool {
        false
    }
}

/// With its line end, if that is there.
pub(super) fn first_line(text: &[u8]) -> &[u8] {
    text.split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default()
}
