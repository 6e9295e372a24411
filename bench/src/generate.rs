//! Writes the standard workloads, each as the folder that [`crate::workload`] reads.

mod debian;
mod synthetic;

use std::collections::HashSet;
use std::fmt::{Display, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use fastrand::Rng;
use plain::Program;

use crate::workload::{Change, write_facts};

const TRANSACTIONS: usize = 1000;

/// What generated data is made from. The same parameters give the same files.
#[derive(Clone, clap::Args)]
pub(crate) struct Parameters {
    /// Multiply the size of the generated workloads and of the shapes
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = positive)]
    pub scale: f64,
    /// The seed of the generated workloads and of the shapes
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
    /// Make the `debian` workload from this Packages index, plain or .lz4
    #[arg(long, value_name = "FILE", conflicts_with = "folder")]
    pub debian: Option<PathBuf>,
    /// The Packages index of Debian's security updates
    #[arg(long, value_name = "FILE", requires = "debian")]
    debian_security: Option<PathBuf>,
}

fn positive(text: &str) -> Result<f64> {
    let number: f64 = text.parse()?;
    ensure!(number.is_finite() && number > 0.0, "it must be above 0");
    Ok(number)
}

impl Parameters {
    /// `count` at this scale, and at least 1.
    pub(crate) fn scaled(&self, count: u64) -> u64 {
        ((count as f64 * self.scale).round() as u64).max(1)
    }

    pub(crate) fn ten_times(&self) -> Self {
        Self { scale: self.scale * 10.0, ..self.clone() }
    }
}

/// A relation's name, and the text of its fact file.
type Facts = (&'static str, String);

/// Sorts the rows, and drops the repeated ones.
fn facts<Cell: Display + Ord, const COLUMNS: usize>(
    relation: &'static str,
    rows: impl IntoIterator<Item = [Cell; COLUMNS]>,
) -> Facts {
    let mut rows: Vec<_> = rows.into_iter().collect();
    rows.sort_unstable();
    rows.dedup();
    let mut text = String::new();
    for row in rows {
        for (column, cell) in (1..).zip(row) {
            let _ = write!(text, "{cell}{}", if column == COLUMNS { '\n' } else { '\t' });
        }
    }
    (relation, text)
}

struct Recipe {
    name: &'static str,
    program: &'static str,
    /// The change log edits the first relation.
    inputs: fn(&mut Rng, &Parameters) -> Result<Vec<Facts>>,
}

macro_rules! recipe {
    ($module:ident::$name:ident) => {
        Recipe {
            name: stringify!($name),
            program: include_str!(concat!("generate/programs/", stringify!($name), ".dl")),
            inputs: $module::$name,
        }
    };
}

const RECIPES: [Recipe; 6] = [
    recipe!(synthetic::access),
    recipe!(debian::debian),
    recipe!(synthetic::pointsto),
    recipe!(synthetic::reach),
    recipe!(synthetic::samegen),
    recipe!(synthetic::triangles),
];

/// The workloads that can be made from `parameters`.
pub(crate) fn names(parameters: &Parameters) -> Vec<String> {
    let names = RECIPES.iter().map(|recipe| recipe.name.to_owned());
    names.filter(|name| name != "debian" || parameters.debian.is_some()).collect()
}

/// Writes each named workload to its own folder in `folder`, over any earlier one.
pub(crate) fn write(folder: &Path, names: &[String], parameters: &Parameters) -> Result<()> {
    for name in names {
        let recipe = RECIPES.iter().find(|recipe| recipe.name == name).with_context(|| {
            format!("`{name}` is none of {}", RECIPES.map(|recipe| recipe.name).join(", "))
        })?;
        let folder = folder.join(name);
        eprintln!("generating {}", folder.display());
        recipe.write(&folder, parameters).with_context(|| format!("generating {name}"))?;
    }
    Ok(())
}

impl Recipe {
    fn write(&self, folder: &Path, parameters: &Parameters) -> Result<()> {
        let mut random = Rng::with_seed(parameters.seed);
        let inputs = (self.inputs)(&mut random, parameters)?;
        let (edited, rows) = &inputs[0];
        let mut changed = random.choose_multiple(rows.lines(), TRANSACTIONS);
        ensure!(!changed.is_empty(), "`{edited}` has no facts");
        random.shuffle(&mut changed);

        // The even changes insert what `before` lacks, and the odd ones retract what `after` lacks.
        for (first, input) in ["before", "after"].into_iter().enumerate() {
            let absent: HashSet<&str> = changed.iter().copied().skip(first).step_by(2).collect();
            for (relation, rows) in &inputs {
                let rows = rows.lines().filter(|row| relation != edited || !absent.contains(row));
                write_facts(&folder.join(input), relation, rows)?;
            }
        }
        let program = plain::parse(self.program).map_err(|error| anyhow!(error))?;
        std::fs::write(folder.join("changes.jsonl"), change_log(&program, edited, &changed))?;
        Ok(std::fs::write(folder.join("program.dl"), self.program)?)
    }
}

/// A transaction for each row: inserts and retractions in turn.
fn change_log(program: &Program, edited: &str, rows: &[&str]) -> String {
    let relation = &program.relations[program.find(edited).expect("the program declares it")];
    let transaction = |(index, row): (usize, &&str)| {
        let change = Change::from_line(index % 2 == 0, relation, row);
        format!("{}\n{{\"op\":\"commit\"}}\n", change.json())
    };
    rows.iter().enumerate().map(transaction).collect()
}

#[cfg(test)]
impl Parameters {
    pub(crate) fn small(seed: u64) -> Self {
        Self { scale: 0.002, seed, debian: None, debian_security: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::workload::{Workload, cells};

    fn generated(seed: u64) -> (tempfile::TempDir, Vec<Workload>) {
        let (folder, parameters) = (tempfile::tempdir().unwrap(), Parameters::small(seed));
        write(folder.path(), &names(&parameters), &parameters).unwrap();
        let workloads = Workload::read_all(folder.path(), &[]).unwrap();
        (folder, workloads)
    }

    #[test]
    fn every_change_has_an_effect_and_the_log_leads_to_after() {
        let (_folder, workloads) = generated(1);
        assert_eq!(workloads.len(), 5);
        for workload in workloads {
            for (_, input) in workload.program.inputs() {
                let before = workload.facts(input).unwrap();
                let mut rows: HashSet<String> = before.lines().map(str::to_owned).collect();
                let changes = workload.transactions.iter().flatten();
                for change in changes.filter(|change| change.relation == input.name) {
                    let row = cells(&change.row);
                    assert!(if change.insert { rows.insert(row) } else { rows.remove(&row) });
                }
                let after = workload.folder.join(format!("after/{}.facts", input.name));
                let after = std::fs::read_to_string(after).unwrap();
                assert_eq!(rows, after.lines().map(str::to_owned).collect());
            }
        }
    }

    #[test]
    fn the_seed_decides_the_data() {
        let [first, again, other] = [1, 1, 2].map(|seed| {
            let (_folder, workloads) = generated(seed);
            let edited = |workload: &Workload| workload.facts(workload.edited()).unwrap();
            workloads.iter().map(edited).collect::<Vec<_>>()
        });
        assert_eq!(first, again);
        assert!(first.iter().zip(&other).all(|(first, other)| first != other));
    }
}
