//! The cleaner empties sparse and short segments, and those of an old shape, by writing their live bytes to new ones.
//!
//! A round moves bytes in file order, so a file's scattered extents join, and to segments that hold no new data.

mod policy;

use std::collections::HashMap;
use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::activity::Activity;
use super::extents::Extents;
use super::metadata::Metadata;
use super::relocator::{Piece, ROUND_PIECES, Relocator, unless_damaged};
use crate::format::SegmentId;
use crate::store::{Result, SegmentUsage};
pub use policy::{Pace, reclaimable_bytes};

/// A round moves this many pieces before it gives way to users, so that it always gains something.
const LEAST_PIECES: usize = 1024;
/// A segment that could not be emptied is tried again after this long, since a member may have returned.
const RETRY_AFTER: Duration = Duration::from_secs(600);

/// Segments that a round tried to empty, each with its live bytes before that round and the time of it.
type Tried = HashMap<SegmentId, (u32, Instant)>;

/// The exclusive right to run the cleaner.
pub struct CleanerGuard<'a> {
    cleaner: &'a Cleaner,
    tried: MutexGuard<'a, Tried>,
}

impl CleanerGuard<'_> {
    /// Cleans for one round. Returns whether there was anything to try.
    pub fn clean(&mut self, pace: Pace) -> Result<bool> {
        let victims = policy::choose(self.cleaner.metadata.store(), pace, self.is_untried());
        self.cleaner.empty(&victims, &mut self.tried, pace)
    }

    /// One round of a reshape. Returns how many bytes it had to write again.
    pub fn reshape(&mut self) -> Result<u64> {
        let victims = self.cleaner.metadata.store().reshaper().choose(self.is_untried());
        let has_tried = self.cleaner.empty(&victims, &mut self.tried, Pace::Busy)?;
        Ok(victims.iter().filter(|_| has_tried).map(|victim| u64::from(victim.live_bytes)).sum())
    }

    fn is_untried(&mut self) -> impl Fn(&SegmentUsage) -> bool {
        let store = self.cleaner.metadata.store();
        self.tried.retain(|&id, (_, when)| when.elapsed() < RETRY_AFTER && store.segment_exists(id));
        |segment| self.tried.get(&segment.id).is_none_or(|last| last.0 != segment.live_bytes)
    }
}

pub struct Cleaner {
    metadata: Arc<Metadata>,
    extents: Arc<Extents>,
    relocator: Arc<Relocator>,
    activity: Arc<Activity>,
    /// Held for the whole of a round.
    tried: Mutex<Tried>,
}

impl Cleaner {
    pub(super) fn new(
        metadata: &Arc<Metadata>,
        extents: &Arc<Extents>,
        relocator: &Arc<Relocator>,
        activity: &Arc<Activity>,
    ) -> Arc<Self> {
        Arc::new(Cleaner {
            metadata: metadata.clone(),
            extents: extents.clone(),
            relocator: relocator.clone(),
            activity: activity.clone(),
            tried: Mutex::default(),
        })
    }

    /// Waits until nobody else is cleaning. Hold no other lock.
    pub fn lock(&self) -> CleanerGuard<'_> {
        CleanerGuard { cleaner: self, tried: self.tried.lock() }
    }

    /// Returns whether there was anything to try.
    fn empty(&self, victims: &[SegmentUsage], tried: &mut Tried, pace: Pace) -> Result<bool> {
        let are_users_busy = self.activity.watch_users();
        let mut pieces = Vec::new();
        let mut searched = Vec::new();
        for victim in victims {
            if pieces.len() >= ROUND_PIECES {
                break;
            }
            unless_damaged(self.find_pieces(victim.id, &mut pieces))?;
            searched.push((victim.id, (victim.live_bytes, Instant::now())));
        }
        pieces.sort_unstable_by_key(|piece| (piece.ino, piece.extent.start));
        let gives_way = |moved| moved >= LEAST_PIECES && pace == Pace::Quiet && are_users_busy();
        let Some(relocated) = self.relocator.relocate(&pieces, pace.need(), gives_way)? else {
            return Ok(false);
        };
        if !relocated.was_cut_short {
            tried.extend(searched);
        }
        Ok(!victims.is_empty())
    }

    fn find_pieces(&self, segment: SegmentId, pieces: &mut Vec<Piece>) -> Result<()> {
        self.extents.visit_live(segment, |ino, extent| {
            pieces.extend(Piece::all_of(ino, extent));
            if pieces.len() < ROUND_PIECES { Continue(()) } else { Break(()) }
        })
    }
}
