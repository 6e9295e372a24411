//! The loop that follows a log: read, and at a file's end or its loss, look for the way on.

use std::convert::Infallible;
use std::io;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use super::format::Format;
use super::gap::{self, Gap};
use super::listing::Listing;
use super::locate::locate;
use super::mark::Mark;
use super::route::{self, Loss, Step};
use super::segment::{KEPT_BYTES, Segment, Stat};
use super::text::Text;
use super::watch::Watch;
use crate::sources::feed::{Failure, Feed, Result};

/// For changes that the system does not report, as on network file systems.
const POLL: Duration = Duration::from_millis(500);
/// How long a last line that is whole but for its line end must stay so, to count.
const QUIET: Duration = Duration::from_secs(1);
/// How long a transaction must stay unfinished for the store to be told.
const UNFINISHED: Duration = Duration::from_millis(100);

pub(in crate::sources) fn run(
    feed: &mut Feed,
    log: &Path,
    mut format: impl Format,
) -> Result<Infallible> {
    let mut reader =
        Reader { feed, log, watch: Watch::new(log), looked: None, gap: None, warns: false };
    let (segment, mark) = reader.open(&format)?;
    reader.warns = mark.replaces;
    if mark.replaces {
        tracing::warn!(path = %log.display(), "{}", gap::REPLACED);
    }
    reader.follow(&mut Text::new(&mut format, segment, &mark)?)
}

struct Reader<'a> {
    feed: &'a mut Feed,
    log: &'a Path,
    watch: Watch,
    /// The files as they were when they last gave no way on.
    looked: Option<Listing>,
    gap: Option<Gap>,
    /// Whether the status says that the file was replaced.
    warns: bool,
}

