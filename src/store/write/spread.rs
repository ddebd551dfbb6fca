//! Writing a new segment's shards to their homes. Where a member is away, is full or fails, another takes its place if
//! there is one.

use std::sync::Arc;

use super::encode::Shards;
use crate::error::{Error, Result};
use crate::format::{Geometry, Layout, SegmentId, SlotSet};
use crate::member::Patience;
use crate::pool::{Ack, Pool};
use crate::store::catalog::{Catalog, shard_bytes};
use crate::store::space::Budget;

/// With the same homes.
const ATTEMPTS: usize = 4;

/// Where a shard may go if its member is full.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfFull {
    Nowhere,
    InBallast,
}

pub struct Spreader {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
}

impl Spreader {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, budget: &Arc<Budget>) -> Self {
        Self { pool: pool.clone(), catalog: catalog.clone(), budget: budget.clone() }
    }

    /// Chooses homes, and enters them in the catalog. Those that are `done` stay, and those that `failed` come last.
    pub(super) fn place(&self, id: SegmentId, geometry: Geometry, done: SlotSet, failed: SlotSet) -> Layout {
        let members = &self.pool.members;
        self.catalog.place(id, geometry, |contents, before| {
            let active = members.rule().active;
            let willing = members.writable_slots().and(active).minus(failed);
            let online = members.online_slots().and(active);
            let tiers = [done, willing.and(contents.roots.established()), willing, online, active];
            self.budget.placement(contents).homes(
                id,
                (geometry.shards(), shard_bytes(geometry)),
                &tiers,
                before,
            )
        })
    }

    /// Whether shards on these slots are as many as a segment should have. A full member is not missing, so it is no
    /// excuse for fewer than a frame would have.
    pub(super) fn are_enough(&self, Layout { geometry, homes, .. }: Layout, slots: SlotSet) -> bool {
        let online = self.pool.members.online_slots().and(homes.slots());
        slots.and(homes.slots()).len()
            >= geometry.data_shards.max(online.len().min(geometry.parity_shards + 1))
    }

    /// Fails unless k homes take their shard. Call it within `adding_files`.
    pub(super) fn write(&self, shards: &Shards, if_full: IfFull) -> Result<(Layout, Vec<Ack>)> {
        let Pool { members, quorum, .. } = &*self.pool;
        let (needed, mut acks, mut failed) = (shards.geometry.data_shards, Vec::new(), SlotSet::EMPTY);
        let (mut layout, mut attempts) = (self.place(shards.id, shards.geometry, SlotSet::EMPTY, failed), 0);
        // Ends because a member that has failed is never given another's place.
        loop {
            quorum.wait()?;
            let done = members.holders(&acks);
            let asked = layout.homes.slots().and(members.online_slots()).minus(done);
            let patience = Patience::Full { needed: needed.saturating_sub(done.len()) };
            let outcome =
                quorum.write_on(&members.among(asked), patience, shards.at_home(layout.homes, if_full));
            acks.extend(outcome.acks);
            let done = members.holders(&acks);
            failed = failed.or(layout.homes.slots().minus(done));
            if done.len() < shards.geometry.shards() {
                let before =
                    std::mem::replace(&mut layout, self.place(shards.id, shards.geometry, done, failed));
                if !layout.homes.slots().minus(before.homes.slots()).minus(failed).is_empty() {
                    continue;
                }
            }
            attempts += 1;
            if matches!(outcome.error, Some(Error::NoSpace)) && !self.are_enough(layout, done) {
                return Err(Error::NoSpace);
            } else if done.len() >= needed {
                return Ok((layout, acks));
            } else if attempts == ATTEMPTS {
                return Err(quorum.too_few_members());
            }
        }
    }
}
