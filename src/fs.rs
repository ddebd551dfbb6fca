//! The filesystem: inodes, directories, file data and attributes, kept in the index and the store.
//!
//! It runs without a mount, and checks no permissions: that is the kernel's work.
//!
//! Invariants:
//! - An operation is one transaction, so a crash leaves a state that once existed. Work of unbounded size
//!   takes effect in its first transaction, and leaves a pending record until the rest is done.
//! - Everything that can fail is read before a transaction begins.
//! - Every stored byte that is live belongs to exactly one extent.
//! - What cannot be read is an error, never an absence.
//!
//! [`Fs`] only puts the parts together. Each part is one type in the module of the same name, and keeps its state
//! and its lock private. A part uses only those that [`Fs::assemble`] builds before it.
//!
//! The top of `store.rs` gives the lock order. No inode lock is held while reading data, committing or waiting
//! for room.

mod activity;
mod attributes;
#[cfg(test)]
mod audit;
mod cleaner;
mod copier;
mod damage;
mod defragmenter;
mod directories;
mod error;
mod extents;
mod files;
mod inodes;
mod metadata;
mod names;
mod numbers;
mod owners;
mod pin_counts;
mod pins;
mod read_ahead;
mod relocator;
mod remover;
mod space;
#[cfg(test)]
mod tests;
mod types;
mod upkeep;
mod writebacks;
mod xattrs;

use std::path::PathBuf;
use std::sync::Arc;

pub use crate::format::fs::{
    ACCESS_ACL, Attr, DirEntry, Ino, Kind, MAX_FILE_BYTES, MAX_NAME_BYTES, Position,
};
use crate::index::Index;
use crate::member::Host;
use crate::store::{self, Store};
use activity::Activity;
use attributes::Attributes;
use cleaner::Cleaner;
#[cfg(test)]
pub use copier::Copied;
use copier::Copier;
pub use defragmenter::Defragmented;
use defragmenter::Defragmenter;
use directories::Directories;
pub use error::{Error, Result};
use extents::Extents;
use files::Files;
use inodes::Inodes;
use metadata::Metadata;
use names::Names;
use owners::Owners;
use pin_counts::PinCounts;
use pins::Pins;
use relocator::Relocator;
use remover::Remover;
use space::Space;
pub use types::*;
use upkeep::Upkeep;
pub use writebacks::RefusedWrites;
use writebacks::Writebacks;
use xattrs::Xattrs;

/// An open pool, seen as files.
pub struct Fs {
    metadata: Arc<Metadata>,
    extents: Arc<Extents>,
    directories: Arc<Directories>,
    space: Arc<Space>,
    xattrs: Arc<Xattrs>,
    files: Arc<Files>,
    copier: Copier,
    defragmenter: Defragmenter,
    writebacks: Arc<Writebacks>,
    attributes: Arc<Attributes>,
    names: Arc<Names>,
    pins: Arc<Pins>,
    upkeep: Arc<Upkeep>,
    #[cfg(test)]
    internals: Internals,
}

/// The parts that only other parts use, kept so that tests can reach them.
#[cfg(test)]
struct Internals {
    activity: Arc<Activity>,
    inodes: Arc<Inodes>,
    remover: Arc<Remover>,
    cleaner: Arc<Cleaner>,
}

impl Fs {
    /// Opens the pool in `dirs`. A new pool's root directory belongs to this process's user.
    pub fn open(host: Arc<dyn Host>, dirs: &[PathBuf], options: store::Options) -> store::Result<Arc<Fs>> {
        let (store, recovered) = Store::open(host, dirs, options)?;
        let index = Index::open(store.clone(), recovered).inspect_err(|_| store.abandon())?;
        Fs::assemble(index.clone()).inspect_err(|_| index.abandon())
    }

