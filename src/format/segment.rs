//! What the journal and the segment table say about a segment.

use super::{Geometry, MAX_MEMBERS, Set};
use crate::format::{Epoch, FileName, SegmentId, Slot};

/// An address and a length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Span {
    pub segment: SegmentId,
    pub offset: u32,
    pub len: u32,
}

impl Span {
    pub fn offsets(&self) -> std::ops::Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }
}

/// How a sealed segment was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Layout {
    pub epoch: Epoch,
    pub row_bytes: u32,
    pub has_witnesses: bool,
    /// The member of each shard.
    pub(super) slots: [u8; MAX_MEMBERS],
}

impl Layout {
    /// Roles rotate from one segment to the next, which spreads reads over all members.
    pub fn rotated(epoch: Epoch, segment: SegmentId, geometry: Geometry) -> Self {
        let shards = geometry.shards();
        let turn = (segment.0 % shards as u64) as usize;
        let mut slots = [0; MAX_MEMBERS];
        slots.iter_mut().zip((turn..shards).chain(0..turn)).for_each(|(slot, held_by)| *slot = held_by as u8);
        Self { epoch, row_bytes: geometry.row_bytes as u32, has_witnesses: geometry.has_witnesses, slots }
    }

    /// `full` is the geometry of the pool's full segments.
    pub fn geometry(&self, full: Geometry) -> Geometry {
        Geometry { row_bytes: self.row_bytes as usize, has_witnesses: self.has_witnesses, ..full }
    }

    /// The same with each shard on the `listed` slot, if that gives every member one.
    pub(super) fn placed_on(mut self, listed: &[u8]) -> Option<Self> {
        self.slots.get_mut(..listed.len())?.copy_from_slice(listed);
        (0..listed.len() as u8).all(|slot| listed.contains(&slot)).then_some(self)
    }

    pub fn slot(&self, shard: usize) -> Slot {
        Slot(self.slots[shard])
    }

    pub fn shard(&self, slot: Slot) -> usize {
        self.slots.iter().position(|&held_by| held_by == slot.0).expect("every member has a shard")
    }

    pub fn file_name(&self, segment: SegmentId, slot: Slot) -> FileName {
        FileName::Shard { epoch: self.epoch, segment, shard: self.shard(slot) as u8 }
    }
}

/// A segment's whole state, so that a later record simply replaces an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentRecord {
    pub id: SegmentId,
    pub live_bytes: u32,
    /// `None` while its bytes are only in the journal.
    pub layout: Option<Layout>,
    /// The slots whose shard is known to be damaged.
    pub damaged: Set,
}

impl SegmentRecord {
    /// `full` is the geometry of the pool's full segments.
    pub(super) fn is_valid(&self, full: Geometry) -> bool {
        let Some(layout) = self.layout else {
            return self.live_bytes as usize <= full.capacity_bytes() && self.damaged.is_empty();
        };
        full.allows(layout.row_bytes as usize)
            && self.live_bytes as usize <= layout.geometry(full).capacity_bytes()
            && self.damaged.minus(Set::first(full.shards())).is_empty()
    }
}

/// A run of segment ids that no page boundary of the segment table cuts through.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Chunk(pub u64);

impl Chunk {
    const SEGMENTS: u64 = 1024;

    pub fn of(segment: SegmentId) -> Self {
        Self(segment.0 / Self::SEGMENTS)
    }

    pub fn first_segment(self) -> SegmentId {
        SegmentId(self.0.saturating_mul(Self::SEGMENTS))
    }
}
