//! The page files and sealed segments of a pool, and which members hold a file of each.
//!
//! Every member should have each page file. A segment's shards belong on its homes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeBounds;

use super::entry::{Entry, Lack, Styles};
use super::segment_map::{ClassIndex, SegmentMap};
use crate::format::{
    BySlot, Chunk, FileName, FileNumber, Geometry, Layout, PageFile, SegmentId, Slot, SlotSet,
};
use crate::member::PAGE_BYTES;

/// Something that members hold files of. Page files sort first, since they are needed most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Item {
    Pages(FileNumber),
    Segment(SegmentId),
}

/// The slots that have an item's file, and those among them whose file is damaged but still worth reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub held: SlotSet,
    pub damaged: SlotSet,
}

impl Holding {
    pub fn by(held: SlotSet) -> Self {
        Self { held, damaged: SlotSet::EMPTY }
    }

    pub fn intact(self) -> SlotSet {
        self.held.minus(self.damaged)
    }
}

fn on_disk(file_bytes: usize) -> u64 {
    file_bytes.next_multiple_of(PAGE_BYTES) as u64
}

/// The space that a segment takes in each of its homes.
pub fn shard_bytes(geometry: Geometry) -> u64 {
    on_disk(geometry.file_bytes())
}

/// Sums for one slot.
#[derive(Default)]
struct Load {
    /// Of the shards that belong on it, and how many of those it has.
    assigned_bytes: u64,
    held_shards: u64,
    /// Of its shards and page files.
    intact_bytes: u64,
}

pub struct Inventory {
    full: Geometry,
    page_files: BTreeMap<FileNumber, (PageFile, Holding)>,
    segments: SegmentMap<Entry>,
    styles: Styles,
    by_lack: ClassIndex<Lack>,
    /// The segments that a reshape has yet to rewrite, by their data and parity shards.
    outdated: ClassIndex<(usize, usize)>,
    outdated_bytes: u64,
    /// Segments whose layout or damage the journal has yet to record.
    unlogged: BTreeSet<SegmentId>,
    sealed_bytes: u64,
    page_bytes: u64,
    loads: BySlot<Load>,
}

impl Inventory {
    pub(super) fn new(full: Geometry) -> Self {
        let (page_files, segments, styles, by_lack, outdated, unlogged, loads) = Default::default();
        let (outdated_bytes, sealed_bytes, page_bytes) = (0, 0, 0);
        Self {
            full,
            page_files,
            segments,
            styles,
            by_lack,
            outdated,
            outdated_bytes,
            unlogged,
            sealed_bytes,
            page_bytes,
            loads,
        }
    }

    /// The items of which one of `slots` should have an intact file and has none, without a walk of the others. Page
    /// files come first, and then the segments that could lose the fewest more of the members `online`.
    pub fn lacking_on(&self, slots: SlotSet, online: SlotSet) -> impl Iterator<Item = (Item, Holding)> {
        let pages = self.page_items().filter(move |(_, holding)| !slots.minus(holding.intact()).is_empty());
        let segments = self.segments_lacking(online, move |lack| !lack.slots.and(slots).is_empty());
        pages.chain(segments.map(|(id, entry)| (Item::Segment(id), entry.holding())))
    }

    /// The items that have too few intact files `among` these slots to be read. Page files come first.
    pub fn short_among(&self, among: SlotSet) -> impl Iterator<Item = Item> {
        let pages = self.page_items().filter(move |(_, holding)| holding.intact().and(among).is_empty());
        let others = self.assigned_slots().minus(among);
        let segments =
            self.segments_lacking(among, move |lack| lack.slots.or(others).len() > lack.parity_shards);
        let segments = segments.filter(move |&(_, entry)| {
            entry.intact().and(entry.homes.shards_on(among)).len()
                < self.styles.layout(entry).geometry.data_shards
        });
        pages.map(|(item, _)| item).chain(segments.map(|(id, _)| Item::Segment(id)))
    }

    fn segments_lacking(
        &self,
        online: SlotSet,
        test: impl Fn(&Lack) -> bool,
    ) -> impl Iterator<Item = (SegmentId, Entry)> {
        let mut classes: Vec<_> = self.by_lack.classes().filter(test).collect();
        let away = self.assigned_slots().minus(online);
        classes.sort_by_key(|lack| lack.parity_shards as isize - lack.slots.or(away).len() as isize);
        classes.into_iter().flat_map(move |lack| {
            let near = self.by_lack.chunks_with(lack).flat_map(|chunk| self.segments.in_chunk(chunk));
            near.filter(move |&(_, entry)| self.styles.lack(entry) == lack)
        })
    }

