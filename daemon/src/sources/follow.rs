//! Reads a file as it grows, across rotation and truncation.
//!
//! A file is known by its contents: a position holds checksums of the file's first bytes and of
//! those just before the offset. So a copy, or a file saved again by an editor, goes on where it
//! was, and a different file under the same name or inode is read from its start.

use std::cmp::Reverse;
use std::convert::Infallible;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use notify::Watcher;
use serde::{Deserialize, Serialize};
use tidelog_formats::Position;
use tokio::sync::Notify;

use super::feed::{Failure, Feed, Result};

const HEAD_BYTES: usize = 1024;
const TAIL_BYTES: usize = 256;
const READ_BYTES: usize = 256 << 10;
/// For changes that the system does not report, as on network file systems.
const POLL: Duration = Duration::from_millis(500);
/// How long a last line that is whole but for its line end must stay so, to count.
const QUIET: Duration = Duration::from_secs(1);

/// What a followed file holds.
pub(super) trait Format {
    /// The next bytes are those after `at`, in a file that starts with `head`.
    fn seek(&mut self, at: Position, head: &[u8]) -> Result<()>;
    /// Commits what these bytes complete. `None` ends the last line.
    fn read(&mut self, bytes: Option<&[u8]>, feed: &mut Feed, origin: &Origin) -> Result<()>;
    /// No more bytes are at hand.
    fn pause(&mut self, feed: &mut Feed) -> Result<()>;
    /// Just past the last whole line.
    fn position(&self) -> Position;
    /// Whether no more text could belong to this line.
    fn is_whole(&self, line: &[u8]) -> bool;
}

/// A place in a file, as it is stored.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Mark {
    offset: u64,
    line: u64,
    inode: u64,
    head: u32,
    tail: u32,
}

/// The file that bytes come from, as far as it has been read.
#[derive(Default)]
pub(super) struct Origin {
    /// Empty for a request's body.
    pub(super) name: String,
    inode: u64,
    head: Vec<u8>,
    /// The bytes last read and some before them, up to `end`.
    window: Vec<u8>,
    end: u64,
    /// The last line is being taken without its line end, which will count as a line if it comes.
    is_open_line: bool,
}

impl Origin {
    /// A place among the bytes last read, and the same for people.
    pub(super) fn mark(&self, at: Position) -> (Mark, String) {
        let cut = self.window.len().saturating_sub(self.end.saturating_sub(at.offset) as usize);
        let mark = Mark {
            offset: at.offset,
            line: at.line - u64::from(self.is_open_line),
            inode: self.inode,
            head: crc32fast::hash(&self.head[..self.head.len().min(at.offset as usize)]),
            tail: crc32fast::hash(last(&self.window[..cut], TAIL_BYTES)),
        };
        (mark, self.place(at.line))
    }

    pub(super) fn place(&self, line: u64) -> String {
        format!("{}{}line {line}", self.name, if self.name.is_empty() { "" } else { ", " })
    }
}

fn last(bytes: &[u8], count: usize) -> &[u8] {
    &bytes[bytes.len().saturating_sub(count)..]
}

/// Up to `count` bytes.
fn read_at(file: &File, offset: u64, count: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; count];
    let read = file.read_at(&mut bytes, offset)?;
    bytes.truncate(read);
    Ok(bytes)
}

struct Followed {
    file: File,
    origin: Origin,
}

