//! When the store needs a checkpoint. The index runs them, since they write its pages.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Writer;
use crate::format::SavedJobs;
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents};
use crate::store::space::{Budget, MIN_IDLE_JOURNAL_BYTES};

/// After this long without a change, a journal worth the effort is checkpointed, which also seals the tail.
const IDLE: Duration = Duration::from_secs(3);
const MAX_JOURNAL_FILES: usize = 64;
/// About as much of a scrub or a replacement is done again after a crash.
const JOB_SAVE_PERIOD: Duration = Duration::from_secs(30);

pub struct Schedule {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
    writer: Arc<Writer>,
    is_requested: AtomicBool,
    has_failed: AtomicBool,
    /// The keys that the last checkpoint changed, if it left page files for another to empty. If not, 0.
    follow_up_keys: AtomicU64,
    /// When the last checkpoint ended.
    saved_at: Mutex<Instant>,
}

impl Schedule {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, budget: &Arc<Budget>, writer: &Arc<Writer>) -> Self {
        let (is_requested, has_failed, follow_up_keys) = Default::default();
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            budget: budget.clone(),
            writer: writer.clone(),
            is_requested,
            has_failed,
            follow_up_keys,
            saved_at: Mutex::new(Instant::now()),
        }
    }

    pub fn is_due(&self) -> bool {
        if self.pool.options.read_only {
            return false;
        }
        let (is_idle, queued_bytes) = (self.writer.idle_for() >= IDLE, self.writer.queued_bytes());
        self.catalog.read(|contents| {
            let journal_bytes = contents.journals.len_bytes();
            journal_bytes + queued_bytes >= self.budget.journal_limit_bytes()
                || contents.journals.files().len() >= MAX_JOURNAL_FILES
                || self.is_requested()
                || is_idle && (journal_bytes >= MIN_IDLE_JOURNAL_BYTES || self.follow_up_keys() > 0)
                || contents.is_journal_exposed()
                || contents.findings.last_scrub() != contents.roots.current().scrub
                || self.has_member_news(contents)
                || self.has_job_news(contents)
                || contents.next_membership().is_some()
        })
    }

    /// Whether a job has begun or ended since the root was written, or has gone on for long enough.
    fn has_job_news(&self, contents: &Contents) -> bool {
        let (jobs, saved) = (contents.findings.jobs(), &contents.roots.current().jobs);
        let running = |jobs: &SavedJobs| {
            (jobs.scrub.is_some(), jobs.replace.as_ref().map(|replace| replace.incarnation))
        };
        running(jobs) != running(saved) || jobs != saved && self.saved_at.lock().elapsed() >= JOB_SAVE_PERIOD
    }

    /// Whether a stand-in has become complete, or a member has had errors, since the root was written.
    fn has_member_news(&self, contents: &Contents) -> bool {
        self.pool.members.online().iter().any(|member| {
            let recorded = &contents.roots.current().members[member.slot.index()];
            member.incarnation() != recorded.incarnation && contents.is_complete(member)
                || member.errors() != recorded.errors
        })
    }

    /// Whether a checkpoint would change the root. Healing a shard makes it so with no change to the index.
    pub fn is_root_outdated(&self) -> bool {
        self.catalog.read(|contents| {
            !contents.journals.files().is_empty()
                || contents.inventory.has_unlogged()
                || contents.roots.stale_chunks().next().is_some()
                || *contents.findings.jobs() != contents.roots.current().jobs
        })
    }

    /// False while the frame that a checkpoint writes could split a pool that no user has changed.
    pub fn allows_checkpoint(&self) -> bool {
        // One that failed may have left its frame waiting.
        !(self.catalog.should_avoid_frames() || self.has_failed() && self.catalog.is_unchanged_half())
    }

    /// Has a checkpoint come soon.
    pub fn request(&self) {
        self.is_requested.store(true, Relaxed);
    }

    pub(super) fn is_requested(&self) -> bool {
        self.is_requested.load(Relaxed)
    }

    pub(in crate::store) fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }

    pub fn follow_up_keys(&self) -> u64 {
        self.follow_up_keys.load(Relaxed)
    }

    pub(super) fn note_failure(&self) {
        self.has_failed.store(true, Relaxed);
    }

    /// A request that came after the checkpoint began still stands.
    pub(super) fn note_success(&self, was_requested: bool, follow_up_keys: u64) {
        self.has_failed.store(false, Relaxed);
        self.is_requested.fetch_and(!was_requested, Relaxed);
        self.follow_up_keys.store(follow_up_keys, Relaxed);
        *self.saved_at.lock() = Instant::now();
    }
}
