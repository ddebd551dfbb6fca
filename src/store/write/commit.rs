//! Committing: turning queued batches into a durable journal frame, and freeing what that releases.
//!
//! Every live byte that a frame refers to is either in a sealed segment or in the journal, in that frame or
//! an earlier one. Small tails go to the journal, so that a small sync never pads a stripe.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::transaction::ToSeal;
use super::{Journal, Sealer, Writer};
use crate::error::{Error, Failure, Result};
use crate::format::{Frame, JournalData, Sequence};
use crate::pool::Pool;
use crate::store::batch::{BatchId, Cut};
use crate::store::catalog::{Catalog, FrameContents, Snapshot};
use crate::store::sweep::Sweeper;

/// The timer commits batches of this age, so that everything is durable within about a second.
const COMMIT_AGE: Duration = Duration::from_millis(700);

/// A frame that is built but not yet durable.
struct Prepared {
    /// `None` if the batches changed nothing, or once the frame itself is written.
    body: Option<Vec<u8>>,
    through: BatchId,
    /// If a checkpoint ends with this frame.
    table: Option<Snapshot>,
}

/// The segment table as of a checkpoint's last frame.
pub struct TableChanges {
    batch: BatchId,
    pub sequence: Sequence,
    pub snapshot: Snapshot,
}

struct Progress {
    journal: Journal,
    committed: BatchId,
    prepared: Option<Prepared>,
    /// For the running checkpoint, once its last frame is durable.
    table: Option<TableChanges>,
    /// Why a segment last went to the journal when it should have been sealed, which no checkpoint survives.
    seal_error: Option<Error>,
}

pub struct Committer {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    writer: Arc<Writer>,
    sealer: Arc<Sealer>,
    sweeper: Arc<Sweeper>,
    /// Held for the whole of a commit, and so across I/O.
    progress: Mutex<Progress>,
}

impl Committer {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        writer: &Arc<Writer>,
        sealer: &Arc<Sealer>,
        sweeper: &Arc<Sweeper>,
        journal: Journal,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            writer: writer.clone(),
            sealer: sealer.clone(),
            sweeper: sweeper.clone(),
            progress: Mutex::new(Progress {
                journal,
                committed: BatchId::default(),
                prepared: None,
                table: None,
                seal_error: None,
            }),
        }
    }

    /// Makes every finished transaction durable. Call it holding no lock.
    pub fn commit(&self) -> Result<()> {
        let needed = self.writer.newest_batch();
        let mut progress = self.progress.lock();
        if progress.committed >= needed || self.catalog.is_unchanged_half() {
            return Ok(());
        }
        // Those who queued up behind the last commit share this one.
        unless_put_off(self.commit_through(&mut progress, self.writer.newest_batch()))
    }

    /// Commits whatever has waited long enough. Call it several times a second.
    pub fn commit_if_due(&self) -> Result<()> {
        let mut progress = self.progress.lock();
        let due = self.writer.batch_older_than(COMMIT_AGE);
        let has_news =
            || self.writer.is_empty() && self.catalog.read(|contents| contents.inventory.has_unlogged());
        if due.is_none() && progress.prepared.is_none() && !has_news() || self.catalog.is_unchanged_half() {
            return Ok(());
        }
        let through = due.unwrap_or(progress.committed);
        unless_put_off(self.commit_through(&mut progress, through))
    }

    /// Makes durable what the catalog now says of its segments' shards, and no batch that can wait.
    pub fn commit_layouts(&self) -> Result<()> {
        let progress = &mut *self.progress.lock();
        // A frame that failed was prepared too early to have them.
        if progress.prepared.is_some() {
            self.commit_through(progress, progress.committed)?;
        }
        self.commit_through(progress, progress.committed)
    }

    /// Commits up to a checkpoint's last batch, and returns the segment table's changes as of then.
    pub(super) fn commit_for_checkpoint(&self, last: BatchId) -> Result<TableChanges> {
        let mut progress = self.progress.lock();
        if progress.committed < last {
            self.commit_through(&mut progress, last)?;
        }
        let (table, seal_error) = (progress.table.take(), progress.seal_error.take());
        table
            .filter(|table| table.batch == last)
            .ok_or_else(|| seal_error.unwrap_or_else(|| self.pool.quorum.too_few_copies()))
    }

    /// Runs `action` while no frame is being written.
    pub fn without_commits<T>(&self, action: impl FnOnce() -> T) -> T {
        let _progress = self.progress.lock();
        action()
    }

    fn commit_through(&self, progress: &mut Progress, target: BatchId) -> Result<()> {
        loop {
            self.pool.quorum.wait()?;
            // A frame that failed is written again unchanged, since some members may have it.
            let prepared = match &mut progress.prepared {
                Some(prepared) => prepared,
                none => {
                    let cut = self.cut_and_seal(target.max(progress.committed), &mut progress.seal_error)?;
                    none.insert(self.prepare(cut, progress.journal.last()))
                }
            };
            progress.journal.write(&mut prepared.body, prepared.through, prepared.table.is_some())?;
            progress.committed = prepared.through;
            // An empty frame may have followed, which a checkpoint must cover too or it would leave a journal behind.
            let (batch, sequence) = (prepared.through, progress.journal.last());
            let table = prepared.table.take().map(|snapshot| TableChanges { batch, sequence, snapshot });
            progress.table = table.or(progress.table.take());
            progress.prepared = None;
            self.sweeper.delete_later(self.writer.remove_dead_segments(progress.committed));
            if progress.committed >= target {
                return Ok(());
            }
        }
    }

    fn prepare(&self, cut: Cut, last: Sequence) -> Prepared {
        let (records, for_checkpoint) = self.writer.take(&cut);
        let FrameContents { segments, tails } = self.catalog.log(&cut, last, !records.is_empty());
        let table = for_checkpoint.then(|| self.catalog.read(Snapshot::take));
        let data = tails.into_iter().map(|(segment, unsealed, offsets)| {
            let bytes = unsealed.read(offsets.clone(), Bytes::copy_from_slice).expect("the cut lies within");
            JournalData { segment, offset: offsets.start as u32, bytes }
        });
        let frame = Frame { segments, data: data.collect(), records };
        Prepared { body: (!frame.is_empty()).then(|| frame.encode()), through: cut.through, table }
    }

    /// Chooses the next frame's batches, and seals the segments that the frame should not carry itself.
    fn cut_and_seal(&self, target: BatchId, seal_error: &mut Option<Error>) -> Result<Cut> {
        let (cut, to_seal) = self.writer.cut(target);
        // The newest first, since the sealing threads start from the oldest.
        for ToSeal { id, is_large } in to_seal.into_iter().rev() {
            let Err(error) = self.sealer.seal(id) else { continue };
            // The journal can carry the tail instead, so that deleting files works when sealing does not.
            let has_room = self.pool.quorum.are_enough_for_a_frame(self.pool.members.writable_slots());
            if is_large && !(matches!(error, Error::NoSpace) && has_room) {
                return Err(error);
            }
            log::debug!("the journal carries segment {:x}: {error}", id.0);
            self.writer.cancel_checkpoint(cut.through);
            *seal_error = Some(error);
        }
        Ok(cut)
    }
}

/// A frame that is put off has no change of a user's, so all that was promised is durable.
fn unless_put_off(committed: Result<()>) -> Result<()> {
    if matches!(committed, Err(Error::Failed(Failure::WouldSplit))) { Ok(()) } else { committed }
}
