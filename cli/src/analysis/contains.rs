//! `contains`: whether one positive program is uniformly contained in another.

use std::path::PathBuf;

use serde_json::json;
use tidelog_lang::analysis::{CounterExample, uniformly_contained};

use super::ReportFormat;
use crate::program::{SourceArgs, name};
use crate::terminal::say;

/// Decide whether P2 derives all that P1 does, whatever rows the relations start with
///
/// This is uniform containment, for programs without negation, comparisons, aggregates or
/// expressions. Prints yes, or no and a database that shows it. Both are answers: the status is 0.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog contains linear.dl doubling.dl")]
pub(crate) struct Args {
    /// The program that may be contained
    p1: PathBuf,
    /// The program that may contain it
    p2: PathBuf,
    #[arg(long, value_enum, default_value = "text")]
    format: ReportFormat,
    #[command(flatten)]
    source: SourceArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (first, second) = (args.source.compile(&args.p1)?, args.source.compile(&args.p2)?);
    match (args.format, uniformly_contained(&first, &second)?) {
        (ReportFormat::Json, example) => {
            say(json!({ "contained": example.is_none(), "counter_example": example }))?;
        }
        (ReportFormat::Text, None) => say("yes")?,
        (ReportFormat::Text, Some(CounterExample { database, fact, rule, file, line })) => {
            say(if database.is_empty() {
                "no\nOn the empty database"
            } else {
                "no\nOn the database"
            })?;
            database.iter().try_for_each(|fact| say(format_args!("  {fact}.")))?;
            let (p1, p2) = (name(&args.p1), name(&args.p2));
            say(format_args!(
                "{p1} derives {fact}, and {p2} does not. The rule is at {file}:{line}:"
            ))?;
            say(format_args!("  {rule}"))?;
        }
    }
    Ok(())
}
