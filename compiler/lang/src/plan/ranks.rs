//! Rewrites the aggregates that compare their rows with a value of their group, where that makes
//! each group meet a few rows and not half of them.
//!
//! ```text
//! P = max Q : { event(D, Q), Q < T }            finds T between an event and the next
//! next(X, min(Y)) :- a(X), a(Y), X < Y.         becomes such an aggregate
//! N = count : { score(L, _, T), T > S }, N < 3  counts only where S is among the best few
//! ```

use std::slice::from_ref;

use super::groups::Aggregation;
use super::rule::{Body, Condition, FlatAtom, FlatRule, Mode, Operand, Test, Variables, operands};
use super::{Policy, Reduction, TableRef, TableSpec, Unit};
use crate::{Aggregator, Comparison, Value};

/// An aggregate's body, parted into the rows that it reads and their limits.
struct Limited {
    /// The atom of the groups, and the conditions that compute limits from it.
    groups: Body,
    /// The variables of a group that `rows` mentions.
    shared: Vec<Operand>,
    rows: Body,
    /// The one variable of `rows` that is limited, and its limits.
    variable: Operand,
    limits: Vec<(Comparison, Operand)>,
}

impl Limited {
    /// `None` unless some of the group's variables only limit one of the body's own.
    fn of(rule: &FlatRule) -> Option<Self> {
        let (group, atoms) = rule.body.atoms.split_first()?;
        let groups = Body { atoms: vec![group.clone()], conditions: rule.body.conditions.clone() };
        let mut groups = groups.evaluable();
        groups.conditions.retain(|it| matches!(it.test, Test::Call(_)));
        let groups = groups.evaluable();
        let outer = groups.bound();
        let mut rows = Body::of(atoms.to_vec());
        let (mut variable, mut limits) = (None, Vec::new());
        for condition in rule.body.conditions.iter().filter(|it| !groups.conditions.contains(it)) {
            let limit = condition.inequalities().find(|(own, _, limit)| {
                !own.is_known(&outer) && limit.variable().is_some_and(|it| outer.contains(&it))
            });
            match limit {
                Some((own, comparison, limit)) if variable.get_or_insert(own) == &own => {
                    limits.push((comparison, limit.clone()));
                }
                _ => rows.conditions.push(condition.clone()),
            }
        }
        let mut shared: Vec<_> = rows.variables().filter(|it| outer.contains(it)).collect();
        shared.sort_unstable();
        shared.dedup();
        let is_free = group.variables().any(|it| !shared.contains(&it));
        let (variable, shared) = (variable.filter(|_| is_free)?.clone(), operands(shared));
        Some(Self { groups, shared, rows, variable, limits })
    }
}

fn compare(left: &Operand, comparison: Comparison, right: &Operand) -> Condition {
    Condition { test: Test::Compare(comparison), operands: vec![left.clone(), right.clone()] }
}

impl Unit {
    /// If the rule with this index has a `min` or `max` in its head, of a column that is limited by the
    /// rest of its body, moves the atoms with that column into an aggregate.
    pub(super) fn nest_best(&mut self, index: usize) -> Option<Aggregation> {
        let FlatRule { head, arguments, body, origin, .. } = self.rules[index].clone();
        let Policy::Reduced { group, reduction } = self.tables[head].spec.policy.clone() else {
            return None;
        };
        let [column] =
            (0..arguments.len()).filter(|column| !group.contains(column)).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let value = &arguments[column];
        let lacks_value = |_, atom: &FlatAtom| !atom.arguments.contains(&Some(value.clone()));
        let [mut known, mut rows] = body.part(lacks_value, |_, _| true);
        let outer = known.bound();
        let is_limited = rows.inequalities().any(|(own, _, limit)| {
            own == value && limit.variable().is_some_and(|limit| outer.contains(&limit))
        });
        if !is_limited || !group.iter().all(|&column| arguments[column].is_known(&outer)) {
            return None;
        }

        let group = operands(&rows.variables().collect::<Variables>() & &outer);
        let (best, row) =
            (self.add_reduced(group.len(), reduction), [&group[..], from_ref(value)].concat());
        rows.atoms.insert(0, self.project(&group, &known, origin));
        self.add_rule(best, row.clone(), rows, origin);
        let rule = self.rules.len() - 1;
        let aggregation = Aggregation { known: known.clone(), group, placeholder: None, rule };
        known.atoms.push(FlatAtom::new(TableRef::Local(best), Mode::Present, row));
        self.rules[index].body = known;
        Some(aggregation)
    }

