//! Plans a component: its first evaluation as that goes on, and then its upkeep.
//!
//! Nothing is known of a recursion's tables before it has run. Joins keep no state, so its plan can be
//! exchanged between any two rounds. A chain is planned only when its first rows are due and none of its atoms
//! is empty, and again when its tables have grown or its work has doubled:
//!
//! ```text
//! let mut plan = planning.begin(&statistics);
//! while let Some(due) = run_to_the_next_round(&plan) {
//!     planning.observe(counts_of(&plan));
//!     plan = planning.revise(&due, &statistics).unwrap_or(plan);
//! }
//! ```

use std::sync::Arc;

use super::chain::{Context, Fragment, Keys, Planner, Purpose, Start, mark_conflicts};
use super::observed::{Counts, Observed, Site};
use super::rule::FlatRule;
use super::split::never_holds;
use super::steps::{Member, Plan, Seed, Target};
use super::{Component, Statistics, TableId, Unit, Upkeep};

/// A chain that handles fewer rows than this costs less than planning it again.
const NOTABLE: f64 = if cfg!(debug_assertions) { 8.0 } else { 16e3 };

/// One component's plans, and what has been learnt from running them.
#[derive(Clone)]
pub struct Planning {
    unit: Arc<Unit>,
    component: Component,
    first: TableId,
    observed: Observed,
    /// Those of the first evaluation that start from a member's new rows.
    chains: Vec<RoundChain>,
    /// Whether each member has had a row, or one that was due.
    is_started: Vec<bool>,
    purpose: Purpose,
    /// For each step of the last plan, its chain's position among `chains`, and its lookup.
    steps: Vec<(Option<usize>, Option<Site>)>,
}

#[derive(Clone)]
struct RoundChain {
    /// The positions of its rule in the component, of its atom in the rule, and of that one's member.
    rule: usize,
    atom: usize,
    member: usize,
    /// The members that it joins with.
    needs: Vec<usize>,
    fragment: Option<Fragment>,
    /// When it was planned: the rows it was to take, the product of the sizes of `needs`, and `work`.
    planned_for: [f64; 3],
    /// The rows that it has taken, and all that it has handled.
    taken: f64,
    work: f64,
}

/// A plan that is being put together.
struct Assembly {
    plan: Plan,
    steps: Vec<(Option<usize>, Option<Site>)>,
}

impl Assembly {
    fn new(unit: &Unit, component: &Component, first: TableId, with_facts: bool) -> Self {
        let member = |&(index, level): &(usize, u32)| Member {
            table: first + index as TableId,
            level,
            facts: if with_facts { unit.tables[index].facts.clone() } else { Vec::new() },
        };
        let members = component.members.iter().map(member).collect();
        let (levels, recursive) = (component.levels, component.recursive);
        Self { plan: Plan { members, levels, recursive, ..Plan::default() }, steps: Vec::new() }
    }

    fn add(&mut self, fragment: Fragment, owner: Option<usize>) {
        let (Fragment { source, mut chain, mut steps, sites }, plan) = (fragment, &mut self.plan);
        for exit in steps.iter_mut().flat_map(|step| &mut step.exits) {
            if let Target::Step(next) = &mut exit.target {
                *next += plan.steps.len();
            }
        }
        chain.step += plan.steps.len();
        plan.steps.append(&mut steps);
        self.steps.extend(sites.into_iter().map(|site| (owner, site)));
        match plan.seeds.iter_mut().find(|seed| seed.source == source) {
            Some(seed) => seed.chains.push(chain),
            None => plan.seeds.push(Seed { source, reduce: None, chains: vec![chain] }),
        }
    }

    /// Adds the chains of each rule that start from the atoms which `changes` accepts, given whether they read
    /// a member, and with `initial` those of a first evaluation.
    fn add_rules(
        &mut self,
        (unit, component): (&Unit, &Component),
        context: &Context,
        changes: impl Fn(bool) -> bool,
        initial: bool,
    ) {
        let mut keys = Keys::default();
        for (position, rule) in unit.rules_of(component) {
            let own = |atom: usize| component.holds(rule.body.atoms[atom].table);
            let mut atoms = 0..rule.body.atoms.len();
            let starts: Vec<_> = atoms.clone().filter(|&atom| changes(own(atom))).collect();
            let is_first = initial && !atoms.any(|atom| own(atom) && rule.body.atoms[atom].binds());
            let is_idle = context.purpose != Purpose::Changes && is_idle(rule, component, context);
            if is_idle || starts.is_empty() && !is_first {
                continue;
            }
            let (mut planner, first_step) =
                (Planner::new(context, &mut keys, (position, rule)), self.plan.steps.len());
            starts
                .into_iter()
                .for_each(|atom| self.add(planner.chain(Start::Change(atom), None).0, None));
            if is_first {
                let start = planner.cheapest_start();
                let (fragment, work) = planner.chain(start, None);
                self.plan.first_cost = self.plan.first_cost.saturating_add(work as u64);
                self.add(fragment, None);
            }
            mark_conflicts(&mut self.plan.steps, first_step);
        }
    }
}

