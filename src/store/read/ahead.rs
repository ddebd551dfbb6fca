//! Reading ahead across the members, into a bounded cache of verified cells.
//!
//! It loads what was asked for and little more, and drops a load once all of that has been read. The cache only saves
//! time: whatever is not in it, or failed to load, is read in the ordinary way.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use hadafs::code::CELL_BYTES;
use parking_lot::Mutex;

use super::permits::Permits;
use super::scatter::Scatter;
use super::{Cells, Purpose, Reach, ShardReader, Stripe};
use crate::format::{SegmentId, Span};
use crate::member::Workers;
use crate::pool::Options;

/// The usual size of a load: at 4+2, a megabyte from each of four members.
pub(super) const LOAD_BYTES: usize = 4 << 20;
/// Each waits for one load. Enough to keep the members busy when those are small.
const THREADS: usize = 16;
/// Reading through this many bytes that nobody wants costs less than another call.
const MAX_GAP_BYTES: usize = 32 << 10;
/// With spans this long on average, a reader's sequel lies right after them.
const LONG_SPAN_BYTES: usize = 512 << 10;
/// A load that decodes needs several times its size while it runs.
const MAX_DECODING_LOADS: usize = 4;

/// Whether a reader will go on past what it has hinted at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sequel {
    Likely,
    Unknown,
}

/// Parts of one segment that are loaded together, by whoever gets there first.
struct Load {
    number: u64,
    segment: SegmentId,
    /// In order.
    wanted: Vec<Range<usize>>,
    /// The same, joined across short gaps.
    runs: Vec<Range<usize>>,
    unread_bytes: AtomicUsize,
    cells: OnceLock<Option<Cells>>,
}

impl Load {
    fn new(number: u64, segment: SegmentId, wanted: Vec<Range<usize>>) -> Self {
        let unread_bytes = AtomicUsize::new(wanted.iter().map(Range::len).sum());
        Self { number, segment, runs: join(&wanted), wanted, unread_bytes, cells: OnceLock::new() }
    }

    /// A run may touch part of a cell at either end, and has a buffer of its own.
    fn cost_bytes(&self) -> usize {
        self.runs.iter().map(|run| run.len() + 2 * CELL_BYTES).sum()
    }

    fn cells(&self, loader: &Loader) -> Option<&Cells> {
        self.cells.get_or_init(|| loader.load(self.segment, &self.runs)).as_ref()
    }
}

struct Loader {
    shards: Arc<ShardReader>,
    scatter: Scatter,
    decoding: Permits,
}

impl Loader {
    fn load(&self, segment: SegmentId, runs: &[Range<usize>]) -> Option<Cells> {
        let shards = &*self.shards;
        let read = || {
            self.scatter.around(shards, segment, runs, || Stripe::read(shards, segment, runs, Reach::Prompt))
        };
        let must_decode = shards.locate(segment, Purpose::Read, Reach::Prompt)?.must_decode();
        let mut stripe = if must_decode { self.decoding.with_one(read) } else { read() }?;
        if !stripe.decoded.is_empty() {
            stripe.cells.keep_only(runs);
        }
        Some(stripe.cells)
    }
}

/// Joins sorted ranges across short gaps, as long as the gaps add up to no more than the ranges do.
fn join(ranges: &[Range<usize>]) -> Vec<Range<usize>> {
    let (mut runs, mut credit_bytes) = (Vec::<Range<usize>>::new(), 0);
    for range in ranges {
        credit_bytes += range.len();
        let gap_after = |run: &Range<usize>| range.start - run.end;
        match runs.last_mut() {
            Some(run) if gap_after(run) <= credit_bytes.clamp(CELL_BYTES, MAX_GAP_BYTES) => {
                credit_bytes = credit_bytes.saturating_sub(gap_after(run));
                run.end = range.end;
            }
            _ => runs.push(range.clone()),
        }
    }
    runs
}

#[derive(Default)]
struct Cache {
    /// What the loads want, by where it starts, each with its end. None overlap.
    ranges: BTreeMap<(SegmentId, usize), (usize, Arc<Load>)>,
    /// Oldest first.
    loads: BTreeMap<u64, Arc<Load>>,
    last_number: u64,
    cost_bytes: usize,
    /// Of the largest load since it was last empty.
    largest_bytes: usize,
}

