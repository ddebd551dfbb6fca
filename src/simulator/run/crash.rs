//! Crashing, losing members, mounting again, and holding what is found to the promise.

use std::sync::Arc;

use super::{Action, Run, options};
use crate::fs::Fs;
use crate::simulator::harm::{self, Harm};
use crate::simulator::model::State;
use crate::simulator::{Failure, Verdict, ensure};
use crate::store::{self, Options};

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
        self.crash()
    }

    pub(super) fn crash(&mut self) -> Verdict {
        self.unplug();
        let (is_kill, seed) = (self.rng.u8(..6) == 0, self.rng.u64(..));
        self.story.push(if is_kill { "killed" } else { "power cut" }.into());
        self.host = if is_kill { self.host.after_kill(seed) } else { self.host.after_power_cut(seed) };
        // Mostly as many members as the pool can bear. A run that goes on keeps some in hand.
        let most = if self.cut_one_in.is_none() && self.rng.u8(..4) > 0 {
            self.shape.1
        } else {
            self.rng.usize(..self.shape.1)
        };
        let spared = self.promise.impaired.clone();
        while self.promise.impaired.len() < most {
            self.impair();
        }
        for slot in self.promise.impaired.clone() {
            match self.rng.u8(..if spared.contains(&slot) { 4 } else { 2 }) {
                _ if spared.len() > self.shape.1 => self.host.set_mounted(&self.promise.homes[slot][0], true),
                0 => self.inflict(Harm::Delete, slot),
                1 => self.inflict(Harm::Unmount, slot),
                2 => self.promise.homes[slot].iter().for_each(|path| harm::relieve(&self.host, path)),
                _ => {}
            }
        }
        if self.rng.u8(..16) == 0 {
            self.mount_read_only()?;
        }
        self.mount()
    }

    pub(super) fn unplug(&mut self) {
        if let Some(fs) = self.fs.take() {
            self.tally.decoded_bytes += fs.store().progress().decoded_bytes;
            fs.abandon();
        }
    }

    /// Names the members in any order, and checks that the pool is in one of the promised states.
    fn open(&mut self, options: Options) -> Verdict<(Arc<Fs>, usize)> {
        let mut paths: Vec<_> = self.promise.homes.iter().map(|homes| homes[0].clone()).collect();
        self.rng.shuffle(&mut paths);
        let fs = match Fs::open(self.host.clone(), &paths, options.clone()) {
            // A writing mount must make its copies of the journal, so it may have to wait for space.
            Err(store::Error::NoSpace) if self.promise.is_full && !options.read_only => {
                self.story.push("no space to mount".into());
                self.relieve();
                Fs::open(self.host.clone(), &paths, options)?
            }
            opened => opened?,
        };
        let (found, states) = (State::observe(&fs)?, &self.promise.states);
        let position = states.iter().rposition(|state| **state == found);
        let complaint =
            || format!("mounted in no state since the last sync, where {}", states[0].difference(&found));
        Ok((fs, position.ok_or_else(|| Failure(complaint()))?))
    }

    fn mount_read_only(&mut self) -> Verdict {
        self.story.push("mounted read-only".into());
        self.open(Options { read_only: true, ..options() })?.0.close()?;
        ensure(self.host.changes() == 0, || "a read-only mount wrote".into())
    }

    pub(super) fn mount(&mut self) -> Verdict {
        self.host.record_moments(if self.is_recording_all { Some(1) } else { self.cut_one_in });
        let (fs, position) = self.open(options())?;
        self.collect_moments();
        self.tally.rolled_back += u64::from(position + 1 < self.promise.states.len());
        self.promise.states.truncate(position + 1);
        self.promise.used_inodes.extend(self.promise.states[position].inodes());
        for (homes, member) in self.promise.homes.iter_mut().zip(fs.store().progress().members) {
            homes.retain(|path| path.to_str() == member.path.as_deref());
            ensure(homes.len() == 1, || format!("a member strayed: {member:?}"))?;
        }
        fs.audit();
        self.fs = Some(fs);
        self.save(|fs| fs.store().commit())
    }
}
