//! A sealed segment as the inventory keeps it, in twenty bytes.

use std::collections::HashMap;

use super::Holding;
use crate::format::{Epoch, Geometry, Homes, Layout, ShardSet, SlotSet};

#[derive(Clone, Copy)]
pub struct Entry {
    /// Its number among the [`Styles`].
    style: u32,
    pub homes: Homes,
    /// The shards that are at home, and those that are known to be damaged.
    pub held: ShardSet,
    pub damaged: ShardSet,
}

/// What a segment lacks, which is the same for most. Those that are whole have the class with no slots.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lack {
    /// The homes that have no intact shard.
    pub slots: SlotSet,
    pub parity_shards: usize,
}

impl Entry {
    pub fn holding(self) -> Holding {
        Holding { held: self.homes.slots_of(self.held), damaged: self.homes.slots_of(self.damaged) }
    }

    pub fn intact(self) -> ShardSet {
        self.held.minus(self.damaged)
    }
}

/// The epochs and geometries that segments have. Each mount adds one for each size of short segment, and no more.
#[derive(Clone, Default)]
pub struct Styles {
    by_number: Vec<(Epoch, Geometry)>,
    numbers: HashMap<(Epoch, Geometry), u32>,
    last_used: u32,
}

impl Styles {
    pub fn entry(&mut self, Layout { epoch, geometry, homes }: Layout, holding: Holding) -> Entry {
        if self.by_number.get(self.last_used as usize) != Some(&(epoch, geometry)) {
            self.last_used = *self.numbers.entry((epoch, geometry)).or_insert_with(|| {
                self.by_number.push((epoch, geometry));
                self.by_number.len() as u32 - 1
            });
        }
        let (held, damaged) = (homes.shards_on(holding.held), homes.shards_on(holding.damaged));
        Entry { style: self.last_used, homes, held, damaged }
    }

    pub fn layout(&self, entry: Entry) -> Layout {
        let (epoch, geometry) = self.by_number[entry.style as usize];
        Layout { epoch, geometry, homes: entry.homes }
    }

    pub fn lack(&self, entry: Entry) -> Lack {
        let (_, geometry) = &self.by_number[entry.style as usize];
        let shards = ShardSet::first(geometry.shards()).minus(entry.intact());
        Lack { slots: entry.homes.slots_of(shards), parity_shards: geometry.parity_shards }
    }
}
