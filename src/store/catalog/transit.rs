//! The segments whose shards are on their way: to their first homes in a seal, or to new ones in a move.
//!
//! No copy of such a segment's shards is garbage, and no member that one is bound for is let go. A move ends only
//! once the journal has the new homes, so a crash finds each shard where its record says.

use std::collections::BTreeMap;

use super::inventory::{Inventory, shard_bytes};
use crate::format::{BySlot, Layout, SegmentId, SlotSet};

#[derive(Clone, Copy)]
struct Journey {
    /// As it will be.
    layout: Layout,
    /// The homes that it had when a move began.
    sources: SlotSet,
}

/// As many as there are threads that seal and move, and segments that could not be sealed.
#[derive(Default)]
pub struct Transit(BTreeMap<SegmentId, Journey>);

impl Transit {
    pub fn layout(&self, id: SegmentId) -> Option<Layout> {
        self.0.get(&id).map(|journey| journey.layout)
    }

    pub fn includes(&self, id: SegmentId) -> bool {
        self.0.contains_key(&id)
    }

    /// Those that any shard is bound for, or is leaving.
    pub fn slots(&self) -> SlotSet {
        let slots = self.0.values().map(|journey| journey.layout.homes.slots().or(journey.sources));
        slots.fold(SlotSet::EMPTY, SlotSet::or)
    }

    /// How much more will belong on each slot once all have arrived.
    pub fn gains_bytes(&self, inventory: &Inventory) -> BySlot<i64> {
        let mut gains = BySlot::default();
        for (&id, Journey { layout, .. }) in &self.0 {
            let bytes = shard_bytes(layout.geometry) as i64;
            layout.homes.iter().for_each(|slot| gains[slot] += bytes);
            inventory
                .layout(id)
                .iter()
                .flat_map(|now| now.homes.iter())
                .for_each(|slot| gains[slot] -= bytes);
        }
        gains
    }

    pub(super) fn begin(&mut self, id: SegmentId, layout: Layout, sources: SlotSet) {
        self.0.insert(id, Journey { layout, sources });
    }

    pub(super) fn end(&mut self, id: SegmentId) -> Option<Layout> {
        self.0.remove(&id).map(|journey| journey.layout)
    }
}
