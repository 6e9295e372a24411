//! C's macros, over tokens. A token from a macro's body takes the place of the call.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use super::lexer::{Kind, Lexer, Token, is_directive};
use crate::diagnostic::{Fault, counted};
use crate::limits::{MACRO_TOKENS, NESTING, too_deep};
use crate::{Sources, Span, Value};

struct Macro {
    /// Each parameter's position. `None` for a macro that is called without parentheses.
    parameters: Option<HashMap<Arc<str>, usize>>,
    /// Whether the last parameter takes all remaining arguments.
    variadic: bool,
    body: Vec<Token>,
}

enum Pending {
    Token(Token),
    /// The end of this macro's expansion.
    Leave(Arc<str>),
}

#[derive(Default)]
pub(super) struct Macros {
    defined: HashMap<Arc<str>, Rc<Macro>>,
    active: HashSet<Arc<str>>,
    produced: usize,
    depth: usize,
}

impl Macros {
    pub(super) fn is_defined(&self, name: &str) -> bool {
        self.defined.contains_key(name) || matches!(name, "__FILE__" | "__LINE__")
    }

    pub(super) fn undefine(&mut self, name: &str) {
        self.defined.remove(name);
    }

    /// Takes what follows `#define`.
    pub(super) fn define(&mut self, line: &[Token], span: Span) -> Result<(), Fault> {
        let Some(name) = line.first().and_then(Token::name) else {
            return Err(Fault::new(span, "`#define` needs a name"));
        };
        let mut definition = Macro { parameters: None, variadic: false, body: line[1..].to_vec() };
        if line.get(1).is_some_and(|it| it.is("(") && !it.after_space) {
            let malformed =
                || Fault::new(span, "a macro's parameters are distinct names between commas");
            let close = line.iter().position(|it| it.is(")")).ok_or_else(malformed)?;
            let mut parameters = HashMap::new();
            for parameter in line[2..close].split(|it| it.is(",")).filter(|_| close > 2) {
                let name = match parameter {
                    _ if definition.variadic => None,
                    [dots] if dots.is("...") => Some("__VA_ARGS__".into()),
                    [name] => name.name().cloned(),
                    [name, dots] if dots.is("...") => name.name().cloned(),
                    _ => None,
                };
                if parameters.insert(name.ok_or_else(malformed)?, parameters.len()).is_some() {
                    return Err(malformed());
                }
                definition.variadic = parameter.last().is_some_and(|it| it.is("..."));
            }
            definition.parameters = Some(parameters);
            definition.body = line[close + 1..].to_vec();
        }
        self.defined.insert(name.clone(), Rc::new(definition));
        Ok(())
    }

    pub(super) fn expand(
        &mut self,
        tokens: Vec<Token>,
        sources: &Sources,
    ) -> Result<Vec<Token>, Fault> {
        if !tokens.iter().filter_map(Token::name).any(|name| self.is_defined(name)) {
            return Ok(tokens);
        }
        let mut pending: Vec<_> = tokens.into_iter().rev().map(Pending::Token).collect();
        let mut output = Vec::with_capacity(pending.len());
        while let Some(mut token) = self.next(&mut pending) {
            let Some((name, definition)) = self.called(&token, &pending) else {
                self.place(&mut token, sources)?;
                output.push(token);
                continue;
            };
            let (arguments, span) = self.arguments(&token, &definition, &mut pending)?;
            let mut body = self.substitute(&definition, &arguments, span, sources)?;
            if let Some(first) = body.first_mut() {
                (first.starts_line, first.after_space) = (token.starts_line, token.after_space);
            }
            self.active.insert(name.clone());
            pending.push(Pending::Leave(name));
            pending.extend(body.into_iter().rev().map(Pending::Token));
        }
        Ok(output)
    }

    fn next(&mut self, pending: &mut Vec<Pending>) -> Option<Token> {
        loop {
            match pending.pop()? {
                Pending::Leave(name) => drop(self.active.remove(&name)),
                Pending::Token(mut token) => {
                    token.inert |= token.name().is_some_and(|name| self.active.contains(name));
                    return Some(token);
                }
            }
        }
    }

    fn called(&self, token: &Token, pending: &[Pending]) -> Option<(Arc<str>, Rc<Macro>)> {
        let name = token.name().filter(|_| !token.inert)?;
        let definition = self.defined.get(name)?;
        let opens = || {
            pending.iter().rev().find_map(|next| match next {
                Pending::Token(token) => Some(token.is("(")),
                Pending::Leave(_) => None,
            })
        };
        (definition.parameters.is_none() || opens() == Some(true))
            .then(|| (name.clone(), definition.clone()))
    }

    /// Fills in `__FILE__` and `__LINE__`.
    fn place(&mut self, token: &mut Token, sources: &Sources) -> Result<(), Fault> {
        if token.is("__FILE__") || token.is("__LINE__") {
            self.spend(token.span.start as usize / 1024, token.span)?;
            let (file, line, _) = sources.locate(token.span);
            token.kind = match token.is("__FILE__") {
                true => Kind::Text(Value::string(file).to_string().into()),
                false => Kind::Number(line.to_string().into()),
            };
        }
        Ok(())
    }

