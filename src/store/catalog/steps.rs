//! The steps by which a membership reaches what was asked of it. Each checkpoint takes the next, and nothing here
//! does I/O.
//!
//! A member goes from out to joining to active, and from there to draining, out and vacant. A step is taken only
//! from a *settled* root, one that is on enough active members for every mount to find it. So the pool relies on a
//! member only once every mount counts it. A mount stops counting it only with a root that covers each frame it had.

use crate::format::{Goal, Membership, Role, Slot, SlotSet, Standing};

/// What the next step depends on.
#[derive(Clone, Default)]
pub struct Facts {
    pub online: SlotSet,
    /// Online, recorded in the root, and holding it.
    pub ready: SlotSet,
    /// Nothing belongs on them, is on its way to or from them, or would have too few copies without them.
    pub empty: SlotSet,
    pub outlook: Outlook,
    /// The data and parity shards of the segments that have another shape than new ones.
    pub outdated: Vec<(usize, usize)>,
}

/// What the rebalancer has seen.
#[derive(Clone, Copy, Default)]
pub struct Outlook {
    /// They have been away for `spare_delay`.
    pub overdue: SlotSet,
    /// They are being filled, and can be given no more of their share.
    pub balanced: SlotSet,
}

/// The membership that follows a settled one. It is the same if there is nothing to do, or nothing can be done.
pub fn next(now: &Membership, facts: &Facts) -> Membership {
    let mut next = now.clone();
    facts.outdated.iter().for_each(|&(_, parity_shards)| next.allow_for(parity_shards));
    let widths = facts.outdated.iter().map(|(data_shards, parity_shards)| data_shards + parity_shards);
    let widest = widths.fold(now.full.shards().max(next.rule().copies), usize::max);
    if facts.outdated.is_empty() {
        next.reshaping = None;
    }
    // With none to spare, a mount would depend on a member that has dropped out before. That is worth it only if the
    // member can take another's place.
    let away = now.rule().voters.minus(facts.online);
    let given_up = facts.outlook.overdue.or(now.with_goal(Goal::Leave));
    let may_rejoin = away.len() < now.rule().tolerance || !away.and(given_up).is_empty();
    for slot in now.occupied().slots() {
        let others = next.rule().active.without(slot.index());
        let has_others = |among: SlotSet| others.and(among).len() >= widest;
        next.standings[slot.index()] = step(now.standing(slot), slot, facts, has_others, may_rejoin);
    }
    next
}

/// The one step that needs no settled root, for when too few active members are here to settle any: draining members
/// become active again. Every mount counts them already.
pub fn recall(now: &Membership, facts: &Facts) -> Option<Membership> {
    let recalled = now.slots_where(|standing| standing.role == Role::Draining).and(facts.ready);
    (now.rule().is_too_few(facts.online) && !recalled.is_empty()).then(|| {
        let mut membership = now.clone();
        for slot in recalled.iter() {
            let standing = &mut membership.standings[slot];
            standing.role = Role::Active;
            standing.goal = if standing.goal == Goal::Leave { Goal::Leave } else { Goal::Fill };
        }
        membership
    })
}

