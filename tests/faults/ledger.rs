//! A load in which any lost, repeated or half-applied transaction shows.
//!
//! Each writer numbers its transactions. Number `n` replaces the writer's `head` and `item`s, and
//! adds a `done`. The view `state` counts what each writer has, which must be what `n` leaves. Every
//! transaction and install takes one version, so the version is the sum of the numbers.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use serde_json::Value as Json;

use crate::harness::*;

/// This writer's transactions are installs.
pub(super) const INSTALLER: usize = 0;
/// This writer's transactions are for a followed log.
pub(super) const FOLLOWED: usize = 1;
const CLIENTS: [usize; 3] = [2, 3, 4];
const WRITERS: usize = 5;

/// The writer, its number, and how many items, reached items and `done`s it has.
type State = BTreeSet<[u64; 5]>;

/// Each edition has another fact, and another recursive rule to evaluate.
pub(super) fn program(edition: u64) -> String {
    format!(
        "edition({edition}).
         reached(W, 0) :- head(W, N), item(W, N, 0, _).
         reached(W, L) :- reached(W, K), L = K + 1, head(W, N), item(W, N, L, _), L < 99 + {edition}.
         state(W, N, Items, Reached, Done) :- head(W, N), Items = count : {{ item(W, _, _, _) }},
             Reached = count : {{ reached(W, _) }}, Done = count : {{ done(W, _) }}.
         state({INSTALLER}, N, 0, 0, {edition}) :- edition(N).\n"
    )
}

/// How many items, of what length. The large ones span blocks, and bring checkpoints about.
fn items(number: u64) -> (u64, usize) {
    if number.is_multiple_of(4) { (12, 8_000) } else { (3, 10) }
}

pub(super) fn transaction(writer: usize, number: u64) -> String {
    let mut log = format!("-head({writer}, _).\n-item({writer}, _, _, _).\n");
    let ((count, length), mut random) = (items(number), fastrand::Rng::with_seed(number));
    for item in 0..count {
        // Half of it does not compress.
        let noise: String = (0..length / 2).map(|_| random.alphanumeric()).collect();
        let row = format!(r#"[{writer},{number},{item},"{}"]"#, noise.repeat(2));
        writeln!(log, r#"{{"op":"insert","relation":"item","row":{row}}}"#).unwrap();
    }
    log + &format!("+done({writer}, {number}).\n+head({writer}, {number}).\ncommit\n")
}

/// Checks that `state` is whole and is that of `version`, and gives each writer's number.
#[track_caller]
fn numbers(state: &State, version: u64) -> [u64; WRITERS] {
    let mut numbers = [0; WRITERS];
    state.iter().for_each(|row| numbers[row[0] as usize] = row[1]);
    let row = |(writer, number): (usize, u64)| {
        let count = if writer == INSTALLER { 0 } else { items(number).0 };
        (number > 0 || writer == INSTALLER).then_some([writer as u64, number, count, count, number])
    };
    let whole: State = numbers.into_iter().enumerate().filter_map(row).collect();
    assert_eq!(*state, whole, "at version {version}");
    assert_eq!(numbers.iter().sum::<u64>(), version, "{state:?}");
    numbers
}

/// What the daemon has told any client so far.
#[derive(Default)]
pub(super) struct Ledger {
    /// For each writer, the last number that was acknowledged or shown.
    known: [AtomicU64; WRITERS],
    pub(super) acknowledged: AtomicU64,
    pub(super) is_installing: AtomicBool,
    is_loaded: AtomicBool,
}

impl Ledger {
    pub(super) fn known(&self, writer: usize) -> u64 {
        self.known[writer].load(SeqCst)
    }

    fn learn(&self, numbers: [u64; WRITERS]) {
        self.known.iter().zip(numbers).for_each(|(known, it)| _ = known.fetch_max(it, SeqCst));
    }

    /// Sends a writer's next transaction, and gives whether it was acknowledged. If the connection
    /// fails, only a [`Self::read`] can tell what became of it.
    pub(super) fn write(&self, http: &Http, writer: usize) -> Result<bool, ureq::Error> {
        let number = self.known(writer) + 1;
        let response = match writer {
            INSTALLER => http.request("PUT", "/v1/program", &program(number))?,
            _ => http.request("POST", "/v1/changes", &transaction(writer, number))?,
        };
        if response.status == 503 {
            return Ok(false);
        }
        let receipt = response.ok();
        let is_new = receipt["changed"] == true || receipt["inserted"] == items(number).0 + 2;
        assert!(is_new, "a refusal left part of {number} of writer {writer}: {receipt}");
        self.known[writer].fetch_max(number, SeqCst);
        self.acknowledged.fetch_add(1, SeqCst);
        Ok(true)
    }

    /// Checks one answer, and gives its version. `None` if the daemon is down or says 503.
    #[track_caller]
    pub(super) fn read(&self, http: &Http) -> Option<u64> {
        let known = self.known.each_ref().map(|it| it.load(SeqCst));
        let response = http.request("GET", "/v1/query?q=state", "").ok();
        let answer = response.filter(|it| it.status != 503)?.ok();
        let version = answer["version"].as_u64().unwrap();
        let found = numbers(&serde_json::from_value(answer["rows"].clone()).unwrap(), version);
        assert!(found.iter().zip(&known).all(|(a, b)| a >= b), "{found:?} is behind {known:?}");
        self.learn(found);
        Some(version)
    }

    /// Does `work` while clients write and read, and one installs. Each ends if its connection fails.
    pub(super) fn under_load<T>(&self, http: &Http, work: impl FnOnce() -> T) -> T {
        struct Stop<'a>(&'a AtomicBool);
        impl Drop for Stop<'_> {
            fn drop(&mut self) {
                self.0.store(false, SeqCst);
            }
        }
        self.is_loaded.store(true, SeqCst);
        thread::scope(|scope| {
            let _stop = Stop(&self.is_loaded);
            for writer in CLIENTS {
                scope.spawn(move || self.repeat(|| self.write(http, writer)));
            }
            scope.spawn(|| {
                self.repeat(|| {
                    self.read(http);
                    Ok(false)
                })
            });
            scope.spawn(|| {
                self.repeat(|| {
                    if 8 * self.known(INSTALLER) > self.known(CLIENTS[0]) {
                        return Ok(false);
                    }
                    self.is_installing.store(true, SeqCst);
                    let installed = self.write(http, INSTALLER);
                    self.is_installing.store(false, SeqCst);
                    installed
                })
            });
            work()
        })
    }

    /// Repeats `step` while the load lasts, with a pause whenever it gives false.
    pub(super) fn repeat(&self, mut step: impl FnMut() -> Result<bool, ureq::Error>) {
        while self.is_loaded.load(SeqCst) {
            match step() {
                Ok(true) => {}
                Ok(false) => thread::sleep(Duration::from_millis(5)),
                Err(_) => return,
            }
        }
    }

    /// Waits until `count` more transactions are acknowledged.
    #[track_caller]
    pub(super) fn await_writes(&self, count: u64) {
        let enough = self.acknowledged.load(SeqCst) + count;
        eventually("writes", || self.acknowledged.load(SeqCst) >= enough);
    }
}

