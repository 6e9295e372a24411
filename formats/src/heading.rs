//! Whether a cell reads as the heading of a column.

use tidelog_lang::{Column, Type};

/// Words that often head a column, and that are seldom all there is to a fact.
const USUAL: &str = "id name key value label type kind from to src dst source target destination \
                     origin start end parent child user group member role team owner employee \
                     manager boss folder path package dependency node edge weight cost distance \
                     subject predicate object line station";

fn letters(text: &str) -> impl Iterator<Item = char> {
    text.chars().filter(|it| it.is_alphanumeric()).flat_map(char::to_lowercase)
}

/// Whether the cell is this name, whatever its case, spaces and punctuation.
pub(crate) fn same_name(cell: &str, name: &str) -> bool {
    letters(name).next().is_some() && letters(cell).eq(letters(name))
}

/// As [`same_name`], but an undeclared column is named by a variable or a number, which data may
/// well resemble.
pub(crate) fn names_column(cell: &str, column: &Column) -> bool {
    match column.kind {
        Type::Any if !column.name.contains(char::is_alphabetic) => false,
        Type::Any if column.name.len() == 1 => cell == column.name,
        _ => same_name(cell, &column.name),
    }
}

/// Whether the cell is a heading such as `from` or `Parent ID`.
pub(crate) fn is_usual_heading(cell: &str) -> bool {
    let is_usual = |word: &str| USUAL.split(' ').any(|it| it.eq_ignore_ascii_case(word));
    cell.trim().split([' ', '_']).all(is_usual)
}
