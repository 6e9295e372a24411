//! The tables that hold a relation, and the rules among them that carry out its [`Keep`].

use super::rule::{Body, Condition, FlatAtom, Mode, Operand, Test, operands};
use super::{Classes, Pick, Policy, TableRef, TableSpec, Unit};
use crate::monotone::Ranking;
use crate::{Aggregator, Functor, Keep, Numeric, Relation, Type, Value};

pub(super) struct Place {
    /// What the relation's rules derive into.
    pub derived: usize,
    pub working: usize,
    pub visible: usize,
    /// For each table whose rows the subsumptions compare, the table of those that are dominated.
    pub dominated: Vec<(usize, usize)>,
    /// The working rows that others dominate, if those must stop joining.
    pub superseded: Option<usize>,
    pub classes: Option<Classes>,
}

impl Place {
    fn new(derived: usize, working: usize, visible: usize) -> Self {
        Self { derived, working, visible, dominated: Vec::new(), superseded: None, classes: None }
    }
}

/// Makes the tables of one relation.
pub(super) struct Placer<'a> {
    pub unit: &'a mut Unit,
    pub relation: &'a Relation,
    pub origin: usize,
    /// Of its stratum.
    pub is_recursive: bool,
    pub is_monotone: bool,
    pub copies_values: bool,
}