impl Followed {
    /// Opens a file at `mark`, if it has the contents that the mark was made in.
    fn open(path: &Path, mark: Mark) -> io::Result<Option<Self>> {
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other(
                "only a regular file can be followed; `tidelog apply -` reads a pipe",
            ));
        }
        let file = File::open(path)?;
        let tail = mark.offset.min(TAIL_BYTES as u64);
        let origin = Origin {
            inode: file.metadata()?.ino(),
            head: read_at(&file, 0, mark.offset.min(HEAD_BYTES as u64) as usize)?,
            window: read_at(&file, mark.offset - tail, tail as usize)?,
            end: mark.offset,
            name: path.display().to_string(),
            is_open_line: false,
        };
        let sums = [&origin.head, &origin.window].map(|bytes| crc32fast::hash(bytes));
        Ok((sums == [mark.head, mark.tail]).then_some(Self { file, origin }))
    }

    /// How many bytes were added to the window; `None` if those read before have changed.
    fn advance(&mut self) -> io::Result<Option<usize>> {
        let origin = &mut self.origin;
        let known = last(&origin.window, TAIL_BYTES);
        let new = self.file.metadata()?.len().saturating_sub(origin.end).min(READ_BYTES as u64);
        let window =
            read_at(&self.file, origin.end - known.len() as u64, known.len() + new as usize)?;
        if !window.starts_with(known) || read_at(&self.file, 0, origin.head.len())? != origin.head {
            return Ok(None);
        }
        let new = &window[known.len()..];
        origin.head.extend(new.iter().take(HEAD_BYTES - origin.head.len()));
        origin.end += new.len() as u64;
        let count = new.len();
        origin.window = window;
        Ok(Some(count))
    }
}

fn folder(path: &Path) -> &Path {
    path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The other files in the folder, each with its number if it is named as a rotation of `path` is:
/// `app.log.1`, `app.log-20260101` or `app.1.log`.
fn neighbours(path: &Path) -> Vec<(PathBuf, Metadata, Option<String>)> {
    let text =
        |name: Option<&std::ffi::OsStr>| name.unwrap_or_default().to_string_lossy().into_owned();
    let (name, stem) = (text(path.file_name()), text(path.file_stem()));
    let number = |other: &str| {
        let inner = || other.strip_prefix(&stem)?.strip_suffix(&name[stem.len()..]);
        let number = other.strip_prefix(&name).or_else(inner)?.strip_prefix(['.', '-', '_'])?;
        let is_number = number.bytes().all(|it| it.is_ascii_digit() || b".-_".contains(&it));
        is_number.then(|| number.to_owned())
    };
    let entries = fs::read_dir(folder(path)).into_iter().flatten().flatten();
    let entries = entries.filter_map(|it| Some((text(Some(&it.file_name())), it.metadata().ok()?)));
    let others = entries.filter(|(other, metadata)| *other != name && metadata.is_file());
    others
        .map(|(other, metadata)| (path.with_file_name(&other), metadata, number(&other)))
        .collect()
}

/// Orders rotated files from the oldest. Of two written at once, `.2` is older than `.1`.
fn age(metadata: &Metadata, number: Option<&String>) -> (Option<SystemTime>, Reverse<u16>) {
    (metadata.modified().ok(), Reverse(number.and_then(|it| it.parse().ok()).unwrap_or(0)))
}

/// The file that holds `mark`: the one at `path`, or what it was rotated to.
fn locate(path: &Path, mark: Mark) -> Option<Followed> {
    let rotated =
        neighbours(path).into_iter().filter(|it| it.2.is_some() || it.1.ino() == mark.inode);
    let mut rotated: Vec<_> = rotated.collect();
    rotated.sort_by_key(|it| (it.1.ino() != mark.inode, Reverse(age(&it.1, it.2.as_ref()))));
    let mut candidates = [path].into_iter().chain(rotated.iter().map(|it| &*it.0));
    candidates.find_map(|path| Followed::open(path, mark).ok().flatten())
}

/// The file that the writer has moved on to, if it has: a later rotation, or a new one at `path`.
fn successor(path: &Path, current: &Metadata) -> Option<PathBuf> {
    let newest = fs::metadata(path).ok();
    if newest.as_ref().is_some_and(|it| it.ino() == current.ino()) {
        return None;
    }
    let neighbours = neighbours(path);
    let own = neighbours.iter().find(|it| it.1.ino() == current.ino());
    let own = own.and_then(|it| Some(age(current, Some(it.2.as_ref()?))));
    let rotations = neighbours.iter().filter(|it| it.2.is_some() && it.1.ino() != current.ino());
    let later = rotations.map(|it| (age(&it.1, it.2.as_ref()), &it.0));
    let later = later.filter(|it| own.is_some_and(|own| it.0 > own)).min();
    later.map(|it| it.1.clone()).or_else(|| newest.filter(|it| it.len() > 0).map(|_| path.into()))
}

/// Wakes the reader when something in the folder changes. Polling stands in where it cannot.
fn watch(path: &Path, changed: &Arc<Notify>) -> Option<notify::RecommendedWatcher> {
    let changed = changed.clone();
    let mut watcher = notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
        if !event.is_ok_and(|event| event.kind.is_access()) {
            changed.notify_one();
        }
    })
    .ok()?;
    watcher.watch(folder(path), notify::RecursiveMode::NonRecursive).ok()?;
    Some(watcher)
}

