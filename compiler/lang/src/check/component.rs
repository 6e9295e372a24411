//! Replaces components and their instances by plain items with qualified names.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::Checked;
use crate::diagnostic::{Fault, counted};
use crate::limits::{Budget, INSTANCES, NESTING, too_deep};
use crate::syntax::ast::{Attribute, Component, Form, Item, Name, Node, Part, Reference, TypeBody};

/// What each parameter stands for.
type Binding = HashMap<Arc<str>, Arc<str>>;
/// A component's position in [`Library::components`]. `None` is the top level.
type Scope = Option<usize>;

/// Qualified names may grow with each level of instances.
const NAME_BYTES: usize = 4_096;

struct Library<'a> {
    /// Each component, and the one it is defined in.
    components: Vec<(&'a Component, Scope)>,
    by_name: HashMap<(Scope, &'a str), usize>,
    instances: usize,
    budget: &'a Budget,
}

pub(super) fn instantiate(items: Vec<Item>, budget: &Budget) -> Result<Vec<Item>, Vec<Fault>> {
    let (structure, mut plain): (Vec<_>, Vec<_>) = if items.iter().any(is_structure) {
        items.into_iter().partition(is_structure)
    } else {
        return Ok(items);
    };
    let mut library =
        Library { components: Vec::new(), by_name: HashMap::new(), instances: 0, budget };
    library.index(&structure, None);
    let checked = distinct_names(&plain, &structure)
        .and_then(|()| (0..library.components.len()).try_for_each(|it| library.check(it)))
        .and_then(|()| library.instances_in(&structure, None, &Binding::new(), 0, &mut plain));
    checked.map(|()| plain).map_err(|fault| vec![fault])
}

fn is_structure(item: &Item) -> bool {
    matches!(item, Item::Component(_) | Item::Instance(..) | Item::Override(_))
}

/// At the top level, components and instances share a namespace with types and relations.
fn distinct_names(plain: &[Item], structure: &[Item]) -> Checked {
    let mut taken = HashSet::new();
    for item in plain.iter().chain(structure) {
        let name = match item {
            Item::Relation(declaration) => &declaration.name,
            Item::Component(component) => &component.signature.name,
            Item::Type(name, _) | Item::Instance(name, _) => name,
            _ => continue,
        };
        if !taken.insert(&name.text) && is_structure(item) {
            return Err(Fault::new(name.span, format!("the name `{name}` is already taken")));
        }
    }
    Ok(())
}

impl<'a> Library<'a> {
    fn index(&mut self, items: &'a [Item], scope: Scope) {
        for item in items {
            if let Item::Component(component) = item {
                let id = self.components.len();
                self.components.push((component, scope));
                self.by_name.entry((scope, &component.signature.name.text)).or_insert(id);
                self.index(&component.items, Some(id));
            }
        }
    }

    /// Looks in `scope`, in what that inherits, and then outward.
    fn lookup(
        &self,
        scope: Scope,
        name: &Name,
        binding: &Binding,
        depth: usize,
    ) -> Checked<Option<usize>> {
        self.budget.step(1, name.span)?;
        let text = binding.get(&name.text).unwrap_or(&name.text);
        if let Some(&found) = self.by_name.get(&(scope, &**text)) {
            return Ok(Some(found));
        }
        let Some((component, outer)) = scope.map(|it| self.components[it]) else { return Ok(None) };
        if depth > 2 * NESTING {
            return Err(inherits_itself(&component.signature.name));
        }
        for base in &component.bases {
            let base =
                self.lookup(outer, &base.name, binding, depth + 1)?.filter(|&it| Some(it) != scope);
            if base.is_some()
                && let Some(found) = self.lookup(base, name, binding, depth + 1)?
            {
                return Ok(Some(found));
            }
        }
        self.lookup(outer, name, binding, depth + 1)
    }

    /// The component that `reference` names, and what its parameters stand for.
    fn resolve(
        &self,
        scope: Scope,
        reference: &Reference,
        binding: &Binding,
    ) -> Checked<(usize, Binding)> {
        let Reference { name, arguments } = reference;
        let Some(id) = self.lookup(scope, name, binding, 0)? else {
            let text = binding.get(&name.text).unwrap_or(&name.text);
            let fault = Fault::new(name.span, format!("there is no component `{text}`"));
            return Err(fault.suggest(text, self.by_name.keys().map(|it| it.1)));
        };
        let parameters = &self.components[id].0.signature.arguments;
        if arguments.is_empty() && binding.contains_key(&name.text) && !parameters.is_empty() {
            // A component passed as an argument finds its own parameters among those in force.
            return Ok((id, binding.clone()));
        } else if parameters.len() != arguments.len() {
            let wanted = counted(parameters.len(), "parameter");
            return Err(Fault::new(
                name.span,
                format!("the component `{name}` takes {wanted}, not {}", arguments.len()),
            ));
        }
        self.budget.copy(arguments.len(), name.span)?;
        let value = |argument: &Name| binding.get(&argument.text).unwrap_or(&argument.text).clone();
        Ok((
            id,
            parameters.iter().map(|it| it.text.clone()).zip(arguments.iter().map(value)).collect(),
        ))
    }

    /// Checks what does not depend on a component's parameters, even if it is never instantiated.
    fn check(&self, id: usize) -> Checked {
        let (component, outer) = self.components[id];
        let (unbound, name) = (Binding::new(), &component.signature.name);
        let parameters: HashSet<_> =
            component.signature.arguments.iter().map(|it| &it.text).collect();
        let instances = component.items.iter().filter_map(|item| match item {
            Item::Instance(_, reference) => Some((Some(id), reference)),
            _ => None,
        });
        for (scope, reference) in component.bases.iter().map(|base| (outer, base)).chain(instances)
        {
            if !parameters.contains(&reference.name.text) {
                self.resolve(scope, reference, &unbound)?;
            }
        }
        let overridden = overrides(component);
        let (mut ancestors, mut pending) = (HashSet::new(), vec![id]);
        while let Some(next) = pending.pop() {
            let (ancestor, scope) = self.components[next];
            for item in ancestor.items.iter().filter(|_| !overridden.is_empty()) {
                self.budget.step(1, name.span)?;
                if let Item::Relation(it) = item
                    && let Some(relation) = overridden.get(&it.name.text)
                    && (next == id || !it.has("overridable"))
                {
                    let fault =
                        Fault::new(relation.span, format!("`{name}` cannot override `{relation}`"));
                    return Err(fault.help("only an inherited relation that is declared `overridable` can be overridden"));
                }
            }
            for base in &ancestor.bases {
                let is_parameter =
                    ancestor.signature.arguments.iter().any(|it| it.text == base.name.text);
                match self.lookup(scope, &base.name, &unbound, 0)?.filter(|_| !is_parameter) {
                    Some(base) if base == id => return Err(inherits_itself(name)),
                    base => pending.extend(base.filter(|&it| ancestors.insert(it))),
                }
            }
        }
        Ok(())
    }

    fn instances_in(
        &mut self,
        items: &[Item],
        scope: Scope,
        binding: &Binding,
        depth: usize,
        out: &mut Vec<Item>,
    ) -> Checked {
        for item in items {
            let Item::Instance(name, reference) = item else { continue };
            let (id, binding) = self.resolve(scope, reference, binding)?;
            let mut content = Vec::new();
            self.collect(id, &binding, &HashSet::new(), depth + 1, &mut content)?;
            qualify(&mut content, name, self.budget)?;
            out.append(&mut content);
        }
        Ok(())
    }

    /// The items of a component and its bases, less the rules for `overridden` relations.
    fn collect(
        &mut self,
        id: usize,
        binding: &Binding,
        overridden: &HashSet<Arc<str>>,
        depth: usize,
        out: &mut Vec<Item>,
    ) -> Checked {
        let (component, outer) = self.components[id];
        let span = component.signature.name.span;
        self.instances += 1;
        if depth > NESTING {
            return Err(too_deep(span, "components", NESTING)
                .help("a component cannot hold an instance of itself"));
        } else if self.instances > INSTANCES {
            return Err(Fault::new(
                span,
                format!("components are instantiated more than {INSTANCES} times"),
            ));
        }
        self.budget.copy(component.items.len() + overridden.len(), span)?;
        self.instances_in(&component.items, Some(id), binding, depth, out)?;
        let for_bases =
            overridden.iter().cloned().chain(overrides(component).into_keys().cloned()).collect();
        for base in &component.bases {
            let (base, binding) = self.resolve(outer, base, binding)?;
            self.collect(base, &binding, &for_bases, depth + 1, out)?;
        }
        for item in component.items.iter().filter(|it| !is_structure(it)) {
            self.budget.copy(size(item), span)?;
            let mut item = item.clone();
            if let Item::Rule(rule) = &mut item
                && !matches!(rule.form, Form::Constraint | Form::Goal)
            {
                rule.heads.retain(|head| {
                    !overridden.contains(head.relation.text.split('.').next().unwrap_or(""))
                });
                if rule.heads.is_empty() {
                    continue;
                }
            }
            visit_names(&mut item, &mut |name, is_type| {
                if let Some(value) = binding.get(&name.text).filter(|_| is_type) {
                    name.text = value.clone();
                }
            });
            out.push(item);
        }
        Ok(())
    }
}

fn inherits_itself(name: &Name) -> Fault {
    Fault::new(name.span, format!("the component `{name}` inherits from itself"))
}

fn overrides(component: &Component) -> HashMap<&Arc<str>, &Name> {
    let names = component
        .items
        .iter()
        .filter_map(|it| if let Item::Override(name) = it { Some(name) } else { None });
    names.map(|name| (&name.text, name)).collect()
}

fn size(item: &Item) -> usize {
    match item {
        Item::Rule(rule) => {
            rule.size() + rule.plans.iter().map(|it| 1 + it.order.len()).sum::<usize>()
        }
        Item::Relation(it) => {
            it.attributes.len() + it.choice.iter().map(|key| 1 + key.len()).sum::<usize>()
        }
        Item::Type(_, TypeBody::Record(fields)) => fields.len(),
        Item::Type(_, TypeBody::Union(names)) => names.len(),
        Item::Functor(signature) => signature.parameters.len(),
        Item::Type(_, TypeBody::Algebraic(branches)) => {
            branches.iter().map(|it| 1 + it.1.len()).sum()
        }
        Item::Io(io) => {
            io.parameters.iter().map(|(key, value)| 1 + (key.len() + value.len()) / 64).sum()
        }
        Item::Pragma(key, value) => (key.len() + value.len()) / 64,
        _ => 0,
    }
}

/// Puts the instance's name before each name that its items declare, wherever they use it.
fn qualify(items: &mut [Item], instance: &Name, budget: &Budget) -> Checked {
    let mut declared = Vec::new();
    for item in items.iter() {
        match item {
            Item::Relation(declaration) => declared.push((&declaration.name, false)),
            Item::Type(name, TypeBody::Algebraic(branches)) => {
                declared.extend(branches.iter().map(|it| &it.0).chain([name]).map(|it| (it, true)));
            }
            Item::Type(name, _) => declared.push((name, true)),
            _ => {}
        }
    }
    let mut qualified = HashMap::<_, Arc<str>>::new();
    for (name, is_type) in declared {
        let text = format!("{instance}.{name}");
        if text.len() > NAME_BYTES {
            return Err(Fault::new(
                instance.span,
                format!("a qualified name may hold at most {NAME_BYTES} bytes"),
            ));
        }
        budget.step(text.len(), instance.span)?;
        qualified.insert((name.text.clone(), is_type), text.into());
    }
    for item in items {
        budget.step(1 + size(item), instance.span)?;
        visit_names(item, &mut |name, is_type| {
            if let Some(text) = qualified.get(&(name.text.clone(), is_type)) {
                name.text = text.clone();
            }
        });
    }
    Ok(())
}

/// Visits each name of a relation, and (with `true`) of a type or branch.
fn visit_names(item: &mut Item, visit: &mut dyn FnMut(&mut Name, bool)) {
    fn columns(attributes: &mut [Attribute], visit: &mut dyn FnMut(&mut Name, bool)) {
        attributes.iter_mut().for_each(|attribute| visit(&mut attribute.kind, true));
    }
    match item {
        Item::Rule(rule) => rule.walk_mut(&mut |part| match part {
            Part::Atom(relation) => visit(relation, false),
            Part::Expression(term) => {
                if let Node::Branch(name) | Node::Cast(name) = &mut term.node {
                    visit(name, true);
                }
            }
        }),
        Item::Relation(declaration) => {
            visit(&mut declaration.name, false);
            columns(&mut declaration.attributes, visit);
        }
        Item::Io(io) => visit(&mut io.relation, false),
        Item::Type(name, body) => {
            visit(name, true);
            match body {
                TypeBody::Subset(base) => visit(base, true),
                TypeBody::Union(members) => members.iter_mut().for_each(|it| visit(it, true)),
                TypeBody::Record(fields) => columns(fields, visit),
                TypeBody::Algebraic(branches) => branches.iter_mut().for_each(|(name, fields)| {
                    visit(name, true);
                    columns(fields, visit);
                }),
            }
        }
        _ => {}
    }
}
