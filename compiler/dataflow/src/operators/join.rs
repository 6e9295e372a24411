//! Runs the steps of one depth, for all of a component's rules. Depth zero also reads the seeds.
//!
//! Joins keep no state: they read shared arrangements. An operator waits while a deeper one has
//! work in hand, so that the bindings of a large join are never all in memory.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Instant;

use tidelog_lang::plan::{Probe, Range, Source, Step};

use super::block::Outbox;
use super::lookup::{Pass, by_sign};
use super::range::pair_up;
use super::{Block, Due, FUEL, Operator, Port, seed};
use crate::arrangement::{NEVER, Round, Slot};
use crate::job::{Job, Work, WorkerJob};
use crate::rows::Word;

/// The most updates of one step that wait to be paired.
const MOST_UNPAIRED: usize = 1 << 20;

enum Task {
    /// Updates for a step, from the word `at` on.
    Step {
        step: usize,
        shard: usize,
        updates: Rc<Vec<Word>>,
        at: usize,
    },
    /// One of the job's seeds, from a slot of its table on.
    Seed {
        index: usize,
        shard: usize,
        slot: Slot,
    },
    /// The member's rows, for the arrangement that the job fills.
    Fill {
        shard: usize,
        slot: Slot,
    },
    Assign,
    Facts,
}

pub(crate) struct Join {
    depth: usize,
    /// Whether the operator of each depth has tasks.
    busy: Rc<[Cell<bool>]>,
    tasks: VecDeque<Task>,
    /// By step and shard, the updates of a range join, which wait for those that they may pair with.
    unpaired: BTreeMap<(usize, usize), Vec<Word>>,
    outbox: Outbox,
    scratch: Vec<Word>,
}

impl Join {
    /// The operators of a plan with this many depths.
    pub(crate) fn series(depths: usize) -> impl Iterator<Item = Self> {
        let busy: Rc<[_]> = vec![Cell::new(false); depths].into();
        (0..depths).map(move |depth| Self {
            depth,
            busy: Rc::clone(&busy),
            tasks: VecDeque::new(),
            unpaired: BTreeMap::new(),
            outbox: Outbox::default(),
            scratch: Vec::new(),
        })
    }

    fn start(&mut self, part: &WorkerJob) {
        let job = &part.job;
        for shard in part.shards.clone() {
            match &job.work {
                Work::Derive(seeds) => {
                    self.tasks.extend((0..seeds.len()).map(|index| Task::Seed {
                        index,
                        shard,
                        slot: 0,
                    }));
                    self.tasks.extend((shard == 0 && job.first).then_some(Task::Facts));
                }
                Work::Fill(_) => self.tasks.push_back(Task::Fill { shard, slot: 0 }),
                Work::Assign(_) => self.tasks.push_back(Task::Assign),
            }
        }
    }

    /// Queues `updates`, of the seed with this index in the plan, for each of its `chains`.
    fn start_chains(
        &mut self,
        job: &Job,
        seed: usize,
        chains: impl Iterator<Item = usize>,
        shard: usize,
        mut updates: Vec<Word>,
    ) {
        let planned = &job.plan.plan.seeds[seed];
        if let Some(table) = &job.plan.sources[seed] {
            updates = seed::reduce(planned, table, shard, updates, &job.router.dictionary);
        }
        if updates.is_empty() {
            return;
        }
        let updates = Rc::new(updates);
        for chain in chains.map(|index| &planned.chains[index]) {
            let mut updates = Rc::clone(&updates);
            if chain.negated {
                let width = job.plan.plan.steps[chain.step].width;
                Rc::make_mut(&mut updates)
                    .chunks_exact_mut(width + 2)
                    .for_each(|it| it.swap(width, width + 1));
            }
            self.tasks.push_front(Task::Step { step: chain.step, shard, updates, at: 0 });
        }
    }

    fn queue(&mut self, step: usize, shard: usize, updates: Vec<Word>) {
        if !updates.is_empty() {
            self.tasks.push_back(Task::Step { step, shard, updates: Rc::new(updates), at: 0 });
        }
    }

    fn take_updates(&mut self, job: &Job, step: usize, shard: usize, updates: Vec<Word>) {
        let planned = &job.plan.plan.steps[step];
        let Some(Probe { range: Some(Range { may_move: true, .. }), .. }) = planned.probe else {
            let parts = by_sign(job, step, shard, updates);
            return parts.into_iter().for_each(|part| self.queue(step, shard, part));
        };
        let waiting = self.unpaired.entry((step, shard)).or_default();
        waiting.extend(updates);
        if waiting.len() > MOST_UNPAIRED * (planned.width + 2) {
            self.queue_pairs(job);
        }
    }

