//! The two places where a job can run: the calling thread, or the worker threads.
//!
//! Both render the same dataflow over the same arrangements. The calling thread is a timely worker
//! that owns every shard, so a small transaction wakes no thread and waits for none. Transactions have
//! a pool of workers to themselves, and branches share the others.

use std::any::Any;
use std::cell::Cell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, OnceLock, Weak};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock};
use timely::communication::Hooks;
use timely::communication::allocator::{Allocator, ProcessBuilder, Thread};
use timely::worker::{Config, Worker};

use super::command::Run;
use crate::STACK_BYTES;
use crate::job::{Handover, Job, Linked, Work, WorkerJob};
use crate::operators::{Block, FUEL};
use crate::render::Dataflow;

/// The pools of a process. The first is for transactions.
pub(crate) const POOLS: usize = 3;
/// A parked worker looks this often whether a peer has failed.
const FAULT_INTERVAL: Duration = Duration::from_millis(100);
/// Waking a parked thread costs about this much, so a worker waits as long for its peers first.
const SPIN: Duration = Duration::from_micros(40);

/// Why an engine is broken. The first reason stands.
#[derive(Clone, Default)]
pub(crate) struct Fault(Arc<OnceLock<String>>);

impl Fault {
    pub(crate) fn set(&self, reason: String) {
        self.0.get_or_init(|| reason);
    }

    pub(crate) fn get(&self) -> Option<&String> {
        self.0.get()
    }

    /// Runs `work`, and takes a panic in it as the reason.
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        let panicked = |payload: Box<dyn Any + Send>| {
            let message = payload.downcast_ref::<String>().map(String::as_str);
            let message =
                message.or(payload.downcast_ref::<&str>().copied()).unwrap_or("no message");
            self.set(format!("a worker panicked: {message}"));
        };
        catch_unwind(AssertUnwindSafe(work)).map_err(panicked).ok()
    }
}

pub(super) struct Lanes {
    /// Each is locked while it runs a job. Outside a cluster, those of branches start when first needed.
    pools: Vec<Mutex<Option<Pool>>>,
    /// `None` in a cluster, where every job goes to a pool.
    parallel_from: Option<usize>,
}

impl Lanes {
    pub(super) fn alone(workers: usize, parallel_from: usize, fault: &Fault) -> io::Result<Self> {
        let mut pools = Vec::new();
        if workers > 1 {
            pools.push(Mutex::new(Some(Pool::alone(workers, fault)?)));
            pools.resize_with(POOLS, Mutex::default);
        }
        Ok(Self { pools, parallel_from: Some(parallel_from) })
    }

    pub(super) fn in_cluster(pools: Vec<Vec<Connect>>, fault: &Fault) -> io::Result<Self> {
        let start = |connections| Ok(Mutex::new(Some(Pool::start(connections, fault)?)));
        Ok(Self {
            pools: pools.into_iter().map(start).collect::<io::Result<_>>()?,
            parallel_from: None,
        })
    }

