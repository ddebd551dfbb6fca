//! Sealing: encoding a closed segment and writing its shards.
//!
//! A segment leaves memory only once it is as safe as its bytes were promised to be. Every home online holds
//! its shard durably. A home that is full, or that was there when bytes were synced and is away now, has spares
//! of its shard on others. Whoever needs a segment sealed seals it, or waits for the thread that is doing so; a
//! failure leaves it in memory for another try.

use std::sync::Arc;

use super::Spreader;
use super::encode::{Shards, geometry_of};
use super::lanes::{LANES, MAX_OWN_SEGMENT_BYTES};
use super::spread::IfFull;
use crate::error::{Error, Result};
use crate::format::{Homes, MAX_SEGMENT_BYTES, SegmentId, Slot, SlotSet};
use crate::member::Patience;
use crate::pool::{Ack, Pool, Safeguard, slots_of};
use crate::store::catalog::{Catalog, Obsolete};
use crate::store::space::Ballast;
use crate::store::sweep::Sweeper;
use crate::store::unsealed::Unsealed;

/// Writers wait while more than this is closed but not sealed, or more than two segments if that is less.
const MAX_CLOSED_BYTES: usize = 96 << 20;
/// They also wait while those and the open segments take more than this, and more than one is closed.
const MAX_HELD_BYTES: usize = 160 << 20;
const MAX_CLOSED_SEGMENTS: usize = 32;

pub struct Sealer {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    spreader: Arc<Spreader>,
    ballast: Arc<Ballast>,
    sweeper: Arc<Sweeper>,
}

