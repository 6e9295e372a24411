//! Empties the tables that one evaluation no longer needs. See
//! [`Relation::is_transient`](tidelog_lang::Relation::is_transient).

use tidelog_lang::plan::TableId;
use tidelog_lang::{Program, Relation, RelationId, Rule, Stratum};

use super::catalog::Catalog;
use super::views::PlacedRelation;
use crate::{Error, Upkeep};

/// Emptying a smaller table is not worth the time.
const FEWEST_ROWS: u64 = if cfg!(debug_assertions) { 1 } else { 256 };

/// For each stratum, the transient relations that no later one reads.
pub(super) fn last_reads(
    program: &Program,
    strata: &[(Stratum, Vec<&Rule>)],
) -> Vec<Vec<RelationId>> {
    let mut own = vec![0; program.relations.len()];
    for (position, (stratum, _)) in strata.iter().enumerate() {
        stratum.relations.iter().for_each(|&id| own[id] = position);
    }
    let mut last = own.clone();
    for rule in program.rules_and_subsumptions() {
        let reader = own[rule.head.relation];
        rule.visit_atoms(&mut |atom, _| last[atom.relation] = last[atom.relation].max(reader));
    }
    let mut reads = vec![Vec::new(); strata.len()];
    for id in (0..last.len()).filter(|&id| program.relations[id].is_transient) {
        reads[last[id]].push(id);
    }
    reads
}

impl Catalog {
    /// Leaves the tables before `first`, which other programs hold too.
    pub(super) fn discard(
        &mut self,
        relation: &Relation,
        placed: &PlacedRelation,
        first: TableId,
    ) -> Result<(), Error> {
        let all = [&placed.working, &placed.visible].into_iter().chain(&placed.stored);
        let mut tables: Vec<_> =
            all.filter(|table| table.id >= first && table.rows() >= FEWEST_ROWS).cloned().collect();
        tables.dedup_by_key(|table| table.id);
        if placed.stored.as_ref().is_some_and(|table| table.id >= first) {
            self.known_bases.remove(&(relation.name.clone(), relation.arity()));
        }
        self.clear(&tables, Upkeep::Once)
    }
}