    /// Outside a cluster, a pool for `run` if one is free.
    fn free_pool(
        &self,
        run: &Run,
        workers: usize,
        fault: &Fault,
    ) -> Option<MutexGuard<'_, Option<Pool>>> {
        let (first, others) = self.pools.split_first()?;
        if !run.timing.is_background() {
            return Some(first.lock());
        }
        let mut pool = others.iter().find_map(Mutex::try_lock)?;
        if pool.is_none() {
            *pool = Pool::alone(workers, fault).ok();
        }
        Some(pool)
    }

    /// Runs jobs of one plan in order, and gives the output of each up to one that is stopped.
    pub(super) fn run_all(
        &self,
        jobs: &[(Arc<Job>, &Run)],
        pool: usize,
        fault: &Fault,
    ) -> Vec<Vec<Block>> {
        let mut outputs = Vec::with_capacity(jobs.len());
        while let rest @ [(job, run), ..] = &jobs[outputs.len()..] {
            let few = self.parallel_from.map_or(0, |least| least.min(FUEL) as u64);
            let small = rest.iter().take_while(|(_, run)| run.rows < few).count();
            if small < 2 {
                outputs.push(self.run(job, run, (pool, false), fault));
                job.conclude();
            } else {
                let parts =
                    rest[..small].iter().map(|(job, run)| part(job, run, false, self.handover()));
                let parts: Vec<_> = parts.collect();
                outputs.extend(on_this_thread(fault, |lane| lane.run_series(&parts, fault)));
                let (job, run) = &jobs[outputs.len() - 1];
                if job.is_interrupted() {
                    let more = job.resume().then(|| self.run(job, run, (pool, true), fault));
                    outputs
                        .last_mut()
                        .into_iter()
                        .zip(more)
                        .for_each(|(output, more)| output.extend(more));
                    job.conclude();
                }
            }
            if job.control.is_stopped() || fault.get().is_some() {
                // Only a job that is stopped itself is left unconcluded.
                outputs.truncate(jobs.iter().take_while(|(job, _)| job.is_concluded()).count());
                break;
            }
        }
        outputs
    }

    /// When the calling thread gives a recursion to a pool.
    fn handover(&self) -> Handover {
        self.parallel_from
            .filter(|_| !self.pools.is_empty())
            .map_or(Handover::Never, Handover::Above)
    }

    /// Moves a recursion between the lanes as its rounds grow and shrink. Gives the job's output. It is
    /// `resumed` if the calling thread has handed it over.
    fn run(
        &self,
        job: &Arc<Job>,
        run: &Run,
        (pool, mut resumed): (usize, bool),
        fault: &Fault,
    ) -> Vec<Block> {
        let part = |resumed, handover| part(job, run, resumed, handover);
        let Some(least) = self.parallel_from else {
            let pool = self.pools[pool].lock();
            return pool.iter().flat_map(|pool| pool.run(&part(false, Handover::Never))).collect();
        };
        let (mut output, mut is_large) = (Vec::new(), resumed || run.rows >= least as u64);
        loop {
            let pool =
                is_large.then(|| self.free_pool(run, job.router.local.len(), fault)).flatten();
            let pool = pool.as_deref().and_then(Option::as_ref);
            output.extend(match pool {
                Some(pool) => pool.run(&part(resumed, Handover::Below(least / 16))),
                None => on_this_thread(fault, |lane| {
                    let part = part(resumed, self.handover());
                    match job.work {
                        // It has no input, and may take very many small rounds.
                        Work::Resume => lane.run_series(&[part], fault).concat(),
                        _ => lane.run(part, fault),
                    }
                }),
            });
            if !job.resume() || fault.get().is_some() {
                return output;
            }
            (is_large, resumed) = (pool.is_none(), true);
        }
    }
}

fn part(job: &Arc<Job>, run: &Run, resumed: bool, handover: Handover) -> WorkerJob {
    let (shards, version) = (job.router.local.clone(), run.timing.version);
    WorkerJob { job: Arc::clone(job), shards, version, resumed, handover }
}

/// A timely worker, with the dataflows that it has rendered so far.
struct Lane {
    worker: Worker,
    /// By the address of the plan, which the weak reference keeps from being reused.
    dataflows: HashMap<usize, (Weak<Linked>, Dataflow)>,
    /// How many dataflows were alive at the last sweep.
    swept: usize,
}

impl Lane {
    fn new(worker: Worker) -> Self {
        Self { worker, dataflows: HashMap::new(), swept: 0 }
    }

    fn run(&mut self, part: WorkerJob, fault: &Fault) -> Vec<Block> {
        let (dataflow, step) = self.dataflow(&part.job.plan, fault);
        dataflow.run(part, step)
    }

    fn run_series(&mut self, parts: &[WorkerJob], fault: &Fault) -> Vec<Vec<Block>> {
        let (dataflow, step) = self.dataflow(&parts[0].job.plan, fault);
        dataflow.run_series(parts, step)
    }

