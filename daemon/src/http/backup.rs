//! Streams a backup of the last durable version, from the store alone, while commits go on.

use std::io::{self, Write};
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use tidelog_storage::Store;
use tokio::sync::mpsc;

use super::body::{NoParams, Params};
use super::reply::typed;
use crate::api::{ApiError, Code};

struct Outlet(mpsc::Sender<io::Result<Vec<u8>>>);

impl Write for Outlet {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.blocking_send(Ok(bytes.into())).map_err(|_| io::ErrorKind::BrokenPipe)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(super) async fn backup(
    State(store): State<Arc<Store>>,
    _: Params<NoParams>,
) -> Result<Response, ApiError> {
    if store.program().is_none() {
        return Err(ApiError::new(Code::Unavailable, "the daemon has stored nothing yet"));
    }
    let (snapshot, (sender, mut chunks)) = (store.snapshot(), mpsc::channel(8));
    tokio::task::spawn_blocking(move || {
        if let Err(error) = snapshot.backup(Outlet(sender.clone())) {
            tracing::warn!(%error, "a backup was not completed");
            let _ = sender.blocking_send(Err(io::Error::other(error)));
        }
    });
    let chunks = futures_util::stream::poll_fn(move |context| chunks.poll_recv(context));
    Ok(typed("application/octet-stream", Body::from_stream(chunks)))
}
