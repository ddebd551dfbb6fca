//! A pool's membership: how each slot stands, the shape of new segments, and the quorum that follows from both.
//!
//! Each root states it, and it takes effect with that root. It changes in steps so small that a mount is safe
//! whichever of two neighbouring roots it finds.

use std::ops::RangeInclusive;

use bytes::BufMut;
use serde::{Deserialize, Serialize};

use super::wire::{self, Reader};
use super::{Geometry, Incarnation, MAX_MEMBERS, Slot, SlotSet};

/// What the pool relies on a slot for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It has no member.
    Vacant,
    /// Nothing: it is new, or has been drained. It is kept up to date with the index.
    Out,
    /// A mount counts it, but nothing is entrusted to it yet.
    Joining,
    /// It takes shards and frames.
    #[default]
    Active,
    /// A mount counts it, while its shards move to the others.
    Draining,
}

/// What is to become of a member.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    Stay,
    /// Shards are to move to it, until it has its share.
    Fill,
    /// The user has removed it.
    Leave,
}

const ROLES: [Role; 5] = [Role::Vacant, Role::Out, Role::Joining, Role::Active, Role::Draining];
const GOALS: [Goal; 3] = [Goal::Stay, Goal::Fill, Goal::Leave];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub role: Role,
    pub goal: Goal,
    /// A directory with an earlier one was removed, before the slot was used again.
    pub first_incarnation: Incarnation,
}

impl Standing {
    pub const FOUNDER: Self =
        Self { role: Role::Active, goal: Goal::Stay, first_incarnation: Incarnation(0) };
    pub const VACANT: Self = Self { role: Role::Vacant, ..Self::FOUNDER };

    /// Whether it has been added, and has never been relied on.
    pub fn is_new(self) -> bool {
        (self.role, self.goal) == (Role::Out, Goal::Fill)
    }

    pub fn has_removed(self, incarnation: Incarnation) -> bool {
        self.role == Role::Vacant || incarnation < self.first_incarnation
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Membership {
    /// Of a full segment, for those that are written now.
    pub full: Geometry,
    /// The segment size that the user asked for, which a reshape keeps.
    pub chosen_segment_bytes: Option<u64>,
    /// While some segments may have another shape, the parities that any may have.
    pub reshaping: Option<RangeInclusive<usize>>,
    /// By slot.
    pub standings: Vec<Standing>,
}

/// How many members a mount needs, and how many a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuorumRule {
    /// The slots that a mount counts.
    pub voters: SlotSet,
    pub active: SlotSet,
    /// How many voters may be missing.
    pub tolerance: usize,
    /// How many active members a frame goes to. It exceeds the tolerance, so every mount finds one.
    pub copies: usize,
}

impl QuorumRule {
    /// How many voters make a quorum.
    pub fn size(self) -> usize {
        self.voters.len() - self.tolerance
    }

    pub fn is_met_by(self, slots: SlotSet) -> bool {
        self.voters.minus(slots).len() <= self.tolerance
    }

    /// Whether copies on these slots could all be lost.
    pub fn is_too_few(self, holders: SlotSet) -> bool {
        holders.and(self.active).len() < self.copies
    }

    /// Whether a quorum can be too few, so that the others could be mounted without what it wrote.
    pub fn can_split(self) -> bool {
        self.active.len() < self.tolerance + self.copies
    }
}

impl Membership {
    pub fn founding(full: Geometry, members: usize) -> Self {
        Self {
            full,
            chosen_segment_bytes: None,
            reshaping: None,
            standings: vec![Standing::FOUNDER; members],
        }
    }

    pub fn standing(&self, slot: Slot) -> Standing {
        self.standings.get(slot.index()).copied().unwrap_or(Standing::VACANT)
    }

    pub fn slots_where(&self, test: impl Fn(Standing) -> bool) -> SlotSet {
        (0..self.standings.len()).filter(|&slot| test(self.standings[slot])).collect()
    }

    pub fn occupied(&self) -> SlotSet {
        self.slots_where(|standing| standing.role != Role::Vacant)
    }

    pub fn with_goal(&self, goal: Goal) -> SlotSet {
        self.slots_where(|standing| standing.goal == goal).and(self.occupied())
    }

    pub fn parities(&self) -> RangeInclusive<usize> {
        self.reshaping.clone().unwrap_or(self.full.parity_shards..=self.full.parity_shards)
    }

    /// Notes that some segments may have this many parities, and a shape other than the pool's.
    pub fn allow_for(&mut self, parity_shards: usize) {
        let (least, most) = self.parities().into_inner();
        self.reshaping = Some(least.min(parity_shards)..=most.max(parity_shards));
    }

    pub fn rule(&self) -> QuorumRule {
        QuorumRule {
            voters: self.slots_where(|standing| !matches!(standing.role, Role::Vacant | Role::Out)),
            active: self.slots_where(|standing| standing.role == Role::Active),
            tolerance: *self.parities().start(),
            copies: self.parities().end() + 1,
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = vec![self.full.data_shards as u8, self.full.parity_shards as u8];
        out.put_u64_le(self.full.capacity_bytes() as u64);
        out.put_u64_le(self.chosen_segment_bytes.unwrap_or(0));
        let (least, most) = self.reshaping.clone().map_or((0, 0), RangeInclusive::into_inner);
        out.put_slice(&[least as u8, most as u8]);
        wire::put_list(&mut out, &self.standings, |standing, out| {
            out.put_slice(&[standing.role as u8, standing.goal as u8]);
            out.put_u64_le(standing.first_incarnation.0);
        });
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let reader = &mut Reader::new(bytes);
        let standing = |reader: &mut Reader<'_>| {
            let [role, goal] = reader.array()?.map(usize::from);
            let first_incarnation = Incarnation(reader.u64()?);
            Some(Standing { role: *ROLES.get(role)?, goal: *GOALS.get(goal)?, first_incarnation })
        };
        let membership = Self {
            full: Geometry::full(reader.u8()?.into(), reader.u8()?.into(), reader.u64()?)?,
            chosen_segment_bytes: Some(reader.u64()?).filter(|&bytes| bytes > 0),
            reshaping: match reader.array()?.map(usize::from) {
                [0, 0] => None,
                [least, most] => Some(least..=most),
            },
            standings: reader.list(standing).filter(|standings| standings.len() <= MAX_MEMBERS)?,
        };
        let (rule, full) = (membership.rule(), membership.full);
        let is_possible = membership.parities().contains(&full.parity_shards)
            && rule.tolerance > 0
            && rule.active.len() >= full.shards().max(rule.copies);
        (reader.is_empty() && is_possible).then_some(membership)
    }
}
