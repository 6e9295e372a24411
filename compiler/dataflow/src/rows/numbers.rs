//! The dictionary's floats and large integers. They take 20 bytes each, and are read without a lock.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;
use tidelog_lang::{Float, Value};

use super::word::{FIRST_NUMBER, Word, from_integer, prefetch};

/// The parts that are locked apart. A word's lowest bits name its own.
pub(super) const STRIPES: usize = 64;
/// About what a number costs.
pub(super) const NUMBER_BYTES: u64 = 20;
/// The cells that are allocated together.
const CHUNK: usize = 1 << 16;
/// The part of a slot that is a position in its stripe. The rest is part of the hash, and never zero.
const POSITION: u32 = FIRST_NUMBER.wrapping_neg() / STRIPES as u32 - 1;
/// How many numbers have their memory fetched together.
const PREFETCHED: usize = 128;
/// The state of a cell that holds no number.
const FREE: u32 = u32::MAX;

/// A state, and the two halves of a number. The state is twice the epoch in which the number was last
/// asked for, and one more for a float.
type Cell = [AtomicU32; 3];

pub(super) struct Numbers {
    /// By the index of each word. A word reaches another thread only through a lock or a channel, after
    /// its cell was set, so no access needs an ordering of its own.
    cells: Box<[OnceLock<Box<[Cell]>>]>,
    stripes: Box<[Mutex<Stripe>]>,
}

/// Numbers that have no word yet, each with the place for it. Taking them stripe by stripe spares a lock
/// for each, and lets their cache misses overlap.
#[derive(Default)]
pub(super) struct Waiting {
    by_stripe: Vec<Vec<(usize, Number)>>,
    pub len: usize,
}

