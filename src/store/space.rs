//! How much fits. Every member holds the same amount, so the one with the least room decides.
//!
//! Users cannot fill a reserve, which keeps room for the journal, the next checkpoint and the cleaner.

mod ballast;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Contents};
use crate::format::{Geometry, MAX_MEMBERS, Root};
use crate::member::{Directory, Member, State};
use crate::pool::Pool;
pub use ballast::Ballast;

/// A checkpoint is due when the journal reaches this share of a member, within these bounds.
const JOURNAL_SHARE: u64 = 64;
const JOURNAL_LIMIT_BYTES: std::ops::RangeInclusive<u64> = 64 << 10..=48 << 20;
/// An idle pool leaves a shorter journal than this as it is.
pub const MIN_IDLE_JOURNAL_BYTES: u64 = 256 << 10;
/// Past this, changes are refused until a checkpoint succeeds.
pub const MAX_JOURNAL_BYTES: u64 = 192 << 20;
/// One checkpoint rewrites no more of the index than this.
const MAX_REWRITTEN_PAGE_BYTES: u64 = 512 << 20;
const CLEANER_SHARDS: u64 = 3;
/// With less slack than this share, the cleaner would copy much to gain little.
const CLEANER_SHARE: u64 = 50;
const UNMEASURED: u64 = u64::MAX;

/// In user bytes, which is with the parity taken off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    /// Live, reclaimable and free bytes together.
    pub capacity_bytes: u64,
    pub live_bytes: u64,
    /// Dead bytes and padding, which the cleaner can turn into free space.
    pub reclaimable_bytes: u64,
    /// Can be appended now without touching the reserve.
    pub free_bytes: u64,
    /// Can be appended now by the cleaner, which may use its part of the reserve.
    #[serde(skip)]
    pub cleaner_bytes: u64,
    /// What must be won back before anything is free.
    #[serde(skip)]
    pub shortfall_bytes: u64,
}

pub struct Budget {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    full: Geometry,
    /// Each slot's share of its filesystem, used and free, as last measured.
    share_bytes: [AtomicU64; MAX_MEMBERS],
    /// The least of those among the members online.
    member_bytes: AtomicU64,
}

impl Budget {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, full: Geometry) -> Self {
        let share_bytes = std::array::from_fn(|_| AtomicU64::new(UNMEASURED));
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            full,
            share_bytes,
            member_bytes: AtomicU64::new(0),
        }
    }

    /// What each member has room for in all.
    fn member_bytes(&self) -> u64 {
        self.member_bytes.load(Relaxed)
    }

    pub fn space(&self) -> Space {
        self.space_within(self.member_bytes())
    }

    /// What the space would be if each member had room for this much in all.
    pub fn space_within(&self, member_bytes: u64) -> Space {
        let is_any_full = !self.pool.members.full_slots().is_empty();
        self.catalog.read(|Contents { inventory, usage, roots, .. }| {
            let unsealed_bytes: u64 =
                usage.all_unsealed().map(|(_, segment)| segment.len_bytes() as u64).sum();
            let is_refused = usage.all_unsealed().any(|(_, segment)| segment.was_refused());
            let shard_bytes = self.full.file_bytes() as u64;
            // A quota can refuse writes on a filesystem that reports room.
            let budget_bytes = if is_refused || is_any_full { 0 } else { member_bytes };
            // Twice the limit is where writers wait for a checkpoint; once more covers the pages that it adds.
            let upkeep_bytes =
                3 * journal_limit_within(member_bytes) + rewritten_page_bytes(roots.current()) + shard_bytes;
            // Negative if the reserve has been touched.
            let room = |reserve_bytes: u64| {
                let member_bytes = i128::from(budget_bytes)
                    - i128::from(inventory.member_bytes() + upkeep_bytes + reserve_bytes);
                member_bytes * self.full.capacity_bytes() as i128 / i128::from(shard_bytes)
                    - i128::from(unsealed_bytes)
            };
            let bytes = |room: i128| room.clamp(0, i128::from(u64::MAX / 4)) as u64;
            let user_room = room((CLEANER_SHARDS * shard_bytes).max(budget_bytes / CLEANER_SHARE));
            let (live_bytes, free_bytes) = (usage.live_bytes(), bytes(user_room));
            let reclaimable_bytes = (inventory.sealed_bytes() + unsealed_bytes).saturating_sub(live_bytes);
            Space {
                capacity_bytes: live_bytes + reclaimable_bytes + free_bytes,
                live_bytes,
                reclaimable_bytes,
                free_bytes,
                cleaner_bytes: bytes(room(0)),
                shortfall_bytes: bytes(-user_room),
            }
        })
    }

    pub fn journal_limit_bytes(&self) -> u64 {
        journal_limit_within(self.member_bytes())
    }

    /// Works out a member's share of its filesystem, and returns the filesystem's free bytes.
    /// Call it on the member's queue.
    pub fn measure(&self, member: &Member, directory: &Directory) -> io::Result<u64> {
        let (mut sharers, mount_point) = (self.pool.members.all(), member.record().mount_point);
        // A missing member will be regenerated where it was, and keeps its share.
        sharers.retain(|other| match other.state() {
            State::Missing => other.record().mount_point == mount_point,
            _ => other.directory().is_ok_and(|other| other.stat().device == directory.stat().device),
        });
        let online = || sharers.iter().filter(|other| other.is_online());
        let held = |contents: &Contents| -> u64 {
            let journal_bytes =
                |slot| contents.journals.held_by(slot).map(|file| file.len_bytes).sum::<u64>();
            online()
                .map(|other| contents.inventory.intact_bytes(other.slot) + journal_bytes(other.slot))
                .sum()
        };
        // Files come and go during the call. The smaller sum errs on the safe side.
        let before_bytes = self.catalog.read(held);
        let free_bytes = directory.free_bytes()?;
        // The ballast for the index is the reserve for the index, and must not be set aside twice.
        let page_bytes = rewritten_page_bytes(&self.catalog.root());
        let ballast = online().filter_map(|other| other.directory().ok());
        let ballast_bytes: u64 = ballast.map(|other| other.ballast_room().index_bytes.min(page_bytes)).sum();
        let held_bytes = before_bytes.min(self.catalog.read(held)) + ballast_bytes;
        if self.pool.members.is_current(member) {
            let share_bytes = free_bytes.saturating_add(held_bytes) / sharers.len().max(1) as u64;
            self.share_bytes[member.slot.index()].store(share_bytes, Relaxed);
        }
        let least_bytes =
            self.pool.members.online_slots().iter().map(|slot| self.share_bytes[slot].load(Relaxed)).min();
        self.member_bytes.store(least_bytes.filter(|&bytes| bytes != UNMEASURED).unwrap_or(0), Relaxed);
        Ok(free_bytes)
    }
}

/// The most that one checkpoint rewrites of the index.
fn rewritten_page_bytes(root: &Root) -> u64 {
    root.page_files.values().map(|file| u64::from(file.live_bytes)).sum::<u64>().min(MAX_REWRITTEN_PAGE_BYTES)
}

fn journal_limit_within(member_bytes: u64) -> u64 {
    (member_bytes / JOURNAL_SHARE).clamp(*JOURNAL_LIMIT_BYTES.start(), *JOURNAL_LIMIT_BYTES.end())
}
