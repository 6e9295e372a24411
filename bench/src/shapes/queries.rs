//! The shapes whose requests are queries.

use fastrand::Rng;
use serde_json::{Value, json};

use super::{Case, MILLISECONDS, REQUESTS, row};

/// A prime, so that its multiples visit a range of numbers out of order.
const STRIDE: u64 = 7919;

fn queries(body: impl FnMut() -> Value) -> Vec<Value> {
    std::iter::repeat_with(body).take(REQUESTS as usize).collect()
}

/// Two tenants' items, each with an id and a time.
fn items(size: u64, query: impl FnMut() -> Value) -> Case {
    let item = |id: u64| row([id % 2, id, MILLISECONDS + id * STRIDE % size]);
    Case {
        program: "used(A) :- item(A, _, _).",
        queries: queries(query),
        facts: vec![("item", (0..size).map(item).collect())],
        ..Case::default()
    }
}

/// A row by tenant and id.
pub(super) fn tenant_lookup(random: &mut Rng, size: u64) -> Case {
    items(size, || json!({"q": format!("item(0, {}, T)", 2 * random.u64(..size / 2))}))
}

/// The rows of a short span of time.
pub(super) fn time_range(random: &mut Rng, size: u64) -> Case {
    items(size, || {
        let start = MILLISECONDS + random.u64(..size);
        json!({"q": format!("item(_, I, T), T >= {start}, T < {}", start + 20)})
    })
}

/// The first rows of a large relation.
pub(super) fn first_page(_: &mut Rng, size: u64) -> Case {
    items(size, || json!({"q": "item", "limit": 20}))
}

/// Two steps back from one node, as a goal.
pub(super) fn adhoc_join(random: &mut Rng, size: u64) -> Case {
    Case {
        program: "loop(A) :- link(A, A).",
        queries: queries(|| json!({"q": format!("link(X, {}), link(Y, X)", random.u64(..size))})),
        facts: vec![("link", (0..size).map(|node| row([node, node * STRIDE % size])).collect())],
        ..Case::default()
    }
}
