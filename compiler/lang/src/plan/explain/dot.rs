//! Draws the plans of a program for Graphviz: a box for each dataflow, around its operators and the
//! tables that it derives.

use std::collections::BTreeSet;
use std::fmt::Write;

use super::{Printer, each_plan};
use crate::Program;
use crate::plan::steps::{Index, Lookup, Source, Step, Target};
use crate::plan::{Statistics, Upkeep};
use crate::proof::dot_string;

/// The graph that [`explain`](super::explain) describes. Rows flow along the solid edges, and lookups
/// read along the dashed ones.
pub fn explain_dot(program: &Program, upkeep: Upkeep) -> String {
    let mut text = String::from("digraph dataflow {\n  rankdir=LR;\n  node [shape=box];\n");
    // What crosses dataflows stands outside their boxes, once.
    let mut shared = BTreeSet::new();
    each_plan(program, upkeep, |printer| printer.draw(&mut text, &mut shared));
    shared.iter().for_each(|line| _ = writeln!(text, "  {line};"));
    text + "}\n"
}

fn operator(step: &Step) -> &'static str {
    match step.probe.as_ref().map(|probe| (probe.lookup, probe.whole, probe.range.is_some())) {
        None if step.operations.is_empty() => "map",
        None => "filter and map",
        Some((Lookup::Absent | Lookup::Bars, ..)) => "antijoin",
        Some((Lookup::Size(_), ..)) => "count matches",
        Some((Lookup::Exists | Lookup::First, ..) | (_, true, _)) => "semijoin",
        Some((Lookup::Join, _, true)) => "range join",
        Some((Lookup::Join, ..)) => "join",
    }
}

impl Printer<'_> {
    fn table_node(&self, table: u64) -> String {
        format!("t{table} [shape=cylinder, label={}]", dot_string(self.name(table)))
    }

    /// The name of the node that stands for `index`.
    fn arrangement(&self, index: &Index, shared: &mut BTreeSet<String>) -> String {
        let table = index.table;
        shared.insert(self.table_node(table));
        if index.is_primary(&self.tables.spec(table)) {
            return format!("t{table}");
        }
        let name = dot_string(&self.index(index));
        let kind = if index.order.is_some() { "trace" } else { "arrange" };
        shared.insert(format!("{name} [shape=cylinder, style=dashed]"));
        shared.insert(format!("t{table} -> {name} [label={kind}]"));
        name
    }

    fn draw(&self, text: &mut String, shared: &mut BTreeSet<String>) {
        let (number, plan) = (self.number, self.plan);
        let step_node = |step: usize| format!("s{number}_{step}");
        let scope = if plan.recursive { ", iterate scope" } else { "" };
        _ = writeln!(
            text,
            "  subgraph cluster_{number} {{\n    label=\"component {number}{scope}\";"
        );
        for table in plan.members.iter().map(|member| member.table) {
            let label = self.reduction(table).unwrap_or("distinct");
            _ = writeln!(text, "    d{table} [label={label}];\n    d{table} -> t{table};");
            shared.insert(self.table_node(table));
        }
        for (index, step) in plan.steps.iter().enumerate() {
            let (node, rule) =
                (step_node(index), self.lowered.origins[step.origin].describe(self.program));
            let (label, tooltip) = (dot_string(operator(step)), dot_string(&rule));
            _ = writeln!(text, "    {node} [label={label}, tooltip={tooltip}];");
            for exit in &step.exits {
                _ = match exit.target {
                    Target::Step(next) => writeln!(text, "    {node} -> {};", step_node(next)),
                    Target::Member(at) => {
                        writeln!(text, "    {node} -> d{};", plan.members[at].table)
                    }
                };
            }
            for index in step.probe.iter().flat_map(|probe| probe.indexes()) {
                let read = self.arrangement(index, shared);
                shared.insert(format!("{read} -> {node} [style=dashed]"));
            }
        }
        text.push_str("  }\n");
        for seed in &plan.seeds {
            let (table, rows) = match seed.source {
                Source::Unit => continue,
                Source::Rows(table) => (table, "all rows"),
                Source::Changes(table) => (table, "changes"),
                Source::Round(table) => (table, "next round"),
            };
            shared.insert(self.table_node(table));
            for chain in &seed.chains {
                let negated = if chain.negated { ", negated" } else { "" };
                let to = step_node(chain.step);
                shared.insert(format!("t{table} -> {to} [label=\"{rows}{negated}\"]"));
            }
        }
    }
}