impl Reader<'_> {
    fn failed(&self, error: io::Error) -> Failure {
        Failure::retry(format!("{}: {error}", self.log.display()))
    }

    /// The stored position, once all that was submitted is in.
    fn stored(&mut self) -> Result<Option<Mark>> {
        self.feed.drain()?;
        Ok(self.feed.position::<Mark>()?.filter(|mark| mark.offset > 0 || mark.history.is_some()))
    }

    /// Asks `decide` about the files, again if they were renamed meanwhile. `None` if they are as
    /// they were when they gave no way on.
    fn look<T>(&mut self, decide: impl Fn(&Listing) -> io::Result<T>) -> Result<Option<T>> {
        loop {
            let time = SystemTime::now();
            let listing = Listing::new(self.log).map_err(|error| self.failed(error))?;
            if self.looked.as_ref().is_some_and(|looked| looked.is_like(&listing, true)) {
                return Ok(None);
            }
            let decision = decide(&listing);
            if Listing::new(self.log).is_ok_and(|again| again.is_like(&listing, false)) {
                self.watch.note(&listing, time);
                self.looked = Some(listing);
                return decision.map(Some).map_err(|error| self.failed(error));
            }
            self.feed.check()?;
        }
    }

    /// Notes a step that gives no file to read, or else gives it back.
    fn unless_stalled(&mut self, step: Step) -> Option<Step> {
        let earlier = self.gap.take();
        match step {
            Step::Wait => {}
            Step::Gap(cause, next) => self.gap = Some(Gap::new(Some(cause), next, earlier)),
            Step::Replaced(next) => self.gap = Some(Gap::new(None, Some(next), earlier)),
            Step::Copy(_) | Step::Next(_) => {
                self.looked = None;
                return Some(step);
            }
        }
        None
    }

    /// Reports the state and waits for a change, at most for `patience`.
    fn wait(&mut self, patience: Duration) -> Result<()> {
        match &mut self.gap {
            Some(gap) => match gap.patience() {
                Some(left) => {
                    // The gap is judged afresh before it is settled.
                    self.looked = None;
                    return self.watch.wait(self.feed, left.min(patience));
                }
                None => {
                    gap.settle(self.feed, self.log)?;
                    return self.feed.sleep(POLL).and_then(|()| self.feed.check());
                }
            },
            None => self.feed.caught_up(),
        }
        if self.warns {
            let warning = format!("{}: {}", self.log.display(), gap::REPLACED);
            self.feed.handle.report(|status| status.error = Some(warning));
        }
        self.watch.wait(self.feed, patience)
    }

    /// Waits until there is a file to read, and gives it open at the stored position.
    fn open(&mut self, format: &dyn Format) -> Result<(Segment, Mark)> {
        loop {
            let stored = self.stored()?;
            let found = self.look(|listing| match &stored {
                Some(mark) => Ok((None, route::resume(listing, mark, format)?)),
                None => route::first(listing, format).map(|(history, step)| (Some(history), step)),
            })?;
            let (history, step) = found.unzip();
            match (step.and_then(|step| self.unless_stalled(step)), stored) {
                (Some(Step::Copy(segment)), Some(mark)) if mark.history.is_some() => {
                    return Ok((segment, mark));
                }
                // A position of the first release gains what it lacks.
                (Some(Step::Copy(segment)), Some(Mark { line, .. })) => {
                    let mark = Mark { line, ..segment.origin.cursor() };
                    gap::store(self.feed, &mark, segment.origin.place(line))?;
                    return Ok((segment, mark));
                }
                (Some(Step::Next(segment)), _) => {
                    let skips = stored.is_some_and(|mark| mark.skips);
                    let mark = Mark { skips, ..segment.origin.cursor() };
                    gap::store(self.feed, &mark, segment.origin.place(0))?;
                    return Ok((segment, mark));
                }
                // The log may be written and rotated before it is first seen.
                (_, None) if self.gap.is_none() && history.is_some() => {
                    let live = Segment::open(self.log, false).map(|live| live.origin.cursor());
                    let mark = Mark { history: history.flatten(), ..live.unwrap_or_default() };
                    gap::store(self.feed, &mark, format!("{}, line 0", self.log.display()))?;
                    self.looked = None;
                }
                _ if self.gap.is_none() && !self.log.exists() => {
                    self.feed.report("waiting", None);
                    self.watch.wait(self.feed, POLL)?;
                }
                _ => self.wait(POLL)?,
            }
        }
    }

    fn follow(&mut self, text: &mut Text) -> Result<Infallible> {
        let (mut last_read, mut next) = (Instant::now(), None);
        loop {
            self.feed.check()?;
            let count = self.advance(&mut text.segment)?;
            if let Some(count @ 1..) = count {
                text.read(count, self.feed)?;
                self.report_lag(text)?;
                (last_read, next, self.looked, self.gap) = (Instant::now(), None, None, None);
                continue;
            }
            text.format.pause(self.feed)?;
            let stored = self.stored()?.unwrap_or_default();
            // The old file has been read once more since the next one was seen.
            if let Some(next) = next.take().filter(|_| count.is_some()) {
                self.go_to_next(text, next, &stored)?;
                continue;
            }
            if let Some(step) = self.way_on(text, count.is_none(), &stored)? {
                match self.unless_stalled(step) {
                    Some(Step::Copy(copy)) => text.go_to_copy(copy),
                    Some(Step::Next(file)) if count.is_some() => next = Some(file),
                    Some(Step::Next(file)) => self.go_to_next(text, file, &stored)?,
                    _ => {}
                }
                if self.looked.is_none() {
                    continue;
                }
            }
            let is_quiet = last_read.elapsed() >= QUIET && self.gap.is_none();
            if is_quiet && text.end_whole_line(self.feed)? {
                self.report_lag(text)?;
                continue;
            }
            // With this stored, a restart does not forget that the file's loss would cut a transaction.
            let is_open = text.is_open(&stored);
            let is_due = last_read.elapsed() >= UNFINISHED || self.gap.is_some();
            if is_open != stored.is_open && is_due {
                let mut place = String::new();
                self.feed
                    .handle
                    .report(|status| place = status.position.clone().unwrap_or_default());
                gap::store(self.feed, &Mark { is_open, ..stored }, place)?;
            }
            self.wait(if is_open != stored.is_open { UNFINISHED } else { POLL })?;
        }
    }

    /// Reads on. `None` if the file no longer holds what was read of it.
    fn advance(&mut self, segment: &mut Segment) -> Result<Option<usize>> {
        let before = segment.origin.cursor();
        let count = self.watch.reading(|| segment.advance().map_err(|error| self.failed(error)))?;
        // The file was empty when it was entered, as a copy is that is being made.
        if count.is_some() && before.offset == 0 && segment.has_hole() {
            return Err(Failure::Restart);
        }
        if count.is_none() || before.offset > KEPT_BYTES as u64 || !self.is_live(segment) {
            return Ok(count);
        }
        // So little was read that the file could start alike after a copy and a truncation.
        if self.watch.has_new_files() {
            self.looked = None;
            let holder = self.look(|listing| locate(listing, &before))?.flatten();
            if holder.is_none_or(|holder| holder.origin.shared.inode != before.inode) {
                return Err(Failure::Restart);
            }
            self.looked = None;
        }
        Ok(count)
    }

    fn is_live(&self, segment: &Segment) -> bool {
        self.log.metadata().is_ok_and(|live| Stat::new(&live).is_of(&segment.origin.shared))
    }

    fn report_lag(&self, text: &Text) -> Result<()> {
        let length = text.segment.stat().map_err(|error| self.failed(error))?.length;
        let behind = length.saturating_sub(text.segment.origin.end) + text.rest();
        self.feed.handle.report(|status| status.lag_bytes = Some(behind));
        Ok(())
    }

    /// Where the text goes on, now that its file has no more. `None` if nothing is new.
    fn way_on(&mut self, text: &Text, is_truncated: bool, stored: &Mark) -> Result<Option<Step>> {
        let old = &text.segment;
        if !is_truncated && self.is_live(old) {
            (self.looked, self.gap) = (None, None);
            return Ok(None);
        }
        let cursor = Mark { is_open: text.is_open(stored), ..old.origin.cursor() };
        let loss = match is_truncated {
            true => Loss::Truncated { old, is_rewritten: self.watch.is_rewritten() },
            false => Loss::Removed(old),
        };
        let step = self.look(|listing| {
            let found = match is_truncated {
                true => locate(listing, &cursor)?.map(Step::Copy),
                false => route::after(listing, old)?,
            };
            if found.is_some() || route::is_saved_again(listing, stored)? {
                return Ok(found);
            }
            route::lost(listing, &cursor, loss, text.format).map(Some)
        })?;
        Ok(match step.map(|step| step.ok_or(Failure::Restart)).transpose()? {
            Some(Step::Next(next)) if text.continues_in(&next)?.is_none() => {
                let (old, name) = (&old.origin.name, &next.origin.name);
                let cause =
                    format!("the last line of {old} has no line end, and may go on in {name}");
                Some(Step::Gap(cause, Some(next)))
            }
            step => step,
        })
    }

    fn go_to_next(&mut self, text: &mut Text, next: Segment, stored: &Mark) -> Result<()> {
        let is_open = text.is_open(stored);
        text.go_to_next(next, self.feed)?;
        self.warns = false;
        if is_open {
            return Ok(());
        }
        // The old file may now be deleted.
        let (origin, skips) = (&text.segment.origin, stored.skips && !text.format.is_idle());
        gap::store(self.feed, &Mark { skips, ..origin.cursor() }, origin.place(origin.base.line))
    }
}
