//! Parses Soufflé's directives.

use std::collections::BTreeMap;

use super::ast::{
    Attribute, Component, Declaration, Io, Item, Name, Reference, Signature, TypeBody,
};
use super::cursor::{Parsed, Parser};
use super::lexer::Kind;
use super::literal::unquote;
use crate::Span;
use crate::diagnostic::Fault;
use crate::limits::COLUMNS;

const REPRESENTATIONS: &[&str] = &["btree", "btree_delete", "brie", "eqrel"];
const HINTS: &[&str] = &["overridable", "inline", "no_inline", "magic", "no_magic"];
const VERBS: &[&str] = &["input", "output", "printsize"];
/// How many relations one directive may name.
const NAMES: usize = 1_000;

impl Parser {
    pub(super) fn directive(&mut self, items: &mut Vec<Item>) -> Parsed<()> {
        let Kind::Sign(directive) = self.peek(0).kind else {
            return Err(self.unexpected("a directive"));
        };
        let span = self.advance();
        let item = match directive {
            ".decl" => return self.relations(items),
            ".input" | ".output" | ".printsize" | ".limitsize" => {
                return self.io(&directive[1..], items);
            }
            ".type" => {
                let name = self.name("a type's name")?;
                Item::Type(name, self.type_body(span)?)
            }
            ".number_type" => Item::Type(self.name("a type's name")?, subset_of("number", span)),
            ".symbol_type" => Item::Type(self.name("a type's name")?, subset_of("symbol", span)),
            ".comp" => Item::Component(self.nested("components", Self::component)?),
            ".init" => {
                let name = self.name("an instance's name")?;
                self.expect("=")?;
                Item::Instance(name, self.reference()?)
            }
            ".override" if self.depth > 0 => Item::Override(self.name("a relation's name")?),
            ".functor" => self.functor()?,
            ".pragma" => {
                let key = self.quoted().ok_or_else(|| self.unexpected("a quoted option"))?;
                Item::Pragma(key, self.quoted().unwrap_or_default())
            }
            ".lattice" => return Err(no_lattices(span)),
            _ => return Err(Fault::new(span, format!("`{directive}` cannot stand here"))),
        };
        items.push(item);
        Ok(())
    }

    fn quoted(&mut self) -> Option<String> {
        let Kind::Text(spelling) = &self.peek(0).kind else { return None };
        let text = unquote(spelling);
        self.advance();
        Some(text)
    }

    fn names(&mut self, name: fn(&mut Self, &str) -> Parsed<Name>) -> Parsed<Vec<Name>> {
        let names = self.separated(",", |this| name(this, "a relation's name"))?;
        match names.get(NAMES) {
            Some(extra) => Err(Fault::new(
                extra.span,
                format!("a directive may name at most {NAMES} relations"),
            )),
            None => Ok(names),
        }
    }

    fn relations(&mut self, items: &mut Vec<Item>) -> Parsed<()> {
        let names = self.names(Self::name)?;
        if self.peek(0).is("=") && self.peek(1).is("debug_delta") {
            let fault = Fault::new(self.peek(1).span, "`debug_delta` is not supported");
            return Err(fault.help("`tidelog stages` shows what each round derives"));
        }
        let attributes = self.attributes("(", ")")?;
        let qualifiers = self.qualifiers()?;
        let mut choice = Vec::new();
        if self.peek(0).is("choice") && self.peek(1).is("-") && self.peek(2).is("domain") {
            self.at += 3;
            let column = |this: &mut Self| this.name("a column's name");
            choice = self.separated(",", |this| match this.peek(0).is("(") {
                true => this.list("(", ")", column),
                false => Ok(vec![column(this)?]),
            })?;
        }
        let size = attributes.len() + choice.iter().map(|key| 1 + key.len()).sum::<usize>();
        self.repeat(size, &names)?;
        for name in names {
            for verb in VERBS.iter().filter(|verb| qualifiers.iter().any(|it| *it.text == ***verb))
            {
                items.push(Item::Io(Io {
                    verb,
                    relation: name.clone(),
                    parameters: BTreeMap::new(),
                }));
            }
            let (attributes, qualifiers, choice) =
                (attributes.clone(), qualifiers.clone(), choice.clone());
            items.push(Item::Relation(Declaration { name, attributes, qualifiers, choice }));
        }
        Ok(())
    }

    /// Pays for giving each of `names` its own copy of what follows them.
    fn repeat(&self, size: usize, names: &[Name]) -> Parsed<()> {
        self.budget.copy(size * (names.len() - 1), names[0].span)
    }

