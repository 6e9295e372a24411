//! The indexes that queries, subscriptions and pattern retractions add, within `--max-indexes`.
//!
//! An index that cannot be built counts too, so that it is not tried for ever. A scan then gives the
//! same answer.

use std::sync::atomic::Ordering::Relaxed;

use tidelog_dataflow::{Change, Editor, Error, FEWEST_INDEXED, Filter, Reader, Writer};
use tidelog_lang::RelationId;

use crate::api::{ApiError, Code};
use crate::selector::Selector;
use crate::shared::{Live, Shared};

impl Live {
    pub(crate) fn spare_indexes(&self, most: usize) -> usize {
        most.saturating_sub(self.indexes.load(Relaxed))
    }

    pub(crate) fn count_indexes(&self, built: usize) {
        self.indexes.fetch_add(built, Relaxed);
    }

    /// Whether an index on the bound columns would spare a long scan, and one more is allowed.
    pub(crate) fn wants_index(
        &self,
        reader: &Reader,
        relation: RelationId,
        filter: &Filter,
        most: usize,
    ) -> bool {
        self.spare_indexes(most) > 0
            && reader.scanned(&self.views, relation, filter).is_ok_and(|it| it >= FEWEST_INDEXED)
    }

    /// Call it just before `changes` are applied.
    pub(crate) fn index_retractions(
        &self,
        writer: &mut Writer,
        changes: &[Change],
        most: usize,
    ) -> Result<(), Error> {
        for change in changes {
            if let Change::RetractMatching(relation, filter) = change
                && self.spare_indexes(most) > 0
            {
                match writer.index_retraction(&self.views, *relation, filter) {
                    Ok(false) => {}
                    Ok(true) | Err(Error::Limit(_)) => self.count_indexes(1),
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(())
    }
}

impl Shared {
    /// Makes reads with the bound columns of `selector` into lookups, if that is wanted.
    pub(crate) async fn index(&self, selector: Selector) -> Result<(), ApiError> {
        let most = self.limits.indexes;
        let is_wanted = move |live: &Live, reader: &Reader, id, filter: &Filter| {
            Ok(live.wants_index(reader, id, filter, most))
        };
        self.build(selector, is_wanted, |editor, live, id, columns| {
            editor.index(&live.views, id, columns)
        })
        .await
    }

    /// Makes the first of the rows that `selector` matches readable without the rest.
    pub(crate) async fn sort(&self, selector: Selector) -> Result<(), ApiError> {
        let most = self.limits.indexes;
        let is_wanted = move |live: &Live, reader: &Reader, id, filter: &Filter| {
            Ok(live.spare_indexes(most) > 0
                && reader.page(&live.views, id, &filter.bound, 0)?.is_none())
        };
        self.build(selector, is_wanted, |editor, live, id, columns| {
            editor.sort(&live.views, id, columns)
        })
        .await
    }

    async fn build(
        &self,
        selector: Selector,
        is_wanted: impl Fn(&Live, &Reader, RelationId, &Filter) -> Result<bool, Error> + Send + 'static,
        build: fn(&mut Editor, &Live, RelationId, &[usize]) -> Result<(), Error>,
    ) -> Result<(), ApiError> {
        let built = self.edit(move |session, live, editor| {
            let Selector { relation, arity, filter, .. } = &selector;
            let id = live.catalog.find(relation).filter(|&id| live.catalog.arity(id) == *arity);
            let Some(id) = id else { return Ok(()) };
            if is_wanted(live, &session.engine.read(), id, filter)? {
                let columns = selector.bound_columns();
                live.count_indexes(1);
                build(editor, live, id, &columns)?;
                tracing::info!(relation = &**relation, ?columns, "built an index");
            }
            Ok(())
        });
        match built.await {
            Err(error) if error.code == Code::LimitExceeded => Ok(()),
            other => other.map(drop),
        }
    }
}
