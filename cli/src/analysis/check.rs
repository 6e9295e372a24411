//! `check`: a program's errors, or its class, strata and warnings.

use std::path::PathBuf;

use anyhow::bail;
use serde_json::json;
use tidelog_lang::Diagnostics;
use tidelog_lang::analysis::{Kind, Warning, analyse};

use super::ReportFormat;
use crate::exit::Exit;
use crate::program::SourceArgs;
use crate::terminal::{note, print, say};

/// Check a program, and say what can be known of it without data
///
/// Prints its dialect, class, relations and strata. Warns of views that are always empty, of
/// redundant rules and atoms, and of recursion that is bounded.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog check rules.dl
  tidelog check rules.dl --format json --deny-warnings")]
pub(crate) struct Args {
    /// The program's file, or - for standard input
    program: PathBuf,
    #[arg(long, value_enum, default_value = "text")]
    format: ReportFormat,
    /// Look for a bound on recursion up to this many stages
    #[arg(long, value_name = "N", default_value_t = 4)]
    depth: usize,
    /// Exit with status 1 if there is a warning
    #[arg(long)]
    deny_warnings: bool,
    #[command(flatten)]
    source: SourceArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (program, warnings) = match args.source.compile_leniently(&args.program)? {
        Err(errors) if args.format == ReportFormat::Json => {
            say(json!({ "errors": errors }))?;
            bail!(Exit::Refused);
        }
        compiled => compiled?,
    };
    let mut report = analyse(&program, args.depth);
    let own = warnings.0.into_iter().map(|diagnostic| Warning { kind: Kind::Compiler, diagnostic });
    report.warnings.splice(..0, own);
    if args.format == ReportFormat::Json {
        say(serde_json::to_string(&report)?)?;
    } else {
        if !report.warnings.is_empty() {
            note(Diagnostics(report.warnings.iter().map(|it| it.diagnostic.clone()).collect()));
        }
        print(report.to_string().as_bytes())?;
    }
    if args.deny_warnings && !report.warnings.is_empty() {
        bail!(Exit::Refused);
    }
    Ok(())
}
