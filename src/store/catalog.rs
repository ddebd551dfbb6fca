//! What the pool consists of, and which member holds what. All in memory, about 40 bytes a segment.
//!
//! - A file is entered here before it is created, and a name that has left never returns. So a file that the
//!   catalog does not need is garbage, whenever one asks. Only a move can bring a shard back to a member, and it
//!   first waits for that member's deletions.
//! - Members are admitted and replaced under the catalog's lock. So an acknowledgement that is checked under
//!   it is about the directory that the catalog describes.
//!
//! No method walks all the segments, except those that enter a member's listing or a new shape.
//!
//! Only this file takes the lock, and only its methods change the contents. Others get a read-only view from [`Catalog::read`].

mod backlog;
mod changes;
mod contents;
mod entry;
mod findings;
mod inventory;
mod journals;
mod roots;
mod segment_map;
mod snapshot;
mod spares;
mod sparse;
mod steps;
mod transit;
mod unchecked;
mod usage;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::batch::{BatchId, Cut};
use super::unsealed::Unsealed;
use crate::format::{
    Bucket, FileName, FileNumber, Geometry, Homes, Layout, PageFile, Root, SavedReplace, SavedScrub,
    ScrubRecord, SegmentId, SegmentRecord, Sequence, Slot, SlotSet, Span,
};
use crate::member::{Directory, Identity, Member, Session, State};
use crate::pool::{Ack, Pool, Signal};
use backlog::Backlog;
pub use changes::{FrameContents, Obsolete};
pub use contents::Contents;
use findings::Findings;
pub use inventory::{Holding, Inventory, Item, shard_bytes};
pub use journals::JournalFile;
use journals::Journals;
use roots::Roots;
pub use snapshot::Snapshot;
use spares::Spares;
pub use sparse::{GAIN_STEPS, Order, SegmentUsage, Totals};
pub use steps::Outlook;
use transit::Transit;
use unchecked::Unchecked;
use usage::Usage;

pub struct Catalog {
    /// Notified when there may be something new to repair.
    pub repairs_due: Arc<Signal>,
    /// Told of every file that a member is given.
    pub backlog: Backlog,
    pool: Arc<Pool>,
    contents: Mutex<Contents>,
    changes: AtomicU64,
    user_changes: AtomicU64,
}

impl Catalog {
    pub fn new(pool: &Arc<Pool>, root: Arc<Root>) -> Self {
        let contents = Contents::new(pool.clone(), root);
        let (repairs_due, backlog, changes, user_changes) = Default::default();
        Self {
            repairs_due,
            backlog,
            pool: pool.clone(),
            contents: Mutex::new(contents),
            changes,
            user_changes,
        }
    }

    /// Nothing changes while `view` runs. It must not wait, or call the catalog.
    pub fn read<T>(&self, view: impl FnOnce(&Contents) -> T) -> T {
        view(&self.contents.lock())
    }

    /// Of a full segment, for those that are begun now.
    pub fn geometry(&self) -> Geometry {
        self.pool.geometry()
    }

    pub fn root(&self) -> Arc<Root> {
        self.read(|contents| contents.roots.current().clone())
    }

    pub fn established(&self) -> SlotSet {
        self.read(|contents| contents.roots.established())
    }

    pub fn journal_bytes(&self) -> u64 {
        self.read(|contents| contents.journals.len_bytes())
    }

    /// The slots that are active, and are no stand-ins.
    pub fn reliable(&self) -> SlotSet {
        self.established().and(self.pool.rule().active)
    }

    /// The members online that may take what has only parity+1 copies: the reliable ones, if those are enough.
    pub fn mirror_members(&self) -> Vec<Arc<Member>> {
        let (rule, online) = (self.pool.rule(), self.pool.members.online_slots());
        let reliable = online.and(self.reliable());
        self.pool.members.among(if rule.is_too_few(reliable) { online.and(rule.voters) } else { reliable })
    }

    /// Whether so few members are online that the others could be mounted without them, and those would find every
    /// change. A frame on both sides would split the pool, so only a user's change should write the first.
    pub fn is_unchanged_half(&self) -> bool {
        self.pool.rule().can_split()
            && self.read(|contents| contents.journals.has_mirrored_all() && contents.is_half())
    }