    fn spend(&mut self, tokens: usize, span: Span) -> Result<(), Fault> {
        self.produced += tokens;
        if self.produced > MACRO_TOKENS {
            return Err(Fault::new(
                span,
                format!("macros expand to more than {MACRO_TOKENS} tokens"),
            ));
        }
        Ok(())
    }

    /// A call's arguments, and the place of the whole call.
    fn arguments(
        &mut self,
        name: &Token,
        definition: &Macro,
        pending: &mut Vec<Pending>,
    ) -> Result<(Vec<Vec<Token>>, Span), Fault> {
        let Some(wanted) = definition.parameters.as_ref().map(HashMap::len) else {
            return Ok((Vec::new(), name.span));
        };
        self.next(pending);
        let (mut arguments, mut argument, mut depth) = (Vec::new(), Vec::new(), 0usize);
        let close = loop {
            let unclosed = || Fault::new(name.span, "this macro call lacks its `)`");
            let token = self.next(pending).ok_or_else(unclosed)?;
            self.spend(1, name.span)?;
            match token.spelling() {
                ")" if depth == 0 => break token.span,
                "," if depth == 0 && !(definition.variadic && arguments.len() + 1 == wanted) => {
                    arguments.push(std::mem::take(&mut argument));
                    continue;
                }
                "(" => depth += 1,
                ")" => depth -= 1,
                _ => {}
            }
            argument.push(token);
        };
        if wanted > 0 || !argument.is_empty() {
            arguments.push(argument);
        }
        if definition.variadic && arguments.len() + 1 == wanted {
            arguments.push(Vec::new());
        }
        if arguments.len() != wanted {
            let (macro_name, wanted) = (name.spelling(), counted(wanted, "argument"));
            let message =
                format!("the macro `{macro_name}` takes {wanted}, not {}", arguments.len());
            return Err(Fault::new(name.span, message));
        }
        Ok((arguments, name.span.to(close)))
    }

    fn substitute(
        &mut self,
        definition: &Macro,
        arguments: &[Vec<Token>],
        span: Span,
        sources: &Sources,
    ) -> Result<Vec<Token>, Fault> {
        if self.depth >= NESTING {
            return Err(too_deep(span, "macro calls", NESTING));
        }
        let argument = |name: &str| Some(&arguments[*definition.parameters.as_ref()?.get(name)?]);
        let (mut output, mut body) = (Vec::<Token>::new(), definition.body.iter().peekable());
        // Whether `##` came last, and whether what came before it was empty.
        let (mut pasting, mut was_empty) = (false, true);
        while let Some(token) = body.next() {
            if token.is("##") {
                pasting = true;
                continue;
            }
            // An argument may name a directive, as in `.verb relation`.
            pasting |= !token.after_space
                && argument(token.spelling()).is_some_and(|given| {
                    given.len() == 1 && is_directive(&format!(".{}", given[0].spelling()))
                })
                && output
                    .last()
                    .is_some_and(|last| last.is(".") && (last.after_space || output.len() == 1));
            let made = |kind| Token { kind, span, ..token.clone() };
            let next = body.peek().map_or("", |it| it.spelling());
            let mut part = if let Some(given) = argument(next).filter(|_| token.is("#")) {
                body.next();
                vec![made(Kind::Text(Value::string(&spell(given)).to_string().into()))]
            } else if let Some(given) = token.spelling().strip_prefix('?').and_then(argument) {
                // To C's preprocessor, `?x` is two tokens.
                let mut part = vec![made(Kind::Name("?".into()))];
                paste(&mut part, given.clone(), span);
                part
            } else if let Some(given) = argument(token.spelling()) {
                self.depth += 1;
                let raw = pasting || next == "##";
                let part = if raw { given.clone() } else { self.expand(given.clone(), sources)? };
                self.depth -= 1;
                part
            } else {
                vec![made(token.kind.clone())]
            };
            let weight: usize = part.iter().map(|it| 1 + it.spelling().len() / 16).sum();
            let rewritten =
                output.last().filter(|_| pasting).map_or(0, |it| it.spelling().len() / 16);
            self.spend(weight.max(1) + rewritten, span)?;
            if let Some(first) = part.first_mut() {
                first.after_space = token.after_space;
            }
            let is_empty = part.is_empty();
            if pasting && is_empty && definition.variadic {
                output.pop_if(|last| last.is(","));
            } else if pasting && !was_empty {
                paste(&mut output, part, span);
            } else {
                output.append(&mut part);
            }
            was_empty = is_empty && (was_empty || !pasting);
            pasting = false;
        }
        Ok(output)
    }
}

/// Appends `right`, with its first token joined to the last of `left`.
fn paste(left: &mut Vec<Token>, right: Vec<Token>, span: Span) {
    let mut right = right.into_iter().peekable();
    if let Some(last) = left.pop_if(|_| right.peek().is_some()) {
        let joined =
            format!("{}{}", last.spelling(), right.next().as_ref().map_or("", Token::spelling));
        let tokens = Lexer::new(&joined, span.file, true);
        left.extend(tokens.map(|it| Token { kind: it.kind, span, inert: false, ..last.clone() }));
    }
    left.extend(right);
}

/// The tokens as written, with each gap as one space.
pub(super) fn spell(tokens: &[Token]) -> String {
    let mut text = String::new();
    for token in tokens {
        text.extend([
            if token.after_space && !text.is_empty() { " " } else { "" },
            token.spelling(),
        ]);
    }
    text
}
