//! Point reads of the view beside many writers, an install and a large transaction, against the
//! same reads on the idle daemon.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use plain::Type;
use serde_json::Value;

use super::install::{added_view, atom, declaration, join};
use super::writes::{run_clients, there_and_back, undo_log};
use super::{Loaded, load, paced};
use crate::Bench;
use crate::http::{Connection, Request};
use crate::report::percentile;
use crate::workload::{Workload, value};

const IDLE: Duration = Duration::from_secs(1);
const CHANGES: u64 = 1_000_000;
/// The numbers from here on are taken to be in no workload.
const UNUSED: u64 = 1 << 30;

/// On a daemon of its own, so that no other measure meets the memory and the store that it leaves.
pub(super) fn measure(bench: &Bench, workload: &Workload) -> Result<()> {
    let loaded = load(bench, workload)?;
    let mut reader = Reader::new(&loaded)?;
    let idle = reader.during(Answers::Stay, || {
        std::thread::sleep(IDLE);
        Ok(())
    })?;
    let record = |case: &str, reads: &Reads| {
        let (report, row) = (&bench.report, format!("{} {case}", workload.name));
        report.record_latencies("beside", &row, &reads.latencies);
        report.record("beside.max", &row, percentile(&reads.latencies, 1.0));
        report.record("beside.idle.p99", &row, percentile(&idle.latencies, 0.99));
        report.record("beside.reads", &row, reads.latencies.len() as f64);
        report.record("beside.seconds", &row, reads.seconds);
        row
    };
    record("at rest", &idle);

    let reads = reader.during(Answers::Change, || run_clients(workload, &loaded.daemon).map(drop));
    record("beside 32 writers", &reads?);
    undo_log(workload, &loaded.daemon)?;

    let (reads, commits, rows) = install(&loaded, &mut reader)?;
    let row = record("beside an install", &reads);
    bench.report.record("beside.commit.max", &row, percentile(&commits, 1.0));
    bench.report.record("beside.rows", &row, rows as f64);

    let count = bench.options.data.scaled(CHANGES);
    for (case, addition) in [
        ("beside a transaction on another view", to_another_view(&loaded, count)),
        ("beside a transaction on this view", to_the_view(&loaded, count)),
    ] {
        let row = record(case, &transaction(&loaded, &mut reader, &addition, count)?);
        bench.report.record("beside.rows", &row, count as f64);
    }
    loaded.check_restored(bench)
}

struct Reader {
    connection: Connection,
    /// Each with its answer on the workload's `before` facts.
    queries: Vec<(Request, Vec<u8>)>,
}

/// Whether the work leaves the rows of the keys that are read as they are.
#[derive(Clone, Copy, PartialEq)]
enum Answers {
    Stay,
    Change,
}

struct Reads {
    latencies: Vec<f64>,
    /// How long the work beside them took.
    seconds: f64,
}

impl Reader {
    fn new(Loaded { daemon, sample, .. }: &Loaded) -> Result<Self> {
        let (mut connection, mut queries) = (daemon.connect()?, Vec::new());
        for query in sample.queries(0) {
            connection.call(&query)?;
            queries.push((query, without_version(&connection.body).to_vec()));
        }
        Ok(Self { connection, queries })
    }

    fn read(&mut self, index: usize, answers: Answers) -> Result<f64> {
        let (query, expected) = &self.queries[index % self.queries.len()];
        let seconds = self.connection.call(query)?;
        let answer = without_version(&self.connection.body);
        ensure!(
            answers == Answers::Change || answer == expected,
            "a read gave {:.200}, but at first {:.200}",
            String::from_utf8_lossy(answer),
            String::from_utf8_lossy(expected)
        );
        Ok(seconds)
    }

    /// Checks every answer, and builds again any index that an install has dropped.
    fn warm_up(&mut self) -> Result<()> {
        (0..self.queries.len()).try_for_each(|index| self.read(index, Answers::Stay).map(drop))
    }

    fn during(&mut self, answers: Answers, work: impl FnOnce() -> Result<()>) -> Result<Reads> {
        let timed = || {
            let start = Instant::now();
            work().map(|()| start.elapsed().as_secs_f64())
        };
        let (seconds, latencies) = paced::during(|index| self.read(index, answers), timed)?;
        Ok(Reads { latencies, seconds })
    }
}

