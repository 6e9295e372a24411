//! Gathers a transaction from changes that arrive one at a time, checking each as it comes.

use std::sync::Arc;

use tidelog_lang::{Row, parse_fact, parse_pattern};

use super::{Bulk, Edit};
use crate::api::{ApiError, Code, Op};
use crate::catalog::{Catalog, diagnosed};
use crate::selector;
use crate::shared::Shared;

/// After this many like changes in a row, the rest are encoded in bulk.
const LONG_RUN: usize = 1024;

pub(crate) struct Draft {
    shared: Arc<Shared>,
    /// The program as of the transaction's first change.
    catalog: Option<Arc<Catalog>>,
    edits: Vec<Edit>,
    /// How many of the last edits have one op and one relation.
    run: usize,
    bytes: usize,
}

impl Draft {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, catalog: None, edits: Vec::new(), run: 0, bytes: 0 }
    }

    pub(crate) fn change(&mut self, op: Op, relation: &str, row: Row) -> Result<(), ApiError> {
        let (last_op, last_relation, bulk) = match self.edits.last_mut() {
            Some(Edit::Insert(name, _)) => (Some(Op::Insert), name.as_str(), None),
            Some(Edit::Retract(name, _)) => (Some(Op::Retract), name.as_str(), None),
            Some(Edit::InsertAll(bulk)) => (Some(Op::Insert), "", Some(bulk)),
            Some(Edit::RetractAll(bulk)) => (Some(Op::Retract), "", Some(bulk)),
            _ => (None, "", None),
        };
        if let Some(bulk) = bulk.filter(|it| last_op == Some(op) && it.relation() == relation) {
            let before = bulk.bytes();
            bulk.push(row)?;
            let bytes = bulk.bytes() - before;
            return self.charge(bytes);
        }
        self.run = if last_op == Some(op) && last_relation == relation { self.run + 1 } else { 0 };
        let catalog = self.catalog.get_or_insert_with(|| self.shared.catalog());
        if self.run >= LONG_RUN
            && let Some(session) = self.shared.current()?
        {
            let mut bulk = Bulk::new(&session, catalog, relation)?;
            bulk.push(row)?;
            return self.push(if op == Op::Insert {
                Edit::InsertAll(bulk)
            } else {
                Edit::RetractAll(bulk)
            });
        }
        let row = catalog.program.coerce_row(catalog.base(relation)?, row)?;
        let edit = if op == Op::Insert { Edit::Insert } else { Edit::Retract };
        self.push(edit(relation.into(), row))
    }

    /// A change in Datalog's spelling. A retraction's may be a pattern.
    pub(crate) fn spelled(&mut self, op: Op, text: &str) -> Result<(), ApiError> {
        let pattern = match (parse_fact(text), op) {
            (Ok((relation, row)), _) => return self.change(op, &relation, row),
            (Err(errors), Op::Insert) => Err(errors),
            (Err(_), Op::Retract) => parse_pattern(text),
        };
        let pattern = pattern.map_err(|errors| diagnosed(Code::InvalidRow, &errors))?;
        let catalog = self.catalog.get_or_insert_with(|| self.shared.catalog());
        let pattern = catalog.program.coerce_pattern(catalog.base(&pattern.relation)?, pattern)?;
        if !selector::is_flat(&pattern) {
            let message = "a pattern to retract cannot have a variable or `_` inside a record";
            return Err(ApiError::new(Code::InvalidRow, message));
        }
        let filter = selector::filter(&pattern);
        self.push(Edit::RetractMatching(pattern.relation, filter))
    }

    pub(crate) fn push(&mut self, edit: Edit) -> Result<(), ApiError> {
        let bytes = edit.bytes();
        self.edits.push(edit);
        self.charge(bytes)
    }

    /// The edits so far. What follows is another transaction.
    pub(crate) fn take(&mut self) -> Vec<Edit> {
        (self.catalog, self.run, self.bytes) = (None, 0, 0);
        std::mem::take(&mut self.edits)
    }

    fn charge(&mut self, bytes: usize) -> Result<(), ApiError> {
        self.bytes += bytes;
        let most = self.shared.limits.transaction;
        if self.bytes <= most {
            return Ok(());
        }
        let message =
            format!("the transaction takes more than {most} bytes; --max-transaction allows more");
        Err(ApiError::new(Code::TooLarge, message))
    }
}
