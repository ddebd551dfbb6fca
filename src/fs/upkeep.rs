//! The background thread. It finishes deferred removals, runs the cleaner and any reshape, and removes stale owner
//! records.
//!
//! Once it has found nothing to do, it only compares a counter until the pool changes.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use parking_lot::Mutex;

use super::activity::{Activity, Sampler};
use super::cleaner::{Cleaner, Pace};
use super::metadata::Metadata;
use super::owners::Owners;
use super::remover::Remover;
use crate::error::Refusal;
use crate::store::{Need, Result};

const TICK: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(10);

pub struct Upkeep {
    metadata: Arc<Metadata>,
    owners: Arc<Owners>,
    remover: Arc<Remover>,
    cleaner: Arc<Cleaner>,
    activity: Arc<Activity>,
    /// Dropping the sender ends the thread.
    thread: Mutex<Option<(Sender<()>, JoinHandle<()>)>>,
}

impl Upkeep {
    pub(super) fn new(
        metadata: &Arc<Metadata>,
        owners: &Arc<Owners>,
        remover: &Arc<Remover>,
        cleaner: &Arc<Cleaner>,
        activity: &Arc<Activity>,
    ) -> Arc<Self> {
        Arc::new(Upkeep {
            metadata: metadata.clone(),
            owners: owners.clone(),
            remover: remover.clone(),
            cleaner: cleaner.clone(),
            activity: activity.clone(),
            thread: Mutex::default(),
        })
    }

    pub fn start_thread(self: &Arc<Self>) -> Result<()> {
        let (stop, stopped) = crossbeam_channel::bounded(0);
        let (upkeep, changes_at_open) = (Arc::downgrade(self), self.metadata.store().change_count());
        let thread = thread::Builder::new()
            .name("cleaner".into())
            .spawn(move || run(&upkeep, &stopped, changes_at_open))
            .map_err(|source| Refusal::Thread { name: "cleaner", source })?;
        *self.thread.lock() = Some((stop, thread));
        Ok(())
    }

    pub fn stop_thread(&self) {
        let Some((stop, thread)) = self.thread.lock().take() else { return };
        drop(stop);
        if let Err(panic) = thread.join() {
            std::panic::resume_unwind(panic);
        }
    }

    /// Runs each job once, even if another fails. Returns whether a further round may find more to do.
    pub fn run_round(&self, pace: Pace, may_sweep: bool) -> Result<bool> {
        let store = self.metadata.store();
        if store.is_unchanged_half() {
            return Ok(false);
        }
        let removed = self.remover.finish_deferred();
        let swept = if may_sweep { self.owners.sweep() } else { Ok(false) };
        let has_reshaped = store.reshaper().step(|| self.cleaner.lock().reshape())?;
        // Merging the short segments that a reshape leaves can wait for its end.
        let has_cleaned = has_reshaped || self.cleaner.lock().clean(pace)?;
        // Unless space is short, the emptied segments can wait for the next commit to be freed.
        if has_reshaped || has_cleaned && store.space().free_bytes < 2 * store.segment_bytes() {
            store.reclaim()?;
        }
        if has_cleaned { Ok(true) } else { removed.and(swept) }
    }
}

fn run(upkeep: &Weak<Upkeep>, stopped: &Receiver<()>, changes_at_open: u64) {
    // The first round waits too, since whoever has just mounted the pool is probably about to use it.
    let mut pause = TICK;
    let mut idle_in = None;
    let mut last_error = String::new();
    let mut sampler = Sampler::start();
    while stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let Some(upkeep) = upkeep.upgrade() else { return };
        let store = upkeep.metadata.store();
        let is_busy = sampler.is_busy(&upkeep.activity);
        let changes = store.change_count();
        // Members that come back and catch up give the cleaner work without any change.
        let situation =
            (changes, store.mover().may_move(Need::Routine), store.mover().is_held_up_by_older_state());
        pause = TICK;
        if idle_in == Some(situation) && !upkeep.remover.has_deferred() && !store.reshaper().has_work() {
            continue;
        }
        // A few stale owner records are no reason to wake the disks of a pool that nobody changes.
        match upkeep.run_round(if is_busy { Pace::Busy } else { Pace::Quiet }, changes != changes_at_open) {
            Ok(true) => pause = Duration::ZERO,
            Ok(false) => idle_in = (!is_busy).then_some(situation),
            Err(_) if upkeep.metadata.is_closed() => return,
            Err(error) => {
                if std::mem::replace(&mut last_error, error.to_string()) != last_error {
                    log::warn!("freeing space is put off: {error}");
                }
                pause = PAUSE_AFTER_ERROR;
            }
        }
    }
}
