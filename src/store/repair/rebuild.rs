//! The rebuilder: which item to regenerate next. A run lasts from the first missing item until none is left.
//!
//! It keeps no state on disk. A regenerated file gets its name only when it is durable, so after a restart
//! the members' listings say what is left to do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Job, Progress};
use crate::error::Result;
use crate::format::SlotSet;
use crate::member::Member;
use crate::pool::{Event, Pool};
use crate::store::catalog::{Catalog, Contents, Item};
use crate::store::restore::{Filler, Regenerator, Scope, Work};
use crate::store::watch::{Monitor, Poll};

/// Members that fail together can be relabelled one poll interval apart. Waiting this long for the others lets
/// one pass rebuild them all.
const RELABEL_WAIT: Duration = Duration::from_millis(2500);

/// How many of the most urgent items are taken from the catalog at a time.
const QUEUED_ITEMS: usize = 256;

#[derive(Default)]
struct Queue {
    /// The most urgent last.
    items: Vec<Item>,
    /// The target slots and the catalog's generation of repairs that the items were sorted for.
    sorted_for: (SlotSet, u64),
    in_progress: BTreeSet<Item>,
    /// `rebuild` commands under way, which override `rebuild=manual`.
    commands: usize,
}

pub struct Rebuilder {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    regenerator: Arc<Regenerator>,
    filler: Arc<Filler>,
    monitor: Arc<Monitor>,
    job: Job,
    queue: Mutex<Queue>,
}

impl Rebuilder {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        regenerator: &Arc<Regenerator>,
        filler: &Arc<Filler>,
        monitor: &Arc<Monitor>,
        job: Job,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            regenerator: regenerator.clone(),
            filler: filler.clone(),
            monitor: monitor.clone(),
            job,
            queue: Mutex::default(),
        }
    }

    /// Regenerates now whatever can be, and returns when nothing more can.
    pub fn run(&self) -> Result<()> {
        self.monitor.poll(Poll::Forced);
        self.monitor.check_buckets()?;
        self.pool.quorum.wait()?;
        self.queue.lock().commands += 1;
        self.catalog.retry_repairs();
        let rebuild_all = || loop {
            self.pool.quorum.wait()?;
            if !self.step()? {
                if !self.has_work() {
                    self.end_run();
                    return Ok(());
                }
                self.pool.lifecycle.pause(Duration::from_millis(10));
            }
        };
        let result = rebuild_all();
        self.queue.lock().commands -= 1;
        result
    }

    pub fn is_running(&self) -> bool {
        self.is_allowed() && self.has_work()
    }

    /// Of the present run, or the last.
    pub fn progress(&self) -> Option<Progress> {
        self.job.progress()
    }

    /// Regenerates one item that no other thread is working on. Returns whether there was one.
    pub fn step(&self) -> Result<bool> {
        // A spare with too few copies is all that some older data has to count on, so no option holds this up.
        if self.pool.quorum.may_write() && self.filler.copy_a_spare() {
            return Ok(true);
        }
        if !self.is_allowed() || self.pool.options.background && self.expects_relabelling() {
            return Ok(false);
        }
        let Some(item) = self.take_item() else {
            self.end_run();
            return Ok(false);
        };
        let expected_bytes = self.catalog.read(|Contents { inventory, .. }| {
            inventory.item_bytes(item) * (inventory.files_needed(item) as u64 + 1) / 2
        });
        let (result, rest) =
            self.job.step(expected_bytes, |work| self.regenerator.regenerate(item, &Scope::Missing, work));
        self.queue.lock().in_progress.remove(&item);
        self.job.rest(rest);
        result.map(|()| true)
    }

    fn is_allowed(&self) -> bool {
        (self.pool.options.rebuild_auto || self.queue.lock().commands > 0) && self.pool.quorum.may_write()
    }

    fn expects_relabelling(&self) -> bool {
        let soon = Instant::now() + RELABEL_WAIT;
        let is_due = |member: &Member| {
            !member.is_online()
                && member.relabel_at().is_some_and(|due| due < soon && due.elapsed() < RELABEL_WAIT)
        };
        !self.pool.members.slots_where(is_due).is_empty()
    }

    fn has_work(&self) -> bool {
        let is_busy = !self.queue.lock().in_progress.is_empty();
        is_busy || self.has_missing_items()
    }

    /// Whether a member that can be written lacks something that can be regenerated.
    fn has_missing_items(&self) -> bool {
        let targets = self.pool.members.writable_slots();
        self.catalog.read(|contents| missing_items(contents, targets, targets).next().is_some())
    }

    fn take_item(&self) -> Option<Item> {
        let (targets, online) = (self.pool.members.writable_slots(), self.pool.members.online_slots());
        let Queue { items, sorted_for, in_progress, .. } = &mut *self.queue.lock();
        let item = self.catalog.read(|contents| {
            let is_wanted = |item: &Item| is_missing(contents, targets, *item) && !in_progress.contains(item);
            let is_sorted = *sorted_for == (targets, contents.findings.generation());
            if is_sorted && let Some(item) = std::iter::from_fn(|| items.pop()).find(is_wanted) {
                return Some(item);
            }
            *items = missing_items(contents, targets, online).filter(is_wanted).take(QUEUED_ITEMS).collect();
            *sorted_for = (targets, contents.findings.generation());
            items.reverse();
            items.pop()
        })?;
        in_progress.insert(item);
        if self.job.begin() {
            // The other threads can help.
            self.catalog.repairs_due.notify();
        }
        Some(item)
    }

    fn end_run(&self) {
        let queue = self.queue.lock();
        if !queue.in_progress.is_empty() || self.job.running().is_none() || self.has_missing_items() {
            return;
        }
        let work = self.job.end();
        drop(queue);
        if let Some(Work { written_bytes: rebuilt_bytes @ 1.., read_bytes, .. }) = work {
            self.pool.options.announce(Event::RebuildFinished { rebuilt_bytes, read_bytes });
        }
    }
}

/// The index names every file, so it goes first; then the segments that are closest to being lost.
fn missing_items(contents: &Contents, targets: SlotSet, online: SlotSet) -> impl Iterator<Item = Item> {
    let lacking = contents.inventory.lacking_on(targets, online);
    lacking.map(|(item, _)| item).filter(|&item| !contents.findings.is_unrepairable(item))
}

fn is_missing(contents: &Contents, targets: SlotSet, item: Item) -> bool {
    !contents.inventory.lacking_among(item, targets).is_empty() && !contents.findings.is_unrepairable(item)
}