/// Whether a rule joins with a lower table that is empty, or tests a setting that is off.
fn is_idle(rule: &FlatRule, component: &Component, context: &Context) -> bool {
    let mut lower =
        rule.body.atoms.iter().filter(|atom| atom.binds() && !component.holds(atom.table));
    let is_off = |atom| context.purpose == Purpose::Once && never_holds(atom, context.statistics);
    lower.any(|atom| context.statistics.is_empty(atom.table.id(context.first)))
        || rule.body.atoms.iter().any(is_off)
}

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
        let mut assembly = Assembly::new(self, component, first, initial);
        let (members, observed) = (&assembly.plan.members.clone(), &Observed::default());
        let purpose = if upkeep == Upkeep::Once { Purpose::Once } else { Purpose::Changes };
        let context = Context { statistics, observed, first, members, purpose };
        let changes = |is_member| is_member || upkeep == Upkeep::Maintained;
        assembly.add_rules((self, component), &context, changes, initial);
        assembly.plan
    }

    fn rules_of<'a>(
        &'a self,
        component: &'a Component,
    ) -> impl Iterator<Item = (usize, &'a FlatRule)> {
        component.rules.iter().map(|&index| &self.rules[index]).enumerate()
    }
}

impl Planning {
    /// The unit's tables are numbered from `first`.
    pub fn new(unit: Arc<Unit>, component: Component, first: TableId) -> Self {
        let (observed, chains, is_started, steps) = Default::default();
        Self {
            unit,
            component,
            first,
            observed,
            chains,
            is_started,
            purpose: Purpose::First,
            steps,
        }
    }

    pub fn component(&self) -> &Component {
        &self.component
    }

    /// A unit of the component alone, whose tables are its members in order.
    pub fn isolate(&self) -> Unit {
        self.unit.isolate(&self.component, self.first)
    }

    fn assembly(&self, with_facts: bool) -> Assembly {
        Assembly::new(&self.unit, &self.component, self.first, with_facts)
    }

    /// Starts a first evaluation, or starts it again. The plan derives what needs no member's rows.
    pub fn begin(&mut self, upkeep: Upkeep, statistics: &dyn Statistics) -> Plan {
        self.purpose = if upkeep == Upkeep::Once { Purpose::Once } else { Purpose::First };
        let (mut assembly, members) = (self.assembly(true), self.assembly(false).plan.members);
        let Self { unit, component, first, observed, purpose, .. } = &*self;
        let context =
            Context { statistics, observed, first: *first, members: &members, purpose: *purpose };
        assembly.add_rules((unit, component), &context, |_| false, true);

        let mut chains = Vec::new();
        for (position, rule) in
            unit.rules_of(component).filter(|(_, rule)| !is_idle(rule, component, &context))
        {
            let atoms = &rule.body.atoms;
            let own = || {
                (0..atoms.len())
                    .filter_map(|atom| Some((atom, component.position(atoms[atom].table)?)))
            };
            chains.extend(own().map(|(atom, member)| {
                let others = own().filter(|&(other, _)| other != atom && atoms[other].binds());
                let (needs, (fragment, planned_for, taken, work)) =
                    (others.map(|(_, member)| member).collect(), Default::default());
                RoundChain {
                    rule: position,
                    atom,
                    member,
                    needs,
                    fragment,
                    planned_for,
                    taken,
                    work,
                }
            }));
        }
        (self.chains, self.is_started, self.steps) =
            (chains, vec![false; members.len()], assembly.steps);
        assembly.plan
    }

    /// Takes what the steps of the last plan have handled since it was last told.
    pub fn observe(&mut self, counts: &[(usize, Counts)]) {
        for &(step, counts) in counts {
            let Some((owner, site)) = self.steps.get(step) else { continue };
            site.iter().for_each(|site| self.observed.record(site, counts));
            if let Some(chain) = owner.and_then(|owner| self.chains.get_mut(owner)) {
                chain.work += counts.found as f64;
            }
        }
    }

