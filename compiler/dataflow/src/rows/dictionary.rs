//! The values that do not fit a word, shared by a process's threads, with their garbage collector.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use hashbrown::HashTable;
use parking_lot::Mutex;
use tidelog_lang::Value;

use super::numbers::{self, NUMBER_BYTES, Number, Numbers, Waiting};
use super::word::{self, FIRST_ENTRY, FIRST_NUMBER};
use super::{Flat, Word};

/// The parts that are locked apart. A word's lowest bits name its own. Readers wait while one grows or is
/// swept, so they are many and small.
const STRIPES: usize = 512;
/// The epoch of an entry that is on the free list.
const FREE: u32 = u32::MAX;
/// What an entry costs beside its value's own bytes.
const OVERHEAD: usize = 56;

pub(crate) struct Dictionary {
    /// All but the numbers.
    stripes: Box<[Mutex<Stripe>]>,
    numbers: Numbers,
    /// Bytes added since the last collection.
    grown: AtomicU64,
    holders: Mutex<Holders>,
}

/// What refers to words from outside the tables.
#[derive(Default)]
struct Holders {
    epoch: u32,
    /// How many [`Pin`]s were taken in each epoch.
    pins: BTreeMap<u32, usize>,
    snapshots: Vec<Weak<Flat>>,
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    entries: Vec<Entry>,
    positions: HashTable<u32>,
    free: Vec<u32>,
    epoch: u32,
    bytes: usize,
}

struct Entry {
    value: Value,
    hash: u32,
    /// When it was last asked for by value.
    epoch: u32,
}

/// While it lives, no word that is encoded after it was taken is collected.
pub(crate) struct Pin {
    dictionary: Arc<Dictionary>,
    epoch: u32,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let pins = &mut self.dictionary.holders.lock().pins;
        match pins.get_mut(&self.epoch) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = pins.remove(&self.epoch),
        }
    }
}

pub(crate) struct Collection {
    /// The first epoch whose entries are spared.
    oldest: u32,
    /// The most positions that a stripe of numbers uses.
    numbers: usize,
    snapshots: Vec<Arc<Flat>>,
}

/// The entries found to be in use, and the numbers.
pub(crate) struct Marks([Vec<u64>; 2]);

/// Which of the two a word's bit is in, and where.
#[inline]
fn bit_of(word: Word) -> (usize, usize, u64) {
    let index = (word % (FIRST_NUMBER - FIRST_ENTRY)) as usize;
    (usize::from(word >= FIRST_NUMBER), index / 64, 1 << (index % 64))
}

impl Marks {
    #[inline]
    pub(crate) fn mark(&mut self, words: &[Word]) {
        for (kind, at, bit) in
            words.iter().filter(|&&word| word >= FIRST_ENTRY).map(|&word| bit_of(word))
        {
            if let Some(bits) = self.0[kind].get_mut(at) {
                *bits |= bit;
            }
        }
    }

    fn has(&self, word: Word) -> bool {
        let (kind, at, bit) = bit_of(word);
        self.0[kind].get(at).is_none_or(|bits| bits & bit != 0)
    }
}

fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

fn stripe_of(digest: u64) -> usize {
    (digest >> 32) as usize % STRIPES
}

fn word_of(stripe: usize, position: u32) -> Word {
    let index = position as usize * STRIPES + stripe;
    assert!(
        index < (FIRST_NUMBER - FIRST_ENTRY) as usize,
        "the dictionary holds 2^29 entries at most"
    );
    FIRST_ENTRY + index as Word
}

/// A record shares its fields with other entries, so only its own list of them counts.
fn weight(value: &Value) -> usize {
    match value {
        Value::Record(record) => 2 * OVERHEAD + size_of_val(record.fields()),
        _ => OVERHEAD + value.bytes(),
    }
}

impl Stripe {
    fn find(&self, hash: u32, is: impl Fn(&Value) -> bool) -> Option<u32> {
        let matches = |&at: &u32| {
            self.entries[at as usize].hash == hash && is(&self.entries[at as usize].value)
        };
        self.positions.find(spread(hash), matches).copied()
    }
}

impl Dictionary {
    pub(crate) fn new() -> Arc<Self> {
        let stripes = (0..STRIPES).map(|_| Mutex::default()).collect();
        Arc::new(Self {
            stripes,
            numbers: Numbers::new(),
            grown: AtomicU64::new(0),
            holders: Mutex::default(),
        })
    }

    #[inline]
    pub(crate) fn encode(&self, value: &Value) -> Word {
        match Number::of(value) {
            Some(number) => self.encode_number(number),
            None => self.intern(value.digest(), |held| held == value, || value.clone()),
        }
    }

    #[inline(always)]
    pub(crate) fn encode_number(&self, number: Number) -> Word {
        number.inline().unwrap_or_else(|| {
            let (word, is_new) = self.numbers.intern(number);
            if is_new {
                self.grown.fetch_add(NUMBER_BYTES, Relaxed);
            }
            word
        })
    }

