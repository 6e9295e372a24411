//! Values, with one identity and one total order for every evaluator.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// One fact's values, in column order.
pub type Row = Vec<Value>;

/// A value. Integers are plain numbers: whether they wrap as signed or unsigned is the operator's
/// business, so `5` and `5u` are one value.
///
/// The order is numbers (by size, an integer before an equal float), strings, `nil`, records.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Value {
    Int(i64),
    /// An integer above `i64::MAX`, and no other: build it with [`Value::unsigned`].
    Big(u64),
    Float(Float),
    Str(Arc<str>),
    Nil,
    Record(Record),
}

impl Value {
    /// The most bytes that one value may hold, counting shared parts each time they occur.
    pub const MAX_BYTES: usize = 16 << 20;
    /// The deepest that records may nest.
    pub const MAX_DEPTH: usize = 2_000;

    pub fn unsigned(number: u64) -> Self {
        i64::try_from(number).map_or(Self::Big(number), Self::Int)
    }

    pub fn float(number: f64) -> Self {
        Self::Float(Float::new(number))
    }

    pub fn string(text: &str) -> Self {
        Self::Str(text.into())
    }

    /// A record, or with a `branch` a value of an algebraic data type. `None` past
    /// [`Self::MAX_BYTES`] or [`Self::MAX_DEPTH`].
    pub fn record(branch: Option<Arc<str>>, fields: Vec<Value>) -> Option<Self> {
        Record::new(branch, fields).map(Self::Record)
    }

    pub fn as_integer(&self) -> Option<i128> {
        match self {
            Self::Int(number) => Some((*number).into()),
            Self::Big(number) => Some((*number).into()),
            _ => None,
        }
    }

    /// A hash that is the same in every process, on every machine and in every release.
    pub fn digest(&self) -> u64 {
        match self {
            Self::Int(number) => xxh3_64_with_seed(&number.to_le_bytes(), 1),
            Self::Big(number) => xxh3_64_with_seed(&number.to_le_bytes(), 2),
            Self::Float(number) => xxh3_64_with_seed(&number.0.to_le_bytes(), 3),
            Self::Str(text) => Self::digest_of_str(text),
            Self::Nil => xxh3_64_with_seed(&[], 5),
            Self::Record(record) => record.0.digest,
        }
    }

    /// The [`digest`](Self::digest) of a string, without building the value.
    pub fn digest_of_str(text: &str) -> u64 {
        xxh3_64_with_seed(text.as_bytes(), 4)
    }

    /// About how many bytes the value takes when written out.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Str(text) => text.len(),
            Self::Record(record) => record.0.bytes,
            _ => 8,
        }
    }

    /// Compares numbers by size alone, so `1` ties with `1.0`; other values as [`Ord`] does.
    pub fn magnitude_cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Float(a), Self::Float(b)) => a.0.total_cmp(&b.0),
            (Self::Str(a), Self::Str(b)) => a.cmp(b),
            (Self::Record(a), Self::Record(b)) => a.cmp(b),
            _ => match (self.as_integer(), other.as_integer(), self, other) {
                (Some(a), Some(b), ..) => a.cmp(&b),
                (Some(a), _, _, Self::Float(b)) => b.cmp_integer(a).reverse(),
                (_, Some(b), Self::Float(a), _) => a.cmp_integer(b),
                _ => self.rank().cmp(&other.rank()),
            },
        }
    }

    /// `Less` if `min`, or with `greatest` `max`, takes it over `other`. Both take `nil` last.
    pub fn preference(&self, other: &Self, greatest: bool) -> Ordering {
        let order = || if greatest { other.cmp(self) } else { self.cmp(other) };
        (*self == Self::Nil).cmp(&(*other == Self::Nil)).then_with(order)
    }

    fn rank(&self) -> u8 {
        match self {
            Self::Int(_) | Self::Big(_) => 0,
            Self::Float(_) => 1,
            Self::Str(_) => 2,
            Self::Nil => 3,
            Self::Record(_) => 4,
        }
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        self.magnitude_cmp(other).then_with(|| self.rank().cmp(&other.rank()))
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl From<i64> for Value {
    fn from(number: i64) -> Self {
        Self::Int(number)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::string(text)
    }
}

/// A float with one zero and one NaN, so that equal values have equal bits. NaN sorts last.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Float(f64);

impl Float {
    pub fn new(number: f64) -> Self {
        Self(if number.is_nan() { f64::NAN.abs() } else { number + 0.0 })
    }

    pub fn get(self) -> f64 {
        self.0
    }

    fn cmp_integer(self, integer: i128) -> Ordering {
        // A tie after rounding means the float is whole and in range, so it converts exactly.
        let rounded = self.0.total_cmp(&(integer as f64));
        rounded.then_with(|| (self.0 as i128).cmp(&integer))
    }
}

impl PartialEq for Float {
    fn eq(&self, other: &Self) -> bool {
        self.0.to_bits() == other.0.to_bits()
    }
}

impl Eq for Float {}

impl Hash for Float {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.to_bits().hash(state);
    }
}

/// A record or a branch of an algebraic data type. Cloning and hashing take constant time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record(Arc<Parts>);

#[derive(Debug, PartialEq, Eq)]
struct Parts {
    digest: u64,
    depth: usize,
    bytes: usize,
    branch: Option<Arc<str>>,
    fields: Box<[Value]>,
}

impl Record {
    fn new(branch: Option<Arc<str>>, fields: Vec<Value>) -> Option<Self> {
        let mut digest = branch.as_deref().map_or(6, Value::digest_of_str);
        let (mut depth, mut bytes) = (1, 8);
        for field in &fields {
            digest = xxh3_64_with_seed(&field.digest().to_le_bytes(), digest);
            bytes += field.bytes();
            if let Value::Record(inner) = field {
                depth = depth.max(inner.0.depth + 1);
            }
        }
        let fields = fields.into_boxed_slice();
        (depth <= Value::MAX_DEPTH && bytes <= Value::MAX_BYTES)
            .then(|| Self(Arc::new(Parts { digest, depth, bytes, branch, fields })))
    }

    pub fn branch(&self) -> Option<&str> {
        self.0.branch.as_deref()
    }

    pub fn fields(&self) -> &[Value] {
        &self.0.fields
    }
}

impl Hash for Record {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.digest.hash(state);
    }
}

impl Ord for Record {
    fn cmp(&self, other: &Self) -> Ordering {
        if Arc::ptr_eq(&self.0, &other.0) {
            return Ordering::Equal;
        }
        (self.branch(), self.fields()).cmp(&(other.branch(), other.fields()))
    }
}

impl PartialOrd for Record {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (&self.0.branch, self.fields()).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Record {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (branch, fields) = Deserialize::deserialize(deserializer)?;
        Self::new(branch, fields).ok_or_else(|| serde::de::Error::custom("record too large"))
    }
}
