//! Working out the root that a change asks for, and whether the pool would fit it. Nothing is written.

use std::path::{Path, PathBuf};

use hadafs::code::{Code, MIN_CELL_BYTES};
use serde::{Deserialize, Serialize};

use crate::error::{Refusal, Result};
use crate::format::{
    Geometry, Goal, Incarnation, MAX_MEMBERS, MemberRecord, Membership, Role, Root, Slot, SlotSet, Standing,
};
use crate::member::Unfit;
use crate::pool::{self, Blank, Pool};
use crate::store::catalog::{Catalog, Contents};
use crate::store::repair::replace::find_slot;
use crate::store::space::{Budget, Filesystem, Filesystems, Shares, Waste, as_bytes};

/// What a pool will be like once a change is over. Scripts depend on these names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forecast {
    pub members: usize,
    pub data_shards: usize,
    pub parity_shards: usize,
    pub segment_bytes: u64,
    /// In user bytes.
    pub capacity_bytes: u64,
    /// Of shards, or for a reshape of user data.
    pub move_bytes: u64,
    /// The members' space that too few others match, and how much more of theirs would put it to use.
    pub unusable_bytes: u64,
    pub lacking_bytes: u64,
}

pub struct Proposal<'a> {
    pool: &'a Pool,
    catalog: &'a Catalog,
    budget: &'a Budget,
    pub root: Root,
    /// Those that are added or removed.
    pub slots: SlotSet,
    filesystems: Filesystems,
    /// The members online, and the new ones.
    present: SlotSet,
}

impl<'a> Proposal<'a> {
    pub fn new(pool: &'a Pool, catalog: &'a Catalog, budget: &'a Budget) -> Self {
        let (root, filesystems, present) =
            (Root::clone(&catalog.root()), budget.filesystems(), pool.members.online_slots());
        Self { pool, catalog, budget, root, slots: SlotSet::EMPTY, filesystems, present }
    }

    /// If a member is at `path`, takes back its removal or joins its addition.
    pub fn keep(&mut self, path: &Path) -> Result<()> {
        let Ok(slot) = find_slot(self.pool.members.all(), path) else { return Ok(()) };
        let standing = &mut self.root.membership.standings[slot.index()];
        if standing.goal != Goal::Leave && (standing.goal != Goal::Fill || standing.role == Role::Active) {
            return Err(Refusal::AlreadyMember(path.to_owned()).into());
        }
        standing.goal = Goal::Fill;
        self.slots = self.slots.with(slot.index());
        Ok(())
    }

    pub fn add(&mut self, blanks: &[Blank]) -> Result<Forecast> {
        let members = self.pool.members.all().into_iter().filter_map(|member| member.record().path);
        let paths: Vec<PathBuf> = members.chain(blanks.iter().map(|blank| blank.path().to_owned())).collect();
        pool::check_apart(&paths)?;
        let count = self.root.membership.occupied().len() + blanks.len();
        if count > MAX_MEMBERS {
            return Err(Refusal::TooManyMembers(count).into());
        }
        if !blanks.is_empty() {
            self.check_steps()?;
        }
        let slots: Vec<_> = blanks.iter().map(|blank| self.enter(blank)).collect();
        let (shares, stored_bytes) = self.catalog.read(|contents @ Contents { inventory, .. }| {
            (
                self.shares(contents),
                inventory.assigned_slots().slots().map(|slot| inventory.assigned_bytes(slot)).sum(),
            )
        });
        for (blank, share) in blanks.iter().zip(slots.iter().filter_map(|&slot| shares.of(slot))) {
            let lacking_bytes = self.root.membership.full.file_bytes() as i128 - shares.usable_bytes(share);
            if lacking_bytes > 0 {
                let why = Unfit::TooSmall {
                    room_bytes: share.size_bytes,
                    needed_bytes: share.size_bytes + as_bytes(lacking_bytes),
                };
                return Err(Refusal::Unfit { path: blank.path().to_owned(), why }.into());
            }
        }
        let fair_bytes = shares.fair_bytes(stored_bytes);
        let lacking_bytes = |slot| {
            fair_bytes[slot]
                .saturating_sub(self.catalog.read(|contents| contents.inventory.assigned_bytes(slot)))
        };
        Ok(self.forecast(&shares, self.slots.slots().map(lacking_bytes).sum()))
    }

