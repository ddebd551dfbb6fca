//! Deleting from members. Nothing else in the store does, and nothing is deleted until its successor is as safe.
//!
//! A name is proposed when it leaves the catalog, or when a listing finds it. It is deleted only with a
//! [`Dispensable`], which only `proof` can construct.

mod garbage;
mod proof;

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::catalog::{Catalog, Obsolete};
use super::space::Budget;
use crate::format::{Bucket, BySlot, FileName};
use crate::member::{self, Directory, Member, Patience};
use crate::pool::Pool;
use crate::text::printable;
use garbage::Garbage;
use proof::{Dispensable, Judge, Proposal, Ruling};

/// A poll lists no further bucket once it has seen this many shards, or as many are waiting to be deleted.
const SHARDS_PER_SWEEP: usize = 1024;
/// What is not deleted by then goes in the background, or at the next mount.
const MAX_WAIT: Duration = Duration::from_secs(2);

pub struct Sweeper {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
    by_slot: Mutex<BySlot<Option<Arc<Garbage>>>>,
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
        self.by_slot.lock()[member.slot].as_ref().inspect(|garbage| garbage.list_again());
    }

    /// Notes that one of a member's buckets has garbage that this mount may not have freed.
    pub fn note_leftovers(&self, member: &Arc<Member>, bucket: Bucket) {
        if self.pool.members.is_current(member) {
            self.garbage(member).note_leftovers(bucket);
        }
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
            garbage.propose_kept();
        }
        if !holds_older_state && self.judge(member, |judge| judge.is_newest_state_safe()) {
            garbage.propose_freed(member.temporaries.take_useless());
            if garbage.take_listing_due(|| self.judge(member, |judge| judge.may_delete_orphans())) {
                self.propose_listed(&garbage, directory.audit()?, true);
            }
            self.sweep_buckets(&garbage, directory)?;
        }
        self.start_deleting(garbage);
        Ok(())
    }

    /// In a bucket that was checked and had no leftovers, all the garbage is what this mount has freed.
    fn sweep_buckets(&self, garbage: &Garbage, directory: &Directory) -> io::Result<()> {
        let (member, mut due) = (&garbage.member, garbage.buckets_to_list());
        if due.is_empty() {
            return Ok(());
        }
        self.judge(member, |judge| {
            let (unchecked, may_sweep) =
                (judge.contents.unchecked.of(member.slot), judge.may_sweep_leftovers());
            due.retain(|bucket| {
                !unchecked.contains(bucket) && (may_sweep || !garbage.has_leftovers(*bucket))
            });
        });
        let mut shards = garbage.proposals();
        for bucket in due {
            if shards >= SHARDS_PER_SWEEP {
                break;
            }
            garbage.note_listed(bucket);
            let mut files = match directory.list_bucket(bucket) {
                Err(error) if member::is_confined(&error) => {
                    log::warn!("{}: {bucket} cannot be swept: {error}", printable(member.name()));
                    continue;
                }
                listed => listed?,
            };
            shards += files.len() + 1;
            // Proposals are taken from the end, so the bucket goes after its shards.
            files.insert(0, FileName::Bucket(bucket));
            self.propose_listed(garbage, files, garbage.has_leftovers(bucket));
        }
        Ok(())
    }

    fn propose_listed(&self, garbage: &Garbage, files: Vec<FileName>, was_found: bool) {
        let files = files.into_iter().filter(|name| !matches!(name, FileName::Temporary(..)));
        let mut found: Vec<_> = files.map(|name| Proposal { name, was_found }).collect();
        self.judge(&garbage.member, |judge| {
            found.retain(|&proposal| match judge.rule_on(proposal) {
                Ruling::Delete(_) => true,
                Ruling::Orphan => {
                    garbage.note_orphan(proposal.name);
                    false
                }
                Ruling::OfOlderState | Ruling::Needed => false,
            })
        });
        garbage.propose(found);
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
                        && garbage.proposals() > 0
                })
            };
            let mut has_more =
                member::gather(members.iter().map(job).collect(), Patience::Limited(left)).into_iter();
            members.retain(|_| has_more.next() == Some(Some(true)));
        }
    }

    /// Returns once every deletion on a member that was decided on before has happened. Only then may a file come
    /// back to it under a name that it had.
    pub fn wait_for_deletions(&self, member: &Arc<Member>) -> io::Result<()> {
        let garbage = self.garbage(member);
        member::ask(&member.queue, move || {
            drop(garbage.deleting.lock());
            Ok(())
        })
    }

    /// Empties the directory of a member that has been removed, and closes it. Returns false if something in it may
    /// still be of use, and all was left. Call it on the member's queue.
    pub fn clear_out(&self, member: &Member) -> io::Result<bool> {
        let clear = |directory: &Directory| {
            let mut files = directory.list_everything()?;
            // A bucket goes after its shards, and a root after what it leads to.
            files.sort_by_key(|name| (name.segment().is_none(), matches!(name, FileName::Root { .. })));
            let Some(proofs) = self.judge(member, |judge| judge.rule_on_departed(&files)) else {
                return Ok(false);
            };
            proofs
                .into_iter()
                .try_for_each(|proof| proof.delete(directory).map(|()| member::note_progress()))?;
            directory.dissolve().map(|()| true)
        };
        let cleared = member.poll(|_| {
            let cleared = member.operate(clear);
            member.detach(member::State::Missing);
            cleared
        });
        cleared.map(|(is_empty, _)| is_empty)
    }

    /// Each session starts with no proposals, and with a listing due.
    fn garbage(&self, member: &Arc<Member>) -> Arc<Garbage> {
        let session = member.session();
        let mut by_slot = self.by_slot.lock();
        let known = &mut by_slot[member.slot];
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
        member.is_full() || self.budget.space().free_bytes < 2 * self.pool.geometry().capacity_bytes() as u64
    }

    fn start_deleting(self: &Arc<Self>, garbage: Arc<Garbage>) {
        if garbage.proposals() == 0 || garbage.deleting.is_locked() {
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
        let names: Vec<_> = proofs.iter().map(Dispensable::name).collect();
        let deleted = member.operate(|directory| {
            // The proofs are about one directory, and another may take its place at any moment.
            let proofs = if member.session() == garbage.session { proofs } else { Vec::new() };
            proofs.into_iter().try_for_each(|proof| proof.delete(directory))
        });
        if deleted.is_err() {
            names.into_iter().for_each(|name| garbage.find_again(name));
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
                Ruling::Orphan => garbage.note_orphan(name),
                Ruling::OfOlderState => garbage.find_again(name),
                Ruling::Needed => needed.push(name),
            }
            if contents.roots.older_state(member.slot).is_some() {
                garbage.list_again();
            }
        }
        Some((proofs, needed))
    }
}
