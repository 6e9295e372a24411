//! Runs a command to its end, timed, under caps on its time and memory.

use std::io::{Seek, Write};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

#[derive(Clone, Copy)]
pub(crate) struct Caps {
    pub seconds: u64,
    pub megabytes: u64,
}

impl Caps {
    pub(crate) const NONE: Self = Self { seconds: u64::MAX, megabytes: u64::MAX };
}

pub(crate) struct Finished {
    pub seconds: f64,
    pub output: String,
    /// Its resident high-water mark, when that was last read.
    pub peak_bytes: f64,
}

pub(crate) fn run(command: &mut Command, input: &str, caps: Caps) -> Result<Finished> {
    let (mut stdin, mut stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
    stdin.write_all(input.as_bytes())?;
    stdin.rewind()?;
    command.stdin(stdin).stdout(Stdio::piped()).stderr(stderr.try_clone()?);

    let start = Instant::now();
    let mut child = command.spawn().with_context(|| command.get_program().display().to_string())?;
    let stdout = child.stdout.take().expect("piped above");
    // The end of its output wakes this thread at once; memory needs only a look now and then.
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || sender.send(std::io::read_to_string(stdout)));
    let mut peak = 0;
    let output = loop {
        match receiver.recv_timeout(Duration::from_millis(20)) {
            Err(RecvTimeoutError::Timeout) => {}
            output => break output??,
        }
        peak = peak.max(harness::memory(child.id(), "VmHWM").unwrap_or(0));
        let megabytes = harness::memory(child.id(), "VmRSS").unwrap_or(0) / 1_000_000;
        let passed = if megabytes > caps.megabytes {
            format!("{} MB", caps.megabytes)
        } else if start.elapsed().as_secs() >= caps.seconds {
            format!("{} s", caps.seconds)
        } else {
            continue;
        };
        child.kill()?;
        child.wait()?;
        bail!("stopped at {passed}");
    };
    let status = child.wait()?;
    let seconds = start.elapsed().as_secs_f64();
    stderr.rewind()?;
    ensure!(status.success(), "{status}\n{}", tail(&std::io::read_to_string(stderr)?));
    Ok(Finished { seconds, output, peak_bytes: peak as f64 })
}

/// The end of a log, for an error message.
pub(crate) fn tail(log: &str) -> String {
    let lines: Vec<&str> = log.lines().collect();
    lines[lines.len().saturating_sub(30)..].join("\n")
}