    /// In order, from `first` on.
    pub fn items_from(&self, first: Item) -> impl Iterator<Item = (Item, Holding)> {
        let first_id = if let Item::Segment(id) = first { id } else { SegmentId(0) };
        let segments =
            self.segments.range(first_id..).map(|(id, entry)| (Item::Segment(id), entry.holding()));
        self.page_items().filter(move |(item, _)| *item >= first).chain(segments)
    }

    pub fn page_items(&self) -> impl Iterator<Item = (Item, Holding)> {
        self.page_files.iter().map(|(&number, &(_, holding))| (Item::Pages(number), holding))
    }

    /// In order.
    pub fn segments_in(
        &self,
        ids: impl RangeBounds<SegmentId>,
    ) -> impl Iterator<Item = (SegmentId, Layout, Holding)> {
        self.segments.range(ids).map(|(id, entry)| (id, self.styles.layout(entry), entry.holding()))
    }

    pub(super) fn share_entries(&self) -> (SegmentMap<Entry>, Styles) {
        (self.segments.clone(), self.styles.clone())
    }

    /// The segments that have another shape than new ones get.
    pub fn outdated_segments(&self) -> impl Iterator<Item = (SegmentId, Layout)> {
        self.outdated.classes().flat_map(move |code| {
            let near = self.outdated.chunks_with(code).flat_map(|chunk| self.segments.in_chunk(chunk));
            let near = near.map(|(id, entry)| (id, self.styles.layout(entry)));
            near.filter(move |(_, layout)| self.outdated_code(layout.geometry) == Some(code))
        })
    }

    /// The data and parity shards of each code that those have.
    pub fn outdated_codes(&self) -> impl Iterator<Item = (usize, usize)> {
        self.outdated.classes()
    }

    /// The user bytes that they have room for.
    pub fn outdated_bytes(&self) -> u64 {
        self.outdated_bytes
    }

    fn outdated_code(&self, geometry: Geometry) -> Option<(usize, usize)> {
        (!self.full.includes(geometry)).then_some((geometry.data_shards, geometry.parity_shards))
    }

    pub fn page_file(&self, number: FileNumber) -> Option<(PageFile, Holding)> {
        self.page_files.get(&number).copied()
    }

    pub fn segment(&self, id: SegmentId) -> Option<(Layout, Holding)> {
        self.segments.get(id).map(|entry| (self.styles.layout(entry), entry.holding()))
    }

    pub fn layout(&self, id: SegmentId) -> Option<Layout> {
        self.segments.get(id).map(|entry| self.styles.layout(entry))
    }

    pub fn holding(&self, item: Item) -> Option<Holding> {
        match item {
            Item::Pages(number) => Some(self.page_file(number)?.1),
            Item::Segment(id) => Some(self.segments.get(id)?.holding()),
        }
    }

    /// Those of `slots` that should have an intact file of the item, and have none.
    pub fn lacking_among(&self, item: Item, slots: SlotSet) -> SlotSet {
        let lacking = match item {
            Item::Pages(number) => self.page_file(number).map(|(_, holding)| slots.minus(holding.intact())),
            Item::Segment(id) => self.segments.get(id).map(|entry| slots.and(self.styles.lack(entry).slots)),
        };
        lacking.unwrap_or_default()
    }

    /// The file of the item that belongs on a slot, if any does.
    pub fn file_name(&self, item: Item, slot: Slot) -> Option<FileName> {
        match item {
            Item::Pages(number) => Some(self.page_file(number)?.0.name(number)),
            Item::Segment(id) => self.layout(id)?.file_name(id, slot),
        }
    }

    /// The sealed segment that a file is a shard of, and the slot that the shard belongs on.
    pub fn home_of(&self, name: FileName) -> Option<(SegmentId, Slot)> {
        let id = name.segment()?;
        Some((id, self.layout(id)?.home_of(name)?))
    }

    /// How many intact files it takes to read an item.
    pub fn files_needed(&self, item: Item) -> usize {
        match item {
            Item::Pages(_) => 1,
            Item::Segment(id) => self.layout(id).map_or(self.full, |layout| layout.geometry).data_shards,
        }
    }

