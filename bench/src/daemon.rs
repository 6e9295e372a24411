//! A `tidelog serve` on a store of its own, stopped when dropped.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::Bench;
use crate::http::{Connection, Request};

pub(crate) struct Daemon {
    process: Process,
    command: Command,
    folder: TempDir,
    pub address: SocketAddr,
    /// From the start of the process to its `listening on` line.
    pub ready_seconds: f64,
}

struct Process(Child);

impl Process {
    fn stop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.stop();
    }
}

impl Daemon {
    pub(crate) fn start(
        bench: &Bench,
        program: &str,
        facts: Option<&Path>,
        workers: usize,
    ) -> Result<Self> {
        Self::start_with(bench, program, workers, Duration::MAX, |command| {
            if let Some(facts) = facts {
                command.arg("-F").arg(facts);
            }
        })
    }

    /// Fails if it is not ready within `patience`. `extend` adds arguments for the first start. A
    /// restart has none of them.
    pub(crate) fn start_with(
        bench: &Bench,
        program: &str,
        workers: usize,
        patience: Duration,
        extend: impl FnOnce(&mut Command),
    ) -> Result<Self> {
        let folder = tempfile::tempdir_in(&bench.scratch)?;
        let file = folder.path().join("program.dl");
        std::fs::write(&file, program)?;
        let (mut first, command) =
            (serve(bench, folder.path(), workers)?, serve(bench, folder.path(), workers)?);
        extend(first.arg(file));
        let (process, address, ready_seconds) = launch(&mut first, folder.path(), patience)?;
        Ok(Self { process, command, folder, address, ready_seconds })
    }

    /// Runs in `home`, on its `facts` folder. `arguments` name the program, and a restart has them too.
    pub(crate) fn start_in(bench: &Bench, home: &Path, arguments: &[&str]) -> Result<Self> {
        let folder = tempfile::tempdir_in(&bench.scratch)?;
        let mut command = serve(bench, folder.path(), bench.options.workers)?;
        command.current_dir(home).args(arguments).args(["-F", "facts"]);
        let (process, address, ready_seconds) = launch(&mut command, folder.path(), Duration::MAX)?;
        Ok(Self { process, command, folder, address, ready_seconds })
    }

    /// Kills it, and starts it again from its store alone.
    pub(crate) fn restart(&mut self) -> Result<()> {
        self.process.stop();
        (self.process, self.address, self.ready_seconds) =
            launch(&mut self.command, self.folder.path(), Duration::MAX)?;
        Ok(())
    }

    pub(crate) fn connect(&self) -> Result<Connection> {
        Connection::open(self.address)
    }

    pub(crate) fn status(&self) -> Result<Value> {
        let mut connection = self.connect()?;
        connection.call(&Request::get("/v1/status", &[]))?;
        connection.json()
    }

    pub(crate) fn version(&self) -> Result<u64> {
        self.status()?["version"].as_u64().context("the status has no version")
    }

    /// Each relation's number of rows.
    pub(crate) fn sizes(&self) -> Result<HashMap<String, u64>> {
        let status = self.status()?;
        let size = |it: &Value| Some((it["name"].as_str()?.to_owned(), it["rows"].as_u64()?));
        let sizes = status["relations"].as_array().and_then(|all| all.iter().map(size).collect());
        sizes.context("the status has no relations")
    }

    /// Gives each row of a relation to `visit`, as a tab-separated line.
    pub(crate) fn rows(&self, relation: &str, mut visit: impl FnMut(&str)) -> Result<()> {
        let mut query = Command::new(self.command.get_program());
        query.args(["query", relation, "--format", "tsv", "--url"]);
        query.arg(format!("http://{}", self.address));
        let mut query = Process(query.stdout(Stdio::piped()).spawn()?);
        let mut rows = BufReader::new(query.0.stdout.take().expect("piped above"));
        let mut line = String::new();
        while rows.read_line(&mut line)? > 0 {
            if line.contains('\\') {
                line = line.replace("\\\\", "\\");
            }
            visit(line.trim_end_matches('\n'));
            line.clear();
        }
        ensure!(query.0.wait()?.success(), "`tidelog query {relation}` failed");
        Ok(())
    }

    pub(crate) fn resident_bytes(&self) -> Result<f64> {
        self.memory("VmRSS")
    }

    pub(crate) fn peak_bytes(&self) -> Result<f64> {
        self.memory("VmHWM")
    }

    fn memory(&self, field: &str) -> Result<f64> {
        Ok(harness::memory(self.process.0.id(), field).context("the daemon is gone")? as f64)
    }

    /// The time that its threads have run.
    pub(crate) fn processor_seconds(&self) -> Result<f64> {
        /// `USER_HZ`, which is the same on every Linux.
        const TICKS: f64 = 100.0;
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.process.0.id()))?;
        let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        let ticks: Result<f64, _> = fields.skip(11).take(2).map(str::parse::<f64>).sum();
        Ok(ticks? / TICKS)
    }

    pub(crate) fn disk_bytes(&self) -> f64 {
        size(&self.folder.path().join("data")) as f64
    }
}

fn serve(bench: &Bench, folder: &Path, workers: usize) -> Result<Command> {
    let mut command = Command::new(std::path::absolute(&bench.tidelog)?);
    command.args(["serve", "--listen", "127.0.0.1:0", "-j", &workers.to_string()]);
    command.arg("--data").arg(folder.join("data")).args(&bench.options.serve_arg);
    command.env_remove("TIDELOG_TOKEN");
    Ok(command)
}

fn launch(
    command: &mut Command,
    folder: &Path,
    patience: Duration,
) -> Result<(Process, SocketAddr, f64)> {
    let log = folder.join("log");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(File::create(&log)?);
    let start = Instant::now();
    let child = command.spawn().with_context(|| command.get_program().display().to_string())?;
    let mut process = Process(child);
    let stdout = BufReader::new(process.0.stdout.take().expect("piped above"));
    // A pipe has no read timeout. The thread ends with the process.
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || {
        for line in stdout.lines().map_while(Result::ok) {
            let _ = sender.send((line, start.elapsed().as_secs_f64()));
        }
    });
    let (line, seconds) = match receiver.recv_timeout(patience) {
        Err(mpsc::RecvTimeoutError::Timeout) => bail!("it was not ready in {patience:?}"),
        first => first.unwrap_or_default(),
    };
    match line.strip_prefix("listening on http://") {
        Some(address) => Ok((process, address.parse()?, seconds)),
        None => {
            bail!("it did not start:\n{}", crate::process::tail(&std::fs::read_to_string(log)?))
        }
    }
}

/// The bytes allocated under `path`. Files may come and go meanwhile.
fn size(path: &Path) -> u64 {
    use std::os::unix::fs::MetadataExt;
    match path.read_dir() {
        Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |file| file.blocks() * 512),
    }
}
