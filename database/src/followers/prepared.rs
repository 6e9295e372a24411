//! A subscribed goal's dataflow, from its text up to the moment at which transactions take it over.

use std::collections::HashMap;
use std::sync::Arc;

use tidelog_dataflow::{Branch, Cancel, Error, Reader, Upkeep};
use tidelog_lang::Row;

use super::{Instance, Rules};
use crate::api::ApiError;
use crate::catalog::Catalog;
use crate::goal::Goal;
use crate::state::{Live, Session};
use crate::timers::Timers;

/// What goals with one dataflow have in common.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Identity {
    is_template: bool,
    /// The template's, or else the goal's.
    text: Arc<str>,
    rules: Option<Arc<str>>,
    /// Names mean other things in other scopes, and other warnings are given.
    token: Option<Arc<str>>,
}

/// A goal, and the dataflow that is to serve it.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub(crate) identity: Identity,
    pub(super) text: Arc<str>,
    pub(super) goal: Goal,
    /// Its constants, if the dataflow is a template's.
    pub(super) values: Row,
}

pub(crate) struct Prepared {
    pub(super) identity: Identity,
    pub(super) rules: Rules,
    pub(crate) branch: Branch,
    pub(super) instances: HashMap<Arc<str>, Instance>,
}

impl Wanted {
    /// In a dataflow that only equal goals share.
    pub(crate) fn alone(text: &Arc<str>, goal: &Goal) -> Self {
        let (rules, token) = (goal.rules.clone(), goal.scope.token().cloned());
        let identity = Identity { is_template: false, text: text.clone(), rules, token };
        Self { identity, text: text.clone(), goal: goal.clone(), values: Row::new() }
    }

    /// The same goal as an instance of its template, if it has constants.
    pub(crate) fn in_template(&self, catalog: &Catalog) -> Result<Option<Self>, ApiError> {
        Ok(self.goal.compile(catalog)?.lift().map(|template| Self {
            identity: Identity {
                is_template: true,
                text: template.text.into(),
                ..self.identity.clone()
            },
            values: template.values,
            ..self.clone()
        }))
    }

    pub(super) fn is_instance(&self) -> bool {
        self.identity.is_template
    }
}

impl Prepared {
    /// Evaluates `wanted` at `reader`'s version, with no other instance.
    pub(crate) fn new(
        wanted: &Wanted,
        (session, live, reader): (&Session, &Live, &Reader),
        cancel: &Cancel,
    ) -> Result<Self, ApiError> {
        // The instances that come later are numbered from 1.
        let first = Instance { wanted: wanted.clone(), number: 0, mailboxes: Vec::new() };
        Self::of_instances(wanted, vec![first], (session, live, reader), cancel)
    }

    /// Whether it is a template's with a failing expression, which it could not tell apart by instance.
    pub(crate) fn is_unfit_to_share(&self) -> Result<bool, Error> {
        let Rules { views, parameters, warnings, .. } = &self.rules;
        Ok(parameters.is_some() && !warnings.current(self.branch.reader(), views)?.is_empty())
    }

    /// `instances` all have the identity of `wanted`.
    pub(super) fn of_instances(
        wanted: &Wanted,
        instances: Vec<Instance>,
        (session, live, reader): (&Session, &Live, &Reader),
        cancel: &Cancel,
    ) -> Result<Self, ApiError> {
        let mut compiled = wanted.goal.compile(&live.catalog)?;
        let template = wanted.is_instance().then(|| compiled.lift()).flatten();
        let facts = template.iter().map(|template| {
            let mut facts = session.engine.facts(template.parameters, 1 + template.values.len());
            instances.iter().for_each(|instance| facts.push(&instance.row()));
            facts
        });
        let mut branch = Branch::new(reader, &[&live.views])?;
        let (program, alarms) = compiled.maintained();
        let views = branch.prepare(&program, facts.collect(), Upkeep::Maintained, cancel)?;
        let timers = Timers::of_goal(alarms);
        for index in timers.indexes(&views) {
            branch.index(&index, cancel)?;
        }
        let (answer, warnings) = compiled.into_answer();
        let rules = Rules {
            views,
            answer,
            parameters: template.map(|template| template.parameters),
            warnings,
            timers,
        };
        let instances =
            instances.into_iter().map(|instance| (instance.wanted.text.clone(), instance));
        Ok(Self {
            identity: wanted.identity.clone(),
            rules,
            branch,
            instances: instances.collect(),
        })
    }
}
