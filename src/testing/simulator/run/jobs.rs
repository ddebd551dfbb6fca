//! Replacements and scrubs: whole ones, and those that go on in the background and from mount to mount.
//!
//! A job that goes on by itself excuses no loss: only the command that begins or joins it tells the ledger anything.

use super::Run;
use crate::store::Store;
use crate::testing::disk::SimHost;
use crate::testing::simulator::harm::Home;
use crate::testing::simulator::{Verdict, ensure};

type Replace = fn(&Store, &std::path::Path, &std::path::Path) -> crate::store::Result<()>;

impl Run {
    /// Gives `replace` the replacement that is under way, or else a new one.
    pub(super) fn replace(&mut self, replace: Replace) -> Verdict {
        // A replace may fail cleanly when members are full or all are failing.
        if !self.promise.ledger.owes_everything() || self.promise.is_full {
            return Ok(());
        }
        let slot = match self.promise.moving.filter(|_| self.is_replacing()) {
            Some(slot) if self.promise.homes[slot].iter().any(Home::is_away) => return Ok(()),
            Some(slot) => slot,
            None => {
                let mut slots = self.slots();
                slots.retain(|&slot| !self.promise.roster.leaving.contains(slot));
                let slot = slots[self.rng.usize(..slots.len())];
                self.promise.homes[slot].push(Home::new(SimHost::path(self.rng.usize(100..1 << 30))));
                slot
            }
        };
        self.promise.moving = Some(slot);
        let homes = &self.promise.homes[slot];
        let (old, new) = (homes[0].path.clone(), homes[homes.len() - 1].path.clone());
        self.story.push(format!("slot {slot} by {}", new.display()));
        // What is left behind in a member that is away is not there for the pool any more.
        if self.promise.ledger.away().contains(slot) {
            self.promise.ledger.note_wiped(slot);
        }
        Ok(replace(self.fs().store(), &old, &new)?)
    }

    pub(super) fn advance_jobs(&mut self) -> Verdict {
        // A scrub regenerates what is missing.
        self.allow_for_rebuilding();
        self.unless_excused(self.fs().store().advance_jobs()).map(drop)
    }

    pub(super) fn finish_jobs(&mut self) -> Verdict {
        while self.fs().store().advance_jobs()? {}
        self.collect_moments();
        self.follow_members();
        let status = self.fs().store().progress();
        let is_idle = status.copy.is_none() && status.scrub.as_ref().is_none_or(|scrub| !scrub.running);
        ensure(is_idle, || format!("a job does not end: {status:?}"))
    }

    pub(super) fn is_replacing(&self) -> bool {
        self.fs().store().progress().copy.is_some()
    }

    /// Forgets the paths that successors have taken over from. Collect the moments first.
    pub(super) fn follow_members(&mut self) {
        self.follow_removals();
        let Some(fs) = self.fs.as_ref().filter(|_| self.promise.moving.is_some()) else { return };
        for member in fs.store().progress().members {
            let homes = &mut self.promise.homes[usize::from(member.slot)];
            if homes[0].path.to_str() != member.path.as_deref() {
                homes.retain(|home| home.path.to_str() == member.path.as_deref());
            }
        }
    }

    /// Checks that a mount has found each member at one of its paths, and counts the jobs that it goes on with.
    pub(super) fn find_members(&mut self) -> Verdict {
        let status = self.fs().store().progress();
        for member in &status.members {
            let homes = &self.promise.homes[usize::from(member.slot)];
            let is_home = homes.iter().any(|home| home.path.to_str() == member.path.as_deref());
            ensure(is_home, || format!("a member strayed: {member:?}"))?;
        }
        self.follow_members();
        match status.copy {
            Some(copy) => self.tally.resumed_replacements += u64::from(copy.copied_bytes > 0),
            None => self.forget_successors(),
        }
        let is_resumed = status.scrub.is_some_and(|scrub| scrub.running && scrub.checked_bytes > 0);
        self.tally.resumed_scrubs += u64::from(is_resumed);
        Ok(())
    }

    /// Call it once a root without a replacement is durable.
    pub(super) fn forget_successors(&mut self) {
        self.promise.homes.iter_mut().for_each(|homes| homes.truncate(1));
        self.promise.moving = None;
    }
}