    /// Whether that holds, and sealing or a checkpoint would write a frame.
    pub fn should_avoid_frames(&self) -> bool {
        self.is_unchanged_half()
            && self
                .read(|contents| contents.usage.all_unsealed().len() > 0 || contents.inventory.has_unlogged())
    }

    /// Rises with each transaction that a user asked for.
    pub fn user_change_count(&self) -> u64 {
        self.user_changes.load(Relaxed)
    }

    /// Rises with each transaction, and with each segment that is sealed, moved or freed.
    pub fn change_count(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    // Members

    /// Starts a member's session on `directory`, and believes its sorted listing about what it holds.
    pub fn admit(&self, member: &Member, directory: Arc<Directory>, files: &[FileName], state: State) {
        member.temporaries.reset(files);
        let mut contents = self.contents.lock();
        if state.is_online() {
            contents.findings.retry_all();
        }
        let _closed_outside_the_lock = member.attach(directory, self.pool.new_session(), state);
        if self.pool.members.is_current(member) {
            contents.take_stock(member, files);
            self.backlog.doubt(member.slot);
        }
        drop(contents);
        self.repairs_due.notify();
    }

    /// Enters a member's listing again, for when it was admitted before the segments were known.
    pub fn take_stock(&self, member: &Member, files: &[FileName]) {
        self.contents.lock().take_stock(member, files);
    }

    /// Notes that a slot's member was not found, and so holds nothing that can be counted on.
    pub fn note_absent(&self, slot: Slot) {
        self.contents.lock().reconcile(slot, &[]);
    }

    pub fn set_outlook(&self, change: impl FnOnce(&mut Outlook)) {
        change(&mut self.contents.lock().outlook);
    }

    /// Notes that a member's temporary is the whole file `name`.
    pub fn note_temporary(&self, member: &Member, temporary: FileName, name: FileName) {
        let mut contents = self.contents.lock();
        if self.pool.members.is_current(member) {
            member.temporaries.identify(temporary, Identity::Whole(name));
            contents.note_file(member.slot, name);
            self.backlog.doubt(member.slot);
        }
    }

    /// Notes that all the files which a member was found with are durable. Call it within the poll that saw to that.
    pub fn note_synced(&self, member: &Member) {
        let mut contents = self.contents.lock();
        if self.pool.members.is_current(member) {
            contents.synced = contents.synced.with(member.slot.index());
        }
    }

    /// Has some of a member's buckets checked again.
    pub fn doubt_buckets(&self, member: &Member, buckets: Vec<Bucket>) {
        let mut contents = self.contents.lock();
        if self.pool.members.is_current(member) {
            contents.unchecked.of_mut(member.slot).extend(buckets);
        }
    }

    /// Notes that a read did not find a shard which a bucket stands for. Returns whether that is news.
    pub fn note_not_filed(&self, member: &Member, name: FileName) -> bool {
        let mut contents = self.contents.lock();
        let is_news =
            self.pool.members.is_current(member) && contents.note_shards(member.slot, &[name], false) > 0;
        self.repairs_due.notify();
        is_news
    }

    /// Enters what the check of a bucket found. Returns how many of the `missing` shards were thought to be there.
    pub fn note_bucket(
        &self,
        checked: Ack,
        bucket: Bucket,
        found: &[FileName],
        missing: &[FileName],
    ) -> usize {
        let mut contents = self.contents.lock();
        let Some(slot) = self.pool.members.holders(&[checked]).slots().next() else { return 0 };
        contents.unchecked.of_mut(slot).remove(&bucket);
        let (gained, lost) =
            (contents.note_shards(slot, found, true), contents.note_shards(slot, missing, false));
        if gained > 0 {
            self.backlog.doubt(slot);
        }
        if gained + lost > 0 {
            self.repairs_due.notify();
        }
        lost
    }

    /// Gives a slot to `successor`, with the durable root that names it. One that `is_exact_copy` has every file
    /// that the slot is known to hold, and no older state, which spares a walk of the segments.
    pub fn replace_member(
        &self,
        successor: &Arc<Member>,
        files: &[FileName],
        is_exact_copy: bool,
        root: Root,
        acks: &[Ack],
    ) -> Obsolete {
        let mut contents = self.contents.lock();
        self.pool.members.replace(successor.clone());
        let obsolete = self.switch_root(&mut contents, Arc::new(root), acks);
        if is_exact_copy && !self.backlog.is_in_doubt() {
            contents.take_over(successor.slot, files);
        } else {
            contents.take_stock(successor, files);
        }
        contents.findings.retry_all();
        self.repairs_due.notify();
        obsolete
    }

    /// Lets a member's older state be deleted, if `may_go` says so.
    pub fn give_up_older_state(&self, member: &Member, may_go: impl FnOnce(&Contents) -> bool) {
        let mut contents = self.contents.lock();
        if self.pool.members.is_current(member) && may_go(&contents) {
            contents.roots.set_older_state(member.slot, None);
        }
    }

    // Segments

    /// Enters live segments that recovery found, each only once. Their shards count as held until each member's
    /// listing is entered.
    pub fn load_segments(&self, segments: impl Iterator<Item = (SegmentRecord, Option<Unsealed>)>) {
        let mut contents = self.contents.lock();
        for (SegmentRecord { id, live_bytes, layout, damaged }, unsealed) in segments {
            let capacity_bytes = layout.map_or(0, |layout| layout.geometry.capacity_bytes());
            contents.usage.load(id, live_bytes, capacity_bytes as u32, unsealed);
            if let Some(layout) = layout {
                contents.inventory.add_segment(id, layout, Holding { held: SlotSet::ALL, damaged });
            }
        }
    }

    /// Enters the journal files that recovery found, and the segments that their frames changed.
    pub fn load_journals(&self, journals: Vec<JournalFile>, changed: &[(SegmentId, Sequence)]) {
        let mut contents = self.contents.lock();
        changed.iter().for_each(|&(id, frame)| contents.roots.note_change(id, frame));
        journals.into_iter().for_each(|file| contents.journals.add(file));
    }

    pub fn open_segment(&self, id: SegmentId, segment: Arc<Unsealed>) {
        self.contents.lock().usage.open(id, segment);
    }

    /// Counts one transaction's changes to live bytes, and passes each new count to `counted`.
    pub fn count_live(
        &self,
        batch: BatchId,
        is_for_user: bool,
        changes: impl Iterator<Item = (SegmentId, i64)>,
        mut counted: impl FnMut(SegmentId, u32),
    ) {
        let mut contents = self.contents.lock();
        if is_for_user {
            contents.journals.note_change(batch);
            self.user_changes.fetch_add(1, Relaxed);
        }
        for (id, change_bytes) in changes {
            match contents.usage.add_live(id, change_bytes, batch) {
                Some(live_bytes) => counted(id, live_bytes),
                // Leaking space is safer than trusting the count.
                None => log::error!("segment {:x} has fewer live bytes than were released", id.0),
            }
        }
        self.changes.fetch_add(1, Relaxed);
    }

    /// Enters where the shards of an unsealed segment are about to be written. `choose` is told where an earlier
    /// attempt put them.
    pub fn place(
        &self,
        id: SegmentId,
        geometry: Geometry,
        choose: impl FnOnce(&Contents, Option<Homes>) -> Homes,
    ) -> Layout {
        let contents = &mut *self.contents.lock();
        let before = contents.transit.layout(id).map(|layout| layout.homes);
        let layout = Layout { epoch: self.pool.epoch, geometry, homes: choose(contents, before) };
        for (from, to) in before.into_iter().flat_map(|before| before.moves_to(layout.homes)) {
            contents.spares.rehome(id, from, to, false);
        }
        if contents.usage.counts(id).is_some() {
            contents.transit.begin(id, layout, SlotSet::EMPTY);
        }
        layout
    }

    /// Begins to move the shards of the segment that `choose` gives, to the homes that it gives.
    pub fn begin_move(
        &self,
        choose: impl FnOnce(&Contents) -> Option<(SegmentId, Homes)>,
    ) -> Option<(SegmentId, Homes)> {
        let contents = &mut *self.contents.lock();
        let (id, homes) = choose(contents)?;
        let now = contents.inventory.layout(id).expect("it was chosen under this lock");
        now.homes.moves_to(homes).for_each(|(from, to)| contents.spares.add_stray(id, from, to));
        contents.transit.begin(id, Layout { homes, ..now }, now.homes.slots());
        Some((id, homes))
    }

    /// Makes the members that took their shard of a move its homes. Those of the `whole` slots lack nothing. Returns
    /// false if the segment has been freed meanwhile.
    pub fn note_moved(&self, id: SegmentId, acks: &[Ack], whole: SlotSet) -> bool {
        let contents = &mut *self.contents.lock();
        let Some(((now, holding), then)) = contents.inventory.segment(id).zip(contents.transit.layout(id))
        else {
            return false;
        };
        let written = self.pool.members.holders(acks);
        for (from, to) in now.homes.moves_to(then.homes).filter(|(_, to)| written.contains(to.index())) {
            contents.inventory.move_shard(id, from, to, whole.contains(to.index()));
            contents.spares.rehome(id, from, to, holding.intact().contains(from.index()));
            contents.findings.retry(Item::Segment(id));
        }
        self.backlog.add(Item::Segment(id), written);
        self.changes.fetch_add(1, Relaxed);
        true
    }

    /// Call it once the journal has all that was entered of these moves.
    pub fn end_moves(&self, ids: &[SegmentId]) {
        let mut contents = self.contents.lock();
        ids.iter().for_each(|&id| _ = contents.transit.end(id));
    }

    /// Enters a segment's shards. Returns false if it has been freed meanwhile.
    pub fn seal(&self, id: SegmentId, layout: Layout, acks: &[Ack]) -> bool {
        let mut contents = self.contents.lock();
        let exists = contents.seal(id, layout, self.pool.members.holders(acks));
        if exists {
            contents.inventory.note_unlogged(id);
            self.backlog.add(Item::Segment(id), self.pool.members.holders(acks));
            self.changes.fetch_add(1, Relaxed);
        }
        exists
    }

    /// Enters a segment for moved bytes, which stays until it is unpinned. Returns its full geometry.
    pub fn pin(&self, id: SegmentId) -> Geometry {
        let mut contents = self.contents.lock();
        contents.usage.pin(id, self.geometry());
        self.geometry()
    }

    /// Enters a pinned segment's shards. Returns the slots that hold them, and the established slots.
    pub fn seal_pinned(&self, id: SegmentId, layout: Layout, acks: &[Ack]) -> (SlotSet, SlotSet) {
        let mut contents = self.contents.lock();
        let held = self.pool.members.holders(acks);
        assert!(contents.seal(id, layout, held), "a pinned segment stays");
        self.backlog.add(Item::Segment(id), held);
        self.changes.fetch_add(1, Relaxed);
        (held, contents.roots.established())
    }

    /// Unpins segments, and removes those that no transaction has claimed.
    pub fn unpin(&self, ids: &[SegmentId]) -> Obsolete {
        let mut contents = self.contents.lock();
        let unclaimed: Vec<_> = ids.iter().copied().filter(|&id| contents.usage.unpin(id)).collect();
        changes::remove_segments(&mut contents, unclaimed)
    }

    /// Removes the segments that have nothing live, now or in any state that a crash could leave.
    pub fn remove_dead(&self, committed: BatchId) -> Obsolete {
        let mut contents = self.contents.lock();
        let dead = contents.usage.take_dead(committed);
        self.changes.fetch_add(u64::from(!dead.is_empty()), Relaxed);
        changes::remove_segments(&mut contents, dead)
    }

    // Spares

    /// Enters copies of a shard. Returns false if the segment has been freed.
    pub fn add_spares(&self, shard: FileName, acks: &[Ack]) -> bool {
        let mut contents = self.contents.lock();
        let Some((id, home)) = contents.home_of(shard) else { return false };
        contents.spares.add(id, home, self.pool.members.holders(acks).without(home.index()));
        true
    }

    pub fn note_bad_spare(&self, id: SegmentId, home: Slot, holder: Slot) {
        self.contents.lock().spares.mark_bad(id, home, holder);
    }

    /// Enters again the spares among a member's files that were due for deletion, and are needed after all.
    pub fn restore_spares(&self, member: &Member, session: Session, files: &[FileName]) {
        let contents = &mut *self.contents.lock();
        if self.pool.members.is_current(member) && member.session() == session {
            let spares = files
                .iter()
                .filter_map(|&name| contents.inventory.home_of(name))
                .filter(|(_, home)| *home != member.slot);
            spares.for_each(|(id, home)| {
                contents.spares.add(id, home, SlotSet::EMPTY.with(member.slot.index()))
            });
        }
    }

    /// Removes the spares of shards that have got home.
    pub fn remove_spent_spares(&self) -> Obsolete {
        let contents = &mut *self.contents.lock();
        let spent: Vec<_> =
            contents.spares.shards().filter(|&(id, home)| contents.is_at_home(id, home)).collect();
        let take = |(id, home)| {
            Some((contents.inventory.file_name(Item::Segment(id), home)?, contents.spares.take(id, home)))
        };
        Obsolete { files: spent.into_iter().filter_map(take).collect(), ..Obsolete::default() }
    }

    // The journal

    /// Counts a cut as journaled, and returns what the frame after `last` must say about segments. There will
    /// be no such frame if that is nothing and the cut has no records.
    pub fn log(&self, cut: &Cut, last: Sequence, has_records: bool) -> FrameContents {
        FrameContents::take(&mut self.contents.lock(), cut, last, has_records)
    }

    /// Notes that the batches up to this one are on more members than can be lost.
    pub fn note_mirrored(&self, batch: BatchId) {
        self.contents.lock().journals.note_mirrored(batch);
    }

    pub fn add_journal(&self, file: JournalFile) {
        self.contents.lock().journals.add(file);
    }

    pub fn set_journal_len(&self, name: FileName, len_bytes: u64) {
        self.contents.lock().journals.update(name, |file| file.len_bytes = len_bytes);
    }

    pub fn remove_journal(&self, name: FileName) -> Obsolete {
        self.contents.lock().journals.remove_if(|other| other == name);
        Obsolete::files([name])
    }

    /// Notes that the journal file `copy`, with the frames of `original`, has been written.
    pub fn note_journal_copied(&self, original: FileName, copy: FileName, acks: &[Ack]) {
        let mut contents = self.contents.lock();
        let copied = self.pool.members.holders(acks);
        contents.journals.update(copy, |file| file.holders = copied);
        let only_on =
            contents.journals.files().iter().find(|file| file.name == original).and_then(|file| file.only_on);
        let only_on = only_on.and_then(|holders| contents.if_too_few(holders.or(copied)));
        contents.journals.update(original, |file| file.only_on = only_on);
    }

    /// Notes that a journal file has no frame that needs more copies.
    pub fn note_journal_empty(&self, name: FileName) {
        self.contents.lock().journals.update(name, |file| file.only_on = None);
    }

    // Roots and page files

    /// Enters a page file that a checkpoint is about to write.
    pub fn begin_pages(&self, number: FileNumber) {
        self.contents.lock().roots.add_pending(number);
    }

    /// Removes page files that no root can refer to.
    pub fn abandon_pages(&self, numbers: &[FileNumber]) -> Obsolete {
        self.contents.lock().roots.take_pending(|number| numbers.contains(number));
        Obsolete::files(numbers.iter().map(|&number| FileName::Pages { epoch: self.pool.epoch, number }))
    }

    /// Makes a durable root the current one, and enters the page files that were written for it.
    pub fn adopt_root(
        &self,
        root: Arc<Root>,
        acks: &[Ack],
        pages: &[(FileNumber, PageFile, Vec<Ack>)],
    ) -> Obsolete {
        let mut contents = self.contents.lock();
        for (number, file, acks) in pages {
            contents.inventory.add_pages(*number, *file, self.pool.members.holders(acks));
            self.backlog.add(Item::Pages(*number), self.pool.members.holders(acks));
        }
        self.switch_root(&mut contents, root, acks)
    }

    fn switch_root(&self, contents: &mut Contents, root: Arc<Root>, acks: &[Ack]) -> Obsolete {
        let outranked = contents.roots.current().generation..root.generation;
        let holders = self.pool.members.holders(acks);
        // A member that has missed some roots has more garbage than the last one.
        let to_list = holders.minus(contents.roots.holders());
        let has_new_membership = root.membership != contents.roots.current().membership;
        contents.roots.adopt(root, holders);
        if has_new_membership {
            contents.follow_membership();
            self.changes.fetch_add(1, Relaxed);
            self.repairs_due.notify();
            self.pool.quorum.trouble.notify();
        }
        contents.update_established();
        Obsolete {
            to_list,
            ..Obsolete::files(
                outranked.map(|generation| FileName::Root { epoch: self.pool.epoch, generation }),
            )
        }
    }

    /// Removes the page and journal files that a checkpoint from `old` to `new` has made unnecessary.
    pub fn remove_covered(&self, old: &Root, new: &Root) -> Obsolete {
        changes::remove_covered(&mut self.contents.lock(), self.pool.epoch, old, new)
    }

    /// Notes that a member has been given the root `name`, if that is still the current one.
    pub fn note_root_written(&self, name: FileName, ack: Ack) {
        let mut contents = self.contents.lock();
        if contents.roots.current().name() == name {
            self.pool.members.holders(&[ack]).slots().for_each(|slot| contents.roots.set_holder(slot, true));
        }
    }

    pub fn note_root_damaged(&self, slot: Slot) {
        self.contents.lock().roots.set_holder(slot, false);
    }

    // Damage and repair

    /// Marks a member's file as damaged, and returns its name if that is news.
    pub fn note_damaged(&self, item: Item, member: &Member) -> Option<FileName> {
        let (mut contents, slot) = (self.contents.lock(), member.slot.index());
        if !contents.inventory.holding(item)?.intact().contains(slot) || !self.pool.members.is_current(member)
        {
            return None;
        }
        contents.inventory.update(item, |holding| holding.damaged = holding.damaged.with(slot));
        contents.findings.retry(item);
        self.repairs_due.notify();
        contents.inventory.file_name(item, member.slot)
    }

    /// Enters regenerated files, of which those of the `whole` slots lack nothing. Returns false if the item
    /// has been freed meanwhile.
    pub fn note_regenerated(&self, item: Item, acks: &[Ack], whole: SlotSet) -> bool {
        let mut contents = self.contents.lock();
        let written = self.pool.members.holders(acks);
        self.backlog.add(item, written);
        if !written.and(whole).is_empty() {
            // With one more shard, a parity that was sealed wrong may be proven so.
            contents.findings.retry(item);
        }
        contents.inventory.update(item, |holding| {
            holding.held = holding.held.or(written);
            holding.damaged = holding.damaged.minus(written).or(written.minus(whole));
        });
        contents.inventory.holding(item).is_some()
    }

    /// Keeps the rebuilder off an item that cannot be made whole. Returns whether that is news.
    pub fn give_up_on(&self, item: Item) -> bool {
        let mut contents = self.contents.lock();
        contents.inventory.holding(item).is_some() && contents.findings.give_up_on(item)
    }

    /// Has everything that could not be repaired tried again.
    pub fn retry_repairs(&self) {
        self.contents.lock().findings.retry_all();
        self.repairs_due.notify();
    }

    /// Records all of a segment's lost bytes, and returns whether they are its first. `None` if it has been freed.
    pub fn note_lost(&self, id: SegmentId, spans: Vec<Span>) -> Option<bool> {
        let mut contents = self.contents.lock();
        contents.inventory.segment(id).map(|_| contents.findings.note_lost(id, spans))
    }

    pub fn note_disputed(&self, id: SegmentId, spans: Vec<Span>) {
        let mut contents = self.contents.lock();
        if contents.inventory.segment(id).is_some() {
            contents.findings.note_disputed(id, spans);
        }
    }

    /// Notes which slots had a segment intact when it was searched for losses. `None` has it searched again.
    pub fn note_searched(&self, id: SegmentId, sources: Option<SlotSet>) {
        self.contents.lock().findings.note_searched(id, sources);
    }

    /// Forgets the losses of all segments but those that pass `test`.
    pub fn retain_losses(&self, test: impl Fn(SegmentId) -> bool) {
        self.contents.lock().findings.retain_losses(test);
    }

    /// Records a scrub that has run to its end.
    pub fn note_scrub(&self, record: ScrubRecord) {
        let findings = &mut self.contents.lock().findings;
        findings.note_scrub(Some(record));
        findings.jobs_mut().scrub = None;
    }

    /// Sets what the next root will say about a running scrub.
    pub fn save_scrub(&self, scrub: Option<SavedScrub>) {
        self.contents.lock().findings.jobs_mut().scrub = scrub;
    }

    /// Sets what the next root will say about a running replacement.
    pub fn save_replace(&self, replace: Option<SavedReplace>) {
        self.contents.lock().findings.jobs_mut().replace = replace;
    }
}
