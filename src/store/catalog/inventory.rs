//! The page files and sealed segments of a pool, and which members hold a file of each.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::RangeBounds;

use super::segment_map::{ClassIndex, SegmentMap};
use crate::format::{
    Chunk, FileName, FileNumber, Geometry, Layout, MAX_MEMBERS, PageFile, SegmentId, Set, Slot,
};
use crate::member::PAGE_BYTES;

/// Something of which every member should hold a file. Page files sort first, since they are needed most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Item {
    Pages(FileNumber),
    Segment(SegmentId),
}

/// The slots that have an item's file, and those among them whose file is damaged but still worth reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub held: Set,
    pub damaged: Set,
}

impl Holding {
    pub fn by(held: Set) -> Self {
        Self { held, damaged: Set::EMPTY }
    }

    pub fn intact(self) -> Set {
        self.held.minus(self.damaged)
    }
}

/// A sealed segment, in twelve bytes.
#[derive(Clone, Copy)]
struct Entry {
    /// Its number among the [`Placements`].
    placement: u32,
    row_bytes: u32,
    holding: Holding,
}

/// Layouts without their row size. Each mount uses only a few.
#[derive(Default)]
struct Placements {
    by_number: Vec<Layout>,
    numbers: HashMap<Layout, u32>,
}

impl Placements {
    fn entry(&mut self, mut layout: Layout, holding: Holding) -> Entry {
        let row_bytes = std::mem::take(&mut layout.row_bytes);
        let placement = *self.numbers.entry(layout).or_insert_with(|| {
            self.by_number.push(layout);
            self.by_number.len() as u32 - 1
        });
        Entry { placement, row_bytes, holding }
    }

    fn layout(&self, entry: Entry) -> Layout {
        let mut layout = self.by_number[entry.placement as usize];
        layout.row_bytes = entry.row_bytes;
        layout
    }
}

fn on_disk(file_bytes: usize) -> u64 {
    file_bytes.next_multiple_of(PAGE_BYTES) as u64
}

pub struct Inventory {
    full: Geometry,
    page_files: BTreeMap<FileNumber, (PageFile, Holding)>,
    segments: SegmentMap<Entry>,
    placements: Placements,
    /// The segments, by the slots that have them intact.
    by_intact: ClassIndex<Set>,
    /// Segments whose layout or damage the journal has yet to record.
    unlogged: BTreeSet<SegmentId>,
    sealed_bytes: u64,
    member_bytes: u64,
    intact_bytes: [u64; MAX_MEMBERS],
}

impl Inventory {
    pub(super) fn new(full: Geometry) -> Self {
        Self {
            full,
            page_files: BTreeMap::new(),
            segments: SegmentMap::default(),
            placements: Placements::default(),
            by_intact: ClassIndex::default(),
            unlogged: BTreeSet::new(),
            sealed_bytes: 0,
            member_bytes: 0,
            intact_bytes: [0; MAX_MEMBERS],
        }
    }

    pub(super) fn full(&self) -> Geometry {
        self.full
    }

    pub fn geometry(&self, layout: Layout) -> Geometry {
        layout.geometry(self.full)
    }

    /// The items whose intact slots pass `test`, without a walk of the others. Page files come first, and then the
    /// segments that have the fewest intact shards `among` these slots.
    pub fn items_where(
        &self,
        among: Set,
        test: impl Fn(Set) -> bool,
    ) -> impl Iterator<Item = (Item, Holding)> {
        let mut classes: Vec<_> = self.by_intact.classes().filter(|&intact| test(intact)).collect();
        classes.sort_by_key(|intact| intact.and(among).len());
        let segments = classes.into_iter().flat_map(|intact| {
            let near = self.by_intact.chunks_with(intact).flat_map(|chunk| self.segments.in_chunk(chunk));
            near.filter(move |(_, entry)| entry.holding.intact() == intact)
        });
        let pages = self.page_items().filter(move |(_, holding)| test(holding.intact()));
        pages.chain(segments.map(|(id, entry)| (Item::Segment(id), entry.holding)))
    }

    /// In order.
    #[cfg(test)]
    pub fn items(&self) -> impl Iterator<Item = (Item, Holding)> {
        self.items_from(Item::Pages(FileNumber(0)))
    }

    /// In order, from `first` on.
    pub fn items_from(&self, first: Item) -> impl Iterator<Item = (Item, Holding)> {
        let first_id = if let Item::Segment(id) = first { id } else { SegmentId(0) };
        let segments = self.segments.range(first_id..).map(|(id, entry)| (Item::Segment(id), entry.holding));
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
        self.segments.range(ids).map(|(id, entry)| (id, self.placements.layout(entry), entry.holding))
    }

    pub fn page_file(&self, number: FileNumber) -> Option<(PageFile, Holding)> {
        self.page_files.get(&number).copied()
    }

    pub fn segment(&self, id: SegmentId) -> Option<(Layout, Holding)> {
        self.segments.get(id).map(|entry| (self.placements.layout(entry), entry.holding))
    }

