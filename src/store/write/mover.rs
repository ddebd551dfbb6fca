//! Moving bytes without making them less safe.
//!
//! Bytes that are moved go to segments of their own, which have every shard at home before anything refers
//! to them. So whatever happens to the members meanwhile, the old address is given up only for one as safe.
//!
//! One exception: for a writer that would get ENOSPC, a segment with a parity to spare will do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::encode::Shards;
use super::spread::IfFull;
use super::{Spreader, Transaction, Writer};
use crate::error::{Error, Result};
use crate::format::{Geometry, SegmentId, SlotSet, Span};
use crate::pool::{Pool, Safeguard};
use crate::store::catalog::{Catalog, Item, Order, SegmentUsage, Totals};
use crate::store::sweep::Sweeper;
use crate::store::unsealed::Unsealed;

/// Of the segments that lack shards, the cleaner is shown this many at a time.
const MAX_DOUBTFUL_SEGMENTS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Routine,
    /// A writer has no room otherwise.
    Forced,
}

pub struct Mover {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    spreader: Arc<Spreader>,
    writer: Arc<Writer>,
    sweeper: Arc<Sweeper>,
    /// What a full pool has had to move with members missing, since it was last healthy.
    forced_bytes: AtomicU64,
}

impl Mover {
    pub(in crate::store) fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        spreader: &Arc<Spreader>,
        writer: &Arc<Writer>,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            spreader: spreader.clone(),
            writer: writer.clone(),
            sweeper: sweeper.clone(),
            forced_bytes: AtomicU64::new(0),
        }
    }

    /// Whether the members that are here now would keep moved bytes safe enough.
    pub fn may_move(&self, need: Need) -> bool {
        let takers = self.pool.members.online_slots().and(self.pool.rule().active);
        self.is_safe(self.pool.geometry(), takers, self.catalog.established(), need)
    }

    fn is_safe(&self, geometry: Geometry, holders: SlotSet, established: SlotSet, need: Need) -> bool {
        holders.and(established).len() >= geometry.shards()
            || need == Need::Forced && holders.len() > geometry.data_shards
            || !self.pool.options.keeps(Safeguard::MoveOnlyToEveryMember)
    }

    /// Sums over the sealed segments that may be emptied now.
    pub fn movable_totals(&self, need: Need) -> Totals {
        match self.only_movable(need) {
            Some(segments) => Totals::over(&segments, self.pool.geometry()),
            None => self.catalog.read(|contents| contents.usage.totals()),
        }
    }

    /// Some of the segments that may be emptied now, and that `is_wanted`. They include the first in an order, as far
    /// as `enough_bytes` of live data.
    pub fn movable_segments(
        &self,
        need: Need,
        order: Order,
        enough_bytes: u64,
        is_wanted: impl Fn(&SegmentUsage) -> bool,
    ) -> Vec<SegmentUsage> {
        let Some(mut segments) = self.only_movable(need) else {
            return self.catalog.read(|contents| contents.usage.find_sparse(order, enough_bytes, is_wanted));
        };
        let full = self.pool.geometry();
        segments.retain(|&segment| order.rank(segment, full).is_some() && is_wanted(&segment));
        segments
    }

    /// The segments that may be emptied now, unless all may.
    fn only_movable(&self, need: Need) -> Option<Vec<SegmentUsage>> {
        if !self.may_move(need) {
            return Some(Vec::new());
        }
        let reachable = self.pool.members.reachable_slots();
        self.catalog.read(|contents| {
            // An older state needs its segments where they are. One that lacks shards is no part of a whole state.
            let is_held_up =
                contents.has_older_state() && (need == Need::Routine || contents.lacks_live_data());
            let usage = |item| if let Item::Segment(id) = item { contents.usage.sealed(id) } else { None };
            is_held_up.then(|| {
                contents.doubtful_items(reachable).filter_map(usage).take(MAX_DOUBTFUL_SEGMENTS).collect()
            })
        })
    }

    /// Whether some member holds an older state, whose segments must stay where they are.
    pub fn is_held_up_by_older_state(&self) -> bool {
        self.catalog.read(|contents| contents.has_older_state())
    }

    /// What rewriting a segment alone would give back.
    pub fn gain_bytes(&self, segment: SegmentUsage) -> u64 {
        segment.gain_bytes(self.pool.geometry())
    }

    pub fn begin_copy(&self, need: Need) -> Copy<'_> {
        Copy { mover: self, need, filling: None, segments: Vec::new(), is_safe: true }
    }

    /// What has been moved with members missing since the pool was last healthy.
    pub(in crate::store) fn forced_bytes(&self, is_healthy: bool) -> u64 {
        if is_healthy {
            self.forced_bytes.store(0, Relaxed);
        }
        self.forced_bytes.load(Relaxed)
    }

    /// Seals a pinned segment, and returns whether it is safe enough to be claimed.
    fn seal(&self, id: SegmentId, segment: &Arc<Unsealed>, need: Need) -> Result<bool> {
        let shards = Shards::encode(&self.pool, id, segment);
        let (layout, (held, established)) = self.pool.quorum.adding_files(|| {
            let (layout, acks) = self.spreader.write(&shards, IfFull::Nowhere)?;
            Result::Ok((layout, self.catalog.seal_pinned(id, layout, &acks)))
        })?;
        let is_safe = self.is_safe(layout.geometry, held, established, need);
        if is_safe && !self.is_safe(layout.geometry, held, established, Need::Routine) {
            if self.forced_bytes.fetch_add(segment.len_bytes() as u64, Relaxed) == 0 {
                log::warn!("the pool is full, so older data is being moved although members are missing");
            }
        } else if !self.pool.members.full_slots().and(layout.homes.slots()).minus(held).is_empty() {
            return Err(Error::NoSpace);
        }
        Ok(is_safe)
    }
}

