//! The instructions that the vector kernel uses on x86-64, at 256 and at 512 bits.

use std::arch::x86_64::*;

use super::simd::{self, Simd};
use super::{Job, KernelFn, Marks};
use crate::code::Escape;

pub fn avx2() -> Option<KernelFn> {
    #[target_feature(enable = "avx2")]
    unsafe fn sum(job: &Job<'_>, target: &mut [u8], marks: &mut Marks) -> Escape {
        // SAFETY: the contract is our caller's.
        unsafe { simd::sum(Avx2, job, target, marks) }
    }
    is_x86_feature_detected!("avx2").then_some(sum)
}

pub fn avx512() -> Option<KernelFn> {
    #[target_feature(enable = "avx512f,avx512bw")]
    unsafe fn sum(job: &Job<'_>, target: &mut [u8], marks: &mut Marks) -> Escape {
        // SAFETY: the contract is our caller's.
        unsafe { simd::sum(Avx512, job, target, marks) }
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
struct Avx2;
#[derive(Clone, Copy)]
struct Avx512;

/// The byte shuffle for [`Simd::group_halves`].
const GROUP_HALVES: [i64; 2] = [0x0d0c_0908_0504_0100, 0x0f0e_0b0a_0706_0302];

macro_rules! instructions {
    ($load:ident, $store:ident, $splat:ident; $($name:ident($($argument:ident),+) = $body:expr;)+) => {
        const BYTES: usize = size_of::<Self::Vector>();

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

    instructions! {
        _mm256_loadu_si256, _mm256_storeu_si256, _mm256_set1_epi32;
        and(a, b) = _mm256_and_si256(a, b);
        xor(a, b) = _mm256_xor_si256(a, b);
        add32(a, b) = _mm256_add_epi32(a, b);
        sub16(a, b) = _mm256_sub_epi16(a, b);
        max16(a, b) = _mm256_max_epi16(a, b);
        equal16(a, b) = _mm256_cmpeq_epi16(a, b);
        greater16(a, b) = _mm256_cmpgt_epi16(a, b);
        multiply_add(a, b) = _mm256_madd_epi16(a, b);
        zip_low16(a, b) = _mm256_unpacklo_epi16(a, b);
        zip_high16(a, b) = _mm256_unpackhi_epi16(a, b);
        zip_low64(a, b) = _mm256_unpacklo_epi64(a, b);
        zip_high64(a, b) = _mm256_unpackhi_epi64(a, b);
        group_halves(a) = _mm256_shuffle_epi8(a, _mm256_broadcastsi128_si256(group_halves()));
    }
}

impl Simd for Avx512 {
    type Vector = __m512i;

    instructions! {
        _mm512_loadu_si512, _mm512_storeu_si512, _mm512_set1_epi32;
        and(a, b) = _mm512_and_si512(a, b);
        xor(a, b) = _mm512_xor_si512(a, b);
        add32(a, b) = _mm512_add_epi32(a, b);
        sub16(a, b) = _mm512_sub_epi16(a, b);
        max16(a, b) = _mm512_max_epi16(a, b);
        equal16(a, b) = _mm512_movm_epi16(_mm512_cmpeq_epi16_mask(a, b));
        greater16(a, b) = _mm512_movm_epi16(_mm512_cmpgt_epi16_mask(a, b));
        multiply_add(a, b) = _mm512_madd_epi16(a, b);
        zip_low16(a, b) = _mm512_unpacklo_epi16(a, b);
        zip_high16(a, b) = _mm512_unpackhi_epi16(a, b);
        zip_low64(a, b) = _mm512_unpacklo_epi64(a, b);
        zip_high64(a, b) = _mm512_unpackhi_epi64(a, b);
        group_halves(a) = _mm512_shuffle_epi8(a, _mm512_broadcast_i32x4(group_halves()));
    }
}

#[inline(always)]
fn group_halves() -> __m128i {
    // SAFETY: all of x86-64 has SSE2.
    unsafe { _mm_set_epi64x(GROUP_HALVES[1], GROUP_HALVES[0]) }
}
