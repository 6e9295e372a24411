//! A model of a folder on a disk: what is synced, what is not, and what a power cut may leave.
//!
//! A sync of a file covers its bytes and length, and a sync of a folder its entries. Nothing else is
//! ordered. Of the rest, any sectors, any length and any entries may land, and one sector may be torn.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use fastrand::Rng;

use super::trace::Event;

const SECTOR: usize = 512;
const PAGE: usize = 4 << 10;

/// Each file's bytes, and `None` for each folder, by relative path.
#[derive(Default)]
pub(super) struct Image(pub(super) BTreeMap<PathBuf, Option<Vec<u8>>>);

impl Image {
    pub(super) fn read(root: &Path) -> Self {
        let (mut image, mut folders) = (Self::default(), vec![root.to_owned()]);
        while let Some(folder) = folders.pop() {
            for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
                let bytes = path.is_file().then(|| fs::read(&path).unwrap());
                folders.extend(bytes.is_none().then(|| path.clone()));
                image.0.insert(path.strip_prefix(root).unwrap().into(), bytes);
            }
        }
        image
    }

    /// The paths at which two images differ by more than zeros at a file's end. sled truncates its
    /// file on one thread while it zeroes the same end on another, and a trace cannot tell the order.
    pub(super) fn differences<'a>(&'a self, other: &'a Self) -> Vec<&'a PathBuf> {
        let is_alike = |path: &PathBuf| match (self.0.get(path), other.0.get(path)) {
            (Some(Some(one)), Some(Some(two))) => {
                let shared = one.len().min(two.len());
                let mut rest = one[shared..].iter().chain(&two[shared..]);
                one[..shared] == two[..shared] && rest.all(|byte| *byte == 0)
            }
            (one, two) => one == two,
        };
        self.0.keys().chain(other.0.keys()).filter(|path| !is_alike(path)).collect()
    }

    /// Replaces all that `root` holds.
    pub(super) fn write(&self, root: &Path) {
        if root.exists() {
            fs::remove_dir_all(root).unwrap();
        }
        fs::create_dir_all(root).unwrap();
        for (path, bytes) in &self.0 {
            match bytes {
                Some(bytes) => fs::write(root.join(path), bytes).unwrap(),
                None => fs::create_dir(root.join(path)).unwrap(),
            }
        }
    }
}

#[derive(Clone)]
enum Change {
    Write(usize, Rc<[u8]>),
    Resize(usize),
    /// Gives names to nodes or takes them away, all at once.
    Link(Vec<(PathBuf, Option<usize>)>),
}

/// A file has only bytes, and a folder only entries.
#[derive(Clone, Default)]
struct Contents {
    bytes: Vec<u8>,
    entries: BTreeMap<PathBuf, usize>,
}

impl Contents {
    fn resize(&mut self, length: usize) {
        self.bytes.extend_from_slice(&vec![0; length.saturating_sub(self.bytes.len())]);
        self.bytes.truncate(length);
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        if self.bytes.len() < offset + bytes.len() {
            self.resize(offset + bytes.len());
        }
        self.bytes[offset..offset + bytes.len()].copy_from_slice(bytes);
    }

    fn apply(&mut self, change: &Change) {
        match change {
            Change::Write(offset, bytes) => self.write(*offset, bytes),
            Change::Resize(length) => self.resize(*length),
            Change::Link(links) => links.iter().for_each(|(name, node)| match node {
                Some(node) => _ = self.entries.insert(name.clone(), *node),
                None => _ = self.entries.remove(name),
            }),
        }
    }
}

/// A file or a folder, whatever its name.
#[derive(Clone, Default)]
struct Node {
    is_folder: bool,
    synced: Contents,
    /// Each with the number of its event.
    unsynced: Vec<(usize, Change)>,
    cached: Contents,
}

impl Node {
    fn after_power_cut(&self, may_tear: &mut bool, random: &mut Rng) -> Contents {
        let share = [0.0, 0.2, 0.5, 0.5, 0.8, 0.8, 0.99, 1.0][random.usize(..8)];
        let unit = [SECTOR, PAGE, 16 * PAGE, usize::MAX, usize::MAX][random.usize(..5)];
        let mut left = self.synced.clone();
        let mut lengths = vec![left.bytes.len(), self.cached.bytes.len()];
        for (_, change) in &self.unsynced {
            let Change::Write(offset, bytes) = change else {
                if random.f64() < share {
                    left.apply(change);
                    lengths.push(left.bytes.len());
                }
                continue;
            };
            let end = offset + bytes.len();
            left.resize(left.bytes.len().max(end));
            let mut start = *offset;
            while start < end {
                let stop = end.min((start / unit + 1) * unit);
                if random.f64() < share {
                    left.write(start, &bytes[start - offset..stop - offset]);
                }
                start = stop;
            }
            if *may_tear && random.bool() {
                *may_tear = false;
                let hit = [*offset, end - 1, random.usize(*offset..end)][random.usize(..3)];
                let sector = (*offset..end).skip((hit / SECTOR * SECTOR).saturating_sub(*offset));
                for at in sector.take_while(|at| at / SECTOR == hit / SECTOR) {
                    let old = self.synced.bytes.get(at).map_or(0, |byte| *byte);
                    left.bytes[at] = if random.bool() { bytes[at - offset] } else { old };
                }
            }
            if end > lengths[0] {
                lengths.push(end.min(random.usize(lengths[0]..end).next_multiple_of(PAGE)));
            }
        }
        left.resize(lengths[if random.bool() { 1 } else { random.usize(..lengths.len()) }]);
        left
    }
}

