//! The rebalancer: moving shards off the members that are draining, and onto those that have too few.
//!
//! A shard is copied and verified, or regenerated if its home cannot give it. Its record changes once the copy is
//! durable, and the old file goes once the journal has that record. So no move leaves a segment with fewer shards.
//!
//! It keeps no state on disk: a new mount finds what is left in the catalog. It goes through the segments in passes,
//! and rests after one that moved nothing.

mod plan;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::{Job, Progress};
use crate::error::{Error, HoldUp, Result};
use crate::format::{Goal, Homes, SegmentId, SlotSet};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Item};
use crate::store::restore::{Regenerator, Scope, Work};
use crate::store::space::Budget;
use crate::store::sweep::Sweeper;
use crate::store::write::Committer;
use plan::Plan;

/// How many segments are looked at each time that the catalog is locked.
const SEGMENTS_PER_LOCK: usize = 2048;
const LEAST_REST: Duration = Duration::from_secs(2);
/// Passes that move nothing take no more than this share of the time.
const FRUITLESS_SHARE: u32 = 1000;

/// What a pass was planned for: when the membership last changed, and the members that could be written.
type Situation = (u64, SlotSet);

#[derive(Default)]
struct Pass {
    situation: Situation,
    /// The id that it has got to.
    next: u64,
    has_moved: bool,
    /// Moves that other threads have under way.
    moving: usize,
    searched_for: Duration,
    /// The last reason that it has met for leaving a shard on a draining member.
    obstacle: Option<HoldUp>,
    /// Why the pass before left work undone, if it moved nothing.
    hold_up: Option<HoldUp>,
    begins_at: Option<Instant>,
}

enum Search {
    Found(SegmentId, Homes),
    NotYet,
    /// There is nothing more for now.
    Ended,
}

pub struct Rebalancer {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
    regenerator: Arc<Regenerator>,
    committer: Arc<Committer>,
    sweeper: Arc<Sweeper>,
    job: Job,
    pass: Mutex<Pass>,
    /// Moves that are over, but for the commit. No other begins while one of those cannot be committed.
    uncommitted: Mutex<Vec<SegmentId>>,
}