    /// The space that an item takes in each member that has a file of it.
    pub fn item_bytes(&self, item: Item) -> u64 {
        match item {
            Item::Pages(number) => self.page_file(number).map_or(0, |(file, _)| on_disk(file.file_bytes())),
            Item::Segment(id) => self.layout(id).map_or(0, |layout| shard_bytes(layout.geometry)),
        }
    }

    /// The user bytes that the sealed segments have room for.
    pub fn sealed_bytes(&self) -> u64 {
        self.sealed_bytes
    }

    /// What the page files take in each member.
    pub fn page_bytes(&self) -> u64 {
        self.page_bytes
    }

    /// Of the shards that belong on a slot.
    pub fn assigned_bytes(&self, slot: Slot) -> u64 {
        self.loads[slot].assigned_bytes
    }

    /// The slots that any shard belongs on.
    pub fn assigned_slots(&self) -> SlotSet {
        self.loads.slots_where(|load| load.assigned_bytes > 0)
    }

    /// What a member should hold, journal and root aside.
    pub fn member_bytes(&self, slot: Slot) -> u64 {
        self.page_bytes + self.assigned_bytes(slot)
    }

    pub fn intact_bytes(&self, slot: Slot) -> u64 {
        self.loads[slot].intact_bytes
    }

    pub fn missing_bytes(&self, slot: Slot) -> u64 {
        self.member_bytes(slot) - self.intact_bytes(slot)
    }

    /// Whether the journal has yet to record some segment's layout or damage.
    pub fn has_unlogged(&self) -> bool {
        !self.unlogged.is_empty()
    }

    pub(super) fn note_unlogged(&mut self, id: SegmentId) {
        self.unlogged.insert(id);
    }

    pub(super) fn take_unlogged(&mut self) -> BTreeSet<SegmentId> {
        std::mem::take(&mut self.unlogged)
    }

    /// Changes the shape that new segments get. It walks all the others.
    pub(super) fn set_full(&mut self, full: Geometry) {
        (self.full, self.outdated, self.outdated_bytes) = (full, ClassIndex::default(), 0);
        for (id, entry) in self.segments.range(..) {
            let geometry = self.styles.layout(entry).geometry;
            let code = self.outdated_code(geometry);
            self.outdated.reclassify(Chunk::of(id), 1, None, code);
            self.outdated_bytes += code.map_or(0, |_| geometry.capacity_bytes() as u64);
        }
    }

    /// Changes who holds an item, if it still exists. A slot that no file of it belongs on is left out.
    pub(super) fn update(&mut self, item: Item, change: impl FnOnce(&mut Holding)) {
        let Some(mut holding) = self.holding(item) else { return };
        let (before, bytes) = (holding, self.item_bytes(item));
        change(&mut holding);
        match item {
            Item::Pages(number) => {
                self.page_files.entry(number).and_modify(|(_, known)| *known = holding);
                before.intact().slots().for_each(|slot| self.loads[slot].intact_bytes -= bytes);
                holding.intact().slots().for_each(|slot| self.loads[slot].intact_bytes += bytes);
            }
            Item::Segment(id) => {
                self.replace_segment(id, self.layout(id).expect("it exists"), holding);
                if holding.damaged != before.damaged {
                    self.unlogged.insert(id);
                }
            }
        }
    }

    /// Gives the shard of `from` a new home, which holds it.
    pub(super) fn move_shard(&mut self, id: SegmentId, from: Slot, to: Slot, is_whole: bool) {
        let (mut layout, Holding { held, damaged }) = self.segment(id).expect("it exists");
        layout.homes.replace(from, to);
        let holding =
            Holding { held: held.with(to.index()), damaged: damaged.with_if(to.index(), !is_whole) };
        self.replace_segment(id, layout, holding);
        self.unlogged.insert(id);
    }

    fn replace_segment(&mut self, id: SegmentId, layout: Layout, holding: Holding) {
        let new = self.styles.entry(layout, holding);
        let old = std::mem::replace(self.segments.get_mut(id).expect("it exists"), new);
        self.by_lack.reclassify(Chunk::of(id), 1, Some(self.styles.lack(old)), Some(self.styles.lack(new)));
        self.count(old, u64::wrapping_sub);
        self.count(new, u64::wrapping_add);
    }