/// The version is an answer's first field.
fn without_version(answer: &[u8]) -> &[u8] {
    answer.splitn(2, |&byte| byte == b',').last().unwrap_or_default()
}

/// Installs a join that keeps all of the view's columns. Gives the reads, the seconds of each
/// one-fact commit beside them, and the number of rows derived.
fn install(loaded: &Loaded, reader: &mut Reader) -> Result<(Reads, Vec<f64>, u64)> {
    let Loaded { workload, daemon, sample } = loaded;
    let view = sample.relation;
    let body = join(loaded)?.unwrap_or_else(|| atom(&view.name, view.columns.len()));
    let install = Request::install(&(workload.text.clone() + &added_view(&view.columns, &body)));
    let changes = there_and_back(workload.transactions.iter()).concat();
    let commits: Vec<Request> = changes.chunks(1).map(Request::transaction).collect();
    let (mut writer, mut installer) = (daemon.connect()?, daemon.connect()?);

    reader.warm_up()?;
    let (reads, waits) = paced::during(
        |index| commit(&mut writer, &commits[index % commits.len()]),
        || reader.during(Answers::Change, || installer.call(&install).map(drop)),
    )?;
    undo_log(workload, daemon)?;

    let rows = daemon.sizes()?["added_view"];
    installer.call(&Request::install(&workload.text))?;
    Ok((reads, waits, rows))
}

/// Gives the seconds until it is acknowledged, which an install may make take a second request.
fn commit(connection: &mut Connection, transaction: &Request) -> Result<f64> {
    let start = Instant::now();
    while let Err(error) = connection.call(transaction) {
        ensure!(error.to_string().contains("\"program_changed\""), error);
    }
    Ok(start.elapsed().as_secs_f64())
}

/// Facts for a new base relation, `added_fact`, each of which derives one row of `view`.
struct Addition<'a> {
    rules: String,
    rows: String,
    view: &'a str,
}

/// The facts are joined with the view, on the keys that are read.
fn to_another_view(Loaded { sample, .. }: &Loaded, count: u64) -> Addition<'static> {
    let view = sample.relation;
    let columns = [view.columns[0], Type::Number];
    let rest = ", _".repeat(view.columns.len() - 1);
    let body = format!("added_fact(v0, v1), {}(v0{rest})", view.name);
    let keys: Vec<Value> = sample.cells(0).map(|cell| value(cell, columns[0])).collect();
    let rows = (0..count).zip(keys.iter().cycle());
    Addition {
        rules: declaration("added_fact", &columns) + &added_view(&columns, &body),
        rows: rows.map(|(number, key)| format!("[{key},{number}]\n")).collect(),
        view: "added_view",
    }
}

/// The facts become rows of the view. Their values are new, so the reads' answers keep their size.
fn to_the_view<'a>(Loaded { sample, .. }: &Loaded<'a>, count: u64) -> Addition<'a> {
    let view = sample.relation;
    let [head, body] = [&view.name, "added_fact"].map(|name| atom(name, view.columns.len()));
    let row = |number: u64| {
        let cell = number.to_string();
        format!("{}\n", Value::from_iter(view.columns.iter().map(|&kind| value(&cell, kind))))
    };
    Addition {
        rules: format!("{}{head} :- {body}.\n", declaration("added_fact", &view.columns)),
        rows: (UNUSED..UNUSED + count).map(row).collect(),
        view: &view.name,
    }
}

/// Sent as a load, since a million changes may pass the limit on a JSON body.
fn transaction(
    Loaded { workload, daemon, .. }: &Loaded,
    reader: &mut Reader,
    Addition { rules, rows, view }: &Addition,
    count: u64,
) -> Result<Reads> {
    let mut connection = daemon.connect()?;
    connection.call(&Request::install(&(workload.text.clone() + rules)))?;
    let (request, before) = (Request::load("added_fact", rows), daemon.sizes()?[*view]);
    reader.warm_up()?;
    let reads = reader.during(Answers::Stay, || connection.call(&request).map(drop))?;
    let after = daemon.sizes()?[*view];
    ensure!(after == before + count, "{count} facts took `{view}` from {before} to {after} rows");
    connection.call(&Request::install(&workload.text))?;
    Ok(reads)
}
