//! Where a segment's bytes lie in its shards.
//!
//! Bytes go round the data shards a row at a time, in the order that rows have on disk, so a sequential
//! read is sequential on every member. Rows are cut into cells of 4 KiB, of which the last may be shorter.
//! The rows are followed by the file's *tail*: its checks, and then its witness tables.

use std::ops::Range;

use hadafs::code::{CELL_BYTES, Code, MIN_CELL_BYTES};

use super::CHECK_BYTES;
use super::witness::{TABLE_SUM_BYTES, WITNESS_BYTES};

pub const MAX_SEGMENT_BYTES: u64 = 256 << 20;
/// A segment that is sealed in another shape than it was filled for is padded to that shape's rows.
const MAX_PADDED_BYTES: usize = MAX_SEGMENT_BYTES as usize + (4 << 20);

/// A cell of a segment. `index` counts the cells of one shard file from its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct CellId {
    pub shard: usize,
    pub index: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    pub data_shards: usize,
    pub parity_shards: usize,
    pub rows: usize,
    pub row_bytes: usize,
    /// False for a segment that format version 1 sealed.
    pub has_witnesses: bool,
}

impl Geometry {
    /// The geometry that holds exactly `segment_bytes`, if there is one.
    pub fn full(data_shards: usize, parity_shards: usize, segment_bytes: u64) -> Option<Self> {
        let rows = data_shards * Code::new(data_shards, parity_shards).ok()?.rows();
        Self::checked(data_shards, parity_shards, segment_bytes.min(MAX_SEGMENT_BYTES) as usize / rows)
            .filter(|geometry| geometry.capacity_bytes() as u64 == segment_bytes)
    }

    /// `None` if no segment can have it.
    pub fn checked(data_shards: usize, parity_shards: usize, row_bytes: usize) -> Option<Self> {
        let geometry = Self::new(&Code::new(data_shards, parity_shards).ok()?, row_bytes);
        let most_bytes = MAX_PADDED_BYTES / (data_shards * geometry.rows);
        ((MIN_CELL_BYTES..=most_bytes).contains(&row_bytes) && row_bytes.is_multiple_of(MIN_CELL_BYTES))
            .then_some(geometry)
    }

    pub fn new(code: &Code, row_bytes: usize) -> Self {
        Self {
            data_shards: code.data_shards(),
            parity_shards: code.parity_shards(),
            rows: code.rows(),
            row_bytes,
            has_witnesses: true,
        }
    }

    /// Whether `other` has the same code, and is no larger.
    pub fn includes(&self, other: Self) -> bool {
        (other.data_shards, other.parity_shards) == (self.data_shards, self.parity_shards)
            && other.row_bytes <= self.row_bytes
    }

    /// Lengthens the rows if `len_bytes` would not fit.
    pub fn grown_to(self, len_bytes: usize) -> Self {
        let needed = len_bytes.div_ceil(self.data_shards * self.rows).next_multiple_of(MIN_CELL_BYTES);
        self.with_rows_of(needed.max(self.row_bytes))
    }

    /// Shortens the rows by whole cells until it holds no more than `limit_bytes`, or they have only one.
    pub fn limited_to(self, limit_bytes: usize) -> Self {
        let cells = (limit_bytes / (self.data_shards * self.rows * CELL_BYTES)).max(1);
        self.with_rows_of(self.row_bytes.min(cells * CELL_BYTES))
    }

    pub fn with_rows_of(self, row_bytes: usize) -> Self {
        Self { row_bytes, ..self }
    }

    /// Shortens the rows to fit `len_bytes`. Whole cells keep reads aligned, and are worth a little padding:
    /// under 1%, since a slow writer's segments are all short.
    pub fn shrunk_to(self, len_bytes: usize) -> Self {
        let needed = len_bytes.div_ceil(self.data_shards * self.rows).max(1);
        let (tight, aligned) = (needed.next_multiple_of(MIN_CELL_BYTES), needed.next_multiple_of(CELL_BYTES));
        self.with_rows_of(if aligned - tight <= tight / 128 { aligned } else { tight }.min(self.row_bytes))
    }

    pub fn shards(&self) -> usize {
        self.data_shards + self.parity_shards
    }

    /// User bytes in the segment, with padding.
    pub fn capacity_bytes(&self) -> usize {
        self.data_shards * self.shard_bytes()
    }

    /// The bytes of one shard's rows. Its tail follows them.
    pub fn shard_bytes(&self) -> usize {
        self.rows * self.row_bytes
    }

    pub fn is_aligned(&self) -> bool {
        self.row_bytes.is_multiple_of(CELL_BYTES)
    }

