//! Holding writers back, so that what waits in memory and in the journal stays within bounds.

use std::time::{Duration, Instant};

use super::{Committer, Schedule, Sealer, Writer};
use crate::error::{Error, Result};
use crate::pool::Pool;
use crate::store::catalog::Catalog;
use crate::store::space::{Ballast, Budget, MAX_JOURNAL_BYTES};

/// Past this, whoever wants to add a transaction commits first.
const MAX_QUEUED_BYTES: u64 = 8 << 20;

pub struct Throttle<'a> {
    pub(in crate::store) pool: &'a Pool,
    pub(in crate::store) catalog: &'a Catalog,
    pub(in crate::store) budget: &'a Budget,
    pub(in crate::store) ballast: &'a Ballast,
    pub(in crate::store) writer: &'a Writer,
    pub(in crate::store) sealer: &'a Sealer,
    pub(in crate::store) committer: &'a Committer,
    pub(in crate::store) schedule: &'a Schedule,
}

impl Throttle<'_> {
    /// Whether a small change without data can be made now, with no call of [`Self::wait_for_room`].
    pub fn has_room(&self) -> bool {
        self.writer.queued_bytes() <= MAX_QUEUED_BYTES
            && self.pool.quorum.may_write()
            && self.is_journal_short()
    }

    /// Holds a writer back until the queues have room. Call it before every change, holding no lock.
    pub fn wait_for_room(&self) -> Result<()> {
        self.pool.quorum.wait()?;
        self.sealer.catch_up()?;
        if self.writer.queued_bytes() > MAX_QUEUED_BYTES {
            self.committer.commit()?;
        }
        self.wait_for_short_journal()
    }

    /// Whether the journal, with the changes that are queued for it, has taken all of its part of the reserve.
    pub fn is_journal_outgrowing_reserve(&self) -> bool {
        self.writer.queued_bytes() + self.catalog.journal_bytes() > 2 * self.budget.journal_limit_bytes()
    }

    /// Whether the journal's part of the reserve can take the changes that come in between two checks.
    pub fn has_large_reserve(&self) -> bool {
        self.budget.journal_limit_bytes() >= MAX_QUEUED_BYTES
    }

    /// Whether other programs have taken the reserve, so that only the ballast is left.
    pub fn is_starved(&self) -> bool {
        self.ballast.is_starved()
    }

    /// Whether the queued changes must be committed now, for their frame to fit a piece of ballast.
    pub fn is_frame_outgrowing_ballast(&self) -> bool {
        self.ballast.journal_file_limit_bytes().is_some_and(|bytes| self.writer.queued_bytes() > bytes / 4)
    }

    /// Whether a checkpoint must come now, while there is still ballast to write it to.
    pub fn is_journal_outgrowing_ballast(&self) -> bool {
        self.ballast
            .journal_file_limit_bytes()
            .is_some_and(|bytes| self.catalog.journal_bytes() > bytes * 2 / 3)
    }

    /// Keeps the journal, and with it the time and memory that recovery takes, within bounds.
    fn wait_for_short_journal(&self) -> Result<()> {
        let mut started = None;
        while !self.is_journal_short() {
            // When checkpoints fail for lack of space, deleting files must go on.
            let is_overdue = started.get_or_insert_with(Instant::now).elapsed() >= self.pool.options.timeout;
            if is_overdue || self.schedule.has_failed() {
                return if self.catalog.journal_bytes() <= MAX_JOURNAL_BYTES {
                    Ok(())
                } else {
                    Err(Error::NoSpace)
                };
            }
            self.pool.quorum.wait()?;
            self.pool.lifecycle.pause(Duration::from_millis(2));
        }
        Ok(())
    }

    /// Without threads, no checkpoint would come to shorten it.
    fn is_journal_short(&self) -> bool {
        self.catalog.journal_bytes() <= 2 * self.budget.journal_limit_bytes() || !self.pool.options.background
    }
}
