//! Runs one page's commands.

use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs};

use super::page::shows;
use crate::harness::{Call, DEADLINE, Process, Sandbox, binary, eventually};

/// What pages call their daemon's address.
const SHOWN_ADDRESS: &str = "127.0.0.1:7646";
/// Nothing listens on port 0.
const NO_ADDRESS: &str = "127.0.0.1:0";
/// Programs that pages use, and that a machine may lack.
const TOOLS: [&str; 5] = ["curl", "jq", "sqlite3", "dot", "gzip"];

pub(super) struct Shell {
    pub(super) sandbox: Sandbox,
    daemon: Option<Job>,
    jobs: Vec<Job>,
    address: String,
    /// The `export` lines so far.
    exports: String,
}

/// A command in the background.
struct Job {
    process: Process,
    command: String,
    shown: String,
    /// The file that takes its output.
    file: String,
}

impl Shell {
    pub(super) fn new() -> Self {
        let (sandbox, address) = (Sandbox::with_examples(), NO_ADDRESS.into());
        Self { sandbox, daemon: None, jobs: Vec::new(), address, exports: String::new() }
    }

    pub(super) fn has_tools_for(&self, command: &str) -> bool {
        let mut used = command.split_whitespace().filter(|word| TOOLS.contains(word));
        used.all(|tool| self.call(&format!("command -v {tool}")).run().status == Some(0))
    }

    pub(super) fn compile(&self, text: &str) -> Result<(), String> {
        self.sandbox.write(".fence.dl", text);
        let outcome = self.sandbox.tidelog(&["check", ".fence.dl"]).run();
        if outcome.status == Some(0) { Ok(()) } else { Err(outcome.stderr) }
    }

    pub(super) fn run(&mut self, command: &str, shown: &str) -> Result<(), String> {
        let command = command.replace("cargo run --release --", "tidelog");
        let command = command.split(" # ").next().unwrap().trim_end();
        let fails = shown.lines().any(|line| line.starts_with("error"));
        if command.starts_with("export ") {
            self.exports += &format!("{command}\n");
            return Ok(());
        }
        if command.contains("tidelog serve") && !command.contains("--help") {
            let listen = if command.contains("--listen") { "" } else { " --listen 127.0.0.1:0" };
            let command = command.trim_end_matches('&').replace(SHOWN_ADDRESS, NO_ADDRESS) + listen;
            return if fails {
                self.wait_for(&command, shown, true)
            } else {
                self.serve(&command, shown)
            };
        }
        let command =
            command.replace(SHOWN_ADDRESS, &self.address).replace("localhost:7646", &self.address);
        let Some(command) = command.strip_suffix('&') else {
            return self.wait_for(&command, shown, fails);
        };
        let job = self.start(command, shown, &format!(".job{}", self.jobs.len()), "2>&1");
        if command.contains("subscribe") && !command.contains("--since") && !shown.is_empty() {
            eventually("a subscription to open", || !self.output(&job).is_empty());
        }
        self.jobs.push(job);
        Ok(())
    }

    pub(super) fn check_background(&self) -> Result<(), String> {
        self.jobs.iter().try_for_each(|job| self.await_output(job))
    }

    fn wait_for(&self, command: &str, shown: &str, fails: bool) -> Result<(), String> {
        let outcome = self.call(&format!("exec 2>&1\n{command}")).run();
        let output = outcome.stdout.replace(&self.address, SHOWN_ADDRESS);
        let lenient = fails
            && (command.contains("curl") || command.contains('|') || command.contains("repl"));
        if (lenient || fails == (outcome.status != Some(0))) && shows(shown, &output) {
            return Ok(());
        }
        Err(format!(
            "$ {command}\nended in {:?}, and printed\n{output}instead of\n{shown}",
            outcome.status
        ))
    }

    fn serve(&mut self, command: &str, shown: &str) -> Result<(), String> {
        self.daemon = None;
        let mut job = self.start(command, shown, ".daemon", "");
        eventually("the daemon to listen", || {
            self.output(&job).contains('\n') || job.process.has_ended()
        });
        let output = self.sandbox.read(&job.file);
        let Some((_, address)) = output.lines().next().and_then(|line| line.split_once("://"))
        else {
            return Err(format!("$ {command}\ndid not start:\n{}", job.process.wait().stderr));
        };
        self.address = address.into();
        self.await_output(&job)?;
        self.daemon = Some(job);
        Ok(())
    }

    fn start(&self, command: &str, shown: &str, file: &str, errors: &str) -> Job {
        self.sandbox.write(file, "");
        let process = self.call(&format!("exec >{file} {errors}\nexec env {command}")).spawn();
        Job { process, command: command.into(), shown: shown.into(), file: file.into() }
    }

    fn output(&self, job: &Job) -> String {
        let bytes = fs::read(self.sandbox.path(&job.file)).unwrap();
        String::from_utf8_lossy(&bytes).replace(&self.address, SHOWN_ADDRESS)
    }

    /// Waits until the job's output starts with what the page shows.
    fn await_output(&self, job: &Job) -> Result<(), String> {
        let (start, Job { command, shown, .. }) = (Instant::now(), job);
        while !shows(&format!("{shown}...\n"), &self.output(job)) {
            if start.elapsed() > DEADLINE / 4 {
                return Err(format!(
                    "$ {command}\nprinted\n{}instead of\n{shown}",
                    self.output(job)
                ));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn call(&self, script: &str) -> Call {
        let binaries = Path::new(binary()).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), env::var("PATH").unwrap_or_default());
        let call = self.sandbox.call("sh", &["-c", &format!("{}{script}", self.exports)]);
        call.env("PATH", path)
            .env("no_proxy", "*")
            .env("TIDELOG_URL", format!("http://{}", self.address))
    }
}
