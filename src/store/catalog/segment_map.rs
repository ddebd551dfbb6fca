//! Ordered maps over millions of segments, with a few bytes of overhead for each.

use std::collections::BTreeMap;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use crate::format::{Chunk, SegmentId};

/// A value for each segment, kept in one sorted array for each chunk of ids. A clone shares each array until one of
/// the two maps changes it.
#[derive(Clone)]
pub struct SegmentMap<V> {
    chunks: BTreeMap<Chunk, Arc<Entries<V>>>,
    len: usize,
}

#[derive(Clone)]
struct Entries<V> {
    /// From the chunk's first id.
    offsets: Vec<u16>,
    values: Vec<V>,
}

fn split(id: SegmentId) -> (Chunk, u16) {
    let chunk = Chunk::of(id);
    (chunk, (id.0 - chunk.first_segment().0) as u16)
}

fn ids_of(chunk: Chunk, offsets: &[u16]) -> impl DoubleEndedIterator<Item = SegmentId> {
    offsets.iter().map(move |&offset| SegmentId(chunk.first_segment().0 + u64::from(offset)))
}

/// The chunks that some ids lie in.
fn chunks_of(ids: &impl RangeBounds<SegmentId>) -> (Bound<Chunk>, Bound<Chunk>) {
    let widen = |bound: Bound<&SegmentId>| match bound {
        Bound::Included(&id) | Bound::Excluded(&id) => Bound::Included(Chunk::of(id)),
        Bound::Unbounded => Bound::Unbounded,
    };
    (widen(ids.start_bound()), widen(ids.end_bound()))
}

impl<V> Default for SegmentMap<V> {
    fn default() -> Self {
        Self { chunks: BTreeMap::new(), len: 0 }
    }
}

impl<V: Copy> SegmentMap<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, id: SegmentId) -> Option<V> {
        let (chunk, offset) = split(id);
        let entries = self.chunks.get(&chunk)?;
        Some(entries.values[entries.offsets.binary_search(&offset).ok()?])
    }

    pub fn get_mut(&mut self, id: SegmentId) -> Option<&mut V> {
        let (chunk, offset) = split(id);
        let entries = Arc::make_mut(self.chunks.get_mut(&chunk)?);
        Some(&mut entries.values[entries.offsets.binary_search(&offset).ok()?])
    }

    /// The segment must be new.
    pub fn insert(&mut self, id: SegmentId, value: V) {
        let (chunk, offset) = split(id);
        let Entries { offsets, values } = Arc::make_mut(
            self.chunks
                .entry(chunk)
                .or_insert_with(|| Arc::new(Entries { offsets: Vec::new(), values: Vec::new() })),
        );
        let is_last = offsets.last().is_none_or(|&last| last < offset);
        let at = if is_last { offsets.len() } else { offsets.binary_search(&offset).expect_err("it is new") };
        if offsets.len() == offsets.capacity() {
            // Doubling would waste a third of the memory.
            let more = (offsets.len() / 8).clamp(4, 64);
            offsets.reserve_exact(more);
            values.reserve_exact(more);
        }
        offsets.insert(at, offset);
        values.insert(at, value);
        self.len += 1;
    }

    pub fn remove(&mut self, id: SegmentId) -> Option<V> {
        let (chunk, offset) = split(id);
        let Entries { offsets, values } = Arc::make_mut(self.chunks.get_mut(&chunk)?);
        let at = offsets.binary_search(&offset).ok()?;
        let (_, value) = (offsets.remove(at), values.remove(at));
        if offsets.is_empty() {
            self.chunks.remove(&chunk);
        } else if offsets.capacity() > offsets.len() + offsets.len() / 4 + 4 {
            offsets.shrink_to_fit();
            values.shrink_to_fit();
        }
        self.len -= 1;
        Some(value)
    }

    pub fn last_id(&self) -> Option<SegmentId> {
        self.chunks.last_key_value().and_then(|(&chunk, entries)| ids_of(chunk, &entries.offsets).next_back())
    }

    pub fn in_chunk(&self, chunk: Chunk) -> impl Iterator<Item = (SegmentId, V)> {
        let entries = self.chunks.get(&chunk).into_iter();
        entries.flat_map(move |entries| ids_of(chunk, &entries.offsets).zip(entries.values.iter().copied()))
    }

    /// In order.
    pub fn range(&self, ids: impl RangeBounds<SegmentId>) -> impl Iterator<Item = (SegmentId, V)> {
        let chunks = self.chunks.range(chunks_of(&ids));
        let all = chunks.flat_map(|(&chunk, entries)| {
            ids_of(chunk, &entries.offsets).zip(entries.values.iter().copied())
        });
        all.filter(move |(id, _)| ids.contains(id))
    }

    /// In order.
    pub fn iter_mut(&mut self) -> impl Iterator<Item = (SegmentId, &mut V)> {
        self.chunks.iter_mut().flat_map(|(&chunk, entries)| {
            let Entries { offsets, values } = Arc::make_mut(entries);
            ids_of(chunk, offsets).zip(values)
        })
    }
}

