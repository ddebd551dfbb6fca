//! What the planner needs to know of a code.
//!
//! A code is stated as checks: short sums of rows that are zero in every stripe. There is one for each
//! parity row, which names it. Encoding, repair and decoding differ only in which rows are unknown.

use super::RowId;
use super::field::{Gf, ORDER};

/// Distinct rows and their non-zero coefficients, in a sum that is zero in every stripe.
pub type Check<const Q: u32 = ORDER> = Vec<(RowId, Gf<Q>)>;

/// A family of codes. Methods that return `RowId`s return the names of checks.
pub trait Construction: Send + Sync {
    fn data_shards(&self) -> usize;

    fn parity_shards(&self) -> usize;

    fn rows(&self) -> usize;

    fn row_order(&self, shard: usize) -> Vec<usize>;

    /// The check named for a parity row. It has no other row of that shard, and so regenerates the row.
    fn check(&self, parity_row: RowId) -> Check;

    /// The check that gives a data row from `k` other rows, with coefficients of ±1 only.
    fn plain_check(&self, data_row: RowId) -> RowId;

    /// The checks that give a data row while reading only what the repair of its whole shard reads.
    /// They have as many rows of that shard as there are checks.
    fn repair_checks(&self, data_row: RowId) -> Vec<RowId>;

    /// The group of checks that gives `row` when `m` shards are unknown, `lost_data` being the data shards
    /// among them. It has as many unknown rows as checks, and each of those rows gives the same list.
    fn group_checks(&self, lost_data: &[usize], row: RowId) -> Vec<RowId>;
}
