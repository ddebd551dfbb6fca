//! The vector kernel, written once for any width. Its arithmetic is that of `portable`, which explains it.
//!
//! Everything here is inlined into callers that enable the processor's features. Closures would not be,
//! so there are none.

use super::escape::{self, PLACEHOLDER};
use super::{FOLD_OFFSET, Finish, Job, Pair};
use crate::code::{Escape, MIN_CELL_BYTES};

/// An instruction set. A value of the type is proof that the processor has it.
///
/// Lanes are signed, and arithmetic wraps.
pub trait Simd: Copy {
    type Vector: Copy;

    /// The width of a vector. It divides [`MIN_CELL_BYTES`].
    const BYTES: usize;

    /// Whether to prefetch only the first half of each upcoming cell, and in tight loops only a few cells. The
    /// rest is left to the processor's own prefetcher.
    const PREFETCHES_LIGHTLY: bool = false;

    /// [`tight_pass`], as a function of its own. Inlined among the others, its loop is given fewer registers.
    ///
    /// # Safety
    /// As for [`super::KernelFn`].
    unsafe fn tight_pass<const PAIRS: usize, const FORM: u8>(self, job: &Job<'_>, target: &mut [u8]) -> bool;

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

/// The cells that a tight loop prefetches lightly. This covers encoding at 4+2, and their addresses fit in registers.
const FEW_UPCOMING: usize = 3;

/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
pub unsafe fn sum<S: Simd>(simd: S, job: &Job<'_>, target: &mut [u8]) -> Escape {
    let is_regular = job.patches.is_empty() && target.len().is_multiple_of(BLOCK_VECTORS * S::BYTES);
    // SAFETY: the contract is our caller's.
    unsafe {
        let needs_escape = match (is_regular, job.pairs.len()) {
            (true, 1) => specialised_pass::<S, 1>(simd, job, target),
            (true, 2) => specialised_pass::<S, 2>(simd, job, target),
            (true, 3) => specialised_pass::<S, 3>(simd, job, target),
            (true, 4) => specialised_pass::<S, 4>(simd, job, target),
            (true, 5) => specialised_pass::<S, 5>(simd, job, target),
            (true, 6) => specialised_pass::<S, 6>(simd, job, target),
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

/// The forms of job that have loops of their own: neither a fold nor a finish, a scale but no other fold, and any.
const PLAIN: u8 = 0;
const SCALED: u8 = 1;
const GENERAL: u8 = 2;

/// The first pass of a job with `PAIRS` pairs and no patches, whose target is whole blocks.
///
/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
unsafe fn specialised_pass<S: Simd, const PAIRS: usize>(simd: S, job: &Job<'_>, target: &mut [u8]) -> bool {
    let mut folds = false;
    for pair in job.pairs {
        folds |= pair.fold_first;
    }
    // SAFETY: the contract is our caller's.
    unsafe {
        match (folds, job.finish) {
            (false, Finish { bias: 0, scale: 1 }) => simd.tight_pass::<PAIRS, PLAIN>(job, target),
            (false, Finish { scale, .. }) if scale != 1 => simd.tight_pass::<PAIRS, SCALED>(job, target),
            _ => simd.tight_pass::<PAIRS, GENERAL>(job, target),
        }
    }
}

/// The loop of [`specialised_pass`]. It restates the job with constants for what is known of it, so that the
/// compiler keeps the addresses and coefficients in registers, and asks nothing twice. `VECTORS`, which
/// divides [`BLOCK_VECTORS`], is how many vectors are summed at once.
///
/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
pub unsafe fn tight_pass<S: Simd, const VECTORS: usize, const PAIRS: usize, const FORM: u8>(
    simd: S,
    job: &Job<'_>,
    target: &mut [u8],
) -> bool {
    let mut pairs: [Pair<*const u8>; PAIRS] = job.pairs.try_into().expect("the caller counted the pairs");
    for pair in &mut pairs {
        pair.fold_first &= FORM == GENERAL;
    }
    let finish = match FORM {
        PLAIN => Finish { bias: 0, scale: 1 },
        SCALED => {
            assert!(job.finish.scale != 1 && job.finish.bias == -FOLD_OFFSET, "the scale is the only fold");
            Finish { bias: -FOLD_OFFSET, ..job.finish }
        }
        _ => job.finish,
    };
    let mut few = [target.as_ptr(); FEW_UPCOMING];
    for (index, cell) in few.iter_mut().enumerate() {
        *cell = *job.upcoming.get(index).unwrap_or(cell);
    }
    let upcoming = if S::PREFETCHES_LIGHTLY { &few } else { job.upcoming };
    let job = Job { pairs: &pairs, patches: &[], finish, upcoming };

    let mut lowest = simd.splat32(0);
    let mut offset = 0;
    for part in target.chunks_exact_mut(VECTORS * S::BYTES) {
        prefetch::<S>(&job, offset, part.len());
        // SAFETY: the part is within the target, and the caller vouches that every cell is as long.
        unsafe { write::<S, VECTORS>(simd, &job, part, offset, None, &mut lowest) };
        offset += part.len();
    }
    has_placeholder(simd, lowest)
}

/// The first pass of any job or, given its escape, the second, which computes again just the blocks that have
/// a placeholder. Says whether a symbol is +32768.
///
/// # Safety
/// As for [`super::KernelFn`].
#[inline(always)]
unsafe fn pass<S: Simd>(simd: S, job: &Job<'_>, target: &mut [u8], escape: Option<Escape>) -> bool {
    let mut lowest = simd.splat32(0);
    let mut offset = 0;
    let mut blocks = target.chunks_exact_mut(BLOCK_VECTORS * S::BYTES);
    for block in &mut blocks {
        if escape.is_none() {
            prefetch::<S>(job, offset, block.len());
        }
        if escape.is_none() || escape::occurs(PLACEHOLDER, block) {
            // SAFETY: the block is within the target, and the caller vouches that every cell is as long.
            unsafe { write::<S, BLOCK_VECTORS>(simd, job, block, offset, escape, &mut lowest) };
        }
        offset += block.len();
    }
    for vector in blocks.into_remainder().chunks_exact_mut(S::BYTES) {
        // SAFETY: the vector is within the target, and the caller vouches that every cell is as long.
        unsafe { write::<S, 1>(simd, job, vector, offset, escape, &mut lowest) };
        offset += vector.len();
    }
    has_placeholder(simd, lowest)
}

#[inline(always)]
fn prefetch<S: Simd>(job: &Job<'_>, offset: usize, bytes: usize) {
    let divisor = if S::PREFETCHES_LIGHTLY { 2 } else { 1 };
    job.prefetch(offset / divisor, bytes / divisor);
}

#[inline(always)]
fn has_placeholder<S: Simd>(simd: S, vector: S::Vector) -> bool {
    let mut lanes = [0; MIN_CELL_BYTES];
    // SAFETY: `lanes` is as wide as the widest vector.
    unsafe { simd.store(lanes.as_mut_ptr(), vector) };
    escape::occurs(PLACEHOLDER, &lanes)
}

/// Writes `VECTORS` vectors of symbols to `part`, which is at `offset` in the target. A lane of `lowest` becomes
/// the placeholder where one is +32768.
///
/// # Safety
/// The job's cells are readable for that many vectors at `offset`.
#[inline(always)]
unsafe fn write<S: Simd, const VECTORS: usize>(
    simd: S,
    job: &Job<'_>,
    part: &mut [u8],
    offset: usize,
    escape: Option<Escape>,
    lowest: &mut S::Vector,
) {
    assert!(part.len() == VECTORS * S::BYTES);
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
        // SAFETY: `part` is `VECTORS` vectors long.
        unsafe { simd.store(part.as_mut_ptr().add(index * S::BYTES), symbols) };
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
