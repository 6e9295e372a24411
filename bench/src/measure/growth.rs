//! The longest pauses while a relation and a view over it grow from nothing. Small loads and
//! one-fact commits take turns, and both are timed, since a pause may fall on either.

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::Bench;
use crate::daemon::Daemon;
use crate::http::{Connection, Request};
use crate::report::percentile;
use crate::workload::Change;

const ROWS: u64 = 20_000_000;
const LOAD_ROWS: u64 = 2000;

struct Kind {
    name: &'static str,
    /// The first column's type.
    key: &'static str,
    /// Gives another row for each number.
    row: fn(u64) -> [Value; 2],
}

const KINDS: [Kind; 3] = [
    Kind {
        name: "integers, distinct first columns",
        key: "number",
        row: |number| [scattered(number).into(), number.into()],
    },
    Kind {
        name: "integers, one first column",
        key: "number",
        row: |number| [0.into(), scattered(number).into()],
    },
    Kind {
        name: "ever-new strings",
        key: "symbol",
        row: |number| [format!("name-{:08x}", scattered(number)).into(), number.into()],
    },
];

/// A permutation of the 31-bit numbers, so that rows do not come in order.
fn scattered(number: u64) -> u64 {
    number.wrapping_mul(0x9e37_79b1) % (1 << 31)
}

pub(super) fn measure(bench: &Bench) -> Result<()> {
    KINDS.iter().try_for_each(|kind| grow(bench, kind).context(kind.name))
}

fn grow(bench: &Bench, Kind { name, key, row }: &Kind) -> Result<()> {
    // `hidden` stays empty. It makes the engine keep `grown` by its first column, as a join would.
    let program = format!(
        ".decl grown, shown(key: {key}, value: number)\n.decl hidden(key: {key})\n\
         shown(key, value) :- grown(key, value), !hidden(key).\n"
    );
    let daemon = Daemon::start(bench, &program, None, bench.options.workers)?;
    let mut connection = daemon.connect()?;
    let total = bench.options.data.scaled(ROWS).max(2);
    let (mut loads, mut commits) = (Times::default(), Times::default());
    for first in (0..total).step_by(LOAD_ROWS as usize) {
        let last = (first + LOAD_ROWS).min(total) - 1;
        if first < last {
            let rows: String = (first..last).map(|at| format!("{}\n", json!(row(at)))).collect();
            loads.call(&mut connection, &Request::load("grown", &rows), first)?;
        }
        let change = Change { insert: true, relation: "grown".into(), row: row(last).into() };
        commits.call(&mut connection, &Request::transaction(&[change]), last)?;
    }
    let sizes = daemon.sizes()?;
    for relation in ["grown", "shown"] {
        ensure!(sizes[relation] == total, "`{relation}` has {} of {total} rows", sizes[relation]);
    }
    bench.report.record("growth.rows", name, total as f64);
    bench.report.record("growth.peak", name, daemon.peak_bytes()?);
    commits.record(bench, "growth.commit", name);
    loads.record(bench, "growth.load", name);
    Ok(())
}

/// For each request: its seconds in the engine and in all, and the relation's size before it.
#[derive(Default)]
struct Times {
    engine: Vec<f64>,
    http: Vec<f64>,
    sizes: Vec<u64>,
}

impl Times {
    fn call(&mut self, connection: &mut Connection, request: &Request, size: u64) -> Result<()> {
        self.http.push(connection.call(request)?);
        self.engine.push(connection.engine_seconds.context("the reply has no engine time")?);
        self.sizes.push(size);
        Ok(())
    }

    fn record(&self, bench: &Bench, prefix: &str, row: &str) {
        let record = |series, value| bench.report.record(&format!("{prefix}.{series}"), row, value);
        let slowest = percentile(&self.engine, 1.0);
        let index = self.engine.iter().position(|&seconds| seconds == slowest).unwrap_or_default();
        bench.report.record_latencies(&format!("{prefix}.engine"), row, &self.engine);
        record("engine.max", slowest);
        record("engine.max.at", self.sizes[index] as f64);
        record("http.max", percentile(&self.http, 1.0));
    }
}
