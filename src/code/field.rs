//! Arithmetic modulo a prime, for the coefficients of plans. Symbols go through the kernels instead.

use std::ops::{Add, AddAssign, Mul, Neg, Sub};

/// The order of the field. It is `2^16 + 1`, so `2^16` is −1 and reducing is a subtraction.
pub const ORDER: u32 = 65537;

/// An element of GF(`Q`), kept below `Q`. Only tests against the paper's examples use another prime.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gf<const Q: u32 = ORDER>(u32);

impl<const Q: u32> Gf<Q> {
    pub const ZERO: Self = Gf(0);
    pub const ONE: Self = Gf(1);

    pub fn new(value: i64) -> Self {
        Gf(value.rem_euclid(Q.into()) as u32)
    }

    /// The integer nearest zero that this element stands for.
    pub fn signed(self) -> i32 {
        if self.0 > Q / 2 { self.0 as i32 - Q as i32 } else { self.0 as i32 }
    }

    pub fn pow(self, exponent: u32) -> Self {
        (0..u32::BITS - exponent.leading_zeros()).rev().fold(Self::ONE, |power, bit| {
            if exponent >> bit & 1 == 1 { power * power * self } else { power * power }
        })
    }

    pub fn inverse(self) -> Self {
        assert_ne!(self, Self::ZERO, "zero has no inverse");
        if self * self == Self::ONE { self } else { self.pow(Q - 2) }
    }
}

impl<const Q: u32> Add for Gf<Q> {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Gf((self.0 + other.0) % Q)
    }
}

impl<const Q: u32> AddAssign for Gf<Q> {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl<const Q: u32> Sub for Gf<Q> {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Gf((self.0 + Q - other.0) % Q)
    }
}

impl<const Q: u32> Neg for Gf<Q> {
    type Output = Self;
    fn neg(self) -> Self {
        Self::ZERO - self
    }
}

impl<const Q: u32> Mul for Gf<Q> {
    type Output = Self;
    fn mul(self, other: Self) -> Self {
        Gf((u64::from(self.0) * u64::from(other.0) % u64::from(Q)) as u32)
    }
}