    fn assemble(index: Arc<Index>) -> store::Result<Arc<Fs>> {
        let activity = Arc::new(Activity::default());
        let pin_counts = Arc::new(PinCounts::default());
        let metadata = Metadata::new(index);
        let inodes = Inodes::open(&metadata)?;
        let directories = Directories::new(&metadata, &inodes);
        let owners = Owners::new(&metadata);
        let extents = Extents::new(&metadata, &inodes, &owners);

        let remover = Remover::new(&metadata, &inodes, &extents, &pin_counts, &activity);
        let relocator = Relocator::new(&metadata, &inodes, &extents);
        let cleaner = Cleaner::new(&metadata, &extents, &relocator, &activity);
        let defragmenter = Defragmenter::new(&metadata, &inodes, &extents, &relocator, &cleaner, &activity);
        let space = Space::new(&metadata, &owners, &remover, &cleaner);
        let upkeep = Upkeep::new(&metadata, &owners, &remover, &cleaner, &activity);

        let xattrs = Xattrs::new(&metadata, &inodes, &space);
        let files = Files::new(&metadata, &inodes, &extents, &remover, &space, &xattrs, &activity);
        let copier = Copier::new(&inodes, &extents, &files);
        let writebacks = Writebacks::new(&inodes, &directories, &files);
        let attributes =
            Attributes::new(&metadata, &inodes, &remover, &space, &xattrs, &writebacks, &activity);
        let names = Names::new(&metadata, &inodes, &directories, &remover, &space, &xattrs, &activity);
        let pins = Pins::new(&inodes, &directories, &pin_counts, &remover, &activity);

        if metadata.store().options().background && !metadata.is_read_only() {
            upkeep.start_thread()?;
        }
        Ok(Arc::new(Fs {
            metadata,
            extents,
            directories,
            space,
            xattrs,
            files,
            copier,
            defragmenter,
            writebacks,
            attributes,
            names,
            pins,
            upkeep,
            #[cfg(test)]
            internals: Internals { activity, inodes, remover, cleaner },
        }))
    }

    /// Looking up and listing.
    pub fn directories(&self) -> &Directories {
        &self.directories
    }

    /// Creating, linking, unlinking and renaming.
    pub fn names(&self) -> &Names {
        &self.names
    }

    /// Reading and writing file data.
    pub fn files(&self) -> &Files {
        &self.files
    }

    /// Copying file data within the pool.
    pub fn copier(&self) -> &Copier {
        &self.copier
    }

    /// Putting files in one piece again.
    pub fn defragmenter(&self) -> &Defragmenter {
        &self.defragmenter
    }

    /// Writes from shared mappings, and those that were refused.
    pub fn writebacks(&self) -> &Writebacks {
        &self.writebacks
    }

    /// Modes, owners, sizes and times.
    pub fn attributes(&self) -> &Attributes {
        &self.attributes
    }

    /// Extended attributes.
    pub fn xattrs(&self) -> &Xattrs {
        &self.xattrs
    }

    /// The kernel's references to inodes.
    pub fn pins(&self) -> &Pins {
        &self.pins
    }

    /// Free space.
    pub fn space(&self) -> &Space {
        &self.space
    }

    /// The index beneath.
    pub fn index(&self) -> &Arc<Index> {
        self.metadata.index()
    }

    /// The store beneath.
    pub fn store(&self) -> &Arc<Store> {
        self.metadata.store()
    }

    /// Every path, from the root, of the files that have bytes known to be beyond repair. Sorted.
    /// Fails if a part of the index is beyond repair.
    pub fn damaged_files(&self) -> store::Result<Vec<PathBuf>> {
        damage::damaged_files(self.index(), &self.extents, &self.directories)
    }

    /// Makes every finished operation durable.
    pub fn sync(&self) -> Result<()> {
        if self.metadata.is_read_only() {
            return Ok(());
        }
        Ok(self.store().commit()?)
    }

    /// Makes everything durable and releases the members. Later changes fail. Safe to call twice.
    pub fn close(&self) -> store::Result<()> {
        if !self.metadata.close() {
            return Ok(());
        }
        // This takes a transaction, so it also waits for the last operation that saw the pool open.
        self.names.close();
        let closed = self.index().close();
        self.upkeep.stop_thread();
        closed
    }
}

#[cfg(test)]
impl Fs {
    /// Stops as a crash would, writing nothing more.
    pub fn abandon(&self) {
        self.metadata.close();
        self.index().abandon();
        self.upkeep.stop_thread();
    }

    /// Does once what the threads would do, for a store that runs none.
    pub fn maintain(&self) -> store::Result<()> {
        self.tidy_once()?;
        self.index().maintain()
    }

    /// The filesystem's own part of [`Self::maintain`].
    pub fn tidy_once(&self) -> store::Result<()> {
        if self.metadata.is_read_only() {
            return Ok(());
        }
        self.upkeep.run_round(cleaner::Pace::Quiet, true).map(drop)
    }

    /// One round of the cleaner alone. Returns whether it chose any segment.
    pub fn clean_once(&self) -> store::Result<bool> {
        self.internals.cleaner.lock().clean(cleaner::Pace::Quiet)
    }

    /// The same for a writer that is short of room.
    pub fn clean_for_a_writer(&self) -> store::Result<bool> {
        self.internals.cleaner.lock().clean(cleaner::Pace::Starved)
    }

    /// Checks the whole index, and panics at the first fault. Nothing else may be changing the pool.
    pub fn audit(&self) -> audit::Census {
        let _cleaner = self.internals.cleaner.lock();
        audit::audit(&self.metadata, &self.extents)
    }
}