    /// Gives a directory a slot. One that has been used before comes last, so that old labels stay easy to tell.
    fn enter(&mut self, blank: &Blank) -> Slot {
        let Root { members, membership, .. } = &mut self.root;
        if members.len() < MAX_MEMBERS {
            members.push(MemberRecord::vacant());
            membership.standings.push(Standing::VACANT);
        }
        let slot = SlotSet::first(members.len())
            .minus(membership.occupied())
            .slots()
            .last()
            .expect("they were counted");
        let first_incarnation = Incarnation(self.pool.take_number());
        members[slot.index()] = blank.record(first_incarnation);
        membership.standings[slot.index()] =
            Standing { role: Role::Out, goal: Goal::Fill, first_incarnation };

        let mut known =
            self.filesystems.slots_where(Option::is_some).slots().filter_map(|other| self.filesystems[other]);
        // It will keep as much ballast as the others do.
        let directories = self.pool.members.online().into_iter().filter_map(|member| member.directory().ok());
        let ballast_bytes =
            directories.map(|directory| directory.ballast_room().held_bytes).max().unwrap_or(0);
        let own = Filesystem { device: blank.device, bytes: blank.free_bytes.saturating_sub(ballast_bytes) };
        self.filesystems[slot] =
            Some(known.find(|filesystem| filesystem.device == blank.device).unwrap_or(own));
        (self.slots, self.present) = (self.slots.with(slot.index()), self.present.with(slot.index()));
        slot
    }

    pub fn remove(&mut self, path: &Path) -> Result<Forecast> {
        let slot = find_slot(self.pool.members.all(), path)?;
        if self
            .catalog
            .read(|contents| contents.findings.jobs().replace.as_ref().is_some_and(|job| job.slot == slot))
        {
            return Err(Refusal::ReplaceIsRunning.into());
        }
        self.root.membership.standings[slot.index()].goal = Goal::Leave;
        self.slots = SlotSet::of(slot);
        let takers = self.budget.final_takers(&self.root.membership);
        self.check_members(takers)?;
        self.check_steps()?;
        if self.present.contains(slot.index()) {
            // Otherwise a member that works would give way to one that does not.
            check_presence(takers.and(self.present), self.root.membership.full.shards())?;
        }
        let space = self.budget.space();
        let forecast = self
            .catalog
            .read(|contents| self.forecast(&self.shares(contents), contents.inventory.assigned_bytes(slot)));
        // A shard moves with its dead bytes. A member that has none needs no room.
        check_room(
            &forecast,
            if forecast.move_bytes == 0 { 0 } else { space.live_bytes + space.reclaimable_bytes },
        )?;
        Ok(forecast)
    }

