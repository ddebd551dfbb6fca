//! The variable-length numbers (LEB128) that the filesystem's index values are made of.
//!
//! Every member holds a copy of the index, so it pays to keep values short.

use smallvec::SmallVec;

use super::{Ino, MAX_FILE_BYTES};
use crate::format::wire::{Reader, put_number};

/// An encoded value, on the stack unless it holds a long name.
pub type Value = SmallVec<[u8; 96]>;

/// Maps a signed number to an unsigned one, so that small magnitudes stay short.
pub fn zigzag(number: i128) -> u128 {
    (number << 1 ^ number >> 127) as u128
}

pub fn numbers<const N: usize>(numbers: [impl Into<u128>; N]) -> Value {
    let mut value = Value::new();
    put(&mut value, numbers);
    value
}

pub fn put<const N: usize>(value: &mut Value, numbers: [impl Into<u128>; N]) {
    numbers.into_iter().for_each(|number| put_number(value, number));
}

/// The part of a value that is still to be decoded.
pub struct Fields<'a>(Reader<'a>);

impl<'a> Fields<'a> {
    pub fn new(value: &'a [u8]) -> Self {
        Fields(Reader::new(value))
    }

    pub fn number<T: TryFrom<u128>>(&mut self) -> Option<T> {
        self.0.number()
    }

    /// A number that fits an `off_t`.
    pub fn offset(&mut self) -> Option<u64> {
        self.number().filter(|&offset| offset <= MAX_FILE_BYTES)
    }

    /// Never zero, which the kernel reads as "no such file".
    pub fn ino(&mut self) -> Option<Ino> {
        self.offset().filter(|&ino| ino != 0).map(Ino)
    }

    /// The inverse of [`zigzag`].
    pub fn signed(&mut self) -> Option<i128> {
        let zigzag: u128 = self.number()?;
        Some((zigzag >> 1) as i128 ^ -((zigzag & 1) as i128))
    }

    /// The bytes after the last number.
    pub fn rest(self) -> &'a [u8] {
        self.0.rest()
    }

    /// Returns `decoded` if the whole value was consumed.
    pub fn end<T>(self, decoded: T) -> Option<T> {
        self.0.is_empty().then_some(decoded)
    }
}