/// New segments for bytes that are being moved. Those that no transaction has claimed go when it is dropped.
pub struct Copy<'a> {
    mover: &'a Mover,
    need: Need,
    filling: Option<(SegmentId, Arc<Unsealed>)>,
    segments: Vec<SegmentId>,
    is_safe: bool,
}

impl Copy<'_> {
    /// Where in its segment the next byte will go.
    pub fn offset(&self) -> u32 {
        self.filling.as_ref().map_or(0, |(_, segment)| segment.len_bytes() as u32)
    }

    /// Stores bytes right after the previous ones, and says where. Hold no lock.
    pub fn append(&mut self, mut bytes: &[u8]) -> Result<Vec<Span>> {
        let (mover, mut spans) = (self.mover, Vec::new());
        while !bytes.is_empty() {
            let (id, segment) = self.filling.get_or_insert_with(|| {
                let id = mover.writer.new_segment_id();
                self.segments.push(id);
                (id, Arc::new(Unsealed::new(mover.catalog.pin(id))))
            });
            let (offset, capacity_bytes) = (segment.len_bytes(), segment.full.capacity_bytes());
            let (part, rest) = bytes.split_at(bytes.len().min(capacity_bytes - offset));
            segment.write(offset, part);
            spans.push(Span { segment: *id, offset: offset as u32, len: part.len() as u32 });
            bytes = rest;
            if offset + part.len() == capacity_bytes {
                self.finish()?;
            }
        }
        Ok(spans)
    }

    /// Seals the last segment, and returns whether the bytes may be claimed. Hold no lock.
    pub fn finish(&mut self) -> Result<bool> {
        if let Some((id, segment)) = self.filling.take().filter(|_| self.is_safe) {
            // It stays false if sealing fails.
            self.is_safe = false;
            self.is_safe = self.mover.seal(id, &segment, self.need)?;
        }
        Ok(self.is_safe)
    }

    /// Has a transaction count some of the copied bytes as live. The copy must outlive the transaction.
    pub fn claim(&self, transaction: &mut Transaction<'_>, span: Span) {
        assert!(self.is_safe && self.filling.is_none(), "the copy is finished");
        transaction.claim(span);
    }
}

impl Drop for Copy<'_> {
    fn drop(&mut self) {
        self.mover.sweeper.delete_later(self.mover.catalog.unpin(&self.segments));
    }
}
