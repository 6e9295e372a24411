//! Decides which column each field of a struct stands for.

use tidelog_lang::Column;

/// Whether they differ only in case and underscores, as `user_id` and `UserId` do.
fn is_alike(field: &str, column: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|&letter| letter != '_').flat_map(char::to_lowercase)
    }
    letters(field).eq(letters(column))
}

pub(super) fn by_name(field: &str, columns: &[Column]) -> Option<usize> {
    let exact = columns.iter().position(|column| column.name == field);
    exact.or_else(|| columns.iter().position(|column| is_alike(field, &column.name)))
}

/// The column of each field, if it has one. Names count if all the fields or all the columns have a match. Else
/// positions do, unless a name says otherwise.
pub(super) fn positions<'a>(
    fields: impl ExactSizeIterator<Item = &'a str> + Clone,
    columns: &[Column],
    are_named: bool,
) -> Result<Vec<Option<usize>>, String> {
    let named: Vec<_> = fields.clone().map(|field| by_name(field, columns)).collect();
    let is_taken = |column| named.contains(&Some(column));
    if are_named && (named.iter().all(Option::is_some) || (0..columns.len()).all(is_taken)) {
        return Ok(named);
    }
    let is_in_place =
        |(position, column): (usize, &Option<usize>)| column.is_none_or(|own| own == position);
    if fields.len() == columns.len() && named.iter().enumerate().all(is_in_place) {
        return Ok((0..columns.len()).map(Some).collect());
    }
    let (fields, names) =
        (Vec::from_iter(fields), Vec::from_iter(columns.iter().map(|column| &*column.name)));
    let hint = if are_named {
        ""
    } else {
        "; only a `.decl` makes names count, so declare it or use a tuple"
    };
    Err(format!(
        "the fields ({}) fit the columns ({}) neither by name nor by position{hint}",
        fields.join(", "),
        names.join(", ")
    ))
}
