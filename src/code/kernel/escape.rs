//! Gives +32768 a stand-in, in a cell that a kernel has just written.
//!
//! These loops have no early exits and are inlined into each kernel, so that the compiler vectorises them.

use super::Marks;
use crate::code::{CELL_BYTES, Escape};

const CELL_SYMBOLS: usize = CELL_BYTES / 2;

/// How many values to search for, one by one, before listing all that occur. In random symbols each is
/// absent 97 times in 100.
const QUICK_TRIES: i16 = 4;

/// Writes the cell's escape over the marked symbols, which must not be positive, and returns it.
#[inline(always)]
pub fn substitute(cell: &mut [u8], marks: &Marks) -> Escape {
    let (symbols, _) = cell.as_chunks_mut::<2>();
    let escape = smallest_absent(symbols);
    for (symbol, &mark) in symbols.iter_mut().zip(marks.0.as_chunks::<2>().0) {
        let marked = i16::from_le_bytes(mark) == Marks::OVERFLOW;
        *symbol = (if marked { escape } else { i16::from_le_bytes(*symbol) }).to_le_bytes();
    }
    Escape(escape)
}

#[inline(always)]
fn smallest_absent(symbols: &[[u8; 2]]) -> i16 {
    for candidate in 1..=QUICK_TRIES {
        let mut occurs = false;
        for &symbol in symbols {
            occurs |= i16::from_le_bytes(symbol) == candidate;
        }
        if !occurs {
            return candidate;
        }
    }
    // The last entry collects all that is too large to matter.
    let mut occurs = [false; CELL_SYMBOLS + 2];
    for &symbol in symbols {
        occurs[usize::from(u16::from_le_bytes(symbol)).min(CELL_SYMBOLS + 1)] = true;
    }
    let absent = (1..=CELL_SYMBOLS).find(|&value| !occurs[value]);
    absent.expect("a marked symbol is not positive, so the others are too few to be every candidate") as i16
}
