//! The actions that hurt members, within what the pool can bear, and those that mend them.

use std::path::PathBuf;

use super::{Action, Run};
use crate::member::sim::{Fault, SimHost};
use crate::simulator::harm::{self, Harm};
use crate::simulator::model::Change;
use crate::simulator::{Verdict, ensure};
use crate::store::PoolState;

impl Run {
    /// A slot that is impaired already, or that the pool can do without as well.
    pub(super) fn impair(&mut self) -> Option<usize> {
        let impaired = &mut self.promise.impaired;
        let slot = match impaired.len().cmp(&self.shape.1) {
            std::cmp::Ordering::Less => self.rng.usize(..self.promise.homes.len()),
            std::cmp::Ordering::Equal => *self.rng.choice(&*impaired)?,
            std::cmp::Ordering::Greater => return None,
        };
        impaired.insert(slot);
        Some(slot)
    }

    pub(super) fn hurt(&mut self, harm: Harm) {
        if let Some(slot) = self.impair() {
            self.inflict(harm, slot);
        }
    }

    pub(super) fn inflict(&mut self, harm: Harm, slot: usize) {
        self.promise.is_damaged |= harm == Harm::Rot;
        self.promise.is_full |= harm == Harm::Fill;
        for path in &self.promise.homes[slot] {
            self.story.push(harm.inflict(&self.host, path, &mut self.rng));
        }
    }

    /// Any member may miss writes from now on, so none can be spared until the pool has healed.
    fn impair_all(&mut self) -> Vec<PathBuf> {
        self.promise.impaired.extend(0..self.promise.homes.len());
        self.promise.homes.concat()
    }

    pub(super) fn storm(&mut self) {
        self.impair_all().iter().for_each(|path| self.host.set_fault(path, Some(Fault::Flaky)));
    }

    pub(super) fn squeeze(&mut self) {
        self.promise.is_full = true;
        for path in self.impair_all() {
            self.host.set_capacity(&path, self.host.used_bytes(&path) + self.rng.u64(..8) * 4096);
        }
    }

    pub(super) fn outage(&mut self) -> Verdict {
        let mut paths = self.impair_all();
        self.rng.shuffle(&mut paths);
        let (present, absent) = paths.split_at(self.rng.usize(..self.shape.0));
        absent.iter().for_each(|path| self.host.set_mounted(path, false));
        self.is_cut_off = true;
        for _ in 0..4 {
            let change = Change::pick(&mut self.rng);
            let next = self.rng.choice([Action::Sync, Action::Checkpoint, Action::Clean]).unwrap();
            self.perform(&Action::Do(change))?;
            self.perform(&next)?;
        }
        self.is_cut_off = false;
        let listings = |run: &Run| Vec::from_iter(present.iter().map(|path| run.host.names(path)));
        let (status, before) = (self.fs().store().status(), listings(self));
        ensure(status.state == PoolState::Failed, || format!("{status:?}"))?;
        ensure(self.fs().store().rebuild().is_err() && listings(self) == before, || {
            "a failed pool wrote".into()
        })?;
        self.relieve();
        self.fs().store().maintain()?;
        self.perform(&Action::Clean)
    }

    pub(super) fn relieve(&self) {
        self.promise.homes.iter().flatten().for_each(|path| harm::relieve(&self.host, path));
    }

    pub(super) fn heal(&mut self) -> Verdict {
        self.relieve();
        let fs = self.fs();
        fs.store().rebuild()?;
        fs.index().checkpoint()?;
        if self.promise.is_damaged {
            let scrub = fs.store().scrub()?;
            ensure(scrub.lost_bytes == 0, || format!("{scrub:?}"))?;
            fs.index().checkpoint()?;
        }
        let status = fs.store().status();
        ensure(status.state == PoolState::Healthy && status.can_lose == self.shape.1, || {
            format!("{status:?}")
        })?;
        self.collect_moments();
        self.promise.impaired.clear();
        (self.promise.is_damaged, self.promise.is_full) = (false, false);
        self.save(|fs| fs.store().reclaim())?;
        self.check_for_litter()
    }

    /// Nothing that a crash or an absence left behind may take up space for good.
    fn check_for_litter(&self) -> Verdict {
        let segments = self.fs().store().segments().len();
        self.promise.homes.iter().flatten().try_for_each(|path| {
            let names = self.host.names(path);
            let count = |prefix| names.iter().filter(|name| name.starts_with(prefix)).count();
            let is_tidy = [count("shard"), count("root"), count("tmp")] == [segments, 1, 0];
            ensure(is_tidy, || format!("with {segments} segments, {} holds {names:?}", path.display()))
        })
    }

    pub(super) fn replace(&mut self) -> Verdict {
        // A replace may fail cleanly when members are full or all are failing.
        if self.promise.impaired.len() > self.shape.1 || self.promise.is_full {
            return Ok(());
        }
        let (slot, new) =
            (self.rng.usize(..self.promise.homes.len()), SimHost::path(self.rng.usize(100..1 << 30)));
        self.story.push(format!("slot {slot} by {}", new.display()));
        self.promise.homes[slot].push(new.clone());
        self.fs().store().replace(&self.promise.homes[slot][0], &new)?;
        self.collect_moments();
        self.promise.homes[slot] = vec![new];
        Ok(())
    }
}
