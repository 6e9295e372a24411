//! `-F`: fact files read straight into the engine's batches.

use std::num::NonZero;
use std::path::Path;

use tidelog_dataflow::{Engine, Facts};
use tidelog_formats::{Encoding, Inputs, Sink, read_inputs};
use tidelog_lang::{Program, Value};

use crate::terminal::note;

struct Batch(Facts);

impl Sink for Batch {
    #[inline]
    fn text(&mut self, text: &str) {
        self.0.push_str(text);
    }

    #[inline]
    fn value(&mut self, value: &Value) {
        self.0.push_value(value);
    }

    #[inline]
    fn end_row(&mut self) {
        self.0.end_row();
    }
}

/// What `-j` means: 0 is one thread for each core.
pub(crate) fn threads(jobs: usize) -> usize {
    NonZero::new(jobs).or(std::thread::available_parallelism().ok()).map_or(1, NonZero::get)
}

/// Reads what the `.input` directives name, and `RELATION.facts` for other base relations.
pub(crate) fn inputs(folder: &Path, encoding: Encoding, jobs: usize) -> Inputs {
    Inputs { folder: folder.into(), encoding, threads: threads(jobs), every_base_relation: true }
}

/// The facts in the files, without those in the program's text. Warnings go to standard error.
pub(crate) fn read(
    program: &Program,
    engine: &Engine,
    inputs: &Inputs,
) -> anyhow::Result<Vec<Facts>> {
    anyhow::ensure!(inputs.folder.is_dir(), "-F {}: no such folder", inputs.folder.display());
    let batch = |id: usize| Batch(engine.facts(id, program.relations[id].arity()));
    let loaded = read_inputs(program, inputs, &batch)?;
    loaded.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    Ok(loaded.sinks.into_iter().map(|batch| batch.0).collect())
}
