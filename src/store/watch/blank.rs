//! Making a blank directory a member, once it is known to be large enough.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use crate::format::{FileName, Incarnation, Label};
use crate::member::{self, Access, Directory, Interference, Member, PAGE_BYTES, State, Survey, Unfit};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Item, shard_bytes};
use crate::store::space::{Budget, as_bytes};

/// For a label, a root and a little journal.
const LEAST_SPARE_BYTES: u64 = 16 * PAGE_BYTES as u64;

pub struct Labeller {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
}

impl Labeller {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, budget: &Arc<Budget>) -> Self {
        Self { pool: pool.clone(), catalog: catalog.clone(), budget: budget.clone() }
    }

    /// Why a blank path is too small for a member, if it is. Unless the user `has_asked` for it, so is one
    /// that could hold the member but would leave the pool full.
    pub fn lack_of_room(
        &self,
        member: &Member,
        survey: &Survey,
        has_asked: bool,
    ) -> io::Result<Option<Unfit>> {
        let Some(dir) = survey.path.ancestors().find_map(|dir| self.pool.host.open_dir(dir).ok()) else {
            return Err(ErrorKind::NotFound.into());
        };
        let (device, free_bytes) =
            (member::uninterrupted(|| dir.stat())?.device, member::uninterrupted(|| dir.free_bytes())?);
        let mut sharers = self.pool.members.all();
        sharers.retain(|other| match other.state() {
            _ if other.slot == member.slot => false,
            State::Missing => other.record().mount_point == survey.path_stat.mount_point,
            state => state.is_online() && other.served().is_some_and(|stat| stat.device == device),
        });
        let (used_bytes, needed_bytes) = self.catalog.read(|Contents { inventory, .. }| {
            let remains = survey.files.iter().map(|&name| match (name, inventory.home_of(name)) {
                (_, Some((id, home))) if home == member.slot => inventory.item_bytes(Item::Segment(id)),
                (FileName::Pages { number, .. }, _) => inventory.item_bytes(Item::Pages(number)),
                (FileName::Bucket(bucket), _) => inventory
                    .segments_in(bucket.segments())
                    .filter(|(_, layout, _)| layout.homes.shard(member.slot).is_some())
                    .map(|(_, layout, _)| shard_bytes(layout.geometry))
                    .sum(),
                _ => 0,
            });
            let held = sharers
                .iter()
                .filter(|other| other.is_online())
                .map(|other| inventory.intact_bytes(other.slot));
            (remains.chain(held).sum::<u64>(), inventory.member_bytes(member.slot) + LEAST_SPARE_BYTES)
        });
        // Those that share its filesystem may hold more or less than it does.
        let others_bytes = self.catalog.read(|contents| {
            sharers.iter().map(|other| contents.inventory.member_bytes(other.slot)).sum::<u64>()
        });
        let held_bytes = needed_bytes - LEAST_SPARE_BYTES;
        let spare_bytes =
            i128::from(free_bytes) + i128::from(used_bytes) - i128::from(others_bytes + held_bytes);
        let room_bytes = as_bytes(i128::from(held_bytes) + spare_bytes / (sharers.len() as i128 + 1));
        let enough_bytes = self.budget.space().free_bytes.min(self.pool.geometry().capacity_bytes() as u64);
        Ok(if room_bytes < needed_bytes {
            Some(Unfit::TooSmall { room_bytes, needed_bytes })
        } else if !has_asked && self.budget.space_with(member.slot, room_bytes).free_bytes < enough_bytes {
            Some(Unfit::WouldFillPool { room_bytes })
        } else {
            None
        })
    }

    /// Makes a blank path the member's next incarnation, keeping any remains. Returns its files. Call it on the
    /// member's queue.
    pub fn label(&self, member: &Member, mut survey: Survey) -> io::Result<Vec<FileName>> {
        let pool = &self.pool;
        if survey.path_stat.directory.is_none() {
            pool.host.create_dir(&survey.path)?;
            let mount_point = survey.path_stat.mount_point;
            survey = Survey::take(&*pool.host, &survey.path)?;
            if !survey.files.is_empty()
                || survey.stranger.is_some()
                || survey.path_stat.mount_point != mount_point
            {
                return Err(Interference::Disturbed.into());
            }
        }
        let label =
            Label { origin: pool.origin, slot: member.slot, incarnation: Incarnation(pool.take_number()) };
        let directory = Directory::open(pool.host.clone(), &survey, label)?;
        directory.install(FileName::Label, &[&label.encode()], Access::Buffered)?;
        directory.lock(true)?;
        let files = directory.audit()?;
        self.catalog.admit(member, Arc::new(directory), &files, State::ONLINE);
        Ok(files)
    }
}
