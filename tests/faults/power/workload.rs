//! Random transactions and installs, one at a time, and what the store must hold after each.

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write as _;

use fastrand::Rng;
use tidelog_lang::{Row, Value};
use tidelog_storage::Table;

use super::state::State;
use crate::harness::*;

/// Little history, so that logs are removed too.
pub(super) const FLAGS: [&str; 4] = ["--follow", "in.log", "--retain-bytes", "1M"];
const TEXT_BYTES: usize = 1_000;
/// More rows than this are retracted, which brings checkpoints about.
const MOST_ROWS: usize = 300;

#[derive(Clone, Default)]
struct Version {
    rows: Vec<Row>,
    edition: u64,
    /// The length of the followed log.
    followed: u64,
}

pub(super) struct Workload {
    versions: Vec<Version>,
    next_key: i64,
    /// The rows' texts are cut from it, and do not compress.
    noise: String,
    log: File,
}

fn program(edition: u64) -> String {
    format!("v(K) :- t(K, \"edition {edition}\").\n")
}

impl Workload {
    /// Writes `program.dl` and `in.log`.
    pub(super) fn new(sandbox: &Sandbox, random: &mut Rng) -> Self {
        sandbox.write("program.dl", program(0));
        let log = File::options().append(true).open(sandbox.write("in.log", "")).unwrap();
        let noise = (0..200 * TEXT_BYTES).map(|_| random.alphanumeric()).collect();
        Self { versions: vec![Version::default()], next_key: 0, noise, log }
    }

    pub(super) fn version(&self) -> u64 {
        self.versions.len() as u64 - 1
    }

    /// Makes the next version, and waits until the daemon tells of it.
    pub(super) fn step(&mut self, daemon: &Daemon, random: &mut Rng) {
        let mut next = self.versions.last().unwrap().clone();
        match random.u8(..8) {
            0 => {
                next.edition += 1;
                daemon.http.request("PUT", "/v1/program", &program(next.edition)).unwrap().ok();
            }
            1 | 2 => {
                let changes = self.transaction(&mut next.rows, random);
                self.log.write_all(changes.as_bytes()).unwrap();
                next.followed += changes.len() as u64;
            }
            _ => _ = daemon.http.post("/v1/changes", self.transaction(&mut next.rows, random)).ok(),
        }
        self.versions.push(next);
        self.await_version(daemon);
    }

    pub(super) fn await_version(&self, daemon: &Daemon) {
        let version = || daemon.http.get("/v1/query", &[("q", "v")]).ok()["version"].clone();
        eventually("the workload's version", || version() == self.version());
    }

    fn transaction(&mut self, rows: &mut Vec<Row>, random: &mut Rng) -> String {
        let mut changes = String::new();
        if rows.len() > MOST_ROWS {
            rows.clear();
            changes += "-t(_, _).\n";
        } else if !rows.is_empty() && random.bool() {
            writeln!(changes, "-t({}, _).", rows.remove(random.usize(..rows.len()))[0]).unwrap();
        }
        for _ in 0..[1, 1, 2, 5, 20, 60, 120, 250, 700][random.usize(..9)] {
            let key = self.next_key;
            self.next_key += 1;
            let text = &self.noise[key as usize % 200 * TEXT_BYTES..][..TEXT_BYTES];
            writeln!(changes, r#"{{"op":"insert","relation":"t","row":[{key},"{text}"]}}"#)
                .unwrap();
            rows.push(vec![Value::Int(key), Value::string(text)]);
        }
        changes + "commit\n"
    }

    /// Forgets the versions after this one, as a power cut has.
    pub(super) fn go_back_to(&mut self, version: u64) {
        self.versions.truncate(version as usize + 1);
        self.log.set_len(self.versions[version as usize].followed).unwrap();
    }

    /// Whether a store has the facts and the program of its version.
    pub(super) fn allows(&self, state: &State) -> bool {
        let Some(text) = &state.program else { return *state == State::default() };
        self.versions.get(state.version as usize).is_some_and(|version| {
            let facts = state.tables.get(&Table::Facts("t".into())).map_or(&[][..], |rows| rows);
            facts == version.rows
                && text.contains(&format!("\"edition {}\"", version.edition))
                && (version.followed == 0 || state.positions.contains_key("in.log"))
        })
    }
}
