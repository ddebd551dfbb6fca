//! The buckets whose shards are believed to be there, and have not been seen since their member was admitted.
//!
//! Reads go by that belief. Whatever deletes something, or relies on a member in another's place, waits for the check.

use std::collections::BTreeSet;

use crate::format::{Bucket, BySlot, SegmentId, Slot, SlotSet};

#[derive(Default)]
pub struct Unchecked(BySlot<BTreeSet<Bucket>>);

impl Unchecked {
    pub fn of(&self, slot: Slot) -> &BTreeSet<Bucket> {
        &self.0[slot]
    }

    /// The slots that have any.
    pub fn slots(&self) -> SlotSet {
        self.0.slots_where(|buckets| !buckets.is_empty())
    }

    pub fn includes(&self, slot: Slot, id: SegmentId) -> bool {
        self.of(slot).iter().any(|bucket| bucket.segments().contains(&id))
    }

    pub(super) fn of_mut(&mut self, slot: Slot) -> &mut BTreeSet<Bucket> {
        &mut self.0[slot]
    }
}
