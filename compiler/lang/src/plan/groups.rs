//! An aggregate is worked out for its *groups*: the values that the rest of the rule gives its outer
//! variables. Often the aggregate reads the very rows that give them, and then needs no list of them:
//!
//! ```text
//! size(T, N) :- member(T, _), N = count : member(T, _).
//! ```

use std::collections::HashMap;

use super::rule::{Body, FlatAtom, Mode, Operand};
use super::{TableRef, Unit};

/// The rules of one aggregate, as [`Flattener`](super::flatten::Flattener) makes them.
pub(super) struct Aggregation {
    /// The part of the enclosing rule that gives the groups, and its variables that name one.
    pub known: Body,
    pub group: Vec<Operand>,
    /// The rule that keeps a group without rows alive, if it has a result.
    pub placeholder: Option<usize>,
    /// The rule that derives its rows, whose first atom is its groups. A row starts with its group.
    pub rule: usize,
}

/// How the groups of an aggregate compare with those that its rows have.
pub(super) struct Overlap {
    /// Whether each row is in one of the groups.
    pub has_all_rows: bool,
    /// Whether each group has a row.
    pub fills_all_groups: bool,
}

/// Whether `body` surely holds wherever `atoms` do, with each of `same` naming one value in both.
pub(super) fn follows<'a>(
    body: &'a Body,
    atoms: &'a [FlatAtom],
    same: impl Iterator<Item = (&'a Operand, &'a Operand)>,
) -> bool {
    type Names<'a> = HashMap<&'a Operand, &'a Operand>;
    fn with<'a>(
        mut names: Names<'a>,
        mut pairs: impl Iterator<Item = (&'a Operand, &'a Operand)>,
    ) -> Option<Names<'a>> {
        let agree = pairs.all(|(own, other)| match own {
            Operand::Variable(_) => *names.entry(own).or_insert(other) == other,
            Operand::Constant(_) => own == other,
        });
        agree.then_some(names)
    }
    let is_plain =
        |it: &FlatAtom| it.mode == Mode::Present && matches!(it.table, TableRef::Shared(_));
    let find = |names: Names<'a>, wanted: &'a FlatAtom| {
        let mut held =
            atoms.iter().filter(|it| is_plain(it) && is_plain(wanted) && it.table == wanted.table);
        held.find_map(|held| {
            with(
                names.clone(),
                wanted.arguments.iter().flatten().zip(held.arguments.iter().flatten()),
            )
        })
    };
    let names = with(Names::new(), same).filter(|_| body.conditions.is_empty());
    names.and_then(|names| body.atoms.iter().try_fold(names, find)).is_some()
}

impl Aggregation {
    /// Compares on the columns of a group that `rows` has among `shared`. `row` is what the
    /// aggregate's rule derives.
    pub(super) fn overlap(&self, rows: &Body, row: &[Operand], shared: &[Operand]) -> Overlap {
        let same = || self.group.iter().zip(row).filter(|it| shared.contains(it.1));
        Overlap {
            has_all_rows: follows(&self.known, &rows.atoms, same()),
            fills_all_groups: follows(rows, &self.known.atoms, same().map(|(a, b)| (b, a))),
        }
    }
}

impl Unit {
    /// An atom of the values that `body` gives `columns`: its own, if it has no others.
    pub(super) fn project(&mut self, columns: &[Operand], body: &Body, origin: usize) -> FlatAtom {
        match (&body.atoms[..], &body.conditions[..]) {
            (
                [atom @ FlatAtom { table: TableRef::Shared(_), mode: Mode::Present, arguments }],
                [],
            ) if arguments.len() == columns.len()
                && columns.iter().all(|it| arguments.contains(&Some(it.clone()))) =>
            {
                atom.clone()
            }
            _ => {
                let table = self.add_helper(columns.to_vec(), body.clone(), origin);
                FlatAtom::new(table, Mode::Present, columns.to_vec())
            }
        }
    }

    /// Has an aggregate do without its groups where it can. Gives a rule that is no longer needed.
    pub(super) fn ungroup(&mut self, aggregation: &Aggregation) -> Option<usize> {
        let rule = &mut self.rules[aggregation.rule];
        let rows = Body { atoms: rule.body.atoms[1..].to_vec(), ..rule.body.clone() };
        let overlap = aggregation.overlap(&rows, &rule.arguments, &rule.arguments);
        if overlap.has_all_rows {
            rule.body = rows;
        }
        aggregation.placeholder.filter(|_| overlap.fills_all_groups)
    }

    /// Removes the `needless` rules, and those of the tables from `first` on that are then of no use.
    /// The rules from `first_rule` on are all that read or derive those.
    pub(super) fn prune(&mut self, (first, first_rule): (usize, usize), needless: &[usize]) {
        let rules = self.rules.split_off(first_rule).into_iter().zip(first_rule..);
        let mut rules: Vec<_> =
            rules.filter(|it| !needless.contains(&it.1)).map(|it| it.0).collect();
        loop {
            let read: Vec<_> =
                rules.iter().flat_map(|it| &it.body.atoms).map(|it| it.table).collect();
            let before = rules.len();
            rules.retain(|rule| {
                rule.head < first
                    || self.tables[rule.head].staged
                    || read.contains(&TableRef::Local(rule.head))
            });
            if rules.len() == before {
                return self.rules.extend(rules);
            }
        }
    }
}
