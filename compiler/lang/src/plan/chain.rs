//! Chooses the chains of a component's rules: where each starts, and what it looks up next.

mod registers;

use std::collections::HashMap;

use super::order::{Estimator, Statistics, cheapest, is_connected, known_columns};
use super::rule::{Condition, FlatRule, Mode, Operand, Test, Variables};
use super::split::useful_conditions;
use super::steps::*;
use super::{Component, TableId, Unit, Upkeep};
use crate::Value;
use registers::Registers;

/// Building an index costs about this many lookups for each row.
const INDEX_COST: f64 = 4.0;
/// An atom with fewer matches than this is joined without asking its rivals.
const FEW_MATCHES: i64 = 8;
/// An atom expected to have this many times the matches of the best is no rival.
const HOPELESS: f64 = 64.0;
/// The most ways that one chain may branch.
const MOST_BRANCHES: usize = 48;
/// The most atoms tried as the start of a first evaluation.
const MOST_STARTS: usize = 8;
/// The variable that carries the fewest matches so far between rivals.
const FEWEST: usize = usize::MAX;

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
            let atoms = &rule.body.atoms;
            let mut planner = Planner {
                plan: &mut plan,
                keys: &mut keys,
                statistics,
                first,
                rule,
                own: atoms.iter().map(|atom| component.holds(atom.table)).collect(),
                useful: useful_conditions(&rule.body),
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
                let start = planner.cheapest_start();
                planner.add_chain(start);
            }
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
struct Access {
    atom: usize,
    key: Vec<usize>,
    whole: bool,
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
    useful: Vec<&'a Condition>,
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

    fn cheapest_start(&mut self) -> Start {
        let atoms = &self.rule.body.atoms;
        let mut scans: Vec<_> = (0..atoms.len()).filter(|&it| atoms[it].binds()).collect();
        scans.sort_by(|&a, &b| self.estimator.rows(a).total_cmp(&self.estimator.rows(b)));
        let mut starts: Vec<_> = scans.into_iter().take(MOST_STARTS).map(Some).collect();
        if !atoms.iter().any(|atom| matches!(atom.mode, Mode::Reduced(..))) {
            starts.push(None);
        }
        let mut cost = |start: &Option<usize>| {
            let mut rest = self.begin(Start::First(*start));
            let mut cost = start.map_or(0.0, |atom| self.estimator.rows(atom));
            loop {
                while self.take_condition(&mut rest).is_some() {}
                let Some(access) = self.choose(&rest).into_iter().next() else { return cost };
                cost += rest.rows * (1.0 + access.cost);
                rest = self.after(&rest, &access);
            }
        };
        let costs: Vec<_> = starts.iter().map(&mut cost).collect();
        Start::First(starts[cheapest(&costs)])
    }

    fn add_chain(&mut self, start: Start) {
        let rest = self.begin(start);
        let (source, seed) = match start {
            Start::First(None) => (Source::Unit, None),
            Start::First(Some(atom)) => (Source::Rows(self.table(atom)), Some(atom)),
            Start::Change(atom) if self.own[atom] => (Source::Round(self.table(atom)), Some(atom)),
            Start::Change(atom) => (Source::Changes(self.table(atom)), Some(atom)),
        };
        let atoms = &self.rule.body.atoms;
        let (mut row, mut reduce, mut negated) = (Vec::new(), None, false);
        if let Some(index) = seed {
            let (atom, spec) = (&atoms[index], self.statistics.spec(self.table(index)));
            let mut columns = layout(&spec.key, spec.arity);
            if let Mode::Reduced(function, column) = atom.mode {
                reduce = Some((function, column));
                columns = [spec.key, vec![column]].concat();
            }
            row = columns.iter().map(|&column| atom.arguments[column].clone()).collect();
            negated = !atom.binds() && !self.own[index];
        }
        let lower = rest.atoms.iter().filter(|&&it| atoms[it].binds() && !self.own[it]);
        let needs = lower.map(|&atom| (self.table(atom), self.view(atom))).collect();

        let mut registers = Registers::default();
        registers.bind(&row);
        let chain = Chain { step: self.finish(row.len(), None, registers, rest), negated, needs };
        let seeds = &mut self.plan.seeds;
        match seeds.iter_mut().find(|it| (it.source, it.reduce) == (source, reduce)) {
            Some(seed) => seed.chains.push(chain),
            None => seeds.push(Seed { source, reduce, chains: vec![chain] }),
        }
    }

