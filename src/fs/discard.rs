//! Removing ranges of files and whole inodes, in steps of bounded size.
//!
//! The operation itself only marks a range as discarded, or an inode as having no links, and that gives
//! the inode a pending record. The steps that follow change nothing that a caller can read. They may be
//! taken by any thread, or by the next mount, and the last one removes the record.

use std::ops::Range;

use super::edit::Edit;
use super::key::{self, Key, Parsed};
use super::record::{Extent, Inode};
use super::{Fs, Ino};
use crate::store::Result;

/// Keys removed in one transaction.
pub const STEP_KEYS: usize = if cfg!(test) { 8 } else { 1024 };

impl Fs {
    /// Makes `range` a hole, and takes the first step. The caller saves the inode.
    pub(super) fn discard(&self, edit: &mut Edit, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let extents = self.extents(inode.ino, &range, STEP_KEYS)?;
        for extent in &extents {
            inode.stored_bytes = inode.stored_bytes.saturating_sub(edit.cut(inode.ino, extent, &range));
        }
        inode.discarding = match extents.get(STEP_KEYS - 1) {
            Some(last) if last.end() < range.end => last.end()..range.end,
            _ => 0..0,
        };
        Ok(())
    }

    /// Takes the next step for a file that the caller has locked.
    pub(super) fn continue_discarding(&self, mut inode: Inode) -> Result<()> {
        let (mut edit, range) = (Edit::default(), inode.discarding.clone());
        self.discard(&mut edit, &mut inode, range)?;
        edit.save(&inode);
        self.apply(edit)
    }

    /// Removes an inode that has just lost a name, unless it has another or is pinned. Hold no lock.
    pub(super) fn settle_if_garbage(&self, inode: &Inode) {
        if inode.links == 0 && !self.pins.lock().keep_orphan(inode.ino) {
            self.settle_or_defer(inode.ino);
        }
    }

    /// For an operation that has succeeded whatever becomes of the remaining steps. Hold no lock.
    pub(super) fn settle_or_defer(&self, ino: Ino) {
        if let Err(error) = self.settle(ino) {
            log::debug!("freeing the space of {ino} is put off: {error}");
            self.upkeep.note_pending();
        }
    }

    /// Takes all the steps that are left, of every inode. One that fails does not hold up the others.
    pub(super) fn settle_all(&self) -> Result<()> {
        let mut keys = key::all_pending();
        let mut outcome = Ok(());
        while !keys.is_empty() {
            let inodes = self.take_entries(&mut keys, STEP_KEYS, |_, parsed, _| match parsed {
                Parsed::Pending(ino) => Some(ino),
                _ => None,
            })?;
            for ino in inodes {
                outcome = outcome.and(self.settle(ino));
            }
        }
        outcome
    }

    fn settle(&self, ino: Ino) -> Result<()> {
        let mut keys = key::all_of(ino);
        while !keys.is_empty() {
            self.index.wait_for_room()?;
            let _locked = self.locks.write([ino]);
            match self.find_inode(ino)? {
                Some(inode) if inode.links > 0 || self.pins.lock().keep_orphan(ino) => {
                    if inode.discarding.is_empty() {
                        break;
                    }
                    self.continue_discarding(inode)?;
                }
                _ => self.remove_keys(ino, &mut keys)?,
            }
        }
        Ok(())
    }

    /// One step of removing an inode. Its own record goes first, so nothing can pin it half removed.
    fn remove_keys(&self, ino: Ino, keys: &mut Range<Key>) -> Result<()> {
        let mut edit = Edit::default();
        self.take_entries(keys, STEP_KEYS, |key, parsed, value| {
            if let Parsed::Extent(_, start) = parsed {
                edit.released.push(Extent::decode(start, value)?.span);
            }
            edit.changes.delete(key);
            Some(())
        })?;
        if keys.is_empty() {
            edit.changes.delete(&key::pending(ino));
        }
        self.upkeep.note_work(0);
        self.apply(edit)
    }
}
