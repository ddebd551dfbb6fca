//! Choosing the members that get a shard. Nothing here does I/O.
//!
//! Those with the most room go first, which fills unequal members as far as can be. Among members with about the same
//! room chance decides, so that each shares segments with all the others, and its loss is made up for from all.

use super::Shares;
use crate::format::{BySlot, Homes, SegmentId, Slot, SlotSet, wire};
use crate::store::catalog::Contents;

/// Rooms that differ by less than this many shards are about the same.
const CHANCE_SHARDS: i128 = 4;

/// The members' room, with the shards that are on their way counted in.
pub struct Placement<'a> {
    contents: &'a Contents,
    pub shares: Shares,
    gains_bytes: BySlot<i64>,
}

impl<'a> Placement<'a> {
    pub fn new(contents: &'a Contents, shares: Shares) -> Self {
        Self { contents, shares, gains_bytes: contents.transit.gains_bytes(&contents.inventory) }
    }

    /// Of the shards that will belong on a slot.
    pub fn assigned_bytes(&self, slot: Slot) -> i128 {
        i128::from(self.contents.inventory.assigned_bytes(slot)) + i128::from(self.gains_bytes[slot])
    }

    /// 0 for a member that is away.
    pub fn room_bytes(&self, slot: Slot) -> i128 {
        let room_bytes = |share| self.shares.room_bytes(share) - i128::from(self.gains_bytes[slot].max(0));
        self.shares.of(slot).map_or(0, room_bytes)
    }

    /// The best of some slots for a shard of this segment.
    pub fn best(&self, id: SegmentId, shard_bytes: u64, among: SlotSet) -> Option<Slot> {
        let merit = |&slot: &Slot| {
            let room_bytes = self.room_bytes(slot);
            let spread_bytes = (CHANCE_SHARDS * i128::from(shard_bytes)).min(room_bytes / 8).max(1);
            // Members on one filesystem have the same room, and are kept level by what they hold.
            let lag_bytes = self.shares.of(slot).map_or(0, |share| {
                i128::from(share.size_bytes)
                    - share.free_bytes
                    - i128::from(self.contents.inventory.member_bytes(slot))
            });
            let chance_bytes = i128::from(wire::hash_words([id.0, slot.0.into()])) % spread_bytes;
            room_bytes + lag_bytes.clamp(-spread_bytes, spread_bytes) + chance_bytes
        };
        among.slots().max_by_key(merit)
    }

    /// Homes for a segment with `width` shards, from `tiers` of slots in the order of preference. Together those are
    /// enough. Of the homes that it had `before`, only one that is in no tier, or can do better, changes.
    pub fn homes(
        &self,
        id: SegmentId,
        (width, shard_bytes): (usize, u64),
        tiers: &[SlotSet],
        before: Option<Homes>,
    ) -> Homes {
        let (mut chosen, old) = (SlotSet::EMPTY, before.map_or(SlotSet::EMPTY, Homes::slots));
        for among in tiers.iter().flat_map(|tier| [tier.and(old), *tier]) {
            if chosen.or(among).len() <= width {
                chosen = chosen.or(among);
            }
            while chosen.len() < width
                && let Some(slot) = self.best(id, shard_bytes, among.minus(chosen))
            {
                chosen = chosen.with(slot.index());
            }
        }
        assert_eq!(chosen.len(), width, "a pool has a member for each shard");
        let Some(mut homes) = before else { return Homes::rotated(id, chosen) };
        old.minus(chosen)
            .slots()
            .zip(chosen.minus(old).slots())
            .for_each(|(from, to)| homes.replace(from, to));
        homes
    }
}
