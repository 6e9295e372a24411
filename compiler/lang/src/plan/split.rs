//! Moves parts of rules into helper tables, where joining them in place would repeat work.
//!
//! A join enumerates every binding of a rule's variables and stores nothing. That is the right
//! default, but a variable that no longer matters multiplies the bindings for nothing.

mod limits;

use std::collections::{HashMap, HashSet};

use super::order::{Estimator, Statistics, is_connected, known_columns};
use super::rule::{Body, Condition, FlatAtom, FlatRule, Mode, Operand, Test, Variables, operands};
use super::{Component, Policy, TableId, TableRef, TableSpec, Unit, Upkeep};

/// A rule's plans grow with the square of its atoms, so longer rules are always cut.
const LONGEST_RULE: usize = 12;
/// The fewest atoms worth a table of their own in the middle of a rule.
const SHORTEST_CUT: usize = 3;
/// A join that multiplies rows by no more than this is about as cheap to store as an index.
const NARROW: f64 = 4.0;

impl Unit {
    /// Rewrites the rules for evaluation. The unit's tables keep their indexes; more may follow.
    pub fn split(&mut self, first: TableId, upkeep: Upkeep, statistics: &dyn Statistics) {
        let loops: Vec<_> = self.components().into_iter().filter(|it| it.recursive).collect();
        let mut waiting = std::mem::take(&mut self.rules);
        // A negation's helper is a projection of its atom, which a positive atom may want too.
        let mut rules = vec![0; self.tables.len()];
        waiting.iter().for_each(|rule| rules[rule.head] += 1);
        let projections = waiting.iter().filter(|rule| {
            let table = &self.tables[rule.head];
            let is_lower =
                matches!(&rule.body.atoms[..], [FlatAtom { table: TableRef::Shared(_), .. }]);
            is_lower
                && rules[rule.head] == 1
                && !table.staged
                && table.spec.policy == Policy::All
                && table.facts.is_empty()
                && rule.body.conditions.is_empty()
        });
        let helpers = projections.map(|rule| (canonical(rule), rule.head)).collect();
        let mut splitter = Splitter { unit: self, helpers };
        for rule in &mut waiting {
            splitter.store_limits(rule, statistics);
            splitter.keep_extremes(rule, statistics);
            splitter.project_atoms(rule, upkeep, statistics);
            if let Some(component) = loops.iter().find(|it| it.holds(TableRef::Local(rule.head))) {
                splitter.store_narrow_join(rule, component, first, statistics);
            }
            splitter.separate_products(rule);
            splitter.cut_prefixes(rule, first, statistics);
        }
        self.rules.extend(waiting);
    }
}

struct Splitter<'a> {
    unit: &'a mut Unit,
    /// The helper tables so far, by their rule with its variables renumbered.
    helpers: HashMap<(Vec<Operand>, Body), usize>,
}

/// Some atoms of a rule, with the conditions that they can evaluate alone.
struct Part {
    inside: Body,
    outside: Body,
    /// The variables that the rest of the rule needs, those it joins on first.
    columns: Vec<usize>,
    /// Whether a variable that an atom binds is not needed outside.
    drops_variable: bool,
}

impl Part {
    fn of(rule: &FlatRule, chosen: &[usize]) -> Self {
        let (mut inside, mut outside) = (Body::default(), Body::default());
        for (index, atom) in rule.body.atoms.iter().enumerate() {
            let side = if chosen.contains(&index) { &mut inside } else { &mut outside };
            side.atoms.push(atom.clone());
        }
        // Values that only the head uses are cheaper to compute after the joins have filtered.
        let useful = rule.body.useful_conditions();
        let movable = |it: &&Condition| !matches!(it.test, Test::Range(_)) && useful.contains(it);
        inside.conditions = rule.body.conditions.iter().filter(movable).cloned().collect();
        let inside = inside.evaluable();
        outside.conditions = rule.body.conditions.clone();
        let moved: HashSet<_> = inside.conditions.iter().collect();
        outside.conditions.retain(|it| !moved.contains(it));

        let bound: Variables = inside.variables().collect();
        let mut columns = Vec::new();
        for variable in outside.variables().chain(rule.head_variables()) {
            if bound.contains(&variable) && !columns.contains(&variable) {
                columns.push(variable);
            }
        }
        let drops_variable =
            inside.atoms.iter().flat_map(FlatAtom::variables).any(|it| !columns.contains(&it));
        Self { inside, outside, columns, drops_variable }
    }

