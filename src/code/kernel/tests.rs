//! Every kernel against 64-bit arithmetic, on sums chosen to strain the accumulators.
//!
//! The vector kernel also runs on vectors made of arrays, so its 512-bit form is tested on any processor.

use std::array;

use fastrand::Rng;

use super::formula::Formula;
use super::simd::{self, Simd, Wide};
use super::{Job, Kernel, KernelFn, Program, Slot};
use crate::code::field::Gf;
use crate::code::{Cell, Escape};

/// Vectors of `LANES` 16-bit lanes. It refuses the 32-bit overflows that hardware would hide.
#[derive(Clone, Copy)]
struct Software<const LANES: usize>;

impl<const LANES: usize> Software<LANES> {
    fn each16(a: [i16; LANES], b: [i16; LANES], operation: fn(i16, i16) -> i16) -> [i16; LANES] {
        array::from_fn(|lane| operation(a[lane], b[lane]))
    }

    /// `value` is given the first of each two 16-bit lanes.
    fn each32(value: impl Fn(usize) -> i64) -> [i16; LANES] {
        array::from_fn(|lane| (i32::try_from(value(lane & !1)).expect("overflow") >> (lane % 2 * 16)) as i16)
    }

    fn lane32(a: [i16; LANES], lane: usize) -> i64 {
        i64::from(a[lane] as u16) + (i64::from(a[lane + 1]) << 16)
    }

    /// `value` is given each 16-bit lane. The even ones go to the first vector, and the odd ones to the second.
    fn wide(value: impl Fn(usize) -> i64) -> [[i16; LANES]; 2] {
        [0, 1].map(|parity| Self::each32(|lane| value(lane + parity)))
    }
}

macro_rules! operations {
    ($($name:ident($($argument:ident),+) = $body:expr;)+) => {
        $(fn $name(self, $($argument: [i16; LANES]),+) -> [i16; LANES] { $body })+
    };
}

impl<const LANES: usize> Simd for Software<LANES> {
    type Vector = [i16; LANES];
    const BYTES: usize = 2 * LANES;

    unsafe fn tight_pass<const PAIRS: usize, const FORM: u8>(self, job: &Job<'_>, target: &mut [u8]) -> bool {
        // SAFETY: the contract is our caller's.
        unsafe { simd::tight_pass::<Self, 4, PAIRS, FORM>(self, job, target) }
    }

    unsafe fn load(self, from: *const u8) -> [i16; LANES] {
        // SAFETY: the caller vouches for the address.
        unsafe { from.cast::<[[u8; 2]; LANES]>().read() }.map(i16::from_le_bytes)
    }

    unsafe fn store(self, to: *mut u8, a: [i16; LANES]) {
        // SAFETY: the caller vouches for the address.
        unsafe { to.cast::<[[u8; 2]; LANES]>().write(a.map(i16::to_le_bytes)) }
    }

    fn splat32(self, value: i32) -> [i16; LANES] {
        Self::each32(|_| value.into())
    }

    operations! {
        and(a, b) = Self::each16(a, b, |a, b| a & b);
        xor(a, b) = Self::each16(a, b, |a, b| a ^ b);
        add32(a, b) = Self::each32(|lane| Self::lane32(a, lane) + Self::lane32(b, lane));
        add16(a, b) = Self::each16(a, b, i16::wrapping_add);
        sub16(a, b) = Self::each16(a, b, i16::wrapping_sub);
        min16(a, b) = Self::each16(a, b, i16::min);
        equal16(a, b) = Self::each16(a, b, |a, b| -i16::from(a == b));
        greater16(a, b) = Self::each16(a, b, |a, b| -i16::from(a > b));
    }

    fn products(self, a: [i16; LANES], b: [i16; LANES], coefficients: [i16; 2]) -> Wide<Self> {
        let [first, second] = coefficients.map(i64::from);
        Self::wide(|lane| i64::from(a[lane]) * first + i64::from(b[lane]) * second)
    }

    fn widen(self, a: [i16; LANES]) -> Wide<Self> {
        Self::wide(|lane| Self::lane32([a[lane]; LANES], 0))
    }

    fn halves(self, a: Wide<Self>) -> [[i16; LANES]; 2] {
        [0, 1].map(|half| array::from_fn(|lane| a[lane % 2][(lane & !1) + half]))
    }

    fn fold(self, a: Wide<Self>, scale: i16) -> Wide<Self> {
        let [low, high] = self.halves(a);
        Self::wide(|lane| (i64::from(low[lane] as u16) - 32768 - i64::from(high[lane])) * i64::from(scale))
    }
}

fn kernels() -> Vec<(String, KernelFn)> {
    // SAFETY: the contract is the caller's.
    let software: KernelFn = |job, target| unsafe { simd::sum(Software::<32>, job, target) };
    let real = Kernel::available().into_iter().map(|kernel| (kernel.to_string(), kernel.function().unwrap()));
    real.chain([("software 512-bit".into(), software)]).collect()
}

/// Symbols in `-32768..=32768` as a cell, by the rule in [`Escape`]'s documentation.
fn stored(symbols: &[i64]) -> (Vec<u8>, Escape) {
    let escape = if symbols.contains(&32768) { (1..).find(|v| !symbols.contains(v)).unwrap() } else { 0 };
    let narrow = symbols.iter().map(|&symbol| if symbol == 32768 { escape } else { symbol } as i16);
    (narrow.flat_map(i16::to_le_bytes).collect(), Escape(escape as i16))
}

