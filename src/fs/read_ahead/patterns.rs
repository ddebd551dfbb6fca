//! Detecting sequential access.
//!
//! Two patterns count: one file read front to back (a stream), and many small files read in about the order
//! they were written. Both are tracked in tables of fixed size.

use std::collections::VecDeque;
use std::ops::Range;

use crate::format::fs::Ino;
use crate::format::{SegmentId, Span};

const STREAMS: usize = 32;
/// A stream with no read among the latest this many gives up its share of the read-ahead budget.
const ACTIVE_READS: u64 = 64;
/// A sequential run must be this long to count, so that random reads which happen to be adjacent do not.
const MIN_RUN_BYTES: u64 = 256 << 10;
/// The window, which is how far ahead a stream reads, is this many times the length of its run so far.
const WINDOW_PER_RUN: u64 = 4;
/// The window moves on in steps, of a quarter of its size or this much if that is less.
const MAX_STEP_BYTES: u64 = 4 << 20;
/// Where the steps are cut short by their many extents, the window holds no more steps than this.
const MAX_SHORT_STEPS: u64 = 8;

/// Small files are read ahead a region of a segment at a time.
const REGION_BYTES: u32 = 4 << 20;
/// As many as the default cache holds.
const REGIONS: usize = 24;
/// Once this many files have been read from one region, the rest of it and the next region are read ahead.
const FILES_PER_REGION: u32 = 6;

#[derive(Default)]
pub struct Patterns {
    reads: u64,
    /// The most recently used first, as are the regions.
    streams: VecDeque<Stream>,
    regions: VecDeque<Region>,
}

struct Stream {
    ino: Ino,
    end: u64,
    run_bytes: u64,
    /// 0 until the run is long enough.
    window_bytes: u64,
    /// What the file's fragments allow.
    max_window_bytes: u64,
    /// The part of the file that steps have been taken for.
    hinted: Range<u64>,
    last_read: u64,
}

struct Region {
    segment: SegmentId,
    start: u32,
    files: u32,
}

impl Patterns {
    /// Notes a read, and returns whether it was read ahead.
    pub fn follow(&mut self, ino: Ino, read: &Range<u64>, budget_bytes: u64) -> bool {
        self.reads += 1;
        let len = read.end - read.start;
        // The kernel has several requests in flight, and they may overtake each other.
        let continues = |stream: &Stream| {
            let is_hinted = stream.hinted.contains(&read.start);
            let slack_bytes = (3 * len).max(if is_hinted { stream.window_bytes / 2 } else { 0 });
            stream.ino == ino && stream.end.abs_diff(read.start) <= slack_bytes
        };
        let known = self.streams.iter().position(continues).and_then(|at| self.streams.remove(at));
        let is_known = known.is_some();
        let mut stream = known.unwrap_or(Stream {
            ino,
            end: 0,
            run_bytes: 0,
            window_bytes: 0,
            max_window_bytes: u64::MAX,
            hinted: 0..0,
            last_read: 0,
        });
        stream.end = stream.end.max(read.end);
        stream.run_bytes += len;
        stream.last_read = self.reads;
        let was_foreseen = stream.hinted.start <= read.start && read.end <= stream.hinted.end;
        if stream.hinted.end < stream.end {
            stream.hinted = stream.end..stream.end;
        }
        if (is_known || read.start == 0) && stream.run_bytes >= MIN_RUN_BYTES {
            let share_bytes = budget_bytes / (1 + self.active_streams() as u64);
            stream.window_bytes = share_bytes.min(stream.run_bytes.saturating_mul(WINDOW_PER_RUN));
        }
        self.streams.truncate(STREAMS - 1);
        self.streams.push_front(stream);
        was_foreseen
    }

    pub fn active_streams(&self) -> usize {
        let is_active =
            |stream: &&Stream| stream.window_bytes > 0 && self.reads - stream.last_read < ACTIVE_READS;
        self.streams.iter().filter(is_active).count()
    }

    /// The next part of a file to read ahead, if the window of its latest stream has room for one.
    pub fn take_step(&mut self, ino: Ino, size: u64) -> Option<Range<u64>> {
        let stream = self.streams.iter_mut().find(|stream| stream.ino == ino)?;
        let window_bytes = stream.window_bytes.min(stream.max_window_bytes);
        // Steps are aligned, so that in a file that is in one piece they take whole rows.
        let step_bytes = 1 << (window_bytes / 4).min(MAX_STEP_BYTES).checked_ilog2()?;
        let step = stream.hinted.end..(stream.hinted.end + 1).next_multiple_of(step_bytes).min(size);
        (!step.is_empty() && step.end <= stream.end + window_bytes).then(|| {
            stream.hinted.end = step.end;
            step
        })
    }

