//! Makes the steps of one chain, last step first.

use super::registers::Registers;
use super::{Access, Fragment, Planner, Rest, Start};
use crate::Value;
use crate::plan::TableId;
use crate::plan::rule::{Operand, Variables};
use crate::plan::steps::*;

/// An atom with fewer matches than this is joined without asking its rivals.
const FEW_MATCHES: i64 = 8;
/// The variable that carries the fewest matches so far between rivals.
const FEWEST: usize = usize::MAX;

impl<'a> Planner<'a> {
    /// The chain from `start`, for so many `rows` if that is known. Gives the rows that it is expected to handle.
    pub(in crate::plan) fn chain(&mut self, start: Start, rows: Option<f64>) -> (Fragment, f64) {
        let rows = rows.unwrap_or_else(|| self.seed_rows(start));
        let mut rest = self.begin(start, rows);
        let route = self.route(&rest);
        rest.route = route.atoms.iter().rev().map(|&(atom, _)| atom).collect();
        let (source, seed) = match start {
            Start::First(None) => (Source::Unit, None),
            Start::First(Some(atom)) => (Source::Rows(self.table(atom)), Some(atom)),
            Start::Change(atom) if self.own[atom] => (Source::Round(self.table(atom)), Some(atom)),
            Start::Change(atom) => (Source::Changes(self.table(atom)), Some(atom)),
        };
        let atoms = &self.rule.body.atoms;
        let (mut row, mut negated) = (Vec::new(), false);
        if let Some(index) = seed {
            let (atom, spec) = (&atoms[index], self.context.statistics.spec(self.table(index)));
            let columns = layout(&spec.key, atom.arguments.len());
            row = columns.iter().map(|&column| atom.arguments[column].clone()).collect();
            negated = !atom.binds() && !self.own[index];
        }
        let lower = rest.atoms.iter().filter(|&&it| atoms[it].binds() && !self.own[it]);
        let needs = lower.map(|&atom| (self.table(atom), self.view(atom))).collect();

        let mut registers = Registers::default();
        registers.bind(&row);
        let step = self.finish(row.len(), None, registers, rest);
        self.sites[step] = seed.map(|atom| self.site(atom, &[], &[]));
        let chain = Chain { step, negated, needs, work: (route.rest.work / rows).min(1e30) as f32 };
        let (mut steps, sites) = (std::mem::take(&mut self.steps), std::mem::take(&mut self.sites));
        for index in (0..steps.len()).rev() {
            let (before, [step, ..]) = steps.split_at_mut(index) else { continue };
            for exit in &step.exits {
                if let Target::Step(next) = exit.target {
                    before[next].depth = before[next].depth.max(step.depth + 1);
                }
            }
        }
        (Fragment { source, chain, steps, sites }, route.rest.work)
    }

    /// The row that looks `access` up: the columns it gives, then the other variables still needed.
    /// A step's limits follow it.
    fn row(&self, access: &Access, rest: &Rest) -> Vec<Operand> {
        let atoms = &self.rule.body.atoms;
        let arguments = &atoms[access.atom].arguments;
        let given =
            if access.whole { layout(&access.key, arguments.len()) } else { access.key.clone() };
        let mut row: Vec<_> =
            given.iter().filter_map(|&column| arguments[column].clone()).collect();
        let in_atoms = rest.atoms.iter().flat_map(|&atom| atoms[atom].variables());
        let conditions = rest.conditions.iter().map(|&at| &self.rule.body.conditions[at]);
        let conditions = conditions.filter(|it| !access.is_bounded_by(it));
        let in_conditions = conditions.flat_map(|it| it.variables());
        let mut carried: Variables = row.iter().filter_map(Operand::variable).collect();
        for variable in self.rule.head_variables().chain(in_atoms).chain(in_conditions) {
            if rest.bound.contains(&variable) && carried.insert(variable) {
                row.push(Operand::Variable(variable));
            }
        }
        row
    }

