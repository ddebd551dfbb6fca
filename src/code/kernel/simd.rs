//! The vector kernel, written once for any width. Its arithmetic is that of `portable`, which explains it.
//!
//! Everything here is inlined into a caller that enables the processor's features. Closures would not be,
//! so there are none.

use super::escape::{self, PLACEHOLDER};
use super::{Finish, Job, Pair};
use crate::code::{Escape, MIN_CELL_BYTES};

/// An instruction set. A value of the type is proof that the processor has it.
///
/// Lanes are signed, and arithmetic wraps.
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
    fn add16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn min16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// All ones where `a == b`.
    fn equal16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// All ones where `a > b`.
    fn greater16(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// `a · coefficients[0] + b · coefficients[1]`, lane by lane.
    fn products(self, a: Self::Vector, b: Self::Vector, coefficients: [i16; 2]) -> Wide<Self>;
    /// Each 16-bit lane in both halves of a 32-bit one.
    fn widen(self, a: Self::Vector) -> Wide<Self>;
    /// The low halves and the high halves, in the order of the 16-bit lanes that they came from.
    fn halves(self, a: Wide<Self>) -> [Self::Vector; 2];
    /// In each 32 bits, `scale` times the low half less the high half, once 32768 is taken from the unsigned
    /// low half. `scale` is not −32768.
    fn fold(self, a: Wide<Self>, scale: i16) -> Wide<Self>;
}

/// A 32-bit lane for each 16-bit lane of a vector, in whatever order suits the instruction set.
pub type Wide<S> = [<S as Simd>::Vector; 2];

/// Vectors of symbols in a block. Their eight accumulators leave AVX2 enough registers for the operands.
const BLOCK_VECTORS: usize = 4;

/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
pub unsafe fn sum<S: Simd>(simd: S, job: &Job<'_>, target: &mut [u8]) -> Escape {
    // SAFETY: the contract is our caller's.
    unsafe {
        let needs_escape = match (job.pairs.len(), job.patches.len()) {
            (1, 0) => unrolled_pass::<S, 1>(simd, job, target),
            (2, 0) => unrolled_pass::<S, 2>(simd, job, target),
            (3, 0) => unrolled_pass::<S, 3>(simd, job, target),
            (4, 0) => unrolled_pass::<S, 4>(simd, job, target),
            (5, 0) => unrolled_pass::<S, 5>(simd, job, target),
            _ => pass(simd, job, target, None),
        };
        if !needs_escape {
            return Escape::NONE;
        }
        let escape = escape::choose(target);
        pass(simd, job, target, Some(escape));
        escape
    }
}

/// The first pass of a job with `PAIRS` pairs and no patches. Knowing that, the compiler keeps the addresses
/// in registers.
///
/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
unsafe fn unrolled_pass<S: Simd, const PAIRS: usize>(simd: S, job: &Job<'_>, target: &mut [u8]) -> bool {
    let pairs: [Pair<*const u8>; PAIRS] = job.pairs.try_into().expect("the caller counted the pairs");
    // SAFETY: the contract is our caller's.
    unsafe { pass(simd, &Job { pairs: &pairs, patches: &[], ..*job }, target, None) }
}

/// The first pass over the target or, given its escape, the second, which computes again just the blocks
/// that have a placeholder. Says whether a symbol is +32768.
///
/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
unsafe fn pass<S: Simd>(simd: S, job: &Job<'_>, target: &mut [u8], escape: Option<Escape>) -> bool {
    let mut lowest = simd.splat32(0);
    let mut lanes = [0; MIN_CELL_BYTES];
    let mut offset = 0;
    // SAFETY: the length is a multiple of a vector, so each block ends within the target, and the caller
    // vouches that every cell is as long. `lanes` is as wide as the widest vector.
    unsafe {
        while offset + BLOCK_VECTORS * S::BYTES <= target.len() {
            block::<S, BLOCK_VECTORS>(simd, job, target, offset, escape, &mut lowest);
            offset += BLOCK_VECTORS * S::BYTES;
        }
        while offset < target.len() {
            block::<S, 1>(simd, job, target, offset, escape, &mut lowest);
            offset += S::BYTES;
        }
        simd.store(lanes.as_mut_ptr(), lowest);
    }
    escape::occurs(PLACEHOLDER, &lanes)
}

