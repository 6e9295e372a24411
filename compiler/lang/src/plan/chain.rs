//! Plans a component: a chain for each atom that can change, and one for the first evaluation.

mod build;
mod choose;
mod ranges;
mod registers;

use std::collections::{HashMap, HashSet};

use self::ranges::Bound;
use super::order::{Estimator, Statistics, known_columns};
use super::rule::{Condition, FlatRule, Variables};
use super::steps::{Member, Order, Plan, Target, View};
use super::{Component, TableId, Unit, Upkeep};

impl Unit {
    /// Plans `component`, the unit's tables being numbered from `first`. With `initial` the plan can
    /// evaluate it from nothing; if it is maintained, the plan can follow its inputs' changes.
    pub fn plan(
        &self,
        component: &Component,
        first: TableId,
        upkeep: Upkeep,
        initial: bool,
        statistics: &dyn Statistics,
    ) -> Plan {
        let member = |&(index, level): &(usize, u32)| Member {
            table: first + index as TableId,
            level,
            facts: if initial { self.tables[index].facts.clone() } else { Vec::new() },
        };
        let mut plan = Plan {
            members: component.members.iter().map(member).collect(),
            levels: component.levels,
            recursive: component.recursive,
            ..Plan::default()
        };
        let mut keys = HashMap::new();
        for rule in component.rules.iter().map(|&index| &self.rules[index]) {
            let (atoms, first_step) = (&rule.body.atoms, plan.steps.len());
            let mut planner = Planner {
                plan: &mut plan,
                keys: &mut keys,
                statistics,
                first,
                rule,
                own: atoms.iter().map(|atom| component.holds(atom.table)).collect(),
                useful: rule.body.useful_conditions(),
                estimator: Estimator::new(rule, first, statistics),
                start: Start::First(None),
                once: upkeep == Upkeep::Once,
            };
            for atom in 0..atoms.len() {
                if planner.own[atom] || upkeep == Upkeep::Maintained {
                    planner.add_chain(Start::Change(atom));
                }
            }
            if initial && !(0..atoms.len()).any(|it| planner.own[it] && atoms[it].binds()) {
                let (start, cost) = planner.cheapest_start();
                planner.plan.first_cost = planner.plan.first_cost.saturating_add(cost as u64);
                planner.add_chain(start);
            }
            ranges::mark_conflicts(&mut plan.steps, first_step);
        }
        for index in (0..plan.steps.len()).rev() {
            let (before, [step, ..]) = plan.steps.split_at_mut(index) else { continue };
            for exit in &step.exits {
                if let Target::Step(next) = exit.target {
                    before[next].depth = before[next].depth.max(step.depth + 1);
                }
            }
        }
        plan
    }
}

#[derive(Clone, Copy)]
enum Start {
    /// A first evaluation: all rows of this atom, or else one empty row.
    First(Option<usize>),
    /// The changes of this atom.
    Change(usize),
}

/// What is left of a rule, part of the way along a chain.
#[derive(Clone)]
struct Rest<'a> {
    bound: Variables,
    atoms: Vec<usize>,
    conditions: Vec<&'a Condition>,
    /// The rows expected here, in a first evaluation.
    rows: f64,
    branches: usize,
}

/// A way to look an atom up.
#[derive(Clone)]
struct Access<'a> {
    atom: usize,
    key: Vec<usize>,
    whole: bool,
    /// Set if the lookup is narrowed by `bounds`.
    order: Option<Order>,
    bounds: Vec<Bound<'a>>,
    /// The rows that go on for each that comes in.
    matches: f64,
    /// The work for each row that comes in.
    cost: f64,
}

struct Planner<'a> {
    plan: &'a mut Plan,
    /// The keys of the arrangements that exist, or that the plan already asks for.
    keys: &'a mut HashMap<TableId, Vec<Vec<usize>>>,
    statistics: &'a dyn Statistics,
    first: TableId,
    rule: &'a FlatRule,
    /// Whether each atom reads a member of the component.
    own: Vec<bool>,
    useful: HashSet<&'a Condition>,
    estimator: Estimator<'a>,
    start: Start,
    once: bool,
}

impl<'a> Planner<'a> {
    fn table(&self, atom: usize) -> TableId {
        self.rule.body.atoms[atom].table.id(self.first)
    }

    fn keys(&mut self, atom: usize) -> &mut Vec<Vec<usize>> {
        let table = self.table(atom);
        self.keys.entry(table).or_insert_with(|| self.statistics.keys(table))
    }

    /// Lower tables change before any member does; among either, atoms change in order.
    fn view(&self, atom: usize) -> View {
        match self.start {
            Start::Change(seed) if self.own[seed] == self.own[atom] && atom > seed => View::Before,
            _ => View::After,
        }
    }

    fn begin(&mut self, start: Start) -> Rest<'a> {
        self.start = start;
        let seed = match start {
            Start::First(seed) => seed,
            Start::Change(seed) => Some(seed),
        };
        let body = &self.rule.body;
        Rest {
            bound: seed.iter().flat_map(|&it| body.atoms[it].variables()).collect(),
            atoms: (0..body.atoms.len()).filter(|&it| Some(it) != seed).collect(),
            conditions: body.conditions.iter().collect(),
            rows: seed.map_or(1.0, |it| {
                self.estimator.matches(it, &known_columns(&body.atoms[it], &Variables::new()))
            }),
            branches: 1,
        }
    }
}
