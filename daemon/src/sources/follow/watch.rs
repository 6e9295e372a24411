//! Waits for changes to a log's folder.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use notify::Watcher;
use notify::event::{AccessKind, AccessMode, EventKind, ModifyKind};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::listing::{Listing, TICK, folder};
use crate::sources::feed::{Feed, Result};

/// What programs have done to the live file.
#[derive(Default)]
struct Writes {
    closings: u32,
    is_closed: bool,
}

pub(super) struct Watch {
    log: PathBuf,
    /// `None` while the folder cannot be watched. Polling stands in.
    watcher: Option<notify::RecommendedWatcher>,
    changed: Arc<Notify>,
    writes: Arc<Mutex<Writes>>,
    /// The folders that rotations are in, each with its time when it was last listed.
    listed: Vec<(PathBuf, Option<SystemTime>)>,
}

impl Watch {
    pub(super) fn new(log: &Path) -> Self {
        let (changed, writes) = Default::default();
        let mut this = Self { log: log.into(), watcher: None, changed, writes, listed: Vec::new() };
        this.watcher = this.start();
        this
    }

    fn start(&self) -> Option<notify::RecommendedWatcher> {
        let (changed, writes) = (self.changed.clone(), self.writes.clone());
        let name = self.log.file_name()?.to_owned();
        let mut watcher =
            notify::recommended_watcher(move |event: notify::Result<notify::Event>| {
                let Ok(event) = event else { return changed.notify_one() };
                if event.paths.iter().any(|path| path.file_name() == Some(&name)) {
                    let mut writes = writes.lock();
                    match event.kind {
                        EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
                            *writes = Writes {
                                closings: writes.closings.saturating_add(1),
                                is_closed: true,
                            };
                            changed.notify_one();
                        }
                        EventKind::Modify(ModifyKind::Data(_)) => writes.is_closed = false,
                        _ => {}
                    }
                }
                if !event.kind.is_access() {
                    changed.notify_one();
                }
            })
            .ok()?;
        watcher.watch(folder(&self.log), notify::RecursiveMode::NonRecursive).ok()?;
        Some(watcher)
    }

    /// Waits for a change, at most for `patience`.
    pub(super) fn wait(&mut self, feed: &Feed, patience: Duration) -> Result<()> {
        feed.wait_for(patience, self.changed.notified())?;
        self.watcher = self.watcher.take().or_else(|| self.start());
        feed.check()
    }

    /// Forgets the writes so far, if `read` then finds the file as it was.
    pub(super) fn reading<T>(&self, read: impl FnOnce() -> Result<Option<T>>) -> Result<Option<T>> {
        let before = self.writes.lock().closings;
        let found = read()?;
        if found.is_some() {
            self.writes.lock().closings -= before;
        }
        Ok(found)
    }

    /// Whether all that happened since is that one program opened the file, wrote it and closed it.
    /// A program that truncates another's log closes it before the rest of the transaction comes.
    pub(super) fn is_rewritten(&self) -> bool {
        matches!(*self.writes.lock(), Writes { closings: 1, is_closed: true })
    }

    /// Whether a rotation may have appeared since [`Self::note`].
    pub(super) fn has_new_files(&self) -> bool {
        let has_changed =
            |(folder, time): &(PathBuf, _)| modified(folder) != *time || time.is_none();
        self.listed.is_empty() || self.listed.iter().any(has_changed)
    }

    /// Remembers the folders of a listing that was begun at `time`.
    pub(super) fn note(&mut self, listing: &Listing, time: SystemTime) {
        let files = listing.rotations.iter().map(|file| &file.path).chain([&self.log]);
        let mut folders: Vec<_> = files.map(|file| folder(file)).collect();
        folders.sort();
        folders.dedup();
        // A change within the same tick would leave a folder's time as it is.
        let settled = |folder| modified(folder).filter(|modified| *modified < time - TICK);
        self.listed = folders.into_iter().map(|folder| (folder.into(), settled(folder))).collect();
    }
}

fn modified(path: &Path) -> Option<SystemTime> {
    path.metadata().ok()?.modified().ok()
}
