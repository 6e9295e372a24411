//! Finds the bindings that satisfy a rule's body, by backtracking over rows.
//!
//! There is no plan: each step takes a literal whose inputs have values. A literal whose call fails
//! is set aside and the search goes on, so that a failure counts only if the rest of the body holds.

mod binding;

use std::ops::ControlFlow::{self, Break, Continue};
use std::slice::from_ref;

pub(crate) use binding::{Binding, Check};

use crate::order::{Effect, cheapest};
use crate::walk::has_external_call;
use crate::{
    Aggregate, Aggregator, Atom, Comparison, Failure, Literal, RelationId, Row, Term, Total, Value,
};

/// Why a search ended before its answer, in words for the user.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Stopped(pub String);

/// The rows that a body is solved against.
pub(crate) trait Tables {
    /// The rows with these values in these columns.
    fn rows(&self, relation: RelationId, key: &[(usize, Value)]) -> Result<Vec<Row>, Stopped>;
    /// How dear it is to go through the rows for one key. The cheapest atom goes first.
    fn cost(&self, relation: RelationId, columns: &[usize]) -> f64;
    /// Called at each step, to bound the work.
    fn tick(&self) -> Result<(), Stopped>;
    /// Called when a call fails inside an aggregate, since the body may yet have no solution that tells of it.
    fn note_failure(&self) -> Result<(), Stopped> {
        Ok(())
    }
}

/// A body that is partly or wholly solved.
#[derive(Clone)]
pub(crate) struct State<'a> {
    pub(crate) binding: Binding,
    pub(crate) checks: Vec<Check<'a>>,
    /// The position of each literal dealt with, in the order taken, and the row an atom matched.
    pub(crate) taken: Vec<(usize, Option<Row>)>,
    /// A call that failed on the way, inside an aggregate or not.
    pub(crate) failure: Option<Failure>,
    /// Whether a literal was set aside for its failure, so that this derives nothing.
    pub(crate) void: bool,
}

impl<'a> State<'a> {
    pub(crate) fn new(binding: Binding) -> Self {
        Self { binding, checks: Vec::new(), taken: Vec::new(), failure: None, void: false }
    }

    /// The state from which a rule's body derives `row`, if its head can match.
    pub(crate) fn for_head(head: &'a Atom, variables: usize, row: &[Value]) -> Option<Self> {
        let mut state = Self::new(Binding::new(variables));
        state.binding.matches(&head.terms, row, &mut state.checks).then_some(state)
    }

    /// The row that the atom at `position` matched.
    pub(crate) fn row(&self, position: usize) -> Option<&Row> {
        self.taken.iter().find(|it| it.0 == position)?.1.as_ref()
    }

    fn set_aside(&mut self, failure: Failure) {
        self.failure = Some(failure);
        self.void = true;
    }
}

/// What a search tells its caller.
pub(crate) enum Event<'s, 'a> {
    /// Nothing is left to do. The body holds unless the state is void.
    Solved(&'s State<'a>),
    /// The literal at this position does not hold after this state.
    Blocked(&'s State<'a>, usize),
    /// The call at this position of the state's checks has another value, or fails.
    Mismatch(&'s State<'a>, usize),
}

type Flow = Result<ControlFlow<()>, Stopped>;
type Listener<'l, 'a> = &'l mut dyn FnMut(Event<'_, 'a>) -> ControlFlow<()>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Every binding at least once, by the cheapest way.
    Bindings,
    /// As `Bindings`, but sums are solved for their unknown, so failures may go unseen.
    Witnesses,
    /// Every combination of rows exactly once, as an aggregate counts them.
    Combinations,
    /// As `Witnesses`, as near to the written order as lookups allow. A failing call blocks.
    AsWritten,
}

pub(crate) struct Search<'a> {
    pub(crate) tables: &'a dyn Tables,
    pub(crate) body: &'a [Literal],
    pub(crate) mode: Mode,
}

impl<'a> Search<'a> {
    /// Tells `listener` of each way to go on from `state`, until it breaks.
    pub(crate) fn run(&self, mut state: State<'a>, listener: Listener<'_, 'a>) -> Flow {
        self.tables.tick()?;
        // A library's functor is given only values that the body allows.
        let is_due = |state: &State, call| {
            state.binding.knows(call) && (!has_external_call(call) || self.choose(state).is_none())
        };
        while let Some(at) = state.checks.iter().position(|check| is_due(&state, check.0)) {
            match state.binding.evaluate(state.checks[at].0) {
                Ok(value) if value == state.checks[at].1 => {}
                Err(failure) if self.mode != Mode::AsWritten => state.set_aside(failure),
                _ => return Ok(listener(Event::Mismatch(&state, at))),
            }
            state.checks.swap_remove(at);
        }
        if matches!(self.mode, Mode::Witnesses | Mode::AsWritten)
            && let Some((variable, values)) =
                state.checks.iter().find_map(|(call, value)| state.binding.invert(call, value))
        {
            return self.each_value(&state, variable, values.into_iter(), &mut |next| {
                self.run(next, listener)
            });
        }
        let Some(position) = self.choose(&state) else {
            return Ok(listener(Event::Solved(&state)));
        };
        let mut held = false;
        let flow = self.step(&state, position, &mut |next| {
            if next.void && self.mode == Mode::AsWritten {
                return Ok(Continue(()));
            }
            held = true;
            self.run(next, listener)
        })?;
        Ok(if held { flow } else { listener(Event::Blocked(&state, position)) })
    }

