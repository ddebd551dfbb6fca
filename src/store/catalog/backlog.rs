//! What a replacement has yet to copy from one slot: every item from a cursor on, and a few behind it.
//!
//! Items do not appear in order. A page file sorts before every segment, a segment may be sealed after a younger
//! one, and the member may be given a file that it lacked. The catalog reports each of those here, under its own
//! lock, so none is missed. If a listing of the member may have brought any number of them, it is *in doubt*.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::{Contents, Inventory, Item};
use crate::format::{FileNumber, Position, SegmentId, Slot, SlotSet};

/// With more than this behind it the cursor goes back instead, and some items are copied twice.
const MAX_BEHIND: usize = 4096;

impl Item {
    pub const FIRST: Self = Self::Pages(FileNumber(0));
    /// Where a walk of everything ends.
    pub const END: Self = Self::Segment(SegmentId(u64::MAX));

    /// The least that sorts after it.
    pub fn following(self) -> Self {
        match self {
            Self::Pages(FileNumber(u64::MAX)) => Self::Segment(SegmentId(0)),
            Self::Pages(number) => Self::Pages(FileNumber(number.0 + 1)),
            Self::Segment(id) => Self::Segment(SegmentId(id.0.saturating_add(1))),
        }
    }
}

impl Contents {
    /// An id above that of every segment that there is now.
    pub fn end_of_segments(&self) -> SegmentId {
        SegmentId(self.usage.last_id().map_or(0, |last| last.0.saturating_add(1)))
    }
}

impl From<Position> for Item {
    fn from(position: Position) -> Self {
        match position {
            Position::Pages(number) => Self::Pages(number),
            Position::Segment(id) => Self::Segment(id),
        }
    }
}

impl From<Item> for Position {
    fn from(item: Item) -> Self {
        match item {
            Item::Pages(number) => Self::Pages(number),
            Item::Segment(id) => Self::Segment(id),
        }
    }
}

struct Remainder {
    slot: Slot,
    cursor: Item,
    behind: BTreeSet<Item>,
    is_in_doubt: bool,
}

/// Empty unless a replacement is running.
#[derive(Default)]
pub struct Backlog(Mutex<Option<Remainder>>);

impl Backlog {
    pub fn start(&self, slot: Slot, cursor: Item) {
        *self.0.lock() = Some(Remainder { slot, cursor, behind: BTreeSet::new(), is_in_doubt: false });
    }

    pub fn stop(&self) {
        *self.0.lock() = None;
    }

    /// Notes that these slots have a file of the item which may not have been copied.
    pub fn add(&self, item: Item, holders: SlotSet) {
        if let Some(Remainder { slot, cursor, behind, .. }) = &mut *self.0.lock()
            && holders.contains(slot.index())
            && item < *cursor
            && behind.insert(item)
            && behind.len() > MAX_BEHIND
        {
            *cursor = behind.pop_last().expect("there are many");
        }
    }

    /// Notes that a slot may have been found to hold any item.
    pub(super) fn doubt(&self, slot: Slot) {
        self.0.lock().iter_mut().for_each(|remainder| remainder.is_in_doubt |= remainder.slot == slot);
    }

    pub fn is_in_doubt(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|remainder| remainder.is_in_doubt)
    }

    /// Call it before going through the items behind the cursor again.
    pub fn clear_doubt(&self) {
        self.0.lock().iter_mut().for_each(|remainder| remainder.is_in_doubt = false);
    }

    /// Takes an item from behind the cursor, or else the next one before `end`.
    pub fn take(&self, inventory: &Inventory, end: Item) -> Option<Item> {
        let mut remainder = self.0.lock();
        let Remainder { cursor, behind, .. } = remainder.as_mut()?;
        behind.pop_first().or_else(|| {
            let (item, _) = inventory.items_from(*cursor).next().filter(|&(item, _)| item < end)?;
            *cursor = item.following();
            Some(item)
        })
    }

    pub fn cursor(&self) -> Item {
        self.0.lock().as_ref().map_or(Item::END, |remainder| remainder.cursor)
    }

    pub fn behind(&self) -> Vec<Item> {
        self.0.lock().iter().flat_map(|remainder| &remainder.behind).copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_behind_the_cursor_is_forgotten_however_much_there_is() {
        let (backlog, segment) = (Backlog::default(), |id| Item::Segment(SegmentId(id)));
        backlog.start(Slot(1), segment(10_000));
        backlog.add(segment(5), SlotSet::first(1));
        backlog.add(segment(10_000), SlotSet::ALL);
        assert_eq!(backlog.behind(), []);

        let mut added: Vec<_> = (0..5000).map(|id| segment(2 * id)).collect();
        fastrand::Rng::with_seed(1).shuffle(&mut added);
        added.iter().for_each(|&item| backlog.add(item, SlotSet::ALL));
        let (cursor, behind) = (backlog.cursor(), backlog.behind());
        assert_eq!(behind.len(), MAX_BEHIND);
        assert!(added.iter().all(|item| *item >= cursor || behind.binary_search(item).is_ok()));
    }
}
