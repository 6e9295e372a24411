//! `explain`: the plan of a program.

use std::path::PathBuf;

use tidelog_lang::plan::{Upkeep, explain, explain_dot};

use crate::program::SourceArgs;
use crate::terminal::say;

/// Print the joins and indexes that a program compiles to
///
/// Each rule has a chain of lookups for each atom that can change. The order shown is the one for
/// relations of unknown size: a daemon plans again from the real sizes, and `status --rules` lists
/// the indexes that it built.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog explain rules.dl
  tidelog explain --once analysis.dl
  tidelog explain rules.dl --format dot | dot -Tsvg > dataflow.svg")]
pub(crate) struct Args {
    /// The program's file, or - for standard input
    program: PathBuf,
    /// The plan of `run`, which follows no changes
    #[arg(long)]
    once: bool,
    /// Chains of steps, or the dataflow graph for Graphviz
    #[arg(long, value_enum, default_value_t = Format::Text)]
    format: Format,
    #[command(flatten)]
    source: SourceArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Dot,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let (program, upkeep) = match args.once {
        true => (args.source.compile_quietly(&args.program, true)??.0, Upkeep::Once),
        false => (args.source.compile_held(&args.program)?, Upkeep::Maintained),
    };
    let text = match args.format {
        Format::Text => explain(&program, upkeep),
        Format::Dot => explain_dot(&program, upkeep),
    };
    Ok(say(text.trim_end())?)
}
