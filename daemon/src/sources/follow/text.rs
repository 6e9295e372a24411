//! Gives a format the bytes of one file after another, as one text.

use tidelog_formats::{Encoding, Position};

use super::format::{Format, first_line};
use super::mark::{Mark, last};
use super::segment::Segment;
use crate::sources::feed::{Failure, Feed, Result};

pub(super) struct Text<'a> {
    pub(super) format: &'a mut dyn Format,
    pub(super) segment: Segment,
    /// The bytes after the format's position: a line whose end has not come.
    rest: Vec<u8>,
    /// The first bytes since the format last started a file afresh.
    start: Vec<u8>,
    /// The first line is held back in `rest`, to be left out unless it is whole.
    skips_line: bool,
}

impl<'a> Text<'a> {
    /// `segment` is open at `mark`.
    pub(super) fn new(format: &'a mut dyn Format, segment: Segment, mark: &Mark) -> Result<Self> {
        let start = match mark.start {
            _ if mark.offset == 0 => Vec::new(),
            Some(start) => start.into(),
            None if segment.has_hole() => segment.ahead().map_err(Failure::retry)?,
            None => segment.origin.head.clone(),
        };
        format.seek(Position { offset: mark.offset, line: mark.line }, &start)?;
        let skips_line = mark.skips && !format.skip_transaction();
        let mut this = Self { format, segment, rest: Vec::new(), start: Vec::new(), skips_line };
        this.note_start(&start);
        Ok(this)
    }

    fn note_start(&mut self, bytes: &[u8]) {
        self.start.extend(bytes.iter().take(Encoding::HEAD_BYTES - self.start.len()));
        self.segment.origin.shared.start = self.start[..].try_into().ok();
    }

    /// How many bytes are in a line whose end has not come.
    pub(super) fn rest(&self) -> u64 {
        self.rest.len() as u64
    }

    /// Whether something was read after `stored` that waits for more.
    pub(super) fn is_open(&self, stored: &Mark) -> bool {
        let (origin, since) =
            (&self.segment.origin, |mark: &Mark| mark.history.map(|history| history.since));
        let is_stored = stored.offset == origin.end && since(stored) == since(&origin.shared);
        !self.rest.is_empty() || !(is_stored || self.format.is_idle())
    }

    /// Hands on the `count` bytes that the segment has just read.
    pub(super) fn read(&mut self, count: usize, feed: &mut Feed) -> Result<()> {
        let mut bytes = last(&self.segment.origin.window, count).to_vec();
        if self.skips_line {
            self.rest.append(&mut bytes);
            let line = first_line(&self.rest);
            if !line.ends_with(b"\n") {
                return Ok(());
            }
            let skipped = if self.format.is_whole(line) { 0 } else { line.len() };
            let Position { offset, line } = self.format.position();
            let at =
                Position { offset: offset + skipped as u64, line: line + u64::from(skipped > 0) };
            self.format.seek(at, &self.start)?;
            (bytes, self.skips_line) = (std::mem::take(&mut self.rest).split_off(skipped), false);
        }
        self.note_start(&bytes);
        let before = self.format.position().offset;
        self.format.read(Some(&bytes), feed, &self.segment.origin)?;
        self.rest.append(&mut bytes);
        self.rest.drain(..((self.format.position().offset - before) as usize).min(self.rest.len()));
        Ok(())
    }

    /// Takes a last line that is whole but for its line end, if there is one.
    pub(super) fn end_whole_line(&mut self, feed: &mut Feed) -> Result<bool> {
        if self.rest.is_empty() || self.skips_line || !self.format.is_whole(&self.rest) {
            return Ok(false);
        }
        let Position { offset, line } = self.format.position();
        self.segment.origin.is_open_line = true;
        self.format.read(None, feed, &self.segment.origin)?;
        self.segment.origin.is_open_line = false;
        self.format.seek(Position { offset: offset + self.rest(), line }, &self.start)?;
        self.rest.clear();
        Ok(true)
    }

    /// Goes on in a copy of the file, which is open at the same place.
    pub(super) fn go_to_copy(&mut self, mut copy: Segment) {
        copy.origin.base = self.segment.origin.base;
        self.segment = copy;
    }

    /// Whether the last line goes on in `next`; `None` if that cannot be told.
    pub(super) fn continues_in(&self, next: &Segment) -> Result<Option<bool>> {
        if self.rest.is_empty() || self.skips_line {
            return Ok(Some(!self.rest.is_empty()));
        }
        Ok(self.format.continues(&self.rest, &next.ahead().map_err(Failure::retry)?))
    }

    /// Goes on in the file that follows.
    pub(super) fn go_to_next(&mut self, mut next: Segment, feed: &mut Feed) -> Result<()> {
        let continues = self.continues_in(&next)?.unwrap_or(true);
        if !continues && !self.rest.is_empty() {
            let at = self.format.position();
            self.format.read(None, feed, &self.segment.origin)?;
            self.format.pause(feed)?;
            self.format.seek(Position { offset: at.offset + self.rest(), ..at }, &self.start)?;
            self.rest.clear();
        }
        // Only a file that starts with a line shows its own encoding.
        if !continues && next.origin.end == 0 {
            self.format.seek(Position::default(), &[])?;
            self.start.clear();
        }
        let Position { offset, line } = self.format.position();
        next.origin.base =
            Position { offset: (offset + self.rest()).wrapping_sub(next.origin.end), line };
        next.origin.shared.is_cut = continues;
        self.segment = next;
        self.note_start(&[]);
        Ok(())
    }
}
