//! The store: append bytes, read them by address, commit, and free them. It hides the redundancy and knows
//! nothing of files.
//!
//! - A read returns bytes that passed their checksum, or an error.
//! - Nothing durable points at something that is not, and a file is deleted only once its release is durable.
//! - Nothing that the store does by itself makes a byte less safe than the members' own history has.
//! - Without a quorum of members online, nothing is created, relabelled or deleted.
//!
//! Its modules use only those before them in this order: `catalog`, `space`, `sweep`, `read`, `restore`,
//! `write`, `watch`, `repair`, `status`. `parts` wires them together, and `open` starts them. [`Store`] itself
//! only passes each call to the part that does the work.
//!
//! # Lock order
//!
//! For the whole program, outermost first. Each lock is private to the type that is named.
//!
//! 1. In `fs`: `Cleaner`, the sweep of `Owners`, `Numbers`, `Names`, then `Inodes` by ascending stripe. In `index`:
//!    `Checkpointer`. In `store`: the `Resumable` of a job.
//! 2. `RootWriter`, `Committer`, the sealing lock of an `Unsealed` or an item's turn in `Busy`, then the gate of `Quorum`.
//! 3. The poll lock of a `Member`, then the deleting lock of its `Garbage`.
//! 4. `Writer`, then `Owners` in `fs` and `Layers` in `index`.
//! 5. `Rebuilder` or `Rebalancer`, `Catalog`, `Formers`, `Members`, then everything else.
//!
//! Those of levels 1 to 3 are held across I/O. The others are not, except within a member's `Directory`.

mod batch;
mod catalog;
mod coder;
mod lease;
mod open;
mod parts;
mod read;
mod repair;
mod restore;
mod space;
mod status;
mod sweep;
#[cfg(test)]
mod tests;
mod threads;
mod unsealed;
mod watch;
mod write;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;

use crate::error::Warning;
pub use crate::error::{Error, Result};
use crate::format::{PageRef, PoolId, SegmentId, Span};
use crate::member::Host;
pub use crate::pool::{Event, Options, StateChoice};
pub use catalog::{GAIN_STEPS, Order, SegmentUsage, Totals};
pub use lease::Lease;
pub use open::Recovered;
use parts::Parts;
pub use read::Sequel;
pub use repair::{Change, Forecast, UNKNOWN_PATH};
use repair::{Changer, Reshaper};
use restore::LossFinder;
pub use space::{Space, Waste};
pub use status::{MemberState, MemberStatus, MoveStatus, PoolState, RebuildStatus, ScrubStatus, Status};
use threads::Threads;
use watch::{Answers, Poll};
pub use write::{Checkpoint, Copy, Freed, Need, Transaction, WriterId};
use write::{Mover, Schedule, Throttle};

pub struct Store {
    parts: Parts,
    threads: Threads,
    warnings: Vec<Warning>,
}

impl Store {
    /// `dirs` are absolute, with symbolic links resolved. They may be in any order, and some may be gone.
    pub fn open(host: Arc<dyn Host>, dirs: &[PathBuf], options: Options) -> Result<(Arc<Self>, Recovered)> {
        let (parts, warnings, recovered) = open::open(host, dirs, options)?;
        let store = Self { parts, threads: Threads::default(), warnings };
        if store.options().background {
            let start = |task| store.threads.start(&store.parts.pool.lifecycle, task);
            store.parts.tasks().into_iter().try_for_each(start).inspect_err(|_| store.abandon())?;
        }
        Ok((Arc::new(store), recovered))
    }

    /// Commits, stops the threads and releases the members, whether or not the commit succeeds.
    pub fn close(&self) -> Result<()> {
        if self.parts.pool.lifecycle.is_closed() {
            return Ok(());
        }
        let committed = if self.options().read_only { Ok(()) } else { self.commit() };
        if committed.is_ok() {
            self.finish_deleting();
        }
        self.abandon();
        committed
    }

