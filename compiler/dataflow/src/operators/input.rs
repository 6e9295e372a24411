//! The updates that enter a dataflow: the changes of the tables that it reads or, at its first
//! evaluation, their rows. For a table of stored facts they are a transaction's own.

use std::sync::Arc;

use tidelog_lang::plan::Source;

use super::FUEL;
use super::block::{Block, Outbox, Port};
use crate::arrangement::{
    Arrangement, BARE, NEVER, SLICE, Scan, Selection, extend, net, presence, round_in, specialise,
};
use crate::job::{Job, Table, Work, WorkerJob};
use crate::rows::{Flat, Word};

/// Calls `send` with one worker's part of a job's input, some blocks at a time, for as long as it says
/// to go on. Gives the last blocks.
pub(crate) fn read_input(
    part: &WorkerJob,
    send: impl FnMut(&mut Vec<Block>) -> bool,
) -> Vec<Block> {
    let job = &*part.job;
    let mut input = Input { job, outbox: Outbox::default(), blocks: Vec::new(), rows: 0, send };
    _ = match &job.work {
        _ if part.resumed => None,
        Work::Derive(seeds) => {
            part.shards.clone().try_for_each(|shard| input.seeds(&seeds.chosen, shard))
        }
        Work::Fill(index) => part.shards.clone().try_for_each(|shard| input.fill(index, shard)),
        Work::Resume => None,
        Work::Replace(tables) => {
            part.shards.clone().try_for_each(|shard| input.differences(tables, shard))
        }
        Work::Assign(_) => input.assignments(),
    };
    input.outbox.flush(&job.router, &mut input.blocks);
    input.blocks.push(Block::new(Port::End, part.shards.start, 0, Arc::default()));
    input.blocks
}

/// Its methods give `None` once it is told to stop.
struct Input<'a, F> {
    job: &'a Job,
    outbox: Outbox,
    blocks: Vec<Block>,
    /// In `outbox` and `blocks`.
    rows: usize,
    send: F,
}

impl<F: FnMut(&mut Vec<Block>) -> bool> Input<'_, F> {
    /// Counts rows that were added, and sends all if there are enough.
    fn added(&mut self, rows: usize) -> Option<()> {
        self.rows += rows;
        if self.rows < FUEL {
            return Some(());
        }
        self.rows = 0;
        self.outbox.flush(&self.job.router, &mut self.blocks);
        (self.send)(&mut self.blocks).then_some(())
    }

    fn push(&mut self, block: Block) -> Option<()> {
        let rows = block.words.len() / (block.width + 2);
        self.blocks.extend((rows > 0).then_some(block));
        self.added(rows)
    }

    fn seeds(&mut self, seeds: &[(usize, Vec<usize>)], shard: usize) -> Option<()> {
        let plan = &self.job.plan;
        for (index, &(seed, _)) in seeds.iter().enumerate() {
            let block = |width, updates| Block::new(Port::Seed(index), shard, width, updates);
            match (plan.plan.seeds[seed].source, &plan.sources[seed]) {
                (Source::Changes(_), Some(table)) => {
                    if let Some(changes) = table.changes(shard, self.job.interval) {
                        self.push(block(table.spec.arity, changes.updates))?;
                    }
                }
                (_, Some(table)) => scan(self.job, &table.primary, shard, false, |updates| {
                    self.push(block(table.spec.arity, Arc::new(updates)))
                })?,
                (_, None) if shard == 0 => self.push(block(0, Arc::new(presence(true).into())))?,
                (_, None) => {}
            }
        }
        // The rows that members hold without a rule.
        let members = plan.members.iter().enumerate().filter(|_| shard == 0 && self.job.first);
        for (index, member) in members.filter(|(_, member)| member.facts.len > 0) {
            let (width, key) = (member.facts.width, member.table.primary.shape.key);
            let mut sink = self.outbox.open(Port::Derive(index), width, key, &self.job.router);
            member.facts.iter().for_each(|row| sink.push(row, NEVER, 0));
        }
        Some(())
    }

    /// The one member's rows, or its changes, for the arrangement that the job fills.
    fn fill(&mut self, index: &Arrangement, shard: usize) -> Option<()> {
        let (job, width, until) = (self.job, index.columns.len(), self.job.until());
        let primary = &job.plan.members[0].table.primary;
        let positions = primary.positions(index.columns.iter().copied());
        let mut take = |updates: &[Word]| {
            let mut sink =
                self.outbox.open(Port::Arrange(0, 0), width, index.shape.key, &job.router);
            sink.project(updates, width, &positions, |from, to| {
                to <= until && (index.shape.meta != BARE || from.max(to) == NEVER)
            });
            self.added(updates.len() / (width + 2))
        };
        if job.first {
            return scan(job, primary, shard, true, |updates| take(&updates));
        }
        let batches = primary.histories[shard].lock().between(job.interval.from, job.interval.to);
        net(primary.shape, &batches).chunks(FUEL * (width + 2)).try_for_each(take)
    }

    /// What gives each member the rows of one of `tables`.
    fn differences(&mut self, tables: &[Arc<Table>], shard: usize) -> Option<()> {
        for (index, (member, table)) in self.job.plan.members.iter().zip(tables).enumerate() {
            let (updates, width) =
                (member.table.primary.difference(&table.primary, shard), table.spec.arity);
            for slice in updates.chunks(SLICE * (width + 2)) {
                self.push(Block::new(Port::Replace(index), shard, width, Arc::new(slice.into())))?;
            }
        }
        Some(())
    }

    fn assignments(&mut self) -> Option<()> {
        let job = self.job;
        while let Some((assignment, range)) = job.take_assignments(FUEL) {
            let (rows, [from, to]) = (&assignment.rows, presence(assignment.present));
            let mut sink =
                self.outbox.open(Port::Assign, rows.width, rows.width.min(1), &job.router);
            range.clone().for_each(|index| sink.push(rows.get(index), from, to));
            self.added(range.len())?;
        }
        Some(())
    }
}

