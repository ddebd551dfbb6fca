//! Reading cells of a segment's shards from wherever they are: their own members, spares or former members.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;

use super::fetch::{Reply, Request};
use super::witnesses::WitnessTables;
use super::{Damage, Hindrance};
use crate::format::{Checker, FileName, Geometry, Layout, SegmentId, ShardSet, SlotSet};
use crate::member::{self, Access, Buffer, Member, PAGE_BYTES, Patience};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Item};

/// Memory for the shards' tables of checks. A small read whose table is here costs one read, not two.
const CHECKS_CACHE_BYTES: usize = 32 << 20;
/// Memory for witness tables, which only reads that decode need.
const WITNESS_CACHE_BYTES: usize = 16 << 20;
/// Larger reads go past the page cache: the kernel caches the files above us.
const MIN_DIRECT_BYTES: usize = 128 << 10;
/// The slowest rate that is not taken for a member falling behind.
const MIN_BYTES_PER_MICROSECOND: usize = 10;

/// One lone read at a time polls for its bytes, if its member is this fast. Two hand-overs would take about as long.
const MAX_POLL_TIME: Duration = Duration::from_micros(400);
/// A reader waits no longer for the page cache to be filled.
const MAX_CACHE_FILL_TIME: Duration = Duration::from_millis(500);

/// Which members to ask.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Those that are keeping pace, giving up on any that falls behind.
    Prompt,
    Online,
    /// Every one that might answer.
    Any,
}

impl Reach {
    pub const WIDENING: [Self; 3] = [Self::Prompt, Self::Online, Self::Any];

    pub fn includes(self, member: &Member) -> bool {
        match self {
            Self::Prompt => member.is_online() && !member.queue.is_avoided(),
            Self::Online => member.is_online(),
            Self::Any => member.is_reachable(),
        }
    }

