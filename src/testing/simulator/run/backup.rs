//! Backups of members, and a restore of so many that they are a pool of their own.

use super::{Action, Run};
use crate::fs::Fs;
use crate::store::{self, Options, StateChoice};
use crate::testing::simulator::found::Found;
use crate::testing::simulator::harm::Harm;
use crate::testing::simulator::model::Change;
use crate::testing::simulator::{Verdict, ensure};

impl Run {
    pub(super) fn back_up(&mut self) {
        self.promise.homes.iter_mut().flatten().for_each(|home| home.back_up(&self.host));
    }

    /// Whatever a mount then does, the newest state or the backup's must be whole afterwards.
    pub(super) fn restore_many(&mut self) -> Verdict {
        self.mount()?;
        self.save(Fs::close)?;
        self.back_up();
        let backed_up = self.promise.states.len() - 1;
        self.mount()?;
        for _ in 0..self.rng.usize(1..12) {
            let change = Action::Do(Change::pick(&mut self.rng));
            let next =
                self.rng.choice([Action::Do(Change::Remove), Action::Checkpoint, Action::Clean]).unwrap();
            [change, next, Action::Sync].iter().try_for_each(|action| self.perform(action))?;
        }

        let is_under_the_mount = self.rng.u8(..4) == 0;
        if !is_under_the_mount {
            self.unplug();
        }
        let (mut slots, parity) = (self.slots(), self.parity());
        self.rng.shuffle(&mut slots);
        slots.truncate(self.rng.usize((slots.len() - parity).max(parity + 1)..slots.len()));
        slots.iter().for_each(|&slot| self.inflict(Harm::Restore, slot));
        let choice =
            self.rng.choice([None, None, Some(StateChoice::Newest), Some(StateChoice::Older)]).unwrap();
        if !is_under_the_mount && !self.mount_restored(choice)? {
            return self.require_whole(backed_up);
        }
        // More members have lost files than there are parities, so anything may fail.
        for _ in 0..2 {
            let fs = self.fs();
            let outcome =
                fs.maintain().and_then(|()| fs.index().checkpoint()).and_then(|()| fs.store().reclaim());
            self.story.push(format!("{outcome:?}"));
        }
        self.require_whole(backed_up)
    }

    /// Returns false if the mount is refused.
    fn mount_restored(&mut self, state: Option<StateChoice>) -> Verdict<bool> {
        let before = self.host.changes();
        match Fs::open(self.host.clone(), &self.paths(), Options { state, ..self.options.clone() }) {
            Ok(fs) => self.fs = Some(fs),
            Err(error) => {
                self.story.push(format!("with {state:?}: {error}"));
                self.tally.older_states += u64::from(matches!(error, store::Error::OlderStateIsWhole { .. }));
                ensure(self.host.changes() == before, || "a mount that was refused wrote".into())?;
            }
        }
        Ok(self.fs.is_some())
    }

    /// The state at position `oldest`, or a later one, can be read whole.
    fn require_whole(&mut self, oldest: usize) -> Verdict {
        self.unplug();
        self.host = self.host.after_power_cut(self.rng.u64(..));
        self.tally.crash_states += 1;
        let acceptable = self.promise.states[oldest..].to_vec();
        let is_whole = [StateChoice::Newest, StateChoice::Older].into_iter().any(|state| {
            let options =
                Options { read_only: true, salvage: true, state: Some(state), ..self.options.clone() };
            let Ok(fs) = Fs::open(self.host.clone(), &self.paths(), options) else { return false };
            let found = Found::read(&fs);
            fs.abandon();
            found.is_ok_and(|found| found.is_whole() && found.position_in(&acceptable).is_ok())
        });
        ensure(is_whole, || "neither the newest state nor the backup's is whole".into())
    }
}
