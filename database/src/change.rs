//! A change as it is asked for, and its check against the program that it meets.

use std::sync::Arc;

use tidelog_dataflow::{self as dataflow, Facts, Filter};
use tidelog_lang::{RelationId, Row};

use crate::api::{ApiError, Code};
use crate::catalog::Catalog;
use crate::scope::Scope;
use crate::state::Session;

/// How many of a [`Bulk`]'s rows are encoded together. Between two such groups it keeps no other value
/// of the engine from being freed, however long the next row takes.
const ENCODED_TOGETHER: usize = 4096;

/// A change that names its relation, and is checked against the program that it meets.
pub enum Change {
    Insert(String, Row),
    Retract(String, Row),
    RetractMatching(String, Filter),
    RetractWhere(Box<Condition>),
    InsertAll(Bulk),
    RetractAll(Bulk),
    #[cfg(test)]
    Panic,
}

/// The facts that match a pattern, and for which a goal holds.
pub struct Condition {
    pub relation: String,
    pub pattern: String,
    pub goal: String,
    pub parameters: Arc<[tidelog_lang::Value]>,
    pub scope: Scope,
}

/// Many rows for one base relation, checked and encoded as they come.
pub struct Bulk {
    facts: Facts,
    /// Those that are not yet among `facts`.
    rows: Vec<Row>,
    relation: RelationId,
    catalog: Arc<Catalog>,
    session: u64,
    bytes: usize,
}

impl Bulk {
    pub(crate) fn new(
        session: &Session,
        catalog: &Arc<Catalog>,
        name: &str,
    ) -> Result<Self, ApiError> {
        let relation = catalog.base(name)?;
        let facts = session.engine.facts(relation, catalog.arity(relation));
        Ok(Self {
            facts,
            rows: Vec::new(),
            relation,
            catalog: catalog.clone(),
            session: session.id,
            bytes: 0,
        })
    }

    pub fn push(&mut self, row: Row) -> Result<(), ApiError> {
        let row = self.catalog.program.coerce_row(self.relation, row)?;
        self.bytes += 1 + row.iter().map(|value| value.bytes().max(4)).sum::<usize>();
        self.rows.push(row);
        if self.rows.len() == ENCODED_TOGETHER {
            self.encode();
        }
        Ok(())
    }

    fn encode(&mut self) {
        self.rows.drain(..).for_each(|row| self.facts.push(&row));
        self.facts.rest();
    }

    pub(crate) fn rows(&self) -> impl Iterator<Item = Row> {
        self.facts.rested().chain(self.rows.iter().cloned())
    }

    /// No less than the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn relation(&self) -> &str {
        &self.catalog.names[self.relation]
    }

    fn into_facts(mut self, session: &Session, catalog: &Catalog) -> Result<Facts, ApiError> {
        if self.session != session.id {
            let message = "the views were rebuilt while this transaction was read; send it again";
            return Err(ApiError::new(Code::Unavailable, message));
        }
        let (then, now) = (&self.catalog.program, &catalog.program);
        let is_alike = catalog.base(self.relation())? == self.relation
            && then.relations[self.relation].columns == now.relations[self.relation].columns
            && then.types == now.types;
        let message = "the program was replaced while this transaction was read; send it again";
        self.encode();
        is_alike.then_some(self.facts).ok_or_else(|| ApiError::new(Code::ProgramChanged, message))
    }
}

impl Change {
    pub fn relation(&self) -> &str {
        match self {
            Self::Insert(name, _) | Self::Retract(name, _) | Self::RetractMatching(name, _) => name,
            Self::RetractWhere(condition) => &condition.relation,
            Self::InsertAll(bulk) | Self::RetractAll(bulk) => bulk.relation(),
            #[cfg(test)]
            Self::Panic => "",
        }
    }

    /// About the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Insert(name, row) | Self::Retract(name, row) => {
                    name.len() + row.iter().map(|value| 32 + value.bytes()).sum::<usize>()
                }
                Self::InsertAll(bulk) | Self::RetractAll(bulk) => bulk.bytes,
                Self::RetractWhere(condition) => {
                    256 + condition.pattern.len() + condition.goal.len()
                }
                _ => 256,
            }
    }

    /// As [`Self::check`], if it is the insertion or retraction of one valid fact.
    pub(crate) fn checked_fact(&self, catalog: &Catalog) -> Option<dataflow::Change> {
        let (make, name, row): (fn(_, _) -> _, _, _) = match self {
            Self::Insert(name, row) => (dataflow::Change::Insert, name, row),
            Self::Retract(name, row) => (dataflow::Change::Retract, name, row),
            _ => return None,
        };
        check_fact(catalog, name, row.clone()).ok().map(|(id, row)| make(id, row))
    }

    pub(crate) fn check(
        self,
        session: &Session,
        catalog: &Catalog,
    ) -> Result<dataflow::Change, ApiError> {
        Ok(match self {
            Self::Insert(name, row) => check_fact(catalog, &name, row)
                .map(|(id, row)| dataflow::Change::Insert(id, row))?,
            Self::Retract(name, row) => check_fact(catalog, &name, row)
                .map(|(id, row)| dataflow::Change::Retract(id, row))?,
            Self::InsertAll(bulk) => {
                dataflow::Change::InsertAll(bulk.into_facts(session, catalog)?)
            }
            Self::RetractAll(bulk) => {
                dataflow::Change::RetractAll(bulk.into_facts(session, catalog)?)
            }
            Self::RetractWhere(_) => unreachable!("its rows are found first"),
            Self::RetractMatching(name, filter) => {
                let id = catalog.base(&name)?;
                dataflow::Change::RetractMatching(id, fit(catalog, id, filter)?)
            }
            #[cfg(test)]
            Self::Panic => panic!("as the test asked"),
        })
    }
}

pub(crate) fn check_fact(
    catalog: &Catalog,
    name: &str,
    row: Row,
) -> Result<(RelationId, Row), ApiError> {
    let id = catalog.base(name)?;
    Ok((id, catalog.program.coerce_row(id, row)?))
}

pub(crate) fn fit(
    catalog: &Catalog,
    id: RelationId,
    mut filter: Filter,
) -> Result<Filter, ApiError> {
    let relation = &catalog.program.relations[id];
    let misfit =
        |cause: String| ApiError::new(Code::InvalidRow, format!("`{}`: {cause}", relation.name));
    let used =
        filter.bound.iter().map(|it| it.0).chain(filter.equal.iter().map(|it| it.0.max(it.1)));
    if let Some(column) = used.max().filter(|&column| column >= relation.arity()) {
        return Err(misfit(format!("there is no column {}", column + 1)));
    }
    for (column, value) in &mut filter.bound {
        *value = catalog
            .program
            .coerce_cell(&relation.columns[*column], value.clone())
            .map_err(misfit)?;
    }
    Ok(filter)
}
