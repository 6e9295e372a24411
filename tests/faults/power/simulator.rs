//! Replays a recorded run on a model of the disk, cuts the power at random moments, and counts what
//! the images lose.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Result, ensure};
use fastrand::Rng;
use tempfile::TempDir;

use super::disk::{Disk, Image};
use super::state::{STORE, State};
use super::trace::Event;

/// How often an image is opened before its lock counts as a failure.
const ATTEMPTS: usize = 4;

/// A moment in a run.
#[derive(Clone)]
pub(super) struct Moment {
    pub(super) disk: Disk,
    /// The last version that a client was told of.
    pub(super) acknowledged: Option<u64>,
}

impl Moment {
    pub(super) fn advance(&mut self, events: &[Event]) {
        for event in events {
            self.disk.apply(event);
            if let Event::Acknowledge(version) = event {
                self.acknowledged = self.acknowledged.max(Some(*version));
            }
        }
    }
}

pub(super) struct Simulator {
    pub(super) random: Rng,
    /// By what the recorded process was doing.
    pub(super) images: BTreeMap<&'static str, usize>,
    pub(super) failures: Vec<String>,
    /// Where images are opened.
    scratch: TempDir,
}

/// The places to cut a run at, the more often the more was written just before. Each is just before a
/// sync ends or at the run's end: what an earlier cut may leave, that one may leave too.
pub(super) fn cuts(events: &[Event]) -> Vec<usize> {
    let (mut cuts, mut weight) = (vec![events.len(); 4], 1);
    for (at, event) in events.iter().enumerate() {
        match event {
            Event::Sync { .. } => cuts.extend(vec![at; std::mem::replace(&mut weight, 1).min(16)]),
            Event::Write { bytes, offset: Some(_), .. } => weight += 1 + bytes.len() / (128 << 10),
            Event::Rename { .. } | Event::Remove(_) | Event::Resize { .. } => weight += 1,
            _ => {}
        }
    }
    cuts
}

impl Simulator {
    pub(super) fn new(seed: u64) -> Self {
        let prefix = "tidelog-image-";
        let scratch = TempDir::with_prefix_in(prefix, "/dev/shm").or(TempDir::with_prefix(prefix));
        let (images, failures) = Default::default();
        Self { random: Rng::with_seed(seed), images, failures, scratch: scratch.unwrap() }
    }

    pub(super) fn read(&self, image: &Image) -> Result<State> {
        self.open(image, State::read)
    }

    /// While another test starts a process, that holds this one's open files, and with them the lock
    /// of a store that was just closed. The image is then written and opened again.
    fn open(&self, image: &Image, read: impl Fn(&Path) -> Result<State>) -> Result<State> {
        let attempt = || {
            image.write(self.scratch.path());
            read(self.scratch.path())
        };
        let is_locked = |error: &anyhow::Error| {
            matches!(error.downcast_ref(), Some(tidelog_storage::Error::Locked(_)))
                || error.to_string().contains("could not acquire lock")
        };
        let mut attempts = std::iter::repeat_with(attempt).take(ATTEMPTS - 1);
        attempts.find(|state| !state.as_ref().is_err_and(is_locked)).unwrap_or_else(attempt)
    }

    /// Checks `count` images of a run that began at `start`, each with the version acknowledged by
    /// then. Gives the run's end.
    pub(super) fn cut(
        &mut self,
        (activity, count): (&'static str, usize),
        (start, events): (&Moment, &[Event]),
        check: impl Fn(&mut Self, &Image, Option<u64>) -> Result<()>,
    ) -> Moment {
        let possible = cuts(events);
        let mut chosen: Vec<_> =
            (0..count).map(|_| possible[self.random.usize(..possible.len())]).collect();
        chosen.sort();
        let (mut moment, mut reached) = (start.clone(), 0);
        for cut in chosen {
            moment.advance(&events[std::mem::replace(&mut reached, cut)..cut]);
            let image = moment.disk.after_power_cut(&mut self.random);
            if let Err(error) = check(self, &image, moment.acknowledged) {
                self.fail(format!("{activity}, cut before event {cut}: {error}"), &image);
            }
        }
        *self.images.entry(activity).or_default() += count;
        moment.advance(&events[reached..]);
        if !events.iter().any(|event| matches!(event, Event::Interrupted)) {
            let (modelled, real) = (moment.disk.cache(), Image::read(&moment.disk.root));
            let missed = modelled.differences(&real);
            assert!(missed.is_empty(), "the recording of {activity} misses changes to {missed:?}");
        }
        moment
    }

    /// Keeps the first image that fails, because no two runs make the same calls.
    pub(super) fn fail(&mut self, mut failure: String, image: &Image) {
        if self.failures.is_empty() {
            let kept = Path::new(env!("CARGO_TARGET_TMPDIR")).join("power-cut");
            image.write(&kept);
            failure += &format!(" (the image is in {})", kept.display());
        }
        self.failures.push(failure);
    }

    /// What the store holds, with nothing lost, at the start of a run and after each commit in it.
    pub(super) fn committed(&self, start: &Moment, events: &[Event]) -> Vec<State> {
        let (mut disk, head) = (start.disk.clone(), start.disk.root.join(STORE).join("head"));
        let mut states = vec![self.read(&disk.cache()).unwrap()];
        for event in events {
            disk.apply(event);
            if matches!(event, Event::Write { path, .. } if *path == head) {
                states.push(self.read(&disk.cache()).unwrap());
            }
        }
        states
    }

    /// The image must hold one of the `committed` states, and none before the one acknowledged.
    pub(super) fn check_store(
        &mut self,
        image: &Image,
        acknowledged: Option<u64>,
        committed: &[State],
    ) -> Result<()> {
        let is_thorough = self.random.u8(..4) == 0;
        let state = self.open(image, |root| State::read_and_go_on(root, is_thorough))?;
        let found = state.program.is_some().then_some(state.version);
        ensure!(found >= acknowledged, "it is at version {found:?}, not {acknowledged:?}");
        ensure!(committed.contains(&state), "it holds what version {found:?} never did");
        Ok(())
    }
}
