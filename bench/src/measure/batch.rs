//! One evaluation from files: `tidelog run` beside compiled Soufflé and Ascent.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use harness::Digest;

use super::{check_digest, rows_of, size_of};
use crate::Bench;
use crate::peers::{Built, Peer};
use crate::process::{self, Caps};
use crate::workload::Workload;

pub(super) fn measure(bench: &Bench, workload: &Workload) -> Result<()> {
    let (report, name) = (&bench.report, &workload.name);
    let program = bench.scratch.path().join("printsize.dl");
    std::fs::write(&program, workload.program.to_souffle(".printsize"))?;
    let souffle = bench.peers.get(Peer::Souffle, &workload.name);
    let mut compiled = souffle;
    for _ in 0..bench.options.repeats {
        let mut run = Command::new(&bench.tidelog);
        run.arg("run").arg(&program);
        report.record("run", name, sizes(bench, workload, &mut run, "tidelog run", Caps::NONE)?);

        let Some(built) = compiled else { continue };
        match sizes(bench, workload, &mut Command::new(&built.binary), "souffle", built.caps) {
            Ok(seconds) => {
                report.record("souffle.run", name, seconds);
                report.record("souffle.first", name, built.seconds + seconds);
            }
            Err(error) => {
                report.left_out(Peer::Souffle, name, &error);
                compiled = None;
            }
        }
    }
    if let Some(Err(error)) =
        bench.peers.get(Peer::Ascent, &workload.name).map(|it| ascent(bench, workload, it))
    {
        report.left_out(Peer::Ascent, name, &error);
    }
    if let Some(Err(error)) = souffle.map(|it| interpreted(bench, workload, &program, it.caps)) {
        report.left_out(Peer::Souffle, name, &error.context("its interpreter"));
    }
    Ok(())
}

/// Times a command that takes Soufflé's flags and prints each output's size.
fn sizes(
    bench: &Bench,
    workload: &Workload,
    command: &mut Command,
    engine: &str,
    caps: Caps,
) -> Result<f64> {
    command.arg("-F").arg(workload.before()).arg(format!("-j{}", bench.options.workers));
    let finished = process::run(command, "", caps)?;
    let sizes: Vec<_> = finished.output.lines().filter_map(|it| it.split_once('\t')).collect();
    ensure!(sizes.len() == workload.program.outputs().count(), "it printed {:?}", finished.output);
    for (relation, size) in sizes {
        bench.report.answer(size_of(workload, "before", relation), engine, size.into());
    }
    Ok(finished.seconds)
}

/// Its parallel form is often the slower one, so both are tried and the faster is repeated.
fn ascent(bench: &Bench, workload: &Workload, built: &Built) -> Result<()> {
    let run = |workers| -> Result<f64> {
        let reported = built.run(&workload.before(), workers, &[])?;
        reported
            .digests("before")
            .for_each(|it| check_digest(bench, workload, "before", "ascent", it));
        reported.number("load")
    };
    let (serial, parallel) = (run(1)?, run(bench.options.workers)?);
    let workers = if serial < parallel { 1 } else { bench.options.workers };
    for repeat in 0..bench.options.repeats {
        let seconds = if repeat == 0 { serial.min(parallel) } else { run(workers)? };
        bench.report.record("ascent.run", &workload.name, seconds);
        bench.report.record("ascent.first", &workload.name, built.seconds + seconds);
    }
    Ok(())
}

/// Soufflé's quickest way to a first answer. It also evaluates `after` if only one engine has.
fn interpreted(bench: &Bench, workload: &Workload, printsize: &Path, caps: Caps) -> Result<()> {
    let seconds = sizes(bench, workload, Command::new("souffle").arg(printsize), "souffle", caps)?;
    bench.report.record("souffle.interpreted", &workload.name, seconds);

    let outputs = || workload.program.outputs().map(|(_, output)| &output.name);
    if outputs().any(|name| bench.report.answers(&rows_of(workload, "after", name)) == 1) {
        let out = tempfile::tempdir_in(&bench.scratch)?;
        let mut souffle = Command::new("souffle");
        souffle.arg(workload.folder.join("program.dl")).arg(format!("-j{}", bench.options.workers));
        souffle.arg("-F").arg(workload.folder.join("after")).arg("-D").arg(out.path());
        process::run(&mut souffle, "", caps)?;
        for name in outputs() {
            let mut digest = Digest::default();
            let rows = std::fs::read_to_string(out.path().join(format!("{name}.csv")))?;
            rows.lines().for_each(|line| digest.add(&[&line], 1));
            check_digest(bench, workload, "after", "souffle", (name, &digest.to_string()));
        }
    }
    Ok(())
}
