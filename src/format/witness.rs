//! The witness tables of a shard file: part of the check of every cell of the m shards before it.
//!
//! A cell's check is lost with its shard, but with any m shards lost, one of its witnesses is not. Each table has
//! its own checksum, so that a damaged table is not taken for one that disagrees.

use std::num::NonZeroU32;

use super::{Check, Checker, Geometry};

pub(super) const WITNESS_BYTES: usize = 4;
pub(super) const TABLE_SUM_BYTES: usize = 8;

/// The high half of a check. A table has zero where its writer did not know the witness.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Witness(NonZeroU32);

impl From<Check> for Witness {
    fn from(check: Check) -> Self {
        Self(NonZeroU32::new((check.0 >> 32) as u32).unwrap_or(NonZeroU32::MIN))
    }
}

pub struct WitnessTable {
    /// The shard whose cells these are.
    pub shard: usize,
    pub is_intact: bool,
    /// By cell.
    entries: Vec<Option<Witness>>,
}

impl WitnessTable {
    /// The tables of shard `holder`, from the tail of its file. Those that `tail` is too short for are damaged.
    pub fn decode_all(geometry: Geometry, holder: usize, checker: Checker, tail: &[u8]) -> Vec<Self> {
        let decode = |(number, shard)| {
            let table = tail.get(geometry.witness_table_range(number));
            let Some((entries, sum)) = table.and_then(<[u8]>::split_last_chunk) else {
                return Self { shard, is_intact: false, entries: Vec::new() };
            };
            let entry =
                |bytes: &[u8; WITNESS_BYTES]| NonZeroU32::new(u32::from_le_bytes(*bytes)).map(Witness);
            Self {
                shard,
                is_intact: u64::from_le_bytes(*sum) == checker.table_sum(number, entries),
                entries: entries.as_chunks().0.iter().map(entry).collect(),
            }
        };
        geometry.witnessed_by(holder).enumerate().map(decode).collect()
    }

    /// Enters a cell's witness in table `number` of a tail, which starts as zeros.
    pub fn record(geometry: Geometry, tail: &mut [u8], number: usize, index: usize, witness: Witness) {
        let (entries, _) = tail[geometry.witness_table_range(number)].as_chunks_mut::<WITNESS_BYTES>();
        entries[index] = witness.0.get().to_le_bytes();
    }

    /// Gives each table of a tail its checksum.
    pub fn finish_all(geometry: Geometry, checker: Checker, tail: &mut [u8]) {
        for number in 0..geometry.witness_tables() {
            let (entries, sum) =
                tail[geometry.witness_table_range(number)].split_at_mut(geometry.cells() * WITNESS_BYTES);
            sum.copy_from_slice(&checker.table_sum(number, entries).to_le_bytes());
        }
    }

    pub fn get(&self, index: usize) -> Option<Witness> {
        self.entries.get(index).copied().flatten()
    }
}

/// Whether `file` is that shard's, to its end and with no damage.
pub fn is_whole_shard(geometry: Geometry, shard: usize, checker: Checker, file: &[u8]) -> bool {
    let Some(tail) = file.get(geometry.shard_bytes()..) else { return false };
    file.len() == geometry.file_bytes()
        && checker.verify_all(tail, (0..geometry.cells()).map(|index| &file[geometry.file_range(index)]))
        && WitnessTable::decode_all(geometry, shard, checker, tail).iter().all(|table| table.is_intact)
}

#[cfg(test)]
mod tests {
    use hadafs::code::Code;

    use super::*;
    use crate::format::{CellId, Epoch, PoolId, SegmentId, ShardSet};

    fn checker(shard: usize) -> Checker {
        Checker::for_shard(PoolId(7), Epoch { counter: 1, id: 2 }, SegmentId(3), shard)
    }

    #[test]
    fn any_m_lost_shards_each_have_a_witness_left() {
        for (data_shards, parity) in [(2, 2), (4, 2), (10, 2), (2, 4), (6, 3), (5, 4)] {
            let geometry = Geometry::new(&Code::new(data_shards, parity).unwrap(), 64);
            for lost in (0..1 << geometry.shards()).map(ShardSet).filter(|lost| lost.len() == parity) {
                for shard in lost.iter() {
                    let holder = geometry.witness_holders(shard).find(|&holder| !lost.contains(holder));
                    assert!(geometry.witnessed_by(holder.unwrap()).any(|other| other == shard));
                }
            }
        }
    }

    #[test]
    fn damage_to_any_byte_is_noticed_in_its_own_table() {
        let geometry = Geometry::new(&Code::new(2, 2).unwrap(), 64);
        let witness_of = |cell: CellId| {
            (cell.index != 3).then(|| Check(((cell.shard * 100 + cell.index) as u64) << 32).into())
        };
        let mut tail = vec![0; geometry.tail_bytes()];
        for (number, shard) in geometry.witnessed_by(1).enumerate() {
            for (index, witness) in
                geometry.cells_of(shard).filter_map(|cell| Some((cell.index, witness_of(cell)?)))
            {
                WitnessTable::record(geometry, &mut tail, number, index, witness);
            }
        }
        WitnessTable::finish_all(geometry, checker(1), &mut tail);
        let tables = WitnessTable::decode_all(geometry, 1, checker(1), &tail);
        assert_eq!(Vec::from_iter(tables.iter().map(|table| table.shard)), [0, 3]);
        for table in tables {
            assert!(geometry.cells_of(table.shard).all(|cell| table.get(cell.index) == witness_of(cell)));
        }

        let intact = |holder, tail: &[u8]| {
            let tables = WitnessTable::decode_all(geometry, holder, checker(holder), tail);
            [tables[0].is_intact, tables[1].is_intact]
        };
        assert_eq!([intact(1, &tail), intact(2, &tail)], [[true; 2], [false; 2]]);
        for at in 0..tail.len() {
            let ranges = [0, 1].map(|number| geometry.witness_table_range(number));
            assert_eq!(intact(1, &tail[..at]), ranges.clone().map(|range| range.end <= at));
            tail[at] ^= 1;
            assert_eq!(intact(1, &tail), ranges.map(|range| !range.contains(&at)));
            tail[at] ^= 1;
        }
    }

    #[test]
    fn witnesses_take_little_room_and_keep_files_aligned() {
        let full = Geometry::new(&Code::new(4, 2).unwrap(), 256 << 10);
        let added_bytes = |row_bytes| {
            let geometry = full.with_rows_of(row_bytes);
            geometry.file_bytes() - Geometry { has_witnesses: false, ..geometry }.file_bytes()
        };
        assert_eq!([256 << 10, 8192, 64].map(added_bytes), [20 << 10, 0, 272]);
    }
}
