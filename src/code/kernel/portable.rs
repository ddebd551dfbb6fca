//! The kernel for any processor: plain loops over the columns, for the compiler to vectorise.

use std::slice;

use super::escape::{self, PLACEHOLDER};
use super::{FOLD_OFFSET, Finish, Job};
use crate::code::{CELL_BYTES, Escape, MIN_CELL_BYTES};

/// Columns whose sums stay in registers while the pairs go by.
const BLOCK_SYMBOLS: usize = MIN_CELL_BYTES / 2;

/// # Safety
/// As for [`super::KernelFn`].
pub unsafe fn sum(job: &Job<'_>, target: &mut [u8]) -> Escape {
    let length = target.len();
    // SAFETY: the caller vouches that every cell is as long as the target, and apart from it.
    let symbols = |cell: *const u8| unsafe { slice::from_raw_parts(cell, length) }.as_chunks::<2>().0;
    let mut sums = [0; CELL_BYTES / 2];
    let sums = &mut sums[..length / 2];

    for (index, block_sums) in sums.as_chunks_mut().0.iter_mut().enumerate() {
        if index % 2 == 0 {
            job.prefetch(index * MIN_CELL_BYTES, 2 * MIN_CELL_BYTES);
        }
        let mut block = [0; BLOCK_SYMBOLS];
        for pair in job.pairs {
            if pair.fold_first {
                block.iter_mut().for_each(|sum| *sum = fold(*sum));
            }
            for (cell, coefficient) in pair.cells.into_iter().zip(pair.coefficients) {
                for (sum, &symbol) in
                    block.iter_mut().zip(&symbols(cell).as_chunks::<BLOCK_SYMBOLS>().0[index])
                {
                    *sum += i32::from(i16::from_le_bytes(symbol)) * i32::from(coefficient);
                }
            }
        }
        *block_sums = block;
    }
    for patch in job.patches {
        for (sum, &symbol) in sums.iter_mut().zip(symbols(patch.cell)) {
            *sum += if i16::from_le_bytes(symbol) == patch.escape.0 { patch.amount } else { 0 };
        }
    }
    match job.finish {
        Finish { bias: 0, scale: 1 } => {}
        Finish { bias, scale: 1 } => sums.iter_mut().for_each(|sum| *sum += bias),
        Finish { bias, scale } => sums.iter_mut().for_each(|sum| *sum = fold(*sum + bias) * i32::from(scale)),
    }

    let mut lowest = 0;
    for (&sum, bytes) in sums.iter().zip(target.as_chunks_mut().0) {
        let (symbol, difference) = reduce(sum);
        *bytes = symbol.to_le_bytes();
        lowest = lowest.min(difference);
    }
    if lowest != PLACEHOLDER {
        return Escape::NONE;
    }
    let escape = escape::choose(target);
    for (&sum, bytes) in sums.iter().zip(target.as_chunks_mut().0) {
        let (symbol, difference) = reduce(sum);
        *bytes = (if difference == PLACEHOLDER { escape.0 } else { symbol }).to_le_bytes();
    }
    escape
}

#[inline(always)]
fn fold(sum: i32) -> i32 {
    (sum & 0xffff) + FOLD_OFFSET - (sum >> 16)
}

/// The symbol for `sum`, wrapped to 16 bits, and a difference that is the placeholder only for +32768.
///
/// The unsigned low half less the signed high half is congruent to the sum, and lies in `-32767..=98303`.
/// Above 32768 it needs 65537 taken off, which in 16 bits is taking off one.
#[inline(always)]
fn reduce(sum: i32) -> (i16, i16) {
    let (low, high) = (sum as i16, (sum >> 16) as i16);
    let difference = low.wrapping_sub(high);
    let too_large = (low ^ i16::MIN) > high;
    (difference.wrapping_sub(too_large.into()), difference)
}
