//! Power cuts, simulated. The real binary runs under strace, and its calls are replayed on a model of
//! a disk. Each image that the model leaves must open, hold exactly the state of one commit that is
//! no earlier than the last acknowledged, and take another.
//!
//! A store is served several times. Each run begins on what a power cut or `kill -9` left of the
//! last, so recoveries are cut too, and after a kill what was not synced is still at risk.

mod disk;
mod simulator;
mod state;
mod trace;
mod workload;

use std::path::Path;

use anyhow::ensure;
use tidelog_testkit::seeds;

use self::disk::{Disk, Image};
use self::simulator::{Moment, Simulator, cuts};
use self::state::{STORE, State};
use self::trace::{Event, events, recorded};
use self::workload::{FLAGS, Workload};
use crate::harness::*;

const RUNS_OF_A_STORE: usize = 4;
const STEPS_OF_A_RUN: usize = 16;

/// Puts `image` into a folder of the sandbox, as if after a boot.
fn boot(sandbox: &Sandbox, folder: &str, image: &Image) -> Moment {
    let root = sandbox.path("").canonicalize().unwrap().join(folder);
    image.write(&root);
    Moment { disk: Disk::new(root, image), acknowledged: None }
}

/// Creates a store and serves it a few times. Gives the sandbox, with the store in `disk`.
fn serve(simulator: &mut Simulator, images: usize) -> Sandbox {
    let (sandbox, data) = (Sandbox::new(), format!("disk/{STORE}"));
    let mut workload = Workload::new(&sandbox, &mut simulator.random);
    let (mut start, mut has_program) = (boot(&sandbox, "disk", &Image::default()), false);
    let (mut activity, mut committed) = ("serving a new store", Vec::new());
    for run in 1..=RUNS_OF_A_STORE {
        let serve = ["serve", "program.dl", "--listen", "127.0.0.1:0", "-j", "1", "--data", &data];
        let mut args = [&serve[..], &FLAGS].concat();
        args.retain(|argument| !has_program || *argument != "program.dl");
        let mut daemon = Daemon::adopt(&sandbox, recorded(&sandbox, &args).spawn());
        workload.await_version(&daemon);
        (0..STEPS_OF_A_RUN).for_each(|_| workload.step(&daemon, &mut simulator.random));
        assert_eq!(daemon.stop().status, Some(0));

        let events = events(&sandbox);
        committed.extend(simulator.committed(&start, &events));
        assert!(committed.iter().all(|state| workload.allows(state)));
        let end = simulator.cut((activity, images), (&start, &events), |simulator, image, told| {
            simulator.check_store(image, told, &committed)
        });
        assert_eq!(end.acknowledged, Some(workload.version()));
        if run == RUNS_OF_A_STORE {
            break;
        }

        start.advance(&events[..interruption(&events, &mut simulator.random)]);
        let is_killed = simulator.random.bool();
        activity = if is_killed { "serving after a kill" } else { "serving after a power cut" };
        let image = match is_killed {
            true => start.disk.cache(),
            false => start.disk.after_power_cut(&mut simulator.random),
        };
        let state = match simulator.read(&image) {
            Ok(state) => state,
            Err(error) => {
                simulator.fail(format!("{activity}: {error}"), &image);
                break;
            }
        };
        let booted = boot(&sandbox, "disk", &image);
        if !is_killed {
            start.disk = booted.disk;
        }
        workload.go_back_to(state.version);
        committed.retain(|earlier| earlier.version <= state.version);
        has_program = state.program.is_some();
    }
    sandbox
}

/// Where to go on from: any cut, or one in the run's recovery, or just after a new manifest.
fn interruption(events: &[Event], random: &mut fastrand::Rng) -> usize {
    let served = events.iter().position(|event| matches!(event, Event::Acknowledge(_))).unwrap();
    let is_amended = |cut: &usize| matches!(&events[cut - 1], Event::Rename { to, .. } if to.ends_with("manifest"));
    let aimed: Vec<_> = match random.u8(..4) {
        0 => cuts(&events[..served]),
        1 => (served..events.len()).filter(is_amended).collect(),
        _ => Vec::new(),
    };
    random.choice(aimed).or_else(|| random.choice(cuts(events))).unwrap()
}

/// The file is the earlier one or the whole backup, and the backup once that is reported.
fn back_up(simulator: &mut Simulator, sandbox: &Sandbox, images: usize) {
    let name = Path::new("saved");
    let earlier = Image([(name.into(), Some(b"an earlier backup".into()))].into());
    let start = boot(sandbox, "backups", &earlier);
    let mut daemon = Daemon::serve(sandbox, &["--data", &format!("disk/{STORE}")]);
    recorded(sandbox, &["backup", "backups/saved"]).env("TIDELOG_URL", &daemon.url).ok();
    daemon.stop();
    let saved = Image::read(&start.disk.root);
    let end =
        simulator.cut(("backing up", images), (&start, &events(sandbox)), |_, image, told| {
            let is = |other: &Image| image.0.get(name) == other.0.get(name);
            ensure!(is(&saved) || is(&earlier) && told.is_none(), "the file is not whole");
            Ok(())
        });
    assert!(end.acknowledged.is_some());
}

/// All of the store that was backed up, or nothing.
fn restore(simulator: &mut Simulator, sandbox: &Sandbox, images: usize) {
    let allowed = [State::default(), simulator.read(&Image::read(&sandbox.path("disk"))).unwrap()];
    let start = boot(sandbox, "restored", &Image::default());
    recorded(sandbox, &["restore", "backups/saved", "--data", &format!("restored/{STORE}")]).ok();
    let run = (&start, &events(sandbox)[..]);
    let end = simulator.cut(("restoring", images), run, |simulator, image, told| {
        simulator.check_store(image, told, &allowed)
    });
    assert_eq!(end.acknowledged, Some(allowed[1].version));
}

/// `restore` opens the store, and so upgrades it, before it refuses to replace it.
fn upgrade(simulator: &mut Simulator, sandbox: &Sandbox, images: usize) {
    let fixture = Image::read(&repository().join("storage/tests/fixtures/format-1/store"));
    fixture.write(&sandbox.path("old").join(STORE));
    let image = Image::read(&sandbox.path("old"));
    let (start, whole) = (boot(sandbox, "old", &image), [simulator.read(&image).unwrap()]);
    recorded(sandbox, &["restore", "backups/saved", "--data", &format!("old/{STORE}")]).refused();
    simulator.cut(("upgrading", images), (&start, &events(sandbox)), |simulator, image, told| {
        simulator.check_store(image, told, &whole)
    });
}

#[test]
#[ignore = "needs strace"]
fn power_cuts_lose_nothing_that_was_acknowledged_and_leave_nothing_half_done() {
    let wanted = std::env::var("TIDELOG_IMAGES").map_or(300, |count| count.parse().unwrap());
    let (seed, share) = (seeds(1).start, usize::clamp(wanted / 20, 1, 40));
    let mut simulator = Simulator::new(seed);
    while simulator.images.values().sum::<usize>() < wanted {
        let sandbox = serve(&mut simulator, 4 * share);
        back_up(&mut simulator, &sandbox, share / 2);
        restore(&mut simulator, &sandbox, 2 * share);
        upgrade(&mut simulator, &sandbox, 2 * share);
        let (images, failed) = (&simulator.images, simulator.failures.len());
        println!("{} images, {failed} failed: {images:?}", images.values().sum::<usize>());
    }
    assert!(simulator.failures.is_empty(), "seed {seed}:\n{}", simulator.failures.join("\n"));
}
