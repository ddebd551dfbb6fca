//! The Hadamard code with three or four parities, in its permutation form.
//!
//! A row's number has one base-`m` digit for each data shard, shard 0's the most significant. Parity `p`
//! sums, over the data shards `s`, `3^(s·p)` times the row with digit `s` lowered by `p`, modulo `m`.

use super::RowId;
use super::construction::{Check, Construction};
use super::field::Gf;

pub struct Wide {
    data_shards: usize,
    parity_shards: usize,
}

impl Wide {
    pub fn new(data_shards: usize, parity_shards: usize) -> Self {
        Wide { data_shards, parity_shards }
    }

    fn place_value(&self, data_shard: usize) -> usize {
        self.parity_shards.pow((self.data_shards - 1 - data_shard) as u32)
    }

    fn digit(&self, row: usize, data_shard: usize) -> usize {
        row / self.place_value(data_shard) % self.parity_shards
    }

    fn with_digit(&self, row: usize, data_shard: usize, digit: usize) -> usize {
        let place_value = self.place_value(data_shard);
        row - self.digit(row, data_shard) * place_value + digit * place_value
    }

    /// `left − right`, modulo `m`.
    fn lower(&self, left: usize, right: usize) -> usize {
        (left + self.parity_shards - right) % self.parity_shards
    }

    /// A row's digit sum, less `p` for a row of parity `p`. All the rows of a check agree in it, so it
    /// splits every system into `m` independent ones.
    fn class(&self, id: RowId) -> usize {
        let digit_sum = (0..self.data_shards).map(|shard| self.digit(id.row, shard)).sum();
        self.lower(digit_sum, id.shard.saturating_sub(self.data_shards))
    }

    /// [`Construction::check`] in any field.
    pub fn check_in_field<const Q: u32>(&self, parity_row: RowId) -> Check<Q> {
        let parity = parity_row.shard - self.data_shards;
        let terms = (0..self.data_shards).map(|shard| {
            let digit = self.lower(self.digit(parity_row.row, shard), parity);
            let row = self.with_digit(parity_row.row, shard, digit);
            (RowId { shard, row }, Gf::new(3).pow((shard * parity) as u32))
        });
        terms.chain([(parity_row, -Gf::ONE)]).collect()
    }
}

impl Construction for Wide {
    fn data_shards(&self) -> usize {
        self.data_shards
    }

    fn parity_shards(&self) -> usize {
        self.parity_shards
    }

    fn rows(&self) -> usize {
        self.parity_shards.pow(self.data_shards as u32)
    }

    /// Reflected Gray order, which joins the runs of a zero digit in pairs. No repair selects a data
    /// shard's rows by its own digit, so that one changes fastest.
    fn row_order(&self, shard: usize) -> Vec<usize> {
        let base = self.parity_shards;
        let mut rows: Vec<usize> = (0..self.rows()).collect();
        rows.sort_by_cached_key(|&row| {
            let digits = (0..self.data_shards).filter(|&other| other != shard).map(|s| self.digit(row, s));
            let gray_rank = digits
                .fold(0, |rank, digit| rank * base + if rank % 2 == 0 { digit } else { base - 1 - digit });
            (gray_rank, row)
        });
        rows
    }

    fn check(&self, parity_row: RowId) -> Check {
        self.check_in_field(parity_row)
    }

    fn plain_check(&self, data_row: RowId) -> RowId {
        RowId { shard: self.data_shards, row: data_row.row }
    }

    fn repair_checks(&self, data_row: RowId) -> Vec<RowId> {
        let parity = self.lower(0, self.digit(data_row.row, data_row.shard));
        vec![RowId {
            shard: self.data_shards + parity,
            row: self.with_digit(data_row.row, data_row.shard, 0),
        }]
    }

    fn group_checks(&self, lost_data: &[usize], row: RowId) -> Vec<RowId> {
        let mut rows = vec![row.row];
        for &shard in lost_data {
            let variants =
                |&row| (0..self.parity_shards).map(move |digit| self.with_digit(row, shard, digit));
            rows = rows.iter().flat_map(variants).collect();
        }
        let class = self.class(row);
        let check_in_class = |row| {
            let parity = self.lower(self.class(RowId { shard: 0, row }), class);
            RowId { shard: self.data_shards + parity, row }
        };
        rows.into_iter().map(check_in_class).collect()
    }
}
