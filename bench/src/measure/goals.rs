//! Commit latency beside subscribed goals that differ only in a constant, each a join of the view
//! with the edited relation.

use std::cmp::Reverse;
use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use harness::Digest;
use plain::Relation;
use serde_json::Value;

use super::serve::replay;
use super::subscribers::while_reading;
use super::writes::{there_and_back, undo_log};
use super::{Loaded, load};
use crate::Bench;
use crate::daemon::Daemon;
use crate::http::{Connection, Request};
use crate::workload::{Workload, cells, value};

const GOALS: usize = 500;
/// No more goals are subscribed once their snapshots have this many rows, as a hub's soon do.
const MOST_ROWS: usize = 2_000_000;
const TRANSACTIONS: usize = 100;
const CHECKED: usize = 5;

/// On a daemon of its own, so that the latency without goals is also without their indexes.
pub(super) fn measure(bench: &Bench, workload: &Workload) -> Result<()> {
    let (report, loaded) = (&bench.report, load(bench, workload)?);
    let Some(goals) = goals(&loaded)? else {
        report.note(format!("{} has no goals: its view joins no edited column.", workload.name));
        return Ok(());
    };
    let (daemon, row) = (&loaded.daemon, format!("{} `{}`", workload.name, goals.pattern));
    let log = there_and_back(workload.transactions.iter().take(TRANSACTIONS));
    let record = |prefix: &str, (engine, http): (Vec<f64>, Vec<f64>)| {
        report.record_latencies(&format!("{prefix}.engine"), &row, &engine);
        report.record_latencies(&format!("{prefix}.http"), &row, &http);
    };
    record("goals.without", replay(daemon, &log)?);

    // The streams end with one more transaction, the whole log, so that their rows end changed.
    let last_version = daemon.version()? + log.len() as u64 + 1;
    let (mut streams, rows) = subscribe(daemon, &goals.texts, last_version)?;
    report.record("goals", &row, streams.len() as f64);
    report.record("goals.rows", &row, rows as f64);
    record("goals.with", while_reading(&mut streams, || replay(daemon, &log))?);
    daemon.connect()?.call(&Request::transaction(&workload.transactions.concat()))?;
    ensure!(daemon.version()? == last_version, "a transaction of the log changed nothing");
    check(bench, &loaded, &goals.texts, streams)?;

    undo_log(workload, daemon)?;
    // The lower of the two baselines counts, so that work left by the load hides no cost.
    record("goals.without", replay(daemon, &log)?);
    loaded.check_restored(bench)
}

struct Goals {
    /// With `k` for the constant.
    pattern: String,
    texts: Vec<String>,
}

/// Joins the two columns that share the most sampled values. The constant is in another column of
/// the view, or if it has only one, of the edited relation.
fn goals(Loaded { workload, sample, .. }: &Loaded) -> Result<Option<Goals>> {
    let (view, edited) = (sample.relation, workload.edited());
    let facts = workload.facts(edited)?;
    let edited_cells = |column| facts.lines().filter_map(move |line| line.split('\t').nth(column));
    let mut joins = Vec::new();
    for right in 0..edited.columns.len() {
        let present: HashSet<&str> = edited_cells(right).collect();
        for left in (0..view.columns.len()).filter(|&at| view.columns[at] == edited.columns[right])
        {
            let shared = sample.cells(left).filter(|cell| present.contains(cell)).count();
            joins.push((shared, left, right));
        }
    }
    let Some((1.., left, right)) = joins.into_iter().max() else { return Ok(None) };

    let other = |relation: &Relation, joined| (0..relation.columns.len()).find(|&at| at != joined);
    let (in_view, in_edited, keys): (_, _, Vec<Value>) =
        match (other(view, left), other(edited, right)) {
            (Some(column), _) => {
                let keys = sample.cells(column).map(|cell| value(cell, view.columns[column]));
                (Some(column), None, keys.take(GOALS).collect())
            }
            (None, Some(column)) => {
                // The log's own values come first, so that some of the goals change.
                let changes = workload.transactions.iter().flatten();
                let changed = changes.filter(|change| change.relation == edited.name);
                let stored = edited_cells(column).map(|cell| value(cell, edited.columns[column]));
                let keys =
                    changed.map(|change| change.row[column].clone()).take(CHECKED).chain(stored);
                let mut seen = HashSet::new();
                (
                    None,
                    Some(column),
                    keys.filter(|key| seen.insert(key.clone())).take(GOALS).collect(),
                )
            }
            (None, None) => return Ok(None),
        };
    let text = |key: &str| {
        let atom = |relation: &Relation, joined, bound, free| {
            let term = |column| match column {
                _ if column == joined => "X".to_owned(),
                _ if Some(column) == bound => key.to_owned(),
                _ => format!("{free}{column}"),
            };
            let terms: Vec<String> = (0..relation.columns.len()).map(term).collect();
            format!("{}({})", relation.name, terms.join(", "))
        };
        format!("{}, {}", atom(view, left, in_view, 'V'), atom(edited, right, in_edited, 'Y'))
    };
    let texts = keys.iter().map(|key| text(&key.to_string())).collect();
    Ok(Some(Goals { pattern: text("k"), texts }))
}