    /// Whether another atom joins on a value that is computed here, by equality or by order, and so
    /// could not look it up.
    fn computes_join_key(&self) -> bool {
        let stored: Variables = self.inside.atoms.iter().flat_map(FlatAtom::variables).collect();
        let limits = self.outside.inequalities();
        let joined = self.outside.atoms.iter().flat_map(FlatAtom::variables);
        let mut joined = joined.chain(limits.filter_map(|(limit, ..)| limit.variable()));
        joined.any(|it| self.columns.contains(&it) && !stored.contains(&it))
    }
}

/// A rule's head and body, with its variables numbered in order of appearance.
fn canonical(rule: &FlatRule) -> (Vec<Operand>, Body) {
    let (mut rule, mut numbers) = (rule.clone(), HashMap::new());
    for operand in rule.operands_mut() {
        if let Operand::Variable(variable) = operand {
            let next = numbers.len();
            *variable = *numbers.entry(*variable).or_insert(next);
        }
    }
    (rule.arguments, rule.body)
}

fn positive(rule: &FlatRule) -> Vec<usize> {
    (0..rule.body.atoms.len()).filter(|&index| rule.body.atoms[index].binds()).collect()
}

impl Splitter<'_> {
    /// Replaces `part` of `rule` with an atom of a helper table, which comes last.
    fn extract(&mut self, rule: &mut FlatRule, part: Part) {
        let mut spec = TableSpec::new(part.columns.len(), Policy::All);
        // If one atom is left to join it with, their common columns make the index that it needs.
        if let [other] = &part.outside.atoms.iter().filter(|it| it.binds()).collect::<Vec<_>>()[..]
        {
            let joined = |&column: &usize| other.variables().any(|it| it == part.columns[column]);
            let key: Vec<_> = (0..spec.arity).filter(joined).collect();
            if !key.is_empty() && key.len() < spec.arity {
                spec.key = key;
            }
        }
        let arguments = operands(part.columns);
        let helper = FlatRule {
            head: 0,
            arguments: arguments.clone(),
            body: part.inside,
            origin: rule.origin,
        };
        let table = *self.helpers.entry(canonical(&helper)).or_insert_with(|| {
            let head = self.unit.add_table(spec, false);
            self.unit.rules.push(FlatRule { head, ..helper });
            head
        });
        rule.body = part.outside;
        rule.body.atoms.push(FlatAtom::new(TableRef::Local(table), Mode::Present, arguments));
    }

    /// Gives an atom a table of its own if it has columns to ignore, or computes a join's key.
    fn project_atoms(&mut self, rule: &mut FlatRule, upkeep: Upkeep, statistics: &dyn Statistics) {
        let joins = positive(rule).len() > 1;
        let mut index = 0;
        for _ in 0..rule.body.atoms.len() {
            let atom = &rule.body.atoms[index];
            let part = Part::of(rule, &[index]);
            // Evaluated once, such an atom is only asked whether it has a match.
            let mut others = part.outside.atoms.iter().filter(|it| it.binds());
            let only_tested = upkeep == Upkeep::Once
                && matches!(atom.table, TableRef::Shared(_))
                && !part.columns.is_empty()
                && others.any(|it| {
                    part.columns.iter().all(|&column| it.variables().any(|v| v == column))
                });
            // A goal that starts from a few rows must not pass over a large table.
            let is_large = |atom: &FlatAtom| {
                matches!(atom.table, TableRef::Shared(table) if statistics.keeps_indexes(table))
                    && atom.arguments.len() == atom.variables().count()
            };
            let is_limited = |atom: &FlatAtom| {
                let mut limits = rule.body.inequalities();
                limits.any(|(own, _, limit)| {
                    limit.variable().is_none() && atom.arguments.contains(&Some(own.clone()))
                })
            };
            let is_looked_up = is_large(atom)
                && part
                    .outside
                    .atoms
                    .iter()
                    .any(|it| it.binds() && (!is_large(it) || is_limited(it)));
            let projects = joins && part.drops_variable && !only_tested && !is_looked_up;
            if atom.binds() && (projects || part.computes_join_key()) {
                self.extract(rule, part);
            } else {
                index += 1;
            }
        }
        rule.simplify();
    }

    /// In a triangle of two recursive atoms and a lower one, stores the lower one's join with one of
    /// them if that is narrow. The other can then look both up at once, and not sift one's matches.
    fn store_narrow_join(
        &mut self,
        rule: &mut FlatRule,
        component: &Component,
        first: TableId,
        statistics: &dyn Statistics,
    ) {
        let atoms = &rule.body.atoms;
        let (own, lower): (Vec<_>, Vec<_>) =
            positive(rule).into_iter().partition(|&it| component.holds(atoms[it].table));
        let variables: Vec<Variables> = atoms.iter().map(|it| it.variables().collect()).collect();
        let crowding = |lower: usize, with: usize| {
            let [a, b] = [&variables[lower], &variables[with]];
            let closes = |third: &Variables| {
                third.iter().any(|it| a.contains(it) && !b.contains(it))
                    && third.iter().any(|it| b.contains(it) && !a.contains(it))
            };
            let table = atoms[lower].table.id(first);
            if statistics.rows(table) == 0 || !own.iter().any(|&it| closes(&variables[it])) {
                return f64::INFINITY;
            }
            let columns = known_columns(&atoms[lower], b).into_iter();
            columns.map(|column| statistics.crowding(table, column)).fold(f64::INFINITY, f64::min)
        };
        let pairs = lower.iter().flat_map(|&lower| own.iter().map(move |&with| [lower, with]));
        let narrow = pairs.into_iter().find(|&[lower, with]| {
            is_connected(&atoms[lower], &variables[with]) && crowding(lower, with) <= NARROW
        });
        if let Some(pair) = narrow {
            self.extract(rule, Part::of(rule, &pair));
        }
    }

    /// Reduces each factor of a cross product to the variables that matter, before it is multiplied.
    fn separate_products(&mut self, rule: &mut FlatRule) {
        while let Some(part) = self.reducible_factor(rule) {
            self.extract(rule, part);
        }
    }

    fn reducible_factor(&self, rule: &FlatRule) -> Option<Part> {
        let all = positive(rule);
        let mut left = all.clone();
        while let Some(start) = left.pop() {
            let mut factor = vec![start];
            let mut variables: Variables = rule.body.atoms[start].variables().collect();
            let joins = |variables: &Variables, index: usize| {
                rule.body.atoms[index].variables().any(|it| variables.contains(&it))
            };
            while let Some(position) = left.iter().position(|&it| joins(&variables, it)) {
                factor.push(left.remove(position));
                variables.extend(rule.body.atoms[factor[factor.len() - 1]].variables());
            }
            let part =
                (factor.len() > 1 && factor.len() < all.len()).then(|| Part::of(rule, &factor));
            if let Some(part) = part.filter(|it| it.drops_variable && factor.len() <= LONGEST_RULE)
            {
                return Some(part);
            }
        }
        None
    }

    /// Stores a prefix of a long join if that folds many bindings into few rows.
    fn cut_prefixes(&mut self, rule: &mut FlatRule, first: TableId, statistics: &dyn Statistics) {
        while positive(rule).len() >= SHORTEST_CUT + 2 {
            let order = Estimator::new(rule, first, statistics).prefixes();
            let longest = (order.len() - 2).min(LONGEST_RULE - 2);
            let atoms: Vec<_> = order.iter().map(|it| it.0).collect();
            let folds = |length: usize| {
                let part = Part::of(rule, &atoms[..length]);
                let expands = order[length - 1].1 > 2.0 * order[0].1;
                let narrow = part.columns.len() <= rule.arguments.len().max(2);
                (part.drops_variable && expands && narrow).then_some(part)
            };
            let part = match (SHORTEST_CUT..=longest).find_map(folds) {
                Some(part) => part,
                None if order.len() > LONGEST_RULE => Part::of(rule, &atoms[..longest]),
                None => return,
            };
            self.extract(rule, part);
        }
    }
}