    fn qualifiers(&mut self) -> Parsed<Vec<Name>> {
        let mut qualifiers: Vec<Name> = Vec::new();
        while [REPRESENTATIONS, HINTS, VERBS].iter().any(|it| it.contains(&self.peek(0).spelling()))
            && !self.peek(1).is("(")
        {
            let name = self.name("a qualifier")?;
            let is_representation = |name: &Name| REPRESENTATIONS.contains(&&*name.text);
            let clashes = |it: &&Name| {
                it.text == name.text || (is_representation(it) && is_representation(&name))
            };
            if let Some(earlier) = qualifiers.iter().find(clashes) {
                let fault = Fault::new(name.span, format!("this relation is already `{earlier}`"));
                return Err(fault.help(format!("remove `{name}`")));
            }
            qualifiers.push(name);
        }
        Ok(qualifiers)
    }

    fn attributes(&mut self, open: &str, close: &str) -> Parsed<Vec<Attribute>> {
        let attributes = self.list(open, close, |this| {
            let name = this.name("a column's name")?;
            this.expect(":").map_err(|fault| fault.help("a column is declared as `name: type`"))?;
            let kind = this.qualified_name("a type")?;
            if this.peek(0).is("<") && this.peek(1).is(">") {
                return Err(no_lattices(kind.span));
            }
            Ok(Attribute { name, kind })
        })?;
        match attributes.get(COLUMNS) {
            Some(extra) => {
                Err(Fault::new(extra.name.span, format!("there may be at most {COLUMNS} columns")))
            }
            None => Ok(attributes),
        }
    }

    fn io(&mut self, verb: &'static str, items: &mut Vec<Item>) -> Parsed<()> {
        let names = self.names(Self::qualified_name)?;
        let mut parameters = BTreeMap::new();
        if self.peek(0).is("(") {
            parameters.extend(self.list("(", ")", Self::parameter)?);
        }
        self.repeat(
            parameters.iter().map(|(key, value)| 1 + (key.len() + value.len()) / 64).sum(),
            &names,
        )?;
        let io = |relation| Item::Io(Io { verb, relation, parameters: parameters.clone() });
        items.extend(names.into_iter().map(io));
        Ok(())
    }

    fn parameter(&mut self) -> Parsed<(String, String)> {
        let key = self.name("a parameter's name")?.to_string();
        self.expect("=")?;
        if let Kind::Name(value) | Kind::Number(value) = &self.peek(0).kind {
            let value = value.to_string();
            self.advance();
            return Ok((key, value));
        }
        Ok((key, self.quoted().ok_or_else(|| self.unexpected("a parameter's value"))?))
    }

    fn type_body(&mut self, span: Span) -> Parsed<TypeBody> {
        Ok(if self.eat("<:") {
            TypeBody::Subset(self.qualified_name("a type")?)
        } else if !self.eat("=") {
            subset_of("symbol", span)
        } else if self.peek(0).is("[") {
            TypeBody::Record(self.attributes("[", "]")?)
        } else if self.peek(1).is("{") {
            TypeBody::Algebraic(
                self.separated("|", |this| {
                    Ok((this.name("a branch")?, this.attributes("{", "}")?))
                })?,
            )
        } else {
            TypeBody::Union(self.separated("|", |this| this.qualified_name("a type"))?)
        })
    }

    fn functor(&mut self) -> Parsed<Item> {
        let name = self.name("a functor's name")?;
        let parameters = self.list("(", ")", |this| {
            this.at += 2 * usize::from(this.peek(1).is(":"));
            this.qualified_name("a type")
        })?;
        self.expect(":")?;
        let result = self.qualified_name("a type")?;
        Ok(Item::Functor(Signature { name, parameters, result, is_stateful: self.eat("stateful") }))
    }

    fn component(&mut self) -> Parsed<Component> {
        let signature = self.reference()?;
        let (mut bases, mut items) = (Vec::new(), Vec::new());
        while self.eat(":") || self.eat(",") {
            bases.push(self.reference()?);
        }
        self.expect("{")?;
        while !self.eat("}") {
            if self.at_end() {
                return Err(Fault::new(signature.name.span, "this component lacks its `}`"));
            }
            self.item(&mut items)?;
        }
        Ok(Component { signature, bases, items })
    }

    fn reference(&mut self) -> Parsed<Reference> {
        let name = self.name("a component's name")?;
        let argument = |this: &mut Self| this.qualified_name("a type or a component");
        let arguments =
            if self.peek(0).is("<") { self.list("<", ">", argument)? } else { Vec::new() };
        Ok(Reference { name, arguments })
    }
}

fn subset_of(primitive: &str, span: Span) -> TypeBody {
    TypeBody::Subset(Name { text: primitive.into(), span })
}

fn no_lattices(span: Span) -> Fault {
    Fault::new(
        span,
        "Soufflé's lattices are not supported, because their operators are C++ functors",
    )
    .help("write `lub(@join, x)`, `min(x)` or `max(x)` in a rule's head")
}
