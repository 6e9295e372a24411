use std::collections::BTreeSet;
use std::sync::Arc;

use tidelog_lang::{Comparison, Row, Value};

use super::*;
use crate::rows::{Dictionary, Ordinal, Word};

fn sorting(key: usize, sorted: usize) -> Arc<Sorting> {
    let (arity, has_second) = (key + sorted, sorted > 1);
    Arc::new(Sorting { key, sorted, arity, has_second, dictionary: Dictionary::new() })
}

fn encode(sorting: &Sorting, row: &[Value]) -> Vec<Word> {
    row.iter().map(|value| sorting.dictionary.encode(value)).collect()
}

fn apply(
    trace: &mut Trace,
    sorting: &Arc<Sorting>,
    updates: impl IntoIterator<Item = (Row, bool)>,
) {
    let mut batcher = Batcher::new(sorting, 0);
    updates.into_iter().for_each(|(row, is_gain)| {
        batcher.push(&encode(sorting, &row), if is_gain { 1 } else { -1 })
    });
    batcher.finish().into_iter().for_each(|batch| trace.insert(batch));
}

#[test]
fn behaves_as_a_sorted_set() {
    let (sorting, mut random) = (sorting(1, 2), fastrand::Rng::with_seed(11));
    let dictionary = &*sorting.dictionary;
    let value = |random: &mut fastrand::Rng| match random.i64(0..24) {
        n @ 0..8 => Value::Int(n),
        n @ 8..12 => Value::float(n as f64 / 2.0),
        n @ 12..18 => Value::Int((1 << 60) + n),
        n => Value::string(&format!("a long prefix {n}")),
    };
    let decode = |entry: &[Word]| -> Row {
        entry[..3].iter().map(|&word| dictionary.decode(word)).collect()
    };
    let (mut trace, mut model) = (Trace::default(), BTreeSet::<Row>::new());
    for step in 0..2_000 {
        // The trace grows, shrinks, stays and empties, also by long stretches.
        let (inserts, mut updates) = ([90, 5, 50, 0][step / 500], Vec::new());
        let mut row = Row::new();
        for _ in 0..if random.u8(..20) == 0 { 200 } else { 3 } {
            row = vec![random.i64(0..2).into(), value(&mut random), value(&mut random)];
            let is_gain = random.u8(..100) < inserts;
            let is_change = if is_gain { model.insert(row.clone()) } else { model.remove(&row) };
            updates.extend(is_change.then(|| (row.clone(), is_gain)));
        }
        if random.u8(..30) == 0 {
            let stretch: Vec<_> = model.range(row.clone()..).take(40).cloned().collect();
            updates.extend(stretch.into_iter().map(|row| (model.take(&row).unwrap(), false)));
        }
        apply(&mut trace, &sorting, updates);

        let (key, group) =
            (encode(&sorting, &row[..1]), model.iter().filter(|other| other[0] == row[0]));
        let cursor = Cursor::new(trace.batches(), &key, &[]);
        assert_eq!(cursor.remaining(), group.clone().count());
        let rank = random.usize(..=cursor.remaining());
        assert_eq!(cursor.clone().nth(rank).map(decode).as_ref(), group.clone().nth(rank));
        let mut backwards = cursor.descending(true);
        assert_eq!(backwards.nth(rank).map(decode).as_ref(), group.clone().nth_back(rank));

        use Comparison::{Greater, GreaterOrEqual, Less, LessOrEqual};
        let limit = |_| Limit {
            on_second: random.bool(),
            comparison: [Less, LessOrEqual, Greater, GreaterOrEqual][random.usize(..4)],
            value: Ordinal::new(dictionary.encode(&value(&mut random)), dictionary),
        };
        let limits: Vec<_> = (0..step % 4).map(limit).collect();
        let passes = |row: &[Value], limit: &Limit| {
            limit
                .comparison
                .holds(&row[1 + usize::from(limit.on_second)], &dictionary.decode(limit.value.word))
        };
        let within = group.filter(|row| limits.iter().all(|limit| passes(row, limit))).cloned();
        let found: Vec<_> = Cursor::new(trace.batches(), &key, &limits).map(decode).collect();
        assert_eq!(found, within.collect::<Vec<_>>());
    }
}

#[test]
fn a_queue_is_not_searched_through_the_rows_that_were_taken() {
    let (sorting, mut trace) = (sorting(0, 1), Trace::default());
    apply(&mut trace, &sorting, (0..20_000).map(|n| (vec![Value::Int(n)], true)));
    for taken in 0..6_000 {
        let mut cursor = Cursor::new(trace.batches(), &[], &[]);
        assert_eq!(sorting.dictionary.decode(cursor.next().unwrap()[0]), Value::Int(taken));
        assert!(cursor.steps < 200, "{} steps after {taken} rows", cursor.steps);
        drop(cursor);
        apply(&mut trace, &sorting, [(vec![Value::Int(taken)], false)]);
    }
}

#[test]
fn rows_that_have_gone_give_their_memory_back() {
    let (sorting, mut trace) = (sorting(0, 1), Trace::default());
    let rows = |range: std::ops::Range<i64>, is_gain| range.map(move |n| (vec![n.into()], is_gain));
    apply(&mut trace, &sorting, rows(0..20_000, true));
    let full = trace.bytes();
    for start in (100..20_000).step_by(100) {
        apply(&mut trace, &sorting, rows(start..start + 100, false));
    }
    assert!(trace.bytes() < full / 10, "{} of {full} bytes", trace.bytes());
}
