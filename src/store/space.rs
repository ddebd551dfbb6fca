//! How much fits. Each segment needs k+m different members, so room on the others alone is of no use.
//!
//! Users cannot fill a reserve on each member, which keeps room for the journal, the next checkpoint and the cleaner.
//! Nor can they fill room that a removal or a reshape is about to take away.

mod ballast;
mod bound;
mod placement;
mod shares;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::catalog::{Catalog, Contents};
use crate::format::{Goal, Membership, Root, Slot, SlotSet};
use crate::member::{Directory, Member, State};
use crate::pool::Pool;
pub use ballast::Ballast;
pub use bound::Waste;
pub use placement::Placement;
pub use shares::{Filesystem, Filesystems, Shares};

/// A checkpoint is due when the journal reaches this share of a member, within these bounds.
const JOURNAL_SHARE: u64 = 64;
const JOURNAL_LIMIT_BYTES: std::ops::RangeInclusive<u64> = 64 << 10..=48 << 20;
/// An idle pool leaves a shorter journal than this as it is.
pub const MIN_IDLE_JOURNAL_BYTES: u64 = 256 << 10;
/// Past this, changes are refused until a checkpoint succeeds.
pub const MAX_JOURNAL_BYTES: u64 = 192 << 20;
/// One checkpoint rewrites no more of the index than this.
const MAX_REWRITTEN_PAGE_BYTES: u64 = 512 << 20;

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
    filesystems: Mutex<Filesystems>,
    /// The least share among the voters online, when one was last measured.
    least_bytes: AtomicU64,
}

/// Room, which may be negative or absurd, as a count that can be added to.
pub fn as_bytes(room_bytes: i128) -> u64 {
    room_bytes.clamp(0, i128::from(u64::MAX / 4)) as u64
}

impl Budget {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>) -> Self {
        let (filesystems, least_bytes) = Default::default();
        Self { pool: pool.clone(), catalog: catalog.clone(), filesystems, least_bytes }
    }

    /// Those of the members that are here, or that will be regenerated where they were.
    pub fn filesystems(&self) -> Filesystems {
        let mut filesystems = self.filesystems.lock().clone();
        let in_use =
            self.pool.members.slots_where(|member| member.is_open() || member.state() == State::Missing);
        filesystems
            .slots_where(Option::is_some)
            .minus(in_use)
            .slots()
            .for_each(|slot| filesystems[slot] = None);
        filesystems
    }

    /// The shares of those of `takers` that are online.
    pub fn shares(&self, contents: &Contents, takers: SlotSet) -> Shares {
        Shares::new(
            contents,
            &self.filesystems(),
            takers,
            self.pool.members.online_slots(),
            self.pool.geometry(),
        )
    }

    /// Of the active members.
    pub fn placement<'a>(&self, contents: &'a Contents) -> Placement<'a> {
        Placement::new(contents, self.shares(contents, self.pool.rule().active))
    }

    /// The members that a membership ends up writing to, unless one goes away or comes back.
    pub fn final_takers(&self, membership: &Membership) -> SlotSet {
        let is_coming =
            |slot: &Slot| membership.standing(*slot).is_new() || self.pool.members.get(*slot).is_online();
        let coming: SlotSet = membership.occupied().slots().filter(is_coming).map(Slot::index).collect();
        membership.rule().active.or(coming).minus(membership.with_goal(Goal::Leave))
    }

    pub fn space(&self) -> Space {
        let online = self.pool.members.online_slots();
        if self.pool.rule().is_met_by(online) {
            return self.space_on(&self.filesystems(), online);
        }
        // A pool that waits for its members, or has failed, is not full.
        let last_measured = self.filesystems.lock().clone();
        self.space_on(&last_measured, SlotSet::ALL)
    }

    /// What the space would be if a slot had a member with this much room in all.
    pub fn space_with(&self, slot: Slot, bytes: u64) -> Space {
        let mut filesystems = self.filesystems();
        filesystems[slot] = Some(Filesystem { device: u64::MAX, bytes });
        self.space_on(&filesystems, self.pool.members.online_slots().with(slot.index()))
    }

    fn space_on(&self, filesystems: &Filesystems, present: SlotSet) -> Space {
        let full_slots = self.pool.members.full_slots();
        self.catalog.read(|contents @ Contents { inventory, usage, roots, .. }| {
            let membership = &roots.current().membership;
            let shares_of = |takers| Shares::new(contents, filesystems, takers, present, membership.full);
            let unsealed_bytes: u64 =
                usage.all_unsealed().map(|(_, segment)| segment.len_bytes() as u64).sum();
            let is_refused = usage.all_unsealed().any(|(_, segment)| segment.was_refused());
            let mut shares = shares_of(self.pool.rule().active);
            shares.exhaust(if is_refused { SlotSet::ALL } else { full_slots });

            let mut user_room = shares.user_bytes(Shares::room_bytes);
            if membership.reshaping.is_some() || !membership.with_goal(Goal::Leave).is_empty() {
                let final_bytes = shares_of(self.final_takers(membership)).user_bytes(Shares::usable_bytes);
                user_room = user_room.min(final_bytes - i128::from(inventory.sealed_bytes()));
            }
            user_room -= i128::from(unsealed_bytes);
            let (live_bytes, free_bytes) = (usage.live_bytes(), as_bytes(user_room));
            let reclaimable_bytes = (inventory.sealed_bytes() + unsealed_bytes).saturating_sub(live_bytes);
            Space {
                capacity_bytes: live_bytes + reclaimable_bytes + free_bytes,
                live_bytes,
                reclaimable_bytes,
                free_bytes,
                cleaner_bytes: as_bytes(
                    shares.user_bytes(Shares::cleaner_room_bytes) - i128::from(unsealed_bytes),
                ),
                shortfall_bytes: as_bytes(-user_room),
            }
        })
    }

    pub fn journal_limit_bytes(&self) -> u64 {
        journal_limit_within(self.least_bytes.load(Relaxed))
    }

    /// Measures a member's filesystem, and returns its free bytes. Call it on the member's queue.
    pub fn measure(&self, member: &Member, directory: &Directory) -> io::Result<u64> {
        let (mut sharers, mount_point) = (self.pool.members.all(), member.record().mount_point);
        let device = directory.stat().device;
        // A missing member will be regenerated where it was, and keeps its share.
        sharers.retain(|other| match other.state() {
            State::Missing => other.record().mount_point == mount_point,
            _ => other.directory().is_ok_and(|other| other.stat().device == device),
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
            let filesystem = Filesystem { device, bytes: free_bytes.saturating_add(held_bytes) };
            let mut filesystems = self.filesystems.lock();
            sharers.iter().for_each(|other| filesystems[other.slot] = Some(filesystem));
        }
        let shares = self.catalog.read(|contents| self.shares(contents, self.pool.rule().voters));
        self.least_bytes
            .store(shares.members.iter().map(|share| share.size_bytes).min().unwrap_or(0), Relaxed);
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
