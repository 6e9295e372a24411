//! The names and types of an answer's columns.

use tidelog_lang::{Column, Pattern, Program, RelationId, Term, Type, TypeDefinition};

#[derive(Clone, Default)]
pub struct Columns {
    pub list: Vec<Column>,
    /// The program's, if a column has one of them.
    pub types: Vec<TypeDefinition>,
    /// False for a relation that is not declared, whose columns are named after some rule's variables.
    pub are_named: bool,
}

impl Columns {
    pub(crate) fn of(program: &Program, id: RelationId) -> Self {
        let list = program.relations[id].columns.clone();
        let has_types = list.iter().any(|column| matches!(column.kind, Type::Defined(_)));
        Self {
            are_named: list.iter().all(|column| column.kind != Type::Any),
            types: if has_types { program.types.clone() } else { Vec::new() },
            list,
        }
    }

    /// For a relation that the program no longer has.
    pub(crate) fn numbered(arity: usize) -> Self {
        let column = |number| Column { name: format!("c{number}"), ..Column::default() };
        Self { list: (1..=arity).map(column).collect(), ..Self::default() }
    }

    /// The first column of each variable of a flat pattern.
    pub fn positions(pattern: &Pattern) -> Vec<usize> {
        let position =
            |variable| pattern.terms.iter().position(|term| *term == Term::Variable(variable));
        (0..pattern.variables.len()).filter_map(position).collect()
    }

    /// From a relation's own to those of a flat pattern's variables, unless that is a bare name.
    pub fn project(self, pattern: &Pattern) -> Self {
        if pattern.terms.is_empty() {
            return self;
        }
        let column = |(position, name): (usize, &String)| {
            let Column { kind, is_optional, .. } = self.list[position];
            Column { name: name.clone(), kind, is_optional }
        };
        let list = Self::positions(pattern).into_iter().zip(&pattern.variables).map(column);
        Self { list: list.collect(), are_named: true, ..self }
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.list.iter().map(|column| &*column.name)
    }
}
