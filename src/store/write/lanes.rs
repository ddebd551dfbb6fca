//! The open segments. Each *lane* fills one at a time, and a writer's bytes go to its lane.
//!
//! All writers share the first lane, until two fast ones take turns. Then each gets a lane of its own, so that a file is
//! read back from segments that hold nothing else, and deleting it frees them whole. Writers that follow each other stay
//! together, as do slow ones, which commits would cut into tiny segments.

use std::collections::VecDeque;
use std::sync::Arc;

use crate::format::{Geometry, SegmentId, Span};
use crate::store::batch::{End, Position};
use crate::store::catalog::Catalog;
use crate::store::unsealed::Unsealed;

pub const LANES: usize = 8;
const SHARED: usize = 0;
/// A lane of one writer has segments of at most this size, since each is in memory.
pub const MAX_OWN_SEGMENT_BYTES: usize = 16 << 20;
const REMEMBERED_WRITERS: usize = 32;
/// A writer has stopped once the others have written this many segments without it.
const STOPPED_AFTER_SEGMENTS: u64 = 2;

/// Tells one writer from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriterId(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lane(usize);

struct Known {
    id: WriterId,
    lane: Lane,
    /// Since a commit last cut an open segment short.
    recent_bytes: usize,
    was_fast: bool,
    /// What all writers had written when it last wrote.
    seen_at_bytes: u64,
}

/// Which writer uses which lane.
#[derive(Default)]
struct Assignments {
    /// The most recent first.
    writers: VecDeque<Known>,
    written_bytes: u64,
}

impl Assignments {
    fn choose(&mut self, id: WriterId, len_bytes: usize, full: Geometry) -> Lane {
        let at = self.writers.iter().position(|known| known.id == id);
        let was_interrupted = self.writers.iter().take(at.unwrap_or(0)).any(|other| other.lane.0 == SHARED);
        let new = Known { id, lane: Lane(SHARED), recent_bytes: 0, was_fast: false, seen_at_bytes: 0 };
        let mut writer = at.and_then(|at| self.writers.remove(at)).unwrap_or(new);
        let is_fast = writer.was_fast || writer.recent_bytes >= large_tail_bytes(full);
        if writer.lane.0 == SHARED && was_interrupted && is_fast {
            writer.lane = self.take_free_lane(full);
        }
        self.written_bytes += len_bytes as u64;
        writer.recent_bytes = writer.recent_bytes.saturating_add(len_bytes);
        writer.seen_at_bytes = self.written_bytes;
        let lane = writer.lane;
        // Many small files must not make it forget a stream.
        if self.writers.len() >= REMEMBERED_WRITERS {
            let oldest_shared = self.writers.iter().rposition(|other| other.lane.0 == SHARED);
            self.writers.remove(oldest_shared.expect("there are more writers than lanes"));
        }
        self.writers.push_front(writer);
        lane
    }

    /// The shared one if all are in use.
    fn take_free_lane(&mut self, full: Geometry) -> Lane {
        let since_bytes =
            self.written_bytes.saturating_sub(STOPPED_AFTER_SEGMENTS * full.capacity_bytes() as u64);
        let stopped = self.writers.iter_mut().filter(|writer| writer.seen_at_bytes < since_bytes);
        stopped.for_each(|writer| writer.lane = Lane(SHARED));
        let is_free = |lane: &Lane| self.writers.iter().all(|writer| writer.lane != *lane);
        (SHARED + 1..LANES).map(Lane).find(is_free).unwrap_or(Lane(SHARED))
    }

    fn review(&mut self, full: Geometry) {
        for writer in &mut self.writers {
            writer.was_fast = std::mem::take(&mut writer.recent_bytes) >= large_tail_bytes(full);
            if !writer.was_fast {
                writer.lane = Lane(SHARED);
            }
        }
    }
}

/// A tail this long is cheaper to seal as a short segment than to copy into the journal.
pub fn large_tail_bytes(full: Geometry) -> usize {
    const MAX_BYTES: usize = 4 << 20;
    let smallest_bytes = full.with_rows_of(hadafs::code::MIN_CELL_BYTES).capacity_bytes();
    MAX_BYTES.min(full.capacity_bytes() / 8).max(smallest_bytes)
}

pub struct Lanes {
    catalog: Arc<Catalog>,
    open: [Option<(SegmentId, Arc<Unsealed>)>; LANES],
    assignments: Assignments,
    last_id: SegmentId,
    /// The last segment that a lane began. The cleaner takes ids too.
    last_opened: SegmentId,
}

