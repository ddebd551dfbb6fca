//! Spare shards: copies, on other members, of a shard that its own member could not take.
//!
//! A segment gets them when it is sealed without a member that its bytes could count on before. With parity+1
//! copies a spare is as safe as the shard at home, so sealing costs no redundancy. A spare has the shard's
//! own name, so a listing tells where the spares are.
//!
//! The copy that a move leaves behind is a spare too, and goes by the same rule: once the shard is durably at home.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::format::{SegmentId, Slot, SlotSet};

#[derive(Clone, Copy, Default)]
struct Copies {
    good: SlotSet,
    /// Not read any more, but remembered so that they are deleted with the others.
    bad: SlotSet,
}

/// For a segment and the slot whose shard it is, the slots that have a copy.
#[derive(Default)]
pub struct Spares(BTreeMap<(SegmentId, Slot), Copies>);

fn keys_of(id: SegmentId) -> RangeInclusive<(SegmentId, Slot)> {
    (id, Slot(0))..=(id, Slot(u8::MAX))
}

impl Spares {
    pub fn holders(&self, id: SegmentId, home: Slot) -> SlotSet {
        self.0.get(&(id, home)).map_or(SlotSet::EMPTY, |copies| copies.good)
    }

    pub fn iter(&self) -> impl Iterator<Item = (SegmentId, Slot, SlotSet)> {
        self.0
            .iter()
            .filter(|(_, copies)| !copies.good.is_empty())
            .map(|(&(id, home), copies)| (id, home, copies.good))
    }

    /// The slots whose shard of this segment has spares, each with their holders.
    pub fn of(&self, id: SegmentId) -> impl Iterator<Item = (Slot, SlotSet)> {
        self.0
            .range(keys_of(id))
            .filter(|(_, copies)| !copies.good.is_empty())
            .map(|(&(_, home), copies)| (home, copies.good))
    }

    /// Every shard that has copies, good or bad.
    pub(super) fn shards(&self) -> impl Iterator<Item = (SegmentId, Slot)> {
        self.0.keys().copied()
    }

    pub(super) fn add(&mut self, id: SegmentId, home: Slot, holders: SlotSet) {
        if !holders.is_empty() {
            let copies = self.0.entry((id, home)).or_default();
            *copies = Copies { good: copies.good.or(holders), bad: copies.bad.minus(holders) };
        }
    }

    pub(super) fn mark_bad(&mut self, id: SegmentId, home: Slot, holder: Slot) {
        if let Some(copies) = self.0.get_mut(&(id, home)) {
            *copies =
                Copies { good: copies.good.without(holder.index()), bad: copies.bad.with(holder.index()) };
        }
    }

    /// Remembers that a slot may have some part of a shard, so that it is deleted with the other copies.
    pub(super) fn add_stray(&mut self, id: SegmentId, home: Slot, holder: Slot) {
        let copies = self.0.entry((id, home)).or_default();
        copies.bad = copies.bad.or(SlotSet::of(holder).minus(copies.good));
    }

    /// Follows a shard from one home to another. What it leaves behind `is_good`, or else a stray.
    pub(super) fn rehome(&mut self, id: SegmentId, from: Slot, to: Slot, is_good: bool) {
        let Copies { good, bad } = self.0.remove(&(id, from)).unwrap_or_default();
        let [good, bad] = [(good, is_good), (bad, !is_good)]
            .map(|(holders, has_from)| holders.without(to.index()).with_if(from.index(), has_from));
        self.0.insert((id, to), Copies { good, bad });
    }

    /// Forgets the copies of a shard, and returns the slots that have one.
    pub(super) fn take(&mut self, id: SegmentId, home: Slot) -> SlotSet {
        self.0.remove(&(id, home)).map_or(SlotSet::EMPTY, |copies| copies.good.or(copies.bad))
    }

    /// Forgets the copies of a segment's shards, and returns the slots whose shard had any.
    pub(super) fn take_segment(&mut self, id: SegmentId) -> Vec<Slot> {
        self.0.extract_if(keys_of(id), |_, _| true).map(|((_, home), _)| home).collect()
    }

    pub(super) fn forget_holder(&mut self, holder: Slot) {
        self.0.retain(|_, copies| {
            *copies =
                Copies { good: copies.good.without(holder.index()), bad: copies.bad.without(holder.index()) };
            !copies.good.or(copies.bad).is_empty()
        });
    }
}