    fn queue_pairs(&mut self, job: &Job) {
        for ((step, shard), updates) in std::mem::take(&mut self.unpaired) {
            let Step { width, probe, .. } = &job.plan.plan.steps[step];
            let bounds = probe.iter().flat_map(|it| &it.range).flat_map(|it| &it.bounds).count();
            self.queue(step, shard, pair_up(&updates, *width, width - bounds));
        }
    }

    /// Does some of `task`, and queues what is left. Gives the rows it made.
    fn perform(&mut self, job: &Job, round: Round, task: Task) -> usize {
        match (task, &job.work) {
            (Task::Step { step, shard, updates, at }, _) => {
                let (since, linked) = (Instant::now(), &job.plan.steps[step]);
                job.control.blame(job.plan.plan.steps[step].origin);
                let mut pass = Pass {
                    job,
                    step,
                    shard,
                    round,
                    outbox: &mut self.outbox,
                    scratch: &mut self.scratch,
                };
                let (taken, made) = pass.run(&updates[at..]);
                linked.meter.add(since, made);
                if at + taken < updates.len() {
                    self.tasks.push_front(Task::Step { step, shard, updates, at: at + taken });
                }
                made
            }
            (Task::Seed { index, shard, slot }, Work::Derive(seeds)) => {
                let (seed, chains) = &seeds[index];
                let (updates, rest) =
                    match (job.plan.plan.seeds[*seed].source, &job.plan.sources[*seed]) {
                        (Source::Changes(_), Some(table)) => {
                            (seed::changes(&table.primary, shard), None)
                        }
                        (_, Some(table)) => seed::scan(&table.primary, shard, slot, false),
                        (_, None) if shard == 0 => (vec![NEVER, 0], None),
                        (_, None) => return 0,
                    };
                if let Some(slot) = rest {
                    self.tasks.push_front(Task::Seed { index, shard, slot });
                }
                self.start_chains(job, *seed, chains.iter().copied(), shard, updates);
                0
            }
            (Task::Fill { shard, slot }, Work::Fill(index)) => {
                let primary = &job.plan.members[0].table.primary;
                let (updates, rest) = seed::scan(primary, shard, slot, true);
                let (width, positions) =
                    (index.columns.len(), primary.positions(index.columns.iter().copied()));
                let mut sink =
                    self.outbox.open(Port::Arrange(0, 0), width, index.shape.key, &job.router);
                sink.project(&updates, width, &positions, |_, _| true);
                if let Some(slot) = rest {
                    self.tasks.push_front(Task::Fill { shard, slot });
                }
                updates.len() / (width + 2)
            }
            (Task::Assign, _) => {
                let made = seed::assignments(job, &mut self.outbox);
                self.tasks.extend((made > 0).then_some(Task::Assign));
                made
            }
            (Task::Facts, _) => {
                seed::facts(job, &mut self.outbox);
                0
            }
            _ => unreachable!("a job's tasks come from its work"),
        }
    }
}

impl Operator for Join {
    fn receive(&mut self, part: &WorkerJob, _: Round, block: Block, output: &mut Vec<Block>) {
        let plan = &part.job.plan;
        match block.port {
            Port::Step(step) if plan.plan.steps[step].depth == self.depth => {
                self.take_updates(&part.job, step, block.shard, block.words);
            }
            Port::Changed(member) => {
                let Block { shard, mut words, .. } = block;
                let seeds = &plan.members[member].seeds;
                for (position, &seed) in seeds.iter().enumerate() {
                    let updates = if position + 1 == seeds.len() {
                        std::mem::take(&mut words)
                    } else {
                        words.clone()
                    };
                    self.start_chains(
                        &part.job,
                        seed,
                        0..plan.plan.seeds[seed].chains.len(),
                        shard,
                        updates,
                    );
                }
            }
            Port::Start if !part.resumed => self.start(part),
            _ => output.push(block),
        }
        self.busy[self.depth].set(!self.tasks.is_empty());
    }

    fn due(&self, _: &WorkerJob, round: Round) -> Due {
        match (self.tasks.is_empty(), self.unpaired.is_empty()) {
            (false, _) => Due::Now,
            (true, false) => Due::After(round),
            (true, true) => Due::Never,
        }
    }

    fn work(&mut self, part: &WorkerJob, round: Round, output: &mut Vec<Block>) {
        if self.tasks.is_empty() {
            self.queue_pairs(&part.job);
        }
        if self.busy[self.depth + 1..].iter().any(Cell::get) {
            return;
        }
        let mut made = 0;
        while made < FUEL
            && let Some(task) = self.tasks.pop_front()
        {
            made += self.perform(&part.job, round, task);
        }
        self.outbox.flush(&part.job.router, output);
        self.busy[self.depth].set(!self.tasks.is_empty());
        if self.tasks.is_empty() && self.scratch.capacity() > 1 << 10 {
            self.scratch = Vec::new();
        }
    }

    fn abandon(&mut self) {
        self.tasks.clear();
        self.unpaired.clear();
        self.busy[self.depth].set(false);
    }
}
