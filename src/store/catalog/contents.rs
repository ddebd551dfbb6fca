//! The catalog's tables together: the questions and the changes that involve more than one of them.
//!
//! Outside the catalog it is only ever seen through a shared reference.

use std::sync::Arc;

use super::roots::OlderState;
use super::steps::{self, Facts, Outlook};
use super::{Findings, Holding, Inventory, Item, Journals, Roots, Spares, Transit, Unchecked, Usage};
use crate::format::{
    Bucket, FileName, Goal, Layout, Membership, Root, SegmentId, SegmentRecord, Slot, SlotSet, shard_finder,
};
use crate::member::Member;
use crate::pool::{Pool, Safeguard, StateChoice};

pub struct Contents {
    pub inventory: Inventory,
    pub usage: Usage,
    pub spares: Spares,
    pub journals: Journals,
    pub roots: Roots,
    pub findings: Findings,
    pub unchecked: Unchecked,
    pub transit: Transit,
    pub outlook: Outlook,
    /// The slots that have been synced since they were listed. A listing also shows names whose sync failed.
    pub synced: SlotSet,
    pool: Arc<Pool>,
}

fn too_few(pool: &Pool, established: SlotSet, holders: SlotSet) -> Option<SlotSet> {
    pool.if_too_few(if pool.rule().can_split() { holders.and(established) } else { holders }).map(|_| holders)
}

impl Contents {
    pub(super) fn new(pool: Arc<Pool>, root: Arc<Root>) -> Self {
        let full = root.membership.full;
        let (mut inventory, mut findings) = (Inventory::new(full), Findings::default());
        root.page_files.iter().for_each(|(&number, &file)| inventory.add_pages(number, file, SlotSet::EMPTY));
        findings.note_scrub(root.scrub);
        findings.jobs_mut().clone_from(&root.jobs);
        let (spares, journals, unchecked, transit, outlook) = Default::default();
        Self {
            inventory,
            usage: Usage::new(full),
            unchecked,
            transit,
            outlook,
            spares,
            journals,
            roots: Roots::new(root),
            findings,
            synced: SlotSet::EMPTY,
            pool,
        }
    }

    /// The segment as of the last frame, but with its present layout.
    pub fn record(&self, id: SegmentId) -> Option<SegmentRecord> {
        let (layout, holding) = self.inventory.segment(id).unzip();
        let live_bytes = self.usage.counts(id)?.logged_bytes;
        Some(SegmentRecord { id, live_bytes, layout, damaged: holding.unwrap_or_default().damaged })
    }

    /// The slots whose file of an item can be had intact: from the `reachable` members, as a spare or its own,
    /// or from a former member.
    pub fn obtainable(&self, item: Item, reachable: SlotSet) -> SlotSet {
        self.obtainable_from(item, reachable, Member::is_open)
    }

    fn obtainable_from(
        &self,
        item: Item,
        reachable: SlotSet,
        former_counts: impl Fn(&Member) -> bool,
    ) -> SlotSet {
        let mut slots = self.inventory.holding(item).unwrap_or_default().intact().and(reachable);
        if let Item::Segment(id) = item {
            let spared = self.spares.of(id).filter(|(_, holders)| !holders.and(reachable).is_empty());
            slots = slots.or(spared.map(|(home, _)| home.index()).collect());
        }
        let formers = self.pool.formers.holding(|slot| self.inventory.file_name(item, slot));
        slots.or(formers
            .iter()
            .filter(|former| former_counts(former))
            .map(|former| former.slot.index())
            .collect())
    }

    /// Whether an item has too few intact files within reach. Some or all of its bytes may still be readable.
    pub fn is_doubtful(&self, item: Item, reachable: SlotSet) -> bool {
        self.obtainable(item, reachable).len() < self.inventory.files_needed(item)
    }

    /// Page files first.
    pub fn doubtful_items(&self, reachable: SlotSet) -> impl Iterator<Item = Item> {
        self.inventory.short_among(reachable).filter(move |&item| self.is_doubtful(item, reachable))
    }

    /// Whether the newest state is not whole: some page file or live segment is doubtful.
    pub fn lacks_live_data(&self) -> bool {
        self.doubtful_items(self.pool.members.reachable_slots()).any(|item| self.is_live(item))
    }

    /// Whether the newest state is whole even if no bucket has its shards, unless all of its member's were checked.
    pub fn is_known_to_be_whole(&self) -> bool {
        let checked = self.pool.members.reachable_slots().minus(self.unchecked.slots());
        self.inventory.short_among(checked).all(|item| {
            let is_loose = |former: &Member| {
                let name = self.inventory.file_name(item, former.slot);
                name.zip(former.directory().ok())
                    .is_some_and(|(name, directory)| directory.buckets_for(name).is_empty())
            };
            !self.is_live(item)
                || self.obtainable_from(item, checked, is_loose).len() >= self.inventory.files_needed(item)
        })
    }