/// For each class of segments, how many of them each chunk has. So those of a class are found without a full scan.
pub struct ClassIndex<C>(BTreeMap<C, BTreeMap<Chunk, usize>>);

impl<C> Default for ClassIndex<C> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<C: Copy + Ord> ClassIndex<C> {
    /// Moves `count` segments of a chunk from one class to another. `None` is no class.
    pub fn reclassify(&mut self, chunk: Chunk, count: usize, from: Option<C>, to: Option<C>) {
        if from == to {
            return;
        }
        if let Some(class) = from {
            let chunks = self.0.get_mut(&class).expect("they were counted");
            let counted = chunks.get_mut(&chunk).expect("they were counted");
            *counted -= count;
            if *counted == 0 {
                chunks.remove(&chunk);
            }
            if chunks.is_empty() {
                self.0.remove(&class);
            }
        }
        if let Some(class) = to {
            *self.0.entry(class).or_default().entry(chunk).or_default() += count;
        }
    }

    /// Those that have segments, in order.
    pub fn classes(&self) -> impl Iterator<Item = C> {
        self.0.keys().copied()
    }

    /// In order.
    pub fn chunks_with(&self, class: C) -> impl Iterator<Item = Chunk> {
        self.0.get(&class).into_iter().flat_map(|chunks| chunks.keys().copied())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clone_keeps_what_it_had() {
        let mut map = SegmentMap::default();
        (0..3).for_each(|id| map.insert(SegmentId(id), id));
        let clone = map.clone();
        map.remove(SegmentId(0));
        map.iter_mut().for_each(|(_, value)| *value += 10);
        let values = |map: &SegmentMap<u64>| Vec::from_iter(map.range(..).map(|(_, value)| value));
        assert_eq!((values(&clone), values(&map)), (vec![0, 1, 2], vec![11, 12]));
    }

    #[test]
    fn it_behaves_like_an_ordered_map() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let (mut map, mut model) = (SegmentMap::default(), BTreeMap::new());
        for step in 0..20_000 {
            let id = SegmentId(rng.u64(..3) << 32 | rng.u64(1000..1100));
            if rng.u32(..20_000) < step {
                assert_eq!(map.remove(id), model.remove(&id));
            } else if let Some(value) = map.get_mut(id) {
                assert_eq!(model.insert(id, step), Some(std::mem::replace(value, step)));
            } else {
                map.insert(id, step);
                assert_eq!(model.insert(id, step), None);
            }
            let ids = id..SegmentId(id.0 + rng.u64(..50));
            assert!(map.range(ids.clone()).eq(model.range(ids).map(|(&id, &value)| (id, value))));
            assert_eq!((map.len(), map.last_id()), (model.len(), model.keys().next_back().copied()));
        }
    }
}
