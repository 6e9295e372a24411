//! Closures as the functions of rules.

use std::collections::BTreeMap;
use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde::Serialize;
use tidelog_database::Columns;
use tidelog_lang::{Column, External, Failure, Library, Program, Type, Value, closest};

use self::sealed::Call;
use crate::rows::{self, Node};

/// A closure that rules can call: up to eight arguments that deserialize, and a result that serializes.
///
/// - It must be **pure**. A retraction calls it again to find the rows that go, so one that counts, or reads
///   a clock or a changing file, leaves wrong rows. It runs on several threads, and must not call its database.
/// - If it panics, or gives the `Err` of a `Result<_, String>`, its rule derives nothing for those arguments, and
///   [`failures`](crate::Database::failures) says so.
/// - As the join of a `lub` it must be commutative, associative and idempotent, and equal values must serialize
///   alike. If a join fails, its transaction is refused.
///
/// ```
/// # use tidelog_embedded::*;
/// let port = |text: String| text.parse::<u16>().map_err(|error| error.to_string());
/// let db = Builder::new().function("port", port).memory("open(@port(Text)) :- listens(Text).")?;
/// db.transaction().insert_all("listens", ["443", "http"]).commit()?;
/// assert_eq!(db.query::<u16>("open", ())?.rows, [443]);
/// assert!(db.failures()?[0].contains("invalid digit"));
/// # Ok::<(), Error>(())
/// ```
pub trait Function<Arguments>: Call<Arguments> {}

impl<Arguments, F: Call<Arguments>> Function<Arguments> for F {}

mod sealed {
    use serde::Serialize;
    use serde::de::DeserializeOwned;

    pub trait Call<Arguments>: Send + Sync + 'static {
        const ARITY: usize;
        type Tuple: DeserializeOwned;

        fn call(&self, arguments: Self::Tuple) -> impl Serialize;
    }

    macro_rules! closures {
        ($($arity:literal: $($name:ident $kind:ident)*;)*) => {$(
            impl<Closure, Output, $($kind),*> Call<($($kind,)*)> for Closure
            where
                Closure: Fn($($kind),*) -> Output + Send + Sync + 'static,
                Output: Serialize,
                $($kind: DeserializeOwned,)*
            {
                const ARITY: usize = $arity;
                type Tuple = ($($kind,)*);

                fn call(&self, ($($name,)*): Self::Tuple) -> impl Serialize {
                    self($($name),*)
                }
            }
        )*};
    }

    closures! {
        0:;
        1: a A;
        2: a A b B;
        3: a A b B c C;
        4: a A b B c C d D;
        5: a A b B c C d D e E;
        6: a A b B c C d D e E f F;
        7: a A b B c C d D e E f F g G;
        8: a A b B c C d D e E f F g G h H;
    }
}

type Closure = Arc<dyn Fn(&[Value], &Columns) -> Result<Node, String> + Send + Sync>;

/// By name, each with its number of arguments.
#[derive(Clone, Default)]
pub(crate) struct Functions(BTreeMap<String, (usize, Closure)>);

impl Functions {
    pub(crate) fn add<Arguments, F: Function<Arguments>>(&mut self, name: &str, function: F) {
        let closure = move |arguments: &[Value], parameters: &Columns| {
            node_of(function.call(rows::read(arguments, parameters)?))
        };
        self.0.insert(name.trim_start_matches('@').into(), (F::ARITY, Arc::new(closure)));
    }

    pub(crate) fn into_library(self) -> Library {
        Library::new(move |External { name, parameters, result, .. }, types| {
            let Some((arity, closure)) = self.0.get(name).cloned() else {
                let hint = match closest(name, self.0.keys().map(String::as_str)) {
                    Some(other) => format!("did you mean `@{other}`?"),
                    None => "`Builder::function` adds one".into(),
                };
                return Err(format!("there is no function `@{name}`; {hint}"));
            };
            if arity != parameters.len() {
                let given = parameters.len();
                return Err(format!(
                    "the closure of `@{name}` has an arity of {arity}, not {given}"
                ));
            }
            let column =
                |(number, &kind)| Column { name: format!("{number}"), kind, is_optional: false };
            let list = (1..).zip(parameters).map(column).collect();
            let parameters = Columns { list, types: types.into(), are_named: false };
            let program = Program { types: types.into(), ..Program::default() };
            let (name, result) = (name.clone(), *result);
            Ok(Arc::new(move |arguments| {
                let called = catch_unwind(AssertUnwindSafe(|| closure(arguments, &parameters)));
                let node = called.unwrap_or_else(|panic| {
                    let text = panic.downcast_ref::<String>().map(String::as_str);
                    Err(format!(
                        "it panicked: {}",
                        text.or(panic.downcast_ref().copied()).unwrap_or("?")
                    ))
                });
                let value = node.and_then(|node| rows::result(node, result, &program.types));
                let checked = match result {
                    Type::Any => value,
                    _ => value.and_then(|value| program.coerce_value(result, value)),
                };
                checked.map_err(|cause| Failure(format!("`@{name}` failed: {cause}")))
            }))
        })
    }
}

fn node_of(result: impl Serialize) -> Result<Node, String> {
    Node::of(&result)?.into_result()
}

impl fmt::Debug for Functions {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_set().entries(self.0.keys()).finish()
    }
}