    /// Puts the word of each waiting number at its place in `words`.
    pub(super) fn encode_numbers(&self, numbers: &mut Waiting, words: &mut [Word]) {
        self.grown.fetch_add(self.numbers.intern_all(numbers, words) * NUMBER_BYTES, Relaxed);
    }

    pub(crate) fn encode_str(&self, text: &str) -> Word {
        let is = |value: &Value| matches!(value, Value::Str(held) if **held == *text);
        self.intern(Value::digest_of_str(text), is, || Value::string(text))
    }

    fn intern(
        &self,
        digest: u64,
        is: impl Fn(&Value) -> bool,
        make: impl FnOnce() -> Value,
    ) -> Word {
        let (number, hash) = (stripe_of(digest), digest as u32);
        let stripe = &mut *self.stripes[number].lock();
        if let Some(position) = stripe.find(hash, is) {
            stripe.entries[position as usize].epoch = stripe.epoch;
            return word_of(number, position);
        }
        let entry = Entry { value: make(), hash, epoch: stripe.epoch };
        stripe.bytes += weight(&entry.value);
        self.grown.fetch_add(weight(&entry.value) as u64, Relaxed);
        let position = stripe.free.pop().unwrap_or(stripe.entries.len() as u32);
        match stripe.entries.get_mut(position as usize) {
            Some(free) => *free = entry,
            None => stripe.entries.push(entry),
        }
        let entries = &stripe.entries;
        stripe
            .positions
            .insert_unique(spread(hash), position, |&at| spread(entries[at as usize].hash));
        word_of(number, position)
    }

    /// The word of `value`, unless no row can hold it.
    pub(crate) fn find(&self, value: &Value) -> Option<Word> {
        if let Some(number) = Number::of(value) {
            return number.inline().or_else(|| self.numbers.find(number));
        }
        let digest = value.digest();
        let stripe = stripe_of(digest);
        let position = self.stripes[stripe].lock().find(digest as u32, |held| held == value)?;
        Some(word_of(stripe, position))
    }

    fn entry<T>(&self, word: Word, read: impl FnOnce(&Entry) -> T) -> T {
        let index = (word - FIRST_ENTRY) as usize;
        read(&self.stripes[index % STRIPES].lock().entries[index / STRIPES])
    }

    #[inline]
    pub(crate) fn decode(&self, word: Word) -> Value {
        self.number(word).map_or_else(|| self.entry(word, |entry| entry.value.clone()), Value::from)
    }

    pub(crate) fn is_nil(&self, word: Word) -> bool {
        (FIRST_ENTRY..FIRST_NUMBER).contains(&word)
            && self.entry(word, |entry| entry.value == Value::Nil)
    }

    /// Starts to fetch the values of `words` into the cache. Decoding takes a lock, so its misses would not
    /// overlap.
    pub(super) fn prefetch(&self, words: &[Word]) {
        let entries = || words.iter().filter(|word| (FIRST_ENTRY..FIRST_NUMBER).contains(word));
        entries().for_each(|&word| self.entry(word, |entry| word::prefetch(entry)));
        for &word in entries() {
            self.entry(word, |entry| {
                if let Value::Str(text) = &entry.value {
                    // Its reference counts come before it.
                    word::prefetch(text.as_ptr().wrapping_sub(2 * size_of::<usize>()));
                }
            });
        }
    }

    /// The value of `word` if it is a float or a signed integer. This takes no lock.
    #[inline(always)]
    pub(crate) fn number(&self, word: Word) -> Option<Number> {
        match word::integer(word) {
            Some(integer) => Some(Number::Integer(integer)),
            None => (word >= FIRST_NUMBER).then(|| self.numbers.get(word)),
        }
    }

    /// The order of two words' values.
    #[inline]
    pub(crate) fn cmp(&self, left: Word, right: Word) -> Ordering {
        match left == right || left.max(right) < FIRST_ENTRY {
            true => left.cmp(&right),
            false => self.decode(left).cmp(&self.decode(right)),
        }
    }

    /// A hash of the word's value that every process agrees on.
    #[inline]
    pub(crate) fn portable_hash(&self, word: Word) -> u32 {
        match word {
            ..FIRST_ENTRY => word,
            FIRST_ENTRY..FIRST_NUMBER => self.entry(word, |entry| entry.hash),
            _ => self.numbers.get(word).hash() as u32,
        }
    }

    pub(crate) fn pin(self: &Arc<Self>) -> Pin {
        let mut holders = self.holders.lock();
        let epoch = holders.epoch;
        *holders.pins.entry(epoch).or_default() += 1;
        Pin { dictionary: Arc::clone(self), epoch }
    }

    /// Keeps the words of `rows` for as long as the result lives.
    pub(crate) fn hold(&self, rows: Flat) -> Arc<Flat> {
        let rows = Arc::new(rows);
        if rows.words.iter().any(|&word| word >= FIRST_ENTRY) {
            let snapshots = &mut self.holders.lock().snapshots;
            if snapshots.len() == snapshots.capacity() {
                snapshots.retain(|rows| rows.strong_count() > 0);
                snapshots.reserve(snapshots.len());
            }
            snapshots.push(Arc::downgrade(&rows));
        }
        rows
    }

