//! Plans one chain of one rule: the order of its lookups, and the steps that carry them out.

mod access;
mod build;
mod conditions;
mod ranges;
mod registers;
mod search;

use hashbrown::HashMap;

use self::access::Access;
pub(super) use self::ranges::mark_conflicts;
use super::estimate::Estimator;
use super::observed::{Observed, Site};
use super::rule::{FlatRule, Variables};
use super::steps::{Chain, Member, Source, Step, View};
use super::{Statistics, TableId};

/// A chain that follows changes is planned for at least this many rows.
const FEWEST_CHANGES: f64 = 1000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Start {
    /// A first evaluation: all rows of this atom, or else one empty row.
    First(Option<usize>),
    /// The changes of this atom.
    Change(usize),
}

impl Start {
    fn seed(self) -> Option<usize> {
        match self {
            Self::First(seed) => seed,
            Self::Change(seed) => Some(seed),
        }
    }
}

/// What a chain is planned for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The only evaluation, in which no derivation is counted.
    Once,
    /// The first evaluation of a maintained component.
    First,
    /// Transactions, whose rows nobody knows yet.
    Changes,
}

/// A chain with its steps, which are numbered from zero.
#[derive(Clone)]
pub(super) struct Fragment {
    pub source: Source,
    pub chain: Chain,
    pub steps: Vec<Step>,
    /// For each step, the lookup that its counts tell of.
    pub sites: Vec<Option<Site>>,
}

/// What all chains of a component are planned with.
pub(super) struct Context<'a> {
    pub statistics: &'a dyn Statistics,
    pub observed: &'a Observed,
    pub first: TableId,
    pub members: &'a [Member],
    pub purpose: Purpose,
}

/// The keys of the arrangements that exist, or that a plan already asks for.
pub(super) type Keys = HashMap<TableId, Vec<Vec<usize>>>;

/// What is left of a rule, part of the way along a chain.
#[derive(Clone)]
struct Rest {
    bound: Variables,
    /// The positive atoms so far.
    joined: Vec<usize>,
    atoms: Vec<usize>,
    conditions: Vec<usize>,
    /// The atoms in the order that was found for them, last first. Empty if it is yet to be found.
    route: Vec<usize>,
    /// The rows expected here, and those expected to have been handled so far.
    rows: f64,
    work: f64,
    branches: usize,
}

pub(super) struct Planner<'a> {
    context: &'a Context<'a>,
    keys: &'a mut Keys,
    rule: &'a FlatRule,
    /// The rule's position in its component.
    position: usize,
    /// Whether each atom reads a member of the component.
    own: Vec<bool>,
    /// Whether each condition filters, or feeds a filter or an atom.
    useful: Vec<bool>,
    /// The variables that a library's functor gives, or that follow from those.
    from_library: Variables,
    estimator: Estimator<'a>,
    start: Start,
    steps: Vec<Step>,
    sites: Vec<Option<Site>>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(
        context: &'a Context<'a>,
        keys: &'a mut Keys,
        (position, rule): (usize, &'a FlatRule),
    ) -> Self {
        let is_member =
            |table| context.members.binary_search_by_key(&table, |member| member.table).is_ok();
        let is_lasting = context.purpose == Purpose::Changes;
        Self {
            context,
            keys,
            rule,
            position,
            own: rule
                .body
                .atoms
                .iter()
                .map(|atom| is_member(atom.table.id(context.first)))
                .collect(),
            useful: rule.body.useful_conditions(),
            from_library: rule.body.library_results(),
            estimator: Estimator::new(rule, context.first, is_lasting, context.statistics),
            start: Start::First(None),
            steps: Vec::new(),
            sites: Vec::new(),
        }
    }

    fn table(&self, atom: usize) -> TableId {
        self.rule.body.atoms[atom].table.id(self.context.first)
    }

    fn keys(&mut self, atom: usize) -> &mut Vec<Vec<usize>> {
        let table = self.table(atom);
        self.keys.entry(table).or_insert_with(|| self.context.statistics.keys(table))
    }

    /// Lower tables change before any member does; among either, atoms change in order.
    fn view(&self, atom: usize) -> View {
        match self.start {
            Start::Change(seed) if self.own[seed] == self.own[atom] && atom > seed => View::Before,
            _ => View::After,
        }
    }

    /// The rows that a chain is taken to start from, if nobody says.
    fn seed_rows(&self, start: Start) -> f64 {
        match start {
            Start::First(seed) => seed.map_or(1.0, |atom| self.estimator.rows(atom)),
            Start::Change(seed) => self.estimator.rows(seed).max(FEWEST_CHANGES),
        }
    }

    /// `rows` is how many it starts from.
    fn begin(&mut self, start: Start, rows: f64) -> Rest {
        self.start = start;
        let (seed, body) = (start.seed(), &self.rule.body);
        let passes = |atom: usize| {
            let constants = body.atoms[atom].known_columns(&Variables::new());
            let estimate =
                self.estimator.matches(atom, &constants, &[]) / self.estimator.rows(atom);
            self.context.observed.passed(&self.site(atom, &[], &[]), estimate).min(1.0)
        };
        Rest {
            bound: seed.iter().flat_map(|&atom| body.atoms[atom].variables()).collect(),
            joined: Vec::from_iter(seed),
            atoms: (0..body.atoms.len()).filter(|&atom| Some(atom) != seed).collect(),
            conditions: (0..body.conditions.len()).collect(),
            route: Vec::new(),
            rows: (rows * seed.map_or(1.0, passes)).max(1.0),
            work: rows,
            branches: 1,
        }
    }

    fn site(&self, atom: usize, known: &[usize], key: &[usize]) -> Site {
        let rows = self.estimator.rows(atom);
        Site {
            lookup: (self.position, self.start, atom),
            known: known.into(),
            key: key.into(),
            rows,
        }
    }

    fn after(&self, rest: &Rest, access: &Access) -> Rest {
        let (mut rest, body) = (rest.clone(), &self.rule.body);
        rest.atoms.retain(|&atom| atom != access.atom);
        if rest.route.pop() != Some(access.atom) {
            rest.route.clear();
        }
        rest.conditions.retain(|&condition| !access.is_bounded_by(&body.conditions[condition]));
        rest.bound.extend(body.atoms[access.atom].variables());
        rest.joined.extend(body.atoms[access.atom].binds().then_some(access.atom));
        rest.work += rest.rows * access.found.max(1.0);
        rest.rows = (rest.rows * access.matches).max(1.0);
        rest
    }
}
