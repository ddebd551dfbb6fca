//! Checkpoints: merging the changes in memory into the tree's pages, on demand and from a thread.
//!
//! Readers and writers are locked out only while the active table is frozen and while the root is switched.
//! A checkpoint that fails leaves its table frozen, and the next one includes it.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::budget::Budget;
use super::cache::PageCache;
use super::layers::Layers;
use crate::btree::{PageSink, merge};
use crate::error::{Failure, Refusal};
use crate::format::PageRef;
use crate::format::index::{Page, encode_root};
use crate::store::{Checkpoint, Error, Result, Store};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// Stepping over this many deletions has cost about as much as the checkpoint that removes them.
const MAX_SKIPPED_DELETIONS: u64 = 1 << 20;

pub struct Checkpointer {
    store: Arc<Store>,
    layers: Arc<Layers>,
    pages: Arc<PageCache>,
    budget: Budget,
    /// Held for the whole of a checkpoint.
    checkpointing: Mutex<()>,
    /// Dropping the sender ends the thread.
    thread: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

impl Checkpointer {
    pub fn new(store: &Arc<Store>, layers: &Arc<Layers>, pages: &Arc<PageCache>, budget: Budget) -> Self {
        Checkpointer {
            store: store.clone(),
            layers: layers.clone(),
            pages: pages.clone(),
            budget,
            checkpointing: Mutex::default(),
            thread: Mutex::default(),
        }
    }

    /// Starts a thread that checkpoints whenever one is due, until this is stopped or dropped.
    pub fn start_thread(self: &Arc<Self>) -> Result<()> {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let checkpointer = Arc::downgrade(self);
        let thread = thread::Builder::new()
            .name("checkpoint".into())
            .spawn(move || run(&checkpointer, &stopped))
            .map_err(|source| Refusal::Thread { name: "checkpoint", source })?;
        *self.thread.lock() = Some((stop, thread));
        Ok(())
    }

    /// Ends the thread, after any checkpoint that it has under way.
    pub fn stop_thread(&self) {
        let Some((stop, thread)) = self.thread.lock().take() else { return };
        drop(stop);
        if let Err(panic) = thread.join() {
            std::panic::resume_unwind(panic);
        }
    }

    /// Checkpoints if there is any unsaved change, or the store asks for it.
    pub fn checkpoint(&self) -> Result<()> {
        self.checkpoint_if(|_| self.layers.unsaved_bytes() > 0 || self.store.schedule().is_due())
    }

    /// For closing. Leaves the next mount no journal to replay, or to copy again if a member is lost meanwhile.
    pub fn last_checkpoint(&self) -> Result<()> {
        self.checkpoint_if(|_| {
            self.layers.unsaved_bytes() > 0
                || self.store.schedule().is_due()
                || self.store.schedule().is_root_outdated()
        })?;
        // An idle mount would have done this, and the garbage would otherwise stay until the next large change.
        self.checkpoint_if(|_| self.store.schedule().follow_up_keys() > 0)?;
        self.store.restock_ballast();
        Ok(())
    }

    /// One poll of the thread.
    pub fn checkpoint_if_due(&self) -> Result<()> {
        if self.store.options().read_only {
            return Ok(());
        }
        self.checkpoint_if(|last_failed| {
            last_failed
                || self.layers.unsaved_bytes() >= self.budget.checkpoint_bytes
                || self.layers.skipped_deletions() >= MAX_SKIPPED_DELETIONS
                || self.store.schedule().is_due()
        })
    }

    /// Waits for any running checkpoint, which may make another unnecessary, and then calls `is_needed` with
    /// whether the last one failed.
    pub fn checkpoint_if(&self, is_needed: impl FnOnce(bool) -> bool) -> Result<()> {
        let _checkpointing = self.checkpointing.lock();
        if !is_needed(self.layers.has_frozen_table()) || !self.store.schedule().allows_checkpoint() {
            return Ok(());
        }
        let transaction = self.store.transaction();
        let (frozen, old_root) = self.layers.freeze();
        let mut writer = PageWriter { checkpoint: self.store.checkpoint(transaction), cache: &self.pages };
        writer.checkpoint.expect_changes(frozen.key_count() as u64);
        let root = merge(&*self.pages, &mut writer, old_root, frozen.iter())?;
        // `frozen` outlives the switch, so that freeing the table happens outside the lock.
        match writer.checkpoint.finish(&encode_root(root), || self.layers.switch_to(root)) {
            // Every change is in the journal, and the checkpoint can wait.
            Err(Error::Failed(Failure::WouldSplit)) => return Ok(()),
            finished => finished?,
        }
        self.layers.reset_skipped_deletions();
        Ok(())
    }
}

/// Writes a merge's pages to the store, and keeps the cache in step.
struct PageWriter<'a> {
    checkpoint: Checkpoint<'a>,
    cache: &'a PageCache,
}

impl PageSink for PageWriter<'_> {
    type Error = Error;

    fn write(&mut self, page: Page) -> Result<PageRef> {
        let address = self.checkpoint.write_page(page.bytes())?;
        self.cache.insert(address, page);
        Ok(address)
    }

    fn free(&mut self, address: PageRef) {
        self.checkpoint.free_page(address);
        self.cache.remove(address);
    }

    fn should_move(&self, address: PageRef) -> bool {
        self.checkpoint.should_move(address)
    }

    fn should_move_any_up_to(&self, address: PageRef) -> bool {
        self.checkpoint.should_move_any_up_to(address)
    }

    fn note_moved(&mut self, address: PageRef) {
        self.checkpoint.note_moved(address);
    }
}

fn run(checkpointer: &Weak<Checkpointer>, stopped: &Receiver<()>) {
    let mut interval = POLL_INTERVAL;
    while stopped.recv_timeout(interval) == Err(RecvTimeoutError::Timeout)
        && let Some(checkpointer) = checkpointer.upgrade()
    {
        match checkpointer.checkpoint_if_due() {
            Ok(()) => interval = POLL_INTERVAL,
            Err(error) => {
                if interval == POLL_INTERVAL {
                    log::warn!(
                        "a checkpoint failed and will be tried again; the journal holds its changes: {error}"
                    );
                }
                interval = MAX_RETRY_INTERVAL.min(interval * 2);
            }
        }
    }
}
