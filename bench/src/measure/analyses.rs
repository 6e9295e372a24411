//! Other people's programs: `run` beside a peer, and then single facts retracted and put back under `serve`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use harness::Digest;
use serde_json::{Value, json};

use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;
use crate::process::{self, Caps, Finished};
use crate::report::percentile;

const CHANGED_FACTS: usize = 200;

/// A folder with an `analysis.json`. See the README.
struct Analysis {
    name: String,
    folder: PathBuf,
    settings: Value,
}

pub(super) fn measure(bench: &Bench) -> Result<()> {
    let Some(all) = &bench.options.analyses else { return Ok(()) };
    let mut folders = all.read_dir()?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    folders.sort();
    for folder in folders {
        let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let Ok(text) = std::fs::read(folder.join("analysis.json")) else { continue };
        if !bench.options.skips("analyses", &name) {
            let analysis = Analysis {
                name,
                folder: folder.canonicalize()?,
                settings: serde_json::from_slice(&text)?,
            };
            super::attempt(bench, &analysis.name, "run", || analysis.run(bench));
            if !bench.options.skips("update", &analysis.name) {
                super::attempt(bench, &analysis.name, "update", || analysis.serve(bench));
            }
        }
    }
    Ok(())
}

impl Analysis {
    fn words(&self, key: &str) -> impl Iterator<Item = &str> {
        self.settings[key].as_array().into_iter().flatten().filter_map(Value::as_str)
    }

    /// Runs a command that takes Soufflé's flags, and gives the digest of each file that it wrote.
    fn evaluate(
        &self,
        bench: &Bench,
        command: &mut Command,
    ) -> Result<(Finished, BTreeMap<String, String>)> {
        let out = tempfile::tempdir_in(&bench.scratch)?;
        command.current_dir(&self.folder).args(self.words("arguments")).args(["-w", "-F", "facts"]);
        command.arg(format!("-j{}", bench.options.workers)).arg("-D").arg(out.path());
        Ok((process::run(command, "", Caps::NONE)?, digests(out.path())?))
    }

    fn run(&self, bench: &Bench) -> Result<()> {
        let (report, name) = (&bench.report, &self.name);
        for _ in 0..bench.options.repeats {
            let mut run = Command::new(std::path::absolute(&bench.tidelog)?);
            let (finished, own) =
                self.evaluate(bench, run.arg("run").args(self.words("tidelog")))?;
            report.record("analysis.run", name, finished.seconds);
            report.record("analysis.run.peak", name, finished.peak_bytes);
            if bench.options.skips("souffle", name) {
                continue;
            }
            let mut words = self.words("peer");
            let (finished, theirs) = match words.next() {
                None => self.evaluate(bench, &mut Command::new("souffle"))?,
                Some(peer) => {
                    let mut peer = Command::new(peer);
                    let finished =
                        process::run(peer.args(words).current_dir(&self.folder), "", Caps::NONE)?;
                    (finished, digests(&self.folder.join("answers"))?)
                }
            };
            report.record("analysis.peer", name, finished.seconds);
            report.record("analysis.peer.peak", name, finished.peak_bytes);
            let common =
                own.iter().filter_map(|(file, digest)| Some((file, digest, theirs.get(file)?)));
            let differs =
                |file: &str| self.words("differ").any(|other| other == "*" || other == file);
            for (file, own, theirs) in common.filter(|(file, ..)| !differs(file)) {
                report.answer(format!("{file} of {name}"), "tidelog run", own.clone());
                report.answer(format!("{file} of {name}"), "the peer", theirs.clone());
            }
        }
        Ok(())
    }