fn assert_sum(terms: &[(Gf, Vec<i64>)], context: &str) {
    let sum_at = |column: usize| -> i64 {
        terms.iter().map(|(coefficient, symbols)| i64::from(coefficient.signed()) * symbols[column]).sum()
    };
    let sums: Vec<i64> =
        (0..terms[0].1.len()).map(|i| (sum_at(i) + 32768).rem_euclid(65537) - 32768).collect();
    let expected = stored(&sums);

    let slots = terms.iter().enumerate().map(|(input, &(coefficient, _))| (Slot::Input(input), coefficient));
    let program = Program::new(terms.len(), 1, [(Slot::Output(0), slots.collect())].into_iter());
    let cells: Vec<(Vec<u8>, Escape)> = terms.iter().map(|(_, symbols)| stored(symbols)).collect();
    let inputs: Vec<Cell> = cells.iter().map(|(bytes, escape)| Cell { bytes, escape: *escape }).collect();
    for (name, kernel) in kernels() {
        let (mut bytes, mut escape) = (vec![0xa5; 2 * sums.len()], [Escape(-1)]);
        program.run_function(kernel, &inputs, &mut [&mut bytes], &mut escape);
        assert!((bytes, escape[0]) == expected, "{name} kernel, {context}");
    }
}

fn random_coefficient(rng: &mut Rng, family: u64) -> Gf {
    let size = match family {
        0 => Gf::ONE,
        1 => Gf::new(rng.i64(1..=32768)),
        2 => Gf::new(rng.i64(31 * 1024 - 2..=32768)),
        3 => Gf::new(1 << rng.u32(..16)),
        _ => Gf::new(rng.i64(1..40)) * Gf::new(rng.i64(1..=8)).inverse(),
    };
    if rng.bool() { size } else { -size }
}

#[test]
fn sums_match_wide_arithmetic() {
    for seed in 0..600 {
        let mut rng = Rng::with_seed(seed);
        let count = if seed % 50 < 5 { 512 } else { rng.usize(1..=24) };
        let length = 32 * rng.usize(1..=9);
        let top = if rng.bool() { 32768 } else { 32767 };
        let term = |_| {
            let coefficient = random_coefficient(&mut rng, seed % 5);
            let mut symbol =
                || if rng.bool() { rng.i64(-32768..=top) } else { [-32768, 0, 1, top][rng.usize(..4)] };
            let mut symbols: Vec<i64> = (0..length).map(|_| symbol()).collect();
            // In these two columns every term pushes the sum the same way.
            symbols[..2].copy_from_slice(&if coefficient.signed() > 0 {
                [top, -32768]
            } else {
                [-32768, top]
            });
            (coefficient, symbols)
        };
        assert_sum(&(0..count).map(term).collect::<Vec<_>>(), &format!("seed {seed}"));
    }
}

/// Short sums over whole blocks, without patches, have a loop for each length and form.
#[test]
fn short_sums_match_wide_arithmetic() {
    let mut rng = Rng::with_seed(0);
    for (count, family) in (1..=14).flat_map(|count| (0..20).map(move |round| (count, round % 5))) {
        let mut term = || {
            let coefficient = random_coefficient(&mut rng, family);
            let extremes = if coefficient.signed() > 0 { [32767, -32768] } else { [-32768, 32767] };
            (coefficient, extremes.into_iter().chain((2..256).map(|_| rng.i16(..).into())).collect())
        };
        let mut terms: Vec<(Gf, Vec<i64>)> = (0..count).map(|_| term()).collect();
        assert_sum(&terms, &format!("{count} terms of family {family}"));

        // Again, with one column that sums to +32768.
        let column = rng.usize(..256);
        let rest = terms[1..].iter().fold(Gf::ZERO, |sum, (c, symbols)| sum + *c * Gf::new(symbols[column]));
        terms[0].1[column] = ((Gf::new(32768) - rest) * terms[0].0.inverse()).signed().into();
        assert_sum(&terms, &format!("{count} terms of family {family}, with an escape"));

        terms[rng.usize(..count)].1[column] = 32768;
        assert_sum(&terms, &format!("{count} terms of family {family}, with a patch"));
    }
}

#[test]
fn every_symbol_is_reduced_rightly() {
    let field: Vec<i64> = (-32768..=32768).chain(0..31).collect();
    for coefficient in [1, -1, 2, 32768, -32768, 12345] {
        for symbols in field.chunks(2048) {
            assert_sum(&[(Gf::new(coefficient), symbols.to_vec())], &format!("coefficient {coefficient}"));
        }
    }
}

#[test]
fn the_escape_is_the_smallest_positive_value_absent() {
    for taken in [0, 1, 3, 4, 5, 1000, 2046, 2047] {
        let symbols: Vec<i64> = (1..=2048).map(|value| if value <= taken { value } else { 32768 }).collect();
        assert_eq!(stored(&symbols).1, Escape(taken as i16 + 1));
        assert_sum(&[(Gf::ONE, symbols)], &format!("{taken} values taken"));
    }
}

#[test]
fn small_fractions_need_no_folds() {
    let fractions = [(3, 4), (-5, 4), (4, 3), (-5, 3), (15, 8), (-17, 8), (12, 5), (-13, 5)];
    let terms = fractions.map(|(above, below)| (0, Gf::new(above) * Gf::new(below).inverse()));
    let formula = Formula::new(&terms);
    assert!(formula.pairs.iter().all(|pair| !pair.fold_first));
    assert_eq!(<Gf>::new(formula.finish.scale.into()).inverse(), Gf::new(120));
}
