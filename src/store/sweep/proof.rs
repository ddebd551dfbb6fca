//! The rules for deleting a file from a member. A [`Dispensable`] is proof that, at that moment:
//!
//! - nothing in the catalog needs the file;
//! - the root, pages and journal that do without it are on this member, or on more than can be lost;
//! - it is no shard that an earlier mount left behind, unless every member is here or room is short;
//! - it is no part of an older state that the member came with, unless that state has been given up. That takes
//!   a newest state which is whole, and a member that holds all of it, or is short of room and lacks no spare. Until
//!   then, a member that is short of room gives up only the segments that users have emptied in this mount.
//!
//! A member that has been removed is emptied all at once or not at all, when the others are whole without it.

use std::io;

use crate::format::FileName;
use crate::member::{Directory, Member};
use crate::pool::{Pool, Safeguard};
use crate::store::catalog::Contents;

/// Proof that a file can be deleted from a member.
pub struct Dispensable(FileName);

impl Dispensable {
    pub fn name(&self) -> FileName {
        self.0
    }

    pub fn delete(self, directory: &Directory) -> io::Result<()> {
        directory.remove(self.0)
    }
}

pub enum Ruling {
    Delete(Dispensable),
    /// The newest state has no use for it, but the member's older state may have.
    OfOlderState,
    /// An earlier mount left it behind, and a member that is away may have the commit that refers to it.
    Orphan,
    Needed,
}

/// A file that may be garbage.
#[derive(Clone, Copy)]
pub struct Proposal {
    pub name: FileName,
    /// A listing found it. Otherwise this mount has freed it.
    pub was_found: bool,
}

/// Applies the rules to one member, while the catalog stands still.
pub struct Judge<'a> {
    pub pool: &'a Pool,
    pub contents: &'a Contents,
    pub member: &'a Member,
    pub is_short_of_room: bool,
}

impl Judge<'_> {
    fn has_root(&self) -> bool {
        self.contents.roots.holders().contains(self.member.slot.index())
    }

    /// Whether some shard exists only as spares on other members, which are so few that all could be lost. This
    /// member's old journal may then be the safest copy of its bytes.
    fn lacks_a_spare(&self) -> bool {
        let (contents, slot) = (self.contents, self.member.slot);
        let is_here =
            |id| contents.inventory.segment(id).is_some_and(|(_, own)| own.intact().contains(slot.index()));
        contents.spares.iter().any(|(id, home, holders)| {
            !(contents.is_at_home(id, home) || home == slot && is_here(id))
                && self.pool.if_too_few(holders).is_some_and(|holders| !holders.contains(slot.index()))
        })
    }

    /// A member that is away may have commits that the others have lost, so until it is back the shards that
    /// earlier mounts left behind may be live.
    pub fn may_delete_orphans(&self) -> bool {
        let here = self.pool.members.online_slots().and(self.contents.roots.established());
        self.pool.rule().voters.minus(here).is_empty() || self.is_short_of_room
    }

    pub fn may_give_up_older_state(&self) -> bool {
        let keeps = |safeguard| self.pool.options.keeps(safeguard);
        let (contents, slot) = (self.contents, self.member.slot);
        // If it lacked files, the others may have lost them too, which only the check of their buckets shows.
        let was_behind = contents.roots.older_state(slot).is_some_and(|older| older.was_behind);
        let is_whole =
            || if was_behind { contents.is_known_to_be_whole() } else { !contents.lacks_live_data() };
        let has_caught_up = contents.inventory.missing_bytes(slot) == 0
            && self.has_root()
            && (!was_behind || contents.unchecked.of(slot).is_empty());
        !keeps(Safeguard::KeepOlderState)
            || ((has_caught_up || self.is_short_of_room) && !self.lacks_a_spare()
                || !keeps(Safeguard::FillBeforeSwitch))
                && is_whole()
    }

    /// Whether what it came with in its buckets may go. That may be part of an older state too, though the listing
    /// at its admission could not show it.
    pub fn may_sweep_leftovers(&self) -> bool {
        self.may_delete_orphans() && self.contents.is_known_to_be_whole()
    }

    /// Whether the root, its pages and the journal would outlive whatever an older root on this member would.
    pub fn is_newest_state_safe(&self) -> bool {
        let (contents, slot, rule) = (self.contents, self.member.slot.index(), self.pool.rule());
        if !self.pool.options.keeps(Safeguard::FillBeforeSwitch) {
            return self.has_root();
        }
        // A full member may never get the root unless it deletes first.
        (self.has_root() || self.member.is_full() && !rule.is_too_few(contents.roots.holders()))
            // Pages that no member has are lost, and waiting for them would keep nothing.
            && contents.inventory.page_items().all(|(_, copies)| copies.held.contains(slot) || copies.held.is_empty() || !rule.is_too_few(copies.held))
            && contents.journals.files().iter().all(|file| file.only_on.is_none_or(|holders| holders.contains(slot)))
    }

    /// Proofs for all the `files` of a member that has been removed, or none if any may still be of use. Its label
    /// and its ballast are left to the caller.
    pub fn rule_on_departed(&self, files: &[FileName]) -> Option<Vec<Dispensable>> {
        let is_spent = |&name: &FileName| {
            name.segment().is_none()
                || matches!(self.rule_on(Proposal { name, was_found: true }), Ruling::Delete(_))
        };
        let is_safe =
            self.contents.is_settled() && !self.contents.lacks_live_data() && files.iter().all(is_spent);
        let files = files.iter().filter(|name| !matches!(name, FileName::Label | FileName::Ballast(_)));
        is_safe.then(|| files.map(|&name| Dispensable(name)).collect())
    }

    /// The newest state must be safe.
    pub fn rule_on(&self, Proposal { name, was_found }: Proposal) -> Ruling {
        let is_garbage = match name {
            // Only those that were found useless are proposed.
            FileName::Temporary(..) => true,
            // A member keeps its own root, and the counter that it knows, until it has newer ones.
            FileName::Root { .. } | FileName::Claim(_) if !self.has_root() => false,
            _ => self.contents.is_garbage(self.member.slot, name),
        };
        let is_of_older_state =
            self.contents.roots.older_state(self.member.slot).is_some_and(|older| match name {
                FileName::Shard { segment, .. } => {
                    was_found || Some(segment) <= older.last_segment && !self.is_short_of_room
                }
                _ if name.epoch() != Some(self.pool.epoch) => true,
                FileName::Pages { number, .. } | FileName::Journal { number, .. } => {
                    number.0 <= older.last_number
                }
                FileName::Root { generation, .. } => generation <= older.last_generation,
                _ => true,
            });
        let is_orphan =
            was_found && matches!(name, FileName::Shard { epoch, .. } if epoch != self.pool.epoch);
        match (is_garbage, is_of_older_state) {
            (false, _) => Ruling::Needed,
            (true, true) => Ruling::OfOlderState,
            (true, false) if is_orphan && !self.may_delete_orphans() => Ruling::Orphan,
            (true, false) => Ruling::Delete(Dispensable(name)),
        }
    }
}
