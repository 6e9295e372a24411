//! Answers queries. One atom is read straight from its relation; anything more is an ad-hoc goal.

mod answer;
mod atom;
mod evaluate;
pub(super) mod past;
mod table;

use tidelog_lang::{Pattern, may_have_warnings, parse_pattern};

pub(crate) use answer::Answer;
pub(super) use evaluate::{evaluate, evaluate_at};
pub(super) use table::Table;

use super::goal::{Ask, Goal, own_rules};
use super::read::Reads;
use super::selector;
use super::task::{seconds, within};
use super::warnings::of_fact;
use crate::api::{ApiError, QueryRequest};

impl Reads {
    pub(crate) async fn query(&self, request: &QueryRequest) -> Result<Answer, ApiError> {
        self.metrics.queries.inc();
        let limit =
            request.timeout.map_or(Ok(self.query_timeout), |given| seconds("timeout", given))?;
        let rules = own_rules(request.rules.as_deref());
        let pattern = parse_pattern(&request.q).ok();
        let sort = request.sort.unwrap_or(true) && !request.count;
        let end = request.limit.map(|limit| limit.saturating_add(request.offset.unwrap_or(0)));
        let needed = if request.count { Some(0) } else { end };
        let is_on_demand = |pattern: &Pattern| self.state.catalog().is_on_demand(&pattern.relation);
        let work = async {
            let goal = match pattern {
                Some(pattern)
                    if rules.is_none()
                        && selector::is_flat(&pattern)
                        && !is_on_demand(&pattern) =>
                {
                    let answer = atom::answer(self, pattern, request.at, sort, needed).await;
                    if !may_have_warnings(&request.q) {
                        return answer;
                    }
                    let warnings = of_fact(&self.state.catalog().program, &request.q);
                    return match answer {
                        Ok(answer) => Ok(Answer { warnings, ..answer }),
                        Err(error) => Err(error.with_warnings(warnings)),
                    };
                }
                Some(pattern) if pattern.terms.is_empty() => {
                    Goal { ask: Ask::Rows(pattern), rules }
                }
                _ => Goal { ask: Ask::Body(request.q.clone()), rules },
            };
            match request.at {
                Some(at) => Box::pin(past::evaluate(self, &goal, at)).await,
                None => Ok(Box::pin(evaluate(self, &goal, sort)).await?.0),
            }
        };
        within(limit, work).await
    }
}
