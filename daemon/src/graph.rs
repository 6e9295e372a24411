//! The dependency graph between a program's named relations, with hidden ones folded in.

use std::collections::{BTreeMap, HashSet};

use tidelog_lang::{Keep, Program, RelationId};

#[derive(Clone, Default)]
pub(crate) struct Node {
    /// The named relations that it reads, and whether through a negation or an aggregate.
    pub(crate) reads: BTreeMap<RelationId, bool>,
    pub(crate) layer: usize,
    pub(crate) is_recursive: bool,
}

/// A node for each relation; those of hidden relations are empty.
pub(crate) fn graph(program: &Program) -> Vec<Node> {
    let mut direct = vec![Vec::new(); program.relations.len()];
    for rule in &program.rules {
        rule.visit_atoms(&mut |atom, negative| {
            direct[rule.head.relation].push((atom.relation, negative))
        });
    }
    for (id, relation) in program.relations.iter().enumerate() {
        let Keep::Undominated(rules) = &relation.keep else { continue };
        for rule in rules {
            // More rows in what a subsumption reads mean fewer in the relation.
            rule.visit_atoms(&mut |atom, _| {
                direct[id].extend((atom.relation != id).then_some((atom.relation, true)));
            });
        }
    }
    let mut nodes = vec![Node::default(); direct.len()];
    for stratum in program.strata() {
        let named = || stratum.relations.iter().filter(|&&id| program.relations[id].is_named());
        for &id in named() {
            let (mut pending, mut seen) = (direct[id].clone(), HashSet::new());
            while let Some((read, negative)) = pending.pop() {
                if program.relations[read].is_named() {
                    *nodes[id].reads.entry(read).or_default() |= negative;
                } else if seen.insert((read, negative)) {
                    pending
                        .extend(direct[read].iter().map(|&(next, also)| (next, negative | also)));
                }
            }
        }
        let reads = named().flat_map(|&id| nodes[id].reads.keys());
        let below = reads.filter(|read| stratum.relations.binary_search(read).is_err());
        let layer = below.map(|&read| nodes[read].layer + 1).max().unwrap_or(0);
        for &id in named() {
            (nodes[id].layer, nodes[id].is_recursive) = (layer, stratum.recursive);
        }
    }
    nodes
}
