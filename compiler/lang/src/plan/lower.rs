//! Lowers a stratum to a unit: each relation's [`Keep`] becomes tables and rules.

use std::collections::HashMap;

use super::flatten::Flattener;
use super::rule::{Body, Condition, FlatAtom, Mode, Operand, Test, operands};
use super::{Policy, TableId, TableRef, TableSpec, Unit, Upkeep};
use crate::{Aggregator, Keep, Literal, Program, RelationId, Rule, Span, Stratum};

/// A unit, and how it relates to the program it came from.
#[derive(Clone, Debug)]
pub struct Lowered {
    pub unit: Unit,
    /// For each of the stratum's relations, in order.
    pub placements: Vec<Placement>,
    pub origins: Vec<Origin>,
    /// For each origin that can fail, the table of its failures' messages.
    pub failures: Vec<(usize, usize)>,
}

/// The tables that hold a relation.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    pub visible: TableRef,
    /// The rows that the stratum's own rules see.
    pub working: TableRef,
}

/// The rule, or else the declaration, that flat rules were made from.
#[derive(Clone, Debug)]
pub struct Origin {
    pub relation: RelationId,
    pub span: Span,
}

impl Origin {
    /// Where it stands and, on one line, what it says.
    pub fn describe(&self, program: &Program) -> String {
        let (file, line, _) = program.sources.locate(self.span);
        let words: Vec<_> = program.sources.text(self.span).split_whitespace().collect();
        format!("{file}:{line}: {}", words.join(" "))
    }
}

impl Lowered {
    /// A name for each table: its relation's, or for a helper that and a number.
    pub fn table_names(&self, program: &Program, stratum: &Stratum) -> Vec<String> {
        let name = |table: usize| {
            let shown = self.placements.iter().position(|it| it.visible == TableRef::Local(table));
            if let Some(position) = shown {
                return program.relations[stratum.relations[position]].name.clone();
            }
            let owner = self
                .unit
                .origin_of(table)
                .map_or(stratum.relations[0], |it| self.origins[it].relation);
            let fails = self.failures.iter().any(|it| it.1 == table);
            format!(
                "{}#{}{table}",
                program.relations[owner].name,
                if fails { "failures" } else { "" }
            )
        };
        (0..self.unit.tables.len()).map(name).collect()
    }
}

impl Program {
    /// The strata in evaluation order, each with its rules.
    pub fn strata_with_rules(&self) -> Vec<(Stratum, Vec<&Rule>)> {
        let mut by_head = vec![Vec::new(); self.relations.len()];
        self.rules.iter().for_each(|rule| by_head[rule.head.relation].push(rule));
        let with_rules = |stratum: Stratum| {
            let rules =
                stratum.relations.iter().flat_map(|&id| by_head[id].iter().copied()).collect();
            (stratum, rules)
        };
        self.strata().into_iter().map(with_rules).collect()
    }
}

/// Lowers `stratum`, whose rules are `rules`. `visible` gives a lower relation's table, and `stored`
/// the table of a base relation's facts.
pub fn lower(
    program: &Program,
    stratum: &Stratum,
    rules: &[&Rule],
    upkeep: Upkeep,
    visible: &dyn Fn(RelationId) -> TableId,
    stored: &dyn Fn(RelationId) -> Option<TableId>,
) -> Lowered {
    let mut lowered = Lowered {
        unit: Unit::default(),
        placements: Vec::new(),
        origins: Vec::new(),
        failures: Vec::new(),
    };
    if let (&[id], []) = (&stratum.relations[..], rules)
        && let (Some(table), Keep::All) = (stored(id), &program.relations[id].keep)
    {
        let table = TableRef::Shared(table);
        lowered.placements.push(Placement { visible: table, working: table });
        return lowered;
    }

    let mut places = HashMap::new();
    for &id in &stratum.relations {
        let relation = &program.relations[id];
        let origin = lowered.origins.len();
        lowered.origins.push(Origin { relation: id, span: relation.span });
        let mut tables = Tables { unit: &mut lowered.unit, arity: relation.arity(), origin };
        let place = tables.place(&relation.keep, stratum.recursive);
        match stored(id) {
            Some(facts) => tables.copy(place.derived, &[(TableRef::Shared(facts), Mode::Present)]),
            None => lowered.unit.tables[place.derived].facts = relation.facts.clone(),
        }
        let (visible, working) = (TableRef::Local(place.visible), TableRef::Local(place.working));
        lowered.placements.push(Placement { visible, working });
        places.insert(id, place);
    }

    let table = |id: RelationId| match places.get(&id) {
        Some(place) => TableRef::Local(place.working),
        None => TableRef::Shared(visible(id)),
    };
    let subsumptions = stratum.relations.iter().flat_map(|&id| match &program.relations[id].keep {
        Keep::Undominated(rules) => &rules[..],
        _ => &[],
    });
    let rules =
        rules.iter().map(|rule| (*rule, false)).chain(subsumptions.map(|rule| (rule, true)));
    for (rule, subsumes) in rules {
        let (relation, origin) = (rule.head.relation, lowered.origins.len());
        lowered.origins.push(Origin { relation, span: rule.span });
        let first = lowered.unit.rules.len();
        let mut flattener = Flattener {
            unit: &mut lowered.unit,
            table: &table,
            once: upkeep == Upkeep::Once,
            origin,
            fresh: rule.variables.len(),
        };
        let place = &places[&relation];
        let mut body = Body::default();
        let (head, arguments) = match (&rule.body[..], place.dominated) {
            ([Literal::Atom(less), Literal::Atom(more), rest @ ..], Some(dominated))
                if subsumes =>
            {
                let rows = [less, more].map(|atom| flattener.terms(&atom.terms, &mut body));
                body.conditions.push(Condition { test: Test::Differ, operands: rows.concat() });
                let candidate =
                    |row| FlatAtom::new(TableRef::Local(place.derived), Mode::Present, row);
                body.atoms.extend(rows.clone().map(candidate));
                flattener.literals(rest, &mut body);
                (dominated, rows[0].clone())
            }
            _ => {
                flattener.literals(&rule.body, &mut body);
                (place.derived, flattener.terms(&rule.head.terms, &mut body))
            }
        };
        lowered.unit.add_rule(head, arguments, body, origin);
        lowered.failures.extend(lowered.unit.add_failures(first).map(|table| (origin, table)));
    }
    lowered
}

