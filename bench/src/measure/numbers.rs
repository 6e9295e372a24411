//! What floats and 64-bit integers cost under `run`, beside the same data in small integers.

use std::process::Command;

use anyhow::Result;
use fastrand::Rng;
use tempfile::TempDir;

use crate::Bench;
use crate::process::{self, Caps};
use crate::workload::write_facts;

const NODES: u64 = 1_000_000;
const FILTERED: u64 = 200_000;

pub(super) fn measure(bench: &Bench) -> Result<()> {
    type Case = fn(&Bench, bool) -> Result<TempDir>;
    for (name, case) in [("a graph's ids", graph as Case), ("a filter on a join", filter)] {
        let folders =
            [("numbers.small", case(bench, false)?), ("numbers.wide", case(bench, true)?)];
        for (series, folder) in folders.iter().cycle().take(2 * bench.options.repeats as usize) {
            let mut run = Command::new(&bench.tidelog);
            run.current_dir(folder).args(["run", "program.dl", "-F", "."]);
            let finished =
                process::run(run.arg(format!("-j{}", bench.options.workers)), "", Caps::NONE)?;
            bench.report.record(series, name, finished.seconds);
            bench.report.answer(
                format!("the size of {name}"),
                series,
                finished.output.trim().into(),
            );
        }
    }
    Ok(())
}

fn with_program(bench: &Bench, program: &str) -> Result<TempDir> {
    let folder = tempfile::tempdir_in(&bench.scratch)?;
    std::fs::write(folder.path().join("program.dl"), program)?;
    Ok(folder)
}

/// What five nodes reach, over twice as many random links as nodes.
fn graph(bench: &Bench, is_wide: bool) -> Result<TempDir> {
    let folder = with_program(
        bench,
        ".decl link(a: number, b: number)\n.input link\n.decl start(a: number)\n.input start\n\
         .decl reach(a: number)\n.printsize reach\n\
         reach(a) :- start(a).\nreach(b) :- reach(a), link(a, b).\n",
    )?;
    let (nodes, mut random) =
        (bench.options.data.scaled(NODES).max(5), Rng::with_seed(bench.options.data.seed));
    let id =
        |node: u64| if is_wide { Rng::with_seed(node).u64(..1 << 62) } else { node }.to_string();
    let links = (0..2 * nodes).map(|_| [(); 2].map(|()| id(random.u64(..nodes))).join("\t"));
    write_facts(folder.path(), "link", links)?;
    write_facts(folder.path(), "start", (0..5).map(id))?;
    Ok(folder)
}

/// A join with a hundred matches for each row, of which arithmetic keeps one in a thousand. The floats
/// are the integers divided by 1,024, so that both keep the same.
fn filter(bench: &Bench, is_wide: bool) -> Result<TempDir> {
    let (kind, test) = match is_wide {
        true => ("float", "x * 2.0 + y * 3.0 < y - x + 100.0"),
        false => ("number", "x * 2 + y * 3 < y - x + 102400"),
    };
    let folder = with_program(
        bench,
        &format!(
            ".decl a, b(key: number, id: number, x: {kind})\n.input a, b\n\
             .decl near(a: number, b: number)\n.printsize near\n\
             near(i, j) :- a(k, i, x), b(k, j, y), {test}.\n"
        ),
    )?;
    let (rows, mut random) =
        (bench.options.data.scaled(FILTERED).max(100), Rng::with_seed(bench.options.data.seed));
    for relation in ["a", "b"] {
        let row = |id: u64| {
            let value = f64::from(random.u32(..1 << 20)) / if is_wide { 1024.0 } else { 1.0 };
            format!("{}\t{id}\t{value}", id % (rows / 100))
        };
        write_facts(folder.path(), relation, (0..rows).map(row))?;
    }
    Ok(folder)
}
