//! How many bytes of each segment are live, now and as of the last frame, and the segments still in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::format::table::SegmentRange;
use crate::format::{SegmentId, Set};
use crate::store::batch::{BatchId, Cut};
use crate::store::unsealed::Unsealed;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub live_bytes: u32,
    /// What `live_bytes` was in the last frame.
    pub logged_bytes: u32,
    /// The last batch that changed `live_bytes`.
    last_batch: BatchId,
    /// Bytes that are being moved are in it, so it stays although nothing may be live.
    is_pinned: bool,
}

#[derive(Default)]
pub struct Usage {
    /// Every segment, sealed or not.
    segments: BTreeMap<SegmentId, Counts>,
    unsealed: BTreeMap<SegmentId, Arc<Unsealed>>,
    /// Segments that may have nothing live.
    emptied: BTreeSet<SegmentId>,
    live_bytes: u64,
}

impl Usage {
    pub fn counts(&self, id: SegmentId) -> Option<Counts> {
        self.segments.get(&id).copied()
    }

    pub fn ids_in(&self, range: SegmentRange) -> impl Iterator<Item = SegmentId> {
        self.segments.range(range).map(|(&id, _)| id)
    }

    pub fn last_id(&self) -> Option<SegmentId> {
        self.segments.keys().next_back().copied()
    }

    pub fn segment_count(&self) -> usize {
        self.segments.len()
    }

    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub fn unsealed(&self, id: SegmentId) -> Option<&Arc<Unsealed>> {
        self.unsealed.get(&id)
    }

    /// Oldest first.
    pub fn all_unsealed(&self) -> impl ExactSizeIterator<Item = (SegmentId, &Arc<Unsealed>)> {
        self.unsealed.iter().map(|(&id, segment)| (id, segment))
    }

    /// How much of an unsealed segment a cut covers, and whether any of that is live.
    pub fn coverage(&self, cut: &Cut, id: SegmentId) -> (usize, bool) {
        let covered_bytes = match cut.end {
            Some(end) if id < end.segment => self.unsealed[&id].len_bytes(),
            Some(end) if id == end.segment => end.offset,
            _ => return (0, false),
        };
        (covered_bytes, *cut.live_bytes.get(&id).unwrap_or(&self.segments[&id].logged_bytes) > 0)
    }

    /// Notes that bytes which are in the journal now can count on these slots.
    pub(super) fn note_present(&self, slots: Set) {
        self.unsealed.values().for_each(|segment| segment.note_present(slots));
    }

    /// Enters a segment that recovery found.
    pub(super) fn load(&mut self, id: SegmentId, live_bytes: u32, unsealed: Option<Unsealed>) {
        self.segments.insert(id, Counts { live_bytes, logged_bytes: live_bytes, ..Counts::default() });
        self.unsealed.extend(unsealed.map(|segment| (id, Arc::new(segment))));
        self.live_bytes += u64::from(live_bytes);
    }

    pub(super) fn open(&mut self, id: SegmentId, segment: Arc<Unsealed>) {
        self.segments.insert(id, Counts::default());
        self.unsealed.insert(id, segment);
        self.emptied.insert(id);
    }

    /// Returns false if the segment has been freed.
    pub(super) fn note_sealed(&mut self, id: SegmentId) -> bool {
        self.unsealed.remove(&id).is_some()
    }

    pub(super) fn pin(&mut self, id: SegmentId) {
        self.segments.entry(id).or_default().is_pinned = true;
    }

    /// Returns whether no transaction has claimed any of its bytes.
    pub(super) fn unpin(&mut self, id: SegmentId) -> bool {
        let counts = self.segments.get_mut(&id).expect("a pinned segment stays");
        counts.is_pinned = false;
        counts.last_batch == BatchId::default()
    }

    /// Adds to a segment's live bytes, and returns the sum. `None`, with no change, if that is impossible.
    pub(super) fn add_live(&mut self, id: SegmentId, change_bytes: i64, batch: BatchId) -> Option<u32> {
        let counts = self.segments.get_mut(&id)?;
        counts.live_bytes = u32::try_from(i64::from(counts.live_bytes) + change_bytes).ok()?;
        counts.last_batch = batch;
        self.live_bytes = self.live_bytes.saturating_add_signed(change_bytes);
        if counts.live_bytes == 0 {
            self.emptied.insert(id);
        }
        Some(counts.live_bytes)
    }

    pub(super) fn note_logged(&mut self, id: SegmentId, live_bytes: u32) {
        self.segments.get_mut(&id).expect("a queued batch keeps its segments").logged_bytes = live_bytes;
    }

    /// The segments with nothing live, now or in any state that a crash could leave. The caller removes them.
    pub(super) fn take_dead(&mut self, committed: BatchId) -> Vec<SegmentId> {
        self.emptied.retain(|id| self.segments[id].live_bytes == 0);
        let is_dead = |id: &SegmentId| {
            let counts = self.segments[id];
            counts.last_batch <= committed
                && !counts.is_pinned
                && self.unsealed.get(id).is_none_or(|segment| segment.is_closed())
        };
        self.emptied.extract_if(.., is_dead).collect()
    }

    pub(super) fn remove(&mut self, id: SegmentId) {
        self.segments.remove(&id);
        self.unsealed.remove(&id);
        self.emptied.remove(&id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_segment_dies_once_it_is_closed_and_its_last_release_is_committed() {
        let (mut usage, id, segment) = (Usage::default(), SegmentId(1), Arc::new(Unsealed::new(64)));
        let (first, second) = (BatchId::default().next(), BatchId::default().next().next());
        usage.open(id, segment.clone());
        assert_eq!(usage.add_live(id, 10, first), Some(10));
        assert_eq!(usage.add_live(id, -11, second), None);
        assert_eq!(usage.add_live(id, -10, second), Some(0));
        assert_eq!(usage.take_dead(second), []);
        segment.close();
        assert_eq!(usage.take_dead(first), []);
        assert_eq!(usage.take_dead(second), [id]);
    }
}
