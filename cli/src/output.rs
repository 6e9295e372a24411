//! `--format`: how rows and changes are printed.

use std::io::{self, Stdout, Write};

use tidelog_formats::{Format, Layout, Op, RowWriter, Spelling};
use tidelog_lang::{Pattern, Row, Term, Value, parse_pattern};

use crate::terminal::{is_terminal, say};

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum FormatName {
    Table,
    Tsv,
    Csv,
    Json,
    Jsonl,
    Datalog,
}

impl From<FormatName> for Format {
    fn from(name: FormatName) -> Self {
        match name {
            FormatName::Table => Self::Table,
            FormatName::Tsv => Self::Tsv,
            FormatName::Csv => Self::Csv,
            FormatName::Json => Self::Json,
            FormatName::Jsonl => Self::JsonLines,
            FormatName::Datalog => Self::Datalog,
        }
    }
}

/// The flags of every command that prints rows.
#[derive(Clone, Default, clap::Args)]
#[command(about = None, long_about = None)]
pub(crate) struct OutputArgs {
    /// How to print rows [default: table on a terminal, else tsv]
    #[arg(long, help_heading = "Output")]
    pub(crate) format: Option<FormatName>,
    /// Print the column names first [default: in a table and in CSV]
    #[arg(long, overrides_with = "no_header", help_heading = "Output")]
    header: bool,
    /// Leave the column names out
    #[arg(long, help_heading = "Output")]
    no_header: bool,
    /// Put ' before text that a spreadsheet would run as a formula, in CSV and TSV
    #[arg(long, help_heading = "Output")]
    guard_formulas: bool,
}

/// What `--flag` and `--no-flag` say together.
pub(crate) fn either(yes: bool, no: bool) -> Option<bool> {
    (yes || no).then_some(yes)
}

impl OutputArgs {
    pub(crate) fn format(&self) -> Format {
        self.format.map_or(if is_terminal() { Format::Table } else { Format::Tsv }, Format::from)
    }

    pub(crate) fn layout(&self, relation: &str, columns: Vec<String>) -> Layout {
        Layout {
            format: self.format(),
            relation: relation.into(),
            columns,
            version: None,
            header: either(self.header, self.no_header),
            guard_formulas: self.guard_formulas,
            terminal: is_terminal(),
        }
    }

    /// A printer for the answers to `goal`.
    pub(crate) fn answers(
        &self,
        goal: &str,
        columns: Vec<String>,
        version: Option<u64>,
    ) -> Answers {
        let format = self.format();
        if columns.is_empty() && format != Format::Json {
            return Answers::Truth(false);
        }
        let whole = |it: &Term| matches!(it, Term::Variable(_) | Term::Constant(_));
        let atom = parse_pattern(goal.trim().trim_start_matches("?-")).ok();
        let atom = atom.filter(|it| format == Format::Datalog && it.terms.iter().all(whole));
        let atom = atom.filter(|it| it.terms.is_empty() || it.variables.len() == columns.len());
        let name = atom.as_ref().map_or("goal", |it| &it.relation);
        let writer = RowWriter::new(io::stdout(), Layout { version, ..self.layout(name, columns) });
        Answers::Rows(Box::new(writer), atom.filter(|it| !it.terms.is_empty()))
    }
}

pub(crate) enum Answers {
    /// The goal has no variable.
    Truth(bool),
    /// With an atom, each answer is printed as the fact that it makes of it.
    Rows(Box<RowWriter<Stdout>>, Option<Pattern>),
}

impl Answers {
    pub(crate) fn row(&mut self, row: &[Value]) -> io::Result<()> {
        match self {
            Self::Truth(holds) => *holds = true,
            Self::Rows(writer, None) => writer.row(row)?,
            Self::Rows(writer, Some(atom)) => {
                let value = |term: &Term| match term {
                    Term::Variable(variable) => row.get(*variable).cloned(),
                    Term::Constant(value) => Some(value.clone()),
                    _ => None,
                };
                writer.row(&atom.terms.iter().filter_map(value).collect::<Row>())?;
            }
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> io::Result<()> {
        match self {
            Self::Truth(holds) => say(holds),
            Self::Rows(writer, _) => writer.finish(),
        }
    }
}

/// The change-log spelling for a format. TSV and CSV have none.
pub(crate) fn spelling(format: Format) -> Option<Spelling> {
    match format {
        Format::Json | Format::JsonLines => Some(Spelling::Json),
        Format::Table | Format::Datalog => Some(Spelling::Datalog),
        Format::Tsv | Format::Csv => None,
    }
}

/// Writes one change: as a change log has it, or as a row that starts with its op and relation.
pub(crate) fn write_change(
    out: &mut Vec<u8>,
    format: Format,
    (op, relation, row): (Op, &str, &[Value]),
) -> io::Result<()> {
    if let Some(spelling) = spelling(format) {
        spelling.write_change(out, op, relation, row);
        return Ok(());
    }
    let op = if op == Op::Insert { "insert" } else { "retract" };
    write_row(out, format, &[&[op.into(), relation.into()], row].concat())
}

/// Writes one row of TSV or CSV.
pub(crate) fn write_row(out: impl Write, format: Format, row: &[Value]) -> io::Result<()> {
    let layout = Layout { format, header: Some(false), ..Layout::default() };
    let mut writer = RowWriter::new(out, layout);
    writer.row(row)?;
    writer.finish()
}
