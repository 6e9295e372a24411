//! Starts a session: from the store, or for a new store from the program's text and files.

use std::collections::HashMap;
use std::sync::{Arc, mpsc};

use tidelog_dataflow::{Cancel, Engine, Facts, STACK_BYTES, Upkeep, Views};
use tidelog_lang::{Program, RelationId, Row};
use tidelog_storage::{Cell, Store, StoredProgram, Table};

use super::constraints;
use super::persist::Record;
use crate::api::{ApiError, Code, Op};
use crate::database::catalog::{Catalog, ProgramText};
use crate::database::state::{Live, Session};
use crate::database::version::{Delta, Event};

/// Reads the facts that fill a new store, or says why it cannot.
pub type FactLoader = Box<dyn FnOnce(&Program, &Engine) -> Result<Vec<Facts>, String> + Send>;

/// Evaluates `program` over the stored facts. It is what the catalog holds, or its [`Program::bases_only`].
pub(super) fn from_store(
    store: &Store,
    engine: Engine,
    catalog: Arc<Catalog>,
    program: &Arc<Program>,
) -> Result<Arc<Session>, ApiError> {
    let empty = |id: RelationId| (&*catalog.names[id], engine.facts(id, catalog.arity(id)));
    let mut facts: HashMap<&str, Facts> = catalog.bases().map(empty).collect();
    let snapshot = store.snapshot();
    snapshot.read(
        |table| matches!(table, Table::Facts(_)),
        |table, rows| {
            let Table::Facts(name) = table else { return Ok(()) };
            let Some(facts) = facts.get_mut(name.as_str()) else { return Ok(()) };
            rows.for_each_cell(|cell| match cell {
                Cell::Str(text) => facts.push_str(text),
                Cell::Value(value) => facts.push_value(&value),
                Cell::EndOfRow => facts.end_row(),
            })
        },
    )?;
    let mut editor = engine.edit();
    let facts = facts.into_values().collect();
    let views = editor.prepare(program, facts, Upkeep::Maintained, &Cancel::default())?;
    editor.write().set_version(snapshot.version());
    drop(editor);
    Ok(Session::new(engine, Live::new(catalog, views)))
}

/// Fills a new store as version 0. Its facts are written while the views are evaluated, and
/// committed only if that succeeds.
pub(super) fn first(
    store: &Store,
    engine: Engine,
    catalog: Arc<Catalog>,
    loader: Option<FactLoader>,
) -> Result<Arc<Session>, ApiError> {
    let loaded = loader.map_or(Ok(Vec::new()), |loader| loader(&catalog.program, &engine));
    let mut facts = loaded.map_err(|message| ApiError::new(Code::InvalidRow, message))?;
    facts.extend(catalog.bases().map(|id| encode(&engine, &catalog, id, &catalog.first_facts[id])));
    let (mut editor, cancel) = (engine.edit(), Cancel::default());
    let bases = editor.prepare(
        &Arc::new(catalog.program.bases_only()),
        facts,
        Upkeep::Maintained,
        &cancel,
    )?;
    let mut record = Record { program: Some(stored_program(&catalog)), ..Record::default() };
    for id in catalog.bases() {
        let rows = engine.read().stored(&bases, id)?;
        record.stored.push(Delta::one_sided(catalog.heading(id, Event::Created), Op::Insert, rows));
    }
    let views = std::thread::scope(|scope| -> Result<Views, ApiError> {
        let (approve, approval) = mpsc::channel();
        let write = move || {
            let mut batch = store.batch()?;
            record.write(&mut batch, 0);
            drop(record);
            approval.recv().map_or(Ok(()), |()| batch.sync())
        };
        let thread = std::thread::Builder::new().name("first-write".into()).stack_size(STACK_BYTES);
        let failed = || ApiError::new(Code::Internal, "cannot write the first facts");
        let writing = thread.spawn_scoped(scope, write).map_err(|_| failed())?;
        let views = editor.prepare(&catalog.held, Vec::new(), Upkeep::Maintained, &cancel)?;
        constraints::check(&catalog, &views, &engine.read())?;
        let _ = approve.send(());
        writing.join().map_err(|_| failed())??;
        Ok(views)
    })?;
    drop(bases);
    editor.sweep();
    drop(editor);
    Ok(Session::new(engine, Live::new(catalog, views)))
}

pub(super) fn encode<R: AsRef<Row>>(
    engine: &Engine,
    catalog: &Catalog,
    relation: RelationId,
    rows: impl IntoIterator<Item = R>,
) -> Facts {
    let mut facts = engine.facts(relation, catalog.arity(relation));
    rows.into_iter().for_each(|row| facts.push(row.as_ref()));
    facts
}

pub(super) fn stored_program(catalog: &Catalog) -> StoredProgram {
    let ProgramText { name, text, .. } = catalog.text.clone();
    StoredProgram { name, text, dialect: catalog.program.dialect.to_string() }
}

impl From<StoredProgram> for ProgramText {
    fn from(StoredProgram { name, text, dialect }: StoredProgram) -> Self {
        Self { name, text, dialect: dialect.parse().ok() }
    }
}
