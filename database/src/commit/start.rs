//! What a database starts from: the program that its store has, one that is given, or both.

use std::sync::Arc;

use tidelog_lang::Library;
use tidelog_storage::{Store, StoredProgram};

use super::load::FactLoader;
use crate::api::ApiError;
use crate::catalog::{Catalog, ProgramText};

/// Stands after a stored program's dialect, unless a release in which `nil` could be a string stored it.
const HAS_NIL: &str = "+nil";

/// What to do with the store that was opened.
pub enum Start {
    /// Fill it, with the state's catalog as its program.
    First(Option<FactLoader>),
    /// Evaluate its program, which is the state's catalog.
    Resume,
    /// Then install another.
    Replace { catalog: Arc<Catalog>, drop: bool },
}

impl Start {
    /// The catalog to start with, and the way to `given`. `None` if there is no program at all. `drop`: whether
    /// the change of programs may lose stored facts.
    pub fn choose(
        store: &Store,
        (given, library): (Option<Arc<Catalog>>, Option<&Library>),
        first_facts: Option<FactLoader>,
        drop: bool,
    ) -> Result<Option<(Arc<Catalog>, Self)>, ApiError> {
        let Some(stored) = store.program() else {
            return Ok(given.map(|given| (given, Self::First(first_facts))));
        };
        // A stored program is read as it was read when it was stored.
        let nil_is_name = !stored.dialect.ends_with(HAS_NIL);
        let stored = ProgramText::from(stored);
        let compile = |text| Catalog::compile_as(text, library, nil_is_name).map(Arc::new);
        let within = |error: ApiError| error.within("the stored program");
        Ok(Some(match given {
            Some(given) if given.text.is_same(&stored) => {
                (if nil_is_name { compile(given.text.clone())? } else { given }, Self::Resume)
            }
            Some(catalog) => (compile(stored).map_err(within)?, Self::Replace { catalog, drop }),
            None => {
                let stored = compile(stored).map_err(within)?;
                stored.find_functors().map_err(within)?;
                (stored, Self::Resume)
            }
        }))
    }
}

pub(super) fn stored_program(catalog: &Catalog) -> StoredProgram {
    let ProgramText { name, text, .. } = catalog.text.clone();
    let mark = if catalog.nil_is_name { "" } else { HAS_NIL };
    StoredProgram { name, text, dialect: format!("{}{mark}", catalog.program.dialect) }
}

impl From<StoredProgram> for ProgramText {
    fn from(StoredProgram { name, text, dialect }: StoredProgram) -> Self {
        Self { name, text, dialect: dialect.trim_end_matches(HAS_NIL).parse().ok() }
    }
}
