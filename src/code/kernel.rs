//! The arithmetic on symbols. A kernel does one thing: it writes a cell that is a weighted sum of cells.
//!
//! Every kernel works the same way. It multiplies 16-bit symbols by 16-bit coefficients, two terms at a
//! time, into a 32-bit accumulator for each column. Where the next two could overflow, which `formula` knows
//! from the coefficients alone, the accumulator is first *folded*: as `2^16` is −1, it is replaced by its
//! low half less its high half. Small coefficients, plain sums above all, never fold. A last subtraction of
//! the halves gives the symbol.
//!
//! All the `unsafe` of the library is here. `run` checks the caller's cells and makes each [`Job`].

mod escape;
mod formula;
#[cfg(all(target_arch = "aarch64", target_endian = "little", target_feature = "neon"))]
mod neon;
mod portable;
mod program;
mod run;
#[cfg(any(
    target_arch = "x86_64",
    all(target_arch = "aarch64", target_endian = "little", target_feature = "neon"),
    test
))]
mod simd;
#[cfg(test)]
mod tests;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;

use super::Escape;
pub(super) use program::{Program, Slot};

/// An implementation of the arithmetic. All give the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Kernel {
    /// Plain Rust, for any processor.
    Portable,
    /// x86-64 with AVX2.
    Avx2,
    /// x86-64 with AVX-512 F and BW.
    Avx512,
    /// 64-bit ARM with NEON.
    Neon,
}

impl Kernel {
    const SLOWEST_FIRST: [Kernel; 4] = [Kernel::Portable, Kernel::Neon, Kernel::Avx2, Kernel::Avx512];

    /// The fastest kernel that this processor can run.
    pub fn best() -> Kernel {
        Self::SLOWEST_FIRST
            .into_iter()
            .rfind(|kernel| kernel.function().is_some())
            .unwrap_or(Kernel::Portable)
    }

    /// The kernels that this processor can run, slowest first.
    pub fn available() -> Vec<Kernel> {
        Self::SLOWEST_FIRST.into_iter().filter(|kernel| kernel.function().is_some()).collect()
    }

    /// The kernel's code, if this processor can run it.
    fn function(self) -> Option<KernelFn> {
        match self {
            Kernel::Portable => Some(portable::sum),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2 => x86::avx2(),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512 => x86::avx512(),
            #[cfg(all(target_arch = "aarch64", target_endian = "little", target_feature = "neon"))]
            Kernel::Neon => Some(neon::sum),
            _ => None,
        }
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Kernel::Portable => "portable",
            Kernel::Avx2 => "AVX2",
            Kernel::Avx512 => "AVX-512",
            Kernel::Neon => "NEON",
        })
    }
}

/// Writes the job's sum to the target cell and returns its escape.
///
/// # Safety
/// The target's length is a valid one for a cell. Every cell of the job's pairs and patches is readable for
/// that length, and does not overlap the target.
type KernelFn = unsafe fn(job: &Job<'_>, target: &mut [u8]) -> Escape;

/// One weighted sum of cells.
struct Job<'a> {
    /// Never empty, and the first does not fold.
    pairs: &'a [Pair<*const u8>],
    patches: &'a [Patch],
    finish: Finish,
    /// Cells that later jobs need from main memory. They are never dereferenced, and need not exist.
    upcoming: &'a [*const u8],
}

/// Two terms of a sum.
#[derive(Clone, Copy)]
struct Pair<C> {
    cells: [C; 2],
    coefficients: [i16; 2],
    fold_first: bool,
}

/// The correction for a term whose cell has an escape: the pairs take the stand-in at its face value.
struct Patch {
    cell: *const u8,
    escape: Escape,
    /// What to add in the columns where the cell holds its escape. At most 32768 in size.
    amount: i32,
}

/// What a fold adds to an accumulator's value, because it centres the low half to multiply it as signed.
const FOLD_OFFSET: i32 = -32768;

/// What follows a job's pairs and patches.
#[derive(Clone, Copy)]
struct Finish {
    /// Added first. It makes up for the [`FOLD_OFFSET`] of every fold.
    bias: i32,
    /// Unless this is 1, a last fold multiplies by it. Never −32768.
    scale: i16,
}

const CACHE_LINE_BYTES: usize = 64;

impl Job<'_> {
    /// Called for each block of the target, this loads the next part of each upcoming cell. A cell is at most
    /// a page, much of which is over before the processor's own prefetcher gets going.
    #[inline(always)]
    fn prefetch(&self, offset: usize, bytes: usize) {
        for cell in self.upcoming {
            for line in 0..bytes.div_ceil(CACHE_LINE_BYTES) {
                prefetch(cell.wrapping_add(offset + line * CACHE_LINE_BYTES));
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
use x86::prefetch;

/// Stable Rust has no intrinsic for this.
#[cfg(target_arch = "aarch64")]
#[inline(always)]
fn prefetch(address: *const u8) {
    // SAFETY: all of AArch64 has the instruction. It accepts any address, and changes no register or memory.
    unsafe {
        std::arch::asm!("prfm pldl2keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags))
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn prefetch(_address: *const u8) {}
