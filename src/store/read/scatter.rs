//! Streams whose bytes lie in small pieces all over some segments, as after random writes.
//!
//! Small reads are slow, and such a stream will come back for most of each segment. Once it has paid for enough of them
//! in one, that segment's data shards are read through, into the members' page cache. The rest then needs no I/O, and
//! the kernel decides how long to keep it. A stream that is spread over too many segments for that is never noticed.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::permits::Permits;
use super::{ShardReader, Stripe};
use crate::format::SegmentId;

const SMALL_READ_BYTES: usize = 64 << 10;
const SEGMENTS: NonZeroUsize = NonZeroUsize::new(128).unwrap();
const FIRST_LIMIT_READS: u64 = 16;
/// If the kernel does not keep a segment, it is fetched again only after this many times more reads.
const BACKOFF: u64 = 16;
/// More at once would make other work wait long in the members' queues.
const MAX_FETCHES: usize = 4;

struct Tally {
    reads: u64,
    limit_reads: u64,
}

pub(super) struct Scatter {
    /// A tally is locked while its segment is fetched, so that other reads of that wait for the cache.
    tallies: Mutex<LruCache<SegmentId, Arc<Mutex<Tally>>>>,
    fetches: Permits,
}

impl Scatter {
    pub fn new() -> Self {
        Self { tallies: Mutex::new(LruCache::new(SEGMENTS)), fetches: Permits::new(MAX_FETCHES) }
    }

    pub fn clear(&self) {
        self.tallies.lock().clear();
    }

    /// Runs `read`, which reads these `runs` of a segment for a stream.
    pub fn around<'a>(
        &self,
        shards: &ShardReader,
        segment: SegmentId,
        runs: &[Range<usize>],
        read: impl FnOnce() -> Option<Stripe<'a>>,
    ) -> Option<Stripe<'a>> {
        if runs.iter().map(Range::len).sum::<usize>() >= runs.len() * SMALL_READ_BYTES {
            return read();
        }
        let new = || Arc::new(Mutex::new(Tally { reads: 0, limit_reads: FIRST_LIMIT_READS }));
        let tally = self.tallies.lock().get_or_insert(segment, new).clone();
        self.fetch_if_due(shards, segment, &mut tally.lock());
        read().inspect(|stripe| tally.lock().reads += stripe.reads)
    }

    fn fetch_if_due(&self, shards: &ShardReader, segment: SegmentId, tally: &mut Tally) {
        if tally.reads >= tally.limit_reads {
            self.fetches.with_one(|| shards.fill_page_cache(segment));
            *tally = Tally { reads: 0, limit_reads: tally.limit_reads.saturating_mul(BACKOFF) };
        }
    }
}