impl Waiting {
    #[inline]
    pub(super) fn push(&mut self, place: usize, number: Number) {
        self.by_stripe.resize_with(STRIPES, Vec::new);
        self.by_stripe[number.hash() as usize % STRIPES].push((place, number));
        self.len += 1;
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Stripe {
    number: usize,
    /// Open addressing, so that a batch can prefetch its slots and then their cells.
    slots: Vec<u32>,
    /// The positions that have been used, and those of them that are free again.
    used: u32,
    free: Vec<u32>,
    epoch: u32,
}

impl Stripe {
    fn len(&self) -> usize {
        self.used as usize - self.free.len()
    }

    #[inline(always)]
    fn word(&self, slot: u32) -> Word {
        FIRST_NUMBER + (slot & POSITION) * STRIPES as u32 + self.number as u32
    }

    #[inline(always)]
    fn home(&self, hash: u64) -> usize {
        (((hash >> 32) * self.slots.len() as u64) >> 32) as usize
    }

    /// The first slot from `hash`'s own that is empty or passes `test`.
    #[inline(always)]
    fn seek(&self, hash: u64, test: impl Fn(u32) -> bool) -> usize {
        let mut at = self.home(hash);
        while self.slots[at] != 0
            && !(self.slots[at] & !POSITION == tag(hash) && test(self.slots[at]))
        {
            at = (at + 1) & (self.slots.len() - 1);
        }
        at
    }
}

#[inline(always)]
fn tag(hash: u64) -> u32 {
    (hash as u32 & !POSITION) | (POSITION + 1)
}

impl Numbers {
    pub(super) fn new() -> Self {
        let chunks = FIRST_NUMBER.wrapping_neg() as usize / CHUNK;
        let stripe = |number| Mutex::new(Stripe { number, slots: vec![0; 8], ..Stripe::default() });
        Self {
            cells: (0..chunks).map(|_| OnceLock::new()).collect(),
            stripes: (0..STRIPES).map(stripe).collect(),
        }
    }

    /// The cells of one stripe are written together, and so lie together.
    #[inline(always)]
    fn cell(&self, word: Word) -> &Cell {
        let index = (word - FIRST_NUMBER) as usize;
        let chunk =
            self.cells[index / CHUNK].get_or_init(|| (0..CHUNK).map(|_| Cell::default()).collect());
        &chunk[index % STRIPES * (CHUNK / STRIPES) + index % CHUNK / STRIPES]
    }

    #[inline(always)]
    pub(super) fn get(&self, word: Word) -> Number {
        let [state, high, low] = self.cell(word).each_ref().map(|part| part.load(Relaxed));
        let bits = u64::from(high) << 32 | u64::from(low);
        if state & 1 == 0 {
            Number::Integer(bits as i64)
        } else {
            Number::Float(f64::from_bits(bits))
        }
    }

    #[inline(always)]
    fn seek(&self, stripe: &Stripe, number: Number, hash: u64) -> usize {
        stripe.seek(hash, |slot| self.get(stripe.word(slot)).bits() == number.bits())
    }

    pub(super) fn find(&self, number: Number) -> Option<Word> {
        let hash = number.hash();
        let stripe = self.stripes[hash as usize % STRIPES].lock();
        let slot = stripe.slots[self.seek(&stripe, number, hash)];
        (slot != 0).then(|| stripe.word(slot))
    }

    /// The word of `number`, and whether that is new.
    pub(super) fn intern(&self, number: Number) -> (Word, bool) {
        let hash = number.hash();
        self.intern_in(&mut self.stripes[hash as usize % STRIPES].lock(), number, hash)
    }

    /// Puts the word of each waiting number at its place in `words`, and says how many are new.
    pub(super) fn intern_all(&self, waiting: &mut Waiting, words: &mut [Word]) -> u64 {
        let mut added = 0;
        for (stripe, numbers) in self.stripes.iter().zip(&mut waiting.by_stripe) {
            let stripe = &mut *stripe.lock();
            for batch in numbers.chunks(PREFETCHED) {
                let hashes = || batch.iter().map(|(_, number)| number.hash());
                hashes().for_each(|hash| prefetch(&stripe.slots[stripe.home(hash)]));
                let slots = hashes().map(|hash| stripe.slots[stripe.seek(hash, |_| true)]);
                slots
                    .filter(|&slot| slot != 0)
                    .for_each(|slot| prefetch(self.cell(stripe.word(slot))));
                for &(at, number) in batch {
                    let (word, is_new) = self.intern_in(stripe, number, number.hash());
                    (words[at], added) = (word, added + u64::from(is_new));
                }
            }
            numbers.clear();
        }
        waiting.len = 0;
        added
    }

    #[inline(always)]
    fn intern_in(&self, stripe: &mut Stripe, number: Number, hash: u64) -> (Word, bool) {
        let (at, (is_float, bits)) = (self.seek(stripe, number, hash), number.bits());
        let is_new = stripe.slots[at] == 0;
        if is_new {
            let position = stripe.free.pop().unwrap_or(stripe.used);
            assert!(position <= POSITION, "the dictionary holds 2^29 numbers at most");
            (stripe.slots[at], stripe.used) = (tag(hash) | position, stripe.used.max(position + 1));
        }
        let (word, state) =
            (stripe.word(stripe.slots[at]), stripe.epoch << 1 | u32::from(is_float));
        let cell = self.cell(word);
        if is_new || cell[0].load(Relaxed) != state {
            let parts = [state, (bits >> 32) as u32, bits as u32];
            cell.iter().zip(parts).for_each(|(word, part)| word.store(part, Relaxed));
        }
        if 4 * stripe.len() > 3 * stripe.slots.len() {
            self.rehash(stripe);
        }
        (word, is_new)
    }

    #[inline(never)]
    fn rehash(&self, stripe: &mut Stripe) {
        stripe.slots = vec![0; (stripe.len() * 3 / 2).next_power_of_two().max(8)];
        for position in 0..stripe.used {
            if self.cell(stripe.word(position))[0].load(Relaxed) != FREE {
                let hash = self.get(stripe.word(position)).hash();
                let at = stripe.seek(hash, |_| false);
                stripe.slots[at] = tag(hash) | position;
            }
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.stripes.iter().map(|stripe| stripe.lock().len() as u64).sum()
    }

    /// Starts an epoch. Gives the most positions that a stripe uses.
    pub(super) fn set_epoch(&self, epoch: u32) -> usize {
        let set = |stripe: &mut Stripe| {
            stripe.epoch = epoch;
            stripe.used as usize
        };
        self.stripes.iter().map(|stripe| set(&mut stripe.lock())).max().unwrap_or(0)
    }

    /// Frees the numbers that were last asked for before the epoch `oldest`, unless they are marked.
    pub(super) fn sweep(&self, oldest: u32, is_marked: impl Fn(Word) -> bool) {
        for mut stripe in self.stripes.iter().map(Mutex::lock) {
            let before = stripe.len();
            stripe.free.clear();
            // Filling the lowest gaps first lets the tail empty.
            for position in (0..stripe.used).rev() {
                let (word, state) = (stripe.word(position), &self.cell(stripe.word(position))[0]);
                if state.load(Relaxed) == FREE
                    || state.load(Relaxed) >> 1 < oldest && !is_marked(word)
                {
                    state.store(FREE, Relaxed);
                    if position + 1 == stripe.used {
                        stripe.used = position
                    } else {
                        stripe.free.push(position)
                    }
                }
            }
            if stripe.len() < before {
                self.rehash(&mut stripe);
            }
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

    /// Its word, if it needs no entry.
    #[inline(always)]
    pub(crate) fn inline(self) -> Option<Word> {
        if let Self::Integer(integer) = self { from_integer(integer) } else { None }
    }

    /// Whether it is a float, and its bits. Equal values have equal ones, once canonical.
    #[inline(always)]
    pub(crate) fn bits(self) -> (bool, u64) {
        match self {
            Self::Integer(integer) => (false, integer as u64),
            Self::Float(float) => (true, float.to_bits()),
        }
    }

    /// The same in every process.
    #[inline(always)]
    pub(super) fn hash(self) -> u64 {
        let mix = |bits: u64| {
            let product = u128::from(bits) * 0x9E37_79B9_7F4A_7C15;
            (product >> 64) as u64 ^ product as u64
        };
        mix(mix(self.bits().1) ^ 0x2D35_8DCC_AA6C_78A5)
    }

    /// With the one zero and the one NaN that values have.
    #[inline(always)]
    pub(crate) fn canonical(self) -> Self {
        if let Self::Float(float) = self { Self::Float(Float::new(float).get()) } else { self }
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