    fn probe(&mut self, access: &Access, lookup: Lookup) -> Probe {
        if access.order.is_none() && !self.keys(access.atom).contains(&access.key) {
            self.keys(access.atom).push(access.key.clone());
        }
        let (index, view) = (self.index(access), self.view(access.atom));
        let losses_first =
            !self.own[access.atom] && matches!(self.start, Start::Change(seed) if !self.own[seed]);
        Probe {
            index,
            whole: access.whole,
            view,
            lookup,
            losses_first,
            has_conflict: false,
            range: None,
        }
    }

    /// How many of its matches a lookup goes on with.
    fn positive_lookup(&self, access: &Access, rest: &Rest) -> Lookup {
        let Some(witness) = self.witness(access.atom, rest) else { return Lookup::Join };
        if !self.is_tested(access.atom, &witness, rest) {
            return Lookup::Exists;
        }
        let mut after = self.after(rest, access);
        self.take_conditions(&mut after);
        if self.waits_for(&witness, &after) { Lookup::Join } else { Lookup::First }
    }

    /// Adds the step that looks `access` up, and all that follow it.
    fn lookup(&mut self, access: &Access<'a>, rest: &Rest) -> (Vec<Operand>, usize) {
        let atoms = &self.rule.body.atoms;
        let atom = &atoms[access.atom];
        let lookup = match self.start {
            _ if !atom.binds() => Lookup::Absent,
            Start::Change(seed) if self.own[seed] && !atoms[seed].binds() => Lookup::Bars,
            _ if access.whole => Lookup::Join,
            _ => self.positive_lookup(access, rest),
        };
        let (mut row, mut probe) = (self.row(access, rest), self.probe(access, lookup));
        probe.range = self.range(access, &probe.index, &row);
        row.extend(access.bounds.iter().map(|bound| bound.value.clone()));
        let mut registers = Registers::holding(&row);
        if matches!(lookup, Lookup::Join | Lookup::First) && !access.whole {
            let others = probe.index.layout(atom.arguments.len()).split_off(access.key.len());
            registers
                .bind(&others.iter().map(|&it| atom.arguments[it].clone()).collect::<Vec<_>>());
        }
        let step = self.finish(row.len(), Some(probe), registers, self.after(rest, access));
        (row, step)
    }

    /// Adds a step that evaluates what it can of `rest`, and all that follow it.
    fn finish(
        &mut self,
        width: usize,
        probe: Option<Probe>,
        mut registers: Registers,
        mut rest: Rest,
    ) -> usize {
        self.take_conditions(&mut rest).iter().for_each(|condition| registers.evaluate(condition));
        let rivals = self.choose(&mut rest);
        rest.branches *= rivals.len().max(1);
        let lookups: Vec<_> = rivals.iter().map(|access| self.lookup(access, &rest)).collect();
        let (row, target) = match &lookups[..] {
            [] => self.head(),
            [(row, step)] => {
                let Access { atom, known, key, whole, order, .. } = &rivals[0];
                let site = self.site(*atom, known, if *whole { known } else { key });
                self.sites[*step] = order.is_none().then_some(site);
                (row.clone(), Target::Step(*step))
            }
            _ => {
                let (row, step) = self.contest(&rivals, &lookups, &rest);
                (row, Target::Step(step))
            }
        };
        let exits = vec![Exit { row: registers.locate(&row), target }];
        self.push(registers.into_step(self.rule.origin, width, probe, exits))
    }

    fn head(&self) -> (Vec<Operand>, Target) {
        let table = self.context.first + self.rule.head as TableId;
        let member = self.context.members.partition_point(|it| it.table < table);
        let spec = self.context.statistics.spec(table);
        let columns = layout(&spec.key, spec.arity);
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
        self.steps.push(step);
        self.sites.push(None);
        self.steps.len() - 1
    }
}
