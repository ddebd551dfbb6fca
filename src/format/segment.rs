//! What the journal and the segment table say about a segment.

use super::{Geometry, MAX_MEMBERS, MAX_SEGMENT_BYTES, MAX_SHARDS, ShardSet, SlotSet};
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

/// The *home* of each of a segment's shards: the slot that it belongs on. No two have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Homes([u8; MAX_SHARDS]);

impl Homes {
    /// Fills the places past the last shard.
    const NONE: u8 = u8::MAX;

    /// The shards rotate over `slots` from one segment to the next, which spreads reads over all of them.
    pub fn rotated(segment: SegmentId, slots: SlotSet) -> Self {
        let (mut homes, shards) = ([Self::NONE; MAX_SHARDS], slots.len());
        homes[..shards].iter_mut().zip(slots.slots()).for_each(|(home, slot)| *home = slot.0);
        homes[..shards].rotate_left((segment.0 % shards as u64) as usize);
        Self(homes)
    }

    /// `None` unless each is a slot, and no two are the same.
    pub(super) fn listed(slots: &[u8]) -> Option<Self> {
        let mut homes = Self([Self::NONE; MAX_SHARDS]);
        homes.0.get_mut(..slots.len())?.copy_from_slice(slots);
        (slots.iter().all(|&slot| usize::from(slot) < MAX_MEMBERS) && homes.slots().len() == slots.len())
            .then_some(homes)
    }

    /// By shard.
    pub fn iter(self) -> impl Iterator<Item = Slot> {
        self.0.into_iter().take_while(|&slot| slot != Self::NONE).map(Slot)
    }

    pub fn slots(self) -> SlotSet {
        self.iter().map(Slot::index).collect()
    }

    pub fn slot(&self, shard: usize) -> Slot {
        Slot(self.0[shard])
    }

    pub fn shard(&self, slot: Slot) -> Option<usize> {
        self.0.iter().position(|&home| home == slot.0)
    }

    pub fn slots_of(&self, shards: ShardSet) -> SlotSet {
        shards.iter().map(|shard| self.slot(shard).index()).collect()
    }

    pub fn shards_on(self, slots: SlotSet) -> ShardSet {
        self.iter()
            .enumerate()
            .filter(|(_, slot)| slots.contains(slot.index()))
            .map(|(shard, _)| shard)
            .collect()
    }

    /// Gives the shard of `from` to `to`, which has none.
    pub fn replace(&mut self, from: Slot, to: Slot) {
        assert!(self.shard(to).is_none(), "a member has one shard of a segment");
        self.0[self.shard(from).expect("it has a shard")] = to.0;
    }

    /// The shards that have another home in `other`, each as its slot here and there.
    pub fn moves_to(self, other: Self) -> impl Iterator<Item = (Slot, Slot)> {
        self.iter().zip(other.iter()).filter(|(from, to)| from != to)
    }
}

/// How a sealed segment was written, and where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub epoch: Epoch,
    pub geometry: Geometry,
    pub homes: Homes,
}

impl Layout {
    /// On the first slots, as in a pool that has no others.
    pub fn rotated(epoch: Epoch, segment: SegmentId, geometry: Geometry) -> Self {
        Self { epoch, geometry, homes: Homes::rotated(segment, SlotSet::first(geometry.shards())) }
    }

    pub fn shard_name(&self, segment: SegmentId, shard: usize) -> FileName {
        FileName::Shard { epoch: self.epoch, segment, shard: shard as u8 }
    }

    /// The slot that a file of the segment belongs on, if it is one of these shards.
    pub fn home_of(&self, name: FileName) -> Option<Slot> {
        let FileName::Shard { epoch, shard, .. } = name else { return None };
        self.homes.iter().nth(shard.into()).filter(|_| epoch == self.epoch)
    }

    /// The shard that belongs on a slot, if any does.
    pub fn file_name(&self, segment: SegmentId, slot: Slot) -> Option<FileName> {
        self.homes.shard(slot).map(|shard| self.shard_name(segment, shard))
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
    pub damaged: SlotSet,
}

impl SegmentRecord {
    pub(super) fn is_valid(&self) -> bool {
        let Some(layout) = self.layout else {
            return u64::from(self.live_bytes) <= MAX_SEGMENT_BYTES && self.damaged.is_empty();
        };
        self.live_bytes as usize <= layout.geometry.capacity_bytes()
            && (self.damaged.is_empty() || self.damaged.minus(layout.homes.slots()).is_empty())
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