/// `has_others` tells whether enough of some slots are active to take all of a segment's shards without this one.
fn step(
    now: Standing,
    slot: Slot,
    facts: &Facts,
    has_others: impl Fn(SlotSet) -> bool,
    may_rejoin: bool,
) -> Standing {
    let is = |slots: SlotSet| slots.contains(slot.index());
    let (is_leaving, is_overdue) = (now.goal == Goal::Leave, is(facts.outlook.overdue) && !is(facts.online));
    // A member that works goes on taking shards for as long as segments would otherwise lack some.
    let can_be_spared = has_others(if is(facts.online) { facts.online } else { SlotSet::ALL });
    let (role, goal) = match now.role {
        Role::Active if (is_leaving || is_overdue) && can_be_spared => (Role::Draining, now.goal),
        Role::Active if now.goal == Goal::Fill && is(facts.outlook.balanced) => (Role::Active, Goal::Stay),
        Role::Joining if is_leaving || is_overdue => (Role::Draining, now.goal),
        Role::Joining | Role::Draining if !is_leaving && is(facts.online) => (Role::Active, Goal::Fill),
        Role::Draining if is(facts.empty) => (Role::Out, if is_leaving { Goal::Leave } else { Goal::Stay }),
        Role::Draining if is(facts.online) && !can_be_spared => (Role::Active, now.goal),
        Role::Out if is_leaving && is(facts.empty) => return Standing::VACANT,
        Role::Out if !is_leaving && is(facts.ready) && (may_rejoin || now.is_new()) => {
            (Role::Joining, Goal::Fill)
        }
        _ => return now,
    };
    Standing { role, goal, ..now }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Geometry;

    fn pool_of(members: usize) -> (Membership, Facts) {
        let all = SlotSet::first(members);
        let membership = Membership::founding(Geometry::checked(4, 2, 64).unwrap(), members);
        (membership, Facts { online: all, ready: all, ..Facts::default() })
    }

    /// The roles that slot 0 goes through until nothing changes.
    fn roles(membership: &mut Membership, facts: &Facts) -> Vec<Role> {
        let step = || {
            let before = std::mem::replace(membership, next(membership, facts));
            (before != *membership).then(|| membership.standings[0].role)
        };
        std::iter::from_fn(step).collect()
    }

    #[test]
    fn a_member_that_stays_away_is_let_go_once_it_is_empty_and_can_come_back() {
        let (mut membership, mut facts) = pool_of(7);
        (facts.online, facts.ready) = (facts.online.without(0), facts.ready.without(0));
        assert_eq!(roles(&mut membership, &facts), []);
        facts.outlook.overdue = SlotSet::first(1);
        assert_eq!(roles(&mut membership, &facts), [Role::Draining]);
        facts.empty = SlotSet::first(1);
        assert_eq!(roles(&mut membership, &facts), [Role::Out]);
        assert_eq!(roles(&mut membership, &pool_of(7).1), [Role::Joining, Role::Active]);
        assert_eq!(membership.with_goal(Goal::Fill), SlotSet::first(1));
    }

    #[test]
    fn a_member_that_is_leaving_stands_in_while_another_is_away() {
        let (mut membership, mut facts) = pool_of(7);
        membership.standings[0].goal = Goal::Leave;
        assert_eq!(roles(&mut membership, &facts), [Role::Draining]);
        facts.online = facts.online.without(6);
        assert_eq!(roles(&mut membership, &facts), [Role::Active]);
        assert_eq!(roles(&mut membership, &pool_of(7).1), [Role::Draining]);
    }

    #[test]
    fn a_drained_member_does_not_become_the_one_that_every_mount_needs() {
        let (mut membership, mut facts) = pool_of(7);
        membership.standings[0].role = Role::Out;
        facts.online = SlotSet::first(5);
        assert_eq!(roles(&mut membership, &facts), []);
        facts.outlook.overdue = SlotSet::of(Slot(6));
        assert_eq!(roles(&mut membership, &facts)[..2], [Role::Joining, Role::Active]);
    }

    #[test]
    fn no_step_leaves_too_few_for_a_segment_of_any_shape() {
        let (mut membership, mut facts) = pool_of(7);
        membership.standings[..2].iter_mut().for_each(|standing| standing.goal = Goal::Leave);
        (facts.outdated, facts.empty) = (vec![(4, 3)], SlotSet::first(2));
        assert_eq!(roles(&mut membership, &facts), [Role::Active]);
        assert_eq!((membership.rule().tolerance, membership.rule().copies), (2, 4));
        facts.outdated.clear();
        assert_eq!(roles(&mut membership, &facts), [Role::Draining, Role::Out, Role::Vacant]);
        assert_eq!((membership.rule().active.len(), membership.rule().copies), (6, 3));
    }
}
