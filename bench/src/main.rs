//! Runs Tidelog and its peers on a set of workloads, and prints the figures as Markdown.

mod chart;
mod daemon;
mod generate;
mod http;
mod measure;
mod peers;
mod process;
mod report;
mod shapes;
mod tables;
mod workload;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, ValueEnum};

use crate::measure::Measure;
use crate::peers::Peers;
use crate::report::Report;
use crate::shapes::{SHAPES, Shape};
use crate::workload::Workload;

/// Runs Tidelog beside FlowLog, Ascent, differential dataflow and (if it is on PATH) Soufflé.
#[derive(Parser)]
struct Options {
    /// A folder of workloads, each a folder of program.dl, before/, changes.jsonl and after/
    /// [default: the standard ones, generated in the cache]
    folder: Option<PathBuf>,
    /// The tidelog binary, built with --release
    #[arg(long, value_name = "FILE", required_unless_present_any = ["build_only", "generate"])]
    tidelog: Option<PathBuf>,
    /// Only these workloads
    #[arg(long, short, value_name = "NAME", value_delimiter = ',')]
    workloads: Vec<String>,
    /// Only these measures
    #[arg(long, short, value_name = "NAME", value_delimiter = ',')]
    measures: Vec<Measure>,
    /// Only these shapes
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    #[arg(value_parser = SHAPES.map(|shape| shape.name))]
    shapes: Vec<String>,
    /// Leave out a measure, a peer (flowlog, ascent, souffle, differential), or one on one workload
    /// or shape (flowlog:NAME)
    #[arg(long, value_name = "WHAT", value_delimiter = ',')]
    skip: Vec<String>,
    /// Show these workloads, but leave them out of the geometric means
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    not_in_means: Vec<String>,
    /// A folder of the same workloads at a larger scale [default: with no FOLDER, generated at ten
    /// times the scale]
    #[arg(long, value_name = "FOLDER")]
    scaled: Option<PathBuf>,
    /// A folder of other people's programs for `analyses`, each a folder of analysis.json and facts/
    #[arg(long, value_name = "FOLDER")]
    analyses: Option<PathBuf>,
    /// Write the standard workloads to this folder and stop
    #[arg(long, value_name = "FOLDER", conflicts_with = "folder")]
    generate: Option<PathBuf>,
    #[command(flatten)]
    data: generate::Parameters,
    /// Worker threads for every engine
    #[arg(long, short = 'j', default_value_t = 2)]
    workers: usize,
    /// Runs of `load`, `update`, `run`, `rules` and `shapes`, of which the median is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    repeats: u16,
    /// Transactions in the soak
    #[arg(long, value_name = "N", default_value_t = 2_000_000)]
    soak_transactions: usize,
    /// Give up a shape whose start, or whose requests together, take longer than this
    #[arg(long, value_name = "SECONDS", default_value_t = 40)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..))]
    shape_time: u32,
    /// Stop a peer that holds more memory than this
    #[arg(long, value_name = "MB", default_value_t = 4000)]
    peer_memory: u64,
    /// Stop a peer that runs longer than this
    #[arg(long, value_name = "SECONDS", default_value_t = 60)]
    peer_time: u64,
    /// Pass an argument on to `tidelog serve`
    #[arg(long, value_name = "ARGUMENT", allow_hyphen_values = true)]
    serve_arg: Vec<String>,
    /// Where the peers' builds and the generated workloads are kept, and the stores while they run
    /// [default: bench/target/cache]
    #[arg(long, value_name = "FOLDER", env = "TIDELOG_BENCH_CACHE")]
    cache: Option<PathBuf>,
    /// Build the peers again, to time their compilers afresh
    #[arg(long)]
    rebuild: bool,
    /// Build the peers and stop
    #[arg(long)]
    build_only: bool,
    /// Write a chart of the ratios to the peers
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
    /// Write every figure, unrounded
    #[arg(long, value_name = "FILE.json")]
    json: Option<PathBuf>,
}

