//! Bars on the terminal that show how far a file has been read, or a program evaluated.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tidelog_dataflow::{Engine, Progress};
use tidelog_formats::{Encoding, Error, Text};

use crate::program::{is_stdin, name};

/// How many of a file's own bytes have been read. Clones share the count.
#[derive(Clone, Default)]
pub(crate) struct Offset(Arc<AtomicU64>);

impl Offset {
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

struct Counted(Box<dyn Read + Send>, Offset);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.0.fetch_add(count as u64, Ordering::Relaxed);
        Ok(count)
    }
}

/// Opens a file, or for `-` standard input. The bar counts its bytes, is drawn only if standard
/// error is a terminal, and goes when it is dropped.
pub(crate) fn open(path: &Path, encoding: Encoding) -> Result<(Text, Offset, ProgressBar), Error> {
    let named = |error: Error| error.in_file(name(path));
    let (source, length): (Box<dyn Read + Send>, _) = if is_stdin(path) {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path).map_err(|error| named(error.into()))?;
        let length = file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
        (Box::new(file), length)
    };
    let offset = Offset::default();
    let text = Text::new(Counted(source, offset.clone()), encoding).map_err(named)?;
    let (bar, template) = match length {
        Some(length) => (ProgressBar::new(length), "{bar:30} {percent:>3}%  {msg}  {eta} left"),
        None => (ProgressBar::no_length(), "{spinner} {bytes}  {msg}"),
    };
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    Ok((text, offset, bar))
}

/// Does `work`, which prepares a program. If that takes long and standard error is a terminal, a bar counts its strata.
pub(crate) fn evaluating<T>(engine: &Engine, work: impl FnOnce() -> T) -> T {
    const DELAY: Duration = Duration::from_secs(1);
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} strata  {elapsed}  {wide_msg}");
    let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));
    if bar.is_hidden() {
        return work();
    }
    let (working, finished) = mpsc::channel::<()>();
    let draw = move || {
        let mut wait = DELAY;
        while finished.recv_timeout(wait) == Err(mpsc::RecvTimeoutError::Timeout) {
            let Progress { done, strata, relation, recursion } = engine.progress();
            let recursion = recursion.map(|(stage, rows)| format!(", round {stage}, {rows} rows"));
            bar.update(|state| {
                state.set_len(strata as u64);
                state.set_pos(done as u64);
            });
            bar.set_message(relation + &recursion.unwrap_or_default());
            wait = DELAY / 5;
        }
        bar.finish_and_clear();
    };
    std::thread::scope(|scope| {
        // With no thread to be had, there is no bar.
        _ = std::thread::Builder::new().spawn_scoped(scope, draw);
        let _working = working;
        work()
    })
}
