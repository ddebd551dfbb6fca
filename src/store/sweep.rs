//! Deleting from members. Nothing else in the store does, and nothing is deleted until its successor is as safe.
//!
//! A name is proposed when it leaves the catalog, or when a listing finds it. It is deleted only with a
//! [`Dispensable`], which only `proof` can construct.

mod proof;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::catalog::{Catalog, Obsolete};
use super::space::Budget;
use crate::format::{FileName, MAX_MEMBERS};
use crate::member::{self, Directory, Member, Patience, Session};
use crate::pool::Pool;
use proof::{Dispensable, Judge, Proposal, Ruling};

/// More than this is found again by listing the member.
const MAX_PROPOSED_FILES: usize = 16 << 10;
/// Short jobs keep a long run of deletions from looking like a hang.
const DELETIONS_PER_JOB: usize = 16;
/// What is not deleted by then goes in the background, or at the next mount.
const MAX_WAIT: Duration = Duration::from_secs(2);

/// What may be garbage on one member. It holds for one session, since the next may be in another directory.
struct Garbage {
    member: Arc<Member>,
    session: Session,
    proposed: Mutex<Vec<Proposal>>,
    /// There may be garbage that is not proposed.
    needs_listing: AtomicBool,
    /// The last listing passed over shards that a member which is away may account for.
    has_orphans: AtomicBool,
    /// Shards that were proposed, and kept for the member's older state.
    kept: Mutex<Vec<FileName>>,
    deleting: Mutex<()>,
}

impl Garbage {
    fn new(member: &Arc<Member>, session: Session) -> Self {
        let (proposed, has_orphans, kept, deleting) = Default::default();
        Self {
            member: member.clone(),
            session,
            proposed,
            needs_listing: AtomicBool::new(true),
            has_orphans,
            kept,
            deleting,
        }
    }

    fn propose_freed(&self, names: Vec<FileName>) {
        self.propose(names.into_iter().map(|name| Proposal { name, was_found: false }));
    }

    fn propose(&self, proposals: impl IntoIterator<Item = Proposal>) {
        let mut proposed = self.proposed.lock();
        proposed.extend(proposals);
        if proposed.len() > MAX_PROPOSED_FILES {
            proposed.truncate(MAX_PROPOSED_FILES);
            self.list_again();
        }
    }

    fn has_proposals(&self) -> bool {
        !self.proposed.lock().is_empty()
    }

    fn take_some(&self) -> Vec<Proposal> {
        let mut proposed = self.proposed.lock();
        let rest = proposed.len().saturating_sub(DELETIONS_PER_JOB);
        proposed.split_off(rest)
    }

    fn keep(&self, name: FileName) {
        let mut kept = self.kept.lock();
        if kept.len() < MAX_PROPOSED_FILES {
            kept.push(name);
        }
    }

    fn list_again(&self) {
        self.needs_listing.store(true, Relaxed);
    }
}

pub struct Sweeper {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
    by_slot: Mutex<[Option<Arc<Garbage>>; MAX_MEMBERS]>,
}

