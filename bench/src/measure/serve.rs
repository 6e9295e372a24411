//! Load, memory, update latency and restart of `tidelog serve`, beside FlowLog's; and the same
//! with one worker, at a larger scale, and with rule bodies in another order.

use anyhow::{Context, Result};
use harness::Digest;

use super::{Loaded, Measure, check_digest, size_of};
use crate::Bench;
use crate::daemon::Daemon;
use crate::http::Request;
use crate::peers::{Built, Peer};
use crate::workload::{Change, Workload};

/// The engines take turns, so that a drift in the machine's speed falls on both.
pub(super) fn measure(bench: &Bench, workload: &Workload, with_updates: bool) -> Result<()> {
    let (report, name, repeats) = (&bench.report, &workload.name, bench.options.repeats);
    let wants = |measure| bench.options.wants(measure, name);
    let mut flowlog = bench.peers.get(Peer::FlowLog, &workload.name);
    flowlog.take_if(|_| !wants(Measure::Load) && !wants(Measure::Update));
    for repeat in 1..=repeats {
        let daemon = load(bench, workload, &workload.text, bench.options.workers, "")?;
        let (_, output) = workload.program.outputs().next().context("no output")?;
        let first = [("q", output.name.as_str()), ("limit", "1"), ("sort", "false")];
        let answered = daemon.connect()?.call(&Request::get("/v1/query", &first))?;
        report.record("first", name, daemon.ready_seconds + answered);
        if with_updates {
            update(bench, workload, &daemon, "")?;
        }
        if repeat == repeats {
            if with_updates {
                std::thread::sleep(harness::SETTLE);
                report.record("settled", name, daemon.resident_bytes()?);
            }
            check_rows(bench, workload, &daemon, if with_updates { "after" } else { "before" })?;
        }
        drop(daemon);
        if let Some(Err(error)) = flowlog.map(|it| run_flowlog(bench, workload, it, with_updates)) {
            report.left_out(Peer::FlowLog, name, &error);
            flowlog = None;
        }
    }
    Ok(())
}

pub(super) fn one_worker(bench: &Bench, workload: &Workload) -> Result<()> {
    variant(bench, workload, &workload.text, 1, "one.")
}

pub(super) fn scaled(bench: &Bench, workload: &Workload) -> Result<()> {
    let folder = bench.options.scaled.as_ref().map(|folder| folder.join(&workload.name));
    let Some(folder) = folder.filter(|folder| folder.exists()) else { return Ok(()) };
    let scaled = Workload::read(&folder)?;
    variant(bench, &scaled, &scaled.text, bench.options.workers, "scaled.")
}

pub(super) fn shuffled(bench: &Bench, workload: &Workload) -> Result<()> {
    let (mut reversed, mut shuffled) = (workload.program.clone(), workload.program.clone());
    reversed.rules.iter_mut().for_each(|rule| rule.body.reverse());
    let mut random = fastrand::Rng::with_seed(1);
    for rule in &mut shuffled.rules {
        // An order that is neither of the other two, where there is one.
        let written = rule.body.clone();
        for _ in 0..20 {
            random.shuffle(&mut rule.body);
            if rule.body != written && !rule.body.iter().eq(written.iter().rev()) {
                break;
            }
        }
    }
    for (prefix, program) in [("reversed.", reversed), ("shuffled.", shuffled)] {
        variant(bench, workload, &program.to_souffle(".output"), bench.options.workers, prefix)?;
    }
    Ok(())
}

pub(super) fn restart(bench: &Bench, loaded: &mut Loaded) -> Result<()> {
    let name = &loaded.workload.name;
    bench.report.record("restart.disk", name, loaded.daemon.disk_bytes());
    loaded.daemon.restart()?;
    bench.report.record("restart", name, loaded.daemon.ready_seconds);
    Ok(())
}

/// One load and one pass over the change log, under series that start with `prefix`.
fn variant(
    bench: &Bench,
    workload: &Workload,
    text: &str,
    workers: usize,
    prefix: &str,
) -> Result<()> {
    update(bench, workload, &load(bench, workload, text, workers, prefix)?, prefix)
}

fn load(
    bench: &Bench,
    workload: &Workload,
    text: &str,
    workers: usize,
    prefix: &str,
) -> Result<Daemon> {
    let daemon = Daemon::start(bench, text, Some(&workload.before()), workers)?;
    let record =
        |series, value| bench.report.record(&format!("{prefix}{series}"), &workload.name, value);
    record("load", daemon.ready_seconds);
    record("peak", daemon.peak_bytes()?);
    let sizes = daemon.sizes()?;
    let inputs = workload.program.inputs().filter_map(|(_, input)| sizes.get(&input.name));
    record("facts", inputs.sum::<u64>() as f64);
    check_sizes(bench, workload, &daemon, "before", &format!("{prefix}tidelog"))?;
    Ok(daemon)
}

fn update(bench: &Bench, workload: &Workload, daemon: &Daemon, prefix: &str) -> Result<()> {
    let (engine, http) = replay(daemon, &workload.transactions)?;
    bench.report.record_latencies(&format!("{prefix}engine"), &workload.name, &engine);
    bench.report.record_latencies(&format!("{prefix}http"), &workload.name, &http);
    check_sizes(bench, workload, daemon, "after", &format!("{prefix}tidelog"))
}

/// Sends the transactions one after another. Gives each one's seconds in the engine, and in all.
pub(super) fn replay(
    daemon: &Daemon,
    transactions: &[Vec<Change>],
) -> Result<(Vec<f64>, Vec<f64>)> {
    let requests: Vec<_> = transactions.iter().map(|it| Request::transaction(it)).collect();
    let mut connection = daemon.connect()?;
    let send = |request| {
        let seconds = connection.call(request)?;
        Ok((connection.engine_seconds.context("the reply has no engine time")?, seconds))
    };
    requests.iter().map(send).collect()
}

fn run_flowlog(
    bench: &Bench,
    workload: &Workload,
    built: &Built,
    with_updates: bool,
) -> Result<()> {
    let (report, name) = (&bench.report, &workload.name);
    let transactions = if with_updates { &workload.transactions[..] } else { &[] };
    let reported = built.run(&workload.before(), bench.options.workers, transactions)?;
    report.record("flowlog.load", name, reported.number("load")?);
    report.record("flowlog.first", name, built.seconds + reported.number("load")?);
    report.record("flowlog.peak", name, reported.number("peak")?);
    if with_updates {
        report.record_latencies("flowlog", name, &reported.numbers("update"));
        report.record("flowlog.settled", name, reported.number("settled")?);
    }
    for input in ["before", "after"] {
        reported.digests(input).for_each(|it| check_digest(bench, workload, input, "flowlog", it));
    }
    Ok(())
}

pub(super) fn check_sizes(
    bench: &Bench,
    workload: &Workload,
    daemon: &Daemon,
    input: &str,
    engine: &str,
) -> Result<()> {
    let sizes = daemon.sizes()?;
    for (_, output) in workload.program.outputs() {
        let size = sizes.get(&output.name).context("an output is missing from the status")?;
        bench.report.answer(size_of(workload, input, &output.name), engine, size.to_string());
    }
    Ok(())
}

fn check_rows(bench: &Bench, workload: &Workload, daemon: &Daemon, input: &str) -> Result<()> {
    for (_, output) in workload.program.outputs() {
        let mut digest = Digest::default();
        daemon.rows(&output.name, |line| digest.add(&[&line], 1))?;
        check_digest(bench, workload, input, "tidelog", (&output.name, &digest.to_string()));
    }
    Ok(())
}
