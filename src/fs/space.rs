//! Space accounting: how much is left, and which operations may use it.
//!
//! An operation that adds data or index entries must be admitted first. One that only removes or replaces needs
//! no admission, and uses the store's reserve. A rename to a longer name, or a tiny hole, may use only the
//! cleaner's part of that reserve. A writer gets ENOSPC only once cleaning cannot help it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::Usage;
use super::cleaner::{self, Cleaner, Pace};
use super::metadata::Metadata;
use super::owners::Owners;
use super::remover::Remover;
use crate::store::{Error, Lease, Need, Result};

/// Roughly what the keys and values of one operation take in the index, names and attribute values aside.
pub const ENTRY_BYTES: usize = 128;
/// One round may gain nothing by bad luck: a damaged segment, padding, or a larger index.
const MAX_FRUITLESS_ROUNDS: u32 = 3;
/// A round that frees dead bytes may gain less than the journal and the index take meanwhile. This many in a row
/// suggest that another program takes the room.
const MAX_UNREWARDED_ROUNDS: u32 = 24;

/// With this much to spare, the free space is not worked out anew for each operation.
const AMPLE_BYTES: u64 = 256 << 20;

/// Space that is promised to an operation until this is dropped.
pub struct Admission<'a> {
    admitted_bytes: &'a AtomicU64,
    bytes: u64,
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.admitted_bytes.fetch_sub(self.bytes, Relaxed);
    }
}

pub struct Space {
    metadata: Arc<Metadata>,
    owners: Arc<Owners>,
    remover: Arc<Remover>,
    cleaner: Arc<Cleaner>,
    /// Space promised to operations that are under way.
    admitted_bytes: AtomicU64,
    ample: Lease,
}

impl Space {
    pub(super) fn new(
        metadata: &Arc<Metadata>,
        owners: &Arc<Owners>,
        remover: &Arc<Remover>,
        cleaner: &Arc<Cleaner>,
    ) -> Arc<Self> {
        Arc::new(Space {
            metadata: metadata.clone(),
            owners: owners.clone(),
            remover: remover.clone(),
            cleaner: cleaner.clone(),
            admitted_bytes: AtomicU64::new(0),
            ample: Lease::new(metadata.store().options()),
        })
    }

    /// What `df` shows.
    pub fn usage(&self) -> Usage {
        let space = self.metadata.store().space();
        // Other programs' files can leave the cleaner no room to work in.
        let cleanable_bytes =
            if space.cleaner_bytes > 0 { cleaner::reclaimable_bytes(self.metadata.store()) } else { 0 };
        let available_bytes = space.free_bytes + cleanable_bytes.min(space.reclaimable_bytes);
        Usage {
            total_bytes: space.capacity_bytes,
            available_bytes: available_bytes.saturating_sub(self.checkpoint_bytes()),
        }
    }

    /// Whether the index can grow a little without using what is kept for deleting files.
    pub(super) fn has_spare_room(&self) -> bool {
        self.metadata.store().space().cleaner_bytes > self.checkpoint_bytes()
    }

    /// Whether freeing this many bytes gives back more than one new entry takes.
    pub(super) fn pays_for_an_entry(&self, freed_bytes: u64) -> bool {
        freed_bytes >= self.index_cost(ENTRY_BYTES as u64)
    }

    /// Finds room for data and index entries, cleaning if need be. Hold no lock.
    pub(super) fn admit(&self, data_bytes: u64, index_bytes: usize) -> Result<Admission<'_>> {
        if self.metadata.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let bytes = data_bytes + self.index_cost(index_bytes as u64);
        self.try_admit(bytes).map_or_else(|| self.make_room(bytes), Ok)
    }

    fn try_admit(&self, bytes: u64) -> Option<Admission<'_>> {
        let admitted_bytes = self.admitted_bytes.fetch_add(bytes, Relaxed) + bytes;
        let admission = Admission { admitted_bytes: &self.admitted_bytes, bytes };
        if self.ample.is_valid() {
            return Some(admission);
        }
        let spare_bytes =
            self.metadata.store().space().free_bytes.checked_sub(admitted_bytes + self.checkpoint_bytes())?;
        if spare_bytes >= AMPLE_BYTES {
            self.ample.renew();
        }
        Some(admission)
    }

    /// Cleans for as long as that gains space, and checkpoints when it does not.
    fn make_room(&self, bytes: u64) -> Result<Admission<'_>> {
        let mut cleaner = self.cleaner.lock();
        // The writer that held the lock before us may have made enough room.
        if let Some(admission) = self.try_admit(bytes) {
            return Ok(admission);
        }
        let (mut most_room_bytes, mut least_dead_bytes) = (0, u64::MAX);
        let (mut unrewarded_rounds, mut fruitless_rounds) = (0, 0);
        loop {
            self.metadata.store().reclaim()?;
            if let Some(admission) = self.try_admit(bytes) {
                return Ok(admission);
            }
            let space = self.metadata.store().space();
            let (has_more_room, has_less_dead) =
                (space.cleaner_bytes > most_room_bytes, space.reclaimable_bytes < least_dead_bytes);
            unrewarded_rounds = if has_more_room { 0 } else { unrewarded_rounds + 1 };
            fruitless_rounds = if has_more_room || has_less_dead { 0 } else { fruitless_rounds + 1 };
            most_room_bytes = most_room_bytes.max(space.cleaner_bytes);
            least_dead_bytes = least_dead_bytes.min(space.reclaimable_bytes);
            log::debug!("a writer waits, after {unrewarded_rounds} rounds that made no room: {space:?}");
            if fruitless_rounds == MAX_FRUITLESS_ROUNDS || unrewarded_rounds == MAX_UNREWARDED_ROUNDS {
                return Err(Error::NoSpace);
            }
            // A file that was deleted just now may not be fully removed yet.
            if let Err(error) = self.remover.finish_all().and_then(|()| self.owners.sweep()) {
                log::debug!("some space cannot be freed yet: {error}");
            }
            // With members missing, moving data makes it less safe, so do it only if it can free enough.
            let needed_bytes =
                self.metadata.store().space().shortfall_bytes + self.checkpoint_bytes() + bytes;
            let is_worthwhile = self.metadata.store().mover().may_move(Need::Routine)
                || cleaner::reclaimable_bytes(self.metadata.store()) >= needed_bytes;
            if !(is_worthwhile && cleaner.clean(Pace::Starved)?) || unrewarded_rounds > 0 {
                self.metadata.index().checkpoint()?;
            }
        }
    }

    /// The space that the next checkpoint will take.
    fn checkpoint_bytes(&self) -> u64 {
        self.index_cost(self.metadata.index().unsaved_page_bytes())
    }

    /// Converts bytes of index to the bytes of file data that take the same space. Every member holds the whole
    /// index, and reserves as much again for rewriting it.
    fn index_cost(&self, bytes: u64) -> u64 {
        self.metadata.store().mirrored_cost_bytes(2 * bytes)
    }
}
