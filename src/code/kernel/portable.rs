//! The kernel for any processor: plain loops over blocks of columns, which the compiler can vectorise.

use super::{FOLD_OFFSET, Job, Marks, escape};
use crate::code::{Escape, MIN_CELL_BYTES};

const BLOCK_SYMBOLS: usize = MIN_CELL_BYTES / 2;

/// # Safety
/// As for [`super::KernelFn`].
pub unsafe fn sum(job: &Job<'_>, target: &mut [u8], marks: &mut Marks) -> Escape {
    let mut highest_marks = [i16::MIN; BLOCK_SYMBOLS];
    let blocks = target.as_chunks_mut::<MIN_CELL_BYTES>().0.iter_mut();
    for (index, (block, marks)) in blocks.zip(marks.0.as_chunks_mut::<MIN_CELL_BYTES>().0).enumerate() {
        let offset = index * MIN_CELL_BYTES;
        job.prefetch(offset, MIN_CELL_BYTES);
        // SAFETY: the block is within the target, and the caller vouches that every cell is as long.
        let sums = unsafe { accumulate(job, offset) };
        let (symbols, marks) = (block.as_chunks_mut::<2>().0, marks.as_chunks_mut::<2>().0);
        for column in 0..BLOCK_SYMBOLS {
            let (symbol, mark) = reduce(sums[column]);
            symbols[column] = symbol.to_le_bytes();
            marks[column] = mark.to_le_bytes();
            highest_marks[column] = highest_marks[column].max(mark);
        }
    }
    if highest_marks.contains(&Marks::OVERFLOW) { escape::substitute(target, marks) } else { Escape::NONE }
}

/// # Safety
/// Every cell of the job is readable for a block at `offset`.
#[inline(always)]
unsafe fn accumulate(job: &Job<'_>, offset: usize) -> [i32; BLOCK_SYMBOLS] {
    // SAFETY: the caller vouches for these bytes, and arrays of bytes need no alignment.
    let block = |cell: *const u8| unsafe { &*cell.add(offset).cast::<[[u8; 2]; BLOCK_SYMBOLS]>() };
    let mut sums = [job.bias; BLOCK_SYMBOLS];
    for patch in job.patches {
        for (sum, &symbol) in sums.iter_mut().zip(block(patch.cell)) {
            *sum += if i16::from_le_bytes(symbol) == patch.escape.0 { patch.amount } else { 0 };
        }
    }
    for pair in job.pairs {
        if pair.fold_first {
            for sum in &mut sums {
                *sum = (*sum & 0xffff) + FOLD_OFFSET - (*sum >> 16);
            }
        }
        for (cell, coefficient) in pair.cells.into_iter().zip(pair.coefficients) {
            for (sum, &symbol) in sums.iter_mut().zip(block(cell)) {
                *sum += i32::from(i16::from_le_bytes(symbol)) * i32::from(coefficient);
            }
        }
    }
    sums
}

/// The symbol for `sum + REDUCE_OFFSET`, with +32768 wrapped to −32768, and its mark.
///
/// Read `sum + 2^31` as unsigned halves. Their difference, plus one if it borrows, is its residue in
/// `0..=65536`; taking 32768 from that centres it. The two shifts come to `−65536`, which is 1. The residue
/// is 65536 just when the difference is all ones, given that the high half is not zero: `program` sees to that.
#[inline(always)]
fn reduce(sum: i32) -> (i16, i16) {
    let (low, high) = (sum as i16, (sum >> 16) as i16);
    let difference = low.wrapping_sub(high);
    let borrow = high > low ^ i16::MIN;
    (difference.wrapping_add(borrow.into()), difference)
}
