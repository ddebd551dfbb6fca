//! Each member's share of its filesystem, and what is left of it after the reserve. Nothing here does I/O.

use smallvec::SmallVec;

use super::bound::bound;
use super::{journal_limit_within, rewritten_page_bytes};
use crate::format::{BySlot, Geometry, MAX_SHARDS, Slot, SlotSet};
use crate::store::catalog::{Contents, shard_bytes};

const CLEANER_SHARDS: u64 = 3;
/// With less slack than this share, the cleaner would copy much to gain little.
const CLEANER_SHARE: u64 = 50;

/// As last measured.
#[derive(Clone, Copy)]
pub struct Filesystem {
    pub device: u64,
    /// What is free, and what the members on it hold.
    pub bytes: u64,
}

pub type Filesystems = BySlot<Option<Filesystem>>;

/// One member's part.
#[derive(Clone, Copy)]
pub struct Share {
    pub slot: Slot,
    pub size_bytes: u64,
    /// What is left once it has all that it should. Negative if that does not fit.
    pub free_bytes: i128,
}

/// The shares of some members, for segments of one geometry.
pub struct Shares {
    pub members: SmallVec<[Share; MAX_SHARDS]>,
    full: Geometry,
    /// On each member: for the index, and for the journal and the next checkpoint.
    page_bytes: u64,
    upkeep_bytes: u64,
}

impl Shares {
    /// The `takers` divide their filesystems among them. The shares are of those that are `present`, and measured.
    pub fn new(
        contents: &Contents,
        filesystems: &Filesystems,
        takers: SlotSet,
        present: SlotSet,
        full: Geometry,
    ) -> Self {
        let (inventory, measured) = (&contents.inventory, filesystems.slots_where(Option::is_some));
        let share = |slot: Slot| {
            let Filesystem { device, bytes } = filesystems[slot]?;
            let is_sharer = |other: &Slot| filesystems[*other].is_some_and(|other| other.device == device);
            let sharers: SlotSet = measured.slots().filter(is_sharer).map(Slot::index).collect();
            let used_bytes: u64 = sharers.slots().map(|other| inventory.member_bytes(other)).sum();
            let count = sharers.and(takers).len() as u64;
            let free_bytes = (i128::from(bytes) - i128::from(used_bytes)).div_euclid(count.into());
            Some(Share { slot, size_bytes: bytes / count, free_bytes })
        };
        let members: SmallVec<[Share; MAX_SHARDS]> = takers.and(present).slots().filter_map(share).collect();
        let least_bytes = members.iter().map(|share| share.size_bytes).min().unwrap_or(0);
        // Twice the limit is where writers wait for a checkpoint; once more covers the pages that it adds.
        let upkeep_bytes = 3 * journal_limit_within(least_bytes)
            + rewritten_page_bytes(contents.roots.current())
            + full.file_bytes() as u64;
        Self { members, full, page_bytes: inventory.page_bytes(), upkeep_bytes }
    }

    pub fn of(&self, slot: Slot) -> Option<Share> {
        self.members.iter().copied().find(|share| share.slot == slot)
    }

    /// Takes all room from members that have refused a write. A quota can do that on a filesystem that reports room.
    pub fn exhaust(&mut self, slots: SlotSet) {
        for share in self.members.iter_mut().filter(|share| slots.contains(share.slot.index())) {
            share.free_bytes -= i128::from(std::mem::take(&mut share.size_bytes));
        }
    }

    /// What the cleaner may write to a member.
    pub fn cleaner_room_bytes(&self, share: Share) -> i128 {
        share.free_bytes - i128::from(self.upkeep_bytes)
    }

    /// What users may write to it. Negative if the reserve has been touched.
    pub fn room_bytes(&self, share: Share) -> i128 {
        let reserve_bytes =
            (CLEANER_SHARDS * self.full.file_bytes() as u64).max(share.size_bytes / CLEANER_SHARE);
        self.cleaner_room_bytes(share) - i128::from(reserve_bytes)
    }

    /// What they could write to it if it had no shards.
    pub fn usable_bytes(&self, share: Share) -> i128 {
        self.room_bytes(Share {
            free_bytes: i128::from(share.size_bytes) - i128::from(self.page_bytes),
            ..share
        })
    }

    /// The most of that `room` that any one member can use.
    pub fn bound_bytes(&self, room: fn(&Self, Share) -> i128) -> i128 {
        let mut rooms: SmallVec<[i128; MAX_SHARDS]> =
            self.members.iter().map(|&share| room(self, share)).collect();
        bound(&mut rooms, self.full.shards())
    }

    /// The user bytes that fit in that `room`.
    pub fn user_bytes(&self, room: fn(&Self, Share) -> i128) -> i128 {
        self.bound_bytes(room) * self.full.capacity_bytes() as i128 / i128::from(shard_bytes(self.full))
    }

    /// How much of `stored_bytes` of shards each member should hold, so that all are equally full as far as they can be
    /// used. That also leaves the most room.
    pub fn fair_bytes(&self, stored_bytes: u64) -> BySlot<u64> {
        let most_bytes = self.bound_bytes(Self::usable_bytes).max(0);
        let weight = |share: &Share| self.usable_bytes(*share).clamp(0, most_bytes) as f64;
        let (total, mut fair) = (self.members.iter().map(weight).sum::<f64>().max(1.0), BySlot::default());
        self.members
            .iter()
            .for_each(|share| fair[share.slot] = (stored_bytes as f64 * weight(share) / total) as u64);
        fair
    }
}
