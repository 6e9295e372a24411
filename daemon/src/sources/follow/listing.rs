//! The files that may belong to a log, at one moment, and their order.

use std::cell::OnceCell;
use std::cmp::Ordering::{Greater, Less};
use std::cmp::Reverse;
use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::mark::{History, Mark};
use super::name::{Name, Order};
use super::segment::{Segment, Stat, nanoseconds};

/// How far the times of files may lag behind the clock.
pub(super) const TICK: Duration = Duration::from_millis(20);

pub(super) fn folder(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Changes when the log or any of its rotations does.
pub(in crate::sources) fn stamp(log: &Path) -> Vec<(u64, u64)> {
    let Ok(listing) = Listing::new(log) else { return Vec::new() };
    let stats = listing.live.iter().chain(listing.rotations.iter().map(|file| &file.stat));
    stats.map(|stat| (stat.length, stat.modified)).collect()
}

/// A file that is named as a rotation could be.
pub(super) struct Rotation {
    pub(super) path: PathBuf,
    pub(super) name: Name,
    pub(super) stat: Stat,
    fingerprint: OnceCell<u32>,
}

impl Rotation {
    pub(super) fn open(&self) -> io::Result<Segment> {
        let segment = Segment::open(&self.path, true)?;
        if self.name.is_compressed && !segment.is_gzip() {
            return Err(io::Error::other("of compressed files only gzip is read; decompress it"));
        }
        Ok(segment)
    }

    /// 0 if it cannot be opened.
    pub(super) fn fingerprint(&self) -> u32 {
        let work_out = || Segment::open(&self.path, true)?.fingerprint();
        *self.fingerprint.get_or_init(|| work_out().unwrap_or(0))
    }

    fn is_empty(&self) -> bool {
        self.open().is_ok_and(|segment| segment.origin.head.is_empty())
    }

    /// Whether its name alone shows it to be this log's.
    pub(super) fn is_own(&self, history: &History) -> bool {
        self.name.is_usual || self.name.scheme == history.scheme
    }

    /// Whether it is `plain`, whose name it extends, compressed or being compressed.
    fn is_twin_of(&self, plain: &Self) -> bool {
        let is_alike = || match (self.open(), plain.open()) {
            (Ok(own), Ok(plain)) => plain.origin.head.starts_with(&own.origin.head),
            _ => true,
        };
        self.name.is_compressed && is_alike()
    }
}

/// The rotations of one scheme, oldest first.
pub(super) struct Sequence<'a> {
    pub(super) files: Vec<&'a Rotation>,
    /// Whether higher numbers are older.
    pub(super) falls: bool,
    /// A file that may as well be on the other side of the one that was asked about.
    pub(super) doubt: Option<&'a Rotation>,
}

impl Sequence<'_> {
    pub(super) fn index(&self, file: &Rotation) -> usize {
        self.files.iter().position(|other| other.path == file.path).unwrap_or_default()
    }
}

pub(super) struct Listing {
    pub(super) log: PathBuf,
    /// The file under the log's own name.
    pub(super) live: Option<Stat>,
    pub(super) rotations: Vec<Rotation>,
    /// The other files, with their inodes.
    others: Vec<(PathBuf, u64)>,
}

