//! Writing to the members, which needs a quorum of them online.
//!
//! A write goes to every member online and succeeds once a quorum has it. The rest have dropped out by then, or
//! are full, and get the file when they can take it.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::{Ack, Lifecycle, Members, Options, Signal};
use crate::error::{Absence, Error, Failure, Result};
use crate::format::SlotSet;
use crate::member::{self, Directory, Interference, Member, Patience, State};

const ATTEMPTS: usize = 4;

/// Something to do in a member's directory, on that member's queue.
pub trait Write: Fn(&Member, &Directory) -> io::Result<()> + Send + Sync + 'static {}

impl<F: Fn(&Member, &Directory) -> io::Result<()> + Send + Sync + 'static> Write for F {}

pub struct Outcome {
    pub acks: Vec<Ack>,
    /// Set unless every member took the write.
    pub error: Option<Error>,
}

pub struct Quorum {
    /// Notified when some member should be polled soon.
    pub trouble: Arc<Signal>,
    members: Arc<Members>,
    lifecycle: Arc<Lifecycle>,
    timeout: Duration,
    has_threads: bool,
    /// Polls the members, for when no thread does.
    poll: OnceLock<Box<dyn Fn() + Send + Sync>>,
    /// Since when too few members have been online.
    lost_at: Mutex<Option<Instant>>,
    /// Shared by whoever adds a shard or a page file.
    gate: RwLock<()>,
}

impl Quorum {
    pub fn new(members: Arc<Members>, lifecycle: Arc<Lifecycle>, options: &Options) -> Self {
        Self {
            trouble: Arc::default(),
            members,
            lifecycle,
            timeout: options.timeout,
            has_threads: options.background,
            poll: OnceLock::new(),
            lost_at: Mutex::new(None),
            gate: RwLock::new(()),
        }
    }

    /// Says how [`Self::wait`] can have the members polled while no thread is doing that.
    pub fn poll_with(&self, poll: impl Fn() + Send + Sync + 'static) {
        assert!(self.poll.set(Box::new(poll)).is_ok(), "a pool has one monitor");
    }

    pub fn is_met(&self) -> bool {
        let is_met = self.members.rule().is_met_by(self.members.online_slots());
        if is_met {
            *self.lost_at.lock() = None;
        }
        is_met
    }

    pub fn may_write(&self) -> bool {
        self.lifecycle.has_started() && self.lifecycle.check_writable().is_ok() && self.is_met()
    }

    /// Checks the labels of the members online, in case they went after their last poll.
    pub fn confirm(&self) -> bool {
        let outcome =
            self.write_on(&self.members.online(), self.patience(), |_, directory| directory.verify());
        self.members.rule().is_met_by(outcome.acks.iter().map(|ack| ack.member.slot.index()).collect())
    }

    /// For asking every member: those that answer after a quorum has are charged for the wait.
    pub fn patience(&self) -> Patience {
        Patience::Full { needed: self.members.rule().size() }
    }

    /// Succeeds once a quorum is online. It waits, up to the timeout, only for members that are still
    /// there and may be back in a moment.
    pub fn wait(&self) -> Result<()> {
        for attempt in 0.. {
            self.lifecycle.check_writable()?;
            if self.is_met() {
                return Ok(());
            }
            let waited = self.lost_at.lock().get_or_insert_with(Instant::now).elapsed();
            let has_monitor = self.has_threads && self.lifecycle.has_started();
            if !has_monitor && attempt < ATTEMPTS {
                self.poll.get().inspect(|poll| poll());
            } else if has_monitor && waited < self.timeout && self.may_be_regained() {
                self.trouble.notify();
                self.lifecycle.pause(Duration::from_millis(50));
            } else {
                break;
            }
        }
        Err(self.too_few_members())
    }

    pub fn may_be_regained(&self) -> bool {
        let is_hopeful = |member: &Member| match member.state() {
            State::Online { .. } | State::Disturbed(Interference::Disturbed) => true,
            State::Failing(_) | State::Denied(_) => member.is_open(),
            _ => false,
        };
        self.members.rule().is_met_by(self.members.slots_where(is_hopeful))
    }

    pub fn too_few_members(&self) -> Error {
        let rule = self.members.rule();
        let members = self.members.among(rule.voters);
        let absent = members.iter().filter(|member| !member.is_online());
        let absent = absent
            .map(|member| Absence { path: member.name(), why: member.state().describe(&member.record()) });
        Failure::TooFewOnline { members: members.len(), needed: rule.size(), absent: absent.collect() }.into()
    }