    pub fn holding(&self, item: Item) -> Option<Holding> {
        match item {
            Item::Pages(number) => Some(self.page_file(number)?.1),
            Item::Segment(id) => Some(self.segment(id)?.1),
        }
    }

    pub fn file_name(&self, item: Item, slot: Slot) -> Option<FileName> {
        match item {
            Item::Pages(number) => Some(self.page_file(number)?.0.name(number)),
            Item::Segment(id) => Some(self.segment(id)?.0.file_name(id, slot)),
        }
    }

    /// The sealed segment that a file is a shard of, and the slot that the shard belongs on.
    pub fn home_of(&self, name: FileName) -> Option<(SegmentId, Slot)> {
        let FileName::Shard { epoch, segment, shard } = name else { return None };
        let (layout, _) = self.segment(segment)?;
        (layout.epoch == epoch && usize::from(shard) < self.full.shards())
            .then(|| (segment, layout.slot(shard.into())))
    }

    /// How many intact files it takes to read an item.
    pub fn files_needed(&self, item: Item) -> usize {
        if matches!(item, Item::Pages(_)) { 1 } else { self.full.data_shards }
    }

    /// The space that an item takes in each member.
    pub fn item_bytes(&self, item: Item) -> u64 {
        let file_bytes = match item {
            Item::Pages(number) => self.page_file(number).map(|(file, _)| file.file_bytes()),
            Item::Segment(id) => self.segment(id).map(|(layout, _)| self.geometry(layout).file_bytes()),
        };
        on_disk(file_bytes.unwrap_or(0))
    }

    /// The space that a segment with this layout takes in each member.
    pub fn shard_bytes(&self, layout: Layout) -> u64 {
        on_disk(self.geometry(layout).file_bytes())
    }

    /// The user bytes that the sealed segments have room for.
    pub fn sealed_bytes(&self) -> u64 {
        self.sealed_bytes
    }

    /// What each member should hold, journal and root aside.
    pub fn member_bytes(&self) -> u64 {
        self.member_bytes
    }

    pub fn intact_bytes(&self, slot: Slot) -> u64 {
        self.intact_bytes[slot.index()]
    }

