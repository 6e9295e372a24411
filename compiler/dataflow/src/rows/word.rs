//! A value as 32 bits: a small integer itself, or an index into the dictionary.
//!
//! Each value has one word, so words are equal exactly when their values are. Small integers keep
//! their order. Zero is no value, and marks empty cells in tables.

pub(crate) type Word = u32;

pub(crate) const EMPTY: Word = 0;
/// Words from here on index the dictionary. Below it lie the integers from -2^29 to about 2.7e9,
/// which takes in Unix times.
pub(crate) const FIRST_ENTRY: Word = 3 << 30;
/// Words from here on stand for floats and larger integers, and those before for any other value.
pub(super) const FIRST_NUMBER: Word = 7 << 29;
const ZERO: i64 = (1 << 29) + 1;

#[inline(always)]
pub(crate) fn from_integer(number: i64) -> Option<Word> {
    (1 - ZERO..i64::from(FIRST_ENTRY) - ZERO).contains(&number).then(|| (number + ZERO) as Word)
}

#[inline(always)]
pub(crate) fn integer(word: Word) -> Option<i64> {
    (word < FIRST_ENTRY).then(|| i64::from(word) - ZERO)
}

/// Whether two rows are equal. Unlike `==`, it is unrolled where the length is known.
#[inline(always)]
pub(crate) fn same(left: &[Word], right: &[Word]) -> bool {
    left.iter().zip(right).all(|(a, b)| a == b)
}

/// Starts to fetch memory into the cache.
#[inline(always)]
#[allow(unsafe_code, unused_variables)]
pub(crate) fn prefetch<T>(address: *const T) {
    // SAFETY: a prefetch is a hint. It reads nothing, and any address is allowed.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
}
