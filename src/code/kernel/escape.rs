//! Chooses the stand-in for +32768 in a cell that needs one.
//!
//! A kernel's first pass only notices that a cell needs an escape, and leaves [`PLACEHOLDER`] in its places.
//! A second pass, now knowing what to write, goes over the sums again. That costs other cells nothing.
//!
//! The loops over symbols have no early exits and are inlined into each kernel, so that they are vectorised.

use crate::code::{CELL_BYTES, Escape};

/// What +32768 wraps to in 16 bits. It is a symbol in its own right too.
pub const PLACEHOLDER: i16 = i16::MIN;

const CELL_SYMBOLS: usize = CELL_BYTES / 2;

/// How many values to search for, one by one, before listing all that occur. In random symbols each is
/// absent 97 times in 100.
const QUICK_TRIES: i16 = 4;

#[inline(always)]
pub fn occurs(value: i16, symbols: &[u8]) -> bool {
    let mut found = false;
    for &symbol in symbols.as_chunks().0 {
        found |= i16::from_le_bytes(symbol) == value;
    }
    found
}

/// The smallest positive value that is not in the cell, which must have a placeholder.
#[inline(always)]
pub fn choose(cell: &[u8]) -> Escape {
    for candidate in 1..=QUICK_TRIES {
        if !occurs(candidate, cell) {
            return Escape(candidate);
        }
    }
    // The last entry collects all that is negative, or too large to matter.
    let mut present = [false; CELL_SYMBOLS + 2];
    for &symbol in cell.as_chunks().0 {
        present[usize::from(u16::from_le_bytes(symbol)).min(CELL_SYMBOLS + 1)] = true;
    }
    let absent = (1..=CELL_SYMBOLS).find(|&value| !present[value]);
    Escape(absent.expect("the symbols besides the placeholder are too few to be every candidate") as i16)
}
