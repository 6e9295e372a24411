//! Loads one shape's facts into its hand-written dataflow, then applies the transactions on
//! standard input. The shape's name is the last argument.

mod shapes;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use differential_dataflow::input::{Input, InputSession};
use harness::{Digest, report};
use timely::dataflow::ProbeHandle;
use timely::worker::Worker;

use crate::shapes::{Row, Shape};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Long enough that a worker seldom parks within an update. One that never parked would make the
/// others wait for a time slice whenever they share a core.
const IDLE_SPIN: Duration = Duration::from_micros(200);

/// A row of the view, the version that changed it, and by how much. The load is version 0.
type Update = (Row, u64, isize);

fn main() {
    let (folder, workers) = harness::arguments();
    let name = std::env::args().nth(3).expect("a shape's name");
    let shape = shapes::named(&name).expect("an ordered shape");
    let changes = std::io::read_to_string(std::io::stdin()).expect("changes on standard input");

    let mut config = timely::Config::process(workers);
    config.worker = config.worker.idle_spin(IDLE_SPIN);
    let start = Instant::now();
    let workers = timely::execute(config, move |worker| {
        let mut dataflow = Dataflow::new(worker, &shape);
        dataflow.load(worker, &folder);
        if worker.index() == 0 {
            harness::report_load(start);
        }
        let times: Vec<Duration> = harness::transactions(&changes)
            .map(|transaction| dataflow.apply(worker, &transaction))
            .collect();
        if worker.index() == 0 {
            times.iter().for_each(|time| report("update", time.as_secs_f64()));
        }
        dataflow.updates.take()
    });
    let updates = workers.expect("the workers start").join().into_iter();
    let updates: Vec<Vec<Update>> = updates.flat_map(|own| own.expect("a worker's end")).collect();

    for (key, last_version) in [("before", 0), ("after", u64::MAX)] {
        let mut digest = Digest::default();
        for (row, _, diff) in updates.iter().flatten().filter(|update| update.1 <= last_version) {
            let cells = row.each_ref().map(|cell| cell as &dyn Display);
            digest.add(&cells[..shape.columns], *diff as i32);
        }
        report(key, format_args!("{} {digest}", shape.view));
    }
}

/// One worker's part of a shape's dataflow.
struct Dataflow {
    inputs: BTreeMap<&'static str, InputSession<u64, Row, isize>>,
    probe: ProbeHandle<u64>,
    version: u64,
    /// Only copied while the clock runs, and hashed at the end.
    updates: Rc<RefCell<Vec<Vec<Update>>>>,
}

impl Dataflow {
    fn new(worker: &mut Worker, shape: &Shape) -> Self {
        let (mut inputs, probe) = (BTreeMap::new(), ProbeHandle::new());
        let updates = Rc::new(RefCell::new(Vec::new()));
        let kept = Rc::clone(&updates);
        worker.dataflow(|scope| {
            let view = (shape.dataflow)(&mut |relation| {
                let (input, collection) = scope.new_collection();
                inputs.insert(relation, input);
                collection
            });
            view.inspect_batch(move |_, batch| kept.borrow_mut().push(batch.to_vec()))
                .probe_with(&probe);
        });
        Self { inputs, probe, version: 0, updates }
    }

    /// The workers take a file's lines in turn. They step as they read, so that neither the text
    /// nor the padded rows pile up.
    fn load(&mut self, worker: &mut Worker, folder: &Path) {
        let mut line = String::new();
        for (relation, input) in &mut self.inputs {
            let file = File::open(folder.join(format!("{relation}.facts"))).expect("a fact file");
            let (mut file, mut number) = (BufReader::new(file), 0);
            while file.read_line(&mut line).expect("a line of text") > 0 {
                if number % worker.peers() == worker.index() {
                    input.insert(row(line.trim_end()));
                }
                line.clear();
                number += 1;
                if number % 16_384 == 0 {
                    worker.step();
                }
            }
        }
        self.commit(worker);
    }

    /// The first worker gives the changes, and its time runs from then until the probe passes them.
    fn apply(&mut self, worker: &mut Worker, changes: &[harness::Change]) -> Duration {
        let own = if worker.index() == 0 { changes } else { &[] };
        let rows: Vec<Row> = own.iter().map(|change| row(change.cells)).collect();
        let start = Instant::now();
        for (change, row) in own.iter().zip(rows) {
            let input = self.inputs.get_mut(change.relation).expect("an input of the shape");
            input.update(row, if change.insert { 1 } else { -1 });
        }
        self.commit(worker);
        start.elapsed()
    }

    fn commit(&mut self, worker: &mut Worker) {
        self.version += 1;
        for input in self.inputs.values_mut() {
            input.advance_to(self.version);
            input.flush();
        }
        worker.step_or_park_while(None, || self.probe.less_than(&self.version));
    }
}

fn row(line: &str) -> Row {
    let mut row = Row::default();
    for (cell, text) in row.iter_mut().zip(line.split('\t')) {
        *cell = text.parse().or_else(|_| text.parse().map(f64::to_bits)).expect("a number");
    }
    row
}