pub(super) fn run(feed: &mut Feed, path: &Path, mut format: impl Format) -> Result<Infallible> {
    let failed = |error: io::Error| Failure::retry(format!("{}: {error}", path.display()));
    let changed = Arc::new(Notify::new());
    let mut watcher = watch(path, &changed);
    let stored =
        |feed: &Feed| Ok::<_, Failure>(feed.position::<Mark>()?.filter(|mark| mark.offset > 0));
    let mark = stored(feed)?;
    let (mut followed, mark) = loop {
        if let Some(found) = mark.and_then(|mark| Some((locate(path, mark)?, mark))) {
            break found;
        }
        match Followed::open(path, Mark::default()) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(failed(error)),
            // An empty file may be one that is being saved again.
            Ok(Some(new)) if mark.is_none() || new.file.metadata().map_err(failed)?.len() > 0 => {
                if mark.is_some() {
                    let path = path.display();
                    tracing::warn!(%path, "this is not the file that was read before; reading it from its start");
                }
                break (new, Mark::default());
            }
            Ok(_) => feed.caught_up(),
            Err(_) => feed.report("waiting", None),
        }
        feed.wait_for(POLL, changed.notified())?;
        feed.check()?;
        watcher = watcher.or_else(|| watch(path, &changed));
    };
    format.seek(Position { offset: mark.offset, line: mark.line }, &followed.origin.head)?;
    let (mut next, mut last_read) = (None::<PathBuf>, Instant::now());
    loop {
        feed.check()?;
        let count = followed.advance().map_err(failed)?.ok_or(Failure::Restart)?;
        let metadata = followed.file.metadata().map_err(failed)?;
        let origin = &mut followed.origin;
        if count > 0 {
            format.read(Some(last(&origin.window, count)), feed, origin)?;
            let behind = metadata.len().saturating_sub(format.position().offset);
            feed.handle.report(|status| status.lag_bytes = Some(behind));
            last_read = Instant::now();
            continue;
        }
        format.pause(feed)?;
        feed.drain()?;
        // The old file has been read once more since its successor was seen.
        if let Some(next) = next.take() {
            let is_copy = |mark| matches!(Followed::open(path, mark), Ok(Some(_)));
            if metadata.nlink() == 0 || stored(feed)?.is_some_and(is_copy) {
                return Err(Failure::Restart);
            }
            format.read(None, feed, origin)?;
            format.pause(feed)?;
            followed =
                Followed::open(&next, Mark::default()).map_err(failed)?.ok_or(Failure::Restart)?;
            format.seek(Position::default(), &[])?;
            continue;
        }
        next = successor(path, &metadata);
        if next.is_some() {
            continue;
        }
        let at = format.position();
        let rest = (origin.end - at.offset).min(READ_BYTES as u64) as usize;
        if rest > 0
            && last_read.elapsed() >= QUIET
            && format.is_whole(&read_at(&followed.file, at.offset, rest).map_err(failed)?)
        {
            origin.is_open_line = true;
            format.read(None, feed, origin)?;
            origin.is_open_line = false;
            format.seek(Position { offset: origin.end, line: at.line }, &origin.head)?;
            feed.handle.report(|status| status.lag_bytes = Some(0));
            continue;
        }
        feed.caught_up();
        feed.wait_for(POLL, changed.notified())?;
    }
}