impl Cache {
    /// Where the first part of `offsets` ends that is all in one load, or in none.
    fn first_part(&self, segment: SegmentId, offsets: &Range<usize>) -> (usize, Option<&Arc<Load>>) {
        match self.ranges.range((segment, 0)..=(segment, offsets.start)).next_back() {
            Some((_, (end, load))) if *end > offsets.start => (offsets.end.min(*end), Some(load)),
            _ => {
                let next = self.ranges.range((segment, offsets.start)..(segment, offsets.end)).next();
                (next.map_or(offsets.end, |(&(_, start), _)| start), None)
            }
        }
    }

    /// Makes loads for those parts of some sorted ranges that none has.
    fn add(&mut self, segment: SegmentId, ranges: &[Range<usize>], load_bytes: usize) -> Vec<Arc<Load>> {
        let (mut groups, mut room_bytes, mut done) = (Vec::<Vec<_>>::new(), 0, 0);
        for range in ranges {
            done = range.start.max(done);
            while done < range.end {
                let (mut end, load) = self.first_part(segment, &(done..range.end));
                if load.is_none() {
                    if room_bytes == 0 {
                        groups.push(Vec::new());
                        room_bytes = load_bytes;
                    }
                    end = end.min(done + room_bytes);
                    room_bytes -= end - done;
                    groups.last_mut().expect("pushed above").push(done..end);
                }
                done = end;
            }
        }
        groups.into_iter().map(|wanted| self.insert(segment, wanted)).collect()
    }

    fn insert(&mut self, segment: SegmentId, wanted: Vec<Range<usize>>) -> Arc<Load> {
        self.last_number += 1;
        let load = Arc::new(Load::new(self.last_number, segment, wanted));
        self.ranges
            .extend(load.wanted.iter().map(|range| ((segment, range.start), (range.end, load.clone()))));
        self.loads.insert(load.number, load.clone());
        self.cost_bytes += load.cost_bytes();
        self.largest_bytes = self.largest_bytes.max(load.cost_bytes());
        load
    }

    fn remove(&mut self, number: u64) -> Option<Arc<Load>> {
        let load = self.loads.remove(&number)?;
        load.wanted.iter().for_each(|range| _ = self.ranges.remove(&(load.segment, range.start)));
        self.cost_bytes -= load.cost_bytes();
        self.largest_bytes = self.largest_bytes.min(self.cost_bytes);
        Some(load)
    }

    /// Returns the loads that had to go, to be dropped with no lock held.
    fn trim(&mut self, window_bytes: usize) -> Vec<Arc<Load>> {
        // A degraded stream loads whole segments: the one in use, and those that its window touches.
        let capacity_bytes = window_bytes + 2 * window_bytes.max(self.largest_bytes);
        std::iter::from_fn(|| {
            let oldest = *self.loads.keys().next().filter(|_| self.cost_bytes > capacity_bytes)?;
            self.remove(oldest)
        })
        .collect()
    }
}

pub(super) struct ReadAhead {
    loader: Arc<Loader>,
    cache: Mutex<Cache>,
    window_bytes: usize,
    workers: Workers,
}

impl ReadAhead {
    pub fn new(shards: &Arc<ShardReader>, options: &Options) -> Self {
        Self {
            loader: Arc::new(Loader {
                shards: shards.clone(),
                scatter: Scatter::new(),
                decoding: Permits::new(MAX_DECODING_LOADS),
            }),
            cache: Mutex::default(),
            window_bytes: (options.cache_bytes / 6).max(LOAD_BYTES),
            workers: Workers::new("read-ahead", if options.background { THREADS } else { 0 }),
        }
    }

