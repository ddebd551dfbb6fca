//! Giving a member all that a root or a frame builds on, before the root or frame itself.
//!
//! A member is *filled* when it has the index pages, and those of its shards that exist only as spares. Until
//! then it keeps its old root, which still describes what it holds.
//!
//! Where the members are at most twice the parities, a quorum can be so small that everything it wrote has too few copies.
//! Nothing more is then acknowledged with other members until those have it too.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::{Regenerator, Scope, Work};
use crate::error::{Error, Result};
use crate::format::{FRAME_ALIGN_BYTES, FileName, FileNumber, Frame, Sequence, SlotSet, scan_journal};
use crate::member::{Buffer, Directory, Member};
use crate::pool::{Ack, Pool, Safeguard};
use crate::store::catalog::{Catalog, Contents, Item, JournalFile, Obsolete};
use crate::store::coder::write_access;
use crate::store::read::Damage;
use crate::store::space::MAX_JOURNAL_BYTES;
use crate::store::sweep::Sweeper;

pub struct Filler {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
    regenerator: Arc<Regenerator>,
    sweeper: Arc<Sweeper>,
}

impl Filler {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        damage: &Arc<Damage>,
        regenerator: &Arc<Regenerator>,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            damage: damage.clone(),
            regenerator: regenerator.clone(),
            sweeper: sweeper.clone(),
        }
    }

    /// Fills the members online as far as can be, unless enough for a root are filled already.
    pub fn fill_enough_members(&self) -> Result<()> {
        if self.pool.quorum.are_enough_for_a_root(self.catalog.read(Contents::filled_slots)) {
            return Ok(());
        }
        self.fill(self.pool.members.writable_slots())
    }

    pub fn fill(&self, targets: SlotSet) -> Result<()> {
        let wanted: Vec<_> = self.catalog.read(|contents| contents.essentials(targets).collect());
        wanted.into_iter().try_for_each(|(item, _)| {
            self.regenerator.regenerate(item, &Scope::Missing, &mut Work::default())
        })
    }

    /// Gives a member the current root, if it lacks that and is filled. Call it on the member's queue.
    pub fn give_root(&self, member: &Member, directory: &Directory) -> io::Result<()> {
        let (slot, session) = (member.slot.index(), member.session());
        let wanted = self.catalog.read(|contents| {
            (!contents.roots.holders().contains(slot) && contents.filled_slots().contains(slot))
                .then(|| contents.roots.current().clone())
        });
        let Some(root) = wanted else { return Ok(()) };
        directory.install_vital(root.name(), &[&root.encode()])?;
        // Sessions are unique, so the acknowledgement lapses if the slot has changed hands meanwhile.
        self.catalog
            .note_root_written(root.name(), Ack { member: self.pool.members.get(member.slot), session });
        self.sweeper.list_again(member);
        Ok(())
    }

    /// Gives what the frames after `last` will build on as many copies as they will have. No frame may be
    /// written meanwhile.
    pub fn prepare_for_frames(self: &Arc<Self>, last: Sequence) -> Result<()> {
        let (pool, rule) = (&self.pool, self.pool.rule());
        if !rule.can_split() || !pool.options.keeps(Safeguard::FillBeforeSwitch) {
            return Ok(());
        }
        self.fill_enough_members()?;
        let online = pool.members.online_slots();
        let is_out_of_reach = |holders: SlotSet| {
            !holders.is_empty() && rule.is_too_few(holders) && holders.and(online).is_empty()
        };
        let (journals, root_holders, lacks_pages) = self.catalog.read(|contents| {
            let lacks_pages =
                contents.inventory.page_items().any(|(_, holding)| is_out_of_reach(holding.held));
            (contents.journals.files().to_vec(), contents.roots.holders(), lacks_pages)
        });
        if lacks_pages || journals.iter().filter_map(|file| file.only_on).any(is_out_of_reach) {
            return Err(pool.quorum.too_few_members());
        }
        if rule.is_too_few(root_holders) && !online.minus(root_holders).is_empty() && pool.quorum.may_write()
        {
            let filler = self.clone();
            pool.quorum.write_everywhere(move |member, directory| filler.give_root(member, directory))?;
        }
        let lacks_some =
            |file: &&JournalFile| file.only_on.is_some_and(|holders| !online.minus(holders).is_empty());
        journals.iter().filter(lacks_some).try_for_each(|file| self.copy_journal(file, last))
    }

    /// Copies the frames of a journal file, up to `last`, to every member online.
    fn copy_journal(&self, original: &JournalFile, last: Sequence) -> Result<()> {
        let FileName::Journal { epoch, first, .. } = original.name else { return Ok(()) };
        let (mut frames, mut outcome) = (BTreeMap::new(), None);
        for slot in original.holders.and(self.pool.members.online_slots()).slots() {
            let member = self.pool.members.get(slot);
            let read = member.read_file(original.name, 2 * MAX_JOURNAL_BYTES as usize).map(|bytes| {
                frames.extend(scan_journal(epoch, &bytes).into_iter().map(|(at, body)| (at, body.to_vec())));
            });
            outcome = Some(
                outcome
                    .filter(Result::is_ok)
                    .unwrap_or(read.map_err(|error| Error::io(&member.name(), error))),
            );
        }
        // One good copy is enough.
        outcome.transpose()?;
        let mut bytes = Vec::new();
        for (&sequence, body) in frames.range(..=last) {
            bytes.extend_from_slice(&Buffer::padded(&Frame::wrap(epoch, sequence, body), FRAME_ALIGN_BYTES));
        }
        if bytes.is_empty() {
            self.catalog.note_journal_empty(original.name);
            return Ok(());
        }
        let name = FileName::Journal { epoch, first, number: FileNumber(self.pool.take_number()) };
        self.catalog.add_journal(JournalFile {
            name,
            holders: SlotSet::EMPTY,
            len_bytes: bytes.len() as u64,
            only_on: None,
        });
        let written =
            self.pool.quorum.write_everywhere(move |_, directory| directory.install_vital(name, &[&bytes]));
        let acks = written.inspect_err(|_| self.sweeper.delete_later(self.catalog.remove_journal(name)))?;
        self.catalog.note_journal_copied(original.name, name, &acks);
        Ok(())
    }

    /// Copies one spare shard that has too few holders. Returns whether it did.
    pub fn copy_a_spare(&self) -> bool {
        let members = &self.pool.members;
        let chosen = self.catalog.read(|contents| {
            let ready = members.writable_slots().and(contents.roots.established());
            let takers = ready.and(self.pool.rule().active);
            // A shard whose own member can take it is regenerated instead.
            contents.spares.iter().filter(|(_, home, _)| !ready.contains(home.index())).find_map(
                |(id, home, holders)| {
                    let layout = contents.inventory.layout(id).filter(|_| !contents.transit.includes(id))?;
                    let source = self.pool.if_too_few(holders)?.and(members.online_slots()).slots().next()?;
                    let taker = takers.minus(holders).slots().next()?;
                    Some((id, home, layout.file_name(id, home)?, layout.geometry, [source, taker]))
                },
            )
        });
        let Some((id, home, name, geometry, slots)) = chosen else { return false };
        let [source, taker] = slots.map(|slot| members.get(slot));
        let bytes = match source.read_file(name, geometry.file_bytes()) {
            Ok(bytes) => bytes,
            Err(error) => {
                self.damage.report_bad_copy(Item::Segment(id), home, &source, Some(&error));
                return false;
            }
        };
        self.pool.quorum.adding_files(|| {
            let install = move |_: &Member, directory: &Directory| {
                directory.install(name, &[&bytes], write_access(geometry))
            };
            // A member that failed is offline or full by now, and another is tried.
            let acks = self.pool.quorum.write_on(&[taker], crate::member::Patience::Unhurried, install).acks;
            if !self.catalog.add_spares(name, &acks) {
                self.sweeper.delete_later(Obsolete::files([name]));
            }
            !acks.is_empty()
        })
    }
}
