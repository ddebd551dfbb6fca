//! Crashing, losing members, mounting again, and holding what is found to the promise.

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use super::{Action, Run};
use crate::fs::Fs;
use crate::store::{self, Options, StateChoice};
use crate::testing::simulator::found::Found;
use crate::testing::simulator::harm::{self, Harm};
use crate::testing::simulator::model::State;
use crate::testing::simulator::roster::Request;
use crate::testing::simulator::{Failure, Verdict, ensure};

impl Run {
    pub(super) fn crash_in(&mut self, action: &Action) -> Verdict {
        let (earlier, was_recording_all) =
            (self.moments.len(), std::mem::replace(&mut self.is_recording_all, true));
        self.perform(action)?;
        self.is_recording_all = was_recording_all;
        let moments = self.moments.split_off(earlier);
        let count = moments.len();
        if let Some((at, moment)) = self.rng.choice(moments.into_iter().enumerate()) {
            self.story.push(format!("back to moment {} of {count}", at + 1));
            (self.host, self.promise) = moment;
        }
        self.crash(false);
        self.mount_after_crash()
    }

    /// Cuts the power or kills the process, and then some members return and some go. A run that `may_end`
    /// mostly loses as many as there are parities, whatever the others have missed.
    pub(super) fn crash(&mut self, may_end: bool) {
        self.unplug();
        let (is_kill, seed) = (self.rng.u8(..6) == 0, self.rng.u64(..));
        self.story.push(if is_kill { "killed" } else { "power cut" }.into());
        self.host = if is_kill { self.host.after_kill(seed) } else { self.host.after_power_cut(seed) };
        let (slots, parity) = (self.slots(), self.parity());
        let is_outage = self.promise.ledger.gone().len() > parity;
        for &slot in &slots {
            if is_outage || self.rng.bool() {
                self.relieve_slot(slot);
            }
            if !is_kill && self.rng.u8(..24) == 0 {
                let names = harm::undo_renames(&self.host, &self.promise.homes[slot][0].path, &mut self.rng);
                self.story.push(format!("slot {slot} lost the names {names:?}"));
            }
        }
        self.note_returns();
        let most = if may_end && self.rng.u8(..4) > 0 { parity } else { self.rng.usize(..parity) };
        for _ in 0..4 * most {
            let harm = self.rng.choice([Harm::Delete, Harm::Unmount]).unwrap();
            let slot = slots[self.rng.usize(..slots.len())];
            if self.promise.ledger.gone().len() < most && (may_end || self.can_bear(harm, slot)) {
                self.inflict(harm, slot);
            }
        }
    }

    pub(super) fn mount_after_crash(&mut self) -> Verdict {
        if self.rng.u8(..16) == 0 {
            self.mount_read_only()?;
        }
        self.mount()
    }

    pub(super) fn unplug(&mut self) {
        if let Some(fs) = self.fs.take() {
            let status = fs.store().progress();
            self.tally.decoded_bytes += status.decoded_bytes;
            self.tally.moved_bytes += status.rebalance.map_or(0, |moves| moves.moved_bytes);
            fs.abandon();
        }
    }

    /// The members, in any order. Those whose addition is in doubt are left for the pool to find.
    pub(super) fn paths(&mut self) -> Vec<PathBuf> {
        let homes = match self.promise.roster.in_doubt {
            Some(Request::Add(first)) => &self.promise.homes[..first],
            _ => &self.promise.homes,
        };
        let mut paths: Vec<_> = homes.iter().filter_map(|homes| Some(homes.first()?.path.clone())).collect();
        self.rng.shuffle(&mut paths);
        paths
    }

    /// Checks that the pool is in one of the promised states, and returns which.
    fn open(&mut self, mut options: Options) -> Verdict<(Arc<Fs>, usize)> {
        let paths = self.paths();
        let mut has_waited = false;
        let fs = loop {
            match Fs::open(self.host.clone(), &paths, options.clone()) {
                // A writing mount must make its copies of the journal, so it may have to wait for space.
                Err(store::Error::NoSpace) if self.promise.is_full && !options.read_only && !has_waited => {
                    self.story.push("no space to mount".into());
                    has_waited = true;
                    self.collect_moments();
                    self.relieve();
                }
                Err(store::Error::OlderStateIsWhole { .. })
                    if options.state.is_none() && !self.promise.ledger.owes_everything() =>
                {
                    self.story.push("chose the newest state".into());
                    options.state = Some(StateChoice::Newest);
                }
                opened => break opened?,
            }
        };
        let synced = self.promise.synced;
        let position = synced + self.judge(&fs, &self.promise.states[synced..])?;
        Ok((fs, position))
    }

    /// Requires one of `states`, with its owed bytes, and returns which.
    pub(super) fn judge(&self, fs: &Fs, states: &[Rc<State>]) -> Verdict<usize> {
        let found = Found::read(fs)?;
        let position = found.position_in(states)?;
        found.check_owed(fs, &states[position], self.state(), &self.promise.ledger)?;
        Ok(position)
    }

    fn mount_read_only(&mut self) -> Verdict {
        self.story.push("mounted read-only".into());
        self.open(Options { read_only: true, ..self.options.clone() })?.0.close()?;
        ensure(self.host.changes() == 0, || "a read-only mount wrote".into())
    }

    pub(super) fn mount(&mut self) -> Verdict {
        self.host.record_moments(if self.is_recording_all { Some(1) } else { self.cut_one_in });
        self.note_returns();
        let (fs, position) = self.open(self.options.clone())?;
        self.collect_moments();
        self.tally.rolled_back += u64::from(position + 1 < self.promise.states.len());
        self.promise.undone.extend(self.promise.states.drain(position + 1..).map(|state| (position, state)));
        self.promise.used_inodes.extend(self.promise.states[position].inodes());
        fs.audit();
        self.fs = Some(fs);
        self.find_changes()?;
        self.find_members()?;
        self.save(|fs| fs.store().commit())
    }

    /// All who had some change may be gone, and the changes after it depend on it. What came before must still
    /// be there to extract, in the newest state that is left or in an older one.
    pub(super) fn salvage(&mut self) -> Verdict {
        let synced = &self.promise.states[..=self.promise.synced];
        let oldest =
            synced[1..].iter().take_while(|state| self.promise.ledger.is_owed(state.last_change)).count();
        // Members that were away at a crash may still have a change that it undid.
        let undone = self.promise.undone.iter().filter(|(fork, _)| *fork >= oldest).map(|(_, state)| state);
        let states: Vec<_> = self.promise.states[oldest..].iter().chain(undone).cloned().collect();
        let mut complaints = Vec::new();
        for state in [StateChoice::Newest, StateChoice::Older] {
            let options =
                Options { read_only: true, salvage: true, state: Some(state), ..self.options.clone() };
            let opened = Fs::open(self.host.clone(), &self.paths(), options).map_err(Failure::from);
            let verdict = opened.and_then(|fs| {
                let verdict = self.judge(&fs, &states);
                fs.abandon();
                verdict
            });
            match verdict {
                Ok(_) => return Ok(()),
                Err(Failure(what)) => complaints.push(format!("{state:?}: {what}")),
            }
        }
        Err(Failure(format!("nothing can be salvaged from state {oldest} on. {}", complaints.join("; "))))
    }
}