    fn is_live(&self, item: Item) -> bool {
        match item {
            Item::Pages(_) => true,
            Item::Segment(id) => {
                self.usage.counts(id).is_some_and(|counts| counts.live_bytes.max(counts.logged_bytes) > 0)
            }
        }
    }

    /// The members online that are the first directory in their slot. No other disk can have a cell that they lack.
    pub fn originals_online(&self) -> SlotSet {
        let membership = &self.roots.current().membership;
        self.pool.members.slots_where(|member| {
            member.is_online() && member.incarnation() == membership.standing(member.slot).first_incarnation
        })
    }

    /// The established slots that came with a root, but lacking files.
    pub fn slots_behind(&self) -> SlotSet {
        let was_behind = |slot: &Slot| self.roots.older_state(*slot).is_some_and(|older| older.was_behind);
        self.roots.established().slots().filter(was_behind).map(Slot::index).collect()
    }

    /// Whether a member has all that it can be given, with no other member away that might have more. With more
    /// stand-ins than parities, the originals are the pool's only way to be whole, unless the user has given them up.
    pub fn is_complete(&self, member: &Member) -> bool {
        let (inventory, slot) = (&self.inventory, member.slot);
        let is_lacking = |&item: &Item| !inventory.lacking_among(item, SlotSet::of(slot)).is_empty();
        let lost_bytes = || {
            self.findings
                .unrepairable()
                .filter(is_lacking)
                .map(|item| inventory.item_bytes(item))
                .sum::<u64>()
        };
        let rule = self.pool.rule();
        let accepts_losses =
            rule.is_met_by(self.roots.established()) || self.pool.options.state == Some(StateChoice::Newest);
        member.is_online()
            && self.unchecked.of(slot).is_empty()
            && (inventory.missing_bytes(slot) == 0
                || rule.voters.minus(self.pool.members.online_slots()).is_empty()
                    && accepts_losses
                    && inventory.missing_bytes(slot) == lost_bytes()
                || !self.pool.options.keeps(Safeguard::TakeBackOriginal))
    }

    /// What a member must have before it is given the root: the page files, and those of its shards that exist
    /// only as spares. Each comes with the slots `among` these that lack it.
    pub fn essentials(&self, among: SlotSet) -> impl Iterator<Item = (Item, SlotSet)> {
        let pages = self.inventory.page_items().filter(|(_, holding)| !holding.held.is_empty());
        let pages = pages.map(move |(item, holding)| (item, among.minus(holding.held)));
        let spared = self.spares.iter().filter_map(move |(id, home, _)| {
            let lacking = SlotSet::EMPTY.with(home.index()).minus(self.inventory.segment(id)?.1.held);
            Some((Item::Segment(id), lacking.and(among)))
        });
        pages
            .chain(spared)
            .filter(|&(item, lacking)| !lacking.is_empty() && !self.findings.is_unrepairable(item))
    }

    /// The members online that have all the essentials, and so can be given the root.
    pub fn filled_slots(&self) -> SlotSet {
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
        let online = self.pool.members.online();
        self.pool.rule().is_too_few(online.iter().filter(counts).map(|member| member.slot.index()).collect())
    }

    /// Whether every mount would find the current root with its pages, and none of the journal has too few copies.
    pub fn is_settled(&self) -> bool {
        let (rule, established) = (self.pool.rule(), self.roots.established());
        let are_enough = |holders: SlotSet| !rule.is_too_few(holders.and(established));
        are_enough(self.roots.holders())
            && self
                .inventory
                .page_items()
                .all(|(_, holding)| holding.held.is_empty() || are_enough(holding.held))
            && self.journals.files().iter().all(|file| file.only_on.is_none())
    }

    /// The membership that the next checkpoint should state, if it differs from the present one.
    pub fn next_membership(&self) -> Option<Membership> {
        let (now, rule) = (&self.roots.current().membership, self.pool.rule());
        let online = self.pool.members.online_slots();
        let is_scarce =
            |&(id, home, holders): &(_, _, _)| !self.is_at_home(id, home) && rule.is_too_few(holders);
        let scarce = self.spares.iter().filter(is_scarce).map(|(_, _, holders)| holders);
        let in_use = scarce.fold(self.inventory.assigned_slots().or(self.transit.slots()), SlotSet::or);
        let unsealed = self
            .usage
            .unfinished_geometries()
            .filter(|&full| !now.full.includes(full))
            .map(|full| (full.data_shards, full.parity_shards));
        let facts = Facts {
            online,
            ready: online.and(self.roots.established()).and(self.roots.holders()),
            empty: now.occupied().minus(in_use),
            outlook: self.outlook,
            outdated: self.inventory.outdated_codes().chain(unsealed).collect(),
        };
        let next = Some(steps::next(now, &facts)).filter(|next| next != now && self.is_settled());
        next.or_else(|| steps::recall(now, &facts))
    }

