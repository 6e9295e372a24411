//! The widths of a table's rows. They are known only at run time, yet loops should be unrolled.

/// The words of a row's key, of its other columns, and of what is kept about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Shape {
    pub key: usize,
    pub value: usize,
    pub meta: usize,
}

impl Shape {
    #[inline(always)]
    pub(crate) fn arity(self) -> usize {
        self.key + self.value
    }

    /// That of a table of its keys alone.
    #[inline(always)]
    pub(super) fn of_keys(self) -> Self {
        Self { key: self.key, value: 0, meta: 0 }
    }

    /// That of a table that holds one group's rows, without their key.
    #[inline(always)]
    pub(super) fn of_group(self) -> Self {
        Self { key: self.value, value: 0, meta: self.meta }
    }

    #[inline(always)]
    pub(super) fn entry(self) -> usize {
        self.value + self.meta
    }

    /// The entries that a payload holds.
    #[inline(always)]
    pub(super) fn inline(self) -> usize {
        if self.value == 0 { 1 } else { (4 / self.entry()).max(1) }
    }

    #[inline(always)]
    pub(super) fn slot(self) -> usize {
        1 + self.key + self.inline() * self.entry()
    }
}

/// Runs `$body` with `$shape` rebound to a constant, if it is a common one. Every build has the
/// same copies, so that the tests run the loops that ship. `tests/properties/widths.rs` has a table
/// of each of these shapes, and wider ones.
macro_rules! specialise {
    ($shape:ident, $body:expr) => {
        $crate::arrangement::specialise!(@ $shape, $body, (1, 0, 0) (1, 0, 1) (1, 0, 3) (1, 1, 0) (1, 1, 1)
            (1, 1, 3) (1, 2, 0) (1, 2, 1) (1, 2, 3) (2, 1, 0) (2, 1, 1))
    };
    (@ $shape:ident, $body:expr, $(($key:literal, $value:literal, $meta:literal))*) => {
        match ($shape.key, $shape.value, $shape.meta) {
            $(($key, $value, $meta) => {
                let $shape = $crate::arrangement::Shape { key: $key, value: $value, meta: $meta };
                $body
            })*
            _ => $body,
        }
    };
}
pub(crate) use specialise;
