//! Changes to the stored facts.

use std::fmt;

use serde::Serialize;
use tidelog_database::Draft;
use tidelog_database::api::{Change, KeyColumn, Op};
use tidelog_lang::Row;

use crate::runtime::on_deep_stack;
use crate::{Database, Error, ErrorKind, Result, rows};

/// Changes that apply in order, and all together or not at all. Nothing happens until [`commit`](Self::commit),
/// which also reports a change that was wrong.
///
/// ```
/// # use tidelog_embedded::*;
/// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
/// let mut transaction = db.transaction();
/// for node in 0..3 {
///     transaction.insert("link", (node, node + 1));
/// }
/// assert_eq!(transaction.commit()?.inserted, 3);
/// # Ok::<(), Error>(())
/// ```
#[must_use = "a transaction does nothing until it is committed"]
pub struct Transaction<'a> {
    database: &'a Database,
    draft: Draft,
    id: Option<String>,
    if_version: Option<u64>,
    /// The changes so far.
    count: usize,
    /// The first that was wrong, with its number.
    refusal: Option<(usize, Error)>,
}

/// What a commit did. It counts stored facts, net.
///
/// ```
/// # use tidelog_embedded::*;
/// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
/// let receipt = db.insert("link", (1, 2))?;
/// assert_eq!((receipt.version, receipt.inserted, receipt.retracted), (1, 1, 0));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Receipt {
    /// The version afterwards.
    pub version: u64,
    /// The facts that it added.
    pub inserted: u64,
    /// The facts that it removed.
    pub retracted: u64,
    /// Its [id](Transaction::id) was committed before, and this is the receipt of that time.
    pub duplicate: bool,
    /// The expressions of its conditions that failed.
    pub warnings: Vec<String>,
}

impl Database {
    /// Begins a transaction. It holds no lock.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.transaction().retract("link", (1, 2)).insert("link", (1, 3)).commit()?;
    /// # Ok::<(), Error>(())
    /// ```
    pub fn transaction(&self) -> Transaction<'_> {
        let (id, if_version, count, refusal) = Default::default();
        Transaction {
            database: self,
            draft: self.parts.writes.draft(),
            id,
            if_version,
            count,
            refusal,
        }
    }

    /// Adds one [row](crate#rows), as a transaction of its own.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.insert("link", ("a", "b"))?;
    /// assert!(db.holds("path(a, b)", ())?);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn insert(&self, relation: &str, row: impl Serialize) -> Result<Receipt> {
        self.transaction().insert(relation, row).commit()
    }

    /// Removes one row, as a transaction of its own.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.insert("link", ("a", "b"))?;
    /// assert_eq!(db.retract("link", ("a", "b"))?.retracted, 1);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn retract(&self, relation: &str, row: impl Serialize) -> Result<Receipt> {
        self.transaction().retract(relation, row).commit()
    }
}

