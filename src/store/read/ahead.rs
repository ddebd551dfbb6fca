//! Reading ahead across the members, into a bounded cache of verified cells.
//!
//! The cache only saves time: whatever is not in it, or failed to load, is read in the ordinary way.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::{Cells, Purpose, Reach, ShardReader, Stripe};
use crate::format::{SegmentId, Span};
use crate::member::Workers;
use crate::pool::Options;

/// The cache's unit: at 4+2, a megabyte from each of four members.
const PIECE_BYTES: usize = 4 << 20;
/// Enough to have the whole default window in flight, which hides slow members.
const THREADS: usize = 8;

/// Cuts segment offsets at the boundaries of pieces.
pub(super) fn split(mut offsets: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    std::iter::from_fn(move || {
        let start = offsets.start;
        offsets.start = offsets.end.min((start + 1).next_multiple_of(PIECE_BYTES));
        (start < offsets.start).then_some(start..offsets.start)
    })
}

/// One or more adjacent pieces that are loaded together, by whoever gets there first.
struct Load {
    segment: SegmentId,
    offsets: Range<usize>,
    cells: OnceLock<Option<Cells>>,
}

impl Load {
    fn cells(&self, shards: &ShardReader) -> Option<&Cells> {
        let load = || Some(Stripe::read(shards, self.segment, self.offsets.clone(), Reach::Prompt)?.cells);
        self.cells.get_or_init(load).as_ref()
    }

    fn holds(&self, segment: SegmentId, offset: usize) -> bool {
        self.segment == segment && self.offsets.contains(&offset)
    }
}

pub(super) struct ReadAhead {
    shards: Arc<ShardReader>,
    /// Oldest first. A stream has used its oldest loads, and has yet to use its newest.
    loads: Mutex<VecDeque<Arc<Load>>>,
    window_bytes: usize,
    workers: Workers,
}

impl ReadAhead {
    pub fn new(shards: &Arc<ShardReader>, options: &Options) -> Self {
        let window_bytes = (options.cache_bytes / 6).max(PIECE_BYTES);
        Self {
            shards: shards.clone(),
            loads: Mutex::new(VecDeque::new()),
            window_bytes,
            workers: Workers::new("read-ahead", if options.background { THREADS } else { 0 }),
        }
    }

    pub fn clear(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut *self.loads.lock());
    }

    fn find(&self, segment: SegmentId, offset: usize) -> Option<Arc<Load>> {
        self.loads.lock().iter().rfind(|load| load.holds(segment, offset)).cloned()
    }

    /// Whether the bytes just before this offset were asked for too.
    fn continues_a_stream(&self, segment: SegmentId, offset: usize) -> bool {
        match offset.checked_sub(1) {
            Some(previous) => self.find(segment, previous).is_some(),
            None => self.loads.lock().iter().any(|load| load.segment.0.wrapping_add(1) == segment.0),
        }
    }

    /// Returns false if another thread was first.
    fn add(&self, load: &Arc<Load>) -> bool {
        let mut evicted = Vec::new();
        let mut loads = self.loads.lock();
        if loads.iter().any(|known| known.holds(load.segment, load.offsets.start)) {
            return false;
        }
        loads.push_back(load.clone());
        let cost = |load: &Arc<Load>| load.offsets.len().max(PIECE_BYTES / 16);
        // A degraded stream loads whole segments: the one in use, and those that its window touches.
        let capacity_bytes =
            self.window_bytes + 2 * loads.iter().map(cost).fold(self.window_bytes, usize::max);
        while loads.iter().map(cost).sum::<usize>() > capacity_bytes {
            evicted.extend(loads.pop_front());
        }
        true
    }

    pub fn window_bytes(&self) -> usize {
        self.window_bytes
    }

    /// Starts loading the pieces of `span` that are not in the cache.
    pub fn hint(&self, span: Span) {
        for piece in split(span.offsets()) {
            let start = piece.start - piece.start % PIECE_BYTES;
            if self.find(span.segment, start).is_some() {
                continue;
            }
            let Some(sources) = self.shards.locate(span.segment, Purpose::Read, Reach::Prompt) else {
                return;
            };
            // Decoding needs rows from all over a segment, so a stream reads them once for all its pieces.
            let must_decode = sources.unavailable.iter().any(|shard| shard < sources.geometry.data_shards);
            let is_whole = must_decode && self.continues_a_stream(span.segment, start);
            let end = sources.geometry.capacity_bytes().min(if is_whole {
                usize::MAX
            } else {
                start + PIECE_BYTES
            });
            let load = Arc::new(Load { segment: span.segment, offsets: start..end, cells: OnceLock::new() });
            if start < end && self.add(&load) {
                let (shards, load) = (Arc::downgrade(&self.shards), Arc::downgrade(&load));
                self.workers.submit(move || {
                    if let Some((shards, load)) = shards.upgrade().zip(load.upgrade()) {
                        load.cells(&shards);
                    }
                });
            }
        }
    }

    /// Returns whether the cache had the bytes. `offsets` must lie in one piece.
    pub fn read(&self, segment: SegmentId, offsets: Range<usize>, out: &mut [u8]) -> bool {
        let load = self.find(segment, offsets.start);
        load.is_some_and(|load| load.cells(&self.shards).is_some_and(|cells| cells.copy_out(offsets, out)))
    }
}
