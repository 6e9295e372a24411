//! Rows between processes: each has its own dictionary, so values travel beside the words.

use hashbrown::HashMap;
use tidelog_lang::Value;

use super::word::FIRST_ENTRY;
use super::{Dictionary, Word};

/// The cells that index a dictionary, in rows of `stride` words of which `width` are values.
fn entries(words: &mut [Word], width: usize, stride: usize) -> impl Iterator<Item = &mut Word> {
    let cells = words.chunks_exact_mut(stride.max(1)).flat_map(move |row| &mut row[..width]);
    cells.filter(|word| **word >= FIRST_ENTRY)
}

/// Makes `words` index the result in place of `dictionary`.
pub(crate) fn pack(
    words: &mut [Word],
    width: usize,
    stride: usize,
    dictionary: &Dictionary,
) -> Vec<Value> {
    let (mut values, mut renamed) = (Vec::new(), HashMap::new());
    for word in entries(words, width, stride) {
        *word = *renamed.entry(*word).or_insert_with(|| {
            values.push(dictionary.decode(*word));
            FIRST_ENTRY + values.len() as Word - 1
        });
    }
    values
}

/// Makes `words` index `dictionary` in place of `values`.
pub(crate) fn unpack(
    words: &mut [Word],
    width: usize,
    stride: usize,
    values: &[Value],
    dictionary: &Dictionary,
) {
    if !values.is_empty() {
        let local: Vec<_> = values.iter().map(|value| dictionary.encode(value)).collect();
        entries(words, width, stride)
            .for_each(|word| *word = local[(*word - FIRST_ENTRY) as usize]);
    }
}
