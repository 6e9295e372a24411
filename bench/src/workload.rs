//! A workload read from its folder: the program, and the change log as transactions.

use std::collections::HashSet;
use std::fmt::Display;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use plain::{Program, Relation, Type};
use serde_json::{Value, json};

pub(crate) struct Workload {
    pub name: String,
    pub folder: PathBuf,
    pub text: String,
    pub program: Program,
    pub transactions: Vec<Vec<Change>>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Change {
    pub insert: bool,
    pub relation: String,
    pub row: Vec<Value>,
}

impl Change {
    /// `line` is a line of `relation`'s fact file.
    pub(crate) fn from_line(insert: bool, relation: &Relation, line: &str) -> Self {
        let cells = line.split('\t').zip(&relation.columns);
        let row = cells.map(|(cell, &kind)| value(cell, kind)).collect();
        Self { insert, relation: relation.name.clone(), row }
    }

    pub(crate) fn inverse(&self) -> Self {
        Self { insert: !self.insert, ..self.clone() }
    }

    pub(crate) fn json(&self) -> Value {
        let op = if self.insert { "insert" } else { "retract" };
        json!({"op": op, "relation": self.relation, "row": self.row})
    }
}

/// A row as a line of a fact file.
pub(crate) fn cells(row: &[Value]) -> String {
    let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    row.iter().map(cell).collect::<Vec<_>>().join("\t")
}

/// The transaction that takes `changes` back.
pub(crate) fn inverse(changes: &[Change]) -> Vec<Change> {
    changes.iter().rev().map(Change::inverse).collect()
}

/// The transactions as a change log in JSON.
pub(crate) fn log_text<'a>(transactions: impl Iterator<Item = &'a [Change]>) -> String {
    let mut log = String::new();
    for changes in transactions {
        changes.iter().for_each(|change| log += &format!("{}\n", change.json()));
        log += "{\"op\":\"commit\"}\n";
    }
    log
}

/// A cell of a fact file as JSON, which is also its spelling in a goal.
pub(crate) fn value(cell: &str, kind: Type) -> Value {
    match (kind, cell.parse::<i64>()) {
        (Type::Number, Ok(number)) => number.into(),
        _ => cell.into(),
    }
}

impl Workload {
    /// The workloads in `folder`, by name; only those in `names`, if it has any.
    pub(crate) fn read_all(folder: &Path, names: &[String]) -> Result<Vec<Self>> {
        let mut folders: Vec<PathBuf> = names.iter().map(|name| folder.join(name)).collect();
        if names.is_empty() {
            for entry in folder.read_dir().with_context(|| folder.display().to_string())? {
                folders.push(entry?.path());
            }
            folders.retain(|folder| folder.join("program.dl").exists());
            folders.sort();
        }
        ensure!(!folders.is_empty(), "no folder in {} has a program.dl", folder.display());
        folders.iter().map(|folder| Self::read(folder)).collect()
    }

    pub(crate) fn read(folder: &Path) -> Result<Self> {
        let text = read(&folder.join("program.dl"))?;
        let program = plain::parse(&text)
            .map_err(|error| anyhow!("{}/program.dl is not plain: {error}", folder.display()))?;
        ensure!(program.outputs().next().is_some(), "{} has no .output", folder.display());
        let transactions = transactions(&read(&folder.join("changes.jsonl"))?, &program)
            .with_context(|| format!("{}/changes.jsonl", folder.display()))?;
        let name = folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, folder: folder.to_owned(), text, program, transactions })
    }

    pub(crate) fn before(&self) -> PathBuf {
        self.folder.join("before")
    }

    pub(crate) fn facts(&self, relation: &Relation) -> Result<String> {
        read(&self.before().join(format!("{}.facts", relation.name)))
    }

    /// The relation that the change log edits first.
    pub(crate) fn edited(&self) -> &Relation {
        let name = &self.transactions[0][0].relation;
        &self.program.relations[self.program.find(name).expect("checked when the log was read")]
    }

    /// One transaction that retracts a twentieth of the edited relation, up to 100,000 facts.
    pub(crate) fn bulk_retraction(&self) -> Result<Vec<Change>> {
        let relation = self.edited();
        let facts = self.facts(relation)?;
        let mut lines: Vec<&str> = facts.lines().collect();
        fastrand::Rng::with_seed(1).shuffle(&mut lines);
        lines.truncate(lines.len().div_ceil(20).min(100_000));
        let mut seen = HashSet::new();
        lines.retain(|line| seen.insert(*line));
        Ok(lines.into_iter().map(|line| Change::from_line(false, relation, line)).collect())
    }
}

/// Writes `relation`'s fact file in `folder`, which is made if it is missing.
pub(crate) fn write_facts(
    folder: &Path,
    relation: &str,
    mut lines: impl Iterator<Item = impl Display>,
) -> Result<()> {
    std::fs::create_dir_all(folder).with_context(|| folder.display().to_string())?;
    let mut file = BufWriter::new(File::create(folder.join(format!("{relation}.facts")))?);
    lines.try_for_each(|line| writeln!(file, "{line}"))?;
    Ok(file.flush()?)
}

fn read(path: &Path) -> Result<String> {
    std::fs::read_to_string(path).with_context(|| path.display().to_string())
}

fn transactions(log: &str, program: &Program) -> Result<Vec<Vec<Change>>> {
    let (mut done, mut open) = (Vec::new(), Vec::new());
    for (number, line) in (1..).zip(log.lines()) {
        let line: Value = serde_json::from_str(line).with_context(|| format!("line {number}"))?;
        match (line["op"].as_str(), line["relation"].as_str(), line["row"].as_array()) {
            (Some("begin"), ..) => {}
            (Some("commit"), ..) => done.push(std::mem::take(&mut open)),
            (Some(op @ ("insert" | "retract")), Some(relation), Some(row)) => {
                let is_input = program.inputs().any(|(_, input)| input.name == relation);
                ensure!(is_input, "line {number}: `{relation}` is not an input");
                let (insert, relation) = (op == "insert", relation.to_owned());
                open.push(Change { insert, relation, row: row.clone() });
            }
            _ => bail!("line {number} is neither a change nor a commit"),
        }
    }
    done.retain(|changes| !changes.is_empty());
    ensure!(!done.is_empty(), "it commits no change");
    Ok(done)
}