    /// Adds a segment to the sums, or takes it off.
    fn count(&mut self, entry: Entry, operation: impl Fn(u64, u64) -> u64) {
        let geometry = self.styles.layout(entry).geometry;
        let (bytes, capacity_bytes) = (shard_bytes(geometry), geometry.capacity_bytes() as u64);
        self.sealed_bytes = operation(self.sealed_bytes, capacity_bytes);
        if !self.full.includes(geometry) {
            self.outdated_bytes = operation(self.outdated_bytes, capacity_bytes);
        }
        for (shard, slot) in entry.homes.iter().enumerate() {
            let load = &mut self.loads[slot];
            load.assigned_bytes = operation(load.assigned_bytes, bytes);
            load.held_shards = operation(load.held_shards, entry.held.contains(shard).into());
            load.intact_bytes =
                operation(load.intact_bytes, bytes * u64::from(entry.intact().contains(shard)));
        }
    }

    pub(super) fn holds_no_shard(&self, slot: Slot) -> bool {
        self.loads[slot].held_shards == 0
    }

    /// Says anew which of its shards a slot holds. `is_held` is asked about each in order, and told what was known.
    /// Like changes are counted together, since there may be millions.
    pub(super) fn set_shards_held(
        &mut self,
        slot: Slot,
        mut is_held: impl FnMut(SegmentId, FileName, bool) -> bool,
    ) {
        let (mut runs, load) = (Vec::<((Chunk, Lack, Lack), usize)>::new(), &mut self.loads[slot]);
        for (id, entry) in self.segments.iter_mut() {
            let Some(shard) = entry.homes.shard(slot) else { continue };
            let (before, layout) = (*entry, self.styles.layout(*entry));
            let has_it = is_held(id, layout.shard_name(id, shard), before.held.contains(shard));
            if has_it == before.held.contains(shard) {
                continue;
            }
            entry.held = before.held.with_if(shard, has_it);
            let operation = if has_it { u64::wrapping_add } else { u64::wrapping_sub };
            load.held_shards = operation(load.held_shards, 1);
            if entry.damaged.contains(shard) {
                continue;
            }
            load.intact_bytes = operation(load.intact_bytes, shard_bytes(layout.geometry));
            let change = (Chunk::of(id), self.styles.lack(before), self.styles.lack(*entry));
            let mut in_chunk = runs.iter_mut().rev().take_while(|((chunk, ..), _)| *chunk == change.0);
            match in_chunk.find(|run| run.0 == change) {
                Some((_, count)) => *count += 1,
                None => runs.push((change, 1)),
            }
        }
        for ((chunk, from, to), count) in runs {
            self.by_lack.reclassify(chunk, count, Some(from), Some(to));
        }
    }

    pub(super) fn add_pages(&mut self, number: FileNumber, file: PageFile, held: SlotSet) {
        self.page_files.insert(number, (file, Holding::default()));
        self.page_bytes += self.item_bytes(Item::Pages(number));
        self.update(Item::Pages(number), |holding| holding.held = held);
    }

    pub(super) fn add_segment(&mut self, id: SegmentId, layout: Layout, holding: Holding) {
        let entry = self.styles.entry(layout, holding);
        self.segments.insert(id, entry);
        self.by_lack.reclassify(Chunk::of(id), 1, None, Some(self.styles.lack(entry)));
        self.outdated.reclassify(Chunk::of(id), 1, None, self.outdated_code(layout.geometry));
        self.count(entry, u64::wrapping_add);
    }

    pub(super) fn remove(&mut self, item: Item) {
        match item {
            Item::Pages(number) => {
                self.update(item, |holding| holding.held = SlotSet::EMPTY);
                self.page_bytes -= self.item_bytes(item);
                self.page_files.remove(&number);
            }
            Item::Segment(id) => {
                self.unlogged.remove(&id);
                let Some(entry) = self.segments.remove(id) else { return };
                let code = self.outdated_code(self.styles.layout(entry).geometry);
                self.by_lack.reclassify(Chunk::of(id), 1, Some(self.styles.lack(entry)), None);
                self.outdated.reclassify(Chunk::of(id), 1, code, None);
                self.count(entry, u64::wrapping_sub);
            }
        }
    }
}

#[cfg(test)]
mod tests;
