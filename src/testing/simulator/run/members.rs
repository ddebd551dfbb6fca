//! The actions that hurt members, within what the pool can bear, and those that mend them.

use super::{Action, Run};
use crate::store::PoolState;
use crate::testing::disk::Fault;
use crate::testing::simulator::harm::{Harm, Home};
use crate::testing::simulator::model::Change;
use crate::testing::simulator::roster::Shape;
use crate::testing::simulator::{Verdict, ensure};

impl Run {
    /// Whether nothing has happened to any member since they all caught up.
    pub(super) fn is_sound(&self) -> bool {
        self.promise.ledger.impaired().is_empty() && !self.promise.is_full
    }

    /// Whether the index and the journal must be whole. They have more copies than there are parities, except
    /// where so few members make a quorum.
    pub(super) fn keeps_its_index(&self) -> bool {
        let ledger = &self.promise.ledger;
        ledger.gone().len() <= self.parity() && (!self.promise.roster.can_split() || ledger.owes_everything())
    }

    /// Whether the run could go on after this.
    pub(super) fn can_bear(&self, harm: Harm, slot: usize) -> bool {
        let ledger = &self.promise.ledger;
        let counted = if self.promise.roster.can_split() { ledger.impaired() } else { ledger.gone() };
        // Nothing less than the anchor shows that a stand-in cannot have been complete.
        (harm == Harm::Fill || counted.with(slot).len() <= self.parity())
            && (harm != Harm::Hide || self.state().anchor().is_some())
    }

    pub(super) fn hurt(&mut self, harm: Harm) {
        let bearable: Vec<_> = self.slots().into_iter().filter(|&slot| self.can_bear(harm, slot)).collect();
        if let Some(slot) = self.rng.choice(bearable) {
            self.inflict(harm, slot);
        }
    }

    pub(super) fn inflict(&mut self, harm: Harm, slot: usize) {
        self.promise.is_damaged |= harm == Harm::Rot;
        self.promise.is_full |= harm == Harm::Fill;
        if harm != Harm::Fill {
            self.promise.ledger.note_away(slot);
        }
        // A stand-in that no shard belongs on is complete at once.
        if harm.loses_files() || harm == Harm::Hide && self.promise.roster.is_wide {
            self.promise.ledger.note_wiped(slot);
        }
        for home in &mut self.promise.homes[slot] {
            self.story.push(home.suffer(harm, &self.host, &mut self.rng));
        }
    }

    /// A stand-in that is complete is the member. If the original then takes its place, its files are lost.
    pub(super) fn allow_for_rebuilding(&mut self) {
        for (slot, homes) in self.promise.homes.iter().enumerate() {
            if homes.iter().any(Home::is_hidden) {
                self.promise.ledger.note_wiped(slot);
            }
        }
    }

    /// Call it once hadafs has looked at its members, or just before a mount, which does.
    pub(super) fn note_returns(&mut self) {
        let homes = &self.promise.homes;
        let working = (0..homes.len()).filter(|&slot| !homes[slot].iter().any(Home::is_away));
        self.promise.ledger.note_back(working.collect());
    }

    pub(super) fn poll(&mut self) {
        // One poll finds that a member has changed, and the next admits it.
        (0..2).for_each(|_| drop(self.fs().store().status()));
        self.collect_moments();
        self.note_returns();
    }

    pub(super) fn storm(&mut self) {
        self.slots().into_iter().for_each(|slot| self.inflict(Harm::Misbehave(Fault::Flaky), slot));
    }

    pub(super) fn squeeze(&mut self) {
        self.promise.is_full = true;
        for path in self.paths() {
            self.host.set_capacity(&path, self.host.used_bytes(&path) + self.rng.u64(..8) * 4096);
        }
    }