    /// Aligned shards are padded, so that the whole file suits direct I/O.
    fn padded(&self, len_bytes: usize) -> usize {
        len_bytes.next_multiple_of(if self.is_aligned() { CELL_BYTES } else { 1 })
    }

    /// How much of the tail to read for the checks alone.
    pub fn checks_bytes(&self) -> usize {
        self.padded(self.cells() * CHECK_BYTES)
    }

    pub fn tail_bytes(&self) -> usize {
        self.padded(self.witness_table_range(self.witness_tables()).start)
    }

    pub fn file_bytes(&self) -> usize {
        self.shard_bytes() + self.tail_bytes()
    }

    /// In each shard file.
    pub(super) fn witness_tables(&self) -> usize {
        if self.has_witnesses { self.parity_shards } else { 0 }
    }

    /// Where a witness table lies in the tail, with its checksum.
    pub fn witness_table_range(&self, number: usize) -> Range<usize> {
        let table_bytes = self.cells() * WITNESS_BYTES + TABLE_SUM_BYTES;
        let start = self.cells() * CHECK_BYTES + number * table_bytes;
        start..start + table_bytes
    }

    /// The shards of which `holder` has a witness table, in the order of its tables.
    pub fn witnessed_by(&self, holder: usize) -> impl Iterator<Item = usize> + use<> {
        let shards = self.shards();
        (1..=self.witness_tables()).map(move |distance| (holder + shards - distance) % shards)
    }

    /// The shards that have a witness table of `shard`: as their table 0, as their table 1, and so on.
    pub fn witness_holders(&self, shard: usize) -> impl Iterator<Item = usize> + use<> {
        let shards = self.shards();
        (1..=self.witness_tables()).map(move |distance| (shard + distance) % shards)
    }

    /// Cells in a row.
    pub fn columns(&self) -> usize {
        self.row_bytes.div_ceil(CELL_BYTES)
    }

    /// Cells in a shard.
    pub fn cells(&self) -> usize {
        self.rows * self.columns()
    }

    pub fn cells_of(&self, shard: usize) -> impl Iterator<Item = CellId> + use<> {
        (0..self.cells()).map(move |index| CellId { shard, index })
    }

    /// Where a cell lies in its shard file.
    pub fn file_range(&self, index: usize) -> Range<usize> {
        let row_start = index / self.columns() * self.row_bytes;
        let start = row_start + index % self.columns() * CELL_BYTES;
        start..(start + CELL_BYTES).min(row_start + self.row_bytes)
    }

    /// The segment offsets of a data shard's cell.
    pub fn segment_range(&self, cell: CellId) -> Range<usize> {
        let row = cell.index / self.columns() * self.data_shards + cell.shard;
        let start = row * self.row_bytes + cell.index % self.columns() * CELL_BYTES;
        start..start + self.file_range(cell.index).len()
    }

    /// The cells that hold some segment offsets, in order, each with the part of it that does.
    pub fn cells_in(&self, mut offsets: Range<usize>) -> impl Iterator<Item = (CellId, Range<usize>)> {
        std::iter::from_fn(move || {
            if offsets.is_empty() {
                return None;
            }
            let (row, in_row) = (offsets.start / self.row_bytes, offsets.start % self.row_bytes);
            let index = row / self.data_shards * self.columns() + in_row / CELL_BYTES;
            let start = in_row % CELL_BYTES;
            let len = offsets.len().min(CELL_BYTES - start).min(self.row_bytes - in_row);
            offsets.start += len;
            Some((CellId { shard: row % self.data_shards, index }, start..start + len))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_tile_a_segment() {
        let code = Code::new(3, 2).unwrap();
        for row_bytes in [64, 4096, 4160, 12288] {
            let geometry = Geometry::new(&code, row_bytes);
            let mut offset = 0;
            for (cell, part) in geometry.cells_in(0..geometry.capacity_bytes()) {
                assert_eq!(geometry.segment_range(cell), offset..offset + part.len());
                assert!(geometry.file_range(cell.index).end <= geometry.shard_bytes());
                offset += part.len();
            }
            assert_eq!(offset, geometry.capacity_bytes());
        }
    }

    #[test]
    fn a_short_segment_fits_with_little_padding() {
        let full = Geometry::new(&Code::new(4, 2).unwrap(), 256 << 10);
        for len in (0..=full.capacity_bytes()).step_by(7919).chain([full.capacity_bytes()]) {
            let short = full.shrunk_to(len);
            assert!(full.includes(short) && Geometry::checked(4, 2, short.row_bytes).is_some());
            assert!((len..=len + len / 128 + 9000).contains(&short.capacity_bytes()), "{len}");
        }
    }
}
