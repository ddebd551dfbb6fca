//! Which shards should move, and where to. Nothing here does I/O.
//!
//! A member that is draining gives up all of its shards. One that has been added, or whose room could not be used
//! otherwise, takes shards from those with more than their fair part until it has its own.

use crate::error::HoldUp;
use crate::format::{BySlot, Goal, Homes, Layout, SegmentId, Slot, SlotSet};
use crate::pool::Pool;
use crate::store::catalog::{Contents, Holding, Item, shard_bytes};
use crate::store::space::{Budget, Placement, Shares, as_bytes};

/// Nothing moves for the sake of room that is less than this many shards, or this share of its member.
const STRANDED_SHARDS: i128 = 4;
const STRANDED_SHARE: i128 = 100;
/// Nor while a reshape, which places every shard anew, has room for this many more on each member.
const RESHAPE_SHARDS: i128 = 32;

pub struct Plan<'a> {
    contents: &'a Contents,
    placement: Placement<'a>,
    online: SlotSet,
    pub draining: SlotSet,
    /// The slots that can be given a shard now, and those of them that should be.
    takers: SlotSet,
    needy: SlotSet,
    /// Takers that are leaving, and get only a shard that is lost and has no other place.
    leaving: SlotSet,
    fair_bytes: BySlot<u64>,
    /// Whether every active member is here and up to date. Only then does a shard move for the sake of balance.
    pub may_balance: bool,
    /// The members that have been added or have come back, and lack some of their part.
    short: SlotSet,
}

impl<'a> Plan<'a> {
    pub fn new(pool: &Pool, budget: &Budget, contents: &'a Contents) -> Self {
        let (membership, rule, online) =
            (&contents.roots.current().membership, pool.rule(), pool.members.online_slots());
        let (leaving, assigned) = (membership.with_goal(Goal::Leave), contents.inventory.assigned_slots());
        let overdue = if pool.options.rebuild_auto { SlotSet::ALL.minus(online) } else { SlotSet::EMPTY };
        let draining = assigned.minus(rule.active).and(leaving.or(overdue));

        let reliable = online.and(rule.active).and(contents.roots.established());
        let takers = match rule.is_too_few(reliable) {
            // A move is a commit, which must have all its copies.
            true => SlotSet::EMPTY,
            false => reliable.and(pool.members.writable_slots()),
        };
        let placement = budget.placement(contents);
        let may_balance = reliable == rule.active
            && placement.shares.members.len() == reliable.len()
            && !contents.has_older_state();
        let stored_bytes = assigned.slots().map(|slot| contents.inventory.assigned_bytes(slot)).sum();
        let fair_bytes = placement.shares.fair_bytes(stored_bytes);
        let mut plan = Self {
            contents,
            placement,
            online,
            draining,
            takers,
            needy: SlotSet::EMPTY,
            leaving,
            fair_bytes,
            may_balance,
            short: SlotSet::EMPTY,
        };
        // A reshape places every shard anew.
        if membership.reshaping.is_none() {
            plan.short = plan.below_their_part(membership.with_goal(Goal::Fill));
        }
        if may_balance {
            let (shares, shard_bytes) = (&plan.placement.shares, shard_bytes(membership.full));
            let is_reshape_enough = membership.reshaping.is_some()
                && shares.bound_bytes(Shares::cleaner_room_bytes) > RESHAPE_SHARDS * i128::from(shard_bytes);
            let stranded = if is_reshape_enough { SlotSet::EMPTY } else { plan.stranded(shard_bytes) };
            let stranded = plan.below_their_part(stranded);
            plan.needy = plan.short.or(stranded).and(takers).minus(leaving);
        }
        plan
    }

    fn below_their_part(&self, slots: SlotSet) -> SlotSet {
        slots.slots().filter(|&slot| self.surplus_bytes(slot) < 0).map(Slot::index).collect()
    }

    /// Whether some member must wait to get its part, or to give it up, until the others are here and up to date.
    pub fn waits_for_members(&self) -> bool {
        !self.short.or(self.leaving).is_empty() && !self.may_balance
    }

