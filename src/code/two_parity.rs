//! The (k+2, k) Hadamard code, in the basis where all k+2 shards regenerate from plain halves.
//!
//! A row's number is `2z + v`. Data shard `s` owns one bit of `z`, and `z` is "odd" if it has an odd number
//! of one bits. The parity shards are P and Q. `docs/code.md` has the formulas in the same notation.

use super::RowId;
use super::construction::{Check, Construction};
use super::field::{Gf, ORDER};

pub struct TwoParity<const Q: u32 = ORDER> {
    constants: Vec<Constants<Q>>,
}

/// One data shard's constants, with `a² − b² = −1`.
struct Constants<const Q: u32> {
    a: Gf<Q>,
    b: Gf<Q>,
    a_inverse: Gf<Q>,
}

fn odd(bits: usize) -> bool {
    bits.count_ones() % 2 == 1
}

impl TwoParity {
    pub fn new(data_shards: usize) -> Self {
        let half = Gf::new(2).inverse();
        Self::with_constants((2..).take(data_shards).map(Gf::new).map(|x| {
            let x_inverse = x.inverse();
            ((x - x_inverse) * half, -(x + x_inverse) * half)
        }))
    }
}

impl<const Q: u32> TwoParity<Q> {
    /// The code with these `(a, b)`, one for each data shard.
    pub fn with_constants(pairs: impl Iterator<Item = (Gf<Q>, Gf<Q>)>) -> Self {
        TwoParity { constants: pairs.map(|(a, b)| Constants { a, b, a_inverse: a.inverse() }).collect() }
    }

    /// The bit of `z` that a data shard owns.
    fn bit(&self, data_shard: usize) -> usize {
        1 << (self.constants.len() - 1 - data_shard)
    }

    fn p(&self, z: usize, v: usize) -> RowId {
        RowId { shard: self.constants.len(), row: 2 * z + v }
    }

    fn q(&self, z: usize, v: usize) -> RowId {
        RowId { shard: self.constants.len() + 1, row: 2 * z + v }
    }

    fn checks_at(&self, z: usize) -> [RowId; 4] {
        [self.p(z, 0), self.p(z, 1), self.q(z, 0), self.q(z, 1)]
    }

    /// [`Construction::check`] in any field. P and Q are combined so that each check has just one of the
    /// sums `T`, `R_0`, `R_1` and `Σ g`: that halves the work, and is why parity needs only half the rows.
    pub fn check_in_field(&self, parity_row: RowId) -> Check<Q> {
        let (z, v) = (parity_row.row / 2, parity_row.row % 2);
        let (p, q) = (self.p(z, v), self.q(z, v));
        let (one, two) = (Gf::ONE, Gf::new(2));
        let case = (odd(z), parity_row == p, v);

        let mut check = Vec::with_capacity(2 * self.constants.len() + 2);
        match case {
            (false, true, 0) | (true, true, 1) => check.extend([(p, one), (q, -one)]),
            (false, false, _) => check.extend([(p, -two), (q, one)]),
            _ => check.push((parity_row, -one)),
        }
        for (shard, &Constants { a, b, a_inverse }) in self.constants.iter().enumerate() {
            let own = |v| RowId { shard, row: 2 * z + v };
            let far = |v| RowId { shard, row: 2 * (z ^ self.bit(shard)) + v };
            match case {
                // Q − P = T
                (false, true, 0) => check.extend([(own(0), a), (own(1), b)]),
                (true, true, 1) => check.extend([(far(1), a), (far(0), b)]),
                // 2P − Q = R_v
                (false, false, _) => check.extend([(far(v), a_inverse), (far(1 - v), -b * a_inverse)]),
                // The plain sums.
                (true, true, _) => check.push((far(0), one)),
                (false, true, _) | (true, false, _) => check.push((own(v), one)),
            }
        }
        check
    }
}

impl Construction for TwoParity {
    fn data_shards(&self) -> usize {
        self.constants.len()
    }

    fn parity_shards(&self) -> usize {
        2
    }

    fn rows(&self) -> usize {
        2 << self.data_shards()
    }

    /// The half that the other parity's repair reads is kept apart from the rest. Each half is in Gray
    /// order of the bits that other shards own, the second mirrored so that runs continue across the middle.
    fn row_order(&self, shard: usize) -> Vec<usize> {
        let mut rows: Vec<usize> = (0..self.rows()).collect();
        rows.sort_by_cached_key(|&row| {
            let z = row / 2;
            let second_half = odd(if shard == self.data_shards() + 1 { row } else { z });
            let gray_rank = (0..self.data_shards())
                .filter(|&other| other != shard)
                .fold(0, |rank, other| (rank << 1) | ((rank & 1) ^ i32::from(z & self.bit(other) != 0)));
            (second_half, if second_half { -gray_rank } else { gray_rank }, row)
        });
        rows
    }

    fn check(&self, parity_row: RowId) -> Check {
        self.check_in_field(parity_row)
    }

    fn plain_check(&self, data_row: RowId) -> RowId {
        let (z, v) = (data_row.row / 2, data_row.row % 2);
        match (odd(z), v) {
            (true, _) => self.q(z, v),
            (false, 0) => self.p(z ^ self.bit(data_row.shard), 0),
            (false, _) => self.p(z, 1),
        }
    }

    fn repair_checks(&self, data_row: RowId) -> Vec<RowId> {
        self.checks_at((data_row.row / 2) & !self.bit(data_row.shard)).to_vec()
    }

    fn group_checks(&self, lost_data: &[usize], row: RowId) -> Vec<RowId> {
        let mut zs = vec![row.row / 2];
        for bit in lost_data.iter().map(|&shard| self.bit(shard)) {
            zs = zs.iter().flat_map(|z| [z & !bit, z | bit]).collect();
        }
        zs.into_iter().flat_map(|z| self.checks_at(z)).collect()
    }
}
