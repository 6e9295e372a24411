//! A kill leaves the page cache whole, so only the system calls can show what a power cut would keep.
//!
//! A volume counts once the manifest lists it, and a commit once the head is written. At both of
//! these moments, and at each answer, all that they rest on must have been synced.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use super::is_snapshot;
use super::ledger::{INSTALLER, Ledger, program};
use crate::harness::*;

const TRACED: &str = "trace=openat,mkdir,mkdirat,rename,renameat,renameat2,write,writev,pwrite64,\
                      pwritev,sendto,sendmsg,ftruncate,fsync,fdatasync";

/// What a sync makes durable: a file's contents, or one entry of a folder.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Change {
    Contents(PathBuf),
    Entry(PathBuf),
}

#[derive(Default)]
struct Disk {
    store: PathBuf,
    /// What is not synced, with the line of the trace at which it last changed.
    unsynced: BTreeMap<Change, usize>,
    existing: Vec<PathBuf>,
    /// The volumes of the last manifest that was written.
    drafted: Vec<PathBuf>,
    listed: Vec<PathBuf>,
    /// Heads synced since the last answer.
    heads: usize,
    answers: u64,
}

/// The volumes that a manifest lists, from its bytes as strace spells them.
fn volumes(spelt: &str) -> Vec<String> {
    let byte = |digits: &str| u8::from_str_radix(digits, 16).unwrap();
    let bytes: Vec<_> = spelt.split("\\x").skip(1).map(byte).collect();
    let numbers = bytes[13..].as_chunks().0.iter().map(|it| u64::from_le_bytes(*it));
    let numbers: Vec<_> = numbers.collect();
    let (checkpoint, logs) = numbers.split_at(3 * usize::from(bytes[12]));
    let logs = logs[1..].iter().step_by(4).map(|id| format!("log-{id:08}"));
    logs.chain(checkpoint.first().map(|id| format!("checkpoint-{id:08}"))).collect()
}

impl Disk {
    /// Takes a call that succeeded, with the lines at which it began and ended.
    fn call(&mut self, call: &str, began: usize, ended: usize) {
        let (name, arguments) = call.split_once('(').unwrap();
        let strings: Vec<_> = arguments.split('"').skip(1).step_by(2).collect();
        let file = PathBuf::from(arguments.split(['<', '>']).nth(1).unwrap_or_default());
        match name {
            "fsync" | "fdatasync" => {
                self.heads += usize::from(file == self.store.join("head"));
                self.unsynced.retain(|change, changed| match change {
                    Change::Contents(path) => *path != file || *changed > began,
                    Change::Entry(path) => path.parent() != Some(&file) || *changed > began,
                });
            }
            "openat" if !arguments.contains("O_CREAT") => {}
            "openat" | "mkdir" | "mkdirat" => {
                let path = PathBuf::from(strings[0]);
                if !self.existing.contains(&path) {
                    self.existing.push(path.clone());
                    self.unsynced.insert(Change::Entry(path), ended);
                }
            }
            "rename" | "renameat" | "renameat2" => {
                let [from, to] = [strings[0], strings[1]].map(PathBuf::from);
                if to == self.store.join("manifest") {
                    self.listed.clone_from(&self.drafted);
                    self.require_volumes(call);
                }
                self.unsynced.remove(&Change::Entry(from.clone()));
                self.existing.retain(|it| *it != from);
                assert!(!self.unsynced.contains_key(&Change::Contents(from)), "unsynced: {call}");
                self.unsynced.insert(Change::Entry(to), ended);
            }
            // sled blanks a volume's free space when it opens one to read it, beside the commits.
            "pwrite64" if strings[0] == "\\x00".repeat(4096) => {}
            _ if file.starts_with(&self.store) => {
                if file == self.store.join("manifest.new") {
                    let names = volumes(strings[0]);
                    self.drafted = names.iter().map(|name| self.store.join(name)).collect();
                } else if file == self.store.join("head") && self.answers > 0 {
                    self.require_volumes(call);
                    self.require(call, |path| path == self.store.join("manifest"));
                }
                self.unsynced.insert(Change::Contents(file), ended);
            }
            _ if arguments.contains("\"listening on") => {
                self.require(call, |path| self.store.starts_with(path));
                self.answer(call);
            }
            _ if arguments.contains("\"HTTP/1.1 200") => self.answer(call),
            _ => {}
        }
    }

    fn answer(&mut self, call: &str) {
        assert!(std::mem::take(&mut self.heads) > 0, "no head was synced before {call}");
        self.require(call, |path| path == self.store.join("head"));
        self.answers += 1;
    }

    /// All but sled's snapshots, which it makes again from `db`: the kill rounds remove them.
    fn require_volumes(&self, call: &str) {
        let is_listed = |path: &Path| self.listed.iter().any(|volume| path.starts_with(volume));
        self.require(call, |path| is_listed(path) && !is_snapshot(path));
    }

    fn require(&self, call: &str, is_needed: impl Fn(&Path) -> bool) {
        for (change @ (Change::Contents(path) | Change::Entry(path)), line) in &self.unsynced {
            assert!(!is_needed(path), "{change:?} of line {line} is not synced before {call}");
        }
    }

    /// Threads overlap, so a call may begin on one line and end on another.
    fn read(&mut self, trace: &str) {
        let mut unfinished = HashMap::new();
        for (line, text) in (1..).zip(trace.lines()) {
            let (thread, text) = text.split_once(' ').unwrap();
            let (began, call) = match text.trim_start().split_once(" resumed>") {
                Some((_, end)) => unfinished.remove(thread).map(|(at, start)| (at, start + end)),
                None => Some((line, text.trim_start().to_owned())),
            }
            .unwrap();
            if let Some(start) = call.strip_suffix(" <unfinished ...>") {
                unfinished.insert(thread, (line, start.to_owned()));
            } else if call.rsplit_once(" = ").is_some_and(|it| !it.1.starts_with(['-', '?'])) {
                self.call(&call, began, line);
            }
        }
    }
}

#[test]
#[ignore = "needs strace"]
fn every_file_and_folder_is_synced_before_an_answer_rests_on_it() {
    let (sandbox, ledger) = (Sandbox::with(&[("program.dl", &program(0))]), Ledger::default());
    let store = sandbox.path("").canonicalize().unwrap().join("new/data");
    // With -D the daemon is this test's own child, and strace ends with it.
    let strace = ["-D", "-f", "-qq", "-y", "-x", "-s", "4096", "-e", TRACED, "-o", "trace"];
    let serve = ["serve", "program.dl", "--listen", "127.0.0.1:0", "--data"];
    let args = [&strace[..], &[binary()], &serve, &[store.to_str().unwrap()]].concat();
    let mut daemon = Daemon::adopt(&sandbox, sandbox.call("strace", &args).spawn());
    let writes = 150;
    for number in 0..writes {
        let writer = if number % 40 == 5 { INSTALLER } else { 2 };
        assert!(ledger.write(&daemon.http, writer).unwrap());
    }
    daemon.stop();

    let mut disk = Disk { store, ..Disk::default() };
    disk.read(&sandbox.read("trace"));
    assert_eq!(disk.answers, 1 + writes);
    let has = |kind| disk.listed.iter().any(|it| it.to_str().unwrap().contains(kind));
    assert!(has("/checkpoint-") && disk.listed.len() > 2, "too little happened: {:?}", disk.listed);
}