    /// The members that have shards to give up, now or once the others can do without them.
    pub fn givers(&self) -> SlotSet {
        self.draining.or(self.leaving.and(self.contents.inventory.assigned_slots()))
    }

    /// The members with room that too few others have enough to go with.
    fn stranded(&self, shard_bytes: u64) -> SlotSet {
        let shares = &self.placement.shares;
        let usable_bytes = shares.bound_bytes(Shares::room_bytes).max(0);
        let stranded = shares.members.iter().filter(|&&share| {
            let margin_bytes = match self.draining.is_empty() {
                true => (STRANDED_SHARDS * i128::from(shard_bytes))
                    .max(i128::from(share.size_bytes) / STRANDED_SHARE),
                false => shard_bytes.into(),
            };
            self.placement.room_bytes(share.slot) > usable_bytes + margin_bytes
        });
        stranded.map(|share| share.slot.index()).collect()
    }

    /// How much more than its fair part a member has.
    fn surplus_bytes(&self, slot: Slot) -> i128 {
        self.placement.assigned_bytes(slot) - i128::from(self.fair_bytes[slot])
    }

    pub fn is_empty(&self) -> bool {
        self.draining.or(self.needy).is_empty()
    }

    /// About how much is left to move.
    pub fn remaining_bytes(&self) -> u64 {
        let to_give =
            self.givers().slots().map(|slot| self.contents.inventory.assigned_bytes(slot)).sum::<u64>();
        to_give.max(as_bytes(
            -self.needy.or(self.short).slots().map(|slot| self.surplus_bytes(slot)).sum::<i128>(),
        ))
    }

    /// The homes that a segment should have, which may be those that it has. An error says why a shard cannot leave
    /// a draining member.
    pub fn homes(&self, id: SegmentId, layout: Layout, holding: Holding) -> Result<Homes, HoldUp> {
        let (slots, bytes) = (layout.homes.slots(), shard_bytes(layout.geometry));
        match slots.and(self.draining) {
            SlotSet::EMPTY => Ok(self.balance(layout.homes, holding, bytes.into())),
            sources => self.drain(id, layout.homes, sources, bytes),
        }
    }

    fn drain(&self, id: SegmentId, now: Homes, sources: SlotSet, bytes: u64) -> Result<Homes, HoldUp> {
        let is_unrepairable = self.contents.findings.is_unrepairable(Item::Segment(id));
        if is_unrepairable && sources.and(self.contents.originals_online()).is_empty() {
            return Err(HoldUp::Unreadable);
        }
        let (mut homes, mut hold_up) = (now, HoldUp::MembersAway);
        for from in sources.slots() {
            let (free, is_lost) = (self.takers.minus(homes.slots()), !self.online.contains(from.index()));
            let best = |slots| self.placement.best(id, bytes, slots);
            match best(free.minus(self.leaving)).or_else(|| best(free).filter(|_| is_lost)) {
                // The reserve makes up for the last shards not dividing evenly.
                Some(to) if self.placement.room_bytes(to) > -i128::from(bytes) => homes.replace(from, to),
                Some(_) => hold_up = HoldUp::NoRoom,
                None => {}
            }
        }
        if homes == now { Err(hold_up) } else { Ok(homes) }
    }

    fn balance(&self, mut homes: Homes, holding: Holding, bytes: i128) -> Homes {
        let mut givers = holding.intact().and(self.online);
        for to in self.needy.minus(homes.slots()).slots() {
            let Some(from) = givers.slots().max_by_key(|&slot| self.surplus_bytes(slot)) else { break };
            // Each move brings the two closer, so none is ever undone.
            let is_gain =
                self.surplus_bytes(from) > 0 && self.surplus_bytes(from) - self.surplus_bytes(to) > bytes;
            if is_gain && self.placement.room_bytes(to) >= bytes {
                homes.replace(from, to);
                givers = givers.without(from.index());
            }
        }
        homes
    }
}
