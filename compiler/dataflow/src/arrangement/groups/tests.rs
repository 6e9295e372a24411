use std::collections::BTreeMap;

use super::*;

#[test]
fn behaves_as_a_map_in_every_shape() {
    let shapes =
        [(0, 0, 0), (0, 0, 3), (0, 2, 1), (1, 0, 0), (1, 1, 0), (1, 1, 1), (1, 2, 3), (3, 2, 0)];
    for (key, value, meta) in shapes {
        let shape = Shape { key, value, meta };
        let mut random = fastrand::Rng::with_seed(7);
        let (mut groups, mut model) = (Groups::default(), BTreeMap::new());
        let domain =
            if shape.arity() > 3 { 4 } else { 400 / (shape.arity() as Word).pow(3).max(1) };
        // Growing, shrinking and growing again crosses every resize in both directions.
        for inserts in [90, 2, 60, 0] {
            for stamp in 1..12_000 {
                let row: Vec<_> = (0..shape.arity()).map(|_| random.u32(1..=domain)).collect();
                if random.u8(..100) < inserts {
                    let (words, new) = groups.insert(shape, &row);
                    let old = model.insert(row, vec![stamp; meta]);
                    assert_eq!((new, &*words), (old.is_none(), &old.unwrap_or(vec![0; meta])[..]));
                    words.fill(stamp);
                } else {
                    assert_eq!(groups.remove(shape, &row), model.remove(&row).is_some());
                }
            }
            let mut held = BTreeMap::new();
            groups.visit_all(shape, |key, values, meta| {
                _ = held.insert([key, values].concat(), meta.to_vec())
            });
            assert_eq!(held, model, "{shape:?}");
        }
    }
}

#[test]
fn runs_of_one_key_are_inserted_as_single_rows_are() {
    for (key, value, meta) in [(0, 1, 0), (1, 0, 1), (1, 1, 0), (1, 1, 1), (2, 3, 3)] {
        let (shape, mut random) = (Shape { key, value, meta }, fastrand::Rng::with_seed(9));
        let (mut groups, mut model) = (Groups::default(), BTreeMap::new());
        for _ in 0..2_000 {
            let mut rows = Vec::new();
            for _ in 0..random.u8(1..4) {
                let (key, values) = (vec![random.u32(1..200); key], random.u32(1..60));
                for _ in 0..random.u8(1..12) {
                    rows.extend(key.iter().copied().chain(vec![random.u32(1..=values); value]));
                }
            }
            let mut visited = Vec::new();
            groups.insert_all(shape, &rows, shape.arity(), |row, words, is_new| {
                let times = model.entry(row.to_vec()).or_insert(0);
                assert_eq!((is_new, &*words), (*times == 0, &vec![*times; meta][..]));
                *times += 1;
                words.fill(*times);
                visited.extend_from_slice(row);
            });
            assert_eq!(visited, rows);
            let gone = &rows[..shape.arity()];
            assert!(groups.remove(shape, gone) && model.remove(gone).is_some());
        }
        let mut held = 0;
        groups.visit_all(shape, |_, _, _| held += 1);
        assert_eq!(held, model.len(), "{shape:?}");
    }
}

#[test]
fn no_table_outgrows_a_segment() {
    for shape in [Shape { key: 1, value: 1, meta: 0 }, Shape { key: 0, value: 2, meta: 1 }] {
        let mut groups = Groups::default();
        (1..40 * MOST_GROUPS as Word).for_each(|word| _ = groups.insert(shape, &[word, word]));
        let tables = groups.large.iter().map(|large| &large.rows).chain([&groups]);
        let fullest = tables.flat_map(Groups::segments).map(|segment| segment.groups).max();
        assert!(fullest <= Some(MOST_GROUPS), "{shape:?}: {fullest:?}");
    }
}
