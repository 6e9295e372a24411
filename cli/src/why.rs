//! `why` and `why-not`. The daemon writes each format, so a deep proof is never parsed here.

use std::time::Duration;

use anyhow::bail;
use clap::ValueEnum;
use serde_json::Value as Json;
use tidelog_daemon::api::WARNINGS_HEADER;
use tidelog_lang::proof::WhyNot;

use crate::analysis::ReportFormat;
use crate::client::{Client, ClientArgs, Query};
use crate::exit::Exit;
use crate::limits::duration;
use crate::request::{AssumeArgs, Parameters};
use crate::terminal::{print, say, warn};

/// Show a proof of a fact, at the current version
///
/// The fact is the root, each inner node is an instance of a rule, and the leaves are base facts,
/// absent facts and aggregates. The status is 1 if the fact does not hold.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog why 'path(1, 3)'
  tidelog why 'reads(alice, payroll)' --depth 2
  tidelog why 'path(1, 3)' --format dot | dot -Tsvg > proof.svg")]
pub(crate) struct Args {
    #[command(flatten)]
    question: Question,
    #[arg(long, value_enum, default_value = "tree")]
    format: Format,
    /// Show at most this many levels of rules
    #[arg(long, value_name = "N")]
    depth: Option<usize>,
    /// Show at most this many rule instances, those nearest the root; 0 for all [default: 10000]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

/// Show how far each rule gets towards a fact that does not hold, and what blocks it
///
/// The status is 1 if the fact holds after all.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog why-not 'path(3, 1)'
  tidelog why-not 'reads(bob, payroll)' --format json")]
pub(crate) struct NotArgs {
    #[command(flatten)]
    question: Question,
    #[arg(long, value_enum, default_value = "text")]
    format: ReportFormat,
}

#[derive(clap::Args)]
#[command(about = None, long_about = None)]
struct Question {
    /// A fact with no variables, such as 'path(1, 3)'
    fact: String,
    /// Give up after this long, such as 500ms or 1m [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    timeout: Option<Duration>,
    #[command(flatten)]
    parameters: Parameters,
    #[command(flatten)]
    assume: AssumeArgs,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    #[value(alias = "text")]
    Tree,
    Json,
    Dot,
}

impl Question {
    fn ask(&self, path: &str, mut query: Vec<(&str, String)>) -> anyhow::Result<String> {
        query.push(("q", self.fact.clone()));
        if let Some(row) = self.parameters.row() {
            query.push(("params", serde_json::to_string(&row)?));
        }
        if let assumed @ [_, ..] = &self.assume.changes()[..] {
            query.push(("assume", serde_json::to_string(assumed)?));
        }
        query.extend(self.timeout.map(|it| ("timeout", it.as_secs_f64().to_string())));
        explanation(&self.client.connect()?, path, &query)
    }
}

/// The text of an explanation. The warnings about the question go to standard error.
pub(crate) fn explanation(client: &Client, path: &str, query: Query) -> anyhow::Result<String> {
    let reply = client.get(path, query)?;
    if let Some(header) = reply.header(WARNINGS_HEADER) {
        warn(&serde_json::from_str::<Vec<String>>(header)?);
    }
    reply.text()
}

pub(crate) fn why(args: Args) -> anyhow::Result<()> {
    let mut query =
        Vec::from_iter(args.format.to_possible_value().map(|it| ("format", it.get_name().into())));
    query.extend(args.depth.map(|it| ("depth", it.to_string())));
    query.extend(args.limit.map(|it| ("limit", it.to_string())));
    Ok(print(args.question.ask("/v1/why", query)?.as_bytes())?)
}

pub(crate) fn why_not(args: NotArgs) -> anyhow::Result<()> {
    let reply: Json = serde_json::from_str(&args.question.ask("/v1/why-not", Vec::new())?)?;
    let answer: WhyNot = serde_json::from_value(reply.clone())?;
    match args.format {
        ReportFormat::Json => say(reply)?,
        ReportFormat::Text => print(answer.to_string().as_bytes())?,
    }
    if answer.holds {
        bail!(Exit::Refused);
    }
    Ok(())
}
