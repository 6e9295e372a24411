//! Whether the publication sends all that the mapped tables need, and what to add or take out.

use super::catalog::{Catalog, Class, Publication};
use super::identity::{self, GENERATED_SINCE};
use super::options::Options;

/// The table under whose name the changes of `leaf` are sent, if they are.
fn sender<'a>(catalog: &'a Catalog, leaf: &'a Class) -> Option<&'a Class> {
    let Publication { has_all_tables, is_via_root, .. } = *catalog.publication.as_ref()?;
    let is_named =
        |class: &&Class| has_all_tables || class.entry.is_some() || class.schema_entry.is_some();
    let topmost = catalog.lineage(leaf).filter(is_named).last()?;
    Some(if is_via_root { topmost } else { leaf })
}

/// The tables under whose names the changes of `table` are sent.
pub(super) fn senders(catalog: &Catalog, table: &Class) -> Vec<u32> {
    let leaves = catalog.leaves(table).into_iter();
    leaves.filter_map(|leaf| Some(sender(catalog, leaf)?.oid)).collect()
}

/// Refuses a publication that leaves out anything of `table`'s rows or `columns`, but for the
/// tables that [`missing`] gives. The error has the remedy.
pub(super) fn check(
    catalog: &Catalog,
    options: &Options,
    table: &Class,
    columns: &[&str],
) -> Result<(), String> {
    let name = &options.publication;
    let unfit = |cause: String, remedy: String| {
        // A change to a publication that serves others could break them, or its tables' writers.
        let other = "take `publication` out of the config, so that the source gets one of its own";
        Err(format!(
            "publication {name} {cause}; {}",
            if options.owns_publication { &remedy } else { other }
        ))
    };
    let drop_it = || format!("run `DROP PUBLICATION \"{name}\";` to have it made again");
    let publication = catalog.publication.as_ref();
    if publication.is_some_and(|publication| !publication.has_all_changes) {
        let all = "(publish = 'insert, update, delete, truncate')";
        return unfit(
            "leaves out some changes".into(),
            format!("run `ALTER PUBLICATION \"{name}\" SET {all};`"),
        );
    }
    for leaf in catalog.leaves(table) {
        let sender = sender(catalog, leaf);
        if let Some(sender) =
            sender.filter(|sender| !catalog.lineage(sender).any(|class| class.oid == table.oid))
        {
            return unfit(
                format!("sends the changes of {} as those of {}", table.name, sender.name),
                drop_it(),
            );
        }
        let entry = sender.and_then(|sender| sender.entry.as_ref());
        let listed = entry.and_then(|entry| entry.columns.as_ref());
        let is_listed =
            |column: &&str| listed.is_none_or(|listed| listed.iter().any(|name| name == column));
        let is_excepted = catalog
            .lineage(leaf)
            .any(|class| class.entry.as_ref().is_some_and(|entry| entry.is_exception));
        if is_excepted
            || entry.is_some_and(|entry| entry.has_filter)
            || !columns.iter().all(is_listed)
        {
            return unfit(
                format!("must hold every row and mapped column of {}", table.name),
                drop_it(),
            );
        }
        let generated = &sender.unwrap_or(leaf).generated;
        for column in generated.iter().filter(|column| columns.contains(&&*column.name)) {
            let cause = format!(
                "column `{}` of {} is generated, so it is not replicated",
                column.name, table.name
            );
            if !column.is_stored || catalog.version < GENERATED_SINCE {
                return Err(format!(
                    "{cause}; leave it out of `columns` and of the key, and compute it in a rule"
                ));
            }
            if listed.is_none() && publication.is_some_and(|publication| !publication.has_generated)
            {
                return Err(format!("{cause}; {}", identity::send_generated(name)));
            }
        }
    }
    Ok(())
}