    /// The literal to take next. Those that wait for a failed call's result never get a turn.
    fn choose(&self, state: &State) -> Option<usize> {
        let (binding, is_written) = (&state.binding, self.mode == Mode::AsWritten);
        let mut open = vec![true; self.body.len()];
        state.taken.iter().for_each(|(position, _)| open[*position] = false);
        let effect = |at: usize| {
            Some((at, self.body[at].effect(&|variable| binding.get(variable).is_some())?))
        };
        let ready: Vec<_> = (0..open.len()).filter(|&at| open[at]).filter_map(effect).collect();
        let calls_library = ready.iter().any(|(_, effect)| matches!(effect, Effect::LibraryCall));
        let cost = |effect| match effect {
            Effect::Lookup(atom, _) => {
                let known =
                    (0..atom.terms.len()).filter(|&column| binding.knows(&atom.terms[column]));
                let columns: Vec<_> = known.collect();
                let is_scan = columns.is_empty() && !atom.terms.is_empty();
                let cost = if is_written {
                    is_scan.into()
                } else {
                    self.tables.cost(atom.relation, &columns)
                };
                (if is_scan && calls_library { 2 } else { 0 }, cost)
            }
            Effect::LibraryCall => (1, 0.0),
            _ if is_written => (0, 0.0),
            Effect::Comparison => (0, 0.0),
            Effect::Negation => (0, 0.5),
            Effect::Enumeration => (0, 64.0),
        };
        let (positions, costs): (Vec<_>, Vec<_>) =
            ready.into_iter().map(|(at, effect)| (at, cost(effect))).unzip();
        cheapest(costs.into_iter()).map(|best| positions[best])
    }

