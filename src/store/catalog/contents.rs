//! The catalog's tables together: the questions and the changes that involve more than one of them.
//!
//! Outside the catalog it is only ever seen through a shared reference.

use std::sync::Arc;

use super::roots::OlderState;
use super::{Findings, Inventory, Item, Journals, Roots, Spares, Usage};
use crate::format::table::SegmentRange;
use crate::format::{FileName, Geometry, Layout, Root, SegmentId, SegmentRecord, Set, Slot};
use crate::member::Member;
use crate::pool::{Pool, Safeguard, StateChoice};

pub struct Contents {
    pub inventory: Inventory,
    pub usage: Usage,
    pub spares: Spares,
    pub journals: Journals,
    pub roots: Roots,
    pub findings: Findings,
    /// The slots that have been synced since they were listed. A listing also shows names whose sync failed.
    pub synced: Set,
    pool: Arc<Pool>,
}

fn too_few(pool: &Pool, established: Set, holders: Set) -> Option<Set> {
    let can_split = pool.shape.data_shards <= pool.shape.parity_shards;
    pool.if_too_few(if can_split { holders.and(established) } else { holders }).map(|_| holders)
}

impl Contents {
    pub(super) fn new(pool: Arc<Pool>, full: Geometry, root: Arc<Root>) -> Self {
        let (mut inventory, mut findings) = (Inventory::new(full), Findings::default());
        root.page_files.iter().for_each(|(&number, &file)| inventory.add_pages(number, file, Set::EMPTY));
        findings.note_scrub(root.scrub);
        let (usage, spares, journals) = Default::default();
        Self {
            inventory,
            usage,
            spares,
            journals,
            roots: Roots::new(root),
            findings,
            synced: Set::EMPTY,
            pool,
        }
    }

    /// The segment as of the last frame, but with its present layout.
    pub fn record(&self, id: SegmentId) -> Option<SegmentRecord> {
        let (layout, holding) = self.inventory.segment(id).unzip();
        let live_bytes = self.usage.counts(id)?.logged_bytes;
        Some(SegmentRecord { id, live_bytes, layout, damaged: holding.unwrap_or_default().damaged })
    }

    /// The records of the sealed segments in a range, in order.
    pub(super) fn sealed_records(&self, ids: SegmentRange) -> impl Iterator<Item = SegmentRecord> {
        self.usage.ids_in(ids).filter_map(|id| self.record(id)).filter(|record| record.layout.is_some())
    }

    /// The slots whose file of an item can be had intact: from the `reachable` members, as a spare or its own,
    /// or from a former member.
    pub fn obtainable(&self, item: Item, reachable: Set) -> Set {
        let mut slots = self.inventory.holding(item).unwrap_or_default().intact().and(reachable);
        if let Item::Segment(id) = item {
            let spared = self.spares.of(id).filter(|(_, holders)| !holders.and(reachable).is_empty());
            slots = slots.or(spared.map(|(home, _)| home.index()).collect());
        }
        let formers = self.pool.formers.holding(|slot| self.inventory.file_name(item, slot));
        slots.or(formers.iter().filter(|former| former.is_open()).map(|former| former.slot.index()).collect())
    }

    /// Whether an item has too few intact files within reach. Some or all of its bytes may still be readable.
    pub fn is_doubtful(&self, item: Item, reachable: Set) -> bool {
        self.obtainable(item, reachable).len() < self.inventory.files_needed(item)
    }

    /// Whether the newest state is not whole: some page file or live segment is doubtful.
    pub fn lacks_live_data(&self) -> bool {
        let reachable = self.pool.members.reachable_slots();
        let is_live = |item| match item {
            Item::Pages(_) => true,
            Item::Segment(id) => {
                self.usage.counts(id).is_some_and(|counts| counts.live_bytes.max(counts.logged_bytes) > 0)
            }
        };
        let complete = reachable.slots().filter(|&slot| self.inventory.missing_bytes(slot) == 0);
        complete.count() < self.pool.shape.data_shards
            && self.inventory.items().any(|(item, _)| is_live(item) && self.is_doubtful(item, reachable))
    }

