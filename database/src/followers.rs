//! The goals that subscribers follow. Each is a dataflow that is brought up to date after a transaction is
//! accepted, so it can refuse none, and for a limited time, so it can delay none by much.
//!
//! One that fails or takes too long is dropped, and its subscribers are *interrupted*: each evaluates its
//! goal again beside the transactions, and goes on from there, or ends with the error.

mod prepared;
mod renew;

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tidelog_dataflow::{Applied, Cancel, Change, Editor, Error, Follower, Views, Writer};
use tidelog_lang::{RelationId, Row, Value};

pub(crate) use prepared::{Identity, Prepared, Wanted};
pub(crate) use renew::Renewals;

use crate::api::ApiError;
use crate::clock::NEVER;
use crate::goal::GoalWarnings;
use crate::hub::{Interruption, Mailbox};
use crate::metrics::Metrics;
use crate::selector::Selector;
use crate::state::Snapshot;
use crate::timers::Timers;
use crate::version::{Audience, Delta, Event, Heading};

/// The time that all goals may add to a transaction, beside twice its own.
const BUDGET: Duration = Duration::from_millis(100);
/// The time that each may take, whatever the others have taken.
const LEAST_BUDGET: Duration = Duration::from_millis(20);
/// How long the version at which subscribers were interrupted is kept for them. Later it must be read from
/// the history.
const INTERRUPTED_KEPT: Duration = Duration::from_secs(2);

pub(crate) struct Followers {
    dataflows: HashMap<Identity, Dataflow>,
    /// Those versions, oldest first.
    interrupted: VecDeque<(Instant, Arc<Snapshot>)>,
    /// Numbers dataflows and instances.
    count: i64,
    /// Multiplies the budgets: in a cluster, each step crosses the network.
    slowness: u32,
    metrics: Arc<Metrics>,
}

struct Dataflow {
    /// What its deltas are called. No relation has such a name.
    key: Arc<str>,
    rules: Rules,
    follower: Follower,
    /// By the text of each goal. There is one unless it is a template's.
    instances: HashMap<Arc<str>, Instance>,
}

/// A goal's or a template's rules, as they were prepared.
struct Rules {
    views: Views,
    answer: RelationId,
    /// Set for a template.
    parameters: Option<RelationId>,
    warnings: GoalWarnings,
    timers: Timers,
}

struct Instance {
    wanted: Wanted,
    number: i64,
    mailboxes: Vec<Weak<Mailbox>>,
}

/// Where a subscriber finds a goal's answers.
#[derive(Clone)]
pub(crate) struct Place {
    /// In the versions that are published.
    pub(crate) selector: Selector,
    /// How many columns come before the goal's own.
    pub(crate) skipped: usize,
    /// In the engine.
    pub(crate) views: Views,
    pub(crate) answer: RelationId,
    pub(crate) warnings: GoalWarnings,
}

impl Instance {
    /// Its fact among a template's parameters.
    fn row(&self) -> Row {
        [Value::Int(self.number)].into_iter().chain(self.wanted.values.iter().cloned()).collect()
    }

    fn is_wanted(&self) -> bool {
        self.mailboxes.iter().any(|mailbox| mailbox.strong_count() > 0)
    }

    fn interrupt(&self, interruption: &Interruption) {
        let mailboxes = self.mailboxes.iter().filter_map(Weak::upgrade);
        mailboxes.for_each(|mailbox| mailbox.interrupt(interruption.clone()));
    }
}

impl Rules {
    fn arity(&self) -> usize {
        self.views.program().relations[self.answer].arity()
    }

    fn delta(
        &self,
        key: &Arc<str>,
        rows: tidelog_dataflow::Delta,
        warnings: Vec<String>,
    ) -> Option<Delta> {
        let (relation, arity) = (key.clone(), self.arity());
        let heading = Heading { relation, arity, audience: Audience::Goal, event: Event::Changed };
        let delta = Delta { warnings, ..Delta::new(heading, rows) };
        (delta.rows() > 0 || !delta.warnings.is_empty()).then_some(delta)
    }
}

impl Dataflow {
    /// The warnings that a transaction brought. Those of a template cannot be told apart by
    /// instance, so they are an error, and the goals that have any go on alone.
    fn new_warnings(&self, applied: &Applied) -> Result<Vec<String>, Error> {
        let warnings = self.rules.warnings.added(applied, &self.rules.views)?;
        if self.rules.parameters.is_some() && !warnings.is_empty() {
            Err(Error::Cancelled)
        } else {
            Ok(warnings)
        }
    }

