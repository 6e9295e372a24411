//! The peers' binaries for each workload and shape, built once and kept in the cache, and what they report.

mod builder;

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use self::builder::Builder;
use crate::Options;
use crate::measure::Measure;
use crate::process::{self, Caps};
use crate::report::Report;
use crate::shapes::SHAPES;
use crate::workload::{Change, Workload, cells};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Peer {
    FlowLog,
    Ascent,
    Souffle,
    Differential,
    /// Tidelog itself, as a library.
    Embedded,
}

impl Peer {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::FlowLog => "flowlog",
            Self::Ascent => "ascent",
            Self::Souffle => "souffle",
            Self::Differential => "differential",
            Self::Embedded => "embedded",
        }
    }

    fn measures(self) -> &'static [Measure] {
        match self {
            Self::FlowLog => &[Measure::Load, Measure::Update, Measure::Bulk],
            Self::Ascent | Self::Souffle => &[Measure::Run],
            Self::Differential => &[Measure::Shapes],
            Self::Embedded => &[Measure::Embedded],
        }
    }
}

pub(crate) struct Built {
    pub binary: PathBuf,
    /// The time to compile this program, with the peer's own libraries already built.
    pub seconds: f64,
    pub caps: Caps,
    /// The last argument, for a binary that takes any shape or program.
    subject: Option<OsString>,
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
        for peer in [Peer::FlowLog, Peer::Ascent, Peer::Souffle, Peer::Embedded] {
            if peer == Peer::Souffle && builder.souffle.is_none() && !workloads.is_empty() {
                report.note("Soufflé is not on PATH.".into());
                continue;
            }
            for workload in workloads {
                let name = &workload.name;
                let wanted = peer.measures().iter().any(|&measure| options.wants(measure, name));
                if !wanted || options.skips(peer.name(), name) {
                    continue;
                }
                let subject =
                    (peer == Peer::Embedded).then(|| workload.folder.join("program.dl").into());
                let made = if subject.is_some() {
                    builder.hand_written(peer)
                } else {
                    builder.cached(peer, workload)
                };
                match made {
                    Ok((binary, seconds)) => {
                        built
                            .insert((peer, name.clone()), Built { binary, seconds, caps, subject });
                    }
                    Err(error) => report.left_out(peer, name, &error.context("it does not build")),
                }
            }
        }
        let peer = Peer::Differential;
        let shapes = SHAPES.iter().filter(|shape| shape.peer_view.is_some());
        let mut names: Vec<&str> =
            shapes.filter(|shape| options.wants_shape(shape)).map(|shape| shape.name).collect();
        names.retain(|name| !options.skips(peer.name(), name));
        match (!names.is_empty()).then(|| builder.hand_written(peer)) {
            None => {}
            Some(Ok((binary, seconds))) => built.extend(names.into_iter().map(|name| {
                let built =
                    Built { binary: binary.clone(), seconds, caps, subject: Some(name.into()) };
                ((peer, name.to_owned()), built)
            })),
            Some(Err(error)) => {
                report.left_out(peer, "shapes", &error.context("it does not build"))
            }
        }
        Self(built)
    }

    /// `name` is a workload's or a shape's.
    pub(crate) fn get(&self, peer: Peer, name: &str) -> Option<&Built> {
        self.0.get(&(peer, name.to_owned()))
    }
}

/// The `KEY VALUE` lines of a binary in `peers/`.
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
                input += &format!("{sign}\t{}\t{}\n", change.relation, cells(&change.row));
            }
            input += "\n";
        }
        let mut command = Command::new(&self.binary);
        command.arg(facts).arg(workers.to_string()).args(&self.subject);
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
