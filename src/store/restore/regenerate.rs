//! Regenerating the files of one item.
//!
//! What is beyond repair does not stop the rest: such cells are written without a valid check. A file is
//! replaced by an incomplete one only if it was read to the end, so that no good cell is ever thrown away.

mod busy;
mod deliver;
mod pages;
mod shards;

use std::ops::AddAssign;
use std::sync::Arc;

use super::LossFinder;
use crate::error::Result;
use crate::format::{FileName, Homes, is_listed};
use crate::member::Member;
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Item};
use crate::store::read::{Damage, PageReader, ShardReader};
use crate::store::sweep::Sweeper;
use busy::Busy;
use deliver::Deliveries;
use pages::PageMerger;
use shards::ShardDecoder;

/// Which files to read, and which to write.
pub enum Scope {
    /// Write what the members online lack.
    Missing,
    /// The same, after verifying every file.
    Verify,
    /// Write one slot's file to the member that is to take over the slot, which came with these sorted `files`.
    Copy { successor: Arc<Member>, files: Vec<FileName> },
    /// Write a segment's shards to those of these homes that are new. The catalog must have begun the move.
    Move(Homes),
}

impl Scope {
    fn is_copy(&self) -> bool {
        matches!(self, Self::Copy { .. })
    }

    /// The members to write to. Reading may find damage, so ask afterwards.
    fn targets(&self, pool: &Pool, catalog: &Catalog, item: Item) -> Vec<Arc<Member>> {
        let writable = pool.members.writable_slots();
        catalog.read(|Contents { inventory, .. }| match (self, item) {
            (Self::Copy { successor, .. }, _) => {
                Vec::from_iter(inventory.file_name(item, successor.slot).map(|_| successor.clone()))
            }
            (Self::Move(homes), Item::Segment(id)) => {
                let moves = inventory.layout(id).into_iter().flat_map(|now| now.homes.moves_to(*homes));
                moves.map(|(_, to)| pool.members.get(to)).collect()
            }
            _ => pool.members.among(inventory.lacking_among(item, writable)),
        })
    }
}

/// What repairs have cost, and what they found.
#[derive(Clone, Copy, Default)]
pub struct Work {
    pub read_bytes: u64,
    pub reads: u64,
    pub written_bytes: u64,
    /// What a Reed-Solomon code of the same shape reads for the same repair.
    pub reed_solomon_bytes: u64,
    pub damaged_files: u64,
    pub healed_files: u64,
    pub lost_bytes: u64,
}

impl AddAssign for Work {
    fn add_assign(&mut self, other: Self) {
        self.read_bytes += other.read_bytes;
        self.reads += other.reads;
        self.written_bytes += other.written_bytes;
        self.reed_solomon_bytes += other.reed_solomon_bytes;
        self.damaged_files += other.damaged_files;
        self.healed_files += other.healed_files;
        self.lost_bytes += other.lost_bytes;
    }
}

pub struct Regenerator {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
    shards: Arc<ShardReader>,
    pages: Arc<PageReader>,
    losses: Arc<LossFinder>,
    sweeper: Arc<Sweeper>,
    busy: Busy,
}

impl Regenerator {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        damage: &Arc<Damage>,
        shards: &Arc<ShardReader>,
        pages: &Arc<PageReader>,
        losses: &Arc<LossFinder>,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            damage: damage.clone(),
            shards: shards.clone(),
            pages: pages.clone(),
            losses: losses.clone(),
            sweeper: sweeper.clone(),
            busy: Busy::default(),
        }
    }

    /// Adds to `work` even if it fails.
    pub fn regenerate(&self, item: Item, scope: &Scope, work: &mut Work) -> Result<()> {
        let Self { pool, catalog, damage, shards, pages, losses, sweeper, busy } = self;
        // A copy writes to no member, and may hold the gate that the others wait for.
        let _turn = (!scope.is_copy()).then(|| busy.take_turn(item));
        let mut files = match item {
            Item::Segment(id) => {
                ShardDecoder { pool, catalog, damage, shards, losses, scope }.decode(id, work)?
            }
            Item::Pages(number) => PageMerger { pool, catalog, damage, pages, scope }.merge(number, work)?,
        };
        // A successor's own files have not been read, and may be better than an incomplete one.
        if let Scope::Copy { files: existing, .. } = scope {
            files.retain(|file| file.is_whole || !is_listed(existing, file.name));
        }
        if files.is_empty() || pool.options.read_only {
            return Ok(());
        }
        pool.quorum.wait()?;
        let deliveries = Deliveries { pool, catalog, shards, sweeper, item, scope, files: Arc::new(files) };
        // The last pass of a copy keeps new files out itself.
        if scope.is_copy() {
            return deliveries.write(work);
        }
        if let Err(error) = pool.quorum.adding_files(|| deliveries.write(work)) {
            // The member is offline or full by now, and gets the file when it can take it.
            log::debug!("a regenerated file was not written: {error}");
        }
        Ok(())
    }
}