    pub fn clear(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut *self.cache.lock());
        self.loader.scatter.clear();
    }

    pub fn window_bytes(&self) -> usize {
        self.window_bytes
    }

    /// Starts loading what is not in the cache.
    pub fn hint(&self, spans: &[Span], sequel: Sequel) {
        let total_bytes: usize = spans.iter().map(|span| span.len as usize).sum();
        let is_stream = sequel == Sequel::Likely && total_bytes >= spans.len() * LONG_SPAN_BYTES;
        let mut spans = spans.to_vec();
        spans.sort_unstable_by_key(|span| (span.segment, span.offset));
        for spans in spans.chunk_by(|a, b| a.segment == b.segment) {
            let segment = spans[0].segment;
            let Some(sources) = self.loader.shards.locate(segment, Purpose::Read, Reach::Prompt) else {
                continue;
            };
            let capacity_bytes = sources.geometry.capacity_bytes();
            let within = |span: &Span| span.offsets().start..span.offsets().end.min(capacity_bytes);
            let (mut ranges, mut load_bytes) = (spans.iter().map(within).collect::<Vec<_>>(), LOAD_BYTES);
            // Decoding needs rows from all over a segment, so a stream reads them once for all that it will want.
            if is_stream && sources.must_decode() {
                (ranges[0].end, load_bytes) = (capacity_bytes, capacity_bytes);
            }
            let mut cache = self.cache.lock();
            let (loads, evicted) = (cache.add(segment, &ranges, load_bytes), cache.trim(self.window_bytes));
            drop((cache, evicted));
            loads.iter().for_each(|load| self.start(load));
        }
    }

    fn start(&self, load: &Arc<Load>) {
        let (loader, load) = (Arc::downgrade(&self.loader), Arc::downgrade(load));
        self.workers.submit(move || {
            if let Some((loader, load)) = loader.upgrade().zip(load.upgrade()) {
                load.cells(&loader);
            }
        });
    }

    /// Returns the length of the first part of `offsets` that is all in the cache or all outside it, and whether `out`
    /// now begins with that part.
    pub fn read(&self, segment: SegmentId, offsets: Range<usize>, out: &mut [u8]) -> (usize, bool) {
        let cache = self.cache.lock();
        let (end, load) = cache.first_part(segment, &offsets);
        let (len, load) = (end - offsets.start, load.cloned());
        drop(cache);
        let Some(load) = load else { return (len, false) };
        let cells = load.cells(&self.loader);
        let is_read = cells.is_some_and(|cells| cells.copy_out(offsets.start..end, &mut out[..len]));
        if load.unread_bytes.update(Relaxed, Relaxed, |unread| unread.saturating_sub(len)) <= len {
            self.cache.lock().remove(load.number);
        }
        (len, is_read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_read_through_only_while_they_waste_little() {
        let pieces = |len: usize, step: usize| (0..100).map(|n| n * step..n * step + len).collect::<Vec<_>>();
        assert_eq!(join(&pieces(16 << 10, 20 << 10)).len(), 1);
        assert_eq!(join(&pieces(100, 800)).len(), 1);
        assert_eq!(join(&pieces(1 << 20, 8 << 20)).len(), 100);
        assert!(join(&pieces(4096, 32 << 10)).iter().map(Range::len).sum::<usize>() <= 2 * 100 * 4096);
    }

    #[test]
    fn every_hinted_byte_is_in_one_load_until_the_cache_is_full() {
        let (rng, segment) = (&mut fastrand::Rng::with_seed(1), SegmentId(1));
        let (mut cache, mut is_hinted) = (Cache::default(), vec![false; 3000]);
        for _ in 0..100 {
            let mut ranges: Vec<_> = (0..3).map(|_| rng.usize(..2900)).map(|at| at..at + 40).collect();
            ranges.sort_by_key(|range| range.start);
            ranges.iter().for_each(|range| is_hinted[range.clone()].fill(true));
            cache.add(segment, &ranges, 50);
            let wanted_bytes: usize = cache.loads.values().map(|load| load.unread_bytes.load(Relaxed)).sum();
            assert_eq!(wanted_bytes, is_hinted.iter().filter(|&&is_hinted| is_hinted).count());
        }
        for (at, &is_hinted) in is_hinted.iter().enumerate() {
            assert_eq!(cache.first_part(segment, &(at..3000)).1.is_some(), is_hinted);
        }
        assert!(!cache.trim(50_000).is_empty() && cache.cost_bytes <= 150_000);
        assert_eq!(cache.ranges.len(), cache.loads.values().map(|load| load.wanted.len()).sum::<usize>());
    }
}
