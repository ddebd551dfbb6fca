//! Ties both constructions to "Repair Optimal Erasure Codes through Hadamard Designs", by Papailiopoulos,
//! Dimakis and Cadambe.
//!
//! Each test encodes a basis of all files with the paper's diagonal matrices, changes the basis within each
//! shard, and finds that the result satisfies our checks. The new basis spans all data and the checks
//! determine the parity, so the two codes are the same. In the real field, the encoder itself is compared too.

use super::construction::Check;
use super::field::{Gf, ORDER};
use super::two_parity::TwoParity;
use super::wide::Wide;
use super::{Cell, Code, Escape, RowId};

type Shard<const Q: u32> = Vec<Gf<Q>>;
type Stripe<const Q: u32> = Vec<Shard<Q>>;

fn total<const Q: u32>(terms: impl Iterator<Item = Gf<Q>>) -> Gf<Q> {
    terms.fold(Gf::ZERO, |sum, term| sum + term)
}

/// The diagonal of `X_i = I ⊗ blkdiag(I, ρI, …, ρ^(m−1)I)`, whose blocks have size `N/m^i`. `i` is from 1.
fn x_diagonal<const Q: u32>(rows: usize, m: usize, root: Gf<Q>, i: usize) -> Shard<Q> {
    let block = rows / m.pow(i as u32);
    (0..rows).map(|row| root.pow((row / block % m) as u32)).collect()
}

/// `H = H_m ⊗ … ⊗ H_m`, where `H_m` is the Fourier matrix of `root`.
fn hadamard<const Q: u32>(rows: usize, m: usize, root: Gf<Q>) -> Vec<Shard<Q>> {
    if rows == 1 {
        return vec![vec![Gf::ONE]];
    }
    let (inner, size) = (hadamard(rows / m, m, root), rows / m);
    let entry = |i: usize, j: usize| root.pow((i / size * (j / size)) as u32) * inner[i % size][j % size];
    (0..rows).map(|i| (0..rows).map(|j| entry(i, j)).collect()).collect()
}

/// `matrix` times the vector that is `value` in one row and zero in the rest.
fn times_unit<const Q: u32>(matrix: &[Shard<Q>], row: usize, value: Gf<Q>) -> Shard<Q> {
    matrix.iter().map(|matrix_row| matrix_row[row] * value).collect()
}

fn rank<const Q: u32>(mut matrix: Vec<Vec<Gf<Q>>>) -> usize {
    let mut rank = 0;
    while let Some(pivot) = matrix.pop() {
        let Some(column) = pivot.iter().position(|&entry| entry != Gf::ZERO) else { continue };
        rank += 1;
        let inverse = pivot[column].inverse();
        for row in matrix.iter_mut().filter(|row| row[column] != Gf::ZERO) {
            let factor = -row[column] * inverse;
            row.iter_mut().zip(&pivot).for_each(|(entry, &above)| *entry += factor * above);
        }
    }
    rank
}

/// The paper's two-parity stripes for each unit file, in the stored basis.
fn two_parity_stripes<const Q: u32>(constants: &[(Gf<Q>, Gf<Q>)]) -> Vec<Stripe<Q>> {
    let (k, rows) = (constants.len(), 2 << constants.len());
    let h = hadamard(rows, 2, -Gf::ONE);
    let x = |i| x_diagonal::<Q>(rows, 2, -Gf::ONE, i);
    let mut stripes = Vec::new();
    for (s, &(a, b)) in constants.iter().enumerate() {
        assert_eq!(a * a - b * b, -Gf::ONE);
        for (unit, (own, last)) in x(s + 1).into_iter().zip(x(k + 1)).enumerate() {
            // f_s and A_s f_s, after the transform. They are also this file's P and Q.
            let plain = times_unit(&h, unit, Gf::ONE);
            let coded = times_unit(&h, unit, a * own + b * last + Gf::ONE);
            let stored = |row: usize| match ((row / 2).count_ones() % 2, row % 2) {
                (1, _) => coded[row],
                (_, 1) => plain[row],
                _ => plain[row ^ (1 << (k - s))],
            };
            let mut stripe = vec![vec![Gf::ZERO; rows]; k];
            stripe[s] = (0..rows).map(stored).collect();
            stripe.extend([plain, coded]);
            stripes.push(stripe);
        }
    }
    stripes
}

