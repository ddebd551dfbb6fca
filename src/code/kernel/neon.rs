//! The instructions that the vector kernel uses on little-endian 64-bit ARM.
//!
//! This module is built only for targets that have NEON throughout, as Linux's do, so nothing is detected.

use std::arch::aarch64::*;

use super::Job;
use super::simd::{self, Simd, Wide};
use crate::code::Escape;

/// # Safety
/// As for [`super::KernelFn`].
pub unsafe fn sum(job: &Job<'_>, target: &mut [u8]) -> Escape {
    // SAFETY: the contract is our caller's.
    unsafe { simd::sum(Neon, job, target) }
}

#[derive(Clone, Copy)]
struct Neon;

macro_rules! instructions {
    ($($name:ident($($argument:ident: $type:ty),+) -> $result:ty = $body:expr;)+) => {
        $(
            #[inline(always)]
            fn $name(self, $($argument: $type),+) -> $result {
                // SAFETY: the target has NEON, and these instructions touch only registers.
                unsafe { $body }
            }
        )+
    };
}

impl Simd for Neon {
    type Vector = int16x8_t;
    const BYTES: usize = size_of::<int16x8_t>();

    #[inline(never)]
    unsafe fn tight_pass<const PAIRS: usize, const FORM: u8>(self, job: &Job<'_>, target: &mut [u8]) -> bool {
        // SAFETY: the contract is our caller's.
        unsafe { simd::tight_pass::<Self, 4, PAIRS, FORM>(self, job, target) }
    }

    #[inline(always)]
    unsafe fn load(self, from: *const u8) -> int16x8_t {
        // SAFETY: the target has NEON, and the caller vouches for the address. Bytes need no alignment.
        unsafe { vreinterpretq_s16_u8(vld1q_u8(from)) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8, a: int16x8_t) {
        // SAFETY: the target has NEON, and the caller vouches for the address. Bytes need no alignment.
        unsafe { vst1q_u8(to, vreinterpretq_u8_s16(a)) }
    }

    instructions! {
        splat32(value: i32) -> int16x8_t = vreinterpretq_s16_s32(vdupq_n_s32(value));
        and(a: int16x8_t, b: int16x8_t) -> int16x8_t = vandq_s16(a, b);
        xor(a: int16x8_t, b: int16x8_t) -> int16x8_t = veorq_s16(a, b);
        add32(a: int16x8_t, b: int16x8_t) -> int16x8_t =
            vreinterpretq_s16_s32(vaddq_s32(vreinterpretq_s32_s16(a), vreinterpretq_s32_s16(b)));
        add16(a: int16x8_t, b: int16x8_t) -> int16x8_t = vaddq_s16(a, b);
        sub16(a: int16x8_t, b: int16x8_t) -> int16x8_t = vsubq_s16(a, b);
        min16(a: int16x8_t, b: int16x8_t) -> int16x8_t = vminq_s16(a, b);
        equal16(a: int16x8_t, b: int16x8_t) -> int16x8_t = vreinterpretq_s16_u16(vceqq_s16(a, b));
        greater16(a: int16x8_t, b: int16x8_t) -> int16x8_t = vreinterpretq_s16_u16(vcgtq_s16(a, b));
        products(a: int16x8_t, b: int16x8_t, coefficients: [i16; 2]) -> Wide<Self> = {
            let [for_a, for_b] = coefficients;
            let first = vmlal_n_s16(vmull_n_s16(vget_low_s16(a), for_a), vget_low_s16(b), for_b);
            let second = vmlal_high_n_s16(vmull_high_n_s16(a, for_a), b, for_b);
            [vreinterpretq_s16_s32(first), vreinterpretq_s16_s32(second)]
        };
        widen(a: int16x8_t) -> Wide<Self> = [vzip1q_s16(a, a), vzip2q_s16(a, a)];
        halves(a: Wide<Self>) -> [int16x8_t; 2] = [vuzp1q_s16(a[0], a[1]), vuzp2q_s16(a[0], a[1])];
        fold(a: Wide<Self>, scale: i16) -> Wide<Self> = {
            let [low, high] = Neon.halves(a);
            Neon.products(veorq_s16(low, vdupq_n_s16(i16::MIN)), high, [scale, -scale])
        };
    }
}
