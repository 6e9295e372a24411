//! The values that come with a request, for `$1`, `$2` and so on.

use tidelog_formats::JsonRow;
use tidelog_lang::{Value, parameters_in};

use crate::api::{ApiError, Code};

pub fn values(params: &Option<JsonRow>) -> &[Value] {
    params.as_ref().map_or(&[], |params| &params.0)
}

/// Refuses a value that none of `texts` mentions. Their readers refuse a parameter that has none.
pub fn check_used<'a>(
    values: &[Value],
    texts: impl IntoIterator<Item = &'a str>,
) -> Result<(), ApiError> {
    if values.is_empty() {
        return Ok(());
    }
    let mut is_used = vec![false; values.len()];
    for index in texts.into_iter().flat_map(parameters_in).filter(|&index| index < values.len()) {
        is_used[index] = true;
    }
    let Some(unused) = is_used.iter().position(|is_used| !is_used) else { return Ok(()) };
    let message =
        format!("`${}` is given a value, and is not used; a parameter has no quotes", unused + 1);
    Err(ApiError::new(Code::BadRequest, message))
}
