//! Evaluates a program from nothing, stratum by stratum, sharing what the catalog already holds.

use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use tidelog_lang::plan::{
    Component, Lowered, Origin, Plan, Policy, TableId, TableRef, TableSpec, Unit, lower,
};
use tidelog_lang::{Program, RelationId, Role, Stratum};

use super::catalog::{Catalog, Installed, Planned, Running};
use super::classes::Classes;
use super::views::{
    self, Identity, Labels, Placed, PlacedRelation, PlacedUnit, SweepOnDrop, Tables, Views,
};
use crate::job::{Assignment, Control};
use crate::node::{Edit, Task};
use crate::{Error, Facts, Upkeep};

/// What a unit's first table is taken to be while it is split, before their number is known.
const UNPLACED: TableId = TableId::MAX / 2;

impl Catalog {
    pub(super) fn prepare(
        &mut self,
        program: &Arc<Program>,
        facts: Vec<Facts>,
        upkeep: Upkeep,
        control: &Arc<Control>,
    ) -> Result<Views, Error> {
        // Declared first, so that on an error it is dropped last.
        let sweep = SweepOnDrop(Arc::clone(&self.common.needs_sweep));
        let mut given: HashMap<RelationId, Vec<Facts>> = HashMap::new();
        facts.into_iter().for_each(|facts| given.entry(facts.relation).or_default().push(facts));
        let (mut units, mut stored) = (Vec::new(), HashMap::new());
        for (id, relation) in
            program.relations.iter().enumerate().filter(|(_, relation)| relation.role == Role::Base)
        {
            let tables = self.base(
                &relation.name,
                relation.arity(),
                given.remove(&id).unwrap_or_default(),
                control,
            )?;
            stored.insert(id, Arc::clone(&tables.infos[0]));
            units.push(PlacedUnit { tables, origins: Arc::new([]), failures: Vec::new() });
        }

        let mut relations: HashMap<RelationId, PlacedRelation> = HashMap::new();
        for (stratum, rules) in program.strata_with_rules() {
            let lower = |upkeep| {
                let visible = |id| relations[&id].visible.id;
                lower(program, &stratum, &rules, upkeep, &visible, &|id| {
                    stored.get(&id).map(|table| table.id)
                })
            };
            let mut lowered = lower(Upkeep::Maintained);
            let (placements, mut first) = (lowered.placements.clone(), 0);
            if lowered.unit.specs().len() > 0 {
                let origins: Arc<[Origin]> = lowered.origins.as_slice().into();
                let source = (Arc::clone(program), Arc::clone(&origins));
                let shared = self.share(&lowered, upkeep, &source);
                if shared.is_none() && upkeep == Upkeep::Once {
                    lowered = lower(upkeep);
                }
                let failures = lowered.failures.clone();
                let tables = shared
                    .map_or_else(|| self.install(lowered, &stratum, source, upkeep, control), Ok)?;
                first = tables.first;
                units.push(PlacedUnit { tables, origins, failures });
            }
            let info = |table: TableRef| Arc::clone(&self.tables[&table.id(first)]);
            for (&id, place) in stratum.relations.iter().zip(placements) {
                let stored = stored.get(&id).cloned();
                relations.insert(
                    id,
                    PlacedRelation {
                        visible: info(place.visible),
                        working: info(place.working),
                        stored,
                        classes: place.classes.map(|classes| Classes {
                            labels: info(place.visible),
                            links: classes.links.map(info),
                            members: info(classes.members),
                            total: info(classes.total),
                        }),
                    },
                );
            }
        }
        let relations =
            (0..program.relations.len()).filter_map(|id| relations.remove(&id)).collect();
        Ok(Views(Arc::new(Placed {
            program: Arc::clone(program),
            relations,
            units,
            _sweep: sweep,
        })))
    }

    /// The table of a base relation's stored facts. If it is new, it gets `facts`.
    fn base(
        &mut self,
        name: &str,
        arity: usize,
        facts: Vec<Facts>,
        control: &Arc<Control>,
    ) -> Result<Arc<Tables>, Error> {
        let key = (name.to_owned(), arity);
        if let Some(tables) = self.known_bases.get(&key).and_then(Weak::upgrade) {
            return Ok(tables);
        }
        let infos = self
            .add_tables(vec![(TableSpec::new(arity, Policy::Stored), None)], Upkeep::Maintained)?;
        let tables =
            Tables::new(infos, (Identity::Base(key), vec![(format!("{name}#stored"), None)], None));
        self.bases.push(Arc::clone(&tables));
        self.common.nodes.edit(vec![Edit::SetPlan(Plan::of_table(tables.first), None)])?;
        let rows =
            facts.into_iter().flat_map(|facts| facts.into_rows(self.common.nodes.dictionary()));
        let insertions = rows.map(|rows| Assignment { rows, present: true }).collect();
        self.load(&tables.infos[0], insertions, control)?;
        self.know(&tables);
        Ok(tables)
    }

