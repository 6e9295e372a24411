//! Explains why a fact holds, or why it does not, from the rows of one version.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tidelog_dataflow::{Cancel, Reader};
use tidelog_lang::proof::Evidence;
use tidelog_lang::{Program, RelationId, Stopped, Value, parse_fact};

use super::catalog::diagnosed;
use super::read::Reads;
use super::state::Live;
use super::task::seconds;
use super::{on_demand, warnings};
use crate::api::{ApiError, Code};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

impl Reads {
    /// Reads `fact`, and has `search` explain it. Gives the version, what was found, and the warnings about
    /// `fact`. `timeout` is in seconds.
    pub(crate) async fn explain<T: Send + 'static>(
        &self,
        fact: String,
        timeout: Option<f64>,
        search: impl Fn(&Arc<Program>, &dyn Evidence, RelationId, &[Value]) -> Result<T, Stopped>
        + Send
        + 'static,
    ) -> Result<(u64, T, Vec<String>), ApiError> {
        let default = DEFAULT_TIMEOUT.min(self.query_timeout);
        let timeout = timeout.map_or(Ok(default), |given| seconds("timeout", given))?;
        let timeout = timeout.min(self.longest.unwrap_or(timeout));
        let warnings = warnings::of_fact(&self.state.catalog().program, &fact);
        let asked = Instant::now();
        let look = move |live: &Live, reader: &Reader, cancel: &Cancel| {
            let (name, row) =
                parse_fact(&fact).map_err(|errors| diagnosed(Code::InvalidGoal, &errors))?;
            let (id, program) = (live.catalog.relation(&name)?, &live.catalog.program);
            let row = program.coerce_row(id, row)?;
            let derive =
                || on_demand::views_with((live, reader), id, &row, &cancel.within(timeout));
            let derived = program.relations[id].is_on_demand.then(derive).transpose()?;
            let evidence =
                reader.evidence(derived.as_ref().map_or(&live.views, |(views, _)| views), timeout);
            search(program, &evidence, id, &row).map_err(|Stopped(cause)| match evidence.tick() {
                Err(_) if asked.elapsed() >= timeout => {
                    ApiError::new(Code::Timeout, format!("{cause}; --timeout allows longer"))
                }
                Err(_) => ApiError::new(Code::LimitExceeded, cause),
                Ok(()) => ApiError::new(Code::Unavailable, cause),
            })
        };
        match self.evaluate(None, look).await {
            Ok((snapshot, found)) => Ok((snapshot.version(), found, warnings)),
            Err(error) => Err(error.with_warnings(warnings)),
        }
    }
}
