//! The version at which a request is answered. A query may find that it needs a later one.

use crate::api::ApiError;
use crate::read::Reads;
use crate::state::Moment;

/// How often a request starts again with one more index, which later ones will share.
const INDEX_REQUESTS: usize = 8;

pub(super) enum Retry {
    /// It reads a relation with rows that are due.
    Late,
    /// It has asked for an index, which a later version has if that `is_coming`.
    Indexed { is_coming: bool },
}

pub(super) type Attempt<T> = Result<Result<T, Retry>, ApiError>;

pub(super) struct Attempts<'a> {
    pub reads: &'a Reads,
    pub moment: Moment,
    index_requests: usize,
}

impl<'a> Attempts<'a> {
    pub(super) async fn new(reads: &'a Reads) -> Result<Self, ApiError> {
        Ok(Self { reads, moment: reads.state.moment().await?, index_requests: INDEX_REQUESTS })
    }

    pub(super) fn may_index(&self) -> bool {
        self.index_requests > 0 && self.reads.may_index(&self.moment.snapshot.live)
    }

    /// Whether time has changed any of `relations` since the version was made.
    pub(super) fn is_late(&self, relations: impl IntoIterator<Item = usize>) -> bool {
        let timers = &self.moment.snapshot.live.timers;
        !self.moment.is_current() && relations.into_iter().any(|relation| timers.is_timed(relation))
    }

    pub(super) async fn again(self, retry: Retry) -> Result<Self, ApiError> {
        let Self { reads, moment, mut index_requests } = self;
        let time = moment.into_time();
        let moment = match retry {
            Retry::Late => reads.state.current_at(time).await?,
            Retry::Indexed { is_coming } => {
                index_requests = if is_coming { index_requests - 1 } else { 0 };
                Moment::new(reads.state.snapshot().await?, time)
            }
        };
        Ok(Self { reads, moment, index_requests })
    }
}
