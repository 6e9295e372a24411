//! Datalog views that stay up to date, inside your program. A change costs only what it changes.
//!
//! ```
//! use tidelog_embedded::Database;
//!
//! let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
//! db.insert("link", ("a", "b"))?;
//! db.insert("link", ("b", "c"))?;
//! assert_eq!(db.query::<String>("path($1, To)", "a")?.rows, ["b", "c"]);
//!
//! db.retract("link", ("b", "c"))?;
//! assert!(!db.holds("path($1, $2)", ("a", "c"))?);
//! # Ok::<(), tidelog_embedded::Error>(())
//! ```
//!
//! Start from [`Database`]. Every call blocks until it is done, and needs no async runtime.
//!
//! # Rows
//!
//! A row, or the parameters of a goal, is a tuple, an array or a `Vec`, with an item for each column. A single
//! value will do for one column, and `()` for none. A row may also be a struct: its fields go by name if they name
//! the declared columns or the goal's variables, in any case, and otherwise by position. A struct that would put a
//! field in another's column is refused. A parameter that is a whole argument of one of the program's relations
//! converts as that column does.
//!
//! | Rust | value |
//! | --- | --- |
//! | integers, floats, strings, `char` | the same |
//! | `bool` | the strings `"true"` and `"false"` |
//! | `None` | `nil` |
//! | an enum's variant | the branch of that name in a declared type. Elsewhere a unit variant is its name |
//! | a tuple or a struct | a record, in a column of a record type |
//! | a `Vec` or a set | the cells of a type such as `[head: number, tail: List]` |
//! | a tuple, a `Vec` or a set, with no declared type | a list. A parameter or a closure may give one, and a stored fact may not |
//! | any of these in a column of text, or a map | its JSON |
//!
//! ```
//! use serde::{Deserialize, Serialize};
//! use tidelog_embedded::Database;
//!
//! #[derive(Debug, PartialEq, Serialize, Deserialize)]
//! struct Person {
//!     boss: Option<String>,
//!     name: String,
//! }
//!
//! let db = Database::memory(".decl person(name: symbol, boss: symbol?)")?;
//! let ann = Person { name: "ann".into(), boss: None };
//! db.insert("person", &ann)?;
//! assert_eq!(db.query::<Person>("person", ())?.rows, [ann]);
//! # Ok::<(), tidelog_embedded::Error>(())
//! ```

#![warn(missing_docs)]

mod allocator;
mod builder;
mod database;
mod error;
mod function;
mod proof;
mod query;
mod rows;
mod runtime;
mod subscription;
mod transaction;

pub use builder::Builder;
pub use database::Database;
pub use error::{Error, ErrorKind};
pub use function::Function;
pub use proof::Proof;
pub use query::{Answer, Query};
pub use subscription::{Changes, Subscription};
pub use transaction::{Receipt, Transaction};

type Result<T, E = Error> = std::result::Result<T, E>;

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../docs/rust.md")]
struct Manual;
