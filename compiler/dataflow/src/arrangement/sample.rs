//! Takes rows of a hashed arrangement at random, for the planner.

use super::groups::Position;
use super::{Arrangement, NEVER, round_in};
use crate::rows::Flat;

impl Arrangement {
    /// Adds about one in `stride` of a shard's rows to `rows`, each as likely as any other.
    pub(crate) fn sample(&self, shard: usize, stride: usize, rows: &mut Flat) {
        let (shape, mut random) = (self.shape, fastrand::Rng::new());
        let scale = (1.0 - 1.0 / stride as f64).ln();
        let mut gap = || if stride > 1 { ((1.0 - random.f64()).ln() / scale) as usize } else { 0 };
        let (mut skip, mut position) = (gap(), Some(Position::default()));
        while let Some(from) = position {
            position = self.shards[shard].read().rows.visit_from(shape, from, |group| {
                let len = group.len(shape);
                if skip >= len {
                    return skip -= len;
                }
                group.visit(shape, |values, meta| match skip.checked_sub(1) {
                    Some(fewer) => skip = fewer,
                    None => {
                        if round_in(meta) != NEVER {
                            rows.push(group.key(shape).iter().chain(values).copied());
                        }
                        skip = gap();
                    }
                });
            });
        }
    }
}