impl Placer<'_> {
    pub(super) fn place(&mut self) -> Place {
        let arity = self.relation.arity();
        match &self.relation.keep {
            Keep::All => {
                let table = self.add(Policy::All, true);
                Place::new(table, table, table)
            }
            Keep::Choice(keys) => self.choice(keys),
            &Keep::Best { column, greatest } => {
                let policy = match (self.is_recursive, self.is_monotone) {
                    (false, _) => Policy::All,
                    (true, false) => Policy::Best { greatest },
                    (true, true) => Policy::BestFirst { greatest, is_label: self.copies_values },
                };
                let key = (0..arity).filter(|&it| it != column).collect();
                let derived = self.add_keyed(key, policy, true);
                let best = self.pick(derived, Pick::Nth { rank: 0, descending: greatest }, column);
                Place::new(derived, if self.is_recursive { derived } else { best }, best)
            }
            Keep::Equivalence => self.equivalence(),
            Keep::Undominated(rules) => {
                let is_scalar = |it: &Ranking| {
                    !matches!(self.relation.columns[it.column].kind, Type::Defined(_))
                };
                match Ranking::of(rules).filter(|it| !self.is_recursive && is_scalar(it)) {
                    Some(ranking) => self.ranked(ranking),
                    None => self.undominated(),
                }
            }
        }
    }

    fn choice(&mut self, keys: &[Vec<usize>]) -> Place {
        // Rivals must meet on one worker, so rows are partitioned by what all keys share.
        let (shared, others): (Vec<_>, Vec<_>) =
            (0..self.relation.arity()).partition(|it| keys.iter().all(|key| key.contains(it)));
        if let (false, [_], Some(&column)) = (self.is_recursive, keys, others.first()) {
            let candidates = self.add_keyed(shared, Policy::All, false);
            let chosen = self.pick(candidates, Pick::FirstRow, column);
            return Place::new(candidates, chosen, chosen);
        }
        let table = self.add_keyed(shared, Policy::Choice(keys.to_vec()), true);
        Place::new(table, table, table)
    }

    fn equivalence(&mut self) -> Place {
        let [pairs, links] = [(); 2].map(|()| self.add(Policy::All, false));
        for link in [[0, 1], [1, 0], [0, 0], [1, 1]] {
            self.join(links, &link, &[(pairs, &[0, 1])]);
        }
        if !self.is_recursive {
            return self.classes(pairs, links);
        }
        let closure = self.add(Policy::All, true);
        self.join(closure, &[0, 1], &[(links, &[0, 1])]);
        self.join(closure, &[0, 2], &[(closure, &[0, 1]), (links, &[1, 2])]);
        Place::new(pairs, closure, closure)
    }

    /// Labels each class by one of its members. That is the one with the least hash, so that no order
    /// of the data makes many labels pass through a class.
    fn classes(&mut self, pairs: usize, links: usize) -> Place {
        let atom = |table, mode, row: [usize; 2]| {
            FlatAtom::new(TableRef::Local(table), mode, operands(row))
        };
        let condition =
            |test, variables: &[usize]| Condition { test, operands: operands(variables.to_vec()) };
        let reached =
            self.add_keyed(vec![0], Policy::BestFirst { greatest: false, is_label: false }, true);
        let own = vec![
            condition(Test::Call(Functor::Digest), &[1, 0]),
            condition(Test::Record(None), &[2, 1, 0]),
        ];
        let body = Body { atoms: vec![atom(links, Mode::Present, [0, 0])], conditions: own };
        self.unit.add_rule(reached, operands([0, 2]), body, self.origin);
        self.join(reached, &[1, 2], &[(reached, &[0, 2]), (links, &[0, 1])]);
        let labels = self.pick(reached, Pick::Nth { rank: 0, descending: false }, 1);
        let members = self.add(Policy::All, false);
        self.join(members, &[1, 0], &[(labels, &[0, 1])]);

        let squares = self.add_keyed(Vec::new(), Policy::All, false);
        let sizes = vec![atom(members, Mode::Reduced(Aggregator::Count, 0), [0, 1])];
        let square = condition(Test::Call(Functor::Multiply(Numeric::Signed)), &[2, 1, 1]);
        self.unit.add_rule(
            squares,
            operands([2, 0]),
            Body { atoms: sizes, conditions: vec![square] },
            self.origin,
        );
        let mut sum = atom(squares, Mode::Reduced(Aggregator::Sum(Numeric::Signed), 0), [0, 1]);
        sum.arguments[1] = None;
        let total = self.unit.add_helper(operands([0]), Body::of(vec![sum]), self.origin);
        let classes = Some(Classes { members: TableRef::Local(members), total });
        Place { classes, ..Place::new(pairs, links, labels) }
    }

    /// Keeps the rows that have the best value of their key, with no comparing of pairs.
    fn ranked(&mut self, Ranking { key, column, greatest, is_strict }: Ranking) -> Place {
        let row: Vec<_> = (0..self.relation.arity()).collect();
        let candidates = self.add_keyed(key.clone(), Policy::All, false);
        let pick = Pick::Nth { rank: 0, descending: greatest };
        let best = self.unit.add_pick(candidates, pick, column, self.origin);
        let ranked = [&key[..], &[column]].concat();
        let tied = match is_strict {
            true => self.add(Policy::All, true),
            false => self.add_keyed(key.clone(), Policy::All, false),
        };
        self.join(tied, &row, &[(candidates, &row), (best, &ranked)]);
        if is_strict {
            return Place::new(candidates, tied, tied);
        }
        // Rows that tie dominate each other.
        let argument = |at: &usize| ranked.contains(at).then_some(Operand::Variable(*at));
        let (table, mode) = (TableRef::Local(tied), Mode::Reduced(Aggregator::Count, column));
        let count = FlatAtom { table, mode, arguments: row.iter().map(argument).collect() };
        let ties = self.unit.add_helper(operands(ranked), Body::of(vec![count]), self.origin);
        let once = [operands(key), vec![Operand::Constant(Value::Int(1))]].concat();
        let atoms = [(table, operands(row.clone())), (ties, once)];
        let body =
            Body::of(atoms.map(|(table, row)| FlatAtom::new(table, Mode::Present, row)).into());
        let alone = self.add(Policy::All, true);
        self.unit.add_rule(alone, operands(row), body, self.origin);
        Place::new(candidates, alone, alone)
    }

    fn undominated(&mut self) -> Place {
        let [candidates, rejected] = [(); 2].map(|()| self.add(Policy::All, false));
        let working = self.add(Policy::Gated, true);
        let without = |rows, dominated| {
            [(TableRef::Local(rows), Mode::Present), (TableRef::Local(dominated), Mode::Absent)]
        };
        self.copy(working, &without(candidates, rejected));
        let mut place = Place::new(candidates, working, working);
        place.dominated.push((candidates, rejected));
        if self.is_recursive {
            let superseded = self.add(Policy::All, false);
            (place.visible, place.superseded) = (self.add(Policy::All, true), Some(superseded));
            self.copy(place.visible, &without(working, superseded));
            place.dominated.push((working, superseded));
        }
        place
    }

    fn add(&mut self, policy: Policy, staged: bool) -> usize {
        self.unit.add_table(TableSpec::new(self.relation.arity(), policy), staged)
    }

    fn add_keyed(&mut self, key: Vec<usize>, policy: Policy, staged: bool) -> usize {
        self.unit.add_table(TableSpec { arity: self.relation.arity(), key, policy }, staged)
    }

    /// A table of one whole row for each key of `table`.
    fn pick(&mut self, table: usize, pick: Pick, column: usize) -> usize {
        let (picked, (atom, _)) =
            (self.add(Policy::All, true), self.unit.picking(table, pick, column));
        let row = operands(0..self.relation.arity());
        self.unit.add_rule(picked, row, Body::of(vec![atom]), self.origin);
        picked
    }

    /// A rule whose atoms all have the head's arguments.
    pub(super) fn copy(&mut self, head: usize, from: &[(TableRef, Mode)]) {
        let row = operands(0..self.relation.arity());
        let atoms = from.iter().map(|&(table, mode)| FlatAtom::new(table, mode, row.clone()));
        self.unit.add_rule(head, row.clone(), Body::of(atoms.collect()), self.origin);
    }

    fn join(&mut self, head: usize, row: &[usize], from: &[(usize, &[usize])]) {
        let atom = |&(table, row): &(usize, &[usize])| {
            FlatAtom::new(TableRef::Local(table), Mode::Present, operands(row.to_vec()))
        };
        let body = Body::of(from.iter().map(atom).collect());
        self.unit.add_rule(head, operands(row.to_vec()), body, self.origin);
    }
}