    pub fn patience(self, pool: &Pool, len_bytes: usize) -> Patience {
        let transfer = Duration::from_micros((len_bytes / MIN_BYTES_PER_MICROSECOND) as u64);
        match self {
            Self::Prompt => Patience::Hedge(member::allowance(pool.members.typical_latency()) + transfer),
            _ => Patience::Unhurried,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Read,
    /// Trusts no cache, and reads as little as the code allows.
    Repair,
}

/// Where the shards of one sealed segment are to be read.
pub struct Sources {
    pub segment: SegmentId,
    pub purpose: Purpose,
    pub layout: Layout,
    pub geometry: Geometry,
    /// Shards that cannot be asked for.
    pub unavailable: ShardSet,
    /// Those of them whose file exists, and may be good.
    pub out_of_reach: ShardSet,
    pub reach: Reach,
    /// Shards that are read from a spare or from a former member.
    borrowed: BTreeMap<usize, Arc<Member>>,
}

impl Sources {
    pub fn must_decode(&self) -> bool {
        self.unavailable.iter().any(|shard| shard < self.geometry.data_shards)
    }

    fn file_name(&self, shard: usize) -> FileName {
        self.layout.shard_name(self.segment, shard)
    }
}

/// What came of asking for some cells of one shard.
#[derive(Default)]
pub struct Answer {
    pub reply: Reply,
    /// The shard's own file may hold good cells that were not read.
    pub is_unread: bool,
    /// The file was bad or absent, and no longer counts. So the next attempt would read something else.
    pub has_other_sources: bool,
    pub hindrance: Option<Hindrance>,
}

/// By segment and shard.
type Cache<T> = Mutex<LruCache<(SegmentId, usize), T>>;

/// Adds an entry. The cache holds as many as would fit if all were the largest that it has seen.
fn put<T>(cache: &Cache<T>, cache_bytes: usize, key: (SegmentId, usize), entry: T, entry_bytes: usize) {
    let (mut cache, count) = (cache.lock(), cache_bytes / (entry_bytes + PAGE_BYTES));
    if count < cache.cap().get() {
        cache.resize(NonZeroUsize::new(count).unwrap_or(NonZeroUsize::MIN));
    }
    cache.put(key, entry);
}

pub struct ShardReader {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
    checks: Cache<Arc<Buffer>>,
    /// Only intact tables.
    witnesses: Cache<WitnessTables>,
    /// Held by the read that polls.
    polling: Mutex<()>,
    /// So that a stream of reads logs a segment once.
    last_mismatch: Mutex<Option<SegmentId>>,
    decoded_bytes: AtomicU64,
}

impl ShardReader {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, damage: &Arc<Damage>) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            damage: damage.clone(),
            checks: Mutex::new(LruCache::unbounded()),
            witnesses: Mutex::new(LruCache::unbounded()),
            polling: Mutex::new(()),
            last_mismatch: Mutex::new(None),
            decoded_bytes: AtomicU64::new(0),
        }
    }

    /// `None` unless the segment is sealed.
    pub fn locate(&self, segment: SegmentId, purpose: Purpose, reach: Reach) -> Option<Sources> {
        let members = &self.pool.members;
        self.catalog.read(|contents| {
            let (layout, holding) = contents.inventory.segment(segment)?;
            let Layout { geometry, homes, .. } = layout;
            let reachable = members.slots_where(|member| reach.includes(member));
            let lacking = homes.slots().minus(holding.intact().and(reachable));
            let borrow = |home| {
                let spares = contents.spares.holders(segment, home).slots().map(|slot| members.get(slot));
                let former = self
                    .pool
                    .formers
                    .holding(|slot| layout.file_name(segment, home).filter(|_| slot == home));
                Some((homes.shard(home)?, spares.chain(former).find(|member| reach.includes(member))?))
            };
            let borrowed: BTreeMap<_, _> = lacking.slots().filter_map(borrow).collect();
            let spared: SlotSet = contents.spares.of(segment).map(|(home, _)| home.index()).collect();
            let elsewhere: ShardSet = borrowed.keys().copied().collect();
            let unavailable = homes.shards_on(lacking.minus(holding.held.and(reachable))).minus(elsewhere);
            let out_of_reach =
                homes.shards_on(holding.held.minus(reachable).or(spared.and(lacking))).minus(elsewhere);
            Some(Sources { segment, purpose, layout, geometry, unavailable, out_of_reach, reach, borrowed })
        })
    }

    pub fn checker(&self, sources: &Sources, shard: usize) -> Checker {
        Checker::for_shard(self.pool.id(), sources.layout.epoch, sources.segment, shard)
    }

    pub(super) fn cached_witnesses(&self, sources: &Sources, holder: usize) -> Option<WitnessTables> {
        match sources.purpose {
            Purpose::Read => self.witnesses.lock().get(&(sources.segment, holder)).cloned(),
            Purpose::Repair => None,
        }
    }

    /// Reads runs of cells, which are given by shard, and the witness tables of `holders`, from all their members
    /// at once.
    pub fn fetch(
        &self,
        sources: &Sources,
        runs: Vec<Vec<Range<usize>>>,
        holders: ShardSet,
        mut take: impl FnMut(usize, Answer),
    ) {
        let (mut asked, mut jobs, mut most_bytes) = (Vec::new(), Vec::new(), 0);
        let is_lone = runs.iter().map(Vec::len).sum::<usize>() == 1;
        for (shard, runs) in runs.into_iter().enumerate() {
            if runs.is_empty() && !holders.contains(shard) {
                continue;
            }
            let member = sources
                .borrowed
                .get(&shard)
                .cloned()
                .unwrap_or_else(|| self.pool.members.get(sources.layout.homes.slot(shard)));
            let request = Request {
                wants_witnesses: holders.contains(shard),
                ..self.request(sources, shard, &member, runs)
            };
            if sources.reach == Reach::Prompt
                && let Some(reply) = self.try_cached(&request, &member, is_lone)
            {
                take(shard, self.assess(sources, shard, &member, reply));
                continue;
            }
            most_bytes = most_bytes.max(request.len_bytes());
            asked.push((shard, member.clone()));
            jobs.push((member.queue.clone(), move || request.run(member.directory())));
        }
        if jobs.is_empty() {
            return;
        }
        let replies = member::gather(jobs, sources.reach.patience(&self.pool, most_bytes));
        for ((shard, member), reply) in asked.into_iter().zip(replies) {
            let silence = || Answer { is_unread: true, ..Answer::default() };
            take(shard, reply.map_or_else(silence, |reply| self.assess(sources, shard, &member, reply)));
        }
    }

    fn try_cached(&self, request: &Request, member: &Member, is_lone: bool) -> Option<Reply> {
        let polling =
            (is_lone && member.queue.latency() < MAX_POLL_TIME).then(|| self.polling.try_lock()).flatten();
        let patience = if polling.is_some() { MAX_POLL_TIME } else { Duration::ZERO };
        request.try_cached(&*member.directory().ok()?, patience)
    }

    /// Has the members' kernels cache a segment's data shards.
    pub(super) fn fill_page_cache(&self, segment: SegmentId) {
        let Some(sources) = self.locate(segment, Purpose::Read, Reach::Prompt) else { return };
        let at_home = ShardSet::first(sources.geometry.data_shards).minus(sources.unavailable);
        let job = |shard| {
            let (member, name) =
                (self.pool.members.get(sources.layout.homes.slot(shard)), sources.file_name(shard));
            (member.queue.clone(), move || {
                // The read that needs the bytes will meet the same error, and report it.
                if let Err(error) = member.directory().and_then(|directory| directory.read_through(name)) {
                    log::debug!("cannot read ahead in {name}: {error}");
                }
            })
        };
        let jobs = at_home.iter().filter(|shard| !sources.borrowed.contains_key(shard)).map(job).collect();
        member::gather(jobs, Patience::Limited(MAX_CACHE_FILL_TIME));
    }

    fn request(&self, sources: &Sources, shard: usize, member: &Member, runs: Vec<Range<usize>>) -> Request {
        let is_repair = sources.purpose == Purpose::Repair;
        let checks =
            if is_repair { None } else { self.checks.lock().get(&(sources.segment, shard)).cloned() };
        let name = member.temporaries.stored_name(sources.file_name(shard));
        let (geometry, checker) = (sources.geometry, self.checker(sources, shard));
        let mut request = Request {
            name,
            shard,
            geometry,
            checker,
            access: Access::Random,
            runs,
            checks,
            wants_witnesses: false,
        };
        if is_repair {
            request.access = Access::Medium;
        } else if sources.must_decode() && request.len_bytes() <= geometry.shard_bytes() / 2 {
            // Decoding the next part of the segment will need many of the same rows.
            request.access = Access::Random;
        } else if geometry.is_aligned() && request.len_bytes() >= MIN_DIRECT_BYTES * request.runs.len() {
            request.access = Access::Direct;
        }
        request
    }

    /// Reports any damage that a reply shows.
    fn assess(&self, sources: &Sources, shard: usize, member: &Member, mut reply: Reply) -> Answer {
        let error = reply.error.as_ref();
        let hindrance = error.and_then(|error| Hindrance::of(error, member, sources.file_name(shard)));
        let mut answer = Answer { hindrance, ..Answer::default() };
        let (item, is_borrowed) = (Item::Segment(sources.segment), sources.borrowed.contains_key(&shard));
        if reply.has_bad_cells || reply.is_empty() {
            self.forget_checks(sources.segment, shard);
            answer.is_unread = is_borrowed || error.is_some_and(|error| error.kind() != ErrorKind::NotFound);
            if is_borrowed {
                answer.has_other_sources =
                    self.damage.report_bad_copy(item, sources.layout.homes.slot(shard), member, error);
            } else {
                self.damage.report_bad_file(item, member, error);
                answer.has_other_sources = error.is_some_and(|error| error.kind() == ErrorKind::NotFound)
                    && self.damage.report_not_found(member, sources.file_name(shard));
            }
        } else if reply.has_bad_witnesses() {
            if is_borrowed {
                // It is never healed, and stays in use because it may be the last copy of its cells.
                log::debug!("a copy of {} has a damaged witness table", sources.file_name(shard));
            } else {
                self.damage.report_bad_file(item, member, error);
            }
        } else if sources.purpose == Purpose::Read {
            let (key, checks_bytes) = ((sources.segment, shard), sources.geometry.checks_bytes());
            if let Some(checks) = reply.checks.take() {
                put(&self.checks, CHECKS_CACHE_BYTES, key, checks, checks_bytes);
            }
            if let Some(tables) = reply.witnesses.clone() {
                let tables_bytes = sources.geometry.tail_bytes() - checks_bytes;
                put(&self.witnesses, WITNESS_CACHE_BYTES, key, tables, tables_bytes);
            }
        }
        Answer { reply, ..answer }
    }

    /// Call it when a shard has been rewritten. The cached tables may have had the damage.
    pub fn forget_checks(&self, segment: SegmentId, shard: usize) {
        self.checks.lock().pop(&(segment, shard));
        self.witnesses.lock().pop(&(segment, shard));
    }

    /// No file is marked as damaged, since a read does not find out which one is wrong.
    pub(super) fn report_mismatch(&self, segment: SegmentId) {
        if self.last_mismatch.lock().replace(segment) != Some(segment) {
            log::warn!("the shards of segment {:x} pass their checksums but disagree", segment.0);
        }
    }

    /// Bytes that reads have had to decode since the pool was opened.
    pub fn decoded_bytes(&self) -> u64 {
        self.decoded_bytes.load(Relaxed)
    }

    pub(super) fn count_decoded(&self, bytes: u64) {
        self.decoded_bytes.fetch_add(bytes, Relaxed);
    }
}