    pub(super) fn outage(&mut self) -> Verdict {
        let mut slots = self.slots();
        self.rng.shuffle(&mut slots);
        let (present, absent) = slots.split_at(self.rng.usize(..slots.len() - self.parity()));
        absent.iter().for_each(|&slot| self.inflict(Harm::Unmount, slot));
        self.is_cut_off = true;
        for _ in 0..4 {
            let change = Change::pick(&mut self.rng);
            let next = self.rng.choice([Action::Sync, Action::Checkpoint, Action::Clean]).unwrap();
            self.perform(&Action::Do(change))?;
            self.perform(&next)?;
        }
        self.is_cut_off = false;
        let listings = |run: &Run| {
            Vec::from_iter(present.iter().map(|&slot| run.host.names(&run.promise.homes[slot][0].path)))
        };
        let (status, before) = (self.fs().store().status(), listings(self));
        ensure(status.state == PoolState::Failed, || format!("{status:?}"))?;
        ensure(self.fs().store().rebuild().is_err() && listings(self) == before, || {
            "a failed pool wrote".into()
        })?;
        self.relieve();
        self.poll();
        self.perform(&Action::Clean)
    }

    pub(super) fn relieve(&mut self) {
        (0..self.promise.homes.len()).for_each(|slot| self.relieve_slot(slot));
    }

    pub(super) fn relieve_slot(&mut self, slot: usize) {
        self.promise.homes[slot].iter_mut().for_each(|home| home.relieve(&self.host));
    }

    /// Empties the files that may have lost bytes for good, as their owner would after restoring them.
    fn give_up_losses(&mut self) -> Verdict {
        let (state, ledger) = (self.state().clone(), self.promise.ledger.clone());
        let mut losses =
            state.inodes().filter(|ino| state.nodes[ino].writes.iter().any(|write| !ledger.is_owed(write.1)));
        losses.try_for_each(|ino| self.perform(&Action::Do(Change::Empty(ino))))?;
        // This also frees what unnamed files held.
        if ledger.owes_everything() {
            Ok(())
        } else {
            self.perform(&Action::Series(&[Action::Remount, Action::Tidy]))
        }
    }

    pub(super) fn heal(&mut self) -> Verdict {
        self.relieve();
        self.poll();
        self.give_up_losses()?;
        let fs = self.fs();
        fs.store().rebuild()?;
        // A successor has suffered with its member, and a scrub may have passed what has rotted since.
        self.finish_jobs()?;
        fs.store().rebuild()?;
        fs.index().checkpoint()?;
        if self.promise.is_damaged {
            let scrub = fs.store().scrub()?;
            ensure(scrub.lost_bytes == 0, || format!("{scrub:?}"))?;
            fs.index().checkpoint()?;
        }
        self.finish_changes()?;
        let status = fs.store().status();
        ensure(status.state == PoolState::Healthy && status.can_lose == self.parity(), || {
            format!("{status:?}")
        })?;
        self.collect_moments();
        self.forget_successors();
        self.promise.ledger.note_caught_up();
        (self.promise.is_damaged, self.promise.is_full) = (false, false);
        self.save(|fs| fs.store().reclaim())?;
        (self.promise.states, self.promise.synced) = (vec![self.state().clone()], 0);
        self.promise.undone.clear();
        self.check_for_litter()
    }

    /// Nothing that a crash or an absence left behind may take up space for good.
    fn check_for_litter(&self) -> Verdict {
        let (segments, Shape(data, parity)) =
            (self.fs().store().segments().len(), self.promise.roster.shape());
        let mut shards = 0;
        for Home { path, .. } in self.promise.homes.iter().flatten() {
            let names = self.host.names(path);
            let count = |prefix| names.iter().filter(|name| name.starts_with(prefix)).count();
            shards += count("shard");
            let is_tidy = count("shard") <= segments && [count("root"), count("tmp")] == [1, 0];
            ensure(is_tidy, || format!("with {segments} segments, {} holds {names:?}", path.display()))?;
        }
        ensure(shards == segments * (data + parity), || format!("{segments} segments have {shards} shards"))
    }
}