impl Transaction<'_> {
    /// Adds a [row](crate#rows) to a base relation.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.transaction().insert("link", (1, 2)).insert("link", [2, 3]).commit()?;
    /// # Ok::<(), Error>(())
    /// ```
    pub fn insert(&mut self, relation: &str, row: impl Serialize) -> &mut Self {
        self.change_all(Op::Insert, relation, [row])
    }

    /// Adds any number of rows. They are held in the engine's compact form as they come.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.transaction().insert_all("link", (0..100).map(|node| (node, node + 1))).commit()?;
    /// assert!(db.holds("path(0, 100)", ())?);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn insert_all(
        &mut self,
        relation: &str,
        rows: impl IntoIterator<Item: Serialize>,
    ) -> &mut Self {
        self.change_all(Op::Insert, relation, rows)
    }

    /// Removes a row, if it is there.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// let receipt = db.transaction().insert("link", (1, 2)).retract("link", (1, 2)).commit()?;
    /// assert_eq!(receipt.version, 0);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn retract(&mut self, relation: &str, row: impl Serialize) -> &mut Self {
        self.change_all(Op::Retract, relation, [row])
    }

    /// Adds a row in place of those that agree with it in the columns of `key`, counted from 0.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.insert("link", (1, 2))?;
    /// db.transaction().upsert("link", (1, 3), &[0]).commit()?;
    /// assert_eq!(db.query::<(u8, u8)>("link", ())?.rows, [(1, 3)]);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn upsert(&mut self, relation: &str, row: impl Serialize, key: &[usize]) -> &mut Self {
        let key: Vec<_> = key.iter().copied().map(KeyColumn::Position).collect();
        self.add([row], |draft, row| {
            let row = convert(draft, relation, &row)?;
            draft.upsert(relation.into(), row, &key).map_err(Error::refused)
        })
    }

    /// Removes the facts that match a pattern.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.transaction().insert_all("link", [(1, 2), (1, 3), (2, 3)]).commit()?;
    /// assert_eq!(db.transaction().retract_matching("link($1, _)", 1).commit()?.retracted, 2);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn retract_matching(&mut self, pattern: &str, parameters: impl Serialize) -> &mut Self {
        self.spelt(Change::fact(Op::Retract, pattern), parameters)
    }

    /// Removes the facts that match a pattern, and for which a goal holds.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.transaction().insert_all("link", [(1, 2), (1, 9)]).commit()?;
    /// assert_eq!(db.transaction().retract_where("link(_, To)", "To > $1", 5).commit()?.retracted, 1);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn retract_where(
        &mut self,
        pattern: &str,
        condition: &str,
        parameters: impl Serialize,
    ) -> &mut Self {
        let condition = Some(condition.into());
        self.spelt(Change { condition, ..Change::fact(Op::Retract, pattern) }, parameters)
    }

    /// Makes it safe to repeat: a later transaction with the same id is not applied. The latest 100,000 ids are
    /// stored with the facts.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// db.transaction().id("order 7").insert("link", (1, 2)).commit()?;
    /// assert!(db.transaction().id("order 7").insert("link", (1, 2)).commit()?.duplicate);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn id(&mut self, id: &str) -> &mut Self {
        self.id = Some(id.into());
        self
    }

    /// Has it refused unless this is the latest version, so that nothing comes between a read and a write.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// let seen = db.query::<(u8, u8)>("link", ())?.version;
    /// db.insert("link", (1, 2))?;
    /// let late = db.transaction().if_version(seen).insert("link", (1, 3)).commit();
    /// assert_eq!(late.unwrap_err().kind(), ErrorKind::Conflict);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn if_version(&mut self, version: u64) -> &mut Self {
        self.if_version = Some(version);
        self
    }

    /// Applies the changes, and leaves this transaction empty. When it returns, every view is up to date and
    /// every subscription has the version.
    ///
    /// ```
    /// # use tidelog_embedded::*;
    /// # let db = Database::memory("path(X, Y) :- link(X, Y). path(X, Z) :- path(X, Y), link(Y, Z).")?;
    /// let refused = db.transaction().insert("link", (1, 2)).insert("link", 3).commit();
    /// assert_eq!(refused.unwrap_err().to_string(), "change 2: `link` has 2 columns, not 1");
    /// assert_eq!(db.version(), 0);
    /// # Ok::<(), Error>(())
    /// ```
    pub fn commit(&mut self) -> Result<Receipt> {
        let (changes, count) = (self.draft.take(), std::mem::take(&mut self.count));
        let (id, if_version) = (self.id.take(), self.if_version.take());
        if let Some((number, error)) = self.refusal.take() {
            return Err(if count == 1 {
                error
            } else {
                error.within(format_args!("change {number}"))
            });
        }
        let transaction =
            tidelog_database::Transaction { changes, id, if_version, ..Default::default() };
        let parts = &self.database.parts;
        self.database.wait(async {
            let receipt = parts.writes.commit_here(transaction).await?.receipt;
            parts.subscriptions.published(receipt.version).await;
            let tidelog_database::api::Receipt {
                version,
                inserted,
                retracted,
                duplicate,
                warnings,
                ..
            } = receipt;
            Ok(Receipt { version, inserted, retracted, duplicate, warnings })
        })
    }

    fn change_all(
        &mut self,
        op: Op,
        relation: &str,
        rows: impl IntoIterator<Item: Serialize>,
    ) -> &mut Self {
        self.add(rows, |draft, row| {
            let row = convert(draft, relation, &row)?;
            draft.change(op, relation, row).map_err(Error::refused)
        })
    }

    fn spelt(&mut self, change: Change, parameters: impl Serialize) -> &mut Self {
        self.add([change], |draft, change| {
            let values = rows::parameters(&parameters, change.texts(), &draft.catalog().program)?;
            let used = tidelog_database::parameters::check_used(&values, change.texts());
            used.and_then(|()| draft.add_all(vec![change], &values, |_, _| ()))
                .map_err(Error::refused)
        })
    }

    /// Adds a change for each of `items`, until one is wrong.
    fn add<T>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        mut add: impl FnMut(&mut Draft, T) -> Result<()>,
    ) -> &mut Self {
        on_deep_stack(|| {
            for item in items {
                self.count += 1;
                if self.refusal.is_some() {
                    break;
                }
                self.refusal = add(&mut self.draft, item).err().map(|error| (self.count, error));
            }
        });
        self
    }
}

fn convert(draft: &mut Draft, relation: &str, row: &impl Serialize) -> Result<Row> {
    let id = draft.check(relation).map_err(Error::refused)?;
    rows::write(row, &draft.catalog().program, id)
        .map_err(|cause| Error::new(ErrorKind::Row, cause))
}

impl fmt::Debug for Transaction<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Transaction").field("changes", &self.count).finish_non_exhaustive()
    }
}