    /// The holders of some frames, if so few are established that the frames could all be lost, or hidden by
    /// originals that return.
    pub fn if_too_few(&self, holders: SlotSet) -> Option<SlotSet> {
        too_few(&self.pool, self.roots.established(), holders)
    }

    /// Whether some frames have fewer copies than they could. A checkpoint is how the journal is repaired.
    pub fn is_journal_exposed(&self) -> bool {
        let online = self.pool.members.online_slots();
        self.journals
            .files()
            .iter()
            .any(|file| !self.pool.quorum.are_enough_for_a_frame(file.holders.and(online)))
    }

    /// Whether a shard is durably where it belongs, so that its spares can go.
    pub fn is_at_home(&self, id: SegmentId, home: Slot) -> bool {
        let reliable = self.roots.established().and(self.synced);
        self.inventory
            .segment(id)
            .is_some_and(|(_, holding)| holding.intact().and(reliable).contains(home.index()))
            && !self.unchecked.includes(home, id)
            && !(self.transit.includes(id) && self.pool.options.keeps(Safeguard::CommitMoveFirst))
    }

    /// Whether the newest state has no need of a file on this member.
    pub fn is_garbage(&self, slot: Slot, name: FileName) -> bool {
        if let Some((id, home)) = self.inventory.home_of(name) {
            return home != slot && self.is_at_home(id, home);
        }
        let root = self.roots.current();
        let current = root.history.epoch();
        match name {
            FileName::Label | FileName::Ballast(_) | FileName::Temporary(..) => false,
            FileName::Bucket(bucket) => self.usage.range(bucket.segments()).next().is_none(),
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
        *self.unchecked.of_mut(slot) = Bucket::all_in(files).collect();
        let whole_files = member.temporaries.whole_files();
        self.reconcile(slot, files);
        whole_files.iter().for_each(|&name| self.note_file(slot, name));
        let holds_all = self
            .inventory
            .lacking_on(SlotSet::of(slot), SlotSet::ALL)
            .all(|(_, holding)| holding.held.contains(slot.index()));
        self.update_established();

        let is_of_older_state = |&name: &FileName| {
            matches!(name, FileName::Shard { .. } | FileName::Pages { .. } | FileName::Journal { .. })
                && self.is_garbage(slot, name)
        };
        let was_behind = !holds_all && files.iter().any(|name| matches!(name, FileName::Root { .. }));
        let older = (was_behind || files.iter().any(is_of_older_state)).then(|| OlderState {
            was_behind,
            last_number: member.session().0,
            last_generation: self.roots.current().generation,
            last_segment: self.usage.last_id(),
        });
        self.roots.set_older_state(slot, older);
    }

    /// Enters a new member, with its sorted listing, as holding what the slot's last one did.
    pub(super) fn take_over(&mut self, slot: Slot, files: &[FileName]) {
        self.synced = self.synced.without(slot.index());
        *self.unchecked.of_mut(slot) = Bucket::all_in(files).collect();
        self.roots.set_older_state(slot, None);
    }

    /// Believes a member's sorted listing over what was known of it.
    pub(super) fn reconcile(&mut self, slot: Slot, files: &[FileName]) {
        let has = |name: FileName| files.binary_search(&name).is_ok();
        self.reconcile_shards(slot, files);
        for (item, _) in self.inventory.page_items().collect::<Vec<_>>() {
            let is_held = self.inventory.file_name(item, slot).is_some_and(has);
            self.set_held(item, slot, is_held);
        }
        self.journals.reconcile(slot, has);
        self.spares.forget_holder(slot);
        let homes = files.iter().filter_map(|&name| self.home_of(name));
        for (id, home) in homes.filter(|(_, home)| *home != slot).collect::<Vec<_>>() {
            self.spares.add(id, home, SlotSet::EMPTY.with(slot.index()));
        }
        self.roots.set_holder(slot, has(self.roots.current().name()));
        self.findings.reorder_repairs();
    }

    fn reconcile_shards(&mut self, slot: Slot, files: &[FileName]) {
        if !files.iter().any(|name| matches!(name, FileName::Shard { .. } | FileName::Bucket(_))) {
            // A rebuild waits for this, so it does no more than it must.
            if !self.inventory.holds_no_shard(slot) {
                self.inventory.set_shards_held(slot, |_, _, _| false);
            }
            return self.findings.retry_all();
        }
        let mut has_shard = shard_finder(files);
        self.inventory.set_shards_held(slot, |id, name, was_held| {
            let is_held = has_shard(id, name);
            if is_held != was_held {
                self.findings.note_file_changed(Item::Segment(id), is_held);
            }
            is_held
        });
    }

    /// Returns whether that is news.
    fn set_held(&mut self, item: Item, slot: Slot, is_held: bool) -> bool {
        let is_news = self
            .inventory
            .holding(item)
            .is_some_and(|holding| holding.held.contains(slot.index()) != is_held);
        if is_news {
            self.findings.note_file_changed(item, is_held);
            self.inventory.update(item, |holding| holding.held = holding.held.with_if(slot.index(), is_held));
        }
        is_news
    }

    /// A slot's shards that belong in a bucket, each with whether its member is thought to have it.
    pub fn shards_for(&self, slot: Slot, bucket: Bucket) -> impl Iterator<Item = (FileName, bool)> {
        let segments = self.inventory.segments_in(bucket.segments());
        let shards = segments.filter_map(move |(id, layout, holding)| {
            Some((layout.file_name(id, slot)?, holding.held.contains(slot.index())))
        });
        shards.filter(move |&(name, _)| bucket.covers(name))
    }

    /// Enters that a member has, or lacks, some of its own shards. Returns for how many that is news. One that has
    /// moved away from it counts as a spare if its home has lost it.
    pub(super) fn note_shards(&mut self, slot: Slot, shards: &[FileName], are_held: bool) -> usize {
        let is_news = |name: &&FileName| match self.inventory.home_of(**name) {
            Some((id, home)) if home == slot => self.set_held(Item::Segment(id), slot, are_held),
            Some((id, home))
                if are_held
                    && !self.inventory.lacking_among(Item::Segment(id), SlotSet::of(home)).is_empty() =>
            {
                self.spares.add(id, home, SlotSet::of(slot));
                self.findings.note_file_changed(Item::Segment(id), true);
                true
            }
            _ => false,
        };
        let news = shards.iter().filter(is_news).count();
        if news > 0 {
            self.findings.reorder_repairs();
        }
        news
    }

    /// The segment that a file is a shard of, and the slot that it belongs on. The segment may be on its way to
    /// being sealed.
    pub(super) fn home_of(&self, name: FileName) -> Option<(SegmentId, Slot)> {
        let id = name.segment()?;
        Some((id, self.inventory.layout(id).or(self.transit.layout(id))?.home_of(name)?))
    }

    /// Notes that a member has a file which its listing did not show.
    pub(super) fn note_file(&mut self, slot: Slot, name: FileName) {
        self.synced = self.synced.without(slot.index());
        let add = |holding: &mut Holding| holding.held = holding.held.with(slot.index());
        match (name, self.inventory.home_of(name)) {
            (FileName::Pages { number, .. }, _) => self.inventory.update(Item::Pages(number), add),
            (_, Some((id, home))) if home == slot => self.inventory.update(Item::Segment(id), add),
            (_, Some((id, home))) => self.spares.add(id, home, SlotSet::EMPTY.with(slot.index())),
            _ if name == self.roots.current().name() => self.roots.set_holder(slot, true),
            _ => {}
        }
        self.findings.retry_all();
    }

    /// Returns false if the segment has been freed.
    pub(super) fn seal(&mut self, id: SegmentId, layout: Layout, held: SlotSet) -> bool {
        self.transit.end(id);
        let exists = self.usage.note_sealed(id, layout.geometry.capacity_bytes() as u32);
        if exists {
            self.inventory.add_segment(id, layout, Holding::by(held));
        }
        exists
    }

    /// Call it when the current root has another membership than the pool.
    pub(super) fn follow_membership(&mut self) {
        let (old, root) = (self.pool.members.membership(), self.roots.current().clone());
        self.pool.members.follow(&root, || self.pool.new_queue());
        self.roots.note_new_membership(self.pool.take_number());
        self.outlook.balanced = SlotSet::EMPTY;
        if root.membership.full != old.full {
            self.inventory.set_full(root.membership.full);
            self.usage.set_full(root.membership.full);
        }
        for slot in old.occupied().minus(root.membership.occupied()).slots() {
            self.reconcile(slot, &[]);
            self.take_over(slot, &[]);
            self.inventory.page_items().collect::<Vec<_>>().into_iter().for_each(|(item, _)| {
                self.inventory
                    .update(item, |holding| holding.damaged = holding.damaged.without(slot.index()));
            });
        }
    }

    /// Whether some member that is here, or that the pool is waiting for, holds an older state.
    pub fn has_older_state(&self) -> bool {
        let given_up = self.roots.current().membership.with_goal(Goal::Leave).or(self.outlook.overdue);
        let slots = self.pool.rule().voters.minus(given_up).or(self.pool.members.online_slots());
        !self.roots.older_state_holders().and(slots).is_empty()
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
