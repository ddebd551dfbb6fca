//! The sealed segments that the cleaner could gain from, sorted roughly, so that it need not look at the rest.

use super::segment_map::ClassIndex;
use crate::format::{Chunk, Geometry, SegmentId};

/// Shares of a segment are counted in these steps. A gain of less than one step is no more than alignment wastes.
pub const GAIN_STEPS: u64 = 64;

/// Merging longer segments would gain little, and would mix files that were kept apart.
const MAX_SHORT_BYTES: usize = 8 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentUsage {
    pub id: SegmentId,
    /// With padding. Less than the pool's segment size if the segment is short.
    pub capacity_bytes: u32,
    pub live_bytes: u32,
}

impl SegmentUsage {
    pub fn dead_bytes(&self) -> u64 {
        self.capacity_bytes.saturating_sub(self.live_bytes).into()
    }

    /// What rewriting it alone would give back. The new segment is padded to whole rows.
    pub fn gain_bytes(&self, full: Geometry) -> u64 {
        match self.live_bytes {
            0 => 0,
            live_bytes if live_bytes == self.capacity_bytes => 0,
            // One from before a reshape may fill several.
            live_bytes => u64::from(self.capacity_bytes).saturating_sub(
                full.grown_to(live_bytes as usize).shrunk_to(live_bytes as usize).capacity_bytes() as u64,
            ),
        }
    }

    fn steps_in(&self, bytes: u64) -> u64 {
        if bytes == 0 { 0 } else { bytes * GAIN_STEPS / u64::from(self.capacity_bytes) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// By the share of dead bytes.
    MostDead,
    /// By the share that rewriting it alone would give back.
    MostGain,
    /// Those that are short enough to merge, by their live bytes.
    Shortest,
}

impl Order {
    const ALL: [Self; 3] = [Self::MostDead, Self::MostGain, Self::Shortest];

    /// Lower is sooner. `None` for a segment that is of no interest in this order.
    pub fn rank(self, segment: SegmentUsage, full: Geometry) -> Option<u8> {
        let by_share = |bytes| {
            Some((GAIN_STEPS - segment.steps_in(bytes)) as u8).filter(|&rank| u64::from(rank) < GAIN_STEPS)
        };
        match self {
            // The store deletes those by itself.
            _ if segment.live_bytes == 0 => None,
            Self::MostDead => by_share(segment.dead_bytes()),
            Self::MostGain => by_share(segment.gain_bytes(full)),
            Self::Shortest => (segment.capacity_bytes as usize
                <= MAX_SHORT_BYTES.min(full.capacity_bytes() / 2))
            .then(|| segment.live_bytes.ilog2() as u8),
        }
    }
}

/// Sums over some sealed segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub live_bytes: u64,
    pub gain_bytes: u64,
    /// The dead bytes of those that have at least one step of them.
    pub cleanable_bytes: u64,
}

impl Totals {
    pub fn over(segments: &[SegmentUsage], full: Geometry) -> Self {
        let mut totals = Self::default();
        segments.iter().for_each(|&segment| totals.apply(segment, full, u64::wrapping_add));
        totals
    }

    fn apply(&mut self, segment: SegmentUsage, full: Geometry, operation: fn(u64, u64) -> u64) {
        let cleanable_bytes = Some(segment.dead_bytes()).filter(|&bytes| segment.steps_in(bytes) > 0);
        self.live_bytes = operation(self.live_bytes, segment.live_bytes.into());
        self.gain_bytes = operation(self.gain_bytes, segment.gain_bytes(full));
        self.cleanable_bytes = operation(self.cleanable_bytes, cleanable_bytes.unwrap_or(0));
    }
}

pub struct Sparse {
    full: Geometry,
    /// For each order.
    ranks: [ClassIndex<u8>; 3],
    totals: Totals,
}

impl Sparse {
    pub fn new(full: Geometry) -> Self {
        Self { full, ranks: Default::default(), totals: Totals::default() }
    }

    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// Follows a change to a segment. `None` stands for one that is not sealed, or is gone.
    pub fn update(&mut self, before: Option<SegmentUsage>, after: Option<SegmentUsage>) {
        let Some(SegmentUsage { id, .. }) = before.or(after) else { return };
        for order in Order::ALL {
            let rank = |segment: Option<SegmentUsage>| order.rank(segment?, self.full);
            self.ranks[order as usize].reclassify(Chunk::of(id), 1, rank(before), rank(after));
        }
        before.into_iter().for_each(|segment| self.totals.apply(segment, self.full, u64::wrapping_sub));
        after.into_iter().for_each(|segment| self.totals.apply(segment, self.full, u64::wrapping_add));
    }

    /// In order, each rank with a chunk that has segments of it. They pass the test that comes with it.
    pub fn chunks(&self, order: Order) -> impl Iterator<Item = (Chunk, impl Fn(&SegmentUsage) -> bool)> {
        let (ranks, full) = (&self.ranks[order as usize], self.full);
        ranks.classes().flat_map(move |rank| {
            let has_rank = move |segment: &SegmentUsage| order.rank(*segment, full) == Some(rank);
            ranks.chunks_with(rank).map(move |chunk| (chunk, has_rank))
        })
    }
}
