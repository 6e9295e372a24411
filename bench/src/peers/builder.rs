//! Compiles the peers' binaries into the cache, and times that.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, anyhow, bail};
use harness::Digest;

use super::Peer;
use crate::process::{self, Caps};
use crate::workload::Workload;

pub(super) struct Builder<'a> {
    pub cache: &'a Path,
    pub rebuild: bool,
    /// Soufflé's version.
    pub souffle: Option<String>,
}

impl Builder<'_> {
    pub(super) fn cached(&self, peer: Peer, workload: &Workload) -> Result<(PathBuf, f64)> {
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

    /// It has no program to key the cache by, so Cargo decides whether it is up to date.
    pub(super) fn hand_written(&self, peer: Peer) -> Result<(PathBuf, f64)> {
        eprintln!("building {}", peer.name());
        let (mut cargo, binary) = self.cargo_build(peer);
        Ok((binary, process::run(&mut cargo, "", Caps::NONE)?.seconds))
    }

    /// All that a peer's binary is made from.
    fn sources(&self, peer: Peer, program: &plain::Program) -> Result<String> {
        let harness = include_str!("../../peers/harness/src/lib.rs");
        Ok(match peer {
            Peer::FlowLog => [
                harness,
                include_str!("../../peers/flowlog/Cargo.toml"),
                include_str!("../../peers/flowlog/build.rs"),
                include_str!("../../peers/flowlog/src/main.rs"),
                &plain::flowlog::text(program),
                &plain::flowlog::glue(program),
            ]
            .concat(),
            Peer::Ascent => [
                harness,
                include_str!("../../peers/ascent/Cargo.toml"),
                include_str!("../../peers/ascent/src/main.rs"),
                &plain::ascent::source(program).map_err(|error| anyhow!(error))?,
            ]
            .concat(),
            Peer::Souffle => {
                self.souffle.clone().unwrap_or_default() + &program.to_souffle(".printsize")
            }
            Peer::Differential | Peer::Embedded => bail!("it is not made from a program"),
        })
    }

    /// The command that builds a peer's crate, and where it leaves the binary.
    fn cargo_build(&self, peer: Peer) -> (Command, PathBuf) {
        let (package, target) = (format!("peer-{}", peer.name()), self.cache.join("target"));
        let mut cargo = Command::new("cargo");
        cargo.current_dir(env!("CARGO_MANIFEST_DIR"));
        cargo.args(["build", "--release", "--locked", "--package", &package]);
        cargo.arg("--target-dir").arg(&target);
        (cargo, target.join("release").join(package))
    }

    fn cargo(&self, peer: Peer, program: &Path, binary: &Path) -> Result<f64> {
        let (mut cargo, output) = self.cargo_build(peer);
        // The sample program brings the libraries in, so that they are not timed.
        let libraries = self.cache.join(format!("target/peer-{}.libraries", peer.name()));
        if !libraries.exists() {
            process::run(&mut cargo, "", Caps::NONE)?;
            std::fs::write(libraries, "")?;
        }
        let built = process::run(cargo.env("PEER_PROGRAM", program), "", Caps::NONE)?;
        std::fs::copy(output, binary)?;
        Ok(built.seconds)
    }
}