    /// Calls `then` with each state in which the literal at `position` is dealt with.
    fn step(
        &self,
        state: &State<'a>,
        position: usize,
        then: &mut dyn FnMut(State<'a>) -> Flow,
    ) -> Flow {
        let mut next = state.clone();
        next.taken.push((position, None));
        let holds = match &self.body[position] {
            Literal::Atom(atom) => return self.join(&next, atom, then),
            Literal::Range(range) => {
                let mut arguments = next.binding.row(&range.arguments);
                if let (Ok(arguments), Some(sought)) =
                    (&mut arguments, next.binding.get(range.result))
                {
                    narrow(arguments, sought);
                }
                match arguments.and_then(|arguments| range.numeric.range(&arguments)) {
                    Ok(values) => return self.each_value(&next, range.result, values, then),
                    Err(failure) => Err(failure),
                }
            }
            Literal::Not(atom) => self.is_absent(&next.binding, atom)?,
            Literal::Compare(comparison, left, right) => {
                compare(&mut next, *comparison, left, right)
            }
            Literal::Aggregate(it) => {
                let folded = fold(self.tables, it, &next.binding)?;
                if folded.failure.is_some() {
                    self.tables.note_failure()?;
                }
                next.failure = folded.failure.clone().or(next.failure);
                match (folded.value, folded.failure) {
                    (Some(value), _) => Ok(next.binding.bind(it.result, &value)),
                    (None, Some(failure)) => Err(failure),
                    (None, None) => Ok(false),
                }
            }
        };
        match holds {
            Ok(false) => return Ok(Continue(())),
            Ok(true) => {}
            Err(failure) => next.set_aside(failure),
        }
        then(next)
    }

    fn join(
        &self,
        state: &State<'a>,
        atom: &'a Atom,
        then: &mut dyn FnMut(State<'a>) -> Flow,
    ) -> Flow {
        // One witness will do for an atom that binds nothing.
        let once = self.mode != Mode::Combinations
            && atom.terms.iter().all(|it| state.binding.knows(it) || *it == Term::Wildcard);
        for row in self.tables.rows(atom.relation, &state.binding.key(&atom.terms))? {
            let mut next = state.clone();
            if next.binding.matches(&atom.terms, &row, &mut next.checks) {
                next.taken.last_mut().expect("the atom's own entry").1 = Some(row);
                let flow = then(next)?;
                if once || flow.is_break() {
                    return Ok(flow);
                }
            }
        }
        Ok(Continue(()))
    }

    fn each_value(
        &self,
        state: &State<'a>,
        result: usize,
        values: impl Iterator<Item = Value>,
        then: &mut dyn FnMut(State<'a>) -> Flow,
    ) -> Flow {
        for value in values {
            self.tables.tick()?;
            match state.binding.get(result) {
                Some(bound) if *bound == value => return then(state.clone()),
                Some(_) => {}
                None => {
                    let mut next = state.clone();
                    next.binding.bind(result, &value);
                    if then(next)?.is_break() {
                        return Ok(Break(()));
                    }
                }
            }
        }
        Ok(Continue(()))
    }

    fn is_absent(&self, binding: &Binding, atom: &Atom) -> Result<Result<bool, Failure>, Stopped> {
        match atom.terms.iter().map(|it| binding.substitute(it)).collect::<Result<Vec<_>, _>>() {
            Ok(pattern) => Ok(Ok(first_match(self.tables, atom.relation, &pattern)?.is_none())),
            Err(failure) => Ok(Err(failure)),
        }
    }
}

/// Starts a range of integers at `sought`, or empties it, so that a test need not go through it.
fn narrow(arguments: &mut Row, sought: &Value) {
    let integers: Option<Vec<_>> =
        [sought].into_iter().chain(&*arguments).map(Value::as_integer).collect();
    let (at, start, end, step) = match integers.as_deref() {
        Some(&[at, start, end]) => (at, start, end, if start <= end { 1 } else { -1 }),
        Some(&[at, start, end, step]) if step != 0 => (at, start, end, step),
        _ => return,
    };
    let is_hit = (at - start) % step == 0
        && (at - start) / step >= 0
        && (end - at).signum() == step.signum();
    arguments[0] = if is_hit { sought.clone() } else { arguments[1].clone() };
}

fn compare<'a>(
    state: &mut State<'a>,
    comparison: Comparison,
    left: &'a Term,
    right: &'a Term,
) -> Result<bool, Failure> {
    let binding = &mut state.binding;
    if comparison != Comparison::Equal {
        return Ok(comparison.holds(&binding.evaluate(left)?, &binding.evaluate(right)?));
    }
    let (known, pattern) = if binding.knows(left) { (left, right) } else { (right, left) };
    let value = binding.evaluate(known)?;
    Ok(binding.matches(from_ref(pattern), &[value], &mut state.checks))
}

/// A row that matches a pattern of constants, wildcards and records of these.
pub(crate) fn first_match(
    tables: &dyn Tables,
    relation: RelationId,
    pattern: &[Term],
) -> Result<Option<Row>, Stopped> {
    let mut binding = Binding::new(0);
    let rows = tables.rows(relation, &binding.key(pattern))?;
    Ok(rows.into_iter().find(|row| binding.matches(pattern, row, &mut Vec::new())))
}

/// What an aggregate makes of its body.
pub(crate) struct Folded {
    pub(crate) value: Option<Value>,
    /// How many combinations of rows went into it.
    pub(crate) matches: usize,
    failure: Option<Failure>,
}

pub(crate) fn fold(
    tables: &dyn Tables,
    aggregate: &Aggregate,
    outer: &Binding,
) -> Result<Folded, Stopped> {
    let (mut values, mut failure) = (Vec::new(), None);
    let search = Search { tables, body: &aggregate.body, mode: Mode::Combinations };
    let _ = search.run(State::new(outer.only(&aggregate.outer)), &mut |event| {
        if let Event::Solved(state) = event {
            failure = failure.take().or_else(|| state.failure.clone());
            match aggregate.value.as_ref().map_or(Ok(1.into()), |it| state.binding.evaluate(it)) {
                _ if state.void => {}
                Ok(Value::Nil) => {}
                Ok(value) => values.push(value),
                Err(cause) => failure = Some(cause),
            }
        }
        Continue(())
    })?;
    let total = || {
        let mut total = Total::default();
        values.iter().for_each(|value| total.add(value, 1));
        total
    };
    let value = match aggregate.function {
        Aggregator::Count => Some(Value::unsigned(values.len() as u64)),
        Aggregator::Sum(numeric) => Some(total().sum(numeric)),
        Aggregator::Mean => total().mean(),
        Aggregator::Min => values.iter().min().cloned(),
        Aggregator::Max => values.iter().max().cloned(),
        Aggregator::List => {
            values.sort_unstable();
            Some(Value::record(None, values.clone()).unwrap_or(Value::Nil))
        }
    };
    Ok(Folded { value, matches: values.len(), failure })
}
