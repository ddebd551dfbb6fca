//! Writing regenerated files to their members, and entering them in the catalog.

use std::sync::Arc;

use super::{Scope, Work};
use crate::error::Result;
use crate::format::{FileName, SlotSet};
use crate::member::{Access, Buffer, Member, Patience};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Item, Obsolete};
use crate::store::read::ShardReader;
use crate::store::sweep::Sweeper;

/// A regenerated file, and where it goes.
pub struct Delivery {
    pub member: Arc<Member>,
    pub name: FileName,
    pub parts: Arc<Vec<Buffer>>,
    pub access: Access,
    pub is_whole: bool,
}

/// The regenerated files of one item, at most one for each slot.
pub struct Deliveries<'a> {
    pub pool: &'a Pool,
    pub catalog: &'a Catalog,
    pub shards: &'a ShardReader,
    pub sweeper: &'a Arc<Sweeper>,
    pub item: Item,
    pub scope: &'a Scope,
    pub files: Arc<Vec<Delivery>>,
}

impl Deliveries<'_> {
    /// Fails if any member does not take its file. Those that were written count all the same.
    pub fn write(&self, work: &mut Work) -> Result<()> {
        let members: Vec<_> = self.files.iter().map(|file| file.member.clone()).collect();
        let files = self.files.clone();
        let outcome = self.pool.quorum.write_on(&members, Patience::Unhurried, move |member, directory| {
            let file = files.iter().find(|file| file.member.slot == member.slot).expect("one for each");
            let parts: Vec<&[u8]> = file.parts.iter().map(|part| &part[..]).collect();
            directory.install(file.name, &parts, file.access)
        });

        for file in self
            .files
            .iter()
            .filter(|file| outcome.acks.iter().any(|ack| ack.member.slot == file.member.slot))
        {
            work.written_bytes += file.parts.iter().map(|part| part.len() as u64).sum::<u64>();
            work.healed_files += u64::from(file.is_whole);
            if let FileName::Shard { segment, shard, .. } = file.name {
                self.shards.forget_checks(segment, shard.into());
            }
        }
        let whole = self.files.iter().filter(|file| file.is_whole).map(|file| file.member.slot.index());
        let exists = match (self.scope, self.item) {
            (Scope::Move(_), Item::Segment(id)) => {
                self.catalog.note_moved(id, &outcome.acks, whole.collect())
            }
            _ => self.catalog.note_regenerated(self.item, &outcome.acks, whole.collect()),
        };
        if !exists {
            let files = self
                .files
                .iter()
                .map(|file| (file.name, SlotSet::EMPTY.with(file.member.slot.index())))
                .collect();
            self.sweeper.delete_later(Obsolete { files, ..Obsolete::default() });
        }
        outcome.error.map_or(Ok(()), Err)
    }
}
