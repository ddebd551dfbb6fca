//! Backpressure: writers wait here when checkpoints fall behind, or when the members are full.

use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::budget::Budget;
use super::checkpoint::Checkpointer;
use super::layers::Layers;
use crate::store::{Error, Lease, Result, Store};

/// Each change pauses this long while a checkpoint catches up, so that no single change has a long wait.
const THROTTLE_PAUSE: Duration = Duration::from_millis(1);

pub struct Throttle {
    store: Arc<Store>,
    layers: Arc<Layers>,
    checkpointer: Arc<Checkpointer>,
    budget: Budget,
    no_pressure: Lease,
}

impl Throttle {
    pub fn new(
        store: &Arc<Store>,
        layers: &Arc<Layers>,
        checkpointer: &Arc<Checkpointer>,
        budget: Budget,
    ) -> Throttle {
        Throttle {
            store: store.clone(),
            layers: layers.clone(),
            checkpointer: checkpointer.clone(),
            budget,
            no_pressure: Lease::new(store.options()),
        }
    }

    pub fn has_room(&self) -> bool {
        self.layers.unsaved_bytes() < self.budget.throttle_bytes && self.store.throttle().has_room()
    }

    pub fn wait_for_room(&self) -> Result<()> {
        if self.no_pressure.is_valid() {
            return Ok(());
        }
        self.store.throttle().wait_for_room()?;
        if self.store.throttle().is_starved() {
            return unless_full(self.save_within_ballast());
        }
        let is_journal_long = self.store.throttle().is_journal_outgrowing_reserve();
        if is_journal_long {
            let is_needed =
                |last_failed: bool| self.store.throttle().is_journal_outgrowing_reserve() && !last_failed;
            unless_full(self.checkpointer.checkpoint_if(is_needed))?;
        }
        let unsaved_bytes = self.layers.unsaved_bytes();
        if unsaved_bytes >= self.budget.stop_bytes {
            // If checkpoints are failing, trying one here gives the caller the reason.
            let is_needed = |_| self.layers.unsaved_bytes() >= self.budget.stop_bytes;
            return unless_full(self.checkpointer.checkpoint_if(is_needed));
        }
        if unsaved_bytes >= self.budget.throttle_bytes && self.store.options().background {
            thread::sleep(THROTTLE_PAUSE);
        } else if !is_journal_long && self.store.throttle().has_large_reserve() {
            self.no_pressure.renew();
        }
        Ok(())
    }

    /// For full members: commits and checkpoints in steps that are small enough to fit in their ballast.
    fn save_within_ballast(&self) -> Result<()> {
        let must_commit = self.store.throttle().is_frame_outgrowing_ballast();
        if must_commit {
            self.store.commit()?;
        }
        let is_due = || {
            self.store.throttle().is_journal_outgrowing_ballast()
                || self.layers.unsaved_bytes() >= self.budget.checkpoint_bytes
        };
        if !is_due() {
            return Ok(());
        }
        // A failed checkpoint is tried again after each commit, not before each change.
        let saved = self.checkpointer.checkpoint_if(|last_failed| is_due() && (must_commit || !last_failed));
        self.store.finish_deleting();
        saved
    }
}

/// Ignores a lack of space. Changes that add data are refused earlier, and deletions must go through to free
/// some. The limit on the journal still bounds the memory that the changes take.
fn unless_full(saved: Result<()>) -> Result<()> {
    if matches!(saved, Err(Error::NoSpace)) { Ok(()) } else { saved }
}
