//! `worker`: one more process of a cluster.

use std::path::{Path, PathBuf};

use anyhow::{bail, ensure};
use tidelog_dataflow::{Cluster, serve_worker};
use tidelog_formats::{Encoding, read_text};

use crate::exit::Exit;
use crate::functors::LibraryArgs;
use crate::log::LogArgs;

const SECRET: &str = "TIDELOG_CLUSTER_SECRET";

/// Lend this machine's memory and cores to a daemon that runs with --hosts
///
/// A worker keeps nothing on disk, and gets the program, the facts and its number of threads from
/// process 0. Every process needs the same hosts file and the same TIDELOG_CLUSTER_SECRET, and loads
/// its own libraries of functors.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog worker --hosts hosts.txt --process 1")]
pub(crate) struct Args {
    /// The cluster's processes, one host:port a line; the first is the daemon
    #[arg(long, value_name = "FILE")]
    hosts: PathBuf,
    /// Which of them this is, counting from 0
    #[arg(long, value_name = "N")]
    process: usize,
    /// Taken so that one command line can serve every process.
    #[arg(short, long, hide = true)]
    jobs: Option<String>,
    #[command(flatten)]
    libraries: LibraryArgs,
    #[command(flatten)]
    log: LogArgs,
}

pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    args.log.start();
    args.libraries.load()?;
    let cluster = cluster(&args.hosts, &args.libraries)?;
    let (count, file) = (cluster.hosts.len(), args.hosts.display());
    if !(1..count).contains(&args.process) {
        bail!(Exit::Usage(format!(
            "--process must be above 0, which is `tidelog serve`, and below {count}, the number of hosts in {file}"
        )));
    }
    if args.jobs.is_some() {
        tracing::warn!("-j is ignored: every process has as many threads as `tidelog serve -j`");
    }
    let ready = || tracing::info!("waiting for process 0 on {}", cluster.hosts[args.process]);
    Err(serve_worker(&cluster, args.process, ready).into())
}

/// Reads a hosts file, in which blank lines and `#` comments do not count.
pub(crate) fn cluster(path: &Path, libraries: &LibraryArgs) -> anyhow::Result<Cluster> {
    let Some(secret) = std::env::var(SECRET).ok().filter(|secret| !secret.is_empty()) else {
        bail!(Exit::Usage(format!("--hosts needs {SECRET}, set alike for every process")));
    };
    let (mut hosts, file) = (Vec::new(), path.display());
    for (number, line) in (1..).zip(read_text(path, Encoding::default())?.lines()) {
        let address = line.split('#').next().unwrap_or_default().trim().to_owned();
        if address.is_empty() {
            continue;
        }
        let is_valid = address.rsplit_once(':').is_some_and(|(host, port)| {
            !host.is_empty()
                && !host.contains(char::is_whitespace)
                && port.parse().is_ok_and(|it: u16| it > 0)
        });
        ensure!(is_valid, "{file}, line {number}: expected host:port, found {address:?}");
        ensure!(!hosts.contains(&address), "{file}, line {number}: {address:?} is listed twice");
        hosts.push(address);
    }
    ensure!(!hosts.is_empty(), "{file} lists no host");
    // Processes whose functors have different widths would derive different rows, so they must not connect.
    Ok(Cluster { hosts, secret: if libraries.is_wide() { secret + "\0wide" } else { secret } })
}
