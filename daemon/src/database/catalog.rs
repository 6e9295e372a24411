//! An installed program, with what requests look up in it.

use std::collections::HashMap;
use std::sync::Arc;

use tidelog_lang::{Diagnostics, Dialect, Options, Program, RelationId, Role, Row, RowError};

use crate::api::{ApiError, Code};
use crate::database::version::{Audience, Event, Heading};

/// A program as it is sent and stored: one text that includes no file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ProgramText {
    /// What errors and proofs call the file.
    pub name: String,
    pub text: String,
    /// Overrides the guess.
    pub dialect: Option<Dialect>,
}

impl ProgramText {
    /// Whether it is the same program, under whatever name.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.text == other.text && self.dialect == other.dialect
    }
}

pub(crate) struct Catalog {
    /// Without the facts of its base relations, so that a goal can copy it cheaply.
    pub(crate) program: Arc<Program>,
    /// What the engine maintains: that without the views which are derived on demand.
    pub(crate) held: Arc<Program>,
    pub(crate) text: ProgramText,
    pub(crate) warnings: Diagnostics,
    /// By relation, the facts that the text gives a base relation.
    pub(crate) first_facts: Vec<Vec<Row>>,
    /// By relation, its name.
    pub(crate) names: Vec<Arc<str>>,
    pub(crate) constraints: Vec<RelationId>,
    ids: HashMap<Arc<str>, RelationId>,
}

impl Catalog {
    /// Reads no file, whatever the text says.
    pub(crate) fn compile(mut text: ProgramText) -> Result<Self, ApiError> {
        let options = Options { dialect: text.dialect, on_demand: true, ..Options::default() };
        let (mut program, warnings) = tidelog_lang::compile(&text.name, &text.text, &options, None)
            .map_err(|errors| diagnosed(Code::InvalidProgram, &errors))?;
        text.dialect = Some(program.dialect);
        let first_facts = (program.relations.iter_mut())
            .map(|it| if it.role == Role::Base { std::mem::take(&mut it.facts) } else { vec![] })
            .collect();
        let relations = || program.relations.iter().enumerate();
        let names: Vec<Arc<str>> = relations().map(|(_, it)| it.name.as_str().into()).collect();
        let named = relations().filter(|(_, it)| it.is_named());
        let ids = named.map(|(id, _)| (names[id].clone(), id)).collect();
        let constraints = relations().filter(|(_, it)| it.role == Role::Constraint);
        let constraints = constraints.map(|(id, _)| id).collect();
        let program = Arc::new(program);
        let held = match program.relations.iter().any(|relation| relation.is_on_demand) {
            true => Arc::new(program.held(None)),
            false => Arc::clone(&program),
        };
        Ok(Self { program, held, text, warnings, first_facts, names, constraints, ids })
    }

    /// As [`Self::compile`], for a program that is to be evaluated.
    pub(crate) fn compile_to_run(text: ProgramText) -> Result<Self, ApiError> {
        Self::compile(text).and_then(|catalog| catalog.find_functors().map(|()| catalog))
    }

    pub(crate) fn find_functors(&self) -> Result<(), ApiError> {
        self.program.find_functors().map_err(|errors| diagnosed(Code::InvalidProgram, &errors))
    }

    /// Whether `name` is an `inline` view, which only a goal can read.
    pub(crate) fn is_on_demand(&self, name: &str) -> bool {
        self.find(name).is_some_and(|id| self.program.relations[id].is_on_demand)
    }

    pub(crate) fn find(&self, name: &str) -> Option<RelationId> {
        self.ids.get(name).copied()
    }

    pub(crate) fn relation(&self, name: &str) -> Result<RelationId, ApiError> {
        self.find(name).ok_or_else(|| {
            let closest = tidelog_lang::closest(name, self.ids.keys().map(|it| &**it));
            let hint = closest.map(|it| format!("; did you mean `{it}`?")).unwrap_or_default();
            let name: String = name.chars().take(200).flat_map(char::escape_debug).collect();
            ApiError::new(Code::UnknownRelation, format!("there is no relation `{name}`{hint}"))
        })
    }

    /// The relation `name`, if it takes changes.
    pub(crate) fn base(&self, name: &str) -> Result<RelationId, ApiError> {
        let id = self.relation(name)?;
        if self.is_base(id) {
            return Ok(id);
        }
        let message = format!(
            "`{name}` is a view: rules derive its rows, and only base relations take changes"
        );
        Err(ApiError::new(Code::NotBase, message))
    }

    pub(crate) fn is_base(&self, id: RelationId) -> bool {
        self.program.relations[id].role == Role::Base
    }

    /// Whether a bare subscription follows it.
    pub(crate) fn is_output(&self, id: RelationId) -> bool {
        let relation = &self.program.relations[id];
        relation.is_named() && !relation.outputs.is_empty()
    }

    pub(crate) fn arity(&self, id: RelationId) -> usize {
        self.program.relations[id].arity()
    }

    /// The base relations and views.
    pub(crate) fn named(&self) -> impl Iterator<Item = RelationId> + '_ {
        (0..self.names.len()).filter(|&id| self.program.relations[id].is_named())
    }

    /// Those whose rows the engine holds, and whose changes the history has.
    pub(crate) fn maintained(&self) -> impl Iterator<Item = RelationId> + '_ {
        self.named().filter(|&id| !self.program.relations[id].is_on_demand)
    }

    pub(crate) fn bases(&self) -> impl Iterator<Item = RelationId> + '_ {
        self.named().filter(|&id| self.is_base(id))
    }

    /// The relation here that carries on `id` of `other`: it has the same name and arity, and both are held.
    pub(crate) fn counterpart(&self, other: &Self, id: RelationId) -> Option<RelationId> {
        self.find(&other.names[id]).filter(|&own| {
            let [own, other] = [&self.program.relations[own], &other.program.relations[id]];
            own.arity() == other.arity() && !own.is_on_demand && !other.is_on_demand
        })
    }

    pub(crate) fn heading(&self, id: RelationId, event: Event) -> Heading {
        let audience = Audience::of(self.is_output(id));
        Heading { relation: self.names[id].clone(), arity: self.arity(id), audience, event }
    }

    pub(crate) fn column_names(&self, id: RelationId) -> Vec<String> {
        self.program.relations[id].columns.iter().map(|it| it.name.clone()).collect()
    }
}

pub(crate) fn diagnosed(code: Code, errors: &Diagnostics) -> ApiError {
    let text = errors.to_string();
    // Clients put their own "error: " before a message.
    let mut error = ApiError::new(code, text.strip_prefix("error: ").unwrap_or(&text));
    error.diagnostics = errors.0.clone();
    error
}

impl From<RowError> for ApiError {
    fn from(error: RowError) -> Self {
        Self::new(Code::InvalidRow, error.to_string())
    }
}