/// The paper's stripes with parities `Σ λ X_s^p f_s` and `λ = 3^(s·p)`, for each unit file, with every shard
/// multiplied by the inverse of `H` (times `N`).
fn wide_stripes<const Q: u32>(k: usize, m: usize, root: Gf<Q>) -> Vec<Stripe<Q>> {
    assert_eq!((1..=m).find(|&power| root.pow(power as u32) == Gf::ONE), Some(m));
    let rows = m.pow(k as u32);
    let h_inverse = hadamard(rows, m, root.inverse());
    let mut stripes = Vec::new();
    for s in 0..k {
        for (unit, x) in x_diagonal(rows, m, root, s + 1).into_iter().enumerate() {
            let mut stripe = vec![vec![Gf::ZERO; rows]; k];
            stripe[s] = times_unit(&h_inverse, unit, Gf::ONE);
            let coding_entry = |p: usize| Gf::new(3).pow((s * p) as u32) * x.pow(p as u32);
            stripe.extend((0..m).map(|p| times_unit(&h_inverse, unit, coding_entry(p))));
            stripes.push(stripe);
        }
    }
    stripes
}

fn assert_same_code<const Q: u32>(k: usize, stripes: &[Stripe<Q>], check: impl Fn(RowId) -> Check<Q>) {
    let (shards, rows) = (stripes[0].len(), stripes[0][0].len());
    assert_eq!(rank(stripes.iter().map(|stripe| stripe[..k].concat()).collect()), k * rows);

    let mut parity_parts = Vec::new();
    for name in (k..shards).flat_map(|shard| (0..rows).map(move |row| RowId { shard, row })) {
        let check = check(name);
        for stripe in stripes {
            assert_eq!(
                total(check.iter().map(|&(id, c)| c * stripe[id.shard][id.row])),
                Gf::ZERO,
                "{name:?}"
            );
        }
        let mut parity_part = vec![Gf::<Q>::ZERO; (shards - k) * rows];
        for &(id, coefficient) in check.iter().filter(|(id, _)| id.shard >= k) {
            parity_part[(id.shard - k) * rows + id.row] = coefficient;
        }
        parity_parts.push(parity_part);
    }
    assert_eq!(rank(parity_parts), (shards - k) * rows);
}

/// Runs the encoder with one stripe in each column.
fn assert_encodes(code: &Code, stripes: &[Stripe<ORDER>]) {
    let plan = code.encode_plan();
    let columns = stripes.len().next_multiple_of(32);
    let symbols = |id: &RowId| -> Vec<i32> {
        stripes.iter().cycle().take(columns).map(|stripe| stripe[id.shard][id.row].signed()).collect()
    };
    let stored = |symbols: Vec<i32>| {
        let escape = if symbols.contains(&32768) { (1..).find(|v| !symbols.contains(v)).unwrap() } else { 0 };
        let narrow = symbols.into_iter().map(|symbol| if symbol == 32768 { escape } else { symbol } as i16);
        (narrow.flat_map(i16::to_le_bytes).collect::<Vec<u8>>(), Escape(escape as i16))
    };
    let data: Vec<_> = plan.inputs().iter().map(symbols).map(stored).collect();
    let inputs: Vec<Cell> = data.iter().map(|(bytes, escape)| Cell { bytes, escape: *escape }).collect();
    let mut parity = vec![vec![0; 2 * columns]; plan.outputs().len()];
    let mut escapes = vec![Escape::NONE; parity.len()];
    plan.run(&inputs, &mut parity.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>(), &mut escapes);
    assert!(parity.into_iter().zip(escapes).eq(plan.outputs().iter().map(symbols).map(stored)), "{code:?}");
}

#[test]
fn two_parities_are_the_papers_example_over_gf_11() {
    let figure_3 = [(9, 7), (5, 2), (9, 4)].map(|(a, b)| (Gf::<11>::new(a), Gf::new(b)));
    let code = TwoParity::with_constants(figure_3.into_iter());
    assert_same_code(3, &two_parity_stripes(&figure_3), |name| code.check_in_field(name));
}

#[test]
fn two_parities_are_the_papers_code_over_gf_65537() {
    for k in 2..=6 {
        // The paper's choice: a − b = x and a + b = −1/x.
        let half = Gf::new(2).inverse();
        let constants = |x: Gf| (half * x - half * x.inverse(), -half * x - half * x.inverse());
        let stripes = two_parity_stripes(&(2..).take(k).map(Gf::new).map(constants).collect::<Vec<_>>());
        let code = TwoParity::new(k);
        assert_same_code(k, &stripes, |name| code.check_in_field(name));
        assert_encodes(&Code::new(k, 2).unwrap(), &stripes);
    }
}

#[test]
fn three_parities_are_the_papers_code_over_gf_7() {
    for k in 2..=4 {
        assert_same_code(k, &wide_stripes(k, 3, Gf::<7>::new(2)), |name| {
            Wide::new(k, 3).check_in_field(name)
        });
    }
}

#[test]
fn four_parities_are_the_papers_code_over_gf_65537() {
    for k in 2..=4 {
        let stripes = wide_stripes(k, 4, Gf::new(256));
        assert_same_code(k, &stripes, |name| Wide::new(k, 4).check_in_field(name));
        assert_encodes(&Code::new(k, 4).unwrap(), &stripes);
    }
}
