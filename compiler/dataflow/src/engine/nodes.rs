//! All of an engine's processes, spoken to as one.

use std::sync::Arc;

use tidelog_lang::plan::TableId;

use crate::cluster::{Reply, Request, Workers};
use crate::job::{Assignment, Control, Limit};
use crate::node::{Edit, Node, Outcome, Packed, Part, Read, Run, Usage};
use crate::rows::word::integer;
use crate::rows::{Dictionary, Flat, unpack};
use crate::{Cluster, Error, Limits, Rows};

pub(super) struct Nodes {
    /// Dropped first: the worker threads cannot end while their connections stand.
    others: Option<Workers>,
    pub local: Node,
}

impl Nodes {
    pub(super) fn alone(workers: usize, parallel_from: usize) -> Result<Self, Error> {
        Ok(Self { others: None, local: Node::alone(workers, parallel_from)? })
    }

    pub(super) fn cluster(
        cluster: &Cluster,
        workers: usize,
        limits: &Limits,
    ) -> Result<Self, Error> {
        let (others, local) = Workers::connect(cluster, workers, limits)?;
        Ok(Self { others: Some(others), local })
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
        control: Option<&Arc<Control>>,
        here: impl FnOnce() -> T,
    ) -> Result<(T, Vec<Reply>), Error> {
        self.check()?;
        let answers = match &self.others {
            Some(others) => others.ask(&request(), control, here),
            None => (here(), Vec::new()),
        };
        self.check().map(|()| answers)
    }

    pub(super) fn edit(&self, edits: Vec<Edit>) -> Result<(), Error> {
        let copy = self.others.as_ref().map(|_| edits.clone()).unwrap_or_default();
        let here = || edits.into_iter().for_each(|edit| self.local.edit(edit));
        self.everywhere(|| Request::Edit(copy), None, here).map(drop)
    }

    pub(super) fn run(
        &self,
        run: &Run,
        assignments: Vec<Assignment>,
        control: &Arc<Control>,
    ) -> Result<Outcome, Error> {
        let here = || self.local.run(run, assignments, control);
        let (mut outcome, replies) =
            self.everywhere(|| Request::Run(run.clone()), Some(control), here)?;
        for reply in replies {
            let Reply::Ran(other) = reply else { continue };
            for (total, part) in outcome.sizes.iter_mut().zip(other.sizes) {
                total.rows += part.rows;
                total.gained += part.gained;
                total.lost += part.lost;
            }
            outcome.stop = outcome
                .stop
                .into_iter()
                .chain(other.stop)
                .min_by_key(|stop| stop.limit == Limit::Peer);
        }
        Ok(outcome)
    }

    /// The caller keeps the dictionary from being collected: see [`Self::rows`].
    pub(super) fn read(&self, read: &Read) -> Result<Flat, Error> {
        let (mut rows, replies) =
            self.everywhere(|| Request::Read(read.clone()), None, || self.local.read(read))?;
        for reply in replies {
            let Reply::Rows(Packed(mut more, values)) = reply else { continue };
            unpack(&mut more.words, more.width, more.width, &values, self.dictionary());
            rows.append(&more);
        }
        Ok(rows)
    }

    pub(super) fn rows(&self, read: &Read) -> Result<Rows, Error> {
        // Words of this process's tables are safe, but those that arrive are in no table here.
        let _pin = self.is_cluster().then(|| self.dictionary().pin());
        Ok(Rows::new(self.read(read)?, self.dictionary()))
    }

    /// How many rows have the key that `read` binds.
    pub(super) fn count(&self, read: &Read) -> Result<u64, Error> {
        let counts = self.read(&Read { part: Part::Count, ..read.clone() })?;
        Ok(counts.words.iter().filter_map(|&word| integer(word)).sum::<i64>() as u64)
    }

    pub(super) fn usage(&self, tables: &[TableId]) -> Result<Vec<Usage>, Error> {
        let (own, replies) =
            self.everywhere(|| Request::Usage(tables.to_vec()), None, || self.local.usage(tables))?;
        let others = replies
            .into_iter()
            .filter_map(|reply| if let Reply::Usage(usage) = reply { Some(usage) } else { None });
        Ok(others.chain([own]).collect())
    }
}
