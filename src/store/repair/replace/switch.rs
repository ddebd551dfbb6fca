//! The end of a replacement: with writers stopped, the last files are copied and a root names the successor.

use std::sync::Arc;

use super::copy::{Copier, Move, is_readable};
use crate::error::{Refusal, Result};
use crate::format::{FileName, MemberRecord, Root};
use crate::member::{Access, Directory, Member};
use crate::pool::{Keep, Pool};
use crate::store::catalog::{Catalog, Contents, Item};
use crate::store::restore::Filler;
use crate::store::space::MAX_JOURNAL_BYTES;
use crate::store::sweep::Sweeper;
use crate::store::watch::Monitor;
use crate::store::write::{Committer, RootTurn, RootWriter, Schedule};
use crate::text::printable;

pub struct Switcher {
    pub pool: Arc<Pool>,
    pub catalog: Arc<Catalog>,
    pub sweeper: Arc<Sweeper>,
    pub filler: Arc<Filler>,
    pub committer: Arc<Committer>,
    pub roots: Arc<RootWriter>,
    pub schedule: Arc<Schedule>,
    pub monitor: Arc<Monitor>,
}

/// Only a command may give a slot to a successor while the member is away.
#[derive(Clone, Copy, PartialEq)]
pub enum Driver {
    Command,
    Thread,
}

impl Switcher {
    pub(super) fn finish(&self, copier: &Copier<'_>, moving: &mut Move, driver: Driver) -> Result<()> {
        self.filler.fill_enough_members()?;
        self.roots.take_turn(|turn| {
            self.committer.without_commits(|| {
                self.pool.quorum.without_new_files(|| {
                    copier.last_pass(moving)?;
                    if driver == Driver::Thread && !moving.old.is_online() {
                        return Err(self.pool.quorum.too_few_members());
                    }
                    self.switch(copier, moving, turn)
                })
            })
        })?;
        self.monitor.poll_formers();
        Ok(())
    }

    /// Copies the journal and the spares, and writes the root that names the successor. Nothing else may be
    /// written meanwhile.
    fn switch(&self, copier: &Copier<'_>, moving: &Move, turn: RootTurn<'_>) -> Result<()> {
        let Move { old, new, .. } = moving;
        // A mount takes the directory with the later incarnation for the member.
        if old.incarnation() > new.incarnation() || !self.pool.members.is_current(old) {
            return Err(Refusal::MemberWasExchanged(old.name()).into());
        }
        self.check_dispensable(copier, moving)?;
        let has_all = self.copy_journal(moving)? && !copier.any_uncopied(moving, |_, _, _| true);
        let has_spares = self.copy_spares(moving)?;

        let mut root = Root::clone(&self.catalog.root());
        root.jobs.replace = None;
        let record = &mut root.members[new.slot.index()];
        // A successor that lacks anything is a stand-in, until a checkpoint finds it complete.
        let is_complete = has_all && record.incarnation == old.incarnation();
        *record = MemberRecord {
            incarnation: if is_complete { new.incarnation() } else { record.incarnation },
            ..new.record()
        };
        // If this fails, a root that names the successor may exist, and must be outranked soon.
        self.schedule.request();
        let acks =
            turn.write(&mut root, self.catalog.read(Contents::filled_slots), std::slice::from_ref(new))?;
        self.catalog.save_replace(None);

        let is_exact_copy = has_all && has_spares && !moving.came_with_root;
        let obsolete = self.catalog.replace_member(new, &new.known_files(), is_exact_copy, root, &acks);
        moving.incomplete.iter().for_each(|&item| _ = self.catalog.note_damaged(item, new));
        self.pool.formers.keep(old.clone(), old.known_files(), Keep::UntilComplete);
        self.sweeper.delete_later(obsolete);
        log::info!("member {} is now {}", printable(old.name()), printable(new.name()));
        Ok(())
    }

    /// Later mounts forget a replaced member's path, so one that might answer must not take a last copy with it.
    fn check_dispensable(&self, copier: &Copier<'_>, moving: &Move) -> Result<()> {
        let unchecked = self.catalog.read(|contents| contents.unchecked.slots());
        let others = self.pool.members.online_slots().without(moving.old.slot.index()).minus(unchecked);
        let holds_last_copy = moving.old.is_open()
            && self.catalog.read(|contents| contents.inventory.short_among(others).next().is_some())
            && copier.any_uncopied(moving, |inventory, item, holding| {
                holding.intact().and(others).len() < inventory.files_needed(item)
            });
        if holds_last_copy { Err(Refusal::HoldsLastCopy(moving.old.name()).into()) } else { Ok(()) }
    }

    /// Returns whether the successor now has every journal file that the old member had.
    fn copy_journal(&self, moving: &Move) -> Result<bool> {
        if !moving.old.is_online() {
            return Ok(false);
        }
        let names: Vec<_> = self
            .catalog
            .read(|contents| contents.journals.held_by(moving.old.slot).map(|file| file.name).collect());
        names.into_iter().try_fold(true, |has_all, name| Ok(has_all && self.copy_file(moving, name)?))
    }

    /// Returns whether the successor now has every spare that the old member had. One that cannot be read has other
    /// copies, and the rebuilder makes up their number.
    fn copy_spares(&self, moving: &Move) -> Result<bool> {
        if !is_readable(&moving.old) {
            return Ok(false);
        }
        let names: Vec<_> = self.catalog.read(|contents| {
            let held =
                contents.spares.iter().filter(|(_, _, holders)| holders.contains(moving.old.slot.index()));
            held.map(|(id, home, _)| contents.inventory.file_name(Item::Segment(id), home)).collect()
        });
        let copy = |name: Option<FileName>| name.map_or(Ok(false), |name| self.copy_file(moving, name));
        names.into_iter().try_fold(true, |has_all, name| Ok(copy(name)? && has_all))
    }

    /// Returns false if the old member cannot give it.
    fn copy_file(&self, moving: &Move, name: FileName) -> Result<bool> {
        let Ok(bytes) = moving.old.read_file(name, 2 * MAX_JOURNAL_BYTES as usize) else { return Ok(false) };
        let install =
            move |_: &Member, directory: &Directory| directory.install(name, &[&bytes], Access::Buffered);
        self.pool.quorum.write_on_all(std::slice::from_ref(&moving.new), install).map(|_| true)
    }
}
