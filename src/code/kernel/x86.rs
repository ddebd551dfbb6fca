//! The instructions that the vector kernel uses on x86-64, at 256 and at 512 bits.

use std::arch::asm;
use std::arch::x86_64::*;
use std::hint::black_box;

use super::simd::{self, Simd, Wide, splat_pair};
use super::{Job, KernelFn};
use crate::code::Escape;

pub fn avx2() -> Option<KernelFn> {
    #[target_feature(enable = "avx2")]
    unsafe fn sum(job: &Job<'_>, target: &mut [u8]) -> Escape {
        let simd = Avx2 { group_halves: _mm256_broadcastsi128_si256(group_halves()) };
        // SAFETY: the contract is our caller's.
        unsafe { simd::sum(simd, job, target) }
    }
    is_x86_feature_detected!("avx2").then_some(sum)
}

pub fn avx512() -> Option<KernelFn> {
    #[target_feature(enable = "avx512f,avx512bw")]
    unsafe fn sum(job: &Job<'_>, target: &mut [u8]) -> Escape {
        let simd = Avx512 { group_halves: _mm512_broadcast_i32x4(group_halves()) };
        // SAFETY: the contract is our caller's.
        unsafe { simd::sum(simd, job, target) }
    }
    (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw")).then_some(sum)
}

#[inline(always)]
pub fn prefetch(address: *const u8) {
    // SAFETY: all of x86-64 has the instruction, and it accepts any address.
    unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
}

/// Only the functions above make these, and they are handed out only once the features are detected.
#[derive(Clone, Copy)]
struct Avx2 {
    group_halves: __m256i,
}

#[derive(Clone, Copy)]
struct Avx512 {
    group_halves: __m512i,
}

/// The byte shuffle that puts the low halves of four 32-bit lanes before their high halves. It is hidden from the
/// optimiser, which would otherwise merge it with what follows into twice as many instructions.
#[target_feature(enable = "sse2")]
fn group_halves() -> __m128i {
    black_box(_mm_setr_epi8(0, 1, 4, 5, 8, 9, 12, 13, 2, 3, 6, 7, 10, 11, 14, 15))
}

/// Keeps additions in the order written. The optimiser would regroup a long sum, and run out of registers.
#[inline]
#[target_feature(enable = "avx2")]
fn opaque(mut a: __m256i) -> __m256i {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {} */", inout(ymm_reg) a, options(nomem, nostack, preserves_flags)) };
    a
}

macro_rules! instructions {
    (
        $features:literal, $tight_vectors:literal;
        $load:ident, $store:ident, $splat:ident, $multiply_add:ident, $shuffle:ident,
        [$zip_low16:ident, $zip_high16:ident], [$zip_low64:ident, $zip_high64:ident];
        $($name:ident($($argument:ident),+) = $body:expr;)+
    ) => {
        const BYTES: usize = size_of::<Self::Vector>();

        #[inline(never)]
        #[target_feature(enable = $features)]
        unsafe fn tight_pass<const PAIRS: usize, const FORM: u8>(self, job: &Job<'_>, target: &mut [u8]) -> bool {
            // SAFETY: the contract is our caller's, and `self` proves that the features exist.
            unsafe { simd::tight_pass::<Self, $tight_vectors, PAIRS, FORM>(self, job, target) }
        }

        #[inline(always)]
        unsafe fn load(self, from: *const u8) -> Self::Vector {
            // SAFETY: `self` proves that the instruction exists, and the caller vouches for the address.
            unsafe { $load(from.cast()) }
        }

        #[inline(always)]
        unsafe fn store(self, to: *mut u8, a: Self::Vector) {
            // SAFETY: `self` proves that the instruction exists, and the caller vouches for the address.
            unsafe { $store(to.cast(), a) }
        }

        #[inline(always)]
        fn splat32(self, value: i32) -> Self::Vector {
            // SAFETY: `self` proves that the instruction exists.
            unsafe { $splat(value) }
        }

        #[inline(always)]
        fn products(self, a: Self::Vector, b: Self::Vector, coefficients: [i16; 2]) -> Wide<Self> {
            let weights = splat_pair(self, coefficients);
            // SAFETY: `self` proves that the instructions exist.
            unsafe { [$multiply_add($zip_low16(a, b), weights), $multiply_add($zip_high16(a, b), weights)] }
        }

        #[inline(always)]
        fn widen(self, a: Self::Vector) -> Wide<Self> {
            // SAFETY: `self` proves that the instructions exist.
            unsafe { [$zip_low16(a, a), $zip_high16(a, a)] }
        }

        #[inline(always)]
        fn halves(self, [a, b]: Wide<Self>) -> [Self::Vector; 2] {
            // SAFETY: `self` proves that the instructions exist.
            unsafe {
                let (a, b) = ($shuffle(a, self.group_halves), $shuffle(b, self.group_halves));
                [$zip_low64(a, b), $zip_high64(a, b)]
            }
        }

        #[inline(always)]
        fn fold(self, [a, b]: Wide<Self>, scale: i16) -> Wide<Self> {
            let (centre, weights) = (splat_pair(self, [i16::MIN, 0]), splat_pair(self, [scale, -scale]));
            let (a, b) = (self.xor(a, centre), self.xor(b, centre));
            // SAFETY: `self` proves that the instruction exists.
            unsafe { [$multiply_add(a, weights), $multiply_add(b, weights)] }
        }

        $(
            #[inline(always)]
            fn $name(self, $($argument: Self::Vector),+) -> Self::Vector {
                // SAFETY: `self` proves that the instructions exist, and they touch only registers.
                unsafe { $body }
            }
        )+
    };
}

impl Simd for Avx2 {
    type Vector = __m256i;

    /// On Zen 3 this is a tenth faster, whether the cells are in main memory or in the last cache.
    const PREFETCHES_LIGHTLY: bool = true;

    instructions! {
        // With 16 registers, two vectors at once leave room for the coefficients.
        "avx2", 2;
        _mm256_loadu_si256, _mm256_storeu_si256, _mm256_set1_epi32, _mm256_madd_epi16, _mm256_shuffle_epi8,
        [_mm256_unpacklo_epi16, _mm256_unpackhi_epi16], [_mm256_unpacklo_epi64, _mm256_unpackhi_epi64];
        and(a, b) = _mm256_and_si256(a, b);
        xor(a, b) = _mm256_xor_si256(a, b);
        add32(a, b) = opaque(_mm256_add_epi32(a, b));
        add16(a, b) = _mm256_add_epi16(a, b);
        sub16(a, b) = _mm256_sub_epi16(a, b);
        min16(a, b) = _mm256_min_epi16(a, b);
        equal16(a, b) = _mm256_cmpeq_epi16(a, b);
        greater16(a, b) = _mm256_cmpgt_epi16(a, b);
    }
}

impl Simd for Avx512 {
    type Vector = __m512i;

    instructions! {
        "avx512f,avx512bw", 4;
        _mm512_loadu_si512, _mm512_storeu_si512, _mm512_set1_epi32, _mm512_madd_epi16, _mm512_shuffle_epi8,
        [_mm512_unpacklo_epi16, _mm512_unpackhi_epi16], [_mm512_unpacklo_epi64, _mm512_unpackhi_epi64];
        and(a, b) = _mm512_and_si512(a, b);
        xor(a, b) = _mm512_xor_si512(a, b);
        add32(a, b) = _mm512_add_epi32(a, b);
        add16(a, b) = _mm512_add_epi16(a, b);
        sub16(a, b) = _mm512_sub_epi16(a, b);
        min16(a, b) = _mm512_min_epi16(a, b);
        equal16(a, b) = _mm512_movm_epi16(_mm512_cmpeq_epi16_mask(a, b));
        greater16(a, b) = _mm512_movm_epi16(_mm512_cmpgt_epi16_mask(a, b));
    }
}
