//! Adding and removing members, and reshaping. A command only begins a change, and other actions carry it on.
//!
//! The moment that a removed member is no longer shown, its disk is erased, and that excuses nothing.

use super::{Action, Run};
use crate::error::Refusal;
use crate::format::{Role, SlotSet};
use crate::store::{self, Change, Status};
use crate::testing::disk::SimHost;
use crate::testing::simulator::harm::Home;
use crate::testing::simulator::roster::{Request, Shape};
use crate::testing::simulator::{Verdict, ensure};

/// More would make runs slow.
const MAX_MEMBERS: usize = 10;
/// A change takes a few checkpoints, and several may wait for each other.
const MAX_ROUNDS: usize = 40;

fn shown_slots(status: &Status) -> SlotSet {
    status.members.iter().map(|member| usize::from(member.slot)).collect()
}

impl Run {
    pub(super) fn add_members(&mut self) -> Verdict {
        let (first, count) = (self.promise.homes.len(), self.rng.usize(1..3));
        if !self.may_change() || self.slots().len() + count > MAX_MEMBERS {
            return Ok(());
        }
        let paths: Vec<_> = (0..count).map(|_| SimHost::path(self.rng.usize(100..1 << 30))).collect();
        self.promise.homes.extend(paths.iter().map(|path| vec![Home::new(path.clone())]));
        self.promise.roster.slots = self.promise.roster.slots.or((first..first + count).collect());
        self.request(Request::Add(first), Change::Add(paths.into_iter().map(Into::into).collect()))
    }

    /// Takes the removal back, if the member that it picks is leaving already.
    pub(super) fn remove_member(&mut self) -> Verdict {
        let slots = self.slots();
        let slot = self.rng.choice(slots).unwrap();
        let path = self.promise.homes[slot][0].path.clone().into();
        match self.promise.roster.leaving.contains(slot) {
            _ if !self.may_change() => Ok(()),
            true => self.request(Request::Keep(slot), Change::Add(vec![path])),
            false => self.request(Request::Remove(slot), Change::Remove(path)),
        }
    }

    pub(super) fn reshape(&mut self, shape @ Shape(data, parity): Shape) -> Verdict {
        if !self.may_change() || self.promise.ledger.impaired().len() > parity {
            return Ok(());
        }
        let change = Change::Reshape { data: Some(data), parity: Some(parity), segment_bytes: None };
        self.request(Request::Reshape(shape), change)
    }

    /// A command may fail cleanly when members are full or all are failing.
    fn may_change(&self) -> bool {
        self.promise.ledger.impaired().len() <= self.parity() && !self.promise.is_full
    }

    fn request(&mut self, request: Request, change: Change) -> Verdict {
        self.story.push(format!("{change:?}"));
        self.allow_for_rebuilding();
        let roster = &mut self.promise.roster;
        (roster.in_doubt, roster.is_changing, roster.is_wide) = (Some(request), true, true);
        self.promise.ledger.set_parities(roster.parities());
        let begun = self.fs().store().changer().begin(&change).map(drop);
        self.collect_moments();
        match begun {
            Err(store::Error::Refused(
                Refusal::TooFewMembers { .. } | Refusal::MembersAway { .. } | Refusal::ReplaceIsRunning,
            )) => {
                self.story.push("refused".into());
                self.reject(request);
            }
            begun => begun.map(|()| self.promise.roster.accept(request))?,
        }
        Ok(())
    }

    fn reject(&mut self, request: Request) {
        if let Request::Add(first) = request {
            (first..self.promise.homes.len()).for_each(|slot| self.forget_slot(slot));
            self.promise.homes.truncate(first);
        }
        self.promise.roster.in_doubt = None;
        self.promise.ledger.set_parities(self.promise.roster.parities());
    }

    fn forget_slot(&mut self, slot: usize) {
        let roster = &mut self.promise.roster;
        (roster.slots, roster.leaving) = (roster.slots.without(slot), roster.leaving.without(slot));
        self.promise.ledger.forget(slot);
        for mut home in std::mem::take(&mut self.promise.homes[slot]) {
            home.relieve(&self.host);
            self.host.delete(&home.path);
        }
    }

    /// Checks that a mount goes on with every change whose command had returned.
    pub(super) fn find_changes(&mut self) -> Verdict {
        let status = self.fs().store().progress();
        let (shown, shape) = (shown_slots(&status), Shape(status.data_shards, status.parity_shards));
        let is_leaving = |slot| status.members.iter().all(|it| usize::from(it.slot) != slot || it.leaving);
        if let Some(request) = self.promise.roster.in_doubt {
            let took_effect = match request {
                Request::Add(first) => shown.contains(first),
                Request::Remove(slot) => is_leaving(slot),
                Request::Keep(slot) => !is_leaving(slot),
                Request::Reshape(asked) => asked == shape,
            };
            if took_effect { self.promise.roster.accept(request) } else { self.reject(request) }
        }
        let roster = &self.promise.roster;
        let is_as_asked = shape == roster.shape()
            && shown.minus(roster.slots).is_empty()
            && roster.slots.iter().all(|slot| is_leaving(slot) == roster.leaving.contains(slot));
        self.tally.resumed_changes += u64::from(is_changing(&status));
        ensure(is_as_asked, || format!("{roster:?} was asked for, and this is {status:?}"))
    }

    /// Erases the members that have left. Collect the moments first.
    pub(super) fn follow_removals(&mut self) {
        let Some(fs) = self.fs.as_ref().filter(|_| !self.promise.roster.leaving.is_empty()) else { return };
        for slot in self.promise.roster.leaving.minus(shown_slots(&fs.store().progress())).iter() {
            self.story.push(format!("slot {slot} has left"));
            self.tally.removals += 1;
            self.forget_slot(slot);
        }
    }

    /// With every member working, each change must come to an end.
    pub(super) fn finish_changes(&mut self) -> Verdict {
        if !self.promise.roster.is_wide {
            return Ok(());
        }
        for _ in 0..MAX_ROUNDS {
            self.perform(&Action::Series(&[Action::Clean, Action::Checkpoint]))?;
            if !is_changing(&self.fs().store().progress()) {
                self.tally.reshapes += u64::from(self.promise.roster.is_reshaping());
                self.promise.roster.settle();
                self.promise.ledger.set_parities(self.promise.roster.parities());
                return Ok(());
            }
        }
        ensure(false, || format!("a change does not end: {:?}", self.fs().store().progress()))
    }
}

fn is_changing(status: &Status) -> bool {
    [&status.rebalance, &status.reshape].into_iter().flatten().any(|moves| moves.running)
        || status.members.iter().any(|member| member.leaving || member.role != Role::Active)
}
