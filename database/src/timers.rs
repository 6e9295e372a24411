//! What waits for the clock: a program's uses of `now()`, and the facts that expire.

use tidelog_dataflow::{Error, IndexRequest, Reader, Rows, Views};
use tidelog_lang::{Alarm, Comparison, RelationId, Role, Type, Value};

use crate::api::{ApiError, Code, KeyColumn};
use crate::catalog::Catalog;
use crate::clock::{NEVER, Schedule};

/// The milliseconds between ticks, for a rule that changes with every one.
const PERIOD: i64 = 1_000;

/// Has a base relation's facts retracted once the time in one column is this many milliseconds past.
#[derive(Clone, Debug)]
pub struct Expiry {
    pub relation: String,
    pub column: KeyColumn,
    pub after: i64,
}

#[derive(Default)]
pub(crate) struct Timers {
    /// Each with whether it is continuous.
    alarms: Vec<(Alarm, bool)>,
    /// A relation and a column, and the age at which its facts go.
    expiring: Vec<((RelationId, usize), i64)>,
    /// By relation, whether time alone can change it. Empty for a goal's.
    is_timed: Vec<bool>,
}

impl Expiry {
    /// Its relation and column.
    fn place(&self, catalog: &Catalog) -> Result<(RelationId, usize), ApiError> {
        let id = catalog.base(&self.relation)?;
        let column = catalog.column(id, &self.column)?;
        let refuse = |message| Err(ApiError::new(Code::InvalidProgram, message));
        let program = &catalog.program;
        let (declared, is_affected) =
            (&program.relations[id].columns[column], program.affected_by([id].into_iter()));
        if matches!(declared.kind, Type::Symbol | Type::Defined(_)) {
            let name = &declared.name;
            return refuse(format!("column {column} (from 0) is `{name}`, which holds no times"));
        }
        let mut affected =
            program.relations.iter().zip(is_affected).filter(|(_, is_affected)| *is_affected);
        if let Some((constraint, _)) =
            affected.find(|(relation, _)| relation.role == Role::Constraint)
        {
            let (file, line, _) = program.sources.locate(constraint.span);
            return refuse(format!(
                "the constraint at {file}:{line} depends on it, and nothing could refuse a fact that expires"
            ));
        }
        Ok((id, column))
    }

    /// Refuses a program that it does not fit.
    pub fn check(&self, catalog: &Catalog) -> Result<(), ApiError> {
        self.place(catalog).map(drop).map_err(|error| {
            ApiError::new(Code::InvalidProgram, format!("[expire] `{}`: {error}", self.relation))
        })
    }
}

impl Timers {
    pub(crate) fn of_goal(alarms: Vec<Alarm>) -> Self {
        let classify = |alarm: Alarm| {
            let is_continuous = alarm.is_continuous();
            (alarm, is_continuous)
        };
        Self { alarms: alarms.into_iter().map(classify).collect(), ..Self::default() }
    }

    /// Leaves out what of `expiry` does not fit, as it need not a program that is about to be replaced.
    pub(crate) fn new(catalog: &Catalog, expiry: &[Expiry]) -> Self {
        let place = |expiry: &Expiry| Some((expiry.place(catalog).ok()?, expiry.after));
        let expiring: Vec<_> = expiry.iter().filter_map(place).collect();
        let timed = catalog.program.rules_and_subsumptions().filter(|rule| rule.reads_clock());
        let roots =
            timed.map(|rule| rule.head.relation).chain(expiring.iter().map(|((id, _), _)| *id));
        let is_timed = catalog.program.affected_by(roots);
        Self { expiring, is_timed, ..Self::of_goal(catalog.alarms.clone()) }
    }

    pub(crate) fn reads_clock(&self) -> bool {
        !self.alarms.is_empty()
    }

    pub(crate) fn is_timed(&self, relation: RelationId) -> bool {
        self.is_timed.get(relation) == Some(&true)
    }

    /// Those that must be kept for the next two.
    pub(crate) fn indexes(&self, views: &Views) -> Vec<IndexRequest> {
        let limits = self.alarms.iter().filter_map(|(alarm, _)| Some((alarm.limits()?, 0)));
        let places = limits.chain(self.expiring.iter().map(|(place, _)| *place));
        places.map(|(relation, column)| views.range_index(relation, column)).collect()
    }

    /// For views that were evaluated at `now`.
    pub(crate) fn schedule(
        &self,
        (reader, views): (&Reader, &Views),
        now: i64,
    ) -> Result<Schedule, Error> {
        let least = |place @ (_, column): (RelationId, usize), limit| -> Result<_, Error> {
            let rows = reader.range(views, place, limit, 1)?;
            Ok(rows.iter().map(|mut row| row.swap_remove(column)).min())
        };
        let mut schedule = Schedule::EMPTY;
        for (alarm, is_continuous) in &self.alarms {
            let ahead = |relation, comparison, level: &Value| {
                least((relation, 0), Some((comparison, level.clone())))
            };
            let due = alarm.next(now, ahead)?.unwrap_or(NEVER);
            let wake = if *is_continuous { due.max(now.saturating_add(PERIOD)) } else { due };
            schedule = schedule.and(Schedule { due, wake });
        }
        for &(place, after) in &self.expiring {
            let oldest = match least(place, None)? {
                Some(Value::Int(time)) => time,
                Some(Value::Float(time)) if !time.get().is_nan() => time.get().ceil() as i64,
                _ => continue,
            };
            schedule = schedule.and(Schedule::at(oldest.saturating_add(after)));
        }
        Ok(schedule)
    }

    /// The stored facts that are too old at `now`.
    pub(crate) fn expired(
        &self,
        (reader, views): (&Reader, &Views),
        now: i64,
    ) -> Result<Vec<(RelationId, Rows)>, Error> {
        let old = |&(place, after): &((RelationId, usize), i64)| {
            let limit = (Comparison::LessOrEqual, Value::Int(now.saturating_sub(after)));
            Ok((place.0, reader.range(views, place, Some(limit), usize::MAX)?))
        };
        self.expiring.iter().map(old).collect()
    }
}