    /// Gives the delta of each of the `series` that has one, with its position.
    fn update(
        &mut self,
        (writer, series): (&mut Writer, &[Applied]),
        cancel: &Cancel,
    ) -> Result<Vec<(usize, Delta)>, Error> {
        let mut deltas = Vec::new();
        if writer.update(&mut self.follower, cancel)?
            || writer.has_reached(&self.rules.views, self.rules.answer)
        {
            for (position, applied) in series.iter().enumerate() {
                let rows = applied.delta(&self.rules.views, self.rules.answer)?;
                let delta = self.rules.delta(&self.key, rows, self.new_warnings(applied)?);
                deltas.extend(delta.map(|delta| (position, delta)));
            }
        }
        Ok(deltas)
    }

    /// Inserts or retracts the facts of a template's instances.
    fn set_parameters(
        &mut self,
        writer: &mut Writer,
        (change, rows): (fn(RelationId, Row) -> Change, Vec<Row>),
        cancel: &Cancel,
    ) -> Result<(), Error> {
        let Some(parameters) = self.rules.parameters.filter(|_| !rows.is_empty()) else {
            return Ok(());
        };
        let changes = rows.into_iter().map(|row| change(parameters, row)).collect();
        let applied = writer.apply_to((&mut self.follower, &self.rules.views), changes, cancel)?;
        self.new_warnings(&applied).map(drop)
    }

    /// Its subscribers have all up to `before`. A limit that a goal of its own has passed ends them.
    fn interrupt(&self, before: &Arc<Snapshot>, cause: Error) {
        let is_final = matches!(cause, Error::Limit(_)) && self.rules.parameters.is_none();
        let error = is_final.then(|| ApiError::from(cause));
        let interruption = Interruption { error, ..Interruption::after(before) };
        self.instances.values().for_each(|instance| instance.interrupt(&interruption));
    }
}