    /// Notes how far a step got.
    pub fn end_step(&mut self, ino: Ino, step: &Range<u64>, reached: u64) {
        let is_owner = |stream: &&mut Stream| stream.ino == ino && stream.hinted.end == step.end;
        let Some(stream) = self.streams.iter_mut().find(is_owner) else { return };
        stream.hinted.end = reached;
        stream.max_window_bytes = match reached < step.end {
            true => (reached - step.start) * MAX_SHORT_STEPS,
            false => stream.max_window_bytes.saturating_add(reached - step.start),
        };
    }

    /// Notes a read of the start of a file, and returns the span of its neighbours if they are now due.
    pub fn gather(&mut self, span: Span) -> Option<Span> {
        let (segment, start) = (span.segment, span.offset - span.offset % REGION_BYTES);
        let known = self.regions.iter().position(|region| region.segment == segment && region.start == start);
        let mut region =
            known.and_then(|at| self.regions.remove(at)).unwrap_or(Region { segment, start, files: 0 });
        region.files = region.files.saturating_add(1);
        let is_due = region.files == FILES_PER_REGION;
        self.regions.truncate(REGIONS - 1);
        self.regions.push_front(region);
        is_due.then_some(Span { segment, offset: start, len: (2 * REGION_BYTES).min(u32::MAX - start) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn the_window_grows_and_is_shared_between_streams() {
        let (mut patterns, mut hinted_to) = (Patterns::default(), [0; 3]);
        // Returns what is ahead of the stream afterwards.
        let mut read = |ino, block: u64| {
            patterns.follow(Ino(ino), &(block * MIB..(block + 1) * MIB), 32 * MIB);
            while let Some(step) = patterns.take_step(Ino(ino), u64::MAX) {
                assert_eq!(step.start, hinted_to[ino as usize].max(MIB), "no gap, and nothing twice");
                hinted_to[ino as usize] = step.end;
            }
            patterns.streams[0].end..hinted_to[ino as usize]
        };
        assert_eq!(read(1, 0), MIB..5 * MIB);
        assert_eq!(read(1, 2), 3 * MIB..10 * MIB);
        assert_eq!(read(1, 1), 3 * MIB..14 * MIB, "an overtaken request belongs to the stream");
        let ahead = |wanted: Range<u64>, block: u64| wanted.end.saturating_sub((block + 1) * MIB);
        assert_eq!((3..50).map(|block| ahead(read(1, block), block)).max(), Some(32 * MIB));
        let shared = (0..50).map(|block| (read(1, 50 + block), ahead(read(2, block), block)).1);
        assert_eq!(shared.max(), Some(16 * MIB));
    }

    #[test]
    fn random_reads_fetch_nothing() {
        let (mut patterns, mut rng) = (Patterns::default(), fastrand::Rng::with_seed(1));
        for _ in 0..100_000 {
            let start = rng.u64(..64 * MIB / 4096) * 4096;
            patterns.follow(Ino(1), &(start..start + 4096), 32 * MIB);
            assert_eq!(patterns.take_step(Ino(1), u64::MAX), None);
        }
    }

    #[test]
    fn many_extents_narrow_the_window() {
        let (mut patterns, mut reached) = (Patterns::default(), 0);
        for block in 0..100 {
            patterns.follow(Ino(1), &(block * MIB..(block + 1) * MIB), 32 * MIB);
            while let Some(step) = patterns.take_step(Ino(1), u64::MAX) {
                reached = step.end.min(step.start + 100_000);
                patterns.end_step(Ino(1), &step, reached);
            }
            assert!((1..2 * MIB).contains(&(reached - (block + 1) * MIB)));
        }
    }

    #[test]
    fn neighbouring_small_files_fetch_their_region_once() {
        let mut patterns = Patterns::default();
        let file =
            |number: u32| Span { segment: SegmentId(1), offset: REGION_BYTES + number * 1000, len: 1000 };
        let hints: Vec<_> = (0..100).filter_map(|number| patterns.gather(file(number))).collect();
        assert_eq!(hints, [Span { len: 2 * REGION_BYTES, ..file(0) }]);
    }
}