/// A subscriber to `state`, which must be told of every version, in order.
pub(super) struct Subscriber {
    stream: Stream,
    state: State,
    version: u64,
}

impl Subscriber {
    /// From the first version.
    pub(super) fn new(daemon: &Daemon) -> Self {
        let state = State::from([[0; 5]]);
        Self { stream: daemon.subscribe(&[("q", "state"), ("since", "0")]), state, version: 0 }
    }

    pub(super) fn resume(&mut self, daemon: &Daemon) {
        self.stream = daemon.subscribe(&[("q", "state"), ("since", &self.version.to_string())]);
    }

    /// Checks each version up to `last`, or to the stream's end, and gives the version reached.
    #[track_caller]
    pub(super) fn read_to(&mut self, last: u64, ledger: &Ledger) -> u64 {
        let mut state = self.state.clone();
        while self.version < last
            && let Some(line) = self.stream.next_line()
        {
            let entry: Json = serde_json::from_str(&line).unwrap();
            let row = || serde_json::from_value(entry["row"].clone()).unwrap();
            match entry["op"].as_str().unwrap() {
                "insert" => assert!(state.insert(row()), "{line}"),
                "retract" => assert!(state.remove(&row()), "{line}"),
                "begin" => {}
                "heartbeat" => assert_eq!(entry["version"], self.version),
                "commit" => {
                    assert_eq!(entry["version"], self.version + 1);
                    (self.state, self.version) = (state.clone(), self.version + 1);
                    ledger.learn(numbers(&state, self.version));
                }
                _ => panic!("the stream failed: {line}"),
            }
        }
        self.version
    }

    /// Checks a query, and the stream up to the same version, which it gives.
    #[track_caller]
    pub(super) fn catch_up(&mut self, daemon: &Daemon, ledger: &Ledger) -> u64 {
        let version = ledger.read(&daemon.http).expect("the daemon answers");
        assert_eq!(self.read_to(version, ledger), version);
        version
    }
}