impl Rebalancer {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        budget: &Arc<Budget>,
        regenerator: &Arc<Regenerator>,
        committer: &Arc<Committer>,
        sweeper: &Arc<Sweeper>,
        job: Job,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            budget: budget.clone(),
            regenerator: regenerator.clone(),
            committer: committer.clone(),
            sweeper: sweeper.clone(),
            job,
            pass: Mutex::default(),
            uncommitted: Mutex::default(),
        }
    }

    /// Moves the shards of one segment, or looks a little further for one. Returns whether there may be more to do.
    pub fn step(&self) -> Result<bool> {
        if !self.pool.quorum.may_write() {
            return Ok(false);
        }
        self.commit()?;
        let (id, homes) = match self.search() {
            Search::Found(id, homes) => (id, homes),
            search => return Ok(matches!(search, Search::NotYet)),
        };
        let expected_bytes = self.catalog.read(|contents| contents.inventory.item_bytes(Item::Segment(id)));
        let (moved, rest) = self.job.step(expected_bytes, |work| self.copy(id, homes, work));
        self.uncommitted.lock().push(id);
        let committed = self.commit();
        let mut pass = self.pass.lock();
        pass.moving -= 1;
        pass.has_moved |= matches!(moved, Ok(true));
        if self.catalog.read(|contents| contents.findings.is_unrepairable(Item::Segment(id))) {
            pass.obstacle = Some(HoldUp::Unreadable);
        }
        drop(pass);
        self.job.rest(rest);
        moved.and(committed).map(|()| true)
    }

    /// Of the present run, or the last.
    pub fn progress(&self) -> Option<Progress> {
        self.job.progress()
    }

    /// What is left to move, if there is a run or one is due.
    pub fn remaining_bytes(&self) -> Option<u64> {
        let is_running = self.job.running().is_some();
        self.catalog.read(|contents| {
            let plan = Plan::new(&self.pool, &self.budget, contents);
            let is_filling = !contents.roots.current().membership.with_goal(Goal::Fill).is_empty();
            (is_running || is_filling || !plan.givers().is_empty()).then(|| plan.remaining_bytes())
        })
    }

    pub fn hold_up(&self) -> Option<HoldUp> {
        self.pass.lock().hold_up
    }

    /// Returns whether any shard has moved.
    fn copy(&self, id: SegmentId, homes: Homes, work: &mut Work) -> Result<bool> {
        let now = self.catalog.read(|contents| contents.inventory.layout(id));
        for (_, to) in now.into_iter().flat_map(|now| now.homes.moves_to(homes)) {
            let target = self.pool.members.get(to);
            self.sweeper.wait_for_deletions(&target).map_err(|error| Error::io(&target.name(), error))?;
        }
        self.regenerator.regenerate(Item::Segment(id), &Scope::Move(homes), work)?;
        Ok(self.catalog.read(|contents| contents.inventory.layout(id)) != now)
    }

    /// Has the journal record the moves that are over, and then lets their old files go.
    fn commit(&self) -> Result<()> {
        let ids = std::mem::take(&mut *self.uncommitted.lock());
        if ids.is_empty() {
            return Ok(());
        }
        if self.pool.options.keeps(crate::pool::Safeguard::CommitMoveFirst) {
            self.committer.commit_layouts().inspect_err(|_| self.uncommitted.lock().extend(&ids))?;
        }
        self.catalog.end_moves(&ids);
        self.sweeper.delete_later(self.catalog.remove_spent_spares());
        Ok(())
    }

    /// Begins the move that it finds.
    fn search(&self) -> Search {
        let pass = &mut *self.pass.lock();
        let (started, mut outcome) = (Instant::now(), Search::NotYet);
        let mut balanced = SlotSet::EMPTY;
        let found = self.catalog.begin_move(|contents| {
            let situation = (contents.roots.membership_since(), self.pool.members.writable_slots());
            if situation != pass.situation {
                *pass = Pass { situation, moving: pass.moving, ..Pass::default() };
            }
            let plan = Plan::new(&self.pool, &self.budget, contents);
            if !plan.is_empty() && pass.begins_at.is_some_and(|at| started < at) {
                outcome = Search::Ended;
                return None;
            }
            let found = pass.advance(&plan, contents);
            if found.is_none() && pass.next == u64::MAX {
                let has_moved = pass.has_moved || pass.moving > 0;
                if plan.may_balance && !has_moved {
                    balanced = contents
                        .roots
                        .current()
                        .membership
                        .with_goal(Goal::Fill)
                        .and(self.pool.rule().active);
                }
                outcome = self.end_pass(pass, &plan);
            }
            found
        });
        pass.searched_for += started.elapsed();
        if !balanced.is_empty() {
            self.catalog.set_outlook(|outlook| outlook.balanced = balanced);
        }
        let Some((id, homes)) = found else { return outcome };
        (pass.moving, pass.hold_up) = (pass.moving + 1, None);
        if self.job.begin() {
            // The other threads can help.
            self.catalog.repairs_due.notify();
        }
        Search::Found(id, homes)
    }

    fn end_pass(&self, pass: &mut Pass, plan: &Plan<'_>) -> Search {
        if pass.moving > 0 {
            return Search::Ended;
        }
        let Pass { situation, has_moved, obstacle, searched_for, .. } = std::mem::take(pass);
        pass.situation = situation;
        if has_moved {
            return Search::NotYet;
        }
        let waits = plan.waits_for_members().then_some(HoldUp::MembersAway);
        pass.hold_up = if plan.draining.is_empty() { waits } else { obstacle };
        if self.pool.options.background && !plan.is_empty() {
            pass.begins_at = Some(Instant::now() + LEAST_REST.max(searched_for * FRUITLESS_SHARE));
        }
        if plan.draining.is_empty()
            && waits.is_none()
            && let Some(Work { written_bytes, read_bytes, .. }) = self.job.end()
        {
            log::info!("moved {written_bytes} bytes of shards, reading {read_bytes}");
        }
        Search::Ended
    }
}

impl Pass {
    /// Looks at the next segments, until one has shards to move.
    fn advance(&mut self, plan: &Plan<'_>, contents: &Contents) -> Option<(SegmentId, Homes)> {
        let first = std::mem::replace(&mut self.next, u64::MAX);
        let segments = contents.inventory.segments_in(SegmentId(first)..).take_while(|_| !plan.is_empty());
        for (count, (id, layout, holding)) in segments.enumerate() {
            if count == SEGMENTS_PER_LOCK {
                self.next = id.0;
                break;
            }
            // A segment that is pinned has no record to change yet.
            if contents.transit.includes(id) || contents.usage.has_unfinished(id..=id) {
                continue;
            }
            match plan.homes(id, layout, holding) {
                Ok(homes) if homes != layout.homes => {
                    self.next = id.0 + 1;
                    return Some((id, homes));
                }
                Ok(_) => {}
                Err(hold_up) => self.obstacle = Some(hold_up),
            }
        }
        None
    }
}
