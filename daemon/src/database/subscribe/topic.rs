//! What a subscription follows.

use std::sync::Arc;

use tidelog_lang::{RelationId, parse_pattern};

use crate::api::{ApiError, Code, SubscribeRequest};
use crate::database::catalog::Catalog;
use crate::database::goal::{Ask, Goal, own_rules};
use crate::database::limits::Limits;
use crate::database::selector::Selector;
use crate::database::warnings::of_fact;

/// One `q` of a subscription, or one output of a bare one.
#[derive(Clone)]
pub(super) struct Topic {
    /// For a goal, it is known once the subscriber has joined.
    pub selector: Selector,
    /// How many columns of a selected row are left out.
    pub skipped: usize,
    /// The relation that its changes name.
    pub label: Arc<str>,
    /// With its text.
    pub goal: Option<(Arc<str>, Goal)>,
}

impl Topic {
    pub(super) fn of(selector: Selector) -> Self {
        Self { label: selector.relation.clone(), selector, skipped: 0, goal: None }
    }

    /// Checks it against a program that may have been installed since. Gives its relation, if it is no goal.
    pub(super) fn check(&self, catalog: &Catalog) -> Result<Option<RelationId>, ApiError> {
        let changed =
            || ApiError::new(Code::ProgramChanged, "the program was replaced; subscribe again");
        let (relation, arity) = match &self.goal {
            Some((_, goal)) => (None, goal.compile(catalog)?.columns().len()),
            None if catalog.is_on_demand(&self.selector.relation) => return Err(changed()),
            None => {
                catalog.relation(&self.selector.relation).map(|id| (Some(id), catalog.arity(id)))?
            }
        };
        (arity + self.skipped == self.selector.arity).then_some(relation).ok_or_else(changed)
    }

    /// What ends its stream if the program of `version` has no place for it.
    pub(super) fn dropped(&self, version: u64) -> ApiError {
        let label = &self.label;
        let message = match self.goal {
            Some(_) => format!("the program of version {version} cannot answer `{label}`"),
            None => format!(
                "the program of version {version} has no relation `{label}` with these columns"
            ),
        };
        ApiError::new(Code::RelationDropped, message)
    }
}

/// The topics, and the warnings about those that are patterns.
pub(super) fn topics(
    catalog: &Catalog,
    request: &SubscribeRequest,
) -> Result<(Vec<Topic>, Vec<String>), ApiError> {
    let too_many = |most, what| {
        Err(ApiError::new(Code::TooLarge, format!("a subscription has at most {most} {what}")))
    };
    if request.q.len() > Limits::PATTERNS {
        return too_many(Limits::PATTERNS, "patterns");
    }
    let rules = own_rules(request.rules.as_deref());
    if rules.is_some() && request.q.is_empty() {
        return Err(ApiError::new(
            Code::BadRequest,
            "`rules` needs a `q` that says what to follow",
        ));
    }
    let (mut topics, mut goals, mut bodies) = (Vec::new(), 0, 0);
    let mut warnings = Vec::new();
    for text in &request.q {
        warnings.extend(of_fact(&catalog.program, text));
        let is_held = |name: &str| {
            (rules.is_none() || catalog.find(name).is_some()) && !catalog.is_on_demand(name)
        };
        let (label, ask) = match parse_pattern(text) {
            Ok(pattern) if is_held(&pattern.relation) => {
                let (_, selector) = Selector::new(catalog, &pattern)
                    .map_err(|error| error.with_warnings(of_fact(&catalog.program, text)))?;
                topics.push(Topic::of(selector));
                continue;
            }
            Ok(pattern) => (pattern.relation.clone(), Ask::Rows(pattern)),
            Err(_) => {
                bodies += 1;
                let label = if bodies == 1 { "goal".into() } else { format!("goal{bodies}") };
                (label, Ask::Body(text.clone()))
            }
        };
        goals += 1;
        if goals > Limits::GOALS {
            return too_many(Limits::GOALS, "ad-hoc goals");
        }
        let goal = Goal { ask, rules: rules.clone() };
        // No relation has this name.
        let selector = Selector::whole("#".into(), goal.compile(catalog)?.columns().len());
        topics.push(Topic {
            selector,
            skipped: 0,
            label: label.into(),
            goal: Some((text.as_str().into(), goal)),
        });
    }
    Ok((topics, warnings))
}
