//! A program on an engine of its own, for tests that count the rows it handles.

use std::sync::Arc;

use tidelog_dataflow::{Cancel, Change, Config, Engine, Error, Limits, Upkeep, Views};
use tidelog_lang::Row;
use tidelog_testkit::Oracle;

pub(crate) struct Live {
    pub engine: Engine,
    pub views: Views,
}

pub(crate) fn prepare(
    engine: &Engine,
    text: &str,
    facts: &[(&str, Vec<Row>)],
    cancel: &Cancel,
) -> Result<Views, Error> {
    let program = Arc::clone(&Oracle::new(text).program);
    let encode = |(name, rows): &(&str, Vec<Row>)| {
        let id = program.find(name).unwrap();
        let mut facts = engine.facts(id, program.relations[id].arity());
        rows.iter().for_each(|row| facts.push(row));
        facts
    };
    engine.edit().prepare(&program, facts.iter().map(encode).collect(), Upkeep::Maintained, cancel)
}

pub(crate) fn pairs(pairs: impl IntoIterator<Item = (i64, i64)>) -> Vec<Row> {
    pairs.into_iter().map(|(a, b)| vec![a.into(), b.into()]).collect()
}

impl Live {
    pub(crate) fn new(text: &str, facts: &[(&str, Vec<Row>)]) -> Self {
        Self::limited(text, facts, Limits::default())
    }

    pub(crate) fn limited(text: &str, facts: &[(&str, Vec<Row>)], limits: Limits) -> Self {
        Self::with(text, facts, Config { workers: 3, limits, ..Config::default() })
    }

    pub(crate) fn with(text: &str, facts: &[(&str, Vec<Row>)], config: Config) -> Self {
        let engine = Engine::start(config).unwrap();
        Self { views: prepare(&engine, text, facts, &Cancel::default()).unwrap(), engine }
    }

    pub(crate) fn id(&self, name: &str) -> usize {
        self.views.program().find(name).unwrap()
    }

    pub(crate) fn count(&self, name: &str) -> u64 {
        self.engine.read().count(&self.views, self.id(name))
    }

    pub(crate) fn change(&self, insert: bool, name: &str, rows: Vec<Row>) -> Result<(), Error> {
        let change = if insert { Change::Insert } else { Change::Retract };
        let changes = rows.into_iter().map(|row| change(self.id(name), row)).collect();
        self.engine.edit().write().apply(&self.views, changes).map(drop)
    }

    /// The rows that all joins have produced so far: a measure of work that no clock disturbs.
    pub(crate) fn work(&self) -> u64 {
        self.engine.read().profile(&self.views).unwrap().rules.iter().map(|it| it.rows).sum()
    }
}