    fn share(
        &self,
        lowered: &Lowered,
        upkeep: Upkeep,
        source: &views::Source,
    ) -> Option<Arc<Tables>> {
        let tables =
            self.known_units.get(&lowered.unit)?.upgrade().filter(|tables| !tables.is_frozen())?;
        if upkeep == Upkeep::Maintained {
            *tables.source.lock() = Some(source.clone());
        }
        Some(tables)
    }

    fn install(
        &mut self,
        mut lowered: Lowered,
        stratum: &Stratum,
        source: views::Source,
        upkeep: Upkeep,
        control: &Arc<Control>,
    ) -> Result<Arc<Tables>, Error> {
        let identity = match upkeep {
            Upkeep::Maintained => Identity::Unit(Arc::new(lowered.unit.clone())),
            Upkeep::Once => Identity::None,
        };
        lowered.unit.split(UNPLACED, upkeep, self);
        let names = lowered.table_names(&source.0, stratum).into_iter().enumerate();
        let labels = names.map(|(table, name)| (name, lowered.unit.origin_of(table))).collect();
        self.evaluate_unit(
            Arc::new(lowered.unit),
            (identity, labels, Some(source)),
            upkeep,
            control,
        )
    }

    /// Makes and fills the tables of a unit that has been split.
    pub(super) fn evaluate_unit(
        &mut self,
        unit: Arc<Unit>,
        description: (Identity, Labels, Option<views::Source>),
        upkeep: Upkeep,
        control: &Arc<Control>,
    ) -> Result<Arc<Tables>, Error> {
        let components = unit.components();
        let mut specs: Vec<_> = unit.specs().map(|spec| (spec.clone(), None)).collect();
        for component in components.iter().filter(|component| component.recursive) {
            component
                .members
                .iter()
                .for_each(|&(table, _)| specs[table].1 = Some(component.levels));
        }
        let tables = Tables::new(self.add_tables(specs, upkeep)?, description);
        let position = self.units.len();
        self.units.push(Installed { tables: Arc::clone(&tables), unit, components: Vec::new() });
        for component in components {
            let running = self.evaluate(&self.units[position], component, upkeep, control)?;
            self.units[position].components.extend(running);
        }
        self.know(&tables);
        Ok(tables)
    }

    /// Evaluates a component from nothing and, if it is maintained, plans for its changes.
    fn evaluate(
        &self,
        unit: &Installed,
        component: Component,
        upkeep: Upkeep,
        control: &Arc<Control>,
    ) -> Result<Option<Running>, Error> {
        let first = unit.tables.first;
        let info = |table: TableRef| Arc::clone(&self.tables[&table.id(first)]);
        let plan = unit.unit.plan(&component, first, upkeep, true, self);
        let has_facts = plan.members.iter().any(|member| !member.facts.is_empty());
        let mut running = Running {
            plan: self.set_plan(plan, control)?,
            inputs: component.inputs.iter().copied().map(info).collect(),
            members: component
                .members
                .iter()
                .map(|&(table, _)| info(TableRef::Local(table)))
                .collect(),
            planned_for: Vec::new(),
            component,
        };
        let (seeds, rows) = self.seeds(&running.plan.plan, None);
        if has_facts || !seeds.chosen.is_empty() {
            let inputs =
                running.inputs.iter().map(|input| input.rows_at(self.stamp)).max().unwrap_or(0);
            // A goal that only looks a few rows up is not worth waking the workers for.
            let is_goal = self.goal.is_some();
            let rows =
                rows.max(if is_goal { inputs.min(running.plan.plan.first_cost) } else { inputs });
            let run =
                self.run_of((running.members[0].id, Task::Derive(seeds)), None, rows, control);
            self.derive(unit, &running, &[run], control)?;
        }
        if upkeep == Upkeep::Once {
            self.common.nodes.edit(vec![Edit::DropPlan(running.members[0].id)])?;
            return Ok(None);
        }
        running.plan = self.replan(unit, &running, control)?;
        running.planned_for = running.tables().map(|table| table.rows_at(self.stamp)).collect();
        Ok(Some(running))
    }

    /// Plans a maintained component for the sizes that its tables have now.
    pub(super) fn replan(
        &self,
        unit: &Installed,
        running: &Running,
        control: &Arc<Control>,
    ) -> Result<Planned, Error> {
        self.set_plan(
            unit.unit.plan(&running.component, unit.tables.first, Upkeep::Maintained, false, self),
            control,
        )
    }
}