    /// Takes the next condition to evaluate before another atom is looked up.
    fn take_condition(&self, rest: &mut Rest<'a>) -> Option<&'a Condition> {
        let atoms = || rest.atoms.iter().map(|&it| &self.rule.body.atoms[it]);
        let can_join = atoms().any(|atom| atom.binds() && is_connected(atom, &rest.bound));
        let rank = |condition: &&Condition| {
            let tests = condition.variables().all(|it| rest.bound.contains(&it));
            let early = tests || self.useful.contains(condition) || rest.atoms.is_empty();
            let multiplies = matches!(condition.test, Test::Range(_)) && !tests;
            let wanted = if multiplies { early && !can_join } else { early };
            (wanted && condition.is_ready(&rest.bound)).then_some((multiplies, !tests))
        };
        let ranked =
            rest.conditions.iter().enumerate().filter_map(|(at, it)| Some((rank(it)?, at)));
        let condition = rest.conditions.remove(ranked.min()?.1);
        rest.bound.extend(condition.variables());
        Some(condition)
    }

    fn access(&mut self, atom: usize, rest: &Rest) -> Access {
        let flat = &self.rule.body.atoms[atom];
        let known = known_columns(flat, &rest.bound);
        let matches = self.estimator.matches(atom, &known);
        if known.len() == flat.arguments.len() {
            let key = self.statistics.spec(self.table(atom)).key;
            return Access { atom, key, whole: true, matches, cost: 0.0 };
        }
        let keys = self.keys(atom).clone();
        let mut best = Access { atom, key: known.clone(), whole: false, matches, cost: matches };
        if !keys.contains(&known) {
            best.cost += match self.start {
                Start::First(_) => INDEX_COST * self.estimator.rows(atom) / rest.rows,
                Start::Change(_) => matches,
            };
        }
        // One evaluation may do better to filter the matches of an index that exists.
        if matches!(self.start, Start::First(_)) && flat.binds() && !self.only_tests(atom, rest) {
            for key in keys.into_iter().filter(|key| key.iter().all(|it| known.contains(it))) {
                let cost = self.estimator.matches(atom, &key);
                if cost < best.cost {
                    best = Access { key, cost, ..best };
                }
            }
        }
        if !flat.binds() || self.only_tests(atom, rest) {
            best.cost -= matches;
            best.matches = 0.5;
        }
        best
    }

    /// Whether one match is as good as many: nothing reads the atom's free columns, and the chain
    /// need not count derivations as another does.
    fn only_tests(&self, atom: usize, rest: &Rest) -> bool {
        let mut free = self.rule.body.atoms[atom].variables().filter(|it| !rest.bound.contains(it));
        let uses = |variable| {
            self.rule
                .body
                .variables()
                .chain(self.rule.head_variables())
                .filter(|it| *it == variable)
                .count()
        };
        self.once && !self.own[atom] && free.all(|it| uses(it) == 1)
    }

    /// The atom to look up next, then its rivals: atoms that would bind one of the same variables,
    /// which only a cyclic body has. Each row takes the one with the fewest matches for it, so no
    /// hub makes the join quadratic.
    fn choose(&mut self, rest: &Rest) -> Vec<Access> {
        let atoms = &self.rule.body.atoms;
        let free = |atom: usize| atoms[atom].variables().filter(|it| !rest.bound.contains(it));
        let ready = rest.atoms.iter().filter(|&&it| atoms[it].binds() || free(it).next().is_none());
        let mut options: Vec<_> = ready.map(|&atom| self.access(atom, rest)).collect();
        if options.is_empty() {
            return options;
        }
        let connected = |access: &Access| is_connected(&atoms[access.atom], &rest.bound);
        let costs: Vec<_> =
            options.iter().map(|it| (!connected(it), it.matches + it.cost)).collect();
        let best = options.remove(cheapest(&costs));
        options.retain(|it| {
            let contests =
                free(it.atom).any(|variable| free(best.atom).any(|other| other == variable));
            connected(it) && contests && it.matches < HOPELESS * best.matches
        });
        options.truncate((MOST_BRANCHES / rest.branches).saturating_sub(1));
        options.insert(0, best);
        options
    }

    fn after(&self, rest: &Rest<'a>, access: &Access) -> Rest<'a> {
        let mut rest = rest.clone();
        rest.atoms.retain(|&atom| atom != access.atom);
        rest.bound.extend(self.rule.body.atoms[access.atom].variables());
        rest.rows = (rest.rows * access.matches).max(1.0);
        rest
    }

    /// The row that looks `access` up: the columns it gives, then the other variables still needed.
    fn row(&self, access: &Access, rest: &Rest) -> Vec<Operand> {
        let atoms = &self.rule.body.atoms;
        let arguments = &atoms[access.atom].arguments;
        let given =
            if access.whole { layout(&access.key, arguments.len()) } else { access.key.clone() };
        let mut row: Vec<_> =
            given.iter().filter_map(|&column| arguments[column].clone()).collect();
        let in_atoms = rest.atoms.iter().flat_map(|&atom| atoms[atom].variables());
        let in_conditions = rest.conditions.iter().flat_map(|it| it.variables());
        for variable in self.rule.head_variables().chain(in_atoms).chain(in_conditions) {
            if rest.bound.contains(&variable) && !row.contains(&Operand::Variable(variable)) {
                row.push(Operand::Variable(variable));
            }
        }
        row
    }

    fn probe(&mut self, access: &Access, lookup: Lookup) -> Probe {
        if !self.keys(access.atom).contains(&access.key) {
            self.keys(access.atom).push(access.key.clone());
        }
        let index = Index {
            table: self.table(access.atom),
            key: access.key.clone(),
            rounds: self.own[access.atom],
        };
        Probe { index, whole: access.whole, view: self.view(access.atom), lookup }
    }

    /// Adds the step that looks `access` up, and all that follow it.
    fn lookup(&mut self, access: &Access, rest: &Rest<'a>) -> (Vec<Operand>, usize) {
        let atoms = &self.rule.body.atoms;
        let atom = &atoms[access.atom];
        let lookup = match self.start {
            _ if !atom.binds() => Lookup::Absent,
            Start::Change(seed) if self.own[seed] && !atoms[seed].binds() => Lookup::Bars,
            _ if !access.whole && self.only_tests(access.atom, rest) => Lookup::Exists,
            _ => Lookup::Join,
        };
        let row = self.row(access, rest);
        let mut registers = Registers::holding(&row);
        if lookup == Lookup::Join && !access.whole {
            let others = layout(&access.key, atom.arguments.len()).split_off(access.key.len());
            registers
                .bind(&others.iter().map(|&it| atom.arguments[it].clone()).collect::<Vec<_>>());
        }
        let probe = self.probe(access, lookup);
        let step = self.finish(row.len(), Some(probe), registers, self.after(rest, access));
        (row, step)
    }

    /// Adds a step that evaluates what it can of `rest`, and all that follow it.
    fn finish(
        &mut self,
        width: usize,
        probe: Option<Probe>,
        mut registers: Registers,
        mut rest: Rest<'a>,
    ) -> usize {
        while let Some(condition) = self.take_condition(&mut rest) {
            registers.evaluate(condition);
        }
        let rivals = self.choose(&rest);
        rest.branches *= rivals.len().max(1);
        let lookups: Vec<_> = rivals.iter().map(|access| self.lookup(access, &rest)).collect();
        let (row, target) = match &lookups[..] {
            [] => self.head(),
            [(row, step)] => (row.clone(), Target::Step(*step)),
            _ => {
                let (row, step) = self.contest(&rivals, &lookups, &rest);
                (row, Target::Step(step))
            }
        };
        let exits = vec![Exit { row: registers.locate(&row), target }];
        self.push(registers.into_step(self.rule.origin, width, probe, exits))
    }

    fn head(&self) -> (Vec<Operand>, Target) {
        let table = self.first + self.rule.head as TableId;
        let member = self.plan.members.partition_point(|it| it.table < table);
        let columns = layout(&self.statistics.spec(table).key, self.rule.arguments.len());
        (
            columns.iter().map(|&it| self.rule.arguments[it].clone()).collect(),
            Target::Member(member),
        )
    }

    /// Adds the steps that ask each rival for its matches and go to the lookup with the fewest.
    fn contest(
        &mut self,
        rivals: &[Access],
        lookups: &[(Vec<Operand>, usize)],
        rest: &Rest,
    ) -> (Vec<Operand>, usize) {
        let fewest = Operand::Variable(FEWEST);
        // Where to go once the rivals up to `asked` have answered, by the one that leads.
        let mut next = lookups.to_vec();
        for asked in (1..rivals.len()).rev() {
            let row = [self.row(&rivals[asked], rest), vec![fewest.clone()]].concat();
            let ask = |leader: usize| {
                let exits = [(&next[asked], true), (&next[leader], false)];
                (row.clone(), self.size(&rivals[asked], &row, &fewest, exits))
            };
            next = (0..asked).map(ask).collect();
        }
        let row = self.row(&rivals[0], rest);
        let few = Operand::Constant(Value::Int(FEW_MATCHES));
        let step = self.size(&rivals[0], &row, &few, [(&lookups[0], true), (&next[0], true)]);
        (row, step)
    }

    /// Adds a step that compares the matches of `access` with `limit`. An exit that is flagged
    /// carries their number on as the fewest.
    fn size(
        &mut self,
        access: &Access,
        row: &[Operand],
        limit: &Operand,
        exits: [(&(Vec<Operand>, usize), bool); 2],
    ) -> usize {
        let mut registers = Registers::holding(row);
        registers.bind(&[None]);
        let limit = registers.locate(std::slice::from_ref(limit))[0];
        let exits = exits.map(|((next, step), leads)| {
            if leads {
                registers.assign(FEWEST, row.len());
            } else {
                registers.assign(FEWEST, limit);
            }
            Exit { row: registers.locate(next), target: Target::Step(*step) }
        });
        let probe = self.probe(access, Lookup::Size(limit));
        self.push(registers.into_step(self.rule.origin, row.len(), Some(probe), exits.into()))
    }

    fn push(&mut self, step: Step) -> usize {
        self.plan.steps.push(step);
        self.plan.steps.len() - 1
    }
}
