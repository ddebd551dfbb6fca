//! Arranges a weighted sum for 32-bit accumulators: pairs up its terms, and places its folds.
//!
//! Invariant: no accumulator overflows, whatever the symbols and escapes are.

use std::cmp::Reverse;

use super::{FOLD_OFFSET, Finish, Pair};
use crate::code::field::{Gf, ORDER};

/// A "load" bounds the size of an accumulator, in units of 32768. A term adds the size of its coefficient,
/// and a patch or the bias adds one.
const MAX_LOAD: u32 = 65535;
const LOAD_AFTER_FOLD: u32 = 2;

/// Larger coefficients are split over two terms, so that any pair fits after a fold with room for patches.
const MAX_COEFFICIENT: u32 = 31 * 1024;

/// Fractions of integers up to this size are distinct in the field, since twice its square is below the order.
const MAX_FRACTION_PART: i32 = 181;

/// A sum of cells, which are named by number, as a kernel evaluates it.
pub struct Formula {
    /// Never empty, and the first does not fold.
    pub pairs: Vec<Pair<u32>>,
    pub finish: Finish,
}

impl Formula {
    pub fn new(terms: &[(u32, Gf)]) -> Formula {
        let direct = Formula::scaled(terms, Gf::ONE);
        // The two-parity coefficients are fractions with small parts. Summing the numerators and dividing at
        // the end costs as much as one fold, and often spares them all.
        let multiplier = if direct.folds() > 0 { common_denominator(terms) } else { None };
        let scaled = multiplier.map(|multiplier| Formula::scaled(terms, multiplier));
        scaled.filter(|scaled| scaled.folds() < direct.folds()).unwrap_or(direct)
    }

    fn folds(&self) -> usize {
        self.pairs.iter().filter(|pair| pair.fold_first).count()
    }

    /// Sums `multiplier` times the terms, and divides by it at the end.
    fn scaled(terms: &[(u32, Gf)], multiplier: Gf) -> Formula {
        let mut narrow_terms: Vec<(u32, i16)> = Vec::with_capacity(terms.len() + 1);
        for &(cell, coefficient) in terms {
            let whole = (coefficient * multiplier).signed();
            let part = if whole.unsigned_abs() > MAX_COEFFICIENT { whole / 2 } else { 0 };
            narrow_terms.extend([part, whole - part].iter().filter(|&&c| c != 0).map(|&c| (cell, c as i16)));
        }
        narrow_terms.sort_by_key(|&(_, coefficient)| Reverse(coefficient.unsigned_abs()));

        // The bias, and a patch for every term, must fit at the end.
        let max_load = MAX_LOAD.saturating_sub(1 + narrow_terms.len() as u32);
        assert!(!narrow_terms.is_empty(), "no row of the code is always zero");
        assert!(LOAD_AFTER_FOLD + 2 * MAX_COEFFICIENT <= max_load, "a sum has too many terms");
        let mut load = 0;
        let pair = |terms: &[(u32, i16)]| {
            let (first, second) = (terms[0], terms.get(1).copied().unwrap_or((terms[0].0, 0)));
            let added = u32::from(first.1.unsigned_abs()) + u32::from(second.1.unsigned_abs());
            let fold_first = load + added > max_load;
            load = added + if fold_first { LOAD_AFTER_FOLD } else { load };
            Pair { cells: [first.0, second.0], coefficients: [first.1, second.1], fold_first }
        };
        let pairs: Vec<Pair<u32>> = narrow_terms.chunks(2).map(pair).collect();

        let scale = i16::try_from(multiplier.inverse().signed()).expect("the multiplier was checked");
        let folds = pairs.iter().filter(|pair| pair.fold_first).count() + usize::from(scale != 1);
        let bias = <Gf>::new(-i64::from(FOLD_OFFSET) * folds as i64).signed();
        Formula { pairs, finish: Finish { bias, scale } }
    }
}

/// A small number that makes all the coefficients integers, if they look like fractions with small parts,
/// and whose inverse a kernel can multiply by.
fn common_denominator(terms: &[(u32, Gf)]) -> Option<Gf> {
    let mut common = 1;
    for &(_, coefficient) in terms {
        let denominator = denominator(coefficient)?;
        common *= (1..=denominator).find(|factor| common * factor % denominator == 0)?;
        if common > MAX_COEFFICIENT as i32 {
            return None;
        }
    }
    // The inverse of 2 is −32768, which has no negative in 16 bits.
    Some(Gf::new(if common == 2 { 4 } else { common.into() }))
}

/// Rational reconstruction: Euclid's algorithm, stopped at the first small remainder.
fn denominator(value: Gf) -> Option<i32> {
    let (mut previous, mut current) = ((ORDER as i32, 0), (value.signed().abs(), 1i32));
    while current.0 > MAX_FRACTION_PART {
        let quotient = previous.0 / current.0;
        (previous, current) =
            (current, (previous.0 - quotient * current.0, previous.1 - quotient * current.1));
    }
    Some(current.1.abs()).filter(|&denominator| denominator <= MAX_FRACTION_PART)
}
