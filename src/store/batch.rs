//! Batches: runs of transactions that are committed together, in order.

use std::collections::BTreeMap;

use smallvec::SmallVec;

use crate::format::SegmentId;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BatchId(u64);

impl BatchId {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// Where the next appended byte goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub segment: SegmentId,
    pub offset: usize,
}

/// How far the segments had been filled at one moment.
#[derive(Clone, Debug)]
pub struct End {
    /// Those up to this one were closed, unless they are among the `open`. No later one had been begun.
    pub last_opened: SegmentId,
    pub open: SmallVec<[Position; 2]>,
}

/// The batches that one journal frame covers.
pub struct Cut {
    pub through: BatchId,
    /// The batches refer to no later byte. `None` if there are none, and the frame only reports on segments.
    pub end: Option<End>,
    /// The live bytes, after the batches, of each segment that they changed.
    pub live_bytes: BTreeMap<SegmentId, u32>,
}