    /// The dataflow of `plan`, and what steps it.
    fn dataflow<'a>(
        &'a mut self,
        plan: &Arc<Linked>,
        fault: &'a Fault,
    ) -> (&'a mut Dataflow, impl FnMut(bool) -> bool + use<'a>) {
        let address = Arc::as_ptr(plan) as usize;
        if !self.dataflows.contains_key(&address) && self.dataflows.len() >= 2 * self.swept {
            for (_, (_, dataflow)) in
                self.dataflows.extract_if(|_, rendered| rendered.0.strong_count() == 0)
            {
                self.worker.drop_dataflow(dataflow.id);
            }
            self.swept = self.dataflows.len();
        }
        let render = || (Arc::downgrade(plan), Dataflow::new(&mut self.worker, plan));
        let (_, dataflow) = self.dataflows.entry(address).or_insert_with(render);
        let worker = &mut self.worker;
        (dataflow, move |may_wait| {
            let is_sound = fault.get().is_none();
            if is_sound {
                worker.step_or_park(Some(if may_wait { FAULT_INTERVAL } else { Duration::ZERO }));
            }
            is_sound
        })
    }
}

fn on_this_thread<T>(fault: &Fault, work: impl FnOnce(&mut Lane) -> T) -> T {
    thread_local!(static LANE: Cell<Option<Lane>> = const { Cell::new(None) });
    let alone =
        || Lane::new(Worker::new(Config::default(), Allocator::Thread(Thread::default()), None));
    let mut lane = LANE.take().unwrap_or_else(alone);
    let output = work(&mut lane);
    // A lane that was interrupted still holds part of the job.
    if fault.get().is_none() {
        LANE.set(Some(lane));
    }
    output
}

/// Makes a worker's channels, on its own thread.
pub(crate) type Connect = Box<dyn FnOnce() -> Allocator + Send>;

/// The worker threads. They sleep between jobs.
struct Pool {
    /// Each gets a part, and a sender for its output.
    inboxes: Vec<Sender<(WorkerJob, Sender<Vec<Block>>)>>,
    threads: Vec<JoinHandle<()>>,
}

impl Pool {
    fn alone(workers: usize, fault: &Fault) -> io::Result<Self> {
        let builders = ProcessBuilder::new_typed_vector(workers, Hooks::default().refill, None);
        let connect =
            |builder: ProcessBuilder| Box::new(|| Allocator::Process(builder.build())) as Connect;
        Self::start(builders.into_iter().map(connect).collect(), fault)
    }

    fn start(connections: Vec<Connect>, fault: &Fault) -> io::Result<Self> {
        let mut pool = Self { inboxes: Vec::new(), threads: Vec::new() };
        let stepping = Arc::new(RwLock::new(()));
        for (number, connect) in connections.into_iter().enumerate() {
            let ((inbox, parts), fault, stepping) = (channel(), fault.clone(), stepping.clone());
            let thread = std::thread::Builder::new()
                .name(format!("worker-{number}"))
                .stack_size(STACK_BYTES);
            let work = move || _ = fault.guard(|| serve(connect(), &parts, &fault, &stepping));
            pool.threads.push(thread.spawn(work)?);
            pool.inboxes.push(inbox);
        }
        Ok(pool)
    }

    /// Gives each worker one of the part's shards, and waits for their output.
    fn run(&self, part: &WorkerJob) -> Vec<Block> {
        let (working, outputs) = channel();
        for (inbox, shard) in self.inboxes.iter().zip(part.shards.clone()) {
            _ = inbox
                .send((WorkerJob { shards: shard..shard + 1, ..part.clone() }, working.clone()));
        }
        drop(working);
        outputs.into_iter().flatten().collect()
    }
}

/// Each worker holds `stepping` for reading while it may run an operator.
fn serve(
    allocator: Allocator,
    parts: &Receiver<(WorkerJob, Sender<Vec<Block>>)>,
    fault: &Fault,
    stepping: &RwLock<()>,
) {
    let mut lane =
        Lane::new(Worker::new(Config::default().idle_spin(SPIN), allocator, Some(Instant::now())));
    for (part, output) in parts {
        let _stepping = stepping.read();
        // The fault must be set before the caller wakes.
        _ = output.send(fault.guard(|| lane.run(part, fault)).unwrap_or_default());
        if fault.get().is_some() {
            break;
        }
    }
    // Timely's queues panic when they are dropped after a peer's failure, unless unwinding.
    // That poisons the other workers' queues, which would abort one that is inside an operator.
    if fault.get().is_some() {
        drop(stepping.write());
        std::panic::resume_unwind(Box::new(()));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.inboxes.clear();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