/// Node 0 is `root`, whose own entry is durable.
#[derive(Clone)]
pub(super) struct Disk {
    pub(super) root: PathBuf,
    nodes: Vec<Node>,
    events: usize,
}

impl Disk {
    /// All of `image` is synced.
    pub(super) fn new(root: PathBuf, image: &Image) -> Self {
        let nodes = vec![Node { is_folder: true, ..Node::default() }];
        let mut disk = Self { root, nodes, events: 0 };
        for (path, bytes) in &image.0 {
            let path = disk.root.join(path);
            disk.create(&path, bytes.is_none());
            disk.change(&path, Change::Write(0, bytes.as_deref().unwrap_or_default().into()));
        }
        for node in &mut disk.nodes {
            (node.synced, node.unsynced) = (node.cached.clone(), Vec::new());
        }
        disk
    }

    fn find(&self, path: &Path) -> Option<usize> {
        let child = |node: usize, name| self.nodes[node].cached.entries.get(Path::new(name));
        let mut names = path.strip_prefix(&self.root).ok()?.iter();
        names.try_fold(0, |node, name| child(node, name).copied())
    }

    fn cached(&self, path: &Path) -> &[u8] {
        self.find(path).map_or(&[], |node| &self.nodes[node].cached.bytes)
    }

    fn change(&mut self, path: &Path, change: Change) {
        if let Some(node) = self.find(path) {
            self.nodes[node].cached.apply(&change);
            self.nodes[node].unsynced.push((self.events, change));
        }
    }

    /// The paths are in one folder.
    fn link(&mut self, links: &[(&Path, Option<usize>)]) {
        let named = links.iter().map(|(path, node)| (path.file_name().unwrap().into(), *node));
        self.change(links[0].0.parent().unwrap(), Change::Link(named.collect()));
    }

    fn create(&mut self, path: &Path, is_folder: bool) {
        self.nodes.push(Node { is_folder, ..Node::default() });
        self.link(&[(path, Some(self.nodes.len() - 1))]);
    }

    /// Ignores what happens outside the root.
    pub(super) fn apply(&mut self, event: &Event) {
        match event {
            Event::CreateFile { path, .. } if self.find(path).is_none() => self.create(path, false),
            Event::CreateFile { path, truncate: true } => self.change(path, Change::Resize(0)),
            Event::CreateFolder(path) => self.create(path, true),
            Event::Write { path, offset, bytes } if !bytes.is_empty() => {
                let offset = offset.unwrap_or(self.cached(path).len());
                self.change(path, Change::Write(offset, bytes[..].into()));
            }
            Event::Copy { from, to, length: length @ 1.. } => {
                let offset = self.cached(to).len();
                self.change(
                    to,
                    Change::Write(offset, self.cached(from)[offset..][..*length].into()),
                );
            }
            Event::Resize { path, length } => self.change(path, Change::Resize(*length)),
            Event::Rename { from, to } => {
                let links = [(&**to, self.find(from)), (&**from, None)];
                let together = if from.parent() == to.parent() { 2 } else { 1 };
                links.chunks(together).for_each(|links| self.link(links));
            }
            Event::Remove(path) => self.link(&[(path, None)]),
            Event::Sync { path, overlapped } => {
                if let Some(node) = self.find(path) {
                    let Node { synced, unsynced, .. } = &mut self.nodes[node];
                    let covered = unsynced.partition_point(|(at, _)| at + overlapped < self.events);
                    unsynced.drain(..covered).for_each(|(_, change)| synced.apply(&change));
                }
            }
            _ => {}
        }
        self.events += 1;
    }

    /// What processes see, and `kill -9` leaves.
    pub(super) fn cache(&self) -> Image {
        self.image(|node| node.cached.clone())
    }

    pub(super) fn after_power_cut(&self, random: &mut Rng) -> Image {
        let mut may_tear = random.bool();
        self.image(|node| node.after_power_cut(&mut may_tear, random))
    }

    fn image(&self, mut contents: impl FnMut(&Node) -> Contents) -> Image {
        let (mut image, mut waiting) = (Image::default(), vec![(PathBuf::new(), 0)]);
        while let Some((path, node)) = waiting.pop() {
            let Contents { bytes, entries } = contents(&self.nodes[node]);
            waiting.extend(entries.into_iter().map(|(name, node)| (path.join(name), node)));
            if node > 0 {
                image.0.insert(path, (!self.nodes[node].is_folder).then_some(bytes));
            }
        }
        image
    }
}