    pub fn missing_bytes(&self, slot: Slot) -> u64 {
        self.member_bytes - self.intact_bytes(slot)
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

    /// Changes who holds an item, if it still exists.
    pub(super) fn update(&mut self, item: Item, change: impl FnOnce(&mut Holding)) {
        let bytes = self.item_bytes(item);
        let holding = match item {
            Item::Pages(number) => self.page_files.get_mut(&number).map(|(_, holding)| holding),
            Item::Segment(id) => self.segments.get_mut(id).map(|entry| &mut entry.holding),
        };
        let Some(holding) = holding else { return };
        let before = *holding;
        change(holding);
        before.intact().iter().for_each(|slot| self.intact_bytes[slot] -= bytes);
        holding.intact().iter().for_each(|slot| self.intact_bytes[slot] += bytes);
        let Item::Segment(id) = item else { return };
        self.by_intact.reclassify(Chunk::of(id), 1, Some(before.intact()), Some(holding.intact()));
        if holding.damaged != before.damaged {
            self.unlogged.insert(id);
        }
    }

    /// Says anew which segments a slot holds, and returns whether that is all. `is_held` is asked about each shard
    /// in order, and told what was known. Like changes are counted together, since there may be millions.
    pub(super) fn set_shards_held(
        &mut self,
        slot: Slot,
        mut is_held: impl FnMut(SegmentId, FileName, bool) -> bool,
    ) -> bool {
        let (mut runs, mut holds_all) = (Vec::<((Chunk, Set, Set), usize)>::new(), true);
        let intact_bytes = &mut self.intact_bytes[slot.index()];
        for (id, entry) in self.segments.iter_mut() {
            let (layout, before) = (self.placements.layout(*entry), entry.holding);
            let has_it = is_held(id, layout.file_name(id, slot), before.held.contains(slot.index()));
            entry.holding.held = before.held.with_if(slot.index(), has_it);
            holds_all &= has_it;
            if entry.holding.intact() == before.intact() {
                continue;
            }
            let bytes = on_disk(layout.geometry(self.full).file_bytes());
            *intact_bytes = if has_it { *intact_bytes + bytes } else { *intact_bytes - bytes };
            let change = (Chunk::of(id), before.intact(), entry.holding.intact());
            match runs
                .iter_mut()
                .rev()
                .take_while(|((chunk, ..), _)| *chunk == change.0)
                .find(|run| run.0 == change)
            {
                Some((_, count)) => *count += 1,
                None => runs.push((change, 1)),
            }
        }
        for ((chunk, from, to), count) in runs {
            self.by_intact.reclassify(chunk, count, Some(from), Some(to));
        }
        holds_all
    }

    /// Says that a slot holds no segment. A rebuild waits for this, so it is quicker than [`Self::set_shards_held`].
    pub(super) fn forget_shards(&mut self, slot: Slot) {
        let others = Set::ALL.without(slot.index());
        self.segments.for_each_value(|entry| entry.holding.held = entry.holding.held.and(others));
        self.by_intact.rename_classes(|intact| intact.and(others));
        let pages = self.page_items().filter(|(_, holding)| holding.intact().contains(slot.index()));
        self.intact_bytes[slot.index()] = pages.map(|(item, _)| self.item_bytes(item)).sum();
    }

    pub(super) fn add_pages(&mut self, number: FileNumber, file: PageFile, held: Set) {
        self.page_files.insert(number, (file, Holding::default()));
        self.member_bytes += self.item_bytes(Item::Pages(number));
        self.update(Item::Pages(number), |holding| holding.held = held);
    }

    pub(super) fn add_segment(&mut self, id: SegmentId, layout: Layout, holding: Holding) {
        self.segments.insert(id, self.placements.entry(layout, holding));
        self.by_intact.reclassify(Chunk::of(id), 1, None, Some(holding.intact()));
        let bytes = self.shard_bytes(layout);
        self.sealed_bytes += self.geometry(layout).capacity_bytes() as u64;
        self.member_bytes += bytes;
        holding.intact().iter().for_each(|slot| self.intact_bytes[slot] += bytes);
    }

    pub(super) fn remove(&mut self, item: Item) {
        self.update(item, |holding| holding.held = Set::EMPTY);
        self.member_bytes -= self.item_bytes(item);
        match item {
            Item::Pages(number) => drop(self.page_files.remove(&number)),
            Item::Segment(id) => {
                if let Some(entry) = self.segments.remove(id) {
                    self.by_intact.reclassify(Chunk::of(id), 1, Some(Set::EMPTY), None);
                    self.sealed_bytes -= self.geometry(self.placements.layout(entry)).capacity_bytes() as u64;
                }
                self.unlogged.remove(&id);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Epoch;

    #[test]
    fn what_is_lacking_is_found_as_a_scan_would_find_it() {
        let full = Geometry::new(&hadafs::code::Code::new(2, 2).unwrap(), 4096);
        let (mut inventory, rng) = (Inventory::new(full), &mut fastrand::Rng::with_seed(1));
        for _ in 0..2000 {
            let (id, slot) = (SegmentId(rng.u64(..100) * 37), Slot(rng.u8(..4)));
            let holding = Holding { held: Set(rng.u16(..16)), damaged: Set(rng.u16(..16) & rng.u16(..16)) };
            let layout = Layout::rotated(
                Epoch { counter: 1, id: rng.u64(..3) },
                id,
                full.with_rows_of(64 << rng.u8(..7)),
            );
            match rng.u8(..8) {
                _ if inventory.segment(id).is_none() => {
                    inventory.add_segment(id, layout, holding);
                    assert_eq!(inventory.segment(id), Some((layout, holding)));
                }
                0 => _ = inventory.set_shards_held(slot, |_, _, _| rng.u8(..4) > 0),
                1 | 2 => inventory.remove(Item::Segment(id)),
                3 if rng.u8(..8) == 0 => inventory.forget_shards(slot),
                _ => inventory.update(Item::Segment(id), |old| *old = holding),
            }
            let is_lacking = |intact: Set| !intact.contains(slot.index());
            let mut found: Vec<_> = inventory.items_where(Set::ALL, is_lacking).collect();
            assert!(found.is_sorted_by_key(|(_, holding)| holding.intact().len()));
            found.sort_by_key(|(item, _)| *item);
            assert!(
                inventory
                    .items()
                    .filter(|(_, holding)| is_lacking(holding.intact()))
                    .eq(found.iter().copied())
            );
            let missing_bytes = found.iter().map(|(item, _)| inventory.item_bytes(*item)).sum::<u64>();
            assert_eq!(inventory.missing_bytes(slot), missing_bytes);
        }
    }

    #[test]
    fn totals_follow_damage_and_removal() {
        let full = Geometry::new(&hadafs::code::Code::new(2, 2).unwrap(), 4096);
        let (mut inventory, id) = (Inventory::new(full), SegmentId(5));
        inventory.add_segment(
            id,
            Layout::rotated(Epoch { counter: 1, id: 1 }, id, full),
            Holding::by(Set::first(3)),
        );
        let missing = |inventory: &Inventory| [0, 1, 3].map(|slot| inventory.missing_bytes(Slot(slot)));
        let bytes = full.file_bytes() as u64;
        assert_eq!((missing(&inventory), inventory.has_unlogged()), ([0, 0, bytes], false));

        inventory.update(Item::Segment(id), |holding| holding.damaged = Set::first(1));
        assert_eq!((missing(&inventory), inventory.has_unlogged()), ([bytes, 0, bytes], true));
        inventory.remove(Item::Segment(id));
        assert_eq!(
            (missing(&inventory), inventory.sealed_bytes(), inventory.has_unlogged()),
            ([0; 3], 0, false)
        );
    }
}
