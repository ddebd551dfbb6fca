//! The page files and sealed segments of a pool, and which members hold a file of each.

use std::collections::{BTreeMap, BTreeSet};

use crate::format::{FileName, FileNumber, Geometry, Layout, MAX_MEMBERS, PageFile, SegmentId, Set, Slot};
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

pub struct Inventory {
    full: Geometry,
    page_files: BTreeMap<FileNumber, (PageFile, Holding)>,
    segments: BTreeMap<SegmentId, (Layout, Holding)>,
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
            segments: BTreeMap::new(),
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
        self.full.with_rows_of(layout.row_bytes as usize)
    }

    /// In order.
    pub fn items(&self) -> impl Iterator<Item = (Item, Holding)> {
        self.items_from(Item::Pages(FileNumber(0)))
    }

    /// In order, from `first` on.
    pub fn items_from(&self, first: Item) -> impl Iterator<Item = (Item, Holding)> {
        let first_id = if let Item::Segment(id) = first { id } else { SegmentId(0) };
        let segments =
            self.segments.range(first_id..).map(|(&id, &(_, holding))| (Item::Segment(id), holding));
        self.page_items().filter(move |(item, _)| *item >= first).chain(segments)
    }

    pub fn page_items(&self) -> impl Iterator<Item = (Item, Holding)> {
        self.page_files.iter().map(|(&number, &(_, holding))| (Item::Pages(number), holding))
    }

    /// In order.
    pub fn layouts(&self) -> impl Iterator<Item = (SegmentId, Layout)> {
        self.segments.iter().map(|(&id, &(layout, _))| (id, layout))
    }

    pub fn page_file(&self, number: FileNumber) -> Option<(PageFile, Holding)> {
        self.page_files.get(&number).copied()
    }

    pub fn segment(&self, id: SegmentId) -> Option<(Layout, Holding)> {
        self.segments.get(&id).copied()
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

    /// The names of the shards and page files that a member has, in order.
    pub fn files_of(&self, slot: Slot) -> Vec<FileName> {
        let held = self.items().filter(|(_, holding)| holding.held.contains(slot.index()));
        let mut files: Vec<_> = held.filter_map(|(item, _)| self.file_name(item, slot)).collect();
        files.sort_unstable();
        files
    }

    /// The space that an item takes in each member.
    pub fn item_bytes(&self, item: Item) -> u64 {
        let file_bytes = match item {
            Item::Pages(number) => self.page_file(number).map(|(file, _)| file.file_bytes()),
            Item::Segment(id) => self.segment(id).map(|(layout, _)| self.geometry(layout).file_bytes()),
        };
        file_bytes.unwrap_or(0).next_multiple_of(PAGE_BYTES) as u64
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
            Item::Segment(id) => self.segments.get_mut(&id).map(|(_, holding)| holding),
        };
        let Some(holding) = holding else { return };
        let before = *holding;
        change(holding);
        before.intact().iter().for_each(|slot| self.intact_bytes[slot] -= bytes);
        holding.intact().iter().for_each(|slot| self.intact_bytes[slot] += bytes);
        if let Item::Segment(id) = item
            && holding.damaged != before.damaged
        {
            self.unlogged.insert(id);
        }
    }

    pub(super) fn add_pages(&mut self, number: FileNumber, file: PageFile, held: Set) {
        self.page_files.insert(number, (file, Holding::default()));
        self.count(Item::Pages(number), Holding::by(held));
    }

    pub(super) fn add_segment(&mut self, id: SegmentId, layout: Layout, holding: Holding) {
        self.segments.insert(id, (layout, Holding::default()));
        self.sealed_bytes += self.geometry(layout).capacity_bytes() as u64;
        self.count(Item::Segment(id), holding);
    }

    fn count(&mut self, item: Item, holding: Holding) {
        self.member_bytes += self.item_bytes(item);
        self.update(item, |new| *new = holding);
    }

    pub(super) fn remove(&mut self, item: Item) {
        self.update(item, |holding| holding.held = Set::EMPTY);
        self.member_bytes -= self.item_bytes(item);
        match item {
            Item::Pages(number) => drop(self.page_files.remove(&number)),
            Item::Segment(id) => {
                if let Some((layout, _)) = self.segments.remove(&id) {
                    self.sealed_bytes -= self.geometry(layout).capacity_bytes() as u64;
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
