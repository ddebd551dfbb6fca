//! The kernel's references to inodes, which keep an unlinked file alive.
//!
//! The kernel may hold millions. Neighbouring numbers share an entry, so that each costs a few bytes.

use std::collections::{HashMap, HashSet};
use std::ffi::OsStr;

use rustix::io::Errno;

use super::error::corrupt;
use super::{Attr, Error, Fs, Ino, Result};

const GROUP_INODES: u64 = 8;

#[derive(Default)]
pub struct Pins {
    /// A count that reaches the maximum stays there.
    groups: HashMap<u64, [u32; GROUP_INODES as usize]>,
    /// Inodes with no name, to be removed with their last pin.
    orphans: HashSet<Ino>,
}

fn place(ino: Ino) -> (u64, usize) {
    (ino.0 / GROUP_INODES, (ino.0 % GROUP_INODES) as usize)
}

impl Pins {
    pub fn add(&mut self, ino: Ino) {
        let (group, slot) = place(ino);
        let count = &mut self.groups.entry(group).or_default()[slot];
        *count = count.saturating_add(1);
    }

    /// Returns whether that was the last pin of an orphan.
    fn remove(&mut self, ino: Ino, pins: u64) -> bool {
        let (group, slot) = place(ino);
        let Some(counts) = self.groups.get_mut(&group) else { return false };
        if counts[slot] != u32::MAX {
            counts[slot] = u64::from(counts[slot]).saturating_sub(pins) as u32;
        }
        let was_last = counts[slot] == 0;
        if counts.iter().all(|&count| count == 0) {
            self.groups.remove(&group);
        }
        was_last && self.orphans.remove(&ino)
    }

    /// If an inode with no name is pinned, leaves its removal to the last pin and returns true.
    pub fn keep_orphan(&mut self, ino: Ino) -> bool {
        let (group, slot) = place(ino);
        let is_pinned = self.groups.get(&group).is_some_and(|counts| counts[slot] > 0);
        if is_pinned {
            self.orphans.insert(ino);
        }
        is_pinned
    }
}

impl Fs {
    /// Keeps an inode usable, even with no name, until it is unpinned or the pool is closed.
    pub fn pin(&self, ino: Ino) -> Result<Attr> {
        self.upkeep.note_work(0);
        // Removal looks at the pins under the inode's lock, so it either sees this one or is seen here.
        let _locked = self.locks.read(ino);
        let inode = self.inode(ino)?;
        self.pins.lock().add(ino);
        Ok(inode.attr())
    }

    /// [`Fs::lookup`] and [`Fs::pin`] in one.
    pub fn pin_name(&self, directory: Ino, name: &OsStr) -> Result<Option<Attr>> {
        let mut gone = None;
        while let Some(ino) = self.lookup(directory, name)? {
            match self.pin(ino) {
                // It was unlinked in between, unless the name still leads to it.
                Err(Error::Posix(Errno::STALE)) if gone != Some(ino) => gone = Some(ino),
                Err(Error::Posix(Errno::STALE)) => {
                    return Err(corrupt(format_args!("a link to {ino}")).into());
                }
                pinned => return pinned.map(Some),
            }
        }
        Ok(None)
    }

    /// Undoes `pins` calls of [`Fs::pin`].
    pub fn unpin(&self, ino: Ino, pins: u64) {
        let is_garbage = self.pins.lock().remove(ino, pins);
        if is_garbage {
            self.settle_or_defer(ino);
        }
    }
}
