//! What a hard disk behind the kernel's cache charges for a call, and the count of those calls.
//!
//! A drive serves one request at a time, in the order that they came. Its cache has no limit.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub const BLOCK_BYTES: u64 = 4096;
const SEEK: Duration = Duration::from_millis(8);
const BYTES_PER_MICROSECOND: u64 = 150;
/// Linux's default read-ahead.
const READ_AHEAD_BLOCKS: u64 = 32;
/// Stands for the inode among a file's blocks.
const INODE_BLOCK: u64 = u64::MAX - 1;

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub calls: u64,
    /// Counted only while charging.
    pub seeks: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
    /// Of directories two levels or more below the member, where shards are filed.
    pub shard_listings: u64,
}

impl Tally {
    pub(super) fn since(&self, earlier: &Self) -> Self {
        self.combine(earlier, |now, then| now - then)
    }

    pub(super) fn max(self, other: Self) -> Self {
        self.combine(&other, u64::max)
    }

    fn combine(&self, other: &Self, with: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            calls: with(self.calls, other.calls),
            seeks: with(self.seeks, other.seeks),
            read_bytes: with(self.read_bytes, other.read_bytes),
            written_bytes: with(self.written_bytes, other.written_bytes),
            shard_listings: with(self.shard_listings, other.shard_listings),
        }
    }
}

pub struct Drive {
    pub device: u64,
    calls: AtomicU64,
    state: Mutex<State>,
}

struct State {
    tally: Tally,
    is_charging: bool,
    /// If not, every block counts as cached and none is entered.
    has_cache: bool,
    /// Inode numbers, each with a block of that file or directory.
    cached: HashSet<(u64, u64)>,
    busy_until: Instant,
}

impl Drive {
    pub fn new(device: u64) -> Self {
        let state = State {
            tally: Tally::default(),
            is_charging: false,
            has_cache: false,
            cached: HashSet::new(),
            busy_until: Instant::now(),
        };
        Self { device, calls: AtomicU64::new(0), state: Mutex::new(state) }
    }

    pub fn tally(&self) -> Tally {
        Tally { calls: self.calls.load(Relaxed), ..self.state.lock().tally }
    }

    pub fn count_call(&self) {
        self.calls.fetch_add(1, Relaxed);
    }

    pub fn count(&self, change: impl FnOnce(&mut Tally)) {
        change(&mut self.state.lock().tally);
    }

    pub fn set_charging(&self, is_charging: bool) {
        let mut state = self.state.lock();
        state.is_charging = is_charging;
        state.has_cache |= is_charging;
    }

    pub fn reset(&self) {
        let state = &mut *self.state.lock();
        (state.is_charging, state.has_cache, state.cached) = (false, false, HashSet::new());
    }

    pub fn drop_cache(&self) {
        self.state.lock().cached = HashSet::new();
    }

    pub fn is_cached(&self, inode: u64, mut blocks: Range<u64>) -> bool {
        let state = self.state.lock();
        !state.has_cache || blocks.all(|block| state.cached.contains(&(inode, block)))
    }

    /// Enters blocks that were made in memory.
    pub fn cache(&self, inode: u64, blocks: Range<u64>) {
        let mut state = self.state.lock();
        if state.has_cache {
            state.cached.extend(blocks.map(|block| (inode, block)));
        }
    }

    pub fn cache_inode(&self, inode: u64) {
        self.cache(inode, INODE_BLOCK..INODE_BLOCK + 1);
    }

    pub fn fetch_inode(&self, inode: u64) {
        self.fetch(inode, INODE_BLOCK..INODE_BLOCK + 1);
    }

    /// Waits for blocks to be read into the cache, unless they are there.
    pub fn fetch(&self, inode: u64, blocks: Range<u64>) {
        if !self.is_cached(inode, blocks.clone()) {
            self.transfer((blocks.end - blocks.start) * BLOCK_BYTES);
            self.cache(inode, blocks);
        }
    }

    /// Like `fetch`, and if the blocks follow one that is cached it reads ahead, up to `file_blocks`.
    pub fn fetch_ahead(&self, inode: u64, blocks: Range<u64>, file_blocks: u64) {
        if !self.is_cached(inode, blocks.clone()) {
            let is_sequential = self.is_cached(inode, blocks.start.saturating_sub(1)..blocks.start);
            let ahead = if is_sequential { READ_AHEAD_BLOCKS } else { 0 };
            self.fetch(inode, blocks.start..file_blocks.min(blocks.end + ahead));
        }
    }

    /// Waits for its turn, for a seek, and for this many bytes to pass.
    pub fn transfer(&self, bytes: u64) {
        let mut state = self.state.lock();
        if !state.is_charging {
            return;
        }
        let now = Instant::now();
        state.tally.seeks += 1;
        state.busy_until =
            state.busy_until.max(now) + SEEK + Duration::from_micros(bytes / BYTES_PER_MICROSECOND);
        let wait = state.busy_until - now;
        drop(state);
        std::thread::sleep(wait);
    }
}
