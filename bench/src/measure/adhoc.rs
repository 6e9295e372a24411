//! A left-linear transitive closure from one node, asked of a daemon that has only the edges: the
//! edited relation, if it has two columns of one type.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;
use crate::workload::{Workload, value};

pub(super) fn measure(bench: &Bench, workload: &Workload) -> Result<()> {
    let edges = workload.edited();
    if edges.columns.len() != 2 || edges.columns[0] != edges.columns[1] {
        return Ok(());
    }
    let facts = workload.facts(edges)?;
    let Some((source, expected)) = far_reaching(&facts) else { return Ok(()) };

    let program = plain::Program { relations: vec![edges.clone()], rules: Vec::new() };
    let (text, folder) = (program.to_souffle(".output"), workload.before());
    let daemon = Daemon::start(bench, &text, Some(&folder), bench.options.workers)?;
    let name = &edges.name;
    let rules =
        format!("closure(X, Y) :- {name}(X, Y).\nclosure(X, Z) :- closure(X, Y), {name}(Y, Z).");
    let goal = format!("closure({}, Y)", value(source, edges.columns[0]));
    let mut connection = daemon.connect()?;
    let seconds =
        connection.call(&Request::get("/v1/query", &[("q", &goal), ("rules", &rules)]))?;
    let rows = connection.json()?["rows"].as_array().map_or(0, Vec::len);

    let question = format!("the size of `{goal}` in {}", workload.name);
    bench.report.answer(question.clone(), "a graph search", expected.to_string());
    bench.report.answer(question, "tidelog", rows.to_string());
    bench.report.record("adhoc", &workload.name, seconds);
    bench.report.record("adhoc.rows", &workload.name, rows as f64);
    Ok(())
}

/// The node with the most edges out, and how many nodes it reaches.
fn far_reaching(facts: &str) -> Option<(&str, usize)> {
    let mut graph: HashMap<&str, Vec<&str>> = HashMap::new();
    for (from, to) in facts.lines().filter_map(|line| line.split_once('\t')) {
        graph.entry(from).or_default().push(to);
    }
    let (&source, _) = graph.iter().max_by_key(|(node, next)| (next.len(), **node))?;
    let (mut reached, mut stack) = (HashSet::new(), vec![source]);
    while let Some(node) = stack.pop() {
        stack.extend(graph.get(node).into_iter().flatten().filter(|&&next| reached.insert(next)));
    }
    Some((source, reached.len()))
}
