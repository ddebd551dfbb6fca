//! The poll that each member gets every second or so, on its own queue.
//!
//! A poll of a healthy member reads only what a local filesystem keeps cached, and writes nothing.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use super::{Admission, Poll, Walker, identify_temporaries};
use crate::error::Result;
use crate::format::{FileName, MAX_MEMBERS, Slot, SlotSet};
use crate::member::{self, Access, Directory, Member, Observation, Patience, PendingPoll, State, Watch};
use crate::pool::{Event, Pool};
use crate::store::catalog::Catalog;
use crate::store::restore::Filler;
use crate::store::space::{Ballast, Budget};
use crate::store::sweep::Sweeper;

/// A member that takes longer than this to find its label is shown as slow.
const STATUS_PATIENCE: Duration = Duration::from_secs(1);
/// `status` waits this long for the rest of a poll. Admitting a hard disk with a cold cache takes longer.
const REPORT_PATIENCE: Duration = Duration::from_millis(150);
const MAX_PENDING_POLLS: usize = 3;
const WAKE_PERIOD: Duration = Duration::from_secs(15);
/// Each poll looks at the time stamps of this many buckets, which gets round 100 TB in three minutes.
const BUCKETS_PER_POLL: usize = 8;

/// How the members answered a poll.
#[derive(Clone, Copy, Default)]
pub struct Answers {
    /// The slots that are online, and did not find their label in time.
    pub slow: SlotSet,
    /// Some member's poll is still going on.
    pub is_unfinished: bool,
}

pub struct Monitor {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
    ballast: Arc<Ballast>,
    filler: Arc<Filler>,
    sweeper: Arc<Sweeper>,
    walker: Arc<Walker>,
    admission: Admission,
    /// When the members were last woken together.
    woken_at: Mutex<Option<Instant>>,
}