    /// Call it once the rules that read the aggregate, and those for their failures, are all there.
    /// Gives a rule that is no longer needed.
    pub(super) fn narrow(&mut self, aggregation: &Aggregation) -> Option<usize> {
        let Some(mut limited) = Limited::of(&self.rules[aggregation.rule]) else {
            return self.ungroup(aggregation);
        };
        self.skip_nil(&limited.variable, &mut limited.rows);
        match self.tables[self.rules[aggregation.rule].head].spec.policy {
            Policy::Reduced { reduction: Reduction::Nth { descending, .. }, .. } => {
                self.find_neighbour(aggregation, &limited, descending);
            }
            Policy::Reduced { reduction: Reduction::Total(Aggregator::Count), .. } => {
                self.count_best(aggregation, &limited);
            }
            _ => {}
        }
        None
    }

    /// A table that reduces the aggregate's rows, whatever their limits: the shared variables, then
    /// `columns`. With `keeps_keys`, a key that may have no rows has one of `nil`.
    fn reduce_rows(
        &mut self,
        (aggregation, limited): (&Aggregation, &Limited),
        reduction: Reduction,
        columns: &[Operand],
        keeps_keys: bool,
    ) -> TableRef {
        let Limited { groups, shared, rows, .. } = limited;
        let FlatRule { arguments, origin, .. } = &self.rules[aggregation.rule];
        let (overlap, origin) = (aggregation.overlap(rows, arguments, shared), *origin);
        let keys = Body::of(vec![self.project(shared, groups, origin)]);
        let row = [shared, columns].concat();
        let (table, mut body) = (self.add_reduced(shared.len(), reduction), rows.clone());
        body.atoms.extend(keys.atoms.iter().filter(|_| !overlap.has_all_rows).cloned());
        self.add_rule(table, row, body, origin);
        if keeps_keys && !overlap.fills_all_groups {
            let nil = vec![Operand::Constant(Value::Nil)];
            self.add_rule(table, [shared.clone(), nil].concat(), keys, origin);
        }
        TableRef::Local(table)
    }

    /// Narrows the rows of a `min` or `max` to the one that can be it, which then needs no reducing.
    fn find_neighbour(&mut self, aggregation: &Aggregation, limited: &Limited, greatest: bool) {
        let rule = self.rules[aggregation.rule].clone();
        let Limited { groups, shared, variable, limits, .. } = limited;
        let facing: Vec<_> = limits.iter().filter(|it| it.0.is_lower() != greatest).collect();
        if rule.arguments[aggregation.group.len()] != *variable || facing.len() > 1 {
            return;
        }
        self.tables[rule.head].spec.policy = Policy::All;
        let (rows, twice) = ((aggregation, limited), [variable.clone(), variable.clone()]);
        let with = |picked: TableRef, columns: &[&Operand]| {
            let mut body = groups.clone();
            let row = shared.iter().chain(columns.iter().copied()).cloned().collect();
            body.atoms.push(FlatAtom::new(picked, Mode::Present, row));
            body.conditions.extend(limits.iter().map(|it| compare(variable, it.0, &it.1)));
            body
        };
        let Some((comparison, limit)) = facing.first() else {
            let best = self.reduce_rows(rows, Reduction::best(greatest), &twice[1..], false);
            return self.rules[aggregation.rule].body = with(best, &[variable]);
        };
        let pairs =
            self.reduce_rows(rows, Reduction::Neighbours { descending: !greatest }, &twice, false);
        let next = rule.unused_variable();
        let mut between = with(pairs, &[variable, &next]);
        between.conditions.push(compare(&next, comparison.negated(), limit));
        self.rules[aggregation.rule].body = between;

        let last = [shared.clone(), vec![variable.clone()]].concat();
        let alone =
            FlatAtom::new(pairs, Mode::Present, [&last[..], &last[shared.len()..]].concat());
        let last = self.add_helper(last, Body::of(vec![alone]), rule.origin);
        self.add_rule(rule.head, rule.arguments, with(last, &[variable]), rule.origin);
    }

