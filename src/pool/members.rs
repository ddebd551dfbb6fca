//! The member that fills each slot now, and the membership that the current root states.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::RwLock;

use crate::format::{Geometry, MemberRecord, Membership, QuorumRule, Root, Slot, SlotSet, Standing};
use crate::member::{IoQueue, Member, Session};

/// A member's acknowledgement of a write. It lapses if the member is admitted anew, or replaced.
#[derive(Clone)]
pub struct Ack {
    pub member: Arc<Member>,
    pub session: Session,
}

pub fn slots_of(members: &[Arc<Member>]) -> SlotSet {
    members.iter().map(|member| member.slot.index()).collect()
}

pub struct Members(RwLock<Roster>);

struct Roster {
    /// A vacant slot has a member with no path, for a caller who looked the slot up just before.
    by_slot: Vec<Arc<Member>>,
    membership: Arc<Membership>,
    /// The membership's, which every write asks for.
    rule: QuorumRule,
    occupied: SlotSet,
    /// Members that have been removed, and whose directories have yet to be emptied.
    departed: Vec<Arc<Member>>,
}

impl Roster {
    fn members(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.occupied.iter().map(|slot| &self.by_slot[slot])
    }
}

impl Members {
    pub fn new(membership: Membership, by_slot: Vec<Arc<Member>>) -> Self {
        let (rule, occupied) = (membership.rule(), membership.occupied());
        Self(RwLock::new(Roster {
            by_slot,
            membership: Arc::new(membership),
            rule,
            occupied,
            departed: Vec::new(),
        }))
    }

    pub fn membership(&self) -> Arc<Membership> {
        self.0.read().membership.clone()
    }

    pub fn standing(&self, slot: Slot) -> Standing {
        self.0.read().membership.standing(slot)
    }

    pub fn geometry(&self) -> Geometry {
        self.0.read().membership.full
    }

    pub fn rule(&self) -> QuorumRule {
        self.0.read().rule
    }

    pub fn occupied(&self) -> SlotSet {
        self.0.read().occupied
    }

    /// Takes on the membership of a durable root. A new member starts as missing, and a poll finds it.
    pub fn follow(&self, root: &Root, new_queue: impl Fn() -> Arc<IoQueue>) {
        let (roster, occupied) = (&mut *self.0.write(), root.membership.occupied());
        let vacant = |slot: usize| Member::new(Slot(slot as u8), MemberRecord::vacant(), new_queue());
        roster.by_slot.extend((roster.by_slot.len()..root.members.len()).map(vacant));
        for slot in roster.occupied.minus(occupied).iter() {
            roster.departed.push(std::mem::replace(&mut roster.by_slot[slot], vacant(slot)));
        }
        for slot in occupied.minus(roster.occupied).slots() {
            let member = Member::new(slot, root.members[slot.index()].clone(), new_queue());
            member.expect_arrival();
            roster.by_slot[slot.index()] = member;
        }
        (roster.rule, roster.occupied) = (root.membership.rule(), occupied);
        roster.membership = Arc::new(root.membership.clone());
    }

    pub fn departed(&self) -> Vec<Arc<Member>> {
        self.0.read().departed.clone()
    }

    pub fn forget_departed(&self, member: &Arc<Member>) {
        self.0.write().departed.retain(|other| !Arc::ptr_eq(other, member));
    }

    /// In the order of their slots, of which some may be vacant and have none.
    pub fn all(&self) -> Vec<Arc<Member>> {
        self.0.read().members().cloned().collect()
    }

    pub fn get(&self, slot: Slot) -> Arc<Member> {
        self.0.read().by_slot[slot.index()].clone()
    }

    pub fn among(&self, slots: SlotSet) -> Vec<Arc<Member>> {
        slots.slots().map(|slot| self.get(slot)).collect()
    }

    /// Gives the member's slot to it.
    pub fn replace(&self, member: Arc<Member>) {
        let slot = member.slot;
        self.0.write().by_slot[slot.index()] = member;
    }

    /// False for a former member, a removed one, and a successor that is still being filled.
    pub fn is_current(&self, member: &Member) -> bool {
        self.0.read().by_slot.get(member.slot.index()).is_some_and(|current| std::ptr::eq(member, &**current))
    }

    pub fn online(&self) -> Vec<Arc<Member>> {
        self.0.read().members().filter(|member| member.is_online()).cloned().collect()
    }

    /// The members online that keep pace with their peers.
    pub fn prompt(&self) -> Vec<Arc<Member>> {
        let mut members = self.online();
        members.retain(|member| !member.queue.is_avoided());
        members
    }

    pub fn slots_where(&self, test: impl Fn(&Member) -> bool) -> SlotSet {
        self.0.read().members().filter(|member| test(member)).map(|member| member.slot.index()).collect()
    }

    pub fn online_slots(&self) -> SlotSet {
        self.slots_where(Member::is_online)
    }

    pub fn reachable_slots(&self) -> SlotSet {
        self.slots_where(Member::is_reachable)
    }

    /// The members online that have refused a write for lack of space.
    pub fn full_slots(&self) -> SlotSet {
        self.slots_where(|member| member.is_full() && member.is_online())
    }

    /// The members online that are not full.
    pub fn writable_slots(&self) -> SlotSet {
        self.slots_where(|member| member.is_online() && !member.is_full())
    }

    /// The slots whose acknowledgements still hold. Members are admitted and replaced under the catalog's
    /// lock, so the answer stays true while that is held.
    pub fn holders(&self, acks: &[Ack]) -> SlotSet {
        let holds = |ack: &&Ack| self.is_current(&ack.member) && ack.member.session() == ack.session;
        acks.iter().filter(holds).map(|ack| ack.member.slot.index()).collect()
    }

    /// The median of the members' recent response times.
    pub fn typical_latency(&self) -> Duration {
        let roster = self.0.read();
        let mut latencies: Vec<_> = roster
            .members()
            .filter(|member| member.is_online())
            .map(|member| member.queue.latency())
            .collect();
        latencies.sort_unstable();
        latencies.get(latencies.len() / 2).copied().unwrap_or_default()
    }
}
