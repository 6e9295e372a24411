//! Work that may take long, done off the threads that serve requests.

use std::time::Duration;

use tidelog_dataflow::Cancel;

use crate::api::{ApiError, Code};
use crate::state::shutting_down;

/// Runs `work` on a thread that may block, with a stack fit for the compiler and the engine.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| match error.is_panic() {
        true => ApiError::new(Code::Internal, "the daemon hit a bug; its log has the details"),
        false => shutting_down(),
    })
}

/// As [`blocking`], for work that is cancelled when its result is no longer awaited.
pub(crate) async fn cancellable<T: Send + 'static>(
    work: impl FnOnce(&Cancel) -> Result<T, ApiError> + Send + 'static,
) -> Result<T, ApiError> {
    let guard = CancelOnDrop::default();
    let cancel = guard.0.clone();
    blocking(move || work(&cancel)).await?
}

#[derive(Default)]
struct CancelOnDrop(Cancel);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

/// The time that a request gives as `name`.
pub(crate) fn seconds(name: &str, seconds: f64) -> Result<Duration, ApiError> {
    const YEAR: f64 = 365.0 * 86_400.0;
    if seconds > 0.0 {
        return Ok(Duration::from_secs_f64(seconds.min(YEAR)));
    }
    Err(ApiError::new(Code::BadRequest, format!("`{name}` must be a number of seconds above 0")))
}

/// Drops `work` once `limit` has passed.
pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, ApiError>>,
) -> Result<T, ApiError> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        let message = format!("the query timed out after {limit:?}; --timeout allows longer");
        Err(ApiError::new(Code::Timeout, message))
    })
}
