//! `install`: new rules for a running daemon.

use std::path::PathBuf;

use anyhow::Context;
use tidelog_daemon::api;
use tidelog_lang::{Dialect, Options, Program};
use ureq::http::Method;

use crate::client::{Client, ClientArgs, Query};
use crate::output::FormatName;
use crate::program::{SourceArgs, name};
use crate::terminal::{note, say};

/// Replace the rules of a running daemon, keeping its facts
///
/// Included files are read here and sent along; the daemon reads none. The old views serve reads
/// until the new ones are ready, and subscribers get the difference.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog install rules.dl
  tidelog install rules.dl -I lib --drop")]
pub(crate) struct Args {
    /// The program's file, or - for standard input
    program: PathBuf,
    /// Delete the facts of base relations that the program removes or retypes
    #[arg(long)]
    drop: bool,
    /// Check that the program would be accepted, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Refuse unless the daemon is at version V
    #[arg(long, value_name = "V")]
    if_version: Option<u64>,
    /// With json, print the daemon's answer
    #[arg(long)]
    format: Option<FormatName>,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    client: ClientArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let text = args.source.bundle(&args.program)?;
    let mut query = vec![("name", name(&args.program))];
    query.extend(args.drop.then(|| ("drop", true.to_string())));
    query.extend(args.dry_run.then(|| ("dry_run", true.to_string())));
    query.extend(args.if_version.map(|version| ("if_version", version.to_string())));
    let answer = put(&args.client.connect()?, &text, &query)?;
    if matches!(args.format, Some(FormatName::Json | FormatName::Jsonl)) {
        return Ok(say(serde_json::to_string(&answer)?)?);
    }
    answer.warnings.iter().for_each(note);
    let outcome = match (answer.changed, args.dry_run) {
        (false, _) => "this program is installed already",
        (true, true) => "the program would be accepted; nothing was changed",
        (true, false) => "installed",
    };
    Ok(say(format_args!("version {}: {outcome}", answer.version))?)
}

pub(crate) fn put(client: &Client, text: &str, query: Query) -> anyhow::Result<api::Installed> {
    client.send(Method::PUT, "/v1/program", query, "text/plain; charset=utf-8", text)?.json()
}

/// The program that a daemon runs.
pub(crate) struct Installed {
    pub(crate) text: String,
    pub(crate) dialect: Option<Dialect>,
}

impl Installed {
    pub(crate) fn fetch(client: &Client) -> anyhow::Result<Self> {
        let reply = client.get("/v1/program", &[])?;
        let dialect = reply.header("tidelog-dialect").and_then(|it| it.parse().ok());
        Ok(Self { text: reply.text()?, dialect })
    }

    pub(crate) fn compile(&self) -> anyhow::Result<Program> {
        let options = Options { dialect: self.dialect, ..Options::default() };
        let compiled = tidelog_lang::compile("program", &self.text, &options, None);
        Ok(compiled.context("this release cannot read the daemon's program")?.0)
    }
}