impl Sweeper {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, budget: &Arc<Budget>) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            budget: budget.clone(),
            by_slot: Mutex::default(),
        }
    }

    /// Proposes files that have left the catalog. A member that is away is listed when it is back.
    pub fn delete_later(self: &Arc<Self>, obsolete: Obsolete) {
        if obsolete.is_empty() {
            return;
        }
        obsolete.to_list.slots().for_each(|slot| self.garbage(&self.pool.members.get(slot)).list_again());
        for member in self.pool.members.online() {
            let garbage = self.garbage(&member);
            garbage.propose_freed(obsolete.names_on(member.slot));
            self.start_deleting(garbage);
        }
    }

    /// Has a member's garbage found by a listing, at its next poll.
    pub fn list_again(&self, member: &Member) {
        self.by_slot.lock()[member.slot.index()].as_ref().inspect(|garbage| garbage.list_again());
    }

    /// Finds a member's garbage, and starts deleting it. Call it on the member's queue.
    pub fn sweep(self: &Arc<Self>, member: &Arc<Member>, directory: &Directory) -> io::Result<()> {
        if !self.pool.members.is_current(member) {
            return Ok(());
        }
        let (garbage, is_short_of_room) = (self.garbage(member), self.is_short_of_room(member));
        if self.holds_older_state(member) {
            self.catalog.give_up_older_state(member, |contents| {
                Judge { pool: &self.pool, contents, member, is_short_of_room }.may_give_up_older_state()
            });
        }
        let holds_older_state = self.holds_older_state(member);
        if !holds_older_state || is_short_of_room {
            let kept = std::mem::take(&mut *garbage.kept.lock());
            garbage.propose_freed(kept);
        }
        if !holds_older_state && self.judge(member, |judge| judge.is_newest_state_safe()) {
            garbage.propose_freed(member.temporaries.take_useless());
            if garbage.needs_listing.swap(false, Relaxed)
                || garbage.has_orphans.load(Relaxed) && self.judge(member, |judge| judge.may_delete_orphans())
            {
                let files =
                    directory.audit()?.into_iter().filter(|name| !matches!(name, FileName::Temporary(_)));
                let mut found: Vec<_> = files.map(|name| Proposal { name, was_found: true }).collect();
                garbage.has_orphans.store(false, Relaxed);
                self.judge(member, |judge| {
                    found.retain(|&proposal| {
                        let ruling = judge.rule_on(proposal);
                        garbage.has_orphans.fetch_or(matches!(ruling, Ruling::Orphan), Relaxed);
                        matches!(ruling, Ruling::Delete(_))
                    })
                });
                garbage.propose(found);
            }
        }
        self.start_deleting(garbage);
        Ok(())
    }

    /// Waits a while for the members that keep pace to delete what is proposed.
    pub fn finish(self: &Arc<Self>) {
        let mut members = self.pool.members.prompt();
        let deadline = Instant::now() + MAX_WAIT.min(self.pool.options.timeout);
        while !members.is_empty()
            && self.pool.quorum.may_write()
            && let Some(left) = deadline.checked_duration_since(Instant::now())
        {
            let job = |member: &Arc<Member>| {
                let (sweeper, garbage) = (Arc::downgrade(self), self.garbage(member));
                (member.queue.clone(), move || {
                    let _deleting = garbage.deleting.lock();
                    sweeper.upgrade().is_some_and(|sweeper| sweeper.delete_some(&garbage))
                        && garbage.has_proposals()
                })
            };
            let mut has_more =
                member::gather(members.iter().map(job).collect(), Patience::Limited(left)).into_iter();
            members.retain(|_| has_more.next() == Some(Some(true)));
        }
    }

    /// Each session starts with no proposals, and with a listing due.
    fn garbage(&self, member: &Arc<Member>) -> Arc<Garbage> {
        let session = member.session();
        let mut by_slot = self.by_slot.lock();
        let known = &mut by_slot[member.slot.index()];
        // It may hold the last reference to a member, and closing that can hang.
        let _dropped_outside_the_lock = known.take_if(|garbage| garbage.session != session);
        let garbage = known.get_or_insert_with(|| Arc::new(Garbage::new(member, session))).clone();
        drop(by_slot);
        garbage
    }

    fn judge<T>(&self, member: &Member, ask: impl FnOnce(&Judge<'_>) -> T) -> T {
        let is_short_of_room = self.is_short_of_room(member);
        self.catalog.read(|contents| ask(&Judge { pool: &self.pool, contents, member, is_short_of_room }))
    }

    fn holds_older_state(&self, member: &Member) -> bool {
        self.catalog.read(|contents| contents.roots.older_state(member.slot).is_some())
    }

    fn is_short_of_room(&self, member: &Member) -> bool {
        member.is_full() || self.budget.space().free_bytes < 2 * self.pool.shape.segment_bytes
    }

    fn start_deleting(self: &Arc<Self>, garbage: Arc<Garbage>) {
        if !garbage.has_proposals() || garbage.deleting.is_locked() {
            return;
        }
        let sweeper = Arc::downgrade(self);
        garbage.member.queue.clone().submit(move || {
            let Some(sweeper) = sweeper.upgrade() else { return };
            let Some(deleting) = garbage.deleting.try_lock() else { return };
            let may_go_on = sweeper.delete_some(&garbage);
            drop(deleting);
            if may_go_on {
                sweeper.start_deleting(garbage);
            }
        });
    }

    /// Returns whether deleting is possible now. The caller holds `deleting`.
    fn delete_some(&self, garbage: &Garbage) -> bool {
        let member = &*garbage.member;
        let Some((proofs, needed)) = self.judge(member, |judge| self.prove(judge, garbage)) else {
            return false;
        };
        if !needed.is_empty() {
            self.catalog.restore_spares(member, garbage.session, &needed);
        }
        let deleted = member.operate(|directory| {
            // The proofs are about one directory, and another may take its place at any moment.
            let proofs = if member.session() == garbage.session { proofs } else { Vec::new() };
            proofs.into_iter().try_for_each(|proof| proof.delete(directory))
        });
        if deleted.is_err() {
            garbage.list_again();
        }
        deleted.is_ok()
    }

    /// Takes some proposals, and returns those that can be deleted and those that are needed after all. `None` if
    /// nothing can be deleted now.
    fn prove(&self, judge: &Judge<'_>, garbage: &Garbage) -> Option<(Vec<Dispensable>, Vec<FileName>)> {
        let Judge { contents, member, .. } = *judge;
        let is_same_directory = self.pool.members.is_current(member) && member.session() == garbage.session;
        if !self.pool.quorum.may_write() || !is_same_directory || !judge.is_newest_state_safe() {
            return None;
        }
        let (mut proofs, mut needed) = (Vec::new(), Vec::new());
        for proposal @ Proposal { name, was_found } in garbage.take_some() {
            match judge.rule_on(proposal) {
                Ruling::Delete(proof) => {
                    proofs.push(proof);
                    continue;
                }
                Ruling::OfOlderState if !was_found && matches!(name, FileName::Shard { .. }) => {
                    garbage.keep(name)
                }
                Ruling::Orphan => garbage.has_orphans.store(true, Relaxed),
                Ruling::OfOlderState => {}
                Ruling::Needed => needed.push(name),
            }
            if contents.roots.older_state(member.slot).is_some() {
                garbage.list_again();
            }
        }
        Some((proofs, needed))
    }
}
