//! Evaluates a program from nothing, stratum by stratum, sharing what the catalog already holds.

use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use tidelog_lang::plan::{
    Component, Lowered, Origin, Plan, Planning, Policy, TableId, TableRef, TableSpec, Unit, lower,
};
use tidelog_lang::{Program, RelationId, Role, Stratum};

use super::catalog::{Catalog, Installed, Running};
use super::classes::Classes;
use super::costs::Costs;
use super::evaluate::Evaluation;
use super::table::{NewTable, TableInfo};
use super::transient::last_reads;
use super::views::{
    self, Identity, Labels, Placed, PlacedRelation, PlacedUnit, SweepOnDrop, Tables, Views,
};
use crate::job::{Assignment, Control};
use crate::node::Edit;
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
        let first_new = self.common.nodes.new_tables(0);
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
        let strata = program.strata_with_rules();
        let count = strata.len();
        let has_transient = program.relations.iter().any(|relation| relation.is_transient);
        let discards = has_transient && upkeep == Upkeep::Once;
        let last_reads = if discards { last_reads(program, &strata) } else { Vec::new() };
        for (done, (stratum, rules)) in strata.into_iter().enumerate() {
            self.note_stratum((done, count), &program.relations[stratum.relations[0]].name);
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
            for id in last_reads.get(done).into_iter().flatten() {
                self.discard(&program.relations[*id], &relations[id], first_new)?;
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
        let table =
            NewTable { spec: TableSpec::new(arity, Policy::Stored), levels: None, limit: None };
        let infos = self.add_tables(vec![table], Upkeep::Maintained)?;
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
        let (unit, description) = (Arc::new(lowered.unit), (identity, labels, Some(source)));
        let components = unit.components();
        let tables = self.add_unit(&unit, &components, description, upkeep)?;
        let position = self.units.len();
        self.units.push(Installed { tables: Arc::clone(&tables), components: Vec::new() });
        for component in components {
            let first = tables.first + component.members[0].0 as TableId;
            let mut planning = Planning::new(Arc::clone(&unit), component, tables.first);
            let work = self.evaluate(&self.units[position], &mut planning, upkeep, control)?;
            match upkeep {
                Upkeep::Once => self.common.nodes.edit(vec![Edit::DropPlan(first)])?,
                Upkeep::Maintained => {
                    let running = self.maintain(planning, (tables.first, work), control)?;
                    self.units[position].components.push(running);
                }
            }
        }
        if upkeep == Upkeep::Once {
            let private = tables
                .infos
                .iter()
                .enumerate()
                .filter(|(table, info)| unit.is_private(*table) && info.rows() > 0);
            self.clear(&private.map(|(_, info)| Arc::clone(info)).collect::<Vec<_>>(), upkeep)?;
        }
        self.know(&tables);
        Ok(tables)
    }

    /// Makes the tables of a unit that has been split.
    pub(super) fn add_unit(
        &mut self,
        unit: &Unit,
        components: &[Component],
        description: (Identity, Labels, Option<views::Source>),
        upkeep: Upkeep,
    ) -> Result<Arc<Tables>, Error> {
        let new = |(table, spec): (usize, &TableSpec)| NewTable {
            spec: spec.clone(),
            levels: None,
            limit: unit.limit_of(table),
        };
        let mut tables: Vec<_> = unit.specs().enumerate().map(new).collect();
        for component in components.iter().filter(|component| component.recursive) {
            component
                .members
                .iter()
                .for_each(|&(table, _)| tables[table].levels = Some(component.levels));
        }
        Ok(Tables::new(self.add_tables(tables, upkeep)?, description))
    }

    /// The inputs and the members of a component, whose unit's tables are numbered from `first`.
    fn tables_of(&self, component: &Component, first: TableId) -> [Vec<Arc<TableInfo>>; 2] {
        let info = |table: TableRef| Arc::clone(&self.tables[&table.id(first)]);
        let members = component.members.iter().map(|&(table, _)| info(TableRef::Local(table)));
        [component.inputs.iter().copied().map(info).collect(), members.collect()]
    }

    /// Evaluates a component from nothing, and gives the rows that it handled.
    pub(super) fn evaluate(
        &self,
        unit: &Installed,
        planning: &mut Planning,
        upkeep: Upkeep,
        control: &Arc<Control>,
    ) -> Result<u64, Error> {
        let [inputs, members] = &self.tables_of(planning.component(), unit.tables.first);
        Evaluation { catalog: self, unit, planning, inputs, members, upkeep, control }.run()
    }

    /// Plans for the changes of a component, whose evaluation handled `work` rows.
    fn maintain(
        &self,
        mut planning: Planning,
        (first, work): (TableId, u64),
        control: &Arc<Control>,
    ) -> Result<Running, Error> {
        let [inputs, members] = self.tables_of(planning.component(), first);
        let plan = self.set_plan(planning.maintain(self), control)?;
        let sizes: Vec<_> =
            inputs.iter().chain(&members).map(|table| table.rows_at(self.stamp)).collect();
        let mut costs = Costs::default();
        costs.note_evaluation(work, sizes.iter().sum());
        costs.note_plan(sizes);
        Ok(Running { planning: planning.into(), plan, inputs, members, costs: costs.into() })
    }
}
