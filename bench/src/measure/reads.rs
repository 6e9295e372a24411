//! Point queries and proofs over HTTP, for values and rows drawn from the largest output.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use harness::Digest;
use plain::Relation;

use super::{Loaded, check_digest};
use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;
use crate::report::percentile;
use crate::workload::{Workload, value};

const SAMPLE_SIZE: usize = 1000;
/// No more requests of one kind are sent after this long.
const DURATION: Duration = Duration::from_secs(2);

pub(super) struct Sample<'a> {
    pub relation: &'a Relation,
    rows: Distinct,
    columns: Vec<Distinct>,
}

/// The texts with the least hashes: a uniform sample of the distinct ones, the same in every run.
#[derive(Clone, Default)]
struct Distinct(BTreeMap<u64, String>);

impl Distinct {
    fn offer(&mut self, text: &str) {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(text);
        if self.0.len() < SAMPLE_SIZE || self.0.last_key_value().is_some_and(|it| hash < *it.0) {
            self.0.entry(hash).or_insert_with(|| text.to_owned());
            if self.0.len() > SAMPLE_SIZE {
                self.0.pop_last();
            }
        }
    }
}

impl<'a> Sample<'a> {
    /// Reading every row, it checks them too.
    pub(super) fn take(bench: &Bench, workload: &'a Workload, daemon: &Daemon) -> Result<Self> {
        let sizes = daemon.sizes()?;
        let outputs = workload.program.outputs().map(|(_, output)| output);
        let relation = outputs.max_by_key(|it| sizes.get(&it.name)).context("no output")?;
        let mut rows = Distinct::default();
        let mut columns = vec![Distinct::default(); relation.columns.len()];
        let mut digest = Digest::default();
        daemon.rows(&relation.name, |line| {
            digest.add(&[&line], 1);
            rows.offer(line);
            line.split('\t').zip(&mut columns).for_each(|(cell, column)| column.offer(cell));
        })?;
        check_digest(bench, workload, "before", "tidelog", (&relation.name, &digest.to_string()));
        ensure!(!rows.0.is_empty(), "every output is empty");
        Ok(Self { relation, rows, columns })
    }

    /// An atom with `bound` in `column`, and `free(INDEX)` in the others.
    fn atom(&self, column: usize, bound: &str, free: impl Fn(usize) -> String) -> String {
        let term = |index| if index == column { bound.to_owned() } else { free(index) };
        let terms: Vec<String> = (0..self.columns.len()).map(term).collect();
        format!("{}({})", self.relation.name, terms.join(", "))
    }

    /// The sampled values of `column`, as cells of a fact file.
    pub(super) fn cells(&self, column: usize) -> impl Iterator<Item = &str> {
        self.columns[column].0.values().map(String::as_str)
    }

    /// A pattern for each sampled value of `column`.
    pub(super) fn patterns(&self, column: usize) -> impl Iterator<Item = String> {
        self.cells(column).map(move |cell| {
            let bound = value(cell, self.relation.columns[column]).to_string();
            self.atom(column, &bound, |index| format!("X{index}"))
        })
    }

    /// A query for each of those patterns.
    pub(super) fn queries(&self, column: usize) -> Vec<Request> {
        self.patterns(column).map(|goal| Request::get("/v1/query", &[("q", &goal)])).collect()
    }

    fn facts(&self) -> impl Iterator<Item = String> {
        self.rows.0.values().map(|line| {
            let cells = line.split('\t').zip(&self.relation.columns);
            let terms: Vec<_> = cells.map(|(cell, &kind)| value(cell, kind).to_string()).collect();
            format!("{}({})", self.relation.name, terms.join(", "))
        })
    }
}

pub(super) fn queries(
    bench: &Bench,
    Loaded { workload, daemon, sample }: &mut Loaded,
) -> Result<()> {
    let mut connection = daemon.connect()?;
    for column in 0..sample.columns.len() {
        let row = format!("{} `{}`", workload.name, sample.atom(column, "k", |_| "_".into()));
        let requests = sample.queries(column);
        let (mut cold, mut sizes) = (Vec::new(), Vec::new());
        for request in for_a_while(&requests) {
            cold.push(connection.call(request)?);
            let size = connection.json()?["rows"].as_array().map_or(0, Vec::len);
            ensure!(size > 0, "{row} found no row for one of the column's values");
            sizes.push(size as f64);
        }
        let warm: Result<Vec<f64>> = for_a_while(&requests).map(|it| connection.call(it)).collect();
        bench.report.record_latencies("query", &row, &warm?);
        bench.report.record("query.rows", &row, percentile(&sizes, 0.5));
        bench.report.record("query.cold", &row, percentile(&cold, 1.0));
    }
    Ok(())
}

pub(super) fn why(bench: &Bench, Loaded { workload, daemon, sample }: &mut Loaded) -> Result<()> {
    let mut connection = daemon.connect()?;
    let requests: Vec<Request> =
        sample.facts().take(200).map(|fact| Request::get("/v1/why", &[("q", &fact)])).collect();
    let times: Result<Vec<f64>> = for_a_while(&requests).map(|it| connection.call(it)).collect();
    bench.report.record_latencies(
        "why",
        &format!("{} `{}`", workload.name, sample.relation.name),
        &times?,
    );
    Ok(())
}

/// At least the first twenty, since the first few may build indexes.
fn for_a_while(requests: &[Request]) -> impl Iterator<Item = &Request> {
    let start = Instant::now();
    let requests = requests.iter().enumerate();
    requests.take_while(move |(index, _)| *index < 20 || start.elapsed() < DURATION).map(|it| it.1)
}
