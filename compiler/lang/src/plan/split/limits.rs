//! The helper tables that make a rule's inequalities cheaper.

use super::{Part, Splitter, positive};
use crate::plan::rule::{FlatAtom, FlatRule, Mode, Test, Variables, operands};
use crate::plan::{Reduction, TableRef};

/// The fewest rows of a key that are worth replacing with their least or greatest.
const CROWDED: u64 = 32;
/// The most rows of a table that is taken to hold a setting.
const SETTING: u64 = 16;

impl Splitter<'_> {
    /// In `a(X), b(Y), width(W), X < Y + W`, the limit can be searched or moved only once it is stored.
    /// Stores an atom's join with the settings, such as `width`, that its limits are computed with.
    pub(super) fn store_limits(&mut self, rule: &mut FlatRule) {
        let statistics = self.statistics;
        let atoms = &rule.body.atoms;
        let is_setting = |&index: &usize| {
            let mut others =
                atoms.iter().enumerate().filter(|it| it.0 != index).flat_map(|it| it.1.variables());
            matches!(atoms[index].table, TableRef::Shared(table) if statistics.rows(table) <= SETTING)
                && !others.any(|other| atoms[index].variables().any(|own| own == other))
        };
        let is_large = |index: usize| matches!(atoms[index].table, TableRef::Shared(table) if statistics.keeps_indexes(table));
        let all = positive(rule);
        if all.len() < 3 || rule.body.inequalities().next().is_none() {
            return;
        }
        let computed = |chosen: &[usize]| Part::of(rule, chosen).inside.conditions;
        let computes_together = |pair: &[usize; 2]| {
            let alone = [computed(&pair[..1]), computed(&pair[1..])].concat();
            let part = Part::of(rule, pair);
            let new = part
                .inside
                .conditions
                .iter()
                .filter(|it| matches!(it.test, Test::Call(_)) && !alone.contains(it));
            let mut limits = part.outside.inequalities();
            limits.any(|(limit, ..)| new.clone().any(|it| it.operands[0] == *limit))
        };
        let settings = all.iter().copied().filter(is_setting);
        let pairs = settings.flat_map(|setting| all.iter().map(move |&other| [setting, other]));
        let pair = pairs
            .filter(|&[setting, other]| setting != other && !is_large(other))
            .find(computes_together);
        if let Some(pair) = pair {
            self.extract(rule, Part::of(rule, &pair));
            self.store_limits(rule);
        }
    }

    /// In `later(X) :- a(X), b(Y), Y < X`, only the least `Y` matters. Has such atoms read just that.
    pub(super) fn keep_extremes(&mut self, rule: &mut FlatRule) {
        let statistics = self.statistics;
        for index in (0..rule.body.atoms.len()).rev() {
            let atom = &rule.body.atoms[index];
            let TableRef::Shared(table) = atom.table else { continue };
            if !atom.binds() || statistics.keeps_indexes(table) || rule.body.conditions.is_empty() {
                continue;
            }
            let Part { inside, outside, columns, .. } = Part::of(rule, &[index]);
            let joined: Variables = outside.atoms.iter().flat_map(FlatAtom::variables).collect();
            let (key, others): (Vec<_>, Vec<_>) =
                columns.iter().partition(|&it| joined.contains(it));
            let [value] = others[..] else { continue };
            let limits = || outside.inequalities();
            let Some((_, comparison, _)) = limits().find(|it| it.0.variable() == Some(value))
            else {
                continue;
            };
            let is_crowded = || {
                let known = atom.known_columns(&key.iter().copied().collect()).into_iter();
                let keys = known
                    .map(|column| statistics.distinct(table, column))
                    .fold(1, u64::saturating_mul);
                statistics.rows(table) / keys.max(1) >= CROWDED
            };
            let is_worth_it =
                if statistics.rows(table) == 0 { key.is_empty() } else { is_crowded() };
            let uses = outside.variables().chain(rule.head_variables()).filter(|&it| it == value);
            if !is_worth_it || uses.count() > 1 {
                continue;
            }
            let row = operands([&key[..], &[value]].concat());
            let extremes = self.unit.add_reduced(key.len(), Reduction::best(comparison.is_lower()));
            self.unit.add_rule(extremes, row.clone(), inside, rule.origin);
            rule.body = outside;
            rule.body.atoms.push(FlatAtom::new(TableRef::Local(extremes), Mode::Present, row));
        }
    }
}
