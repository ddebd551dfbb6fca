//! The reshaper: choosing the segments of another shape, for the cleaner to write again.
//!
//! It also takes damaged segments whose shards cannot leave a draining member. Such a segment goes once nothing in it
//! that cannot be read is live.
//!
//! The cleaner's rule keeps it safe: a segment goes only once its bytes are in others that have all their shards.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Job, Progress};
use crate::error::{HoldUp, Result};
use crate::format::{SegmentId, Slot};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Item, SegmentUsage};
use crate::store::space::Budget;
use crate::store::write::{Mover, Need};

/// Each round ends with a short segment, so it is this many long.
const ROUND_SEGMENTS: u64 = 8;

pub struct Reshaper {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
    mover: Arc<Mover>,
    job: Job,
    /// Why the last round had nothing to rewrite.
    hold_up: Mutex<Option<HoldUp>>,
}

impl Reshaper {
    pub(in crate::store) fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        budget: &Arc<Budget>,
        mover: &Arc<Mover>,
        job: Job,
    ) -> Self {
        let (pool, catalog, budget, mover) = (pool.clone(), catalog.clone(), budget.clone(), mover.clone());
        Self { pool, catalog, budget, mover, job, hold_up: Mutex::default() }
    }

    /// The user bytes that the segments of other shapes have room for.
    pub fn remaining_bytes(&self) -> u64 {
        self.catalog.read(|contents| contents.inventory.outdated_bytes())
    }

    pub fn has_work(&self) -> bool {
        self.remaining_bytes() > 0 || self.catalog.read(|contents| self.unmovable(contents).next().is_some())
    }

    /// The segments that are beyond repair, and have a shard on a member that is not active.
    fn unmovable(&self, contents: &Contents) -> impl Iterator<Item = SegmentId> {
        let active = self.pool.rule().active;
        contents.findings.unrepairable().filter_map(move |item| {
            let Item::Segment(id) = item else { return None };
            let draining = contents.inventory.layout(id)?.homes.slots().minus(active);
            (!draining.is_empty()).then_some(id)
        })
    }

    /// Runs a round at the job's pace, if there is any to run. `rewrite` empties the segments that [`Self::choose`]
    /// gives it, and returns how many bytes were live in them. Hold no lock.
    pub fn step(&self, rewrite: impl FnOnce() -> Result<u64>) -> Result<bool> {
        if self.remaining_bytes() == 0 {
            self.job.end();
            *self.hold_up.lock() = None;
            return Ok(self.has_work() && rewrite()? > 0);
        }
        self.job.begin();
        self.job
            .step_and_rest(|work| rewrite().inspect(|&bytes| work.read_bytes = bytes))
            .map(|bytes| bytes > 0)
    }

    /// The segments to empty in one round, among those that `is_untried`.
    pub fn choose(&self, is_untried: impl Fn(&SegmentUsage) -> bool) -> Vec<SegmentUsage> {
        let chosen = match self.mover.may_move(Need::Routine) && !self.mover.is_held_up_by_older_state() {
            true => self.choose_within_room(is_untried),
            false => Err(HoldUp::MembersAway),
        };
        *self.hold_up.lock() = chosen.as_ref().err().copied();
        chosen.unwrap_or_default()
    }

    fn choose_within_room(
        &self,
        is_untried: impl Fn(&SegmentUsage) -> bool,
    ) -> std::result::Result<Vec<SegmentUsage>, HoldUp> {
        let (room_bytes, segment_bytes) =
            (self.budget.space().cleaner_bytes, self.pool.geometry().capacity_bytes() as u64);
        let round_bytes =
            (ROUND_SEGMENTS * segment_bytes).min(self.pool.options.rebuild_rate_bytes.unwrap_or(u64::MAX));
        self.catalog.read(|contents| {
            // A wider shape may need room on a member that only these segments can give back.
            let fullest =
                (room_bytes < 4 * ROUND_SEGMENTS * segment_bytes).then(|| self.fullest(contents)).flatten();
            let outdated = |slot: Option<Slot>| {
                let segments = contents.inventory.outdated_segments();
                let segments = segments
                    .filter(move |(_, layout)| slot.is_none_or(|slot| layout.homes.shard(slot).is_some()));
                let unmovable = self.unmovable(contents).filter(|_| contents.inventory.outdated_bytes() == 0);
                (segments.map(|(id, _)| id).chain(unmovable))
                    .filter_map(|id| contents.usage.sealed(id))
                    .filter(|segment| segment.live_bytes > 0)
            };
            let slot = fullest.filter(|_| outdated(fullest).any(|segment| is_untried(&segment)));
            let (mut chosen, mut chosen_bytes) = (Vec::new(), 0);
            for segment in outdated(slot).filter(&is_untried) {
                let total_bytes = chosen_bytes + u64::from(segment.live_bytes);
                if total_bytes > room_bytes && chosen.is_empty() {
                    return Err(HoldUp::NoRoom);
                } else if total_bytes > room_bytes || chosen_bytes >= round_bytes {
                    break;
                }
                chosen.push(segment);
                chosen_bytes = total_bytes;
            }
            if chosen.is_empty() && outdated(None).next().is_some() {
                Err(HoldUp::Unreadable)
            } else {
                Ok(chosen)
            }
        })
    }

    fn fullest(&self, contents: &Contents) -> Option<Slot> {
        let placement = self.budget.placement(contents);
        self.pool.rule().active.slots().min_by_key(|&slot| placement.room_bytes(slot))
    }

    /// Of the present run, or the last.
    pub(in crate::store) fn progress(&self) -> Option<Progress> {
        self.job.progress()
    }

    pub(in crate::store) fn hold_up(&self) -> Option<HoldUp> {
        *self.hold_up.lock()
    }
}
