//! The vector kernel, written once for any width. It is `portable`, step for step.
//!
//! Everything here is inlined into a caller that enables the processor's features. Closures would not be,
//! so there are none.

use super::{Job, Marks, escape};
use crate::code::{Escape, MIN_CELL_BYTES};

/// An instruction set. A value of the type is proof that the processor has it.
///
/// Lanes are signed, and arithmetic wraps. `zip_*` and `group_halves` work within each 128 bits.
pub trait Simd: Copy {
    type Vector: Copy;

    /// The width of a vector. It divides [`MIN_CELL_BYTES`].
    const BYTES: usize;

    /// # Safety
    /// `from` is readable for `BYTES`. It need not be aligned.
    unsafe fn load(self, from: *const u8) -> Self::Vector;
    /// # Safety
    /// `to` is writable for `BYTES`. It need not be aligned.
    unsafe fn store(self, to: *mut u8, a: Self::Vector);

    fn splat32(self, value: i32) -> Self::Vector;
    fn and(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn add32(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn max16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// All ones where `a == b`.
    fn equal16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// All ones where `a > b`.
    fn greater16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// In each 32 bits, the sum of the products of the 16-bit halves.
    fn multiply_add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a0 b0 a1 b1 a2 b2 a3 b3`
    fn zip_low16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a4 b4 a5 b5 a6 b6 a7 b7`
    fn zip_high16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a0 a1 a2 a3 b0 b1 b2 b3`
    fn zip_low64(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a4 a5 a6 a7 b4 b5 b6 b7`
    fn zip_high64(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a0 a2 a4 a6 a1 a3 a5 a7`
    fn group_halves(self, a: Self::Vector) -> Self::Vector;
}

/// Vectors of symbols in a block. Their eight accumulators leave AVX2 enough registers for the operands.
const BLOCK_VECTORS: usize = 4;

/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
pub unsafe fn sum<S: Simd>(simd: S, job: &Job<'_>, target: &mut [u8], marks: &mut Marks) -> Escape {
    let mut highest_marks = splat_pair(simd, [i16::MIN; 2]);
    let mut lanes = [i16::MIN; MIN_CELL_BYTES / 2];
    let (length, symbols_to, marks_to) = (target.len(), target.as_mut_ptr(), marks.0.as_mut_ptr());
    let mut offset = 0;
    // SAFETY: the length is a multiple of a vector, so each block ends within it. The caller vouches that the
    // cells and the marks are as long. `lanes` is as wide as the widest vector.
    unsafe {
        while offset + BLOCK_VECTORS * S::BYTES <= length {
            block::<S, BLOCK_VECTORS>(simd, job, offset, symbols_to, marks_to, &mut highest_marks);
            offset += BLOCK_VECTORS * S::BYTES;
        }
        while offset < length {
            block::<S, 1>(simd, job, offset, symbols_to, marks_to, &mut highest_marks);
            offset += S::BYTES;
        }
        simd.store(lanes.as_mut_ptr().cast(), highest_marks);
    }
    if lanes.contains(&Marks::OVERFLOW) { escape::substitute(target, marks) } else { Escape::NONE }
}

/// Computes `VECTORS` vectors of symbols, and their marks.
///
/// # Safety
/// For that many vectors at `offset`, the job's cells are readable and both destinations are writable.
#[inline(always)]
unsafe fn block<S: Simd, const VECTORS: usize>(
    simd: S,
    job: &Job<'_>,
    offset: usize,
    symbols_to: *mut u8,
    marks_to: *mut u8,
    highest_marks: &mut S::Vector,
) {
    job.prefetch(offset, VECTORS * S::BYTES);
    let mut sums = [[simd.splat32(job.bias); 2]; VECTORS];
    for patch in job.patches {
        let (escape, amount) = (splat_pair(simd, [patch.escape.0; 2]), simd.splat32(patch.amount));
        for (index, [low, high]) in sums.iter_mut().enumerate() {
            // SAFETY: the caller vouches for this vector.
            let escaped =
                simd.equal16(unsafe { simd.load(patch.cell.add(offset + index * S::BYTES)) }, escape);
            *low = simd.add32(*low, simd.and(simd.zip_low16(escaped, escaped), amount));
            *high = simd.add32(*high, simd.and(simd.zip_high16(escaped, escaped), amount));
        }
    }
    for pair in job.pairs {
        if pair.fold_first {
            for [low, high] in &mut sums {
                (*low, *high) = (fold(simd, *low), fold(simd, *high));
            }
        }
        let coefficients = splat_pair(simd, pair.coefficients);
        for (index, [low, high]) in sums.iter_mut().enumerate() {
            let at = offset + index * S::BYTES;
            // SAFETY: the caller vouches for these vectors.
            let (a, b) = unsafe { (simd.load(pair.cells[0].add(at)), simd.load(pair.cells[1].add(at))) };
            *low = simd.add32(*low, simd.multiply_add(simd.zip_low16(a, b), coefficients));
            *high = simd.add32(*high, simd.multiply_add(simd.zip_high16(a, b), coefficients));
        }
    }
    for (index, &[low, high]) in sums.iter().enumerate() {
        let at = offset + index * S::BYTES;
        let (symbols, marks) = reduce(simd, low, high);
        *highest_marks = simd.max16(*highest_marks, marks);
        // SAFETY: the caller vouches for these vectors.
        unsafe {
            simd.store(symbols_to.add(at), symbols);
            simd.store(marks_to.add(at), marks);
        }
    }
}

#[inline(always)]
fn splat_pair<S: Simd>(simd: S, [first, second]: [i16; 2]) -> S::Vector {
    simd.splat32(i32::from(first as u16) | i32::from(second) << 16)
}

#[inline(always)]
fn fold<S: Simd>(simd: S, sums: S::Vector) -> S::Vector {
    simd.multiply_add(simd.xor(sums, splat_pair(simd, [i16::MIN, 0])), splat_pair(simd, [1, -1]))
}

/// The symbols and marks of two vectors of sums, back in the order of their columns.
#[inline(always)]
fn reduce<S: Simd>(simd: S, first: S::Vector, second: S::Vector) -> (S::Vector, S::Vector) {
    let (first, second) = (simd.group_halves(first), simd.group_halves(second));
    let (low, high) = (simd.zip_low64(first, second), simd.zip_high64(first, second));
    let difference = simd.sub16(low, high);
    let borrow = simd.greater16(high, simd.xor(low, splat_pair(simd, [i16::MIN; 2])));
    (simd.sub16(difference, borrow), difference)
}
