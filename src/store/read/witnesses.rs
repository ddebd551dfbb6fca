//! The witness tables of one segment that have been read, and what they say about a cell.
//!
//! A match counts even in a damaged table, since damage does not make one. A mismatch counts only in an intact table.

use std::sync::Arc;

use crate::format::{CellId, Check, Geometry, ShardSet, Witness, WitnessTable};

/// Those of one shard file.
pub type WitnessTables = Arc<[WitnessTable]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Met,
    Contradicted,
    /// No intact table has a witness of the cell.
    Unknown,
}

pub struct Witnesses {
    geometry: Geometry,
    /// By the shard whose file they came from.
    tables: Vec<Option<WitnessTables>>,
}

impl Witnesses {
    pub(super) fn new(geometry: Geometry) -> Self {
        Self { geometry, tables: vec![None; geometry.shards()] }
    }

    pub(super) fn insert(&mut self, holder: usize, tables: WitnessTables) {
        self.tables[holder] = Some(tables);
    }

    /// The shards whose tables have been read.
    pub(super) fn holders(&self) -> ShardSet {
        (0..self.tables.len()).filter(|&holder| self.tables[holder].is_some()).collect()
    }

    pub fn held_by(&self, holder: usize) -> &[WitnessTable] {
        self.tables[holder].as_deref().unwrap_or_default()
    }

    fn about(&self, shard: usize) -> impl Iterator<Item = &WitnessTable> {
        let tables = self.geometry.witness_holders(shard).flat_map(|holder| self.held_by(holder));
        tables.filter(move |table| table.shard == shard)
    }

    pub(super) fn has_intact_table_of(&self, shard: usize) -> bool {
        self.about(shard).any(|table| table.is_intact)
    }

    /// The cell's witness, from an intact table.
    pub fn get(&self, cell: CellId) -> Option<Witness> {
        self.about(cell.shard).filter(|table| table.is_intact).find_map(|table| table.get(cell.index))
    }

    pub fn judge(&self, cell: CellId, check: Check) -> Verdict {
        if self.about(cell.shard).any(|table| table.get(cell.index) == Some(check.into())) {
            Verdict::Met
        } else if self.get(cell).is_some() {
            Verdict::Contradicted
        } else {
            Verdict::Unknown
        }
    }
}