    /// Whether a member has all that it can be given, with no other member away that might have more. With more
    /// stand-ins than parities, the originals are the pool's only way to be whole, unless the user has given them up.
    pub fn is_complete(&self, member: &Member) -> bool {
        let (inventory, slot) = (&self.inventory, member.slot);
        let is_lacking = |&item: &Item| {
            inventory.holding(item).is_some_and(|holding| !holding.intact().contains(slot.index()))
        };
        let lost_bytes = || {
            self.findings
                .unrepairable()
                .filter(is_lacking)
                .map(|item| inventory.item_bytes(item))
                .sum::<u64>()
        };
        let stand_ins = self.pool.all_slots().minus(self.roots.established());
        let accepts_losses = stand_ins.len() <= self.pool.shape.parity_shards
            || self.pool.options.state == Some(StateChoice::Newest);
        member.is_online()
            && (inventory.missing_bytes(slot) == 0
                || self.pool.members.online_slots() == self.pool.all_slots()
                    && accepts_losses
                    && inventory.missing_bytes(slot) == lost_bytes()
                || !self.pool.options.keeps(Safeguard::TakeBackOriginal))
    }

    /// What a member must have before it is given the root: the page files, and those of its shards that exist
    /// only as spares. Each comes with the slots `among` these that lack it.
    pub fn essentials(&self, among: Set) -> impl Iterator<Item = (Item, Set)> {
        let pages = self.inventory.page_items().filter(|(_, holding)| !holding.held.is_empty());
        let pages = pages.map(move |(item, holding)| (item, among.minus(holding.held)));
        let spared = self.spares.iter().filter_map(move |(id, home, _)| {
            let lacking = Set::EMPTY.with(home.index()).minus(self.inventory.segment(id)?.1.held);
            Some((Item::Segment(id), lacking.and(among)))
        });
        pages
            .chain(spared)
            .filter(|&(item, lacking)| !lacking.is_empty() && !self.findings.is_unrepairable(item))
    }

    /// The members online that have all the essentials, and so can be given the root.
    pub fn filled_slots(&self) -> Set {
        let online = self.pool.members.online_slots();
        if !self.pool.options.keeps(Safeguard::FillBeforeSwitch) {
            return online;
        }
        self.essentials(online).fold(online, |filled, (_, lacking)| filled.minus(lacking))
    }

    /// Whether the members online are so few that the others could be mounted without them. A stand-in that
    /// is not complete does not count, since its original is one of the others.
    pub fn is_half(&self) -> bool {
        let established = self.roots.established();
        let counts =
            |member: &&Arc<Member>| established.contains(member.slot.index()) || self.is_complete(member);
        self.pool.members.online().iter().filter(counts).count() <= self.pool.shape.parity_shards
    }

    /// The holders of some frames, if so few are established that the frames could all be lost, or hidden by
    /// originals that return.
    pub fn if_too_few(&self, holders: Set) -> Option<Set> {
        too_few(&self.pool, self.roots.established(), holders)
    }

    /// Whether some frames have fewer copies than they could. A checkpoint is how the journal is repaired.
    pub fn is_journal_exposed(&self) -> bool {
        let online = self.pool.members.online_slots();
        let wanted = self.pool.quorum.journal_copies(online.len());
        self.journals.files().iter().any(|file| file.holders.and(online).len() < wanted)
    }

    /// Whether a shard is durably where it belongs, so that its spares can go.
    pub fn is_at_home(&self, id: SegmentId, home: Slot) -> bool {
        let reliable = self.roots.established().and(self.synced);
        self.inventory
            .segment(id)
            .is_some_and(|(_, holding)| holding.intact().and(reliable).contains(home.index()))
    }

    /// Whether the newest state has no need of a file on this member.
    pub fn is_garbage(&self, slot: Slot, name: FileName) -> bool {
        if let Some((id, home)) = self.inventory.home_of(name) {
            return home != slot && self.is_at_home(id, home);
        }
        let root = self.roots.current();
        let current = root.history.epoch();
        match name {
            FileName::Label | FileName::Ballast(_) | FileName::Temporary(_) => false,
            FileName::Claim(epoch) => epoch.counter <= current.counter,
            // Only the history that we know to be dead is ours to delete.
            _ if name.epoch().is_some_and(|epoch| epoch != current && epoch.counter >= current.counter) => {
                false
            }
            FileName::Root { .. } => name < root.name(),
            FileName::Journal { .. } => self.journals.files().iter().all(|file| file.name != name),
            FileName::Pages { number, .. } => {
                self.inventory.page_file(number).is_none() && !self.roots.is_pending(number)
            }
            FileName::Shard { epoch, segment, .. } => self
                .record(segment)
                .is_none_or(|record| record.layout.map_or(current, |layout| layout.epoch) != epoch),
        }
    }

