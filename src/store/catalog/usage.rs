//! How many bytes of each segment are live, now and as of the last frame, and the segments still in memory.

use std::collections::BTreeMap;
use std::ops::RangeBounds;
use std::sync::Arc;

use super::segment_map::SegmentMap;
use super::sparse::{Order, SegmentUsage, Sparse, Totals};
use crate::format::{Geometry, SegmentId, SlotSet};
use crate::store::batch::{BatchId, Cut};
use crate::store::unsealed::Unsealed;

/// A search for the cleaner ends when it has found this many segments, or found some in this many chunks.
const MAX_FOUND_SEGMENTS: usize = 4096;
const MAX_FRUITFUL_CHUNKS: usize = 32;
/// It ends anyway after this many chunks, which takes some milliseconds.
const MAX_SEARCHED_CHUNKS: usize = 1024;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub live_bytes: u32,
    /// What `live_bytes` was in the last frame.
    pub logged_bytes: u32,
    /// 0 until it is sealed.
    capacity_bytes: u32,
}

impl Counts {
    fn if_sealed(self, id: SegmentId) -> Option<SegmentUsage> {
        let Self { live_bytes, capacity_bytes, .. } = self;
        (capacity_bytes > 0).then_some(SegmentUsage { id, capacity_bytes, live_bytes })
    }
}

pub struct Usage {
    /// Every segment, sealed or not.
    segments: SegmentMap<Counts>,
    unsealed: BTreeMap<SegmentId, Arc<Unsealed>>,
    /// Segments that may have nothing live, each with the batch that last left it so.
    emptied: BTreeMap<SegmentId, BatchId>,
    /// Segments for bytes that are being moved, which stay although nothing may be live. Each has its full geometry, and
    /// whether a transaction has claimed any of it.
    pinned: BTreeMap<SegmentId, (Geometry, bool)>,
    sparse: Sparse,
    live_bytes: u64,
}

impl Usage {
    pub(super) fn new(full: Geometry) -> Self {
        let (segments, unsealed, emptied, pinned) = Default::default();
        Self { segments, unsealed, emptied, pinned, sparse: Sparse::new(full), live_bytes: 0 }
    }

    pub fn counts(&self, id: SegmentId) -> Option<Counts> {
        self.segments.get(id)
    }

    /// In order.
    pub fn range(&self, ids: impl RangeBounds<SegmentId>) -> impl Iterator<Item = (SegmentId, Counts)> {
        self.segments.range(ids)
    }

    pub(super) fn share_counts(&self) -> SegmentMap<Counts> {
        self.segments.clone()
    }

    pub fn sealed(&self, id: SegmentId) -> Option<SegmentUsage> {
        self.counts(id)?.if_sealed(id)
    }

    /// Over all sealed segments.
    pub fn totals(&self) -> Totals {
        self.sparse.totals()
    }

    /// Some of the first sealed segments in an order, among those that `is_wanted`. It stops once their live bytes
    /// are `enough_bytes`.
    pub fn find_sparse(
        &self,
        order: Order,
        enough_bytes: u64,
        is_wanted: impl Fn(&SegmentUsage) -> bool,
    ) -> Vec<SegmentUsage> {
        let (mut found, mut found_bytes, mut fruitful_chunks) = (Vec::new(), 0, 0);
        for (chunk, has_rank) in self.sparse.chunks(order).take(MAX_SEARCHED_CHUNKS) {
            let before = found.len();
            let sealed = self.segments.in_chunk(chunk).filter_map(|(id, counts)| counts.if_sealed(id));
            found.extend(sealed.filter(has_rank).filter(&is_wanted));
            found_bytes += found[before..].iter().map(|segment| u64::from(segment.live_bytes)).sum::<u64>();
            fruitful_chunks += usize::from(found.len() > before);
            if found_bytes >= enough_bytes
                || found.len() >= MAX_FOUND_SEGMENTS
                || fruitful_chunks == MAX_FRUITFUL_CHUNKS
            {
                break;
            }
        }
        found
    }

    /// Whether a segment in this range may yet get shards.
    pub fn has_unfinished(&self, ids: impl RangeBounds<SegmentId>) -> bool {
        self.unsealed.keys().chain(self.pinned.keys()).any(|id| ids.contains(id))
    }

    /// The full geometries of the segments that may yet get shards.
    pub fn unfinished_geometries(&self) -> impl Iterator<Item = Geometry> {
        self.unsealed.values().map(|segment| segment.full).chain(self.pinned.values().map(|&(full, _)| full))
    }

    /// Changes the geometry that the cleaner's gains are reckoned in. It walks all the segments.
    pub(super) fn set_full(&mut self, full: Geometry) {
        self.sparse = Sparse::new(full);
        self.segments.range(..).for_each(|(id, counts)| self.sparse.update(None, counts.if_sealed(id)));
    }

    pub fn last_id(&self) -> Option<SegmentId> {
        self.segments.last_id()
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
        let Some(end) = cut.end.as_ref().filter(|end| id <= end.last_opened) else { return (0, false) };
        let open = end.open.iter().find(|position| position.segment == id);
        let covered_bytes = open.map_or_else(|| self.unsealed[&id].len_bytes(), |position| position.offset);
        let logged_bytes = || self.counts(id).map(|counts| counts.logged_bytes);
        (covered_bytes, cut.live_bytes.get(&id).copied().or_else(logged_bytes) > Some(0))
    }

    /// Notes that bytes which are in the journal now can count on these slots.
    pub(super) fn note_present(&self, slots: SlotSet) {
        self.unsealed.values().for_each(|segment| segment.note_present(slots));
    }

