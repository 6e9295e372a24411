//! Unification for type inference. Terms that must have one type share a class, which knows the
//! kinds of value still open to them.

use super::types::Types;
use crate::{Numeric, Program, Type, TypeId};

/// A set of the constants below.
pub(super) type Kinds = u8;
pub(super) const NUMBER: Kinds = 1;
pub(super) const UNSIGNED: Kinds = 2;
pub(super) const FLOAT: Kinds = 4;
pub(super) const SYMBOL: Kinds = 8;
pub(super) const RECORD: Kinds = 16;
const BRANCH: Kinds = 32;
pub(super) const LIST: Kinds = 64;
pub(super) const INTEGRAL: Kinds = NUMBER | UNSIGNED;
pub(super) const NUMERIC: Kinds = INTEGRAL | FLOAT;
pub(super) const SCALAR: Kinds = NUMERIC | SYMBOL;
pub(super) const ANYTHING: Kinds = SCALAR | RECORD | BRANCH | LIST;

#[derive(Clone)]
struct Class {
    parent: usize,
    kinds: Kinds,
    defined: Option<TypeId>,
    /// Of a record whose type is not known.
    fields: Option<Vec<usize>>,
}

pub(super) struct Classes<'a> {
    program: &'a Program,
    types: &'a Types,
    classes: Vec<Class>,
}

/// What each of two classes is, in words, when they cannot be one.
pub(super) struct Clash {
    pub found: String,
    pub wanted: String,
    /// Whether it is between fields of the two.
    pub inside: bool,
}

impl<'a> Classes<'a> {
    /// The first classes are those of the variables.
    pub(super) fn new(program: &'a Program, types: &'a Types, variables: usize) -> Self {
        let mut classes = Self { program, types, classes: Vec::new() };
        for _ in 0..variables {
            classes.of(ANYTHING);
        }
        classes
    }

    pub(super) fn of(&mut self, kinds: Kinds) -> usize {
        self.classes.push(Class { parent: self.classes.len(), kinds, defined: None, fields: None });
        self.classes.len() - 1
    }

    pub(super) fn of_type(&mut self, kind: Type) -> usize {
        let class = self.of(match kind {
            Type::Any => ANYTHING,
            Type::Number => NUMBER,
            Type::Unsigned => UNSIGNED,
            Type::Float => FLOAT,
            Type::Symbol => SYMBOL,
            Type::Defined(id) if self.types.fields(id).is_some() => RECORD,
            Type::Defined(_) => BRANCH,
        });
        if let Type::Defined(id) = kind {
            self.classes[class].defined = Some(id);
        }
        class
    }

    pub(super) fn of_record(&mut self, fields: Vec<usize>) -> usize {
        let class = self.of(RECORD);
        self.classes[class].fields = Some(fields);
        class
    }

    fn root(&mut self, mut class: usize) -> usize {
        while self.classes[class].parent != class {
            let grandparent = self.classes[self.classes[class].parent].parent;
            self.classes[class].parent = grandparent;
            class = grandparent;
        }
        class
    }

    pub(super) fn kinds(&mut self, class: usize) -> Kinds {
        let root = self.root(class);
        self.classes[root].kinds
    }

    pub(super) fn are_one(&mut self, class: usize, other: usize) -> bool {
        self.root(class) == self.root(other)
    }

    /// `Any` unless only one type is left.
    pub(super) fn exact(&mut self, class: usize) -> Type {
        let root = self.root(class);
        match (self.classes[root].defined, self.classes[root].kinds) {
            (Some(id), _) => Type::Defined(id),
            (_, NUMBER) => Type::Number,
            (_, UNSIGNED) => Type::Unsigned,
            (_, FLOAT) => Type::Float,
            (_, SYMBOL) => Type::Symbol,
            _ => Type::Any,
        }
    }

    /// Where there is a choice, as for `1 + 2`, the first that is open.
    pub(super) fn numeric(&mut self, class: usize) -> Option<Numeric> {
        let choices =
            [(NUMBER, Numeric::Signed), (UNSIGNED, Numeric::Unsigned), (FLOAT, Numeric::Float)];
        let kinds = self.kinds(class);
        choices.into_iter().find(|(kind, _)| kinds & kind != 0).map(|(_, numeric)| numeric)
    }

    pub(super) fn unify(&mut self, found: usize, wanted: usize) -> Result<(), Clash> {
        let (mut pending, mut next, mut inside) = (Vec::new(), Some((found, wanted)), false);
        while let Some((a, b)) = next {
            let (a, b) = (self.root(a), self.root(b));
            if a != b && !self.merge(a, b, &mut pending) {
                return Err(Clash { found: self.describe(a), wanted: self.describe(b), inside });
            }
            (next, inside) = (pending.pop(), true);
        }
        Ok(())
    }

    fn merge(&mut self, a: usize, b: usize, pending: &mut Vec<(usize, usize)>) -> bool {
        let (left, right) = (&self.classes[a], &self.classes[b]);
        let (kinds, defined) = (left.kinds & right.kinds, left.defined.or(right.defined));
        let declared = defined.and_then(|id| self.types.fields(id));
        let widths = [
            declared.map(<[_]>::len),
            left.fields.as_ref().map(Vec::len),
            right.fields.as_ref().map(Vec::len),
        ];
        let widths = widths.into_iter().flatten();
        if kinds == 0
            || right.defined.is_some_and(|it| Some(it) != defined)
            || widths.clone().min() != widths.max()
        {
            return false;
        }
        let mut fields = self.classes[a].fields.take();
        if let Some(other) = self.classes[b].fields.take() {
            pending.extend(fields.iter().flatten().copied().zip(other.iter().copied()));
            fields = Some(other);
        }
        if let Some(declared) = declared {
            for (field, nominal) in fields.take().into_iter().flatten().zip(declared) {
                pending.push((field, self.of_type(nominal.kind)));
            }
        }
        self.classes[b].parent = a;
        self.classes[a] = Class { parent: a, kinds, defined, fields };
        true
    }

    fn describe(&self, root: usize) -> String {
        let class = &self.classes[root];
        let fields = |count: usize| crate::diagnostic::counted(count, "field");
        if let Some(id) = class.defined {
            let name = self.program.type_name(Type::Defined(id));
            let width =
                self.types.fields(id).map(|it| format!(" (a record of {})", fields(it.len())));
            return format!("a `{name}`{}", width.unwrap_or_default());
        }
        if let Some(known) = &class.fields {
            return format!("a record of {}", fields(known.len()));
        }
        if class.kinds == LIST {
            return "a list".into();
        }
        let names = ["a number", "an unsigned", "a float", "a symbol", "a record", "a branch"];
        let open: Vec<_> = names
            .into_iter()
            .enumerate()
            .filter(|(bit, _)| class.kinds >> bit & 1 == 1)
            .map(|it| it.1)
            .collect();
        match &open[..] {
            [first @ .., last] if !first.is_empty() => format!("{} or {last}", first.join(", ")),
            _ => open.concat(),
        }
    }
}
