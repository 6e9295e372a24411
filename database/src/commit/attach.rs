//! Has the transactions keep a subscriber's goals up, from one version on.

use std::sync::Arc;

use tidelog_dataflow::{Cancel, Error};

use super::committer::Committer;
use crate::api::ApiError;
use crate::followers::{Followers, Place, Prepared, Wanted};
use crate::hub::Membership;
use crate::state::Snapshot;

pub(crate) struct Attached {
    /// The version after which the subscriber gets their changes. It may not be durable yet.
    pub snapshot: Arc<Snapshot>,
    /// For each goal.
    pub places: Vec<Place>,
    pub membership: Membership,
}

impl Committer {
    /// It may wait for a transaction's goals to be brought up to date.
    pub(crate) fn look_at_followers<T>(&self, look: impl FnOnce(&Followers) -> T) -> T {
        look(&self.followers.lock())
    }

    /// Evaluates at `start` those of `goals` that have no dataflow, and catches up. `join` is called before
    /// any later version can be published. `None` if it must be tried again.
    pub(crate) fn attach(
        &self,
        start: Arc<Snapshot>,
        goals: &[Wanted],
        join: impl FnOnce(&[Place]) -> Result<Membership, ApiError>,
        cancel: &Cancel,
    ) -> Result<Option<Attached>, ApiError> {
        let (session, live, mut prepared) = (start.session.clone(), start.live.clone(), Vec::new());
        for (position, goal) in goals.iter().enumerate() {
            let is_repeated =
                goals[..position].iter().any(|earlier| earlier.identity == goal.identity);
            if !is_repeated && !self.followers.lock().has(&goal.identity) {
                prepared.push(Prepared::new(goal, (&session, &live, &start.reader), cancel)?);
            }
        }
        drop(start);
        let budget = self.followers.lock().budget();
        let caught_up = session.engine.catch_up(cancel, |reader, is_last| {
            let cancel = if is_last { cancel.within(budget) } else { cancel.clone() };
            prepared.iter_mut().try_for_each(|goal| goal.branch.advance(reader, &cancel))
        });
        let mut editor = match caught_up {
            Err(Error::Cancelled) => return Ok(None),
            other => other?,
        };
        let _guard = self.retire_on_panic(&session);
        if session.retired().is_some() || !Arc::ptr_eq(&session.live(), &live) {
            return Ok(None);
        }
        for goal in &prepared {
            if goal.is_unfit_to_share()? {
                return Ok(None);
            }
        }
        let mut followers = self.followers.lock();
        prepared.into_iter().try_for_each(|goal| followers.add(goal, &mut editor))?;
        let mut writer = editor.write();
        let before = session.snapshot(&writer);
        let places: Option<Vec<_>> =
            goals.iter().map(|goal| followers.place(goal, &mut writer, &before)).collect();
        let reads_clock = followers.read_clock();
        drop(followers);
        if reads_clock && before.time.failure.is_none() {
            self.reschedule((&session, &live), &writer, session.time())
                .map_err(|error| self.broken(&session, error))?;
            self.state.wake_for_clock();
        }
        let snapshot = session.snapshot(&writer);
        self.persister.show(snapshot.clone());
        let Some(places) = places else { return Ok(None) };
        let membership = join(&places)?;
        let mut followers = self.followers.lock();
        goals.iter().for_each(|goal| followers.subscribe(goal, &membership.mailbox));
        Ok(Some(Attached { snapshot, places, membership }))
    }
}
