//! The commands that read a program and need no daemon, other than `run` and `explain`.

pub(crate) mod check;
pub(crate) mod contains;
pub(crate) mod graph;
pub(crate) mod sql;
pub(crate) mod stages;

/// How a command that reports prints.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum ReportFormat {
    Text,
    Json,
}
