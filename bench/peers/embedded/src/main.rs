//! Applies each change, as a transaction of its own, to a database in memory and to the engine alone.
//!
//! It is run as `peer-embedded FACTS-FOLDER WORKERS PROGRAM`, and reports the engine's times as `engine`.

use std::error::Error;
use std::sync::Arc;
use std::time::Instant;

use harness::{Digest, report};
use tidelog_dataflow::{Cancel, Change, Config, Engine, STACK_BYTES, Upkeep};
use tidelog_embedded::Builder;
use tidelog_formats::JsonRow;
use tidelog_lang::{Options, Relation, Row, Type, Value};

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

fn main() -> Outcome {
    let thread = std::thread::Builder::new().stack_size(STACK_BYTES).spawn(measure)?;
    thread.join().map_err(|_| "it panicked")?
}

fn row(relation: &Relation, line: &str) -> Row {
    let value = |(cell, column): (&str, &tidelog_lang::Column)| match (column.kind, cell.parse()) {
        (Type::Number, Ok(number)) => Value::Int(number),
        _ => cell.into(),
    };
    line.split('\t').zip(&relation.columns).map(value).collect()
}

fn measure() -> Outcome {
    let (folder, workers) = harness::arguments();
    let text = std::fs::read_to_string(std::env::args().nth(3).ok_or("no program is named")?)?;
    let compiled = tidelog_lang::compile("program.dl", &text, &Options::default(), None);
    let program = Arc::new(compiled.map_err(|errors| errors.to_string())?.0);
    let inputs = program.relations.iter().enumerate().filter(|(_, own)| !own.inputs.is_empty());
    let inputs: Vec<_> =
        inputs.map(|(id, own)| (id, own, harness::facts(&folder, &own.name))).collect();

    let start = Instant::now();
    let database = Builder::new().workers(workers).memory(&text)?;
    let mut load = database.transaction();
    for (_, relation, lines) in &inputs {
        load.insert_all(&relation.name, lines.lines().map(|line| JsonRow(row(relation, line))));
    }
    load.commit()?;
    harness::report_load(start);

    // It too takes the facts as a transaction, so that both make their plans in the same way.
    let engine = Engine::start(Config { workers, ..Config::default() })?;
    let views =
        engine.edit().prepare(&program, Vec::new(), Upkeep::Maintained, &Cancel::default())?;
    let facts = inputs.iter().map(|(id, relation, lines)| {
        let mut facts = engine.facts(*id, relation.arity());
        lines.lines().for_each(|line| facts.push(&row(relation, line)));
        Change::InsertAll(facts)
    });
    let commit = |changes| -> Outcome {
        let mut editor = engine.edit();
        let mut writer = editor.write();
        writer.apply(&views, changes)?;
        writer.set_version(writer.version() + 1);
        Ok(())
    };
    commit(facts.collect())?;
    std::thread::sleep(harness::SETTLE);
    engine.edit().sweep();

    let (log, mut times) = (std::io::read_to_string(std::io::stdin())?, Vec::new());
    for (number, change) in harness::transactions(&log).flatten().enumerate() {
        let id = program.find(change.relation).ok_or("the log names no input")?;
        let given = JsonRow(row(&program.relations[id], change.cells));
        // Whichever goes second finds the code in the cache. A log's insertions and retractions take turns.
        for is_alone in [number % 4 < 2, number % 4 >= 2] {
            let changes = vec![if change.insert { Change::Insert } else { Change::Retract }(
                id,
                given.0.clone(),
            )];
            let start = Instant::now();
            match (is_alone, change.insert) {
                (true, _) => commit(changes)?,
                (false, true) => drop(database.insert(change.relation, &given)?),
                (false, false) => drop(database.retract(change.relation, &given)?),
            }
            times.push((if is_alone { "engine" } else { "update" }, start.elapsed()));
        }
    }
    times.iter().for_each(|(key, time)| report(key, time.as_secs_f64()));

    for relation in program.relations.iter().filter(|relation| !relation.outputs.is_empty()) {
        let mut digest = Digest::default();
        for JsonRow(row) in database.query(&relation.name, ())?.rows {
            let cell = |value: &Value| {
                if let Value::Str(text) = value { text.to_string() } else { value.to_string() }
            };
            digest.add(&[&Vec::from_iter(row.iter().map(cell)).join("\t")], 1);
        }
        report("after", format_args!("{} {digest}", relation.name));
    }
    Ok(())
}