/// Gives the streams, each read to the end of its snapshot, and the rows in those snapshots.
fn subscribe(daemon: &Daemon, goals: &[String], until: u64) -> Result<(Vec<Connection>, usize)> {
    let (mut streams, mut rows, until) = (Vec::new(), 0, until.to_string());
    for goal in goals {
        let mut stream = daemon.connect()?;
        stream.send(&Request::get("/v1/subscribe", &[("q", goal), ("until", &until)]))?;
        stream.receive_until(|body| {
            let last = body.trim_ascii_end().rsplit(|&byte| byte == b'\n').next();
            last.is_some_and(|line| line.starts_with(b"{\"op\":\"commit\""))
        })?;
        // All but `begin` and `commit`.
        rows += stream.body.iter().filter(|&&byte| byte == b'\n').count().saturating_sub(2);
        streams.push(stream);
        if rows >= MOST_ROWS {
            break;
        }
    }
    Ok((streams, rows))
}

/// No stream may end in an error. Those that got the most since their snapshots must hold the rows
/// that a query gives.
fn check(bench: &Bench, loaded: &Loaded, goals: &[String], streams: Vec<Connection>) -> Result<()> {
    let mut ended = Vec::new();
    for (goal, mut stream) in goals.iter().zip(streams) {
        let snapshot = stream.body.len();
        stream.receive_rest()?;
        let log = String::from_utf8(stream.body)?;
        let last = log.lines().last().unwrap_or_default();
        ensure!(!last.starts_with("{\"op\":\"error\""), "`{goal}` ended in {last}");
        ended.push((Reverse(log.len() - snapshot), goal, log));
    }
    ended.sort_unstable();
    let mut connection = loaded.daemon.connect()?;
    for (_, goal, log) in ended.iter().take(CHECKED) {
        let (mut held, mut asked) = (Digest::default(), Digest::default());
        for line in log.lines() {
            let line: Value = serde_json::from_str(line)?;
            match line["op"].as_str() {
                Some("insert") => add(&mut held, &line["row"], 1)?,
                Some("retract") => add(&mut held, &line["row"], -1)?,
                Some(_) => {}
                None => bail!("`{goal}` got {line}"),
            }
        }
        connection.call(&Request::get("/v1/query", &[("q", goal)]))?;
        for row in connection.json()?["rows"].as_array().context("the reply has no rows")? {
            add(&mut asked, row, 1)?;
        }
        let question = format!("the rows of `{goal}` in {}/after", loaded.workload.name);
        bench.report.answer(question.clone(), "a subscriber", held.to_string());
        bench.report.answer(question, "a query", asked.to_string());
    }
    Ok(())
}

fn add(digest: &mut Digest, row: &Value, weight: i32) -> Result<()> {
    digest.add(&[&cells(row.as_array().context("a row is no array")?)], weight);
    Ok(())
}
