//! Evaluates an ad-hoc goal once: by lookups if a few will do, and else in a branch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tidelog_dataflow::{Cancel, IndexRequest, Reader};
use tidelog_lang::Given;

use super::answer::Answer;
use super::attempts::{Attempt, Attempts, Retry};
use super::table::Table;
use crate::api::ApiError;
use crate::change::Change;
use crate::goal::{Assumed, Goal, Miss, Plan};
use crate::read::{Reads, SMALL};
use crate::state::{Live, Moment, Snapshot};
use crate::suppose::Supposition;

/// How many assumed changes are followed on the thread that asks.
const FEW_CHANGES: usize = 64;

/// A goal that is ready to be evaluated at one version.
#[derive(Clone)]
struct Ready {
    goal: Goal,
    plan: Arc<Plan>,
    assumed: Arc<Assumed>,
    /// About what is assumed.
    warnings: Vec<String>,
}

pub(super) async fn attempt(
    attempts: &Attempts<'_>,
    goal: Goal,
    assume: Vec<Change>,
    sort: bool,
) -> Attempt<Answer> {
    let Attempts { reads, moment, .. } = attempts;
    let Snapshot { live, reader, .. } = &*moment.snapshot;
    let has_condition = assume.iter().any(|change| matches!(change, Change::RetractWhere(_)));
    let changed = assume.iter().filter_map(|change| live.catalog.find(change.relation()));
    if attempts.is_late(changed) || has_condition && !moment.is_current() {
        return Ok(Err(Retry::Late));
    }
    let ready = Ready::new(reads, moment, goal, assume).await?;
    if attempts.is_late(ready.plan.reads.iter().copied()) {
        return Ok(Err(Retry::Late));
    }
    let given = Given { parameters: &ready.goal.parameters, now: Some(moment.now) };
    match ready.plan.look_up((reader, &live.views), given, &ready.assumed) {
        Ok((rows, warnings)) => return Ok(Ok(ready.answer(reader, Table::of(rows), warnings))),
        Err(Miss(Some((relation, filter))))
            if attempts.may_index()
                && reads.index_lookup(&moment.snapshot, relation, &filter).await? =>
        {
            return Ok(Err(Retry::Indexed { is_coming: true }));
        }
        Err(_) => {}
    }
    Ok(in_branch(attempts, ready, sort).await?.map(|(answer, _)| answer))
}

async fn in_branch(
    attempts: &Attempts<'_>,
    ready: Ready,
    sort: bool,
) -> Attempt<(Answer, Duration)> {
    let Attempts { reads, moment, .. } = attempts;
    reads.metrics.goals_branched.inc();
    let work = ready.work(moment.now, attempts.may_index(), sort);
    Ok(match reads.evaluate(&moment.snapshot, work).await? {
        Ok(answered) => Ok(answered),
        Err(request) => {
            Err(Retry::Indexed { is_coming: reads.index(&moment.snapshot, request).await? })
        }
    })
}

/// Tries a goal in a branch. Gives an answer, and how long that took once its indexes were there.
pub(crate) async fn evaluate(reads: &Reads, goal: &Goal) -> Result<(Answer, Duration), ApiError> {
    let mut attempts = Attempts::new(reads).await?;
    loop {
        let ready = Ready::new(reads, &attempts.moment, goal.clone(), Vec::new()).await?;
        match in_branch(&attempts, ready, false).await? {
            Ok(answered) => return Ok(answered),
            Err(retry) => attempts = attempts.again(retry).await?,
        }
    }
}

/// The sorted answer at `snapshot`, and at the time when its version was made.
pub(crate) async fn evaluate_at(
    reads: &Reads,
    goal: &Goal,
    snapshot: Arc<Snapshot>,
) -> Result<Answer, ApiError> {
    let reading = snapshot.time.reading;
    let moment = Moment { now: reading.of_version.unwrap_or(reading.now), snapshot };
    let ready = Ready::new(reads, &moment, goal.clone(), Vec::new()).await?;
    let answered = reads.evaluate(&moment.snapshot, ready.work(moment.now, false, true)).await?;
    Ok(answered.expect("it may request no index").0)
}

type Evaluated = Result<Result<(Answer, Duration), IndexRequest>, ApiError>;

impl Ready {
    async fn new(
        reads: &Reads,
        moment: &Moment,
        goal: Goal,
        assume: Vec<Change>,
    ) -> Result<Self, ApiError> {
        let Snapshot { live, reader, .. } = &*moment.snapshot;
        let is_quick = |change: &Change| match change {
            Change::RetractMatching(name, filter) => live.catalog.find(name).is_some_and(|id| {
                filter.bound.iter().all(|(column, _)| *column < live.catalog.arity(id))
                    && reader.effort(&live.views, id, filter).is_some_and(|rows| rows < SMALL)
            }),
            other => !matches!(other, Change::RetractWhere(_)),
        };
        let is_quick = assume.len() <= FEW_CHANGES && assume.iter().all(is_quick);
        let (plans, now) = (reads.plans.clone(), moment.now);
        let suppose = move |live: &Live, reader: &Reader, cancel: &Cancel| {
            let mut supposition = Supposition::new(&plans, (live, reader), now, cancel);
            assume.iter().try_for_each(|change| supposition.add(change).map(drop))?;
            Ok((Arc::new(supposition.assumed), supposition.warnings))
        };
        let (assumed, warnings) = match is_quick {
            true => suppose(live, reader, &Cancel::default())?,
            false => reads.evaluate(&moment.snapshot, suppose).await?,
        };
        let plan = match reads.plans.find(&live.catalog, &goal, &assumed) {
            Some(plan) => plan,
            None => {
                let (plans, goal, assumed) = (reads.plans.clone(), goal.clone(), assumed.clone());
                let compile = move |live: &Live, _: &Reader, _: &Cancel| {
                    plans.get(&live.catalog, &goal, &assumed)
                };
                reads.metrics.goals_compiled.inc();
                reads.evaluate(&moment.snapshot, compile).await?
            }
        };
        Ok(Self { goal, plan, assumed, warnings })
    }

    fn answer(self, reader: &Reader, table: Table, mut warnings: Vec<String>) -> Answer {
        warnings.extend(self.warnings);
        Answer { version: reader.version(), columns: self.plan.compiled.columns(), table, warnings }
    }

    fn work(
        self,
        now: i64,
        may_request: bool,
        sort: bool,
    ) -> impl FnOnce(&Live, &Reader, &Cancel) -> Evaluated {
        move |live, reader, cancel| {
            let (given, started) =
                (Given { parameters: &self.goal.parameters, now: Some(now) }, Instant::now());
            let evaluated = self.plan.evaluate(
                (reader, &live.views),
                (given, &self.assumed),
                may_request,
                cancel,
            )?;
            let took = started.elapsed();
            Ok(evaluated.map(|(rows, warnings)| {
                (
                    self.answer(
                        reader,
                        Table::new(if sort { rows.sorted() } else { rows }),
                        warnings,
                    ),
                    took,
                )
            }))
        }
    }
}
