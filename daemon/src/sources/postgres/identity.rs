//! Replica identity: what PostgreSQL demands of a published table, and the key that its changes name.
//!
//! Only the tables that hold rows count. A partition does not inherit its parent's identity.

use super::catalog::{Catalog, Class, Generated};

/// The version from which generated columns can be published, and must be if they identify a row.
pub(super) const GENERATED_SINCE: u32 = 18;
/// How many partitions an error names.
const NAMED: usize = 3;

/// Whether PostgreSQL refuses each UPDATE and DELETE of `leaf` while the publication has it.
pub(super) fn blocks_writes(catalog: &Catalog, leaf: &Class) -> bool {
    has_none(leaf) || unsent_column(catalog, leaf).is_some()
}

fn has_none(leaf: &Class) -> bool {
    !leaf.is_full && leaf.identity().is_none()
}

/// A generated column that is part of the identity, and that the publication would not send.
fn unsent_column<'a>(catalog: &Catalog, leaf: &'a Class) -> Option<&'a Generated> {
    let is_listed = catalog
        .lineage(leaf)
        .any(|class| class.entry.as_ref().is_some_and(|entry| entry.columns.is_some()));
    let sends_stored = is_listed
        || catalog.publication.as_ref().is_none_or(|publication| publication.has_generated);
    let unsent = leaf.generated.iter().filter(|column| !(column.is_stored && sends_stored));
    let unsent = unsent.filter(|column| leaf.identifies_by(&column.name));
    unsent.min_by_key(|column| column.is_stored).filter(|_| catalog.version >= GENERATED_SINCE)
}

/// The columns by which every change to `table` names its row. With none, it names the whole row.
/// The error has the remedy.
pub(super) fn key<'a>(
    catalog: &'a Catalog,
    table: &'a Class,
    publication: &str,
) -> Result<&'a [String], String> {
    let leaves = catalog.leaves(table);
    leaves.iter().try_for_each(|leaf| check_leaf(catalog, leaf, publication))?;
    let are_full = leaves.iter().all(|leaf| leaf.is_full);
    let lacks = |leaf: &Class, key: &[String]| !key.iter().all(|column| leaf.identifies_by(column));
    let mut keys = table.identity().into_iter().chain(table.primary_key());
    match keys.find(|key| !leaves.iter().any(|leaf| lacks(leaf, key))) {
        Some(key) if !(are_full && table.is_full) => return Ok(key),
        _ if are_full => return Ok(&[]),
        _ => {}
    }
    let is_unfit =
        |leaf: &&Class| table.primary_key().map_or(!leaf.is_full, |key| lacks(leaf, key));
    let unfit: Vec<_> = leaves.into_iter().filter(is_unfit).collect();
    let alter = |identity: &str| {
        let alter =
            |leaf: &&Class| format!("ALTER TABLE {} REPLICA IDENTITY {identity};", leaf.name);
        format!("run `{}`", unfit.iter().map(alter).collect::<Vec<_>>().join(" "))
    };
    let remedy = match table.primary_key() {
        Some(_) => alter("DEFAULT"),
        None if unfit.iter().all(|leaf| may_be_full(catalog, leaf)) => {
            format!("give {} a primary key, or {}", table.name, alter("FULL"))
        }
        None => format!("give {} a primary key that is not deferrable", table.name),
    };
    if !table.is_partitioned() {
        return Err(format!("{} has no replica identity; {remedy}", table.name));
    }
    let mut names: Vec<_> = unfit.iter().take(NAMED).map(|leaf| &*leaf.name).collect();
    names.extend((unfit.len() > NAMED).then_some("others"));
    Err(format!(
        "in {}, no replica identity tells a row of {} from all others; {remedy}",
        names.join(", "),
        table.name
    ))
}

/// Whether `REPLICA IDENTITY FULL` is sure not to make any publication block its writes.
fn may_be_full(catalog: &Catalog, leaf: &Class) -> bool {
    // Without an identity it is in no publication of updates, or its writes are blocked already.
    let is_safe = |column: &Generated| column.is_stored && has_none(leaf);
    (catalog.version < GENERATED_SINCE || leaf.generated.iter().all(is_safe))
        && !catalog.lineage(leaf).any(|class| class.has_column_list)
}

fn check_leaf(catalog: &Catalog, leaf: &Class, publication: &str) -> Result<(), String> {
    let name = &leaf.name;
    if !leaf.is_table() {
        return Err(format!(
            "partition {name} is a foreign table, so it is not replicated; detach it"
        ));
    }
    if !leaf.is_logged {
        return Err(format!(
            "{name} is unlogged, so it is not replicated; run `ALTER TABLE {name} SET LOGGED;`"
        ));
    }
    let Some(column) = unsent_column(catalog, leaf) else { return Ok(()) };
    let remedy = match leaf.primary_key().filter(|key| !key.contains(&column.name)) {
        _ if column.is_stored => send_generated(publication),
        Some(_) => format!("run `ALTER TABLE {name} REPLICA IDENTITY DEFAULT;`"),
        None => "give it a primary key as its replica identity, or make the column STORED".into(),
    };
    Err(format!(
        "generated column `{}` is in the replica identity of {name} and would not be sent, so \
         PostgreSQL refuses the table's updates while it is published; {remedy}",
        column.name
    ))
}

pub(super) fn send_generated(publication: &str) -> String {
    format!("run `ALTER PUBLICATION \"{publication}\" SET (publish_generated_columns = stored);`")
}