    fn serve(&self, bench: &Bench) -> Result<()> {
        let (report, name) = (&bench.report, &self.name);
        let arguments: Vec<_> = self.words("arguments").chain(self.words("tidelog")).collect();
        let mut daemon = Daemon::start_in(bench, &self.folder, &arguments)?;
        report.record("analysis.load", name, daemon.ready_seconds);
        report.record("analysis.load.peak", name, daemon.peak_bytes()?);
        let (facts, loaded) = (random_facts(bench, &daemon)?, views(&daemon)?);
        let request = |op: &str, facts: &[Value]| {
            let change = |fact: &Value| json!({"op": op, "relation": fact[0], "row": fact[1]});
            let body = json!({"changes": facts.iter().map(change).collect::<Vec<_>>()});
            Request::with_body("POST", "/v1/transactions", "application/json", &body.to_string())
        };
        let (mut connection, mut times) = (daemon.connect()?, Vec::new());
        for fact in facts.chunks(1) {
            for op in ["retract", "insert"] {
                times.push(
                    connection
                        .call(&request(op, fact))
                        .with_context(|| format!("{op} {}", fact[0]))?,
                );
            }
        }
        report.record("analysis.update.p50", name, percentile(&times, 0.5));
        report.record("analysis.update.max", name, percentile(&times, 1.0));

        // A restart evaluates the stored facts afresh.
        let restored = views(&daemon)?;
        connection.call_within(&request("retract", &facts), Duration::from_secs(600))?;
        let maintained = views(&daemon)?;
        daemon.restart()?;
        for (state, views) in
            [("all", [restored, loaded]), ("fewer", [maintained, views(&daemon)?])]
        {
            for (engine, views) in ["tidelog, maintained", "tidelog, afresh"].into_iter().zip(views)
            {
                for (view, digest) in views {
                    report.answer(
                        format!("`{view}` of {name}, from {state} facts"),
                        engine,
                        digest,
                    );
                }
            }
        }
        Ok(())
    }
}

fn digests(folder: &Path) -> Result<BTreeMap<String, String>> {
    let mut digests = BTreeMap::new();
    for entry in folder.read_dir().with_context(|| folder.display().to_string())? {
        let (entry, mut digest) = (entry?, Digest::default());
        String::from_utf8_lossy(&std::fs::read(entry.path())?)
            .lines()
            .for_each(|line| digest.add(&[&line], 1));
        digests.insert(entry.file_name().to_string_lossy().into_owned(), digest.to_string());
    }
    Ok(digests)
}

/// The name and size of each relation whose status has `value` at `key`.
fn relations(daemon: &Daemon, key: &str, value: Value) -> Result<Vec<(String, u64)>> {
    let status = daemon.status()?;
    let chosen = status["relations"]
        .as_array()
        .into_iter()
        .flatten()
        .filter(|relation| relation[key] == value);
    let describe = |relation: &Value| {
        Some((relation["name"].as_str()?.to_owned(), relation["rows"].as_u64()?))
    };
    chosen.map(describe).collect::<Option<_>>().context("the status has no relations")
}

/// The digest of each output, and the size of each other view.
fn views(daemon: &Daemon) -> Result<BTreeMap<String, String>> {
    let sizes = relations(daemon, "kind", json!("view"))?.into_iter();
    let mut views: BTreeMap<_, _> = sizes.map(|(name, rows)| (name, rows.to_string())).collect();
    for (name, _) in relations(daemon, "output", json!(true))? {
        let mut digest = Digest::default();
        daemon.rows(&name, |line| digest.add(&[&line], 1))?;
        views.insert(name, digest.to_string());
    }
    Ok(views)
}

/// Each is a relation and a row. Every stored fact is as likely as any other.
fn random_facts(bench: &Bench, daemon: &Daemon) -> Result<Vec<Value>> {
    let (bases, mut connection) = (relations(daemon, "kind", json!("base"))?, daemon.connect()?);
    let places =
        bases.iter().flat_map(|(name, rows)| (0..*rows as usize).map(move |row| (name, row)));
    let mut random = Rng::with_seed(bench.options.data.seed);
    let (mut chosen, mut facts) = (random.choose_multiple(places, CHANGED_FACTS), Vec::new());
    chosen.sort();
    for places in chosen.chunk_by(|a, b| a.0 == b.0) {
        connection.call(&Request::query(&json!({"q": places[0].0})))?;
        let answer = connection.json()?;
        facts.extend(places.iter().map(|&(name, row)| json!([name, answer["rows"][row]])));
    }
    random.shuffle(&mut facts);
    Ok(facts)
}