impl Monitor {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        budget: &Arc<Budget>,
        ballast: &Arc<Ballast>,
        filler: &Arc<Filler>,
        (sweeper, walker): (&Arc<Sweeper>, &Arc<Walker>),
        admission: Admission,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            budget: budget.clone(),
            ballast: ballast.clone(),
            filler: filler.clone(),
            sweeper: sweeper.clone(),
            walker: walker.clone(),
            admission,
            woken_at: Mutex::new(None),
        }
    }

    /// Starts a routine poll of each member that has none pending, and does not wait for them.
    pub fn step(self: &Arc<Self>) {
        for member in self.pool.members.all() {
            if member.queue.is_stuck() {
                member.queue.leave_out();
            }
            self.announce_change(&member);
            if member.pending_polls() == 0 {
                member.queue.submit(self.job(&member, Poll::Routine, None));
            }
        }
        self.poll_formers();
        self.wake_together();
    }

    /// Polls every member now.
    pub fn poll(self: &Arc<Self>, poll: Poll) {
        let patience = match poll {
            Poll::Forced => self.pool.quorum.patience(),
            _ => Patience::Limited(STATUS_PATIENCE),
        };
        self.poll_within(poll, patience, None);
    }

    /// Polls every member now, but waits for long only to tell whether one hangs.
    pub fn poll_for_status(self: &Arc<Self>) -> Answers {
        let (deadline, mut awaited) = (Instant::now() + STATUS_PATIENCE, self.pool.members.online_slots());
        let (answer, answers) = crossbeam_channel::bounded(2 * MAX_MEMBERS);
        let has_ended = self.poll_within(Poll::Fresh, Patience::Limited(REPORT_PATIENCE), Some(answer));
        while !awaited.is_empty()
            && let Ok(slot) = answers.recv_deadline(deadline)
        {
            awaited = awaited.without(slot.index());
        }
        Answers { slow: awaited, is_unfinished: !has_ended }
    }

    /// Returns whether every poll that was begun has ended.
    fn poll_within(self: &Arc<Self>, poll: Poll, patience: Patience, answer: Option<Sender<Slot>>) -> bool {
        let mut members = self.pool.members.all();
        members.retain(|member| {
            member.pending_polls() < MAX_PENDING_POLLS || member.queue.busy_for() < STATUS_PATIENCE
        });
        let jobs =
            members.iter().map(|member| (member.queue.clone(), self.job(member, poll, answer.clone())));
        let ends = member::gather(jobs.collect(), patience);
        self.poll_formers();
        ends.iter().all(Option::is_some)
    }

    /// Returns when every bucket that may have changed is checked, so that the catalog knows all that is missing.
    pub fn check_buckets(&self) -> Result<()> {
        let job = |member: Arc<Member>| {
            let catalog = self.catalog.clone();
            (member.queue.clone(), move || {
                match member.operate(|directory| directory.find_changed_buckets(usize::MAX)) {
                    Ok((changed, _)) => catalog.doubt_buckets(&member, changed),
                    Err(error) => {
                        log::debug!("the buckets of member {} were not checked: {error}", member.slot.0)
                    }
                }
            })
        };
        member::gather(
            self.pool.members.online().into_iter().map(job).collect(),
            self.pool.quorum.patience(),
        );
        self.walker.finish()
    }

    /// Lets go of the former members that are not needed any more, and looks for the others.
    pub fn poll_formers(self: &Arc<Self>) {
        let unneeded = self.catalog.read(|contents| {
            let is_complete =
                |member: &Member| member.is_online() && contents.inventory.missing_bytes(member.slot) == 0;
            self.pool
                .formers
                .take_unneeded(self.pool.members.slots_where(is_complete).minus(contents.unchecked.slots()))
        });
        unneeded.into_iter().for_each(Member::retire_later);
        for former in self.pool.formers.all().iter().filter(|former| former.pending_polls() == 0) {
            let (monitor, pending) = (Arc::downgrade(self), PendingPoll::new(former));
            former.queue.submit(move || {
                let (Some(monitor), former) = (monitor.upgrade(), pending.member()) else { return };
                if let Err(error) = former.poll(|watch| monitor.admission.reopen_former(former, watch)) {
                    log::debug!("a poll of the former member {} failed: {error}", former.slot.0);
                }
            });
        }
    }

    /// A slow call may be a drive spinning up. The others are then woken too, instead of one after another.
    fn wake_together(&self) {
        let (members, mut woken_at) = (self.pool.members.online(), self.woken_at.lock());
        // A member that is briefly busy, as with its poll, may be answering from a cache and still asleep.
        let is_waiting = |member: &Arc<Member>| member.queue.busy_for() >= STATUS_PATIENCE / 2;
        if !members.iter().any(is_waiting) || woken_at.is_some_and(|at| at.elapsed() < WAKE_PERIOD) {
            return;
        }
        *woken_at = Some(Instant::now());
        for member in members.into_iter().filter(|member| !is_waiting(member)) {
            member.queue.clone().submit(move || {
                if let Err(error) =
                    member.operate(|directory| directory.read_file(FileName::Label, Access::Direct, 1))
                {
                    log::debug!("waking member {} failed: {error}", member.slot.0);
                }
            });
        }
    }

    /// One poll of one member, which sends its slot to `answer` once or twice.
    fn job(
        self: &Arc<Self>,
        member: &Arc<Member>,
        poll: Poll,
        answer: Option<Sender<Slot>>,
    ) -> impl FnOnce() + Send + use<> {
        let (monitor, pending) = (Arc::downgrade(self), PendingPoll::new(member));
        move || {
            let (Some(monitor), member) = (monitor.upgrade(), pending.member()) else { return };
            // Nobody is listening any more if the answer is late.
            let answer = || answer.iter().for_each(|answer| _ = answer.try_send(member.slot));
            // Before any lock: a member that is busy but answers is not slow.
            if member.is_online() && member.operate(Directory::verify).is_ok() {
                answer();
            }
            member.poll(|watch| monitor.poll_member(member, watch, poll));
            monitor.announce_change(member);
            answer();
        }
    }

    fn poll_member(&self, member: &Arc<Member>, watch: &mut Watch, poll: Poll) {
        let changes = self.catalog.change_count();
        if member.is_online() && (poll != Poll::Routine || watch.is_audit_due(changes)) {
            let started = Instant::now();
            watch.note_audit(changes, started, member.operate(Directory::audit).is_ok());
        }
        if !member.is_online() && !self.pool.lifecycle.is_closed() && self.pool.members.is_current(member) {
            // The loss is announced even if the member comes straight back.
            self.announce_change(member);
            self.admission.try_to_admit(member, watch, poll);
        }
        if member.is_online() && self.pool.members.is_current(member) {
            watch.forget_path();
            if let Err(error) = member.operate(|directory| self.maintain(member, directory, watch, poll)) {
                log::debug!("a poll of member {} failed: {error}", member.slot.0);
            }
        }
    }

    /// Measures a member that is online, and gives it what it is due.
    fn maintain(
        &self,
        member: &Arc<Member>,
        directory: &Directory,
        watch: &mut Watch,
        poll: Poll,
    ) -> io::Result<()> {
        self.catalog.doubt_buckets(member, directory.find_changed_buckets(BUCKETS_PER_POLL)?);
        self.ballast.plan(directory)?;
        let has_room = self.budget.measure(member, directory)?
            >= 2 * self.catalog.geometry().file_bytes() as u64 + (1 << 20);
        if member.is_full() && watch.take_write_retry(has_room, poll != Poll::Routine) {
            member.observe(Observation::RoomFound);
            self.catalog.retry_repairs();
        }
        if let State::Online { forbidden: Some(name), .. } = member.state()
            && !directory.read_file(name, Access::Buffered, 1).is_err_and(|error| member::is_denied(&error))
        {
            member.observe(Observation::ReadAllowed);
        }
        // A temporary that cannot be read is kept, and says nothing about the member's own files.
        if let Err(error) = identify_temporaries(&self.pool, &self.catalog, member, true) {
            log::debug!("a temporary of member {} cannot be read: {error}", member.slot.0);
        }
        if self.pool.quorum.may_write() {
            member.temporaries.adopt(directory)?;
            if !self.catalog.read(|contents| contents.synced.contains(member.slot.index())) {
                directory.sync_names()?;
                self.catalog.note_synced(member);
            }
            self.filler.give_root(member, directory)?;
            self.sweeper.delete_later(self.catalog.remove_spent_spares());
            self.sweeper.sweep(member, directory)?;
            directory.keep_ballast(has_room && !member.is_full())?;
        }
        Ok(())
    }

    fn announce_change(&self, member: &Member) {
        if self.pool.lifecycle.is_closed() || !self.pool.members.is_current(member) {
            return;
        }
        let Some(state) = member.take_change() else { return };
        self.pool.options.announce(match state {
            State::Online { .. } => Event::MemberReturned { path: member.name() },
            _ => Event::MemberLost { path: member.name(), reason: state.describe(&member.record()) },
        });
    }
}