struct Place {
    /// What the relation's rules derive into.
    derived: usize,
    working: usize,
    visible: usize,
    /// What its subsumptions derive into.
    dominated: Option<usize>,
}

/// Makes the tables of one relation.
struct Tables<'a> {
    unit: &'a mut Unit,
    arity: usize,
    origin: usize,
}

impl Tables<'_> {
    fn place(&mut self, keep: &Keep, recursive: bool) -> Place {
        let place =
            |derived, working, visible| Place { derived, working, visible, dominated: None };
        let arity = self.arity;
        match keep {
            Keep::All => {
                let table = self.add(Policy::All, true);
                place(table, table, table)
            }
            Keep::Choice(keys) => {
                // Rivals must meet on one worker, so rows are partitioned by what all keys share.
                let key = (0..arity).filter(|it| keys.iter().all(|key| key.contains(it))).collect();
                let spec = TableSpec { arity, key, policy: Policy::Choice(keys.clone()) };
                let table = self.unit.add_table(spec, true);
                place(table, table, table)
            }
            &Keep::Best { column, greatest } => {
                let key = (0..arity).filter(|&it| it != column).collect();
                let spec = TableSpec { arity, key, policy: Policy::Best { greatest } };
                let working = self.unit.add_table(spec, true);
                if !recursive {
                    return place(working, working, working);
                }
                let best = self.add(Policy::All, true);
                let function = if greatest { Aggregator::Max } else { Aggregator::Min };
                self.copy(best, &[(TableRef::Local(working), Mode::Reduced(function, column))]);
                place(working, working, best)
            }
            Keep::Equivalence => {
                let [pairs, links] = [(); 2].map(|()| self.add(Policy::All, false));
                let closure = self.add(Policy::All, true);
                for link in [[0, 1], [1, 0], [0, 0], [1, 1]] {
                    self.join(links, link, &[(pairs, [0, 1])]);
                }
                self.join(closure, [0, 1], &[(links, [0, 1])]);
                self.join(closure, [0, 2], &[(closure, [0, 1]), (links, [1, 2])]);
                place(pairs, closure, closure)
            }
            Keep::Undominated(_) => {
                let [candidates, dominated] = [(); 2].map(|()| self.add(Policy::All, false));
                let undominated = |table| {
                    [
                        (TableRef::Local(table), Mode::Present),
                        (TableRef::Local(dominated), Mode::Absent),
                    ]
                };
                let working = self.add(Policy::Gated, true);
                self.copy(working, &undominated(candidates));
                let mut visible = working;
                if recursive {
                    visible = self.add(Policy::All, true);
                    self.copy(visible, &undominated(working));
                }
                Place { derived: candidates, working, visible, dominated: Some(dominated) }
            }
        }
    }

    fn add(&mut self, policy: Policy, staged: bool) -> usize {
        self.unit.add_table(TableSpec::new(self.arity, policy), staged)
    }

    /// A rule whose atoms all have the head's arguments.
    fn copy(&mut self, head: usize, from: &[(TableRef, Mode)]) {
        let row: Vec<Operand> = operands(0..self.arity);
        let atoms = from.iter().map(|&(table, mode)| FlatAtom::new(table, mode, row.clone()));
        self.unit.add_rule(head, row.clone(), Body::of(atoms.collect()), self.origin);
    }

    fn join(&mut self, head: usize, row: [usize; 2], from: &[(usize, [usize; 2])]) {
        let atom =
            |&(table, row)| FlatAtom::new(TableRef::Local(table), Mode::Present, operands(row));
        self.unit.add_rule(
            head,
            operands(row),
            Body::of(from.iter().map(atom).collect()),
            self.origin,
        );
    }
}
