//! Ad-hoc goals, compiled against the installed program.

mod template;
mod warnings;

use std::sync::Arc;

use tidelog_dataflow::{Error, Filter, Reader, Rows, Views};
use tidelog_lang::{
    Atom, Literal, Pattern, Program, Relation, RelationId, Role, Rule, Term, magic,
};

use template::Template;
pub(super) use warnings::GoalWarnings;

use super::catalog::{Catalog, diagnosed};
use crate::api::{ApiError, Code};

#[derive(Clone)]
pub(super) enum Ask {
    /// The values of a rule body's variables.
    Body(String),
    /// The whole rows that match, in a view that the goal's own rules define or that is derived on demand.
    Rows(Pattern),
}

#[derive(Clone)]
pub(super) struct Goal {
    pub(super) ask: Ask,
    pub(super) rules: Option<Arc<str>>,
}

/// The installed program, followed by the relations and rules of a goal.
pub(super) struct Compiled {
    program: Program,
    answer: RelationId,
    installed: RelationId,
    warnings: GoalWarnings,
}

pub(super) fn own_rules(text: Option<&str>) -> Option<Arc<str>> {
    text.filter(|text| !text.trim().is_empty()).map(Arc::from)
}

impl Goal {
    pub(super) fn compile(&self, catalog: &Catalog) -> Result<Compiled, ApiError> {
        let rules = self.rules.as_deref().map(|text| ("<rules>", text));
        let body = if let Ask::Body(text) = &self.ask { text } else { "0 = 0" };
        let extended = catalog.program.compile_goal(body, rules);
        let (mut program, mut answer, of_text) =
            extended.map_err(|errors| diagnosed(Code::InvalidGoal, &errors))?;
        let warnings = GoalWarnings::new(&catalog.program, &program, &of_text);
        let installed = catalog.program.relations.len();
        // The engine shares base relations by name, and these belong to one goal.
        for relation in program.relations[installed..].iter_mut().filter(|it| it.role == Role::Base)
        {
            relation.role = Role::View;
        }
        if let Ask::Rows(pattern) = &self.ask {
            let relation = program.find(&pattern.relation);
            let relation = relation.map_or_else(|| catalog.relation(&pattern.relation), Ok)?;
            answer = select(&mut program, relation, pattern.clone())?;
        }
        Ok(Compiled { program, answer, installed, warnings })
    }
}

/// Adds a goal for the whole rows of `relation` that match.
fn select(
    program: &mut Program,
    relation: RelationId,
    mut pattern: Pattern,
) -> Result<RelationId, ApiError> {
    fn name_wildcards(terms: &mut [Term], variables: &mut Vec<String>) {
        for term in terms {
            if let Term::Record(_, fields) = term {
                name_wildcards(fields, variables);
            } else if *term == Term::Wildcard {
                *term = Term::Variable(variables.len());
                variables.push(format!("_{}", variables.len()));
            }
        }
    }
    let Relation { columns, span, .. } = program.relations[relation].clone();
    if pattern.terms.is_empty() {
        pattern.terms = vec![Term::Wildcard; columns.len()];
    }
    let Pattern { mut terms, mut variables, .. } = (program.coerce_pattern(relation, pattern))
        .map_err(|error| ApiError::new(Code::InvalidGoal, error.to_string()))?;
    name_wildcards(&mut terms, &mut variables);
    let answer = program.relations.len();
    let name = format!("rows#{answer}");
    program.relations.push(Relation {
        name,
        columns,
        role: Role::Goal,
        span,
        ..Relation::default()
    });
    let body = vec![Literal::Atom(Atom { relation, terms: terms.clone(), span })];
    program.rules.push(Rule {
        head: Atom { relation: answer, terms, span },
        body,
        variables,
        span,
    });
    Ok(answer)
}

impl Compiled {
    pub(super) fn columns(&self) -> Vec<String> {
        self.program.relations[self.answer].columns.iter().map(|it| it.name.clone()).collect()
    }

    /// The answers in `views`, which it prepared, and the warnings about them.
    pub(super) fn read(
        &self,
        reader: &Reader,
        views: &Views,
    ) -> Result<(Rows, Vec<String>), Error> {
        let rows = reader.rows(views, self.answer, &Filter::default())?;
        Ok((rows, self.warnings.current(reader, views)?))
    }

    pub(super) fn into_answer(self) -> (RelationId, GoalWarnings) {
        (self.answer, self.warnings)
    }

    /// Makes it its own template, unless it has no constant.
    pub(super) fn lift(&mut self) -> Option<Template> {
        template::lift(&mut self.program, self.answer, self.installed)
    }

    /// The program that derives no more than its answers need.
    pub(super) fn rewritten(&self) -> Arc<Program> {
        Arc::new(magic(&self.program, &[self.answer], |id| self.is_held(id)))
    }

    fn is_held(&self, id: RelationId) -> bool {
        id < self.installed && !self.program.relations[id].is_on_demand
    }

    /// Cuts the goal loose from the live views. Gives the installed relations that it reads, which
    /// are now base relations of its own for the caller to fill.
    pub(super) fn detach(&mut self) -> Vec<RelationId> {
        let needed = self.program.needed_by([self.answer].into_iter());
        let is_own: Vec<_> = (0..needed.len()).map(|id| needed[id] && !self.is_held(id)).collect();
        let (program, mut reads) = (&mut self.program, Vec::new());
        program.rules.retain(|rule| is_own[rule.head.relation]);
        for rule in program.rules_and_subsumptions().filter(|rule| is_own[rule.head.relation]) {
            rule.visit_atoms(&mut |atom, _| reads.push(atom.relation));
        }
        reads.retain(|&id| !is_own[id]);
        reads.sort_unstable();
        reads.dedup();
        for (id, relation) in program.relations[..self.installed]
            .iter_mut()
            .enumerate()
            .filter(|(id, _)| !is_own[*id])
        {
            let role = if reads.contains(&id) { Role::Base } else { Role::Hidden };
            let (name, columns) =
                (format!("{}#past", relation.name), std::mem::take(&mut relation.columns));
            *relation = Relation { name, columns, role, ..Relation::default() };
        }
        reads
    }
}
