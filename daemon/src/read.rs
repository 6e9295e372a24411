//! Reads of the engine that show one durable version.
//!
//! The engine runs ahead of the disk. A reader takes what it needs at once, lets go, and then waits
//! for the version that it saw. If that version is lost, or the engine is replaced, it reads again.

use tidelog_dataflow::{Cancel, Editor, Reader};

use crate::api::{ApiError, Code};
use crate::shared::{Live, Session, Shared, blocking, shutting_down};

/// Work on this many rows is done at once, on the thread that asks.
pub(crate) const SMALL: u64 = 1024;

/// The version that a step saw, and what it made of it. `None` if its session was retired.
type Seen<T> = Option<(u64, Result<T, ApiError>)>;

/// Cancels an evaluation when the request that wants it is dropped.
#[derive(Default)]
pub(crate) struct CancelOnDrop(pub(crate) Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl Shared {
    /// Runs `look` on a thread that may block. Commits wait for it.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        mut look: impl FnMut(&Live, &Reader) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<(u64, T), ApiError> {
        self.attempt(move |session| {
            let reader = session.engine.read();
            let is_sound = session.retired().is_none();
            is_sound.then(|| (reader.version(), look(&session.live.read(), &reader)))
        })
        .await
    }

    /// Runs `look` on this thread, if that takes no waiting. It gives `None` to decline the work.
    pub(crate) async fn read_at_once<T>(
        &self,
        look: impl FnOnce(&Live, &Reader) -> Result<Option<T>, ApiError>,
    ) -> Result<Option<(u64, T)>, ApiError> {
        let seen = self.current()?.and_then(|session| {
            let reader = session.engine.try_read().filter(|_| session.retired().is_none())?;
            let found = look(&session.live.read(), &reader).transpose()?;
            Some((reader.version(), found))
        });
        self.settle(seen).await.transpose()
    }

    /// Runs `work` with the right to prepare views. Commits wait for it; readers do not.
    pub(crate) async fn edit<T: Send + 'static>(
        &self,
        mut work: impl FnMut(&Session, &Live, &mut Editor) -> Result<T, ApiError> + Send + 'static,
    ) -> Result<(u64, T), ApiError> {
        let turn = self.editing.clone().acquire_owned().await.map_err(|_| shutting_down())?;
        self.attempt(move |session| {
            let _turn = &turn;
            let mut editor = session.engine.edit();
            if session.retired().is_some() {
                return None;
            }
            let version = session.engine.read().version();
            let done = work(session, &session.live.read(), &mut editor);
            editor.sweep();
            Some((version, done))
        })
        .await
    }

    async fn attempt<T: Send + 'static>(
        &self,
        mut step: impl FnMut(&Session) -> Seen<T> + Send + 'static,
    ) -> Result<(u64, T), ApiError> {
        loop {
            let session = self.session().await?;
            let seen;
            (seen, step) = blocking(move || (step(&session), step)).await?;
            if let Some(result) = self.settle(seen).await {
                return result;
            }
        }
    }

    /// Waits until what was seen may be shown, errors included. `None` if it never may.
    async fn settle<T>(&self, seen: Seen<T>) -> Option<Result<(u64, T), ApiError>> {
        let (version, result) = seen?;
        if result.as_ref().is_err_and(|error| error.code == Code::Unavailable) {
            // Starts the rebuild, if this request was the first to find the engine broken.
            let _ = self.current();
        }
        if self.durable() < version {
            let mut progress = self.progress.subscribe();
            let settled = progress.wait_for(|it| it.durable >= version || it.failure.is_some());
            settled.await.ok().filter(|it| it.durable >= version)?;
        }
        Some(result.map(|found| (version, found)))
    }
}