    pub fn reshape(
        &mut self,
        data: Option<usize>,
        parity: Option<usize>,
        segment_bytes: Option<u64>,
    ) -> Result<Forecast> {
        let old = self.root.membership.full;
        let code = Code::new(data.unwrap_or(old.data_shards), parity.unwrap_or(old.parity_shards))
            .map_err(Refusal::NoSuchCode)?;
        let full = self.choose_geometry(&code, segment_bytes)?;
        let membership = &mut self.root.membership;
        membership.chosen_segment_bytes = segment_bytes.or(membership.chosen_segment_bytes);
        if full != old {
            membership.allow_for(full.parity_shards);
            membership.full = full;
        }
        let membership = &self.root.membership;
        let rule = membership.rule();
        let takers = rule.active.minus(membership.with_goal(Goal::Leave));
        self.check_members(takers)?;
        if full.shards() > old.shards() {
            // Otherwise new segments would lack shards that they get now.
            check_presence(takers.and(self.present), full.shards())?;
        }
        let counted = self.present.and(self.catalog.established());
        if rule.tolerance < self.pool.rule().tolerance {
            // The larger quorum holds from the root that asks for it, and a stand-in does not count at a mount.
            check_presence(rule.voters.and(counted), rule.size())?;
        }
        if rule.copies > self.pool.rule().copies {
            // Otherwise no root could be settled, and no change could go on or be taken back.
            check_presence(rule.active.and(counted), rule.copies)?;
        }

        let live_bytes = self.budget.space().live_bytes;
        let (shares, outdated_bytes) =
            self.catalog.read(|contents| (self.shares(contents), contents.inventory.outdated_bytes()));
        let forecast =
            self.forecast(&shares, if full == old { outdated_bytes.min(live_bytes) } else { live_bytes });
        if forecast.move_bytes > 0 {
            check_room(&forecast, live_bytes)?;
            let room_bytes = as_bytes(shares.user_bytes(Shares::cleaner_room_bytes));
            let needed_bytes = live_bytes.min(old.capacity_bytes() as u64);
            if room_bytes < needed_bytes {
                return Err(Refusal::NoRoomToRewrite { room_bytes, needed_bytes }.into());
            }
        }
        Ok(forecast)
    }

    fn choose_geometry(&self, code: &Code, segment_bytes: Option<u64>) -> Result<Geometry> {
        let Membership { full: old, chosen_segment_bytes, .. } = self.root.membership;
        if segment_bytes.is_none() && Geometry::new(code, old.row_bytes) == old {
            return Ok(old);
        }
        let least_bytes = Geometry::new(code, MIN_CELL_BYTES).capacity_bytes() as u64;
        let shares = self.catalog.read(|contents| self.shares(contents));
        let smallest_bytes = shares.members.iter().map(|share| share.size_bytes).min().unwrap_or(0);
        pool::choose_geometry(
            code,
            segment_bytes.or(chosen_segment_bytes.map(|bytes| bytes.max(least_bytes))),
            smallest_bytes,
        )
    }

    fn check_members(&self, takers: SlotSet) -> Result<()> {
        let full @ Geometry { data_shards, parity_shards, .. } = self.root.membership.full;
        if takers.len() < full.shards() {
            return Err(Refusal::TooFewMembers { data_shards, parity_shards, members: takers.len() }.into());
        }
        Ok(())
    }

    /// No member can join or leave unless a root can be settled.
    fn check_steps(&self) -> Result<()> {
        let rule = self.pool.rule();
        check_presence(rule.active.and(self.present), rule.copies)
    }

    fn shares(&self, contents: &Contents) -> Shares {
        let membership = &self.root.membership;
        Shares::new(
            contents,
            &self.filesystems,
            self.budget.final_takers(membership),
            self.present,
            membership.full,
        )
    }

    fn forecast(&self, shares: &Shares, move_bytes: u64) -> Forecast {
        let (membership, full) = (&self.root.membership, self.root.membership.full);
        let waste =
            Waste::of(&Vec::from_iter(shares.members.iter().map(|share| share.size_bytes)), full.shards());
        Forecast {
            members: membership.occupied().minus(membership.with_goal(Goal::Leave)).len(),
            data_shards: full.data_shards,
            parity_shards: full.parity_shards,
            segment_bytes: full.capacity_bytes() as u64,
            capacity_bytes: as_bytes(shares.user_bytes(Shares::usable_bytes)),
            move_bytes,
            unusable_bytes: waste.unusable_bytes.iter().sum(),
            lacking_bytes: waste.lacking_bytes,
        }
    }
}

fn check_presence(slots: SlotSet, needed: usize) -> Result<()> {
    if slots.len() < needed {
        Err(Refusal::MembersAway { present: slots.len(), needed }.into())
    } else {
        Ok(())
    }
}

fn check_room(&Forecast { capacity_bytes, .. }: &Forecast, needed_bytes: u64) -> Result<()> {
    if capacity_bytes < needed_bytes {
        Err(Refusal::TooLittleRoom { capacity_bytes, needed_bytes }.into())
    } else {
        Ok(())
    }
}