/// Writes `VECTORS` vectors of symbols. A lane of `lowest` becomes the placeholder where one is +32768.
///
/// # Safety
/// The job's cells are readable for that many vectors at `offset`.
#[inline(always)]
unsafe fn block<S: Simd, const VECTORS: usize>(
    simd: S,
    job: &Job<'_>,
    target: &mut [u8],
    offset: usize,
    escape: Option<Escape>,
    lowest: &mut S::Vector,
) {
    let block = &mut target[offset..offset + VECTORS * S::BYTES];
    match escape {
        None => job.prefetch(offset, block.len()),
        Some(_) if escape::occurs(PLACEHOLDER, block) => {}
        Some(_) => return,
    }
    // SAFETY: the contract is our caller's.
    let sums = unsafe { accumulate::<S, VECTORS>(simd, job, offset) };
    for (index, &sum) in sums.iter().enumerate() {
        let [low, high] = simd.halves(sum);
        let difference = simd.sub16(low, high);
        let too_large = simd.greater16(simd.xor(low, splat_pair(simd, [i16::MIN; 2])), high);
        let mut symbols = simd.add16(difference, too_large);
        if let Some(Escape(stand_in)) = escape {
            let escaped = simd.equal16(difference, splat_pair(simd, [PLACEHOLDER; 2]));
            symbols = simd.xor(symbols, simd.and(escaped, splat_pair(simd, [PLACEHOLDER ^ stand_in; 2])));
        }
        *lowest = simd.min16(*lowest, difference);
        // SAFETY: `block` is `VECTORS` vectors long.
        unsafe { simd.store(block.as_mut_ptr().add(index * S::BYTES), symbols) };
    }
}

/// The job's sums, for each vector of symbols.
///
/// # Safety
/// The job's cells are readable for `VECTORS` vectors at `offset`.
#[inline(always)]
unsafe fn accumulate<S: Simd, const VECTORS: usize>(
    simd: S,
    job: &Job<'_>,
    offset: usize,
) -> [Wide<S>; VECTORS] {
    // SAFETY: the caller vouches for these vectors.
    let mut sums = unsafe { products::<S, VECTORS>(simd, &job.pairs[0], offset) };
    for pair in &job.pairs[1..] {
        if pair.fold_first {
            fold(simd, &mut sums, 1);
        }
        // SAFETY: the caller vouches for these vectors.
        let products = unsafe { products::<S, VECTORS>(simd, pair, offset) };
        for (sum, &product) in sums.as_flattened_mut().iter_mut().zip(products.as_flattened()) {
            *sum = simd.add32(*sum, product);
        }
    }
    for patch in job.patches {
        let (escape, amount) = (splat_pair(simd, [patch.escape.0; 2]), simd.splat32(patch.amount));
        for (index, [first, second]) in sums.iter_mut().enumerate() {
            // SAFETY: the caller vouches for this vector.
            let escaped =
                simd.equal16(unsafe { simd.load(patch.cell.add(offset + index * S::BYTES)) }, escape);
            let escaped = simd.widen(escaped);
            *first = simd.add32(*first, simd.and(escaped[0], amount));
            *second = simd.add32(*second, simd.and(escaped[1], amount));
        }
    }
    let Finish { bias, scale } = job.finish;
    if bias != 0 {
        for sum in sums.as_flattened_mut() {
            *sum = simd.add32(*sum, simd.splat32(bias));
        }
    }
    if scale != 1 {
        fold(simd, &mut sums, scale);
    }
    sums
}

/// One pair's part of [`accumulate`].
///
/// # Safety
/// Both cells are readable for `VECTORS` vectors at `offset`.
#[inline(always)]
unsafe fn products<S: Simd, const VECTORS: usize>(
    simd: S,
    pair: &Pair<*const u8>,
    offset: usize,
) -> [Wide<S>; VECTORS] {
    let mut products = [[simd.splat32(0); 2]; VECTORS];
    for (index, product) in products.iter_mut().enumerate() {
        let at = offset + index * S::BYTES;
        // SAFETY: the caller vouches for these vectors.
        let (a, b) = unsafe { (simd.load(pair.cells[0].add(at)), simd.load(pair.cells[1].add(at))) };
        *product = simd.products(a, b, pair.coefficients);
    }
    products
}

#[inline(always)]
pub fn splat_pair<S: Simd>(simd: S, [first, second]: [i16; 2]) -> S::Vector {
    simd.splat32(i32::from(first as u16) | i32::from(second) << 16)
}

#[inline(always)]
fn fold<S: Simd>(simd: S, sums: &mut [Wide<S>], scale: i16) {
    for sum in sums {
        *sum = simd.fold(*sum, scale);
    }
}