    /// Closes the store without writing anything more.
    pub fn abandon(&self) {
        if self.parts.pool.close() {
            self.parts.replacer.close();
            self.threads.stop();
        }
    }

    pub fn pool_id(&self) -> PoolId {
        self.parts.pool.id()
    }

    /// The user bytes in a full segment, of those that are begun now.
    pub fn segment_bytes(&self) -> u64 {
        self.parts.pool.geometry().capacity_bytes() as u64
    }

    pub fn options(&self) -> &Options {
        &self.parts.pool.options
    }

    /// What opening the pool found and went on with.
    pub fn warnings(&self) -> &[Warning] {
        &self.warnings
    }

    // Reading

    /// Fills `out`, which is as long as `span`, with the bytes that were appended there. Hold no lock.
    pub fn read(&self, span: Span, out: &mut [u8]) -> Result<()> {
        self.parts.reader.read(span, out)
    }

    /// Hints that these will be read soon, each once. Returns at once, and is cheap to repeat.
    pub fn read_ahead(&self, spans: &[Span], sequel: Sequel) {
        self.parts.reader.read_ahead(spans, sequel);
    }

    /// How far ahead the hints of all readers together should reach.
    pub fn read_ahead_bytes(&self) -> usize {
        self.parts.reader.read_ahead_bytes()
    }

    pub fn read_page(&self, page: PageRef) -> Result<Bytes> {
        self.parts.pages.read(page)
    }

    // Writing

