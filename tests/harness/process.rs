//! A command to run, a running process, and what it left.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use super::{DEADLINE, Sandbox, eventually};

#[must_use]
pub(crate) struct Call {
    command: Command,
    sandbox: Sandbox,
    input: Vec<u8>,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    /// `None` if a signal ended it.
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Call {
    pub(super) fn new(sandbox: Sandbox, program: &str, args: &[&str]) -> Self {
        let mut command = Command::new(program);
        command.args(args).current_dir(sandbox.path(""));
        for variable in ["TIDELOG_URL", "TIDELOG_TOKEN", "TIDELOG_CACERT", "RUST_LOG"] {
            command.env_remove(variable);
        }
        command.env("TIDELOG_CLUSTER_SECRET", "for tests");
        Self { command, sandbox, input: Vec::new() }
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    pub(crate) fn stdin(self, input: impl AsRef<[u8]>) -> Self {
        Self { input: input.as_ref().into(), ..self }
    }

    /// Starts it with its standard input left open.
    pub(crate) fn spawn(mut self) -> Process {
        self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let started = self.command.spawn();
        let mut child = started.unwrap_or_else(|error| panic!("{:?}: {error}", self.command));
        let stdout = lines_of(child.stdout.take().unwrap());
        let stderr = Arc::new(Mutex::new(String::new()));
        let (lines, log) = (lines_of(child.stderr.take().unwrap()), stderr.clone());
        let logger = thread::spawn(move || lines.iter().for_each(|it| *log.lock().unwrap() += &it));
        Process { child, stdout, stderr, logger: Some(logger), _sandbox: self.sandbox }
    }

    pub(crate) fn run(mut self) -> Outcome {
        let input = std::mem::take(&mut self.input);
        let mut process = self.spawn();
        let mut stdin = process.child.stdin.take().unwrap();
        // The command need not read its input.
        thread::spawn(move || stdin.write_all(&input));
        process.wait()
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        self.exits(0).stdout
    }

    /// The standard error of a command that must end in status 1.
    #[track_caller]
    pub(crate) fn refused(self) -> String {
        self.exits(1).stderr
    }

    #[track_caller]
    pub(crate) fn exits(self, status: i32) -> Outcome {
        let command = format!("{:?}", self.command.get_args().collect::<Vec<_>>());
        let outcome = self.run();
        let Outcome { stdout, stderr, .. } = &outcome;
        assert_eq!(outcome.status, Some(status), "{command}\n{stdout}\n{stderr}");
        outcome
    }
}

/// Each line with its line end, as it arrives.
pub(super) fn lines_of(source: impl Read + Send + 'static) -> Receiver<String> {
    let (sender, receiver) = channel();
    thread::spawn(move || {
        let (mut source, mut line) = (BufReader::new(source), Vec::new());
        while source.read_until(b'\n', &mut line).is_ok_and(|count| count > 0)
            && sender.send(String::from_utf8_lossy(&line).into()).is_ok()
        {
            line.clear();
        }
    });
    receiver
}

/// The next line without its line end, or `None` at the end of the stream.
#[track_caller]
pub(super) fn next_line(lines: &Receiver<String>) -> Option<String> {
    match lines.recv_timeout(DEADLINE) {
        Ok(line) => Some(line.trim_end_matches('\n').into()),
        Err(RecvTimeoutError::Disconnected) => None,
        Err(RecvTimeoutError::Timeout) => panic!("timed out waiting for a line"),
    }
}

/// Killed when dropped. If the test is failing by then, its standard error is shown.
pub(crate) struct Process {
    child: Child,
    stdout: Receiver<String>,
    stderr: Arc<Mutex<String>>,
    logger: Option<JoinHandle<()>>,
    _sandbox: Sandbox,
}

impl Process {
    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    /// Writes to its standard input.
    pub(crate) fn send(&mut self, text: &str) {
        self.child.stdin.as_mut().unwrap().write_all(text.as_bytes()).unwrap();
    }

    /// The next line of its standard output, or `None` once that is closed.
    #[track_caller]
    pub(crate) fn next_line(&mut self) -> Option<String> {
        next_line(&self.stdout)
    }

    /// Its standard error so far.
    pub(crate) fn stderr(&self) -> String {
        self.stderr.lock().unwrap().clone()
    }

    /// Sends a signal, named as in `TERM`, `INT` or `STOP`.
    pub(crate) fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    pub(crate) fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// `kill -9`, and waits until it is gone.
    pub(crate) fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Closes its standard input and waits for it to end. Lines already taken are not repeated.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> Outcome {
        self.child.stdin = None;
        eventually("the process to end", || self.has_ended());
        let status = self.child.wait().unwrap().code();
        let stdout = self.stdout.iter().collect();
        self.logger.take().map(JoinHandle::join);
        Outcome { status, stdout, stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- standard error of process {}:\n{}", self.id(), self.stderr());
        }
    }
}
