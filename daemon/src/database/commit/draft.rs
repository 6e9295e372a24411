//! Gathers a transaction from changes that arrive one at a time, checking each as it comes.

use std::sync::Arc;

use tidelog_lang::{Row, parse_fact, parse_pattern};

use super::transaction::{Bulk, Change};
use crate::api::{ApiError, Code, Op};
use crate::database::catalog::{Catalog, diagnosed};
use crate::database::selector;
use crate::database::state::State;

/// After this many like changes in a row, the rest are encoded in bulk.
const LONG_RUN: usize = 1024;

pub(crate) struct Draft {
    state: Arc<State>,
    most_bytes: usize,
    /// The program as of the transaction's first change.
    catalog: Option<Arc<Catalog>>,
    changes: Vec<Change>,
    /// How many of the last changes have one op and one relation.
    run: usize,
    bytes: usize,
}

impl Draft {
    pub(super) fn new(state: Arc<State>, most_bytes: usize) -> Self {
        Self { state, most_bytes, catalog: None, changes: Vec::new(), run: 0, bytes: 0 }
    }

    pub(crate) fn change(&mut self, op: Op, relation: &str, row: Row) -> Result<(), ApiError> {
        let (last_op, last_relation, bulk) = match self.changes.last_mut() {
            Some(Change::Insert(name, _)) => (Some(Op::Insert), name.as_str(), None),
            Some(Change::Retract(name, _)) => (Some(Op::Retract), name.as_str(), None),
            Some(Change::InsertAll(bulk)) => (Some(Op::Insert), "", Some(bulk)),
            Some(Change::RetractAll(bulk)) => (Some(Op::Retract), "", Some(bulk)),
            _ => (None, "", None),
        };
        if let Some(bulk) = bulk.filter(|it| last_op == Some(op) && it.relation() == relation) {
            let before = bulk.bytes();
            bulk.push(row)?;
            let bytes = bulk.bytes() - before;
            return self.charge(bytes);
        }
        self.run = if last_op == Some(op) && last_relation == relation { self.run + 1 } else { 0 };
        let catalog = self.catalog.get_or_insert_with(|| self.state.catalog());
        if self.run >= LONG_RUN
            && let Some(snapshot) = self.state.current()?
        {
            let mut bulk = Bulk::new(&snapshot.session, catalog, relation)?;
            bulk.push(row)?;
            return self.push(if op == Op::Insert {
                Change::InsertAll(bulk)
            } else {
                Change::RetractAll(bulk)
            });
        }
        let row = catalog.program.coerce_row(catalog.base(relation)?, row)?;
        let change = if op == Op::Insert { Change::Insert } else { Change::Retract };
        self.push(change(relation.into(), row))
    }

    /// A change in Datalog's spelling. A retraction's may be a pattern.
    pub(crate) fn spelled(&mut self, op: Op, text: &str) -> Result<(), ApiError> {
        let pattern = match (parse_fact(text), op) {
            (Ok((relation, row)), _) => return self.change(op, &relation, row),
            (Err(errors), Op::Insert) => Err(errors),
            (Err(_), Op::Retract) => parse_pattern(text),
        };
        let pattern = pattern.map_err(|errors| diagnosed(Code::InvalidRow, &errors))?;
        let catalog = self.catalog.get_or_insert_with(|| self.state.catalog());
        let pattern = catalog.program.coerce_pattern(catalog.base(&pattern.relation)?, pattern)?;
        if !selector::is_flat(&pattern) {
            let message = "a pattern to retract cannot have a variable or `_` inside a record";
            return Err(ApiError::new(Code::InvalidRow, message));
        }
        let filter = selector::filter(&pattern);
        self.push(Change::RetractMatching(pattern.relation, filter))
    }

    pub(crate) fn push(&mut self, change: Change) -> Result<(), ApiError> {
        let bytes = change.bytes();
        self.changes.push(change);
        self.charge(bytes)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.changes.is_empty()
    }

    /// The changes so far. What follows is another transaction.
    pub(crate) fn take(&mut self) -> Vec<Change> {
        (self.catalog, self.run, self.bytes) = (None, 0, 0);
        std::mem::take(&mut self.changes)
    }

    fn charge(&mut self, bytes: usize) -> Result<(), ApiError> {
        self.bytes += bytes;
        let most = self.most_bytes;
        if self.bytes <= most {
            return Ok(());
        }
        let message =
            format!("the transaction takes more than {most} bytes; --max-transaction allows more");
        Err(ApiError::new(Code::TooLarge, message))
    }
}