impl Listing {
    /// Looks beside the log, in the folders there, and beside the file that it is a link to.
    pub(super) fn new(log: &Path) -> io::Result<Self> {
        let live = match fs::metadata(log) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            metadata => Some(Stat::new(&metadata?)),
        };
        let mut this = Self { log: log.into(), live, rotations: Vec::new(), others: Vec::new() };
        this.add(log, "")?;
        if let Ok(target) = fs::read_link(log) {
            this.add(&log.with_file_name(target), "")?;
        }
        let mut all = std::mem::take(&mut this.rotations);
        all.sort_by(|a, b| a.path.cmp(&b.path));
        // A folder may be reached by two names.
        let mut seen = HashSet::new();
        for file in all {
            let plain = file.path.with_extension("");
            let plain = this.rotations.binary_search_by(|other| other.path.cmp(&plain));
            let is_twin = plain.is_ok_and(|plain| file.is_twin_of(&this.rotations[plain]));
            if !is_twin && seen.insert((file.stat.inode, file.stat.born_by)) {
                this.rotations.push(file);
            }
        }
        Ok(this)
    }

    fn add(&mut self, log: &Path, below: &str) -> io::Result<()> {
        let entries = match fs::read_dir(folder(log).join(below)) {
            Ok(entries) => entries,
            Err(error) => {
                use ErrorKind::{NotADirectory, NotFound, PermissionDenied};
                let is_closed = matches!(error.kind(), NotFound | NotADirectory | PermissionDenied);
                return if is_closed { Ok(()) } else { Err(error) };
            }
        };
        let log_name = log.file_name().unwrap_or_default().to_string_lossy();
        // The rotations in such a folder are probably that log's.
        let has_namesake = !below.is_empty() && log.with_file_name(below).join(&*log_name).exists();
        for entry in entries {
            let entry = entry?;
            let path = log.with_file_name(below).join(entry.file_name());
            let file = entry.file_name().to_string_lossy().into_owned();
            let is_file = entry.file_type().is_ok_and(|kind| kind.is_file());
            if !is_file && path.is_dir() {
                if below.is_empty() {
                    self.add(log, &file)?;
                }
                continue;
            }
            let named = Name::parse(&log_name, below, &file)
                .map(|name| Name { is_usual: name.is_usual && !has_namesake, ..name });
            let found = named.and_then(|name| Some((name, fs::metadata(&path).ok()?)));
            match found.map(|(name, metadata)| (name, Stat::new(&metadata))) {
                Some((_, stat)) if self.live.is_some_and(|live| live.inode == stat.inode) => {}
                Some((name, stat)) => {
                    self.rotations.push(Rotation { path, name, stat, fingerprint: OnceCell::new() })
                }
                None => self.others.push((path, entry.ino())),
            }
        }
        Ok(())
    }

    /// Whether the two show the same files under the same names. With `exactly`, also unchanged.
    pub(super) fn is_like(&self, other: &Self, exactly: bool) -> bool {
        let is_same = |a: Stat, b: Stat| a == b || !exactly && a.inode == b.inode;
        let mut pairs = self.rotations.iter().zip(&other.rotations);
        self.live.zip(other.live).map_or(self.live == other.live, |(a, b)| is_same(a, b))
            && self.rotations.len() == other.rotations.len()
            && pairs.all(|(a, b)| a.path == b.path && is_same(a.stat, b.stat))
    }

    /// The live file, from its start.
    pub(super) fn open_live(&self) -> io::Result<Option<Segment>> {
        match Segment::open(&self.log, false) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// The file that `mark` was made in, under a name that no rotation has.
    pub(super) fn renamed(&self, mark: &Mark) -> Option<Segment> {
        let mut same = self.others.iter().filter(|(_, inode)| *inode == mark.inode);
        same.find_map(|(path, _)| Segment::open(path, false).ok()?.at(mark).ok()?)
    }

    /// Whether `file` is one that `history` has a fingerprint of.
    pub(super) fn is_previous(&self, file: &Rotation, history: &History) -> bool {
        let is_exact = |other: &Rotation| {
            other.stat.modified == history.written && other.fingerprint() == file.fingerprint()
        };
        history.previous != [0; 4]
            && file.fingerprint() != 0
            && history.previous.contains(&file.fingerprint())
            && (is_exact(file) || !self.rotations.iter().any(is_exact))
    }

    /// The files of `file`'s scheme, in the order that they have if `history` is that of `file`.
    ///
    /// Names decide. Numbers go either way, and the side that the previous file is on is the older.
    pub(super) fn sequence<'a>(&'a self, file: &'a Rotation, history: &History) -> Sequence<'a> {
        let of_scheme = |other: &&Rotation| other.name.scheme == file.name.scheme;
        let mut files: Vec<_> = self.rotations.iter().filter(of_scheme).collect();
        let others = || files.iter().copied().filter(|other| other.path != file.path);
        let (own, written) = (&file.name.numbers, file.stat.modified);
        if files.iter().any(|other| other.name.order == Order::Unknown) {
            let doubt = others().find(|other| other.stat.modified == written);
            files.sort_by_key(|other| other.stat.modified);
            return Sequence { files, falls: false, doubt };
        }
        let (mut falls, mut doubt) = (false, None);
        if let Order::Numbered { rises } = file.name.order {
            let previous = |side| {
                let mut files = others().filter(|other| other.name.numbers.cmp(own) == side);
                files.find(|other| self.is_previous(other, history))
            };
            falls = match (previous(Less), previous(Greater)) {
                (Some(lower), None) => !rises && lower.stat.modified >= written,
                (None, Some(higher)) => !rises || higher.stat.modified < written,
                _ => {
                    let older = own[0].checked_add_signed(if rises { -1 } else { 1 });
                    let older = others().find(|other| Some(other.name.numbers[0]) == older);
                    doubt = older.filter(|older| older.stat.modified > written);
                    !rises
                }
            };
        }
        files.sort_by(|a, b| {
            let by_number = a.name.numbers.cmp(&b.name.numbers);
            let by_age = if falls { by_number.reverse() } else { by_number };
            by_age.then(b.name.is_compressed.cmp(&a.name.is_compressed))
        });
        Sequence { files, falls, doubt }
    }

    /// The newest rotation of each scheme: the log's own first, and then the latest written.
    pub(super) fn newest(&self, history: &History) -> Vec<&Rotation> {
        let mut newest = Vec::<&Rotation>::new();
        for file in &self.rotations {
            if newest.iter().all(|other| other.name.scheme != file.name.scheme) {
                newest.extend(self.sequence(file, &History::default()).files.last());
            }
        }
        newest.sort_by_key(|file| Reverse((file.is_own(history), file.stat.modified)));
        newest
    }

    /// The history of a file that is begun now, and comes after `previous`. Only the live file is
    /// known to come after the rotations of other schemes.
    pub(super) fn history(
        &self,
        mut history: History,
        previous: Option<&Rotation>,
        is_live: bool,
    ) -> History {
        history.since = nanoseconds(SystemTime::now() - TICK);
        history.scheme = previous.map_or(history.scheme, |file| file.name.scheme);
        // Empty files are all alike.
        if let Some(file) = previous.filter(|file| !file.is_empty()) {
            (history.previous[0], history.written) = (file.fingerprint(), file.stat.modified);
        }
        if is_live {
            let newest = self.newest(&history);
            if previous.is_none() {
                history.written = newest.first().map_or(0, |file| file.stat.modified);
            }
            let mut others = newest.into_iter();
            let is_other =
                |file: &&Rotation| previous.is_none() || file.name.scheme != history.scheme;
            for slot in &mut history.previous[previous.iter().len()..] {
                *slot = others.find(is_other).map_or(0, Rotation::fingerprint);
            }
        }
        history
    }
}
