//! Making the witness tables of a regenerated shard, and finding tables that are out of date.
//!
//! A witness is copied from an intact table or taken from a cell that is in memory. It never comes from a table of
//! checks alone, whose entries cannot be verified without their cells, nor from a cell that was only inferred.

use crate::format::{CellId, ShardSet, Witness, WitnessTable};
use crate::member::Buffer;
use crate::store::read::{Basis, Stripe};

/// Reads what the tables of these shards are made from: other tables, or failing that the cells themselves.
pub fn load_sources(stripe: &mut Stripe<'_>, holders: ShardSet) {
    let geometry = stripe.geometry;
    let witnessed: ShardSet = holders.iter().flat_map(|holder| geometry.witnessed_by(holder)).collect();
    for shard in witnessed.iter() {
        stripe.load_witnesses_of(shard);
        let unknown = geometry.cells_of(shard).filter(|&cell| stripe.witnesses.get(cell).is_none());
        stripe.load(&unknown.collect::<Vec<_>>());
    }
}

/// The tail of a shard's file, with its witness tables and no checks yet.
pub fn new_tail(stripe: &Stripe<'_>, holder: usize) -> Buffer {
    let geometry = stripe.geometry;
    let mut tail = Buffer::zeroed(geometry.tail_bytes());
    for (number, shard) in geometry.witnessed_by(holder).enumerate() {
        for cell in geometry.cells_of(shard) {
            if let Some(witness) = best_witness(stripe, cell) {
                WitnessTable::record(geometry, &mut tail, number, cell.index, witness);
            }
        }
    }
    WitnessTable::finish_all(geometry, stripe.checker(holder), &mut tail);
    tail
}

/// The shards with an intact table that lacks or contradicts the witness of a confirmed cell.
pub fn outdated_holders(stripe: &Stripe<'_>) -> ShardSet {
    let is_outdated = |table: &WitnessTable| {
        let differs = |cell: CellId| match stripe.cells.check(cell) {
            Some((check, Basis::Confirmed)) => table.get(cell.index) != Some(check.into()),
            _ => false,
        };
        table.is_intact && stripe.geometry.cells_of(table.shard).any(differs)
    };
    let holders = 0..stripe.geometry.shards();
    holders.filter(|&holder| stripe.witnesses.held_by(holder).iter().any(is_outdated)).collect()
}

fn best_witness(stripe: &Stripe<'_>, cell: CellId) -> Option<Witness> {
    match stripe.cells.check(cell) {
        Some((check, Basis::Confirmed)) => Some(check.into()),
        // A cell can be wrong and pass its own check, so an older witness counts for more.
        Some((check, Basis::Read)) => stripe.witnesses.get(cell).or(Some(check.into())),
        Some((_, Basis::Inferred)) | None => stripe.witnesses.get(cell),
    }
}
