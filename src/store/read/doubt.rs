//! A decoded cell that has met no witness, and the rule for trusting it all the same.
//!
//! It is decoded again from every choice of inputs. If no result meets a witness, all must be the same, and then:
//!
//! - With no witness left it is trusted, since the pool must bear the loss of m members whatever became of a table.
//! - Parity overrules its witness if each other shard was left out once. It was wrong before it got its check.
//! - Data never does. Its parities may all have been computed from the same wrong bytes.

use super::{Basis, Verdict};
use crate::format::{CellId, Check, Geometry, ShardSet};

pub(super) struct Doubt {
    pub cell: CellId,
    pub bytes: Vec<u8>,
    pub check: Check,
    /// Shards that some decode with this result did not read.
    left_out: ShardSet,
    is_unanimous: bool,
}

impl Doubt {
    pub fn new(cell: CellId, bytes: &[u8], check: Check, left_out: ShardSet) -> Self {
        Self { cell, bytes: bytes.to_vec(), check, left_out, is_unanimous: true }
    }

    /// Enters the result of another decode.
    pub fn compare(&mut self, check: Check, left_out: ShardSet) {
        self.is_unanimous &= check == self.check;
        self.left_out = self.left_out.or(left_out);
    }

    /// `None` if the cell is not to be trusted.
    pub fn basis(&self, geometry: Geometry, verdict: Verdict) -> Option<Basis> {
        let is_proven = self.left_out == ShardSet::first(geometry.shards());
        let is_parity = self.cell.shard >= geometry.data_shards;
        match verdict {
            Verdict::Met => Some(Basis::Confirmed),
            _ if !self.is_unanimous => None,
            Verdict::Unknown => Some(if is_proven { Basis::Confirmed } else { Basis::Inferred }),
            Verdict::Contradicted => (is_proven && is_parity).then_some(Basis::Confirmed),
        }
    }
}

/// Each set of shards that includes `lost` and that a decode can do without, the smallest first.
pub(super) fn shards_to_leave_out(geometry: Geometry, lost: ShardSet) -> Vec<ShardSet> {
    let is_possible = |set: &ShardSet| set.and(lost) == lost && set.len() <= geometry.parity_shards;
    let mut sets: Vec<_> =
        (0..=ShardSet::first(geometry.shards()).0).map(ShardSet).filter(is_possible).collect();
    sets.sort_by_key(|set| set.len());
    sets
}