impl Sealer {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        spreader: &Arc<Spreader>,
        ballast: &Arc<Ballast>,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            spreader: spreader.clone(),
            ballast: ballast.clone(),
            sweeper: sweeper.clone(),
        }
    }

    /// Seals one closed segment with anything live that nobody else is sealing. Returns whether there was one.
    pub fn step(&self) -> Result<bool> {
        if self.catalog.should_avoid_frames() {
            return Ok(false);
        }
        let waiting = self.catalog.read(|contents| {
            let is_live = |id| contents.usage.counts(id).is_some_and(|counts| counts.live_bytes > 0);
            let mut unsealed = contents.usage.all_unsealed();
            let found = unsealed
                .find(|(id, segment)| segment.is_closed() && !segment.is_being_sealed() && is_live(*id));
            found.map(|(id, segment)| (id, segment.clone()))
        });
        let Some((id, segment)) = waiting else { return Ok(false) };
        segment.try_seal_with(|| self.write_shards(id, &segment)).map(|()| true)
    }

    /// Returns once a closed segment is sealed, or gone.
    pub(super) fn seal(&self, id: SegmentId) -> Result<()> {
        self.unsealed(id).map_or(Ok(()), |segment| segment.seal_with(|| self.write_shards(id, &segment)))
    }

    /// Tries again the segments that found no room. What finds none again stays marked so, which keeps new data out.
    pub fn retry_refused(&self) {
        let refused: Vec<_> = self.catalog.read(|contents| {
            contents
                .usage
                .all_unsealed()
                .filter(|(_, segment)| segment.was_refused())
                .map(|(id, _)| id)
                .collect()
        });
        if let Err(error) = refused.into_iter().try_for_each(|id| self.seal(id)) {
            log::debug!("a segment still cannot be sealed: {error}");
        }
    }

    /// More than the segments in memory can ever add up to.
    pub fn max_unsealed_bytes(&self) -> usize {
        2 * (MAX_CLOSED_BYTES + 2 * self.max_segment_bytes() + LANES * MAX_OWN_SEGMENT_BYTES)
    }

    /// The most that one segment in memory can hold.
    pub fn max_segment_bytes(&self) -> usize {
        let membership = self.pool.members.membership();
        if membership.reshaping.is_some() {
            MAX_SEGMENT_BYTES as usize
        } else {
            membership.full.capacity_bytes()
        }
    }

    /// Seals the oldest segments until few enough are in memory.
    pub(super) fn catch_up(&self) -> Result<()> {
        let limit_bytes = MAX_CLOSED_BYTES.min(2 * self.pool.geometry().capacity_bytes());
        loop {
            let (mut oldest, mut closed_bytes, mut memory_bytes, mut open_bytes, mut count) =
                (None, 0, 0, 0, 0);
            self.catalog.read(|contents| {
                for (id, segment) in contents.usage.all_unsealed() {
                    if segment.is_closed() {
                        (closed_bytes, count) = (closed_bytes + segment.len_bytes(), count + 1);
                        memory_bytes += segment.memory_bytes();
                        oldest.get_or_insert(id);
                    } else {
                        open_bytes += segment.full.capacity_bytes();
                    }
                }
            });
            let is_too_much = closed_bytes > limit_bytes
                || count >= MAX_CLOSED_SEGMENTS
                || count > 1 && closed_bytes + open_bytes > MAX_HELD_BYTES;
            let Some(oldest) = oldest.filter(|_| is_too_much) else { return Ok(()) };
            let counted_bytes = if count <= 2 * MAX_CLOSED_SEGMENTS { closed_bytes } else { memory_bytes };
            let is_bearable = counted_bytes <= self.max_unsealed_bytes() / 2;
            match self.seal(oldest) {
                // No more data is admitted now, and deleting files must go on. One write can close many tiny segments.
                Err(Error::NoSpace) if is_bearable => return Ok(()),
                sealed => sealed?,
            }
        }
    }

    fn unsealed(&self, id: SegmentId) -> Option<Arc<Unsealed>> {
        self.catalog.read(|contents| contents.usage.unsealed(id).cloned())
    }

    fn write_shards(&self, id: SegmentId, segment: &Arc<Unsealed>) -> Result<()> {
        if self.unsealed(id).is_none() {
            return Ok(());
        }
        let quorum = &self.pool.quorum;
        quorum.wait()?;
        let layout =
            self.spreader.place(id, geometry_of(&self.pool, segment), SlotSet::EMPTY, SlotSet::EMPTY);
        let is_starved = !self.spreader.are_enough(layout, self.pool.members.writable_slots())
            && !self.pool.members.full_slots().is_empty();
        // Data in the journal holds up every checkpoint, and so deleting files, until it is sealed.
        if is_starved && !(segment.journaled_bytes() > 0 && self.ballast.holds_segment(layout)) {
            return Err(Error::NoSpace);
        }
        let shards = Shards::encode(&self.pool, id, segment);
        quorum.adding_files(|| {
            let written =
                self.spreader.write(&shards, if is_starved { IfFull::InBallast } else { IfFull::Nowhere });
            let spared = written.and_then(|(layout, acks)| {
                self.write_all_spares(&shards, layout.homes, segment, &acks).map(|()| (layout, acks))
            });
            match spared {
                Ok((layout, acks)) if self.catalog.seal(id, layout, &acks) => {}
                Err(error) if self.unsealed(id).is_some() => return Err(error),
                // The segment was freed meanwhile.
                _ => self.sweeper.delete_later(Obsolete::files(
                    (0..shards.geometry.shards()).map(|shard| shards.name(shard)),
                )),
            }
            Ok(())
        })
    }

    /// Writes spares for the members that should have a shard, and are not among the `acks`.
    fn write_all_spares(
        &self,
        shards: &Shards,
        homes: Homes,
        segment: &Unsealed,
        acks: &[Ack],
    ) -> Result<()> {
        let counted_on =
            if self.pool.options.keeps(Safeguard::SpareShards) { segment.present() } else { SlotSet::EMPTY };
        let held = self.pool.members.holders(acks);
        let lacking = counted_on.minus(held.and(self.catalog.established())).or(self
            .pool
            .members
            .full_slots()
            .minus(held));
        homes
            .shards_on(lacking)
            .iter()
            .try_for_each(|shard| self.write_spares(shards, shard, homes.slot(shard)))
    }

    /// Puts one member's shard on as many others as a frame would be on.
    fn write_spares(&self, shards: &Shards, shard: usize, home: Slot) -> Result<()> {
        let (quorum, mut acks, mut tried) = (&self.pool.quorum, Vec::new(), SlotSet::EMPTY);
        loop {
            quorum.wait()?;
            let mut members = self.catalog.mirror_members();
            members.retain(|member| member.slot != home);
            let wanted =
                quorum.journal_copies(members.len()).saturating_sub(self.pool.members.holders(&acks).len());
            if wanted == 0 {
                return Ok(());
            }
            members.retain(|member| !tried.contains(member.slot.index()) && !member.is_full());
            if members.len() < wanted {
                return Err(quorum.too_few_copies());
            }
            members.sort_by_key(|member| member.queue.is_avoided());
            members.truncate(wanted);
            tried = tried.or(slots_of(&members));
            acks.extend(quorum.write_on(&members, Patience::Unhurried, shards.as_spare(shard)).acks);
            self.catalog.add_spares(shards.name(shard), &acks);
        }
    }
}