impl Options {
    fn skips(&self, what: &str, workload: &str) -> bool {
        self.skip.iter().any(|skip| skip == what || *skip == format!("{what}:{workload}"))
    }

    fn wants(&self, measure: Measure, workload: &str) -> bool {
        (self.measures.is_empty() || self.measures.contains(&measure))
            && !self.skips(&measure.name(), workload)
    }

    fn wants_shape(&self, shape: &Shape) -> bool {
        (self.shapes.is_empty() || self.shapes.iter().any(|name| name == shape.name))
            && self.wants(Measure::Shapes, shape.name)
    }

    /// The standard workloads that were asked for.
    fn standard_workloads(&self) -> Vec<String> {
        if self.workloads.is_empty() { generate::names(&self.data) } else { self.workloads.clone() }
    }
}

/// What every measure is given.
struct Bench {
    options: Options,
    tidelog: PathBuf,
    /// In the cache rather than in `/tmp`, which may be memory, where a sync costs nothing.
    scratch: tempfile::TempDir,
    peers: Peers,
    report: Report,
}

fn main() -> Result<ExitCode> {
    let mut options = Options::parse();
    if let Some(folder) = &options.generate {
        generate::write(folder, &options.standard_workloads(), &options.data)?;
        return Ok(ExitCode::SUCCESS);
    }
    let default_cache = || concat!(env!("CARGO_MANIFEST_DIR"), "/target/cache").into();
    let cache = std::path::absolute(options.cache.clone().unwrap_or_else(default_cache))?;
    std::fs::create_dir_all(&cache).with_context(|| cache.display().to_string())?;

    let report = Report::new(options.not_in_means.clone());
    let workloads = match &options.folder {
        Some(folder) => Workload::read_all(folder, &options.workloads)?,
        None => generated(&mut options, &cache, &report)?,
    };
    let peers = Peers::build(&options, &workloads, &cache, &report);
    let Some(tidelog) = options.tidelog.clone().filter(|_| !options.build_only) else {
        return Ok(report.exit_code());
    };
    // Each subscriber is a socket here, and another in the daemon, which inherits the limit.
    rlimit::increase_nofile_limit(8192)?;
    let bench = Bench { options, tidelog, scratch: tempfile::tempdir_in(&cache)?, peers, report };
    measure::all(&bench, &workloads);

    let Bench { options, report, .. } = bench;
    print!("{}", report.markdown(options.workers));
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::svg(&report)).with_context(|| path.display().to_string())?;
    }
    if let Some(path) = &options.json {
        std::fs::write(path, report.json()).with_context(|| path.display().to_string())?;
    }
    Ok(report.exit_code())
}

/// Generates the workloads that some wanted measure reads. If `scale` is one, and has no folder,
/// generates that too and sets `options.scaled`.
fn generated(options: &mut Options, cache: &Path, report: &Report) -> Result<Vec<Workload>> {
    let write = |names: &[String], data: &generate::Parameters| {
        let folder = cache.join(format!("workloads/scale-{}-seed-{}", data.scale, data.seed));
        generate::write(&folder, names, data).map(|()| folder)
    };
    let is_read = |name: &str| {
        let mut measures = Measure::value_variants().iter();
        measures.any(|&measure| measure.reads_workloads() && options.wants(measure, name))
    };
    if options.workloads.is_empty() && options.data.debian.is_none() && is_read("debian") {
        report.note("debian is left out: no --debian names its index.".into());
    }
    let mut names = options.standard_workloads();
    names.retain(|name| is_read(name));
    let folder = write(&names, &options.data)?;
    let workloads = names.iter().map(|name| Workload::read(&folder.join(name))).collect();

    if options.scaled.is_none() && !options.build_only {
        // Debian has one size.
        names.retain(|name| name != "debian" && options.wants(Measure::Scale, name));
        options.scaled = Some(write(&names, &options.data.ten_times())?);
    }
    workloads
}
