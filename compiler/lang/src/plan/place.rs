//! The tables that hold a relation, and the rules among them that carry out its [`Keep`].

use super::rule::{Body, Condition, FlatAtom, Mode, Operand, Test, operands};
use super::{Classes, Policy, Reduction, TableRef, TableSpec, Unit};
use crate::monotone::Ranking;
use crate::{Aggregator, Functor, Keep, Numeric, Relation, Type, Value};

const ONE: Operand = Operand::Constant(Value::Int(1));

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
    pub labels_classes: bool,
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
                let group: Vec<_> = (0..arity).filter(|&it| it != column).collect();
                let policy = match (self.is_recursive, self.is_monotone) {
                    (false, _) => return self.first_of_each(group, greatest),
                    (true, false) => Policy::Best { greatest },
                    (true, true) => Policy::BestFirst { greatest, is_label: self.copies_values },
                };
                let derived = self.add_keyed(group.clone(), policy, true);
                let best = self.first_of_each(group, greatest).visible;
                self.copy(best, &[(TableRef::Local(derived), Mode::Present)]);
                Place::new(derived, derived, best)
            }
            Keep::Joined { column, join } => {
                let group: Vec<_> = (0..arity).filter(|it| it != column).collect();
                let policy = Policy::Joined(join.clone());
                let derived = self.add_keyed(group.clone(), policy.clone(), true);
                if !self.is_recursive {
                    return Place::new(derived, derived, derived);
                }
                // The last of a group's working rows is the join of them all.
                let last = self.add_keyed(group, policy, true);
                self.copy(last, &[(TableRef::Local(derived), Mode::Present)]);
                Place::new(derived, derived, last)
            }
            Keep::Equivalence => self.equivalence(),
            Keep::Undominated(rules) => {
                let is_scalar = |it: &Ranking| {
                    !matches!(self.relation.columns[it.column].kind, Type::Defined(_))
                };
                let ranking = |rule| {
                    Ranking::of(std::slice::from_ref(rule))
                        .filter(|it| is_scalar(it) && (it.is_strict || rules.len() == 1))
                };
                match rules.iter().map(ranking).collect::<Option<Vec<_>>>() {
                    Some(rankings) if !self.is_recursive => self.ranked(rankings),
                    _ => self.undominated(),
                }
            }
        }
    }

    fn choice(&mut self, keys: &[Vec<usize>]) -> Place {
        // Rivals must meet on one worker, so rows are partitioned by what all keys share.
        let (shared, others): (Vec<_>, Vec<_>) =
            (0..self.relation.arity()).partition(|it| keys.iter().all(|key| key.contains(it)));
        // A choice takes `nil` before a record, and the first of one column does not.
        let is_record = matches!(others[..], [only] if matches!(self.relation.columns[only].kind, Type::Defined(_)));
        if !self.is_recursive && keys.len() == 1 && !others.is_empty() && !is_record {
            return self.first_of_each(shared, false);
        }
        let table = self.add_keyed(shared, Policy::Choice(keys.to_vec()), true);
        Place::new(table, table, table)
    }

    fn equivalence(&mut self) -> Place {
        let [pairs, links] = [(); 2].map(|()| self.add(Policy::All, false));
        for link in [[0, 1], [1, 0], [0, 0], [1, 1]] {
            self.join(links, &link, &[(pairs, &[0, 1])]);
        }
        let place = self.classes(pairs, links);
        if self.labels_classes {
            return place;
        }
        let closure = self.add(Policy::All, true);
        self.join(closure, &[0, 1], &[(links, &[0, 1])]);
        self.join(closure, &[0, 2], &[(closure, &[0, 1]), (links, &[1, 2])]);
        Place {
            working: closure,
            classes: place.classes.map(|it| Classes { links: None, ..it }),
            ..place
        }
    }

    /// Labels each class by one of its members. That is the one with the least hash, so that no order
    /// of the data makes many labels pass through a class. The working rows are each member with every
    /// label that has reached it.
    fn classes(&mut self, pairs: usize, links: usize) -> Place {
        let atom = |table, row: [usize; 2]| {
            FlatAtom::new(TableRef::Local(table), Mode::Present, operands(row))
        };
        let condition =
            |test, variables: &[usize]| Condition { test, operands: operands(variables.to_vec()) };
        let reached =
            self.add_keyed(vec![0], Policy::BestFirst { greatest: false, is_label: false }, true);
        let own = vec![
            condition(Test::Call(Functor::Digest), &[1, 0]),
            condition(Test::Record(None), &[2, 1, 0]),
        ];
        let body = Body { atoms: vec![atom(links, [0, 0])], conditions: own };
        self.unit.add_rule(reached, operands([0, 2]), body, self.origin);
        self.join(reached, &[1, 2], &[(reached, &[0, 2]), (links, &[0, 1])]);
        let labels = self.first_of_each(vec![0], false).visible;
        self.copy(labels, &[(TableRef::Local(reached), Mode::Present)]);
        let members = self.add(Policy::All, false);
        self.join(members, &[1, 0], &[(labels, &[0, 1])]);

        let sizes = self.unit.add_reduced(1, Reduction::Total(Aggregator::Count));
        let row = vec![Operand::Variable(1), ONE, Operand::Variable(0)];
        self.unit.add_rule(sizes, row, Body::of(vec![atom(labels, [0, 1])]), self.origin);
        let total = self.unit.add_reduced(0, Reduction::Total(Aggregator::Sum(Numeric::Signed)));
        let square = condition(Test::Call(Functor::Multiply(Numeric::Signed)), &[2, 1, 1]);
        let body = Body { atoms: vec![atom(sizes, [0, 1])], conditions: vec![square] };
        self.unit.add_rule(total, operands([2, 0]), body, self.origin);
        let total = TableRef::Local(total);
        let classes = Some(Classes {
            members: TableRef::Local(members),
            total,
            links: Some(TableRef::Local(links)),
        });
        Place { classes, ..Place::new(pairs, reached, labels) }
    }

    /// Keeps the rows that have the best value of their key by each of `rankings`, with no comparing of
    /// pairs. Only a single one may be other than strict.
    fn ranked(&mut self, rankings: Vec<Ranking>) -> Place {
        let row: Vec<_> = (0..self.relation.arity()).collect();
        let (key, is_strict) = (rankings[0].key.clone(), rankings[0].is_strict);
        let candidates = self.add_keyed(key.clone(), Policy::All, false);
        let mut atoms = vec![(candidates, row.clone())];
        let (first, columns) = (rankings[0].column, &self.relation.columns);
        // A row with `nil` neither dominates nor is dominated.
        let with_nil = |column| Body {
            atoms: vec![FlatAtom::new(
                TableRef::Local(candidates),
                Mode::Present,
                operands(row.clone()),
            )],
            conditions: vec![Condition::is_nil(&Operand::Variable(column), true)],
        };
        for Ranking { key, column, greatest, .. } in rankings {
            let mut best = self.unit.add_reduced(key.len(), Reduction::best(greatest));
            let ranked = [key, vec![column]].concat();
            self.join(best, &ranked, &[(candidates, &row)]);
            if is_strict && columns[column].takes_nil() {
                let passing = self.unit.add_table(TableSpec::new(ranked.len(), Policy::All), false);
                self.join(passing, &ranked, &[(best, &ranked)]);
                self.unit.add_rule(
                    passing,
                    operands(ranked.clone()),
                    with_nil(column),
                    self.origin,
                );
                best = passing;
            }
            atoms.push((best, ranked));
        }
        let tied = match is_strict {
            true => self.add(Policy::All, true),
            false => self.add_keyed(key.clone(), Policy::All, false),
        };
        let atoms: Vec<_> = atoms.iter().map(|(table, row)| (*table, &row[..])).collect();
        self.join(tied, &row, &atoms);
        if is_strict {
            return Place::new(candidates, tied, tied);
        }
        // Rows that tie dominate each other.
        let (table, once) = (TableRef::Local(tied), [operands(key.clone()), vec![ONE]].concat());
        let ties = self.unit.add_reduced(key.len(), Reduction::Total(Aggregator::Count));
        let tie = Body::of(vec![FlatAtom::new(table, Mode::Present, operands(row.clone()))]);
        self.unit.add_rule(ties, [once.clone(), operands(row.clone())].concat(), tie, self.origin);
        let atoms = [(table, operands(row.clone())), (TableRef::Local(ties), once)];
        let body =
            Body::of(atoms.map(|(table, row)| FlatAtom::new(table, Mode::Present, row)).into());
        let alone = self.add(Policy::All, true);
        self.unit.add_rule(alone, operands(row.clone()), body, self.origin);
        if columns[first].takes_nil() {
            self.unit.add_rule(alone, operands(row.clone()), with_nil(first), self.origin);
        }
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

    /// A table that keeps the least row of each group, or the greatest.
    fn first_of_each(&mut self, group: Vec<usize>, greatest: bool) -> Place {
        let key = if group.contains(&0) { vec![0] } else { group.clone() };
        let policy = Policy::Reduced { group, reduction: Reduction::best(greatest) };
        let table = self.add_keyed(key, policy, true);
        Place::new(table, table, table)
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
