//! `sql`: a program as a SQL script, or as relational algebra.

use std::path::PathBuf;

use tidelog_lang::analysis::{algebra, sql};

use crate::program::SourceArgs;
use crate::terminal::print;

/// Translate a program to SQL: tables, the program's facts, and views
///
/// Linear recursion becomes WITH RECURSIVE. What SQL cannot express is refused, with the reason.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog sql rules.dl | sqlite3 rules.db
  tidelog sql report.dl --format algebra")]
pub(crate) struct Args {
    /// The program's file, or - for standard input
    program: PathBuf,
    #[arg(long, value_enum, default_value = "sql")]
    format: Format,
    #[command(flatten)]
    source: SourceArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    /// A script for SQLite
    Sql,
    /// Relational algebra, for a program without recursion
    Algebra,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let program = args.source.compile(&args.program)?;
    let text = match args.format {
        Format::Sql => sql(&program)?,
        Format::Algebra => algebra(&program)?,
    };
    Ok(print(text.as_bytes())?)
}
