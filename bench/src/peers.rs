//! The peers' binaries for each workload, built once and kept in the cache, and what they report.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, anyhow};
use harness::Digest;

use crate::Options;
use crate::measure::Measure;
use crate::process::{self, Caps};
use crate::report::Report;
use crate::workload::{Change, Workload};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Peer {
    FlowLog,
    Ascent,
    Souffle,
}

impl Peer {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::FlowLog => "flowlog",
            Self::Ascent => "ascent",
            Self::Souffle => "souffle",
        }
    }

    fn measures(self) -> &'static [Measure] {
        match self {
            Self::FlowLog => &[Measure::Load, Measure::Update, Measure::Bulk],
            Self::Ascent | Self::Souffle => &[Measure::Run],
        }
    }
}

pub(crate) struct Built {
    pub binary: PathBuf,
    /// The time to compile this program, with the peer's own libraries already built.
    pub seconds: f64,
    pub caps: Caps,
}

pub(crate) struct Peers(HashMap<(Peer, String), Built>);

impl Peers {
    /// A peer that cannot be built is left out, with a note.
    pub(crate) fn build(
        options: &Options,
        workloads: &[Workload],
        cache: &Path,
        report: &Report,
    ) -> Self {
        let souffle = process::run(Command::new("souffle").arg("--version"), "", Caps::NONE);
        let builder =
            Builder { cache, rebuild: options.rebuild, souffle: souffle.ok().map(|it| it.output) };
        let caps = Caps { seconds: options.peer_time, megabytes: options.peer_memory };
        let mut built = HashMap::new();
        for peer in [Peer::FlowLog, Peer::Ascent, Peer::Souffle] {
            if peer == Peer::Souffle && builder.souffle.is_none() {
                report.note("Soufflé is not on PATH.".into());
                continue;
            }
            for workload in workloads {
                let name = &workload.name;
                let wanted = peer.measures().iter().any(|&measure| options.wants(measure, name));
                if !wanted || options.skips(peer.name(), name) {
                    continue;
                }
                match builder.cached(peer, workload) {
                    Ok((binary, seconds)) => {
                        built.insert((peer, name.clone()), Built { binary, seconds, caps });
                    }
                    Err(error) => report.left_out(peer, name, &error.context("it does not build")),
                }
            }
        }
        Self(built)
    }

    pub(crate) fn get(&self, peer: Peer, workload: &Workload) -> Option<&Built> {
        self.0.get(&(peer, workload.name.clone()))
    }
}

struct Builder<'a> {
    cache: &'a Path,
    rebuild: bool,
    /// Soufflé's version.
    souffle: Option<String>,
}

impl Builder<'_> {
    fn cached(&self, peer: Peer, workload: &Workload) -> Result<(PathBuf, f64)> {
        let mut key = Digest::default();
        key.add(&[&self.sources(peer, &workload.program)?], 1);
        let folder = self.cache.join(format!("{}-{:016x}", peer.name(), key.hash));
        let (binary, stamp) = (folder.join("peer"), folder.join("seconds"));
        if self.rebuild || !stamp.exists() {
            eprintln!("building {} for {}", peer.name(), workload.name);
            std::fs::create_dir_all(&folder)?;
            let program = folder.join("program.dl");
            let seconds = if peer == Peer::Souffle {
                std::fs::write(&program, workload.program.to_souffle(".printsize"))?;
                // Without -j it generates no parallel code.
                let mut souffle = Command::new("souffle");
                souffle.args(["-j2", "-o"]).arg(&binary).arg(&program);
                process::run(&mut souffle, "", Caps::NONE)?.seconds
            } else {
                std::fs::write(&program, &workload.text)?;
                self.cargo(peer, &program, &binary)?
            };
            std::fs::write(&stamp, seconds.to_string())?;
        }
        Ok((binary, std::fs::read_to_string(stamp)?.parse()?))
    }

    /// All that a peer's binary is made from.
    fn sources(&self, peer: Peer, program: &plain::Program) -> Result<String> {
        let harness = include_str!("../peers/harness/src/lib.rs");
        Ok(match peer {
            Peer::FlowLog => [
                harness,
                include_str!("../peers/flowlog/Cargo.toml"),
                include_str!("../peers/flowlog/build.rs"),
                include_str!("../peers/flowlog/src/main.rs"),
                &plain::flowlog::text(program),
                &plain::flowlog::glue(program),
            ]
            .concat(),
            Peer::Ascent => [
                harness,
                include_str!("../peers/ascent/Cargo.toml"),
                include_str!("../peers/ascent/src/main.rs"),
                &plain::ascent::source(program).map_err(|error| anyhow!(error))?,
            ]
            .concat(),
            Peer::Souffle => {
                self.souffle.clone().unwrap_or_default() + &program.to_souffle(".printsize")
            }
        })
    }

    fn cargo(&self, peer: Peer, program: &Path, binary: &Path) -> Result<f64> {
        let (package, target) = (format!("peer-{}", peer.name()), self.cache.join("target"));
        let cargo = || {
            let mut cargo = Command::new("cargo");
            cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
            cargo.args(["build", "--release", "--locked", "--package", &package]);
            cargo.arg("--target-dir").arg(&target);
            cargo
        };
        // The sample program brings the libraries in, so that they are not timed.
        let libraries = self.cache.join(format!("target/{package}.libraries"));
        if !libraries.exists() {
            process::run(&mut cargo(), "", Caps::NONE)?;
            std::fs::write(libraries, "")?;
        }
        let built = process::run(cargo().env("PEER_PROGRAM", program), "", Caps::NONE)?;
        std::fs::copy(target.join("release").join(&package), binary)?;
        Ok(built.seconds)
    }
}

/// The `KEY VALUE` lines of FlowLog's or Ascent's binary.
pub(crate) struct Reported(String);

impl Built {
    pub(crate) fn run(
        &self,
        facts: &Path,
        workers: usize,
        transactions: &[Vec<Change>],
    ) -> Result<Reported> {
        let mut input = String::new();
        for changes in transactions {
            for change in changes {
                let sign = if change.insert { '+' } else { '-' };
                input += &format!("{sign}\t{}\t{}\n", change.relation, change.cells());
            }
            input += "\n";
        }
        let mut command = Command::new(&self.binary);
        command.arg(facts).arg(workers.to_string());
        Ok(Reported(process::run(&mut command, &input, self.caps)?.output))
    }
}

impl Reported {
    fn values(&self, key: &str) -> impl Iterator<Item = &str> {
        self.0.lines().filter_map(move |line| line.strip_prefix(key)?.strip_prefix(' '))
    }

    pub(crate) fn numbers(&self, key: &str) -> Vec<f64> {
        self.values(key).filter_map(|value| value.parse().ok()).collect()
    }

    pub(crate) fn number(&self, key: &str) -> Result<f64> {
        self.numbers(key).pop().with_context(|| format!("it reported no `{key}`"))
    }

    /// Each output's name and digest.
    pub(crate) fn digests(&self, key: &str) -> impl Iterator<Item = (&str, &str)> {
        self.values(key).filter_map(|value| value.split_once(' '))
    }
}
