//! A copy of the dictionary's floats and large integers that is read without a lock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use tidelog_lang::{Float, Value};

use super::word::{FIRST_ENTRY, STRIPES};

/// The entries that are allocated together.
const CHUNK: usize = 1 << 16;
const OTHER: u32 = 0;
const INTEGER: u32 = 1;
const FLOAT: u32 = 2;

/// A kind, and the two halves of a number.
type Cell = [AtomicU32; 3];

/// By the index of each entry. A word reaches another thread only through a lock or a channel, after
/// its cell was set, so no access needs an ordering of its own.
pub(super) struct Numbers(Box<[OnceLock<Box<[Cell]>>]>);

/// Where an entry is in its chunk. Those of one stripe are written together, and so lie together.
#[inline(always)]
fn place(index: usize) -> usize {
    index % STRIPES * (CHUNK / STRIPES) + index % CHUNK / STRIPES
}

impl Numbers {
    pub(super) fn new() -> Self {
        let entries = FIRST_ENTRY.wrapping_neg() as usize;
        Self((0..entries / CHUNK).map(|_| OnceLock::new()).collect())
    }

    /// Call it whenever an entry gets a value, of any kind.
    pub(super) fn set(&self, index: usize, value: &Value) {
        let (kind, bits) = match Number::of(value) {
            Some(Number::Integer(integer)) => (INTEGER, integer as u64),
            Some(Number::Float(float)) => (FLOAT, float.to_bits()),
            None => (OTHER, 0),
        };
        let chunk = &self.0[index / CHUNK];
        if kind != OTHER || chunk.get().is_some() {
            let cells = chunk.get_or_init(|| (0..CHUNK).map(|_| Cell::default()).collect());
            let parts = [kind, (bits >> 32) as u32, bits as u32];
            cells[place(index)]
                .iter()
                .zip(parts)
                .for_each(|(word, part)| word.store(part, Relaxed));
        }
    }

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> Option<Number> {
        let [kind, high, low] = &self.0[index / CHUNK].get()?[place(index)];
        let bits = u64::from(high.load(Relaxed)) << 32 | u64::from(low.load(Relaxed));
        match kind.load(Relaxed) {
            INTEGER => Some(Number::Integer(bits as i64)),
            FLOAT => Some(Number::Float(f64::from_bits(bits))),
            _ => None,
        }
    }
}

/// A value that arithmetic can use as it is.
#[derive(Clone, Copy)]
pub(crate) enum Number {
    Integer(i64),
    Float(f64),
}

impl Number {
    #[inline(always)]
    pub(crate) fn of(value: &Value) -> Option<Self> {
        match value {
            Value::Int(integer) => Some(Self::Integer(*integer)),
            Value::Float(float) => Some(Self::Float(float.get())),
            _ => None,
        }
    }

    /// With the one zero and the one NaN that values have.
    #[inline(always)]
    pub(crate) fn float(float: f64) -> Self {
        Self::Float(Float::new(float).get())
    }
}

impl From<Number> for Value {
    #[inline(always)]
    fn from(number: Number) -> Self {
        match number {
            Number::Integer(integer) => Self::Int(integer),
            Number::Float(float) => Self::float(float),
        }
    }
}
