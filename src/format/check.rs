//! A cell's check: its escape, and a checksum that ties its bytes to one place in one pool.
//!
//! Each cell is verified alone, so a repair can trust half a shard. A cell that is misplaced, or left from
//! another epoch, fails like a damaged one.

use hadafs::code::{Cell, Escape};

use crate::format::{Epoch, FileNumber, PoolId, SegmentId, wire};

pub const CHECK_BYTES: usize = 8;
/// Stands for the shard number in a page file, which has none.
const MIRROR: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Check(pub(super) u64);

impl Check {
    fn stored(checks: &[u8], index: usize) -> Option<Self> {
        checks.get(index * CHECK_BYTES..)?.first_chunk().map(|bytes| Self(u64::from_le_bytes(*bytes)))
    }

    pub fn store(self, checks: &mut [u8], index: usize) {
        checks[index * CHECK_BYTES..][..CHECK_BYTES].copy_from_slice(&self.0.to_le_bytes());
    }

    pub fn escape(self) -> Escape {
        Escape(self.0 as i16)
    }
}

/// Makes and verifies the checks of one file.
#[derive(Clone, Copy)]
pub struct Checker(u64);

impl Checker {
    pub fn for_shard(pool: PoolId, epoch: Epoch, segment: SegmentId, shard: usize) -> Self {
        Self::new(pool, epoch, segment.0, shard as u64)
    }

    pub fn for_pages(pool: PoolId, epoch: Epoch, number: FileNumber) -> Self {
        Self::new(pool, epoch, number.0, MIRROR)
    }

    fn new(pool: PoolId, epoch: Epoch, owner: u64, shard: u64) -> Self {
        Self(wire::hash_words([pool.0 as u64, (pool.0 >> 64) as u64, epoch.id, owner, shard]))
    }

    pub fn check(self, index: usize, cell: Cell<'_>) -> Check {
        let escape = u64::from(cell.escape.0.cast_unsigned());
        let sum = wire::hash_words([self.0, index as u64, escape, wire::hash(cell.bytes)]);
        Check(sum << 16 | escape)
    }

    /// The checksum of one of the file's witness tables.
    pub(super) fn table_sum(self, number: usize, entries: &[u8]) -> u64 {
        wire::hash_words([self.0, number as u64, wire::hash(entries)])
    }

    /// Enters a cell in the file's table of checks.
    pub fn record(self, checks: &mut [u8], index: usize, cell: Cell<'_>) {
        self.check(index, cell).store(checks, index);
    }

    /// Whether these are all the cells of the file, intact.
    pub fn verify_all<'a>(self, checks: &[u8], cells: impl Iterator<Item = &'a [u8]>) -> bool {
        cells.enumerate().all(|(index, bytes)| self.verify(checks, index, bytes).is_some())
    }

    /// The cell's escape, if the cell is intact.
    pub fn verify(self, checks: &[u8], index: usize, bytes: &[u8]) -> Option<Escape> {
        self.verified_check(checks, index, bytes).map(Check::escape)
    }

    /// The cell's check, if the cell is intact.
    pub fn verified_check(self, checks: &[u8], index: usize, bytes: &[u8]) -> Option<Check> {
        Check::stored(checks, index)
            .filter(|&stored| stored == self.check(index, Cell { bytes, escape: stored.escape() }))
    }
}