    /// The count from which no rule has a use for a row of `totals`, if there is one.
    fn useless_from(&self, totals: usize) -> Option<usize> {
        let mut highest = 0;
        for rule in &self.rules {
            for atom in rule.body.atoms.iter().filter(|it| it.table == TableRef::Local(totals)) {
                let count = atom.arguments.last()?.as_ref()?;
                let limits = rule.body.inequalities();
                let limits = limits.filter(|it| it.0 == count && !it.1.is_lower());
                let limits = limits.map(|it| (it.2, it.1 == Comparison::LessOrEqual));
                let useless = limits.chain([(count, true)]).filter_map(|limit| match limit {
                    (Operand::Constant(Value::Int(most)), is_allowed) => {
                        usize::try_from(most.checked_add(is_allowed.into())?).ok()
                    }
                    _ => None,
                });
                highest = highest.max(useless.min()?);
            }
        }
        Some(highest)
    }

    /// Narrows the groups of a `count` to those in which it may be small enough to matter.
    fn count_best(&mut self, aggregation: &Aggregation, limited: &Limited) {
        let rule = self.rules[aggregation.rule].clone();
        let Limited { groups, shared, variable, limits, .. } = limited;
        let useless = self.useless_from(rule.head);
        let ([(comparison, limit)], Some(rank)) = (&limits[..], useless) else { return };
        // A group that the body tests, or for which a limit fails, has a count all the same.
        if !groups.conditions.is_empty() || groups.bound().len() < aggregation.group.len() {
            return;
        }
        let (origin, nil) = (rule.origin, Operand::Constant(Value::Nil));
        let others =
            rule.arguments[aggregation.group.len() + 1..].iter().filter(|it| *it != variable);
        let columns: Vec<_> = [variable].into_iter().chain(others).cloned().collect();
        // Even with a row of `nil`, `rank` rows are as good as the cut.
        let reduction = Reduction::Nth { rank, descending: comparison.is_lower() };
        let cuts = self.reduce_rows((aggregation, limited), reduction, &columns, true);

        let group = &groups.atoms[0];
        let kept = self.add_table(TableSpec::new(group.arguments.len(), Policy::All), false);
        let cut = rule.unused_variable();
        for (cut, test) in [(&nil, None), (&cut, Some(compare(&cut, comparison.negated(), limit)))]
        {
            let mut body = groups.clone();
            let row = shared.iter().chain([cut]).cloned().collect();
            body.atoms.push(FlatAtom::new(cuts, Mode::Present, row));
            body.conditions.extend(test);
            self.add_rule(kept, group.arguments.iter().flatten().cloned().collect(), body, origin);
        }
        if self.has_nil {
            // No row is beyond a limit of `nil`, so its count is zero.
            let mut body = groups.clone();
            body.conditions.push(Condition::is_nil(limit, true));
            self.add_rule(kept, group.arguments.iter().flatten().cloned().collect(), body, origin);
        }
        for counted in self.rules.iter_mut().filter(|it| it.head == rule.head) {
            counted.body.atoms[0].table = TableRef::Local(kept);
        }
    }
}