    /// A plan for the next round, unless the last will do. `due` is how many rows each member may gain in it.
    /// With `completely`, the plan will do for every later round too.
    pub fn revise(
        &mut self,
        due: &[u64],
        completely: bool,
        statistics: &dyn Statistics,
    ) -> Option<Plan> {
        let members = self.assembly(false).plan.members;
        let sizes: Vec<_> =
            members.iter().map(|member| statistics.rows(member.table) as f64).collect();
        for (member, is_started) in self.is_started.iter_mut().enumerate() {
            *is_started |= due[member] > 0 || sizes[member] > 0.0;
        }
        let Self { unit, component, first, observed, chains, is_started, purpose, .. } = self;
        let context =
            Context { statistics, observed, first: *first, members: &members, purpose: *purpose };
        let (mut keys, mut has_changed) = (Keys::default(), false);
        for chain in chains.iter_mut().filter(|chain| completely || due[chain.member] > 0) {
            let rows = due[chain.member] as f64;
            let size = chain.needs.iter().map(|&member| sizes[member].max(1.0)).product();
            let is_wanted = match &chain.fragment {
                None => completely || chain.needs.iter().all(|&member| is_started[member]),
                Some(fragment) => chain.is_stale(rows, size, fragment.chain.work.into()),
            };
            chain.taken += rows;
            if !is_wanted {
                continue;
            }
            // It is likely to take as many rows again.
            chain.planned_for = [(rows + chain.taken).max(1.0), size, chain.work];
            let rule = (chain.rule, &unit.rules[component.rules[chain.rule]]);
            let (fragment, _) = Planner::new(&context, &mut keys, rule)
                .chain(Start::Change(chain.atom), Some(chain.planned_for[0]));
            has_changed |= chain.fragment.as_ref().is_none_or(|old| {
                let ratio = old.chain.work / fragment.chain.work;
                old.steps != fragment.steps || !(0.5..2.0).contains(&ratio)
            });
            chain.fragment = Some(fragment);
        }
        has_changed.then(|| {
            let mut assembly = self.assembly(false);
            for (owner, chain) in self.chains.iter().enumerate() {
                chain
                    .fragment
                    .iter()
                    .for_each(|fragment| assembly.add(fragment.clone(), Some(owner)));
            }
            self.steps = assembly.steps;
            assembly.plan
        })
    }

    /// Whether the last plan has every chain that a later round may need.
    pub fn is_complete(&self) -> bool {
        self.chains.iter().all(|chain| chain.fragment.is_some())
    }

    /// About how many rows the next round handles, with the plan that was revised for it.
    pub fn work(&self, due: &[u64]) -> u64 {
        let work = |chain: &RoundChain| {
            Some(due[chain.member] as f32 * chain.fragment.as_ref()?.chain.work)
        };
        self.chains.iter().filter_map(work).sum::<f32>() as u64
    }

    /// A plan that follows the changes of the component's inputs.
    pub fn maintain(&mut self, statistics: &dyn Statistics) -> Plan {
        let (mut assembly, members) = (self.assembly(false), self.assembly(false).plan.members);
        let Self { unit, component, first, observed, .. } = &*self;
        let purpose = Purpose::Changes;
        let context = Context { statistics, observed, first: *first, members: &members, purpose };
        assembly.add_rules((unit, component), &context, |_| true, false);
        (self.chains, self.steps) = (Vec::new(), assembly.steps);
        assembly.plan
    }

    /// Trusts what `other` has seen, which plans the same component or its [`Self::isolate`].
    pub fn learn_from(&mut self, other: &Self) {
        self.observed.clone_from(&other.observed);
    }
}

impl RoundChain {
    /// Whether to plan it again before it takes `rows` rows, at `cost` each by its plan. `size` is as in
    /// `planned_for`.
    fn is_stale(&self, rows: f64, size: f64, cost: f64) -> bool {
        let [planned_rows, planned_size, earlier_work] = self.planned_for;
        let growth = (size / planned_size).max(1.0);
        let is_outgrown = growth >= 2.0 || rows > 2.0 * planned_rows;
        is_outgrown && rows * cost * growth >= NOTABLE || self.work >= 2.0 * earlier_work + NOTABLE
    }
}