impl Lanes {
    pub fn new(catalog: &Arc<Catalog>, before_first: SegmentId) -> Self {
        let (open, assignments) = Default::default();
        Self { catalog: catalog.clone(), open, assignments, last_id: before_first, last_opened: before_first }
    }

    pub fn new_segment_id(&mut self) -> SegmentId {
        self.last_id.0 += 1;
        self.last_id
    }

    /// The lane for a writer's next bytes.
    pub fn choose(&mut self, writer: WriterId, len_bytes: usize) -> Lane {
        self.assignments.choose(writer, len_bytes, self.catalog.geometry())
    }

    /// Call it when a commit has reached into an open segment. Writers that were slow since the last call lose their lanes.
    pub fn review(&mut self, full: Geometry) {
        self.assignments.review(full);
    }

    /// Where in its segment a lane's next byte will go.
    pub fn offset(&self, lane: Lane) -> usize {
        self.open[lane.0].as_ref().map_or(0, |(_, segment)| segment.len_bytes())
    }

    /// Stores as many of the bytes as fit the lane's segment. Returns where, and whether that closed the segment.
    pub fn append(&mut self, lane: Lane, bytes: &[u8]) -> (Span, bool) {
        if self.open[lane.0].is_none() {
            let (id, full) = (self.new_segment_id(), self.catalog.geometry());
            let segment = Arc::new(match lane.0 {
                SHARED => Unsealed::new(full),
                _ => Unsealed::for_one_writer(full.limited_to(MAX_OWN_SEGMENT_BYTES)),
            });
            self.catalog.open_segment(id, segment.clone());
            (self.open[lane.0], self.last_opened) = (Some((id, segment)), id);
        }
        let (id, segment) = self.open[lane.0].as_ref().expect("opened above");
        let (id, offset, capacity_bytes) = (*id, segment.len_bytes(), segment.full.capacity_bytes());
        let len = bytes.len().min(capacity_bytes - offset);
        segment.write(offset, &bytes[..len]);
        let is_full = offset + len == capacity_bytes;
        if is_full {
            self.close_if(|other| other == id);
        }
        (Span { segment: id, offset: offset as u32, len: len as u32 }, is_full)
    }

    pub fn close_if(&mut self, test: impl Fn(SegmentId) -> bool) {
        let closed = self.open.iter_mut().filter_map(|open| open.take_if(|(id, _)| test(*id)));
        closed.for_each(|(_, segment)| segment.close());
    }

    pub fn end(&self) -> End {
        let open = self.open.iter().flatten();
        let open = open.map(|(id, segment)| Position { segment: *id, offset: segment.len_bytes() });
        End { last_opened: self.last_opened, open: open.collect() }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    const MIB: usize = 1 << 20;

    fn full() -> Geometry {
        Geometry::new(&hadafs::code::Code::new(4, 2).unwrap(), 256 << 10)
    }

    /// The lanes of the last round.
    fn take_turns(lanes: &mut Assignments, writers: std::ops::Range<u64>, rounds: usize) -> BTreeSet<usize> {
        let mut round = || writers.clone().map(|id| lanes.choose(WriterId(id), MIB, full()).0).collect();
        (0..rounds).fold(BTreeSet::new(), |_, _| round())
    }

    #[test]
    fn only_fast_writers_that_take_turns_are_kept_apart() {
        let lanes = &mut Assignments::default();
        for id in 0..100 {
            assert_eq!(take_turns(lanes, id..id + 1, 20), BTreeSet::from([SHARED]));
        }
        assert_eq!(take_turns(lanes, 100..108, 3), BTreeSet::from([SHARED]));
        assert_eq!(take_turns(lanes, 100..108, 3).len(), 8);
        (1000..2000).for_each(|id| assert_eq!(lanes.choose(WriterId(id), 100, full()), Lane(SHARED)));
        assert_eq!(take_turns(lanes, 100..108, 1).len(), 8, "small files leave the lanes as they are");
        assert_eq!(take_turns(lanes, 200..208, 20).len(), 8, "those who have stopped give theirs up");
    }

    #[test]
    fn writers_that_commit_often_share_a_lane_again() {
        let lanes = &mut Assignments::default();
        take_turns(lanes, 0..4, 6);
        lanes.review(full());
        assert_eq!(take_turns(lanes, 0..4, 1).len(), 4);
        lanes.review(full());
        assert_eq!(take_turns(lanes, 0..4, 1), BTreeSet::from([SHARED]));
    }
}