impl Followers {
    pub(crate) fn new(is_cluster: bool, metrics: &Arc<Metrics>) -> Self {
        let (dataflows, interrupted) = Default::default();
        Self {
            dataflows,
            interrupted,
            count: 0,
            slowness: if is_cluster { 10 } else { 1 },
            metrics: metrics.clone(),
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.dataflows.is_empty() && self.interrupted.is_empty()
    }

    pub(crate) fn read_clock(&self) -> bool {
        self.dataflows.values().any(|dataflow| dataflow.rules.timers.reads_clock())
    }

    /// When time next changes a goal's answers by its own rules. They were evaluated at `now`.
    pub(crate) fn next_wake(&self, writer: &Writer, now: i64) -> Result<i64, Error> {
        self.dataflows.values().try_fold(NEVER, |wake, Dataflow { rules, .. }| {
            Ok(wake.min(rules.timers.schedule((writer, &rules.views), now)?.wake))
        })
    }

    /// Call it when their number may have changed.
    fn recount(&self) {
        self.metrics.goal_dataflows.set(self.dataflows.len() as i64);
    }

    fn keep_snapshot(&mut self, interrupted: &Arc<Snapshot>) {
        self.interrupted.push_back((Instant::now(), interrupted.clone()));
    }

    pub(crate) fn release_snapshots(&mut self) {
        while self
            .interrupted
            .pop_front_if(|(since, _)| since.elapsed() > INTERRUPTED_KEPT)
            .is_some()
        {}
    }

    /// Drops each dataflow for which `work` fails. Its subscribers have all up to `before`.
    fn for_each(
        &mut self,
        before: &Arc<Snapshot>,
        mut work: impl FnMut(&mut Dataflow) -> Result<(), Error>,
    ) {
        let count = self.dataflows.len();
        self.dataflows.retain(|_, dataflow| {
            work(dataflow).map_err(|cause| dataflow.interrupt(before, cause)).is_ok()
        });
        if self.dataflows.len() < count {
            self.metrics.goals_interrupted.inc_by((count - self.dataflows.len()) as u64);
            self.keep_snapshot(before);
        }
        self.recount();
    }

    /// For a step that transactions wait for.
    pub(crate) fn budget(&self) -> Duration {
        BUDGET * self.slowness
    }

    fn next_number(&mut self) -> i64 {
        self.count += 1;
        self.count
    }

    /// Whether the goal is an instance of its dataflow already.
    pub(crate) fn serves(&self, wanted: &Wanted) -> bool {
        self.dataflows
            .get(&wanted.identity)
            .is_some_and(|dataflow| dataflow.instances.contains_key(&wanted.text))
    }

    pub(crate) fn has(&self, identity: &Identity) -> bool {
        self.dataflows.contains_key(identity)
    }

    /// Takes a dataflow that has caught up, unless there is one like it. It has no subscriber yet.
    pub(crate) fn add(&mut self, prepared: Prepared, editor: &mut Editor) -> Result<(), Error> {
        let Prepared { identity, branch, rules, instances } = prepared;
        if !self.has(&identity) {
            let key = format!("#{}", self.next_number()).into();
            let dataflow = Dataflow { key, rules, follower: editor.follow(branch)?, instances };
            self.dataflows.insert(identity, dataflow);
            self.recount();
        }
        Ok(())
    }

    /// Makes `wanted` an instance of its dataflow. `None` if that is gone, or was lost in the attempt.
    /// `now` is the writer's version.
    pub(crate) fn place(
        &mut self,
        wanted: &Wanted,
        writer: &mut Writer,
        now: &Arc<Snapshot>,
    ) -> Option<Place> {
        let (number, cancel) = (self.next_number(), Cancel::after(self.budget()));
        let dataflow = self.dataflows.get_mut(&wanted.identity)?;
        if !dataflow.instances.contains_key(&wanted.text) {
            let instance = Instance { wanted: wanted.clone(), number, mailboxes: Vec::new() };
            if let Err(cause) =
                dataflow.set_parameters(writer, (Change::Insert, vec![instance.row()]), &cancel)
            {
                self.dataflows.remove(&wanted.identity)?.interrupt(now, cause);
                self.metrics.goals_interrupted.inc();
                self.keep_snapshot(now);
                self.recount();
                return None;
            }
            dataflow.instances.insert(wanted.text.clone(), instance);
        }
        let (Rules { views, answer, parameters, warnings, .. }, key) =
            (&dataflow.rules, dataflow.key.clone());
        let number = parameters.map(|_| Value::Int(dataflow.instances[&wanted.text].number));
        let skipped = usize::from(number.is_some());
        let selector = Selector::starting_with(key, dataflow.rules.arity(), number);
        Some(Place {
            selector,
            skipped,
            views: views.clone(),
            answer: *answer,
            warnings: warnings.clone(),
        })
    }

    /// Notes a subscriber of a goal that was just placed.
    pub(crate) fn subscribe(&mut self, wanted: &Wanted, mailbox: &Arc<Mailbox>) {
        let dataflow = self.dataflows.get_mut(&wanted.identity);
        let instance = dataflow.and_then(|dataflow| dataflow.instances.get_mut(&wanted.text));
        instance.expect("it was just placed").mailboxes.push(Arc::downgrade(mailbox));
    }

    /// What each of the writer's last `series`, which took `own_time`, does to the goals' answers.
    pub(crate) fn update(
        &mut self,
        (writer, series): (&mut Writer, &[Applied]),
        before: &Arc<Snapshot>,
        own_time: Duration,
    ) -> Vec<Vec<Delta>> {
        let (mut deltas, unlimited) = (vec![Vec::new(); series.len()], Cancel::default());
        let (end, least) =
            (Instant::now() + self.budget() + 2 * own_time, LEAST_BUDGET * self.slowness);
        self.release_snapshots();
        self.for_each(before, |dataflow| {
            let cancel = unlimited.within(end.saturating_duration_since(Instant::now()).max(least));
            let own = dataflow.update((writer, series), &cancel)?;
            own.into_iter().for_each(|(position, delta)| deltas[position].push(delta));
            Ok(())
        });
        deltas
    }

    /// Drops the goals that have lost their subscribers. `now` is the writer's version.
    pub(crate) fn tidy(&mut self, writer: &mut Writer, now: &Arc<Snapshot>) {
        let budget = self.budget();
        self.dataflows.retain(|_, dataflow| dataflow.instances.values().any(Instance::is_wanted));
        self.for_each(now, |dataflow| {
            let left = dataflow.instances.extract_if(|_, instance| !instance.is_wanted());
            let rows = left.map(|(_, instance)| instance.row()).collect();
            for instance in dataflow.instances.values_mut() {
                instance.mailboxes.retain(|mailbox| mailbox.strong_count() > 0);
            }
            dataflow.set_parameters(writer, (Change::Retract, rows), &Cancel::after(budget))
        });
    }

    /// Drops them all, because the engine is broken. Their subscribers have all up to `version`.
    pub(crate) fn interrupt_all(&mut self, version: u64) {
        let interruption = Interruption { version, snapshot: Weak::new(), error: None };
        self.interrupted.clear();
        for (_, dataflow) in self.dataflows.drain() {
            dataflow.instances.values().for_each(|instance| instance.interrupt(&interruption));
        }
        self.recount();
    }
}
