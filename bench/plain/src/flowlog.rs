//! A [`Program`] as FlowLog's text, and the Rust that joins its generated engine to the harness.

use crate::{Program, Type, commas, tuple};

/// Inputs are `mutable`. Relations are named by their index: FlowLog makes Rust names of them.
pub fn text(program: &Program) -> String {
    let mut program = program.clone();
    for (index, relation) in program.relations.iter_mut().enumerate() {
        relation.name = format!("r{index}");
    }
    program.print(".output", " mutable")
}

/// Defines `INPUTS`, `OUTPUTS`, `stage` and `absorb`.
pub fn glue(program: &Program) -> String {
    let inputs = commas(program.inputs(), |(_, relation)| format!("{:?}", relation.name));
    let outputs = commas(program.outputs(), |(_, relation)| format!("{:?}", relation.name));
    let (mut stage, mut absorb) = (String::new(), String::new());
    for (index, relation) in program.inputs() {
        let name = &relation.name;
        let row = tuple(relation, |_, kind| match kind {
            Type::Number => "cells.number()".into(),
            Type::Symbol => "cells.text().to_owned()".into(),
        });
        stage += &format!(
            "{name:?} => {{
                let rows = harness::rows(lines, |cells| {row});
                if insert {{ engine.insert_r{index}(rows) }} else {{ engine.remove_r{index}(rows) }}
            }}\n"
        );
    }
    for (position, (index, relation)) in program.outputs().enumerate() {
        let cells = commas(0..relation.columns.len(), |column| format!("&row.{column}"));
        absorb += &format!(
            "for (row, weight) in results.r{index} {{ digests[{position}].add(&[{cells}], weight); }}\n"
        );
    }
    format!(
        "const INPUTS: &[&str] = &[{inputs}];
        const OUTPUTS: &[&str] = &[{outputs}];
        fn stage(engine: &mut IncrementalEngine, relation: &str, insert: bool, lines: &str) {{
            match relation {{ {stage} _ => panic!(\"`{{relation}}` is not an input\") }}
        }}
        fn absorb(results: IncrementalResults, digests: &mut [Digest]) {{ {absorb} }}\n"
    )
}
