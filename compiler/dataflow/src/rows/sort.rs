//! Puts rows in the order of their values.
//!
//! Each cell is replaced by its rank in its column, so that a value is decoded once. A row's ranks mostly fit in
//! one integer.

use std::ops::{BitOr, Shl, Shr};

use hashbrown::HashMap;

use super::word::{EMPTY, FIRST_ENTRY};
use super::{Dictionary, Flat, Word};

/// The way back from a column's ranks to its words.
enum Ranks {
    /// Small integers keep their order, so a rank is the distance from the least.
    Distance {
        least: Word,
        most: Word,
    },
    Listed(Vec<Word>),
}

impl Ranks {
    /// Replaces the words of a column with their ranks.
    fn take(rows: &mut Flat, column: usize, dictionary: &Dictionary) -> Self {
        let (width, cells) = (rows.width, &mut rows.words[column..]);
        let widen = |(least, most): (Word, Word), &word: &Word| (least.min(word), most.max(word));
        let (least, most) = cells.iter().step_by(width).fold((Word::MAX, 0), widen);
        if most < FIRST_ENTRY {
            cells.iter_mut().step_by(width).for_each(|cell| *cell -= least);
            return Self::Distance { least, most };
        }
        let (mut numbers, mut last) = (HashMap::new(), (EMPTY, 0));
        for cell in cells.iter_mut().step_by(width) {
            if *cell != last.0 {
                let next = numbers.len() as Word;
                last = (*cell, *numbers.entry(*cell).or_insert(next));
            }
            *cell = last.1;
        }
        let mut numbered: Vec<_> = numbers.into_iter().collect();
        numbered.sort_by_cached_key(|&(word, _)| dictionary.decode(word));
        let mut ranks = vec![0; numbered.len()];
        numbered.iter().zip(0..).for_each(|(&(_, number), rank)| ranks[number as usize] = rank);
        cells.iter_mut().step_by(width).for_each(|cell| *cell = ranks[*cell as usize]);
        Self::Listed(numbered.into_iter().map(|(word, _)| word).collect())
    }

    fn bits(&self) -> u32 {
        let greatest = match self {
            Self::Distance { least, most } => most - least,
            Self::Listed(words) => words.len() as Word - 1,
        };
        Word::BITS - greatest.leading_zeros()
    }

    fn word(&self, rank: Word) -> Word {
        match self {
            Self::Distance { least, .. } => least + rank,
            Self::Listed(words) => words[rank as usize],
        }
    }
}

pub(super) fn sort(rows: &mut Flat, dictionary: &Dictionary) {
    if rows.len < 2 || rows.width == 0 {
        return;
    }
    let ranks: Vec<_> =
        (0..rows.width).map(|column| Ranks::take(rows, column, dictionary)).collect();
    let bits: Vec<_> = ranks.iter().map(Ranks::bits).collect();
    match bits.iter().sum::<u32>() {
        ..=64 => sort_packed(rows, &bits, |key: u64| key as Word),
        65..=128 => sort_packed(rows, &bits, |key: u128| key as Word),
        _ => {
            let mut order: Vec<_> = rows.iter().collect();
            order.sort_unstable();
            rows.words = order.concat();
        }
    }
    for row in rows.words.chunks_exact_mut(rows.width) {
        row.iter_mut().zip(&ranks).for_each(|(cell, ranks)| *cell = ranks.word(*cell));
    }
}

/// Sorts rows whose columns have so many `bits`, as one integer each. `lowest` truncates that.
fn sort_packed<T>(rows: &mut Flat, bits: &[u32], lowest: impl Fn(T) -> Word)
where
    T: Copy + Ord + From<Word> + Shl<u32, Output = T> + Shr<u32, Output = T> + BitOr<Output = T>,
{
    let pack = |row: &[Word]| {
        row.iter().zip(bits).fold(T::from(0), |key, (&rank, &bits)| key << bits | T::from(rank))
    };
    let mut keys: Vec<_> = rows.iter().map(pack).collect();
    keys.sort_unstable();
    for (row, mut key) in rows.words.chunks_exact_mut(rows.width).zip(keys) {
        for (cell, &bits) in row.iter_mut().zip(bits).rev() {
            (*cell, key) = (lowest(key) & ((1u64 << bits) - 1) as Word, key >> bits);
        }
    }
}

#[cfg(test)]
mod tests {
    use tidelog_lang::{Row, Value};

    use super::*;

    #[test]
    fn rows_of_any_width_and_kind_are_in_the_order_of_their_values() {
        let (dictionary, mut random) = (Dictionary::new(), fastrand::Rng::with_seed(3));
        let kinds: [fn(i64) -> Value; 5] = [
            |_| "same".into(),
            |n| Value::Int(n % 3),
            |n| Value::Int(n * 3_000_000 - (1 << 29)),
            |n| Value::string(&n.to_string()),
            |n| if n % 2 == 0 { Value::float(n as f64) } else { Value::Int(n << 40) },
        ];
        for width in (1..12).cycle().take(100) {
            let columns: Vec<_> = (0..width).map(|_| kinds[random.usize(..kinds.len())]).collect();
            let row = |_| columns.iter().map(|kind| kind(random.i64(0..1_000))).collect();
            let (mut values, mut rows): (Vec<Row>, _) =
                ((0..300).map(row).collect(), Flat::new(width));
            values.iter().for_each(|row| rows.push(row.iter().map(|cell| dictionary.encode(cell))));
            values.sort();
            sort(&mut rows, &dictionary);
            let decoded = rows.words.iter().map(|&word| dictionary.decode(word));
            assert!(decoded.eq(values.concat()), "{width} columns");
        }
    }
}
