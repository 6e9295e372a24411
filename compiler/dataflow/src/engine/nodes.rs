//! All of an engine's processes, spoken to as one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tidelog_lang::plan::{Counts, TableId};

use crate::cluster::{Reply, Request, Workers};
use crate::job::{Assignment, Control, Limit};
use crate::node::{Edit, Node, Outcome, Packed, Read, Run, Usage};
use crate::rows::{Dictionary, Flat, unpack};
use crate::{Cluster, Error, Limits};

pub(super) struct Nodes {
    /// Dropped first: the worker threads cannot end while their connections stand.
    others: Option<Workers>,
    pub local: Node,
    next_table: AtomicU64,
    /// The tables that the next edit drops.
    dropped: Mutex<Vec<Edit>>,
}

impl Nodes {
    pub(super) fn alone(workers: usize, parallel_from: usize) -> Result<Self, Error> {
        Ok(Self::new(None, Node::alone(workers, parallel_from)?))
    }

    pub(super) fn cluster(
        cluster: &Cluster,
        workers: usize,
        limits: &Limits,
    ) -> Result<Self, Error> {
        let (others, local) = Workers::connect(cluster, workers, limits)?;
        Ok(Self::new(Some(others), local))
    }

    fn new(others: Option<Workers>, local: Node) -> Self {
        Self { others, local, next_table: AtomicU64::new(0), dropped: Mutex::default() }
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.others.is_some()
    }

    pub(super) fn dictionary(&self) -> &Arc<Dictionary> {
        &self.local.router.dictionary
    }

    pub(super) fn check(&self) -> Result<(), Error> {
        self.local.fault.get().map_or(Ok(()), |reason| Err(Error::Unavailable(reason.clone())))
    }

    /// Runs `work` unless the engine is broken, and breaks it if `work` panics.
    pub(super) fn guard<T>(&self, work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        self.check()?;
        let result = self.local.fault.guard(work);
        result.unwrap_or_else(|| {
            Err(Error::Unavailable(self.local.fault.get().cloned().unwrap_or_default()))
        })
    }

    /// Does `here` while the other processes answer `request`.
    fn everywhere<T>(
        &self,
        request: impl FnOnce() -> Request,
        here: impl FnOnce() -> T,
    ) -> Result<(T, Vec<Reply>), Error> {
        self.check()?;
        let answers = match &self.others {
            Some(others) => others.call(&request(), here),
            None => (here(), Vec::new()),
        };
        self.check().map(|()| answers)
    }

    /// The first of `count` numbers that no table has had.
    pub(super) fn new_tables(&self, count: usize) -> TableId {
        self.next_table.fetch_add(count as TableId, Relaxed)
    }

    /// In a cluster, that waits for the next edit.
    pub(super) fn drop_table(&self, table: TableId) {
        match self.others {
            Some(_) => self.dropped.lock().push(Edit::DropTable(table)),
            None => self.local.edit(Edit::DropTable(table)),
        }
    }

    pub(super) fn edit(&self, mut edits: Vec<Edit>) -> Result<(), Error> {
        let copy = self.others.as_ref().map(|_| {
            edits.append(&mut self.dropped.lock());
            edits.clone()
        });
        if edits.is_empty() {
            return self.check();
        }
        let here = || edits.into_iter().for_each(|edit| self.local.edit(edit));
        self.everywhere(|| Request::Edit(copy.unwrap_or_default()), here).map(drop)
    }

    pub(super) fn run(
        &self,
        runs: &[Run],
        assignments: Vec<Vec<Assignment>>,
        control: &Arc<Control>,
    ) -> Result<Outcome, Error> {
        self.check()?;
        let mut assignments = assignments.into_iter();
        let Some(others) = &self.others else {
            let outcome = self.local.run(runs, assignments, (control, 0));
            return self.check().map(|()| outcome);
        };
        // No process may begin a job while another is still at the one before.
        let mut all = Outcome::default();
        for run in runs {
            let outcome = self.run_everywhere(others, run, assignments.next(), control)?;
            all.spent += outcome.spent;
            (all.stop, all.due) = (outcome.stop, outcome.due);
            if all.stop.is_some() {
                break;
            }
            all.sizes.extend(outcome.sizes);
        }
        Ok(all)
    }

    fn run_everywhere(
        &self,
        others: &Workers,
        run: &Run,
        assignments: Option<Vec<Assignment>>,
        control: &Arc<Control>,
    ) -> Result<Outcome, Error> {
        let here = |pool| {
            self.local.run(std::slice::from_ref(run), assignments.into_iter(), (control, pool))
        };
        let (mut outcome, replies) = others.run(run, control, here).unwrap_or_else(|| {
            (Outcome { stop: control.stopped(), ..Outcome::default() }, Vec::new())
        });
        self.check()?;
        for reply in replies {
            let Reply::Ran(other) = reply else { continue };
            for (total, part) in outcome.sizes.iter_mut().zip(other.sizes) {
                total.gained += part.gained;
                total.lost += part.lost;
            }
            outcome.spent += other.spent;
            outcome.due.extend(other.due);
            outcome.stop = outcome
                .stop
                .into_iter()
                .chain(other.stop)
                .min_by_key(|stop| (stop.limit == Limit::Peer, stop.limit == Limit::Work));
        }
        Ok(outcome)
    }

    pub(super) fn read(&self, read: &Read, may_go_on: &dyn Fn() -> bool) -> Result<Flat, Error> {
        let (rows, replies) =
            self.everywhere(|| Request::Read(read.clone()), || self.local.read(read, may_go_on))?;
        let mut rows = rows.ok_or(Error::Cancelled)?;
        for reply in replies {
            let Reply::Rows(Packed(mut more, values)) = reply else { continue };
            unpack(&mut more.words, more.width, more.width, &values, self.dictionary());
            rows.append(&more);
        }
        Ok(rows)
    }

    /// What the steps of a plan have handled since they were last asked, by step.
    pub(super) fn counts(&self, plan: TableId) -> Result<Vec<(usize, Counts)>, Error> {
        let (own, replies) =
            self.everywhere(|| Request::Counts(plan), || self.local.counts(plan))?;
        let mut all: BTreeMap<_, _> = own.into_iter().collect();
        for reply in replies {
            let Reply::Counts(counts) = reply else { continue };
            for (step, Counts { taken, found, passed }) in counts {
                let total = all.entry(step).or_default();
                *total = Counts {
                    taken: total.taken + taken,
                    found: total.found + found,
                    passed: total.passed + passed,
                };
            }
        }
        Ok(all.into_iter().collect())
    }

    pub(super) fn usage(&self, tables: &[TableId]) -> Result<Vec<Usage>, Error> {
        let (own, replies) =
            self.everywhere(|| Request::Usage(tables.to_vec()), || self.local.usage(tables))?;
        let others = replies
            .into_iter()
            .filter_map(|reply| if let Reply::Usage(usage) = reply { Some(usage) } else { None });
        Ok(others.chain([own]).collect())
    }
}
