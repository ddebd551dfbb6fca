//! Going on when other programs have taken the reserve, so that only the members' ballast is left.
//!
//! Such a pool is *starved*. Its ballast can be reused for ever if each file fits a piece and no garbage
//! stays behind. So frames are kept small, a checkpoint follows each piece of journal, and it rewrites the
//! whole index.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hadafs::code::CELL_BYTES;

use super::{Budget, MAX_REWRITTEN_PAGE_BYTES, MIN_IDLE_JOURNAL_BYTES, rewritten_page_bytes};
use crate::format::{CHECK_BYTES, Layout, MAX_PAGE_FILE_BYTES, Root, SlotSet};
use crate::member::{BallastRoom, Directory, Member, Patience};
use crate::pool::Pool;
use crate::store::catalog::Catalog;

const STOCKING_PATIENCE: Duration = Duration::from_secs(2);

pub struct Ballast {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
}

impl Ballast {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, budget: &Arc<Budget>) -> Self {
        Self { pool: pool.clone(), catalog: catalog.clone(), budget: budget.clone() }
    }

    /// Whether some member may have no room for the journal and the next checkpoint, and the others cannot do without.
    pub fn is_starved(&self) -> bool {
        let (members, rule) = (&self.pool.members, self.pool.rule());
        let (shares, page_bytes) = self.catalog.read(|contents| {
            (self.budget.shares(contents, rule.voters), rewritten_page_bytes(contents.roots.current()))
        });
        let needed_bytes = i128::from(page_bytes + 2 * self.budget.journal_limit_bytes());
        let short = shares.members.iter().filter(|share| share.free_bytes < needed_bytes);
        let short = short
            .map(|share| share.slot.index())
            .collect::<SlotSet>()
            .or(members.full_slots())
            .and(rule.voters);
        let others = members.online_slots().minus(short);
        !short.is_empty()
            && (others.and(rule.active).len() < self.pool.geometry().shards() || !rule.is_met_by(others))
    }

    /// If the pool is starved, the least that `measure` finds on any member that has ballast to use.
    fn least(&self, measure: impl Fn(BallastRoom) -> u64) -> Option<u64> {
        if !self.is_starved() {
            return None;
        }
        let members = self.pool.members.online();
        let rooms = members.iter().filter_map(|member| Some(member.directory().ok()?.ballast_room()));
        rooms.filter(|room| room.held_bytes > 0).map(measure).min()
    }

    /// If the pool is starved, the size that a journal file must keep to.
    pub fn journal_file_limit_bytes(&self) -> Option<u64> {
        self.least(|room| room.piece_bytes)
    }

    /// The most bytes of pages that the next page file should have.
    pub fn page_file_limit_bytes(&self) -> usize {
        let cells = |bytes: u64| bytes as usize / (CELL_BYTES + CHECK_BYTES);
        let room_bytes = self.least(|room| room.largest_bytes.max(room.piece_bytes));
        room_bytes.map_or(MAX_PAGE_FILE_BYTES, |bytes| (cells(bytes) * CELL_BYTES).min(MAX_PAGE_FILE_BYTES))
    }

    /// Whether the pool is starved, and the ballast can take the pages of every page file.
    pub fn should_recycle_page_files(&self, root: &Root) -> bool {
        self.least(|room| room.held_bytes.saturating_sub(2 * room.piece_bytes))
            .is_some_and(|room_bytes| rewritten_page_bytes(root) < room_bytes.min(MAX_REWRITTEN_PAGE_BYTES))
    }

    /// Whether each home of a segment that is full has a piece for its shard.
    pub fn holds_segment(&self, layout: Layout) -> bool {
        let file_bytes = layout.geometry.file_bytes() as u64;
        let fits = |member: &Member| {
            member.directory().is_ok_and(|dir| dir.ballast_room().largest_bytes >= file_bytes)
        };
        let members = &self.pool.members;
        members.among(members.full_slots().and(layout.homes.slots())).iter().all(|member| fits(member))
    }

    /// Tells a member how much ballast the pool needs now. Call it on the member's queue.
    pub fn plan(&self, directory: &Directory) -> io::Result<()> {
        plan(directory, &self.catalog.root())
    }

    /// Makes up the ballast for an index that has grown. Call it before closing, after which no poll will.
    pub fn restock(&self) {
        if !self.pool.quorum.may_write() || self.is_starved() {
            return;
        }
        let (root, patience) = (self.catalog.root(), Patience::Limited(STOCKING_PATIENCE));
        let outcome =
            self.pool.quorum.write_on(&self.pool.members.prompt(), patience, move |_, directory| {
                plan(directory, &root)?;
                directory.keep_ballast(true)
            });
        if let Some(error) = outcome.error {
            log::debug!("the ballast is left for the next mount to make up: {error}");
        }
    }
}

fn plan(directory: &Directory, root: &Root) -> io::Result<()> {
    // As much data as an idle pool leaves in its journal.
    let tail_bytes = root.membership.full.shrunk_to(MIN_IDLE_JOURNAL_BYTES as usize).file_bytes() as u64;
    directory.plan_ballast(root.encode().len() as u64, rewritten_page_bytes(root), tail_bytes)
}
