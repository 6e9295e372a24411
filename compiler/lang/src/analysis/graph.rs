//! The dependency graph of the named relations, with hidden ones folded in: as data, DOT or Mermaid.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, from_fn};

use super::shown_strata;
use crate::proof::dot_string;
use crate::{Keep, Literal, Program, RelationId, Role, Stratum};

/// How a rule reads a relation. A path through hidden relations is as its greatest edge.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reading {
    Positive,
    Aggregated,
    Negated,
}

/// A relation, one that reads it, and how.
type Edge = (RelationId, RelationId, Reading);

/// A relation's place in a [`Graph`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Node {
    /// The named relations that it reads, and whether through a negation, an aggregate or a subsumption.
    pub reads: BTreeMap<RelationId, bool>,
    /// One more than the greatest layer that its stratum reads outside itself, or 0.
    pub layer: usize,
    pub is_recursive: bool,
}

/// Edges lead from a relation to those that read it.
pub struct Graph<'a> {
    program: &'a Program,
    strata: Vec<Stratum>,
    /// The relations that are only stored facts, then those of each stratum.
    groups: Vec<Vec<RelationId>>,
    edges: BTreeSet<Edge>,
    /// Where a subsumption's body reads its own relation. These are drawn, but are in no [`Node`].
    loops: BTreeSet<Edge>,
}

impl<'a> Graph<'a> {
    pub fn new(program: &'a Program) -> Self {
        let is_named = |id: &RelationId| program.relations[*id].is_named();
        let mut reads = vec![Vec::new(); program.relations.len()];
        for rule in &program.rules {
            note(&rule.body, Reading::Positive, &mut reads[rule.head.relation]);
        }
        let mut loops = BTreeSet::new();
        for (id, relation) in program.relations.iter().enumerate() {
            let Keep::Undominated(rules) = &relation.keep else { continue };
            // More rows in what a subsumption reads mean fewer in the relation.
            let mut conditions = Vec::new();
            rules.iter().for_each(|rule| note(&rule.body[2..], Reading::Negated, &mut conditions));
            for (read, reading) in conditions {
                if read != id {
                    reads[id].push((read, reading));
                } else if is_named(&id) {
                    loops.insert((id, id, reading));
                }
            }
        }
        let mut edges = BTreeSet::new();
        for reader in (0..reads.len()).filter(is_named) {
            let (mut pending, mut seen) = (reads[reader].clone(), BTreeSet::new());
            while let Some((id, reading)) = pending.pop() {
                if is_named(&id) {
                    edges.insert((id, reader, reading));
                } else if seen.insert((id, reading)) {
                    pending.extend(reads[id].iter().map(|&(id, next)| (id, reading.max(next))));
                }
            }
        }
        let strata = program.strata();
        let shown = shown_strata(program, &strata).into_iter();
        let mut groups: Vec<Vec<_>> = shown
            .map(|stratum| stratum.relations.iter().copied().filter(is_named).collect())
            .collect();
        let grouped: BTreeSet<_> = groups.iter().flatten().copied().collect();
        groups.insert(
            0,
            (0..reads.len()).filter(|id| is_named(id) && !grouped.contains(id)).collect(),
        );
        Self { program, strata, groups, edges, loops }
    }

    /// A node for each relation, by its id. Those of hidden relations are empty.
    pub fn nodes(&self) -> Vec<Node> {
        let mut nodes = vec![Node::default(); self.program.relations.len()];
        for &(read, reader, reading) in &self.edges {
            *nodes[reader].reads.entry(read).or_default() |= reading != Reading::Positive;
        }
        for Stratum { relations, recursive } in &self.strata {
            let reads = relations.iter().flat_map(|&id| nodes[id].reads.keys());
            let below = reads.filter(|read| relations.binary_search(read).is_err());
            let layer = below.map(|&read| nodes[read].layer + 1).max().unwrap_or(0);
            for &id in relations.iter().filter(|&&id| self.program.relations[id].is_named()) {
                (nodes[id].layer, nodes[id].is_recursive) = (layer, *recursive);
            }
        }
        nodes
    }

    pub fn dot(&self) -> impl Display {
        from_fn(|out| {
            let name = |id: RelationId| dot_string(&self.program.relations[id].name);
            writeln!(out, "digraph program {{\n  rankdir=LR;")?;
            for (number, group) in self.groups.iter().enumerate() {
                if number > 0 {
                    writeln!(
                        out,
                        "  subgraph cluster_{number} {{\n    label=\"stratum {number}\";"
                    )?;
                }
                for &id in group {
                    let indent = if number > 0 { "    " } else { "  " };
                    let is_base = self.program.relations[id].role == Role::Base;
                    writeln!(
                        out,
                        "{indent}{}{};",
                        name(id),
                        if is_base { " [shape=box]" } else { "" }
                    )?;
                }
                out.write_str(if number > 0 { "  }\n" } else { "" })?;
            }
            for &(from, to, reading) in self.edges.union(&self.loops) {
                let style = match reading {
                    Reading::Positive => "",
                    Reading::Aggregated => " [label=\"aggregate\", style=dashed]",
                    Reading::Negated => " [label=\"not\", style=dashed, color=red]",
                };
                writeln!(out, "  {} -> {}{style};", name(from), name(to))?;
            }
            writeln!(out, "}}")
        })
    }

    pub fn mermaid(&self) -> impl Display {
        from_fn(|out| {
            writeln!(out, "flowchart LR")?;
            for (number, group) in self.groups.iter().enumerate() {
                if number > 0 {
                    writeln!(out, "  subgraph s{number} [\"stratum {number}\"]")?;
                }
                for &id in group {
                    let relation = &self.program.relations[id];
                    let indent = if number > 0 { "    " } else { "  " };
                    let (open, close) =
                        if relation.role == Role::Base { ('[', ']') } else { ('(', ')') };
                    writeln!(out, "{indent}r{id}{open}\"{}\"{close}", relation.name)?;
                }
                out.write_str(if number > 0 { "  end\n" } else { "" })?;
            }
            self.edges.union(&self.loops).try_for_each(|(from, to, reading)| {
                let arrow = match reading {
                    Reading::Positive => "-->",
                    Reading::Aggregated => "-. aggregate .->",
                    Reading::Negated => "-. not .->",
                };
                writeln!(out, "  r{from} {arrow} r{to}")
            })
        })
    }
}

fn note(body: &[Literal], within: Reading, reads: &mut Vec<(RelationId, Reading)>) {
    for literal in body {
        match literal {
            Literal::Atom(atom) => reads.push((atom.relation, within)),
            Literal::Not(atom) => reads.push((atom.relation, Reading::Negated)),
            Literal::Aggregate(aggregate) => {
                note(&aggregate.body, within.max(Reading::Aggregated), reads)
            }
            Literal::Compare(..) | Literal::Range(_) => {}
        }
    }
}
