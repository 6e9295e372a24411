//! Ad-hoc goals: compiled against the installed program, and evaluated on its arrangements.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use tidelog_dataflow::{Cancel, Editor, Error, Facts, Filter, Reader, Rows, Upkeep, Views, Writer};
use tidelog_lang::{
    Atom, Keep, Literal, Pattern, Program, Relation, RelationId, Role, Rule, Term, magic,
};

use super::warnings::GoalWarnings;
use crate::api::{ApiError, Code};
use crate::catalog::{Catalog, diagnosed};
use crate::shared::Live;
use crate::subscribe::Mailbox;
use crate::version::{Audience, Entry, Event, Heading};

#[derive(Clone)]
pub(crate) enum Ask {
    /// The values of a rule body's variables.
    Body(String),
    /// The whole rows that match, in a relation that the goal's own rules define.
    Rows(Pattern),
}

#[derive(Clone)]
pub(crate) struct Goal {
    pub(crate) ask: Ask,
    pub(crate) rules: Option<Arc<str>>,
}

/// The installed program, followed by the relations and rules of a goal.
pub(crate) struct Compiled {
    program: Program,
    answer: RelationId,
    installed: RelationId,
    warnings: GoalWarnings,
}

impl Goal {
    pub(crate) fn compile(&self, catalog: &Catalog) -> Result<Compiled, ApiError> {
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
    pub(crate) fn columns(&self) -> Vec<String> {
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

    pub(super) fn prepare(
        &self,
        editor: &mut Editor,
        facts: Vec<Facts>,
        upkeep: Upkeep,
        cancel: &Cancel,
    ) -> Result<Views, Error> {
        editor.prepare(&self.rewritten(), facts, upkeep, cancel)
    }

    /// Evaluates it once on the live views, which keep the indexes that it builds, up to `most` in all.
    pub(super) fn ask(
        &self,
        editor: &mut Editor,
        live: &Live,
        most: usize,
        cancel: &Cancel,
    ) -> Result<Views, Error> {
        let mut spare = live.spare_indexes(most);
        let views = editor.ask(&self.rewritten(), &mut spare, cancel);
        live.count_indexes(live.spare_indexes(most) - spare);
        views
    }

    fn rewritten(&self) -> Arc<Program> {
        Arc::new(magic(&self.program, &[self.answer], |id| id < self.installed))
    }

    /// Cuts the goal loose from the live views. Gives the installed relations that it reads, which
    /// are now base relations of its own for the caller to fill.
    pub(super) fn detach(&mut self) -> Vec<RelationId> {
        let (program, installed) = (&mut self.program, self.installed);
        program.rules.retain(|rule| rule.head.relation >= installed);
        let subsumptions = program.relations[installed..].iter().flat_map(|it| match &it.keep {
            Keep::Undominated(rules) => &rules[..],
            _ => &[],
        });
        let mut reads = Vec::new();
        for rule in program.rules.iter().chain(subsumptions) {
            rule.visit_atoms(&mut |atom, _| reads.push(atom.relation));
        }
        reads.retain(|&id| id < installed);
        reads.sort_unstable();
        reads.dedup();
        for (id, relation) in program.relations[..installed].iter_mut().enumerate() {
            let role = if reads.contains(&id) { Role::Base } else { Role::Hidden };
            let (name, columns) =
                (format!("{}#past", relation.name), std::mem::take(&mut relation.columns));
            *relation = Relation { name, columns, role, ..Relation::default() };
        }
        reads
    }
}

/// A goal with a subscriber. It outlasts installs and rebuilds, which prepare it again.
#[derive(Clone)]
pub(crate) struct SubscribedGoal {
    pub(crate) goal: Goal,
    /// What its entries are called. No relation has such a name.
    pub(crate) key: Arc<str>,
    pub(crate) arity: usize,
    pub(crate) mailbox: Weak<Mailbox>,
}

/// A subscribed goal whose views are maintained.
pub(crate) struct LiveGoal {
    subscribed: SubscribedGoal,
    pub(crate) views: Views,
    pub(crate) answer: RelationId,
    warnings: GoalWarnings,
}

impl SubscribedGoal {
    /// Its `mailbox` is the caller's to set.
    pub(crate) fn new(goal: Goal, catalog: &Catalog) -> Result<Self, ApiError> {
        static KEYS: AtomicU64 = AtomicU64::new(0);
        let key = format!("#{}", KEYS.fetch_add(1, Ordering::Relaxed)).into();
        let arity = goal.compile(catalog)?.columns().len();
        Ok(Self { goal, key, arity, mailbox: Weak::new() })
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.mailbox.strong_count() > 0
    }

    pub(crate) fn end(&self, why: ApiError) {
        self.mailbox.upgrade().inspect(|mailbox| mailbox.end(why));
    }

    /// Whether an error of the engine names one of this goal's own rules.
    pub(crate) fn is_named_in(&self, message: &str) -> bool {
        message.contains(&self.file_name())
    }

    fn file_name(&self) -> String {
        format!("<subscription {}>", self.key)
    }

    pub(crate) fn prepare(
        &self,
        editor: &mut Editor,
        catalog: &Catalog,
        cancel: &Cancel,
    ) -> Result<LiveGoal, ApiError> {
        let mut compiled = self.goal.compile(catalog)?;
        for (name, _) in
            compiled.program.sources.files.iter_mut().skip(catalog.program.sources.files.len())
        {
            *name = self.file_name();
        }
        if compiled.columns().len() != self.arity {
            return Err(ApiError::new(Code::ProgramChanged, "the goal's columns have changed"));
        }
        let views = compiled.prepare(editor, Vec::new(), Upkeep::Maintained, cancel)?;
        let Compiled { answer, warnings, .. } = compiled;
        Ok(LiveGoal { subscribed: self.clone(), views, answer, warnings })
    }
}

impl LiveGoal {
    pub(crate) fn subscribed(&self) -> &SubscribedGoal {
        &self.subscribed
    }

    pub(crate) fn into_subscribed(self) -> SubscribedGoal {
        self.subscribed
    }

    fn heading(&self, event: Event) -> Heading {
        let SubscribedGoal { key, arity, .. } = &self.subscribed;
        Heading { relation: key.clone(), arity: *arity, audience: Audience::Goal, event }
    }

    pub(crate) fn warnings(&self, reader: &Reader) -> Result<Vec<String>, Error> {
        self.warnings.current(reader, &self.views)
    }

    /// What the last transaction did to its answers and its failures, if anything.
    pub(crate) fn change(&self, writer: &Writer) -> Result<Option<Entry>, Error> {
        let warnings = self.warnings.added(writer, &self.views)?;
        let is_changed =
            writer.changed(&self.views).iter().any(|tally| tally.relation == self.answer);
        if !is_changed && warnings.is_empty() {
            return Ok(None);
        }
        let delta = writer.delta(&self.views, self.answer)?;
        Ok(Some(Entry { warnings, ..Entry::new(self.heading(Event::Changed), delta) }))
    }

    /// What an install does to its answers, with all the warnings that then hold. It has no `next`
    /// if the new program cannot answer it.
    pub(crate) fn succession(&self, writer: &Writer, next: Option<&Self>) -> Result<Entry, Error> {
        let Some(next) = next else { return Ok(Entry::empty(self.heading(Event::Dropped))) };
        let delta = writer.difference((&self.views, self.answer), (&next.views, next.answer))?;
        Ok(Entry {
            warnings: next.warnings(writer)?,
            ..Entry::new(self.heading(Event::Changed), delta)
        })
    }
}
