//! What a mirror rests on in the catalog, and which changes there call for a new copy.
//!
//! Two readings may be far apart, so a change that was taken back in between must show too.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use tidelog_lang::Value;

use super::catalog::{Catalog, Class};
use super::publication;
use super::table::Table;

#[derive(PartialEq, Serialize, Deserialize)]
pub(super) struct Stamps {
    /// By what it stands for, each stamp that must stay as it is.
    fixed: BTreeMap<String, u64>,
    /// The table and its partitions.
    pub(super) members: BTreeSet<u32>,
    /// Changes with a rewrite, and also with a truncation or a `VACUUM FULL`.
    files: u64,
    /// By number, for each column that the table has or had: its stamp, and whether it is kept.
    columns: Vec<(String, bool)>,
}

impl Stamps {
    pub(super) fn new(catalog: &Catalog, class: &Class, table: &Table) -> Self {
        let mut fixed = BTreeMap::new();
        let mut fix = |what: String, stamp: &str| fixed.insert(what, Value::digest_of_str(stamp));
        fix("the key or the mapping".into(), &table.signature());
        fix(
            "the publication".into(),
            catalog.publication.as_ref().map_or("", |publication| &publication.stamp),
        );
        for column in table.columns() {
            let (name, stamp) =
                (&column.name, format!("{} {} {}", column.number, column.kind, column.type_stamp));
            fix(format!("the type of column `{name}`"), &stamp);
            for (label, stamp) in column.labels.iter().flatten() {
                fix(format!("the label `{label}` of column `{name}`"), stamp);
            }
        }
        for member in catalog.lineage(class).skip(1).chain(catalog.tree(class)) {
            let what = match member.oid {
                oid if oid == class.oid => "the file, the parent or the publishing".into(),
                oid => format!("the partition with oid {oid}"),
            };
            let parent = member.parent.as_ref().map_or("", |(_, stamp)| stamp);
            fix(what, &format!("{parent} {}", publication::stamp(catalog, member)));
        }
        let leaves = catalog.leaves(class);
        let files: String = leaves.iter().map(|leaf| format!("{} ", leaf.file)).collect();
        let is_kept = |number| table.columns().any(|column| column.number == number);
        let columns =
            (1..).zip(&class.column_stamps).map(|(number, stamp)| (stamp.clone(), is_kept(number)));
        Self {
            fixed,
            members: catalog.tree(class).iter().map(|member| member.oid).collect(),
            files: Value::digest_of_str(&files),
            columns: columns.collect(),
        }
    }

    /// Gives the partitions that are new since `earlier`: the mirror still holds if the stream has
    /// all their rows. The error says what has changed otherwise.
    pub(super) fn since<'a>(
        &'a self,
        earlier: &'a Self,
    ) -> Result<impl Iterator<Item = &'a u32>, &'a str> {
        if let Some((what, _)) =
            earlier.fixed.iter().find(|(what, stamp)| self.fixed.get(*what) != Some(stamp))
        {
            return Err(what);
        }
        let columns = self.columns.iter().enumerate();
        let altered: Vec<_> =
            columns.filter(|(index, column)| earlier.columns.get(*index) != Some(column)).collect();
        // Alone, it is a default or a constraint. With new files, its values may be rewritten, and
        // with another column, the two may have swapped names for a while.
        let is_kept = altered.iter().any(|(_, (_, is_kept))| *is_kept);
        if is_kept && (self.files != earlier.files || altered.len() > 1) {
            return Err("a mapped column");
        }
        Ok(self.members.difference(&earlier.members))
    }
}