    /// The entries, and about how many bytes they take.
    pub(crate) fn size(&self) -> (u64, u64) {
        let numbers = self.numbers.len();
        self.stripes.iter().map(Mutex::lock).fold(
            (numbers, numbers * NUMBER_BYTES),
            |(entries, bytes), stripe| {
                (entries + stripe.positions.len() as u64, bytes + stripe.bytes as u64)
            },
        )
    }

    pub(crate) fn grown(&self) -> u64 {
        self.grown.load(Relaxed)
    }

    /// Begins a collection, which spares all that is encoded from now on, and what pins and snapshots
    /// keep. Any other word that is in use must be where the collection will mark it.
    pub(crate) fn begin_collection(&self) -> Collection {
        let mut holders = self.holders.lock();
        holders.epoch += 1;
        self.stripes.iter().for_each(|stripe| stripe.lock().epoch = holders.epoch);
        self.grown.store(0, Relaxed);
        Collection {
            numbers: self.numbers.set_epoch(holders.epoch),
            oldest: holders.pins.keys().next().copied().unwrap_or(holders.epoch),
            snapshots: holders.snapshots.iter().filter_map(Weak::upgrade).collect(),
        }
    }

    /// Frees the entries that are not spared, and that `mark` does not mark. It locks one stripe at a time.
    pub(crate) fn collect(&self, collection: Collection, mark: impl FnOnce(&mut Marks)) {
        let Collection { oldest, numbers, snapshots } = collection;
        let longest = self.stripes.iter().map(|stripe| stripe.lock().entries.len()).max();
        let mut marks = Marks(
            [longest.unwrap_or(0) * STRIPES, numbers * numbers::STRIPES]
                .map(|words| vec![0; words / 64]),
        );
        snapshots.into_iter().for_each(|rows| marks.mark(&rows.words));
        mark(&mut marks);
        self.numbers.sweep(oldest, |word| marks.has(word));
        for (number, stripe) in self.stripes.iter().enumerate() {
            let Stripe { entries, positions, free, bytes, .. } = &mut *stripe.lock();
            positions.retain(|&mut at| {
                let entry = &mut entries[at as usize];
                let live = entry.epoch >= oldest || marks.has(word_of(number, at));
                if !live {
                    *bytes -= weight(&entry.value);
                    (entry.value, entry.epoch) = (Value::Nil, FREE);
                }
                live
            });
            // Filling the lowest gaps first lets the tail empty, and be given back.
            entries.truncate(
                entries.iter().rposition(|entry| entry.epoch != FREE).map_or(0, |last| last + 1),
            );
            *free = (0..entries.len() as u32)
                .rev()
                .filter(|&at| entries[at as usize].epoch == FREE)
                .collect();
            entries.shrink_to(2 * entries.len());
            positions.shrink_to(2 * positions.len(), |&at| spread(entries[at as usize].hash));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_value_comes_back() {
        let dictionary = Dictionary::new();
        let integers =
            [i64::MIN, -(1 << 29) - 1, -(1 << 29), -1, 0, 2_684_354_558, 2_684_354_559, i64::MAX];
        let others =
            [Value::unsigned(u64::MAX), Value::float(1.0), "".into(), "1".into(), Value::Nil];
        for value in integers.map(Value::Int).into_iter().chain(others) {
            let word = dictionary.encode(&value);
            assert_ne!(word, word::EMPTY);
            assert_eq!((dictionary.decode(word), dictionary.find(&value)), (value, Some(word)));
        }
    }

    #[test]
    fn a_collection_keeps_what_is_marked_held_or_pinned() {
        let kinds: [fn(i64) -> Value; 3] = [
            |n| Value::string(&n.to_string()),
            |n| Value::Int(n << 40),
            |n| Value::float(n as f64),
        ];
        for kind in kinds {
            let dictionary = Dictionary::new();
            let values = |group: i64| (1..2_000).map(move |n| kind(4 * n + group));
            let encode =
                |group| values(group).map(|value| dictionary.encode(&value)).collect::<Vec<_>>();
            let [marked, held, _garbage] = [0, 1, 2].map(encode);
            let snapshot = dictionary.hold(Flat { width: 1, len: held.len(), words: held });
            dictionary.collect(dictionary.begin_collection(), |marks| marks.mark(&marked));
            let pin = dictionary.pin();
            let pinned = encode(3);
            dictionary.collect(dictionary.begin_collection(), |marks| marks.mark(&marked));
            let present = || {
                [0, 1, 2, 3]
                    .map(|group| values(group).filter_map(|value| dictionary.find(&value)).count())
            };
            assert_eq!(present(), [1_999, 1_999, 0, 1_999]);
            let decoded = marked.iter().chain(&pinned).map(|&word| dictionary.decode(word));
            assert!(decoded.eq(values(0).chain(values(3))));
            drop((pin, snapshot));
            dictionary.collect(dictionary.begin_collection(), |_| ());
            assert_eq!((present(), dictionary.size()), ([0; 4], (0, 0)));
        }
    }
}