    /// Why too few members took a write.
    pub fn too_few_copies(&self) -> Error {
        if self.members.full_slots().is_empty() { self.too_few_members() } else { Error::NoSpace }
    }

    /// How many members a frame should be on, when this many could take it.
    pub fn journal_copies(&self, available: usize) -> usize {
        available.min(self.members.rule().copies)
    }

    /// Whether that many of the members online are among these slots.
    pub fn are_enough_for_a_frame(&self, slots: SlotSet) -> bool {
        let voters = self.members.rule().voters;
        slots.and(voters).len() >= self.journal_copies(self.members.online_slots().and(voters).len())
    }

    /// Whether a root or a page file on these slots would have as many copies as it should.
    pub fn are_enough_for_a_root(&self, slots: SlotSet) -> bool {
        self.members.rule().is_met_by(slots) && self.are_enough_for_a_frame(slots)
    }

    /// Runs `add`, which writes a shard or a page file and enters it in the catalog.
    pub fn adding_files<T>(&self, add: impl FnOnce() -> T) -> T {
        let _gate = self.gate.read();
        add()
    }

    /// Runs `action` while nobody is in [`Self::adding_files`].
    pub fn without_new_files<T>(&self, action: impl FnOnce() -> T) -> T {
        let _gate = self.gate.write();
        action()
    }

    /// Runs `write` once on each of `members`. It waits for I/O.
    pub fn write_on(&self, members: &[Arc<Member>], patience: Patience, write: impl Write) -> Outcome {
        let write = Arc::new(write);
        let job = |member: &Arc<Member>| {
            let (member, write) = (member.clone(), write.clone());
            (member.queue.clone(), move || member.operate(|directory| write(&member, directory)))
        };
        let answers = member::gather(members.iter().map(job).collect(), patience);
        let mut outcome = Outcome { acks: Vec::new(), error: None };
        for (member, answer) in members.iter().zip(answers) {
            match answer.unwrap_or_else(|| Err(member::no_answer())) {
                Ok(((), session)) => outcome.acks.push(Ack { member: member.clone(), session }),
                Err(_) if matches!(outcome.error, Some(Error::NoSpace)) => {}
                Err(error) => outcome.error = Some(Error::io(&member.name(), error)),
            }
        }
        if outcome.error.is_some() {
            self.trouble.notify();
        }
        outcome
    }

    /// Like `write_on`, but every one of `members` must take the write.
    pub fn write_on_all(&self, members: &[Arc<Member>], write: impl Write) -> Result<Vec<Ack>> {
        let outcome = self.write_on(members, Patience::Unhurried, write);
        outcome.error.map_or(Ok(outcome.acks), Err)
    }

    /// Runs `write`, which must be safe to repeat, on every member online. Fails unless a quorum takes it.
    pub fn write_everywhere(&self, write: impl Write) -> Result<Vec<Ack>> {
        self.write_preferring(SlotSet::EMPTY, write)
    }

    /// Like `write_everywhere`, but leaves the others out if enough of the `preferred` take the write.
    pub fn write_preferring(&self, preferred: SlotSet, write: impl Write) -> Result<Vec<Ack>> {
        let (write, needed) = (Arc::new(write), self.members.rule().size());
        let write_on = |members: &[Arc<Member>], needed| {
            let write = write.clone();
            self.write_on(members, Patience::Full { needed }, move |member, directory| {
                write(member, directory)
            })
        };
        let mut acks = Vec::new();
        let online = self.members.online_slots();
        if self.are_enough_for_a_root(preferred.and(online)) && !online.minus(preferred).is_empty() {
            self.wait()?;
            acks = write_on(&self.members.among(preferred.and(online)), needed).acks;
            if self.are_enough_for_a_root(self.members.holders(&acks)) {
                return Ok(acks);
            }
        }
        for _ in 0..ATTEMPTS {
            self.wait()?;
            let done = self.members.holders(&acks);
            let mut members = self.members.online();
            members.retain(|member| !done.contains(member.slot.index()));
            let outcome = write_on(&members, needed.saturating_sub(done.len()));
            acks.extend(outcome.acks);
            let holders = self.members.holders(&acks);
            // A full member is not missing, so it is no excuse for having fewer copies than are promised.
            if matches!(outcome.error, Some(Error::NoSpace)) && !self.are_enough_for_a_root(holders) {
                return Err(Error::NoSpace);
            }
            if self.members.rule().is_met_by(holders) {
                return Ok(acks);
            }
        }
        Err(self.too_few_members())
    }
}