/// Changes if the stream may have left out a change that `class` holds, or should send.
pub(super) fn stamp(catalog: &Catalog, class: &Class) -> String {
    let entry = class.entry.as_ref().map_or("", |entry| &entry.stamp);
    // Any other table can be unlogged for a while, and if sent as its parent, truncated alone.
    let is_sent_whole = class.entry.is_some()
        && sender(catalog, class).is_some_and(|sender| sender.oid == class.oid);
    let file = if is_sent_whole { 0 } else { class.file };
    format!("{entry} {} {file}", class.schema_entry.as_deref().unwrap_or_default())
}

/// The tables to add. A partitioned table with no primary key is added partition by partition: a
/// later partition would have no replica identity, and must not be published unchecked.
pub(super) fn missing(catalog: &Catalog) -> Vec<&Class> {
    let listed: Vec<_> = catalog.listed().flatten().collect();
    let mut missing = Vec::new();
    for &table in &listed {
        let mut leaves = catalog.leaves(table);
        leaves.retain(|leaf| sender(catalog, leaf).is_none());
        // Sent as this table, the changes of a partition would not reach its own mapping.
        let holds_listed = listed
            .iter()
            .any(|other| catalog.lineage(other).skip(1).any(|class| class.oid == table.oid));
        match table.primary_key().is_some() && !holds_listed && !leaves.is_empty() {
            true => missing.push(table),
            false => missing.append(&mut leaves),
        }
    }
    in_order(missing)
}

/// The tables whose entries block writes now, or would block those of a later partition.
pub(super) fn harmful(catalog: &Catalog) -> Vec<&Class> {
    let is_harmful = |class: &&Class| {
        let leaves = catalog.leaves(class);
        let can_be_split = leaves.iter().all(|leaf| leaf.is_owned);
        class.is_partitioned() && class.primary_key().is_none() && can_be_split
            || leaves.iter().any(|leaf| leaf.is_table() && identity::blocks_writes(catalog, leaf))
    };
    let classes = catalog.listed().flatten().flat_map(|table| catalog.tree(table));
    in_order(classes.filter(|class| class.entry.is_some()).filter(is_harmful).collect())
}

/// If the publication blocks the writes of `table` now, a sentence to add to an error.
pub(super) fn harm(catalog: &Catalog, options: &Options, table: &Class) -> String {
    let is_blocked = |leaf: &&Class| {
        leaf.is_table() && identity::blocks_writes(catalog, leaf) && sender(catalog, leaf).is_some()
    };
    let sends_updates =
        catalog.publication.as_ref().is_some_and(|publication| publication.has_all_changes);
    let Some(leaf) = catalog.leaves(table).into_iter().find(is_blocked).filter(|_| sends_updates)
    else {
        return String::new();
    };
    let (name, entry) =
        (&options.publication, catalog.lineage(leaf).find(|class| class.entry.is_some()));
    let remedy = entry.map_or(String::new(), |entry| {
        format!(
            ", unless its owner runs `ALTER PUBLICATION \"{name}\" DROP TABLE {};`",
            entry.only()
        )
    });
    format!(
        ". Until then, publication {name} makes the updates and deletes of {} fail{remedy}",
        leaf.name
    )
}

fn in_order(mut classes: Vec<&Class>) -> Vec<&Class> {
    classes.sort_by_key(|class| class.oid);
    classes.dedup_by_key(|class| class.oid);
    classes
}

/// The statement that makes the publication hold `tables`.
pub(super) fn add(catalog: &Catalog, name: &str, tables: &[&Class]) -> String {
    let list = tables.iter().map(|table| table.only()).collect::<Vec<_>>().join(", ");
    if catalog.publication.is_some() {
        return format!("ALTER PUBLICATION \"{name}\" ADD TABLE {list}");
    }
    let tables = if tables.is_empty() { list } else { format!(" FOR TABLE {list}") };
    let generated = if catalog.version >= GENERATED_SINCE {
        ", publish_generated_columns = stored"
    } else {
        ""
    };
    format!(
        "CREATE PUBLICATION \"{name}\"{tables} WITH (publish_via_partition_root = true{generated})"
    )
}