    pub fn throttle(&self) -> Throttle<'_> {
        self.parts.throttle()
    }

    /// Exclusive, and never waits for I/O.
    pub fn transaction(&self) -> Transaction<'_> {
        self.parts.writer.transaction()
    }

    /// Makes every finished transaction durable. Call it holding no lock.
    pub fn commit(&self) -> Result<()> {
        self.parts.committer.commit()
    }

    /// Says when a checkpoint is needed.
    pub fn schedule(&self) -> &Schedule {
        &self.parts.schedule
    }

    /// Begins a checkpoint of exactly the transactions finished before `transaction`. Only one may run at a time.
    pub fn checkpoint(&self, transaction: Transaction<'_>) -> Checkpoint<'_> {
        Checkpoint::begin(self.parts.for_checkpoint(), transaction)
    }

    pub fn mover(&self) -> &Mover {
        &self.parts.mover
    }

    /// Rises with each transaction, and with each segment that is sealed or freed.
    pub fn change_count(&self) -> u64 {
        self.parts.catalog.change_count()
    }

    /// Whether a change now could split the pool. Changes that no user asked for should then be left out.
    pub fn is_unchanged_half(&self) -> bool {
        self.parts.catalog.is_unchanged_half()
    }

    // Space

    pub fn space(&self) -> Space {
        self.parts.budget.space()
    }

    /// The sealed segments, by id.
    #[cfg(test)]
    pub fn segments(&self) -> Vec<SegmentUsage> {
        self.parts.catalog.read(|contents| {
            contents.usage.range(..).filter_map(|(id, _)| contents.usage.sealed(id)).collect()
        })
    }

    #[cfg(test)]
    pub fn open_segment_count(&self) -> usize {
        let count = |contents: &catalog::Contents| {
            contents.usage.all_unsealed().filter(|(_, segment)| !segment.is_closed()).count()
        };
        self.parts.catalog.read(count)
    }

    /// The file data that takes as much space as `bytes` on every member.
    pub fn mirrored_cost_bytes(&self, bytes: u64) -> u64 {
        let (full, members) = (self.parts.pool.geometry(), self.parts.pool.rule().active.len());
        bytes * (full.data_shards * members) as u64 / full.shards() as u64
    }

    /// The most that a segment can hold. `None` if it is gone.
    pub fn segment_capacity_bytes(&self, id: SegmentId) -> Option<u32> {
        self.parts.catalog.read(|contents| {
            let unsealed = contents.usage.unsealed(id).map(|segment| segment.full);
            Some(unsealed.or(contents.inventory.layout(id).map(|layout| layout.geometry))?.capacity_bytes()
                as u32)
        })
    }

    /// Whether the segment is sealed, or still in memory.
    pub fn segment_exists(&self, id: SegmentId) -> bool {
        self.parts.catalog.read(|contents| contents.usage.counts(id).is_some())
    }

    /// The segments that commits have freed since the last call, or since the pool was opened.
    pub fn take_freed(&self) -> Freed {
        self.parts.writer.take_freed()
    }

    /// Waits a while for the members to delete what has been freed, or to keep it as ballast.
    pub fn finish_deleting(&self) {
        self.parts.sweeper.finish();
    }

    /// Makes up the ballast for an index that has grown. Call it before closing.
    pub fn restock_ballast(&self) {
        self.parts.ballast.restock();
    }

    /// Commits, waits until dead segments are deleted, and measures the free space afresh.
    pub fn reclaim(&self) -> Result<()> {
        self.commit()?;
        self.finish_deleting();
        let is_any_full = !self.parts.pool.members.full_slots().is_empty();
        self.parts.monitor.poll(if is_any_full { Poll::Fresh } else { Poll::Routine });
        self.parts.sealer.retry_refused();
        Ok(())
    }

    // Health

    /// Polls the members first. A member that hangs delays the answer by a second.
    pub fn status(&self) -> Status {
        self.parts.reporter().report(self.parts.monitor.poll_for_status())
    }

    /// The state as last seen.
    pub fn progress(&self) -> Status {
        self.parts.reporter().report(Answers::default())
    }

    pub fn losses(&self) -> &LossFinder {
        &self.parts.losses
    }

    /// Regenerates now whatever can be, and returns when nothing more can.
    pub fn rebuild(&self) -> Result<()> {
        self.parts.rebuilder.run()
    }

    /// Finishes the scrub that an earlier mount began, or else does a whole one. The journal is not read: checkpoint
    /// first, which empties it.
    pub fn scrub(&self) -> Result<ScrubStatus> {
        self.parts.scrubber.run().map(Into::into)
    }

    /// Moves a member. What could not be copied is missing afterwards, for the rebuilder to regenerate.
    pub fn replace(&self, old: &Path, new: &Path) -> Result<()> {
        self.parts.replacer.run(old, new)
    }

    /// Adds and removes members, and changes the shape.
    pub fn changer(&self) -> &Changer {
        &self.parts.changer
    }

    pub fn reshaper(&self) -> &Reshaper {
        &self.parts.reshaper
    }

    /// Begins a scrub as if an earlier mount had.
    #[cfg(test)]
    pub fn start_scrub(&self) -> Result<()> {
        self.parts.scrubber.start()
    }

    /// Begins a replacement as if an earlier mount had.
    #[cfg(test)]
    pub fn start_replace(&self, old: &Path, new: &Path) -> Result<()> {
        self.parts.replacer.start(old, new)
    }

    /// Takes one step of each job that no command is running. Returns whether there may be more to do.
    #[cfg(test)]
    pub fn advance_jobs(&self) -> Result<bool> {
        self.parts.steward.step()?;
        Ok(self.parts.scrubber.step()? | self.parts.replacer.step()? | self.parts.rebalancer.step()?)
    }

    /// Does once what the threads would do, commits aside.
    #[cfg(test)]
    pub fn maintain(&self) -> Result<()> {
        self.parts.monitor.poll(Poll::Fresh);
        self.parts.walker.finish()?;
        if !self.options().read_only {
            while self.parts.sealer.step()? {}
            while self.parts.rebuilder.step()? {}
            while self.advance_jobs()? {}
        }
        self.file_shards();
        Ok(())
    }

    /// Does what the thread that fills buckets would do.
    #[cfg(test)]
    pub fn file_shards(&self) {
        while self.parts.filer.step() {}
    }
}
