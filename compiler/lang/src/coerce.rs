//! Rows from outside, checked against a relation's columns and brought to their types.

use crate::diagnostic::counted;
use crate::{
    Builtin, Column, Functor, Pattern, Program, RelationId, Role, Row, Term, Type, TypeDefinition,
    Value, rfc3339_milliseconds,
};

/// Why a row does not fit its relation, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RowError {
    #[error("{0}")]
    Arity(String),
    #[error("{0}")]
    Type(String),
}

impl Program {
    /// `row` as `relation` holds it: an integer in a float column becomes a float, and a time in a number column
    /// its milliseconds.
    pub fn coerce_row(&self, relation: RelationId, mut row: Row) -> Result<Row, RowError> {
        for (index, column) in self.columns(relation, row.len())?.iter().enumerate() {
            match self.converted_cell(column, &row[index]) {
                Err(_) if is_list(&row[index]) && self.holds_lists(relation, column) => {}
                Ok(None) => {}
                Ok(Some(value)) => row[index] = value,
                Err(cause) => return Err(self.misfit(relation, index, &cause)),
            }
        }
        Ok(row)
    }

    /// `value` as a column of type `kind` holds it, or why it cannot.
    pub fn coerce_value(&self, kind: Type, value: Value) -> Result<Value, String> {
        self.coerce_cell(&Column { kind, ..Column::default() }, value)
    }

    /// As [`Self::coerce_value`], for a column that may be optional.
    pub fn coerce_cell(&self, column: &Column, value: Value) -> Result<Value, String> {
        Ok(self.converted_cell(column, &value)?.unwrap_or(value))
    }

    /// As [`Self::coerce_row`], for a pattern's constants.
    pub fn coerce_pattern(
        &self,
        relation: RelationId,
        mut pattern: Pattern,
    ) -> Result<Pattern, RowError> {
        for (index, column) in self.columns(relation, pattern.terms.len())?.iter().enumerate() {
            let term = &pattern.terms[index];
            if (matches!(term, Term::Constant(value) if is_list(value))
                || matches!(term, Term::Record(None, _)))
                && self.holds_lists(relation, column)
            {
                continue;
            }
            let fitted = self.coerce_term(column, &mut pattern.terms[index]);
            fitted.map_err(|cause| self.misfit(relation, index, &cause))?;
        }
        Ok(pattern)
    }

    /// Only a rule makes a list.
    pub(crate) fn holds_lists(&self, relation: RelationId, column: &Column) -> bool {
        let gives_list = |functor: &Functor| match functor {
            Functor::External(external) => external.result == Type::Any,
            other => *other == Functor::Builtin(Builtin::List),
        };
        column.kind == Type::Any && self.relations[relation].role != Role::Base && {
            let needed = self.needed_by([relation].into_iter());
            self.rules.iter().any(|rule| needed[rule.head.relation] && rule.calls(gives_list))
        }
    }

    fn columns(&self, relation: RelationId, given: usize) -> Result<&[Column], RowError> {
        let relation = &self.relations[relation];
        if relation.arity() == given {
            return Ok(&relation.columns);
        }
        let columns = counted(relation.arity(), "column");
        Err(RowError::Arity(format!("`{}` has {columns}, not {given}", relation.name)))
    }

    fn misfit(&self, relation: RelationId, column: usize, cause: &str) -> RowError {
        let name = &self.relations[relation].name;
        RowError::Type(format!("column {} of `{name}`: {cause}", column + 1))
    }

    fn coerce_term(&self, column: &Column, term: &mut Term) -> Result<(), String> {
        let kind = column.kind;
        match term {
            Term::Constant(value) => *value = self.coerce_cell(column, value.clone())?,
            Term::Record(branch, terms) => {
                let fields = self.fields(kind, branch.as_deref(), terms.len());
                let fields = fields.ok_or_else(|| self.expected(column, "this record"))?;
                for (field, term) in fields.iter().zip(terms) {
                    self.coerce_term(field, term)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The fields of a record or branch of type `kind`, if it has this many.
    fn fields(&self, kind: Type, branch: Option<&str>, count: usize) -> Option<&[Column]> {
        let Type::Defined(id) = kind else { return None };
        let fields = match (&self.types[id], branch) {
            (TypeDefinition::Record { fields, .. }, None) => fields,
            (TypeDefinition::Algebraic { branches, .. }, Some(branch)) => {
                &branches.iter().find(|(name, _)| **name == *branch)?.1
            }
            _ => return None,
        };
        (fields.len() == count).then_some(fields)
    }

    /// `None` if the value fits as it is.
    fn converted_cell(&self, column: &Column, value: &Value) -> Result<Option<Value>, String> {
        if value.bytes() > Value::MAX_BYTES {
            return Err(too_large());
        }
        let Value::Record(record) = value else { return self.converted_scalar(column, value) };
        let Some(columns) = self.fields(column.kind, record.branch(), record.fields().len()) else {
            return Err(self.expected(column, &value.abridged()));
        };
        let mut changed: Option<Row> = None;
        for (index, column) in columns.iter().enumerate() {
            if let Some(field) = self.converted_cell(column, &record.fields()[index])? {
                changed.get_or_insert_with(|| record.fields().to_vec())[index] = field;
            }
        }
        let rebuild = |fields| Value::record(record.branch().map(Into::into), fields);
        changed.map(|fields| rebuild(fields).ok_or_else(too_large)).transpose()
    }

    fn converted_scalar(&self, column: &Column, value: &Value) -> Result<Option<Value>, String> {
        match (column.kind, value) {
            (_, Value::Nil) if column.is_optional => Ok(None),
            (
                Type::Any,
                Value::Int(_) | Value::Big(_) | Value::Float(_) | Value::Str(_) | Value::Nil,
            )
            | (Type::Number, Value::Int(_))
            | (Type::Unsigned, Value::Int(0..) | Value::Big(_))
            | (Type::Float, Value::Float(_))
            | (Type::Symbol, Value::Str(_)) => Ok(None),
            (Type::Number, Value::Str(text)) if let Some(time) = rfc3339_milliseconds(text) => {
                Ok(Some(Value::Int(time)))
            }
            (Type::Float, Value::Int(number)) => Ok(Some(Value::float(*number as f64))),
            (Type::Float, Value::Big(number)) => Ok(Some(Value::float(*number as f64))),
            (Type::Defined(id), Value::Nil)
                if matches!(self.types[id], TypeDefinition::Record { .. }) =>
            {
                Ok(None)
            }
            _ => Err(self.expected(column, &value.abridged())),
        }
    }

    fn expected(&self, column: &Column, found: &str) -> String {
        match column.kind {
            Type::Any => format!("expected an integer, a float, a string or nil, found {found}"),
            _ => format!(
                "expected a value of type `{}`, found {found}",
                self.column_type_name(column)
            ),
        }
    }
}

fn is_list(value: &Value) -> bool {
    matches!(value, Value::Record(record) if record.branch().is_none())
}

fn too_large() -> String {
    format!("a value may hold at most {} MiB", Value::MAX_BYTES >> 20)
}
