//! `kill -9` under load: at random moments, and during checkpoints, installs and recovery.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use tidelog_testkit::seeds;

use super::kill_rounds;
use super::ledger::{FOLLOWED, Ledger, Subscriber, program, transaction};
use crate::harness::*;

/// Little history, so that logs are removed too.
const FLAGS: [&str; 6] = ["--follow", "in.log", "--retain-bytes", "24M", "--listen", "127.0.0.1:0"];

/// How many kills hit what they were aimed at.
#[derive(Debug, Default)]
struct Hits {
    checkpoints: u64,
    installs: u64,
    recoveries: u64,
}

fn entries(folder: PathBuf) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().map(|entry| entry.unwrap().path())
}

/// The store's checkpoints, finished or not.
fn checkpoints(sandbox: &Sandbox) -> Vec<PathBuf> {
    let is_checkpoint = |path: &PathBuf| path.to_str().unwrap().contains("/checkpoint-");
    entries(sandbox.path("tidelog-data")).filter(is_checkpoint).collect()
}

/// As `eventually`, for a state that passes in milliseconds.
#[track_caller]
fn catch(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < DEADLINE, "timed out waiting for {what}");
        thread::sleep(Duration::from_micros(200));
    }
}

/// Starts a daemon and kills it within `time`. Gives whether it was still starting.
fn kill_while_starting(sandbox: &Sandbox, args: &[&str], time: Duration, random: &mut Rng) -> bool {
    let mut process = sandbox.tidelog(&[&["serve"], args, &FLAGS].concat()).spawn();
    thread::sleep(time.mul_f64(random.f64()));
    assert!(!process.has_ended(), "the daemon did not start");
    process.kill();
    process.next_line().is_none()
}

#[test]
fn kills_lose_nothing_that_was_acknowledged_and_leave_nothing_half_done() {
    let (mut random, ledger) = (Rng::with_seed(seeds(1).start), Ledger::default());
    let sandbox = Sandbox::with(&[("program.dl", &program(0)), ("in.log", "")]);
    let mut log = File::options().append(true).open(sandbox.path("in.log")).unwrap();
    let (mut logged, mut hits, mut start_time) = (0, Hits::default(), Duration::from_millis(50));
    for _ in 0..3 {
        kill_while_starting(&sandbox, &["program.dl"], start_time, &mut random);
    }
    let mut daemon = Daemon::serve(&sandbox, &[&["program.dl"][..], &FLAGS].concat());
    let mut subscriber = Subscriber::new(&daemon);

    let rounds = kill_rounds(20);
    for round in 0..rounds {
        let follow = || {
            let is_due = 5 * logged <= ledger.acknowledged.load(SeqCst);
            if is_due {
                logged += 1;
                log.write_all(transaction(FOLLOWED, logged).as_bytes()).unwrap();
            }
            Ok(is_due)
        };
        thread::scope(|scope| {
            ledger.under_load(&daemon.http, || {
                scope.spawn(|| ledger.repeat(follow));
                ledger.await_writes(random.u64(1..20));
                let newest = checkpoints(&sandbox).into_iter().max();
                match round % 4 {
                    1 => catch("a checkpoint", || checkpoints(&sandbox).into_iter().max() > newest),
                    2 => catch("an install", || ledger.is_installing.load(SeqCst)),
                    _ => {}
                }
                // From no time to 16 ms, evenly on a logarithmic scale.
                thread::sleep(Duration::from_micros(2f64.powf(14.0 * random.f64()) as u64));
                assert!(!daemon.process.has_ended(), "round {round}: the daemon ended by itself");
                hits.installs += u64::from(ledger.is_installing.load(SeqCst));
                daemon.process.kill();
            })
        });
        subscriber.read_to(u64::MAX, &ledger);
        let log = daemon.process.wait().stderr;
        assert!(!log.contains("panicked") && !log.contains("ERROR"), "round {round}: {log}");
        let left = checkpoints(&sandbox);
        for _ in 0..if round % 2 == 1 { random.u8(1..4) } else { 0 } {
            hits.recoveries +=
                u64::from(kill_while_starting(&sandbox, &[], start_time, &mut random));
        }
        let started = Instant::now();
        daemon.restart_with(&FLAGS);
        start_time = started.elapsed();
        // A start removes the checkpoint that was being written, or the one that it replaced.
        hits.checkpoints += u64::from(left.iter().any(|it| !checkpoints(&sandbox).contains(it)));
        subscriber.resume(&daemon);
        subscriber.catch_up(&daemon, &ledger);
    }

    eventually("the rest of the log", || {
        ledger.read(&daemon.http).is_some() && ledger.known(FOLLOWED) >= logged
    });
    let versions = subscriber.catch_up(&daemon, &ledger);
    assert_eq!(ledger.known(FOLLOWED), logged);
    let acknowledged = ledger.acknowledged.load(SeqCst);
    println!(
        "{rounds} rounds, {versions} versions: {acknowledged} acknowledged, {logged} followed; {hits:?}"
    );
}