    /// Enters a segment that recovery found. It has a capacity unless it is `unsealed`.
    pub(super) fn load(
        &mut self,
        id: SegmentId,
        live_bytes: u32,
        capacity_bytes: u32,
        unsealed: Option<Unsealed>,
    ) {
        let counts = Counts { live_bytes, logged_bytes: live_bytes, capacity_bytes };
        self.segments.insert(id, counts);
        self.sparse.update(None, counts.if_sealed(id));
        self.unsealed.extend(unsealed.map(|segment| (id, Arc::new(segment))));
        self.live_bytes += u64::from(live_bytes);
    }

    pub(super) fn open(&mut self, id: SegmentId, segment: Arc<Unsealed>) {
        self.segments.insert(id, Counts::default());
        self.unsealed.insert(id, segment);
        self.emptied.insert(id, BatchId::default());
    }

    /// Returns false if the segment has been freed.
    pub(super) fn note_sealed(&mut self, id: SegmentId, capacity_bytes: u32) -> bool {
        let Some(counts) = self.segments.get_mut(id).filter(|counts| counts.capacity_bytes == 0) else {
            return false;
        };
        counts.capacity_bytes = capacity_bytes;
        self.sparse.update(None, counts.if_sealed(id));
        self.unsealed.remove(&id);
        true
    }

    pub(super) fn pin(&mut self, id: SegmentId, full: Geometry) {
        self.segments.insert(id, Counts::default());
        self.pinned.insert(id, (full, false));
    }

    /// Returns whether no transaction has claimed any of its bytes.
    pub(super) fn unpin(&mut self, id: SegmentId) -> bool {
        !self.pinned.remove(&id).expect("it was pinned").1
    }

    /// Adds to a segment's live bytes, and returns the sum. `None`, with no change, if that is impossible.
    pub(super) fn add_live(&mut self, id: SegmentId, change_bytes: i64, batch: BatchId) -> Option<u32> {
        let counts = self.segments.get_mut(id)?;
        let before = counts.if_sealed(id);
        counts.live_bytes = u32::try_from(i64::from(counts.live_bytes) + change_bytes).ok()?;
        self.sparse.update(before, counts.if_sealed(id));
        self.pinned.entry(id).and_modify(|(_, is_claimed)| *is_claimed = true);
        self.live_bytes = self.live_bytes.saturating_add_signed(change_bytes);
        if counts.live_bytes == 0 {
            self.emptied.insert(id, batch);
        }
        Some(counts.live_bytes)
    }

    pub(super) fn note_logged(&mut self, id: SegmentId, live_bytes: u32) {
        self.segments.get_mut(id).expect("a queued batch keeps its segments").logged_bytes = live_bytes;
    }

    /// The segments with nothing live, now or in any state that a crash could leave. The caller removes them.
    pub(super) fn take_dead(&mut self, committed: BatchId) -> Vec<SegmentId> {
        self.emptied.retain(|&id, _| self.segments.get(id).is_some_and(|counts| counts.live_bytes == 0));
        let is_dead = |id: &SegmentId, batch: &mut BatchId| {
            *batch <= committed
                && !self.pinned.contains_key(id)
                && self.unsealed.get(id).is_none_or(|segment| segment.is_closed())
        };
        self.emptied.extract_if(.., is_dead).map(|(id, _)| id).collect()
    }

    pub(super) fn remove(&mut self, id: SegmentId) {
        self.sparse.update(self.segments.remove(id).and_then(|counts| counts.if_sealed(id)), None);
        self.unsealed.remove(&id);
        self.emptied.remove(&id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn full() -> Geometry {
        Geometry::new(&hadafs::code::Code::new(2, 2).unwrap(), 4096)
    }

    #[test]
    fn the_cleaners_tallies_agree_with_a_scan() {
        let (rng, full) = (&mut fastrand::Rng::with_seed(1), full());
        let mut usage = Usage::new(full);
        for _ in 0..3000 {
            let id = SegmentId(rng.u64(..100) * 37);
            match usage.sealed(id) {
                None => {
                    let capacity_bytes =
                        full.shrunk_to(rng.usize(..=full.capacity_bytes())).capacity_bytes() as u32;
                    usage.load(id, rng.u32(1..=capacity_bytes), capacity_bytes, None);
                }
                Some(_) if rng.u8(..4) == 0 => usage.remove(id),
                Some(old) => _ = usage.add_live(id, -rng.i64(0..=old.live_bytes.into()), BatchId::default()),
            }
            let all: Vec<_> = usage.range(..).filter_map(|(id, _)| usage.sealed(id)).collect();
            assert_eq!(usage.totals(), Totals::over(&all, full));
            for order in [Order::MostDead, Order::MostGain, Order::Shortest] {
                let mut ranks: Vec<_> = all.iter().filter_map(|&segment| order.rank(segment, full)).collect();
                ranks.sort_unstable();
                let found = usage.find_sparse(order, u64::MAX, |_| true);
                let found: Vec<_> = found.iter().map(|&segment| order.rank(segment, full).unwrap()).collect();
                assert!(ranks.starts_with(&found) && found.len() >= ranks.len().min(MAX_FRUITFUL_CHUNKS));
            }
        }
    }

    #[test]
    fn a_segment_dies_once_it_is_closed_and_its_last_release_is_committed() {
        let (mut usage, id, segment) = (Usage::new(full()), SegmentId(1), Arc::new(Unsealed::new(full())));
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