/// Calls `take` with insertions of a shard's rows, some at a time and with no lock held. With `timed`
/// the rows keep their rounds.
fn scan(
    job: &Job,
    arrangement: &Arrangement,
    shard: usize,
    timed: bool,
    mut take: impl FnMut(Vec<Word>) -> Option<()>,
) -> Option<()> {
    let (shape, arity) = (arrangement.shape, arrangement.shape.arity());
    if !job.is_ahead(arrangement) {
        let mut scan = Scan::new(shape, None);
        while !scan.is_over() {
            take(next_insertions(arrangement, shard, &mut scan, timed))?;
        }
        return Some(());
    }
    let mut rows = Flat::new(arity + usize::from(timed));
    let all = Selection { prefix: None, passes: |_: &_, _: &_| true, most: usize::MAX };
    arrangement
        .at(shard, job.interval.to)
        .select(shape, all, &mut rows, &|| job.control.may_go_on())?;
    (0..rows.len).step_by(FUEL).try_for_each(|start| {
        let mut updates = Vec::with_capacity(FUEL.min(rows.len) * (arity + 2));
        for row in (start..rows.len.min(start + FUEL)).map(|index| rows.get(index)) {
            extend(&mut updates, &row[..arity], [NEVER, round_in(&row[arity..])]);
        }
        take(updates)
    })
}

fn next_insertions(
    arrangement: &Arrangement,
    shard: usize,
    scan: &mut Scan,
    timed: bool,
) -> Vec<Word> {
    let (rows, shape) = (&arrangement.shards[shard].read().rows, arrangement.shape);
    let mut updates = Vec::with_capacity(rows.keys().min(SLICE) * (shape.arity() + 2));
    while !scan.is_over() && updates.len() < SLICE * (shape.arity() + 2) {
        specialise!(
            shape,
            scan.slice(shape, rows, |key, values, meta| {
                if round_in(meta) != NEVER {
                    updates.extend_from_slice(key);
                    extend(&mut updates, values, [NEVER, if timed { round_in(meta) } else { 0 }]);
                }
            })
        );
    }
    updates
}