    /// Enters what a current member holds, from its sorted listing.
    pub(super) fn take_stock(&mut self, member: &Member, files: &[FileName]) {
        let slot = member.slot;
        self.synced = self.synced.without(slot.index());
        self.reconcile(slot, files);
        member.temporaries.whole_files().into_iter().for_each(|name| self.note_file(slot, name));
        self.update_established();

        let is_of_older_state = |&name: &FileName| {
            matches!(name, FileName::Shard { .. } | FileName::Pages { .. } | FileName::Journal { .. })
                && self.is_garbage(slot, name)
        };
        let is_behind = files.iter().any(|name| matches!(name, FileName::Root { .. }))
            && self.inventory.items().any(|(_, holding)| !holding.held.contains(slot.index()));
        let older = (is_behind || files.iter().any(is_of_older_state)).then(|| OlderState {
            last_number: member.session().0,
            last_generation: self.roots.current().generation,
            last_segment: self.usage.last_id(),
        });
        self.roots.set_older_state(slot, older);
    }

    /// Believes a member's sorted listing over what was known of it.
    fn reconcile(&mut self, slot: Slot, files: &[FileName]) {
        let has = |name: FileName| files.binary_search(&name).is_ok();
        for (item, before) in self.inventory.items().collect::<Vec<_>>() {
            let is_held = self.inventory.file_name(item, slot).is_some_and(has);
            if is_held == before.held.contains(slot.index()) {
                continue;
            }
            self.findings.retry(item);
            if let Item::Segment(id) = item
                && is_held
            {
                self.findings.note_lost(id, Vec::new());
            }
            self.inventory.update(item, |holding| holding.held = holding.held.with_if(slot.index(), is_held));
        }
        self.journals.reconcile(slot, has);
        self.spares.forget_holder(slot);
        let homes = files
            .iter()
            .filter_map(|&name| self.inventory.home_of(name).or_else(|| self.future_home_of(name)));
        for (id, home) in homes.filter(|(_, home)| *home != slot).collect::<Vec<_>>() {
            self.spares.add(id, home, Set::EMPTY.with(slot.index()));
        }
        self.roots.set_holder(slot, has(self.roots.current().name()));
        self.findings.reorder_repairs();
    }

    /// The slot that a shard belongs on, if an attempt to seal its segment wrote it and another will follow.
    fn future_home_of(&self, name: FileName) -> Option<(SegmentId, Slot)> {
        let FileName::Shard { epoch, segment, shard } = name else { return None };
        let (full, shard) = (self.inventory.full(), usize::from(shard));
        (epoch == self.pool.epoch && self.usage.unsealed(segment).is_some() && shard < full.shards())
            .then(|| (segment, Layout::rotated(epoch, segment, full).slot(shard)))
    }

    /// Notes that a member has a file which its listing did not show.
    pub(super) fn note_file(&mut self, slot: Slot, name: FileName) {
        self.synced = self.synced.without(slot.index());
        let add = |holding: &mut super::Holding| holding.held = holding.held.with(slot.index());
        match (name, self.inventory.home_of(name)) {
            (FileName::Pages { number, .. }, _) => self.inventory.update(Item::Pages(number), add),
            (_, Some((id, home))) if home == slot => self.inventory.update(Item::Segment(id), add),
            (_, Some((id, home))) => self.spares.add(id, home, Set::EMPTY.with(slot.index())),
            _ if name == self.roots.current().name() => self.roots.set_holder(slot, true),
            _ => {}
        }
        self.findings.retry_all();
    }

    /// Call it whenever the root, or a member's directory, has changed.
    pub(super) fn update_established(&mut self) {
        let recorded = &self.roots.current().members;
        let slots = self
            .pool
            .members
            .slots_where(|member| member.incarnation() == recorded[member.slot.index()].incarnation);
        self.roots.set_established(slots);
        self.journals.update_all(|file| {
            file.only_on = file.only_on.and_then(|holders| too_few(&self.pool, slots, holders))
        });
        self.note_present();
    }

    /// Notes which members the bytes that are in the journal now can count on.
    pub(super) fn note_present(&self) {
        self.usage.note_present(self.pool.members.online_slots().and(self.roots.established()));
    }

    pub(super) fn remove(&mut self, item: Item) {
        self.inventory.remove(item);
        self.findings.remove(item);
        if let Item::Segment(id) = item {
            self.usage.remove(id);
        }
    }
}
