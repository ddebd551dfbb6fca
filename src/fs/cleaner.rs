//! The cleaner empties sparse and short segments, and those of an old shape, by writing their live bytes to new ones.
//!
//! A round copies bytes in file order, so a file's scattered extents join. It points the files at the copy only
//! once the store says that the copy is as safe as the original, and only for the parts that were not
//! overwritten meanwhile. The store deletes a segment once nothing in it is live, so a mistake here can keep a
//! segment but not lose one.

mod policy;

use std::collections::HashMap;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};

use super::Ino;
use super::activity::Activity;
use super::extents::Extents;
use super::inodes::Inodes;
use super::metadata::{Edit, Metadata};
use crate::format::fs::Extent;
use crate::format::{SegmentId, Span};
use crate::store::{Copy, Error, Result, SegmentUsage};
pub use policy::{Pace, reclaimable_bytes};

/// The most that one transaction moves.
const PIECE_BYTES: u64 = 1 << 20;
/// The most that is held in memory.
const BATCH_BYTES: usize = 32 << 20;
/// The most pieces in one round. The rest are left for the next.
const ROUND_PIECES: usize = 1 << 17;
/// A round moves this many pieces before it gives way to users, so that it always gains something.
const LEAST_PIECES: usize = 1024;
/// Reading through this many dead bytes costs less than another call.
const READ_GAP_BYTES: u32 = 64 << 10;
/// Pieces are read together only if they start in the same aligned range of this size.
const READ_BYTES: u32 = 4 << 20;
/// A segment that could not be emptied is tried again after this long, since a member may have returned.
const RETRY_AFTER: Duration = Duration::from_secs(600);

/// Segments that a round tried to empty, each with its live bytes before that round and the time of it.
type Tried = HashMap<SegmentId, (u32, Instant)>;

/// Part of a live extent, of at most [`PIECE_BYTES`].
#[derive(Clone, Copy)]
struct Piece {
    ino: Ino,
    extent: Extent,
}

/// Some of a piece's bytes, and their copy.
struct Move {
    ino: Ino,
    from: Extent,
    to: Extent,
}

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
    inodes: Arc<Inodes>,
    extents: Arc<Extents>,
    activity: Arc<Activity>,
    /// Held for the whole of a round.
    tried: Mutex<Tried>,
}

impl Cleaner {
    pub(super) fn new(
        metadata: &Arc<Metadata>,
        inodes: &Arc<Inodes>,
        extents: &Arc<Extents>,
        activity: &Arc<Activity>,
    ) -> Arc<Self> {
        Arc::new(Cleaner {
            metadata: metadata.clone(),
            inodes: inodes.clone(),
            extents: extents.clone(),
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
        let (store, are_users_busy) = (self.metadata.store(), self.activity.watch_users());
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
        let (mut copy, mut moves, mut batch_bytes) = (store.mover().begin_copy(pace.need()), Vec::new(), 0);
        let mut is_finished = true;
        for batch in pieces.split_inclusive(|piece| {
            batch_bytes = batch_bytes % BATCH_BYTES + piece.extent.span.len as usize;
            batch_bytes >= BATCH_BYTES
        }) {
            is_finished = moves.len() < LEAST_PIECES || pace != Pace::Quiet || !are_users_busy();
            if !is_finished {
                break;
            }
            self.copy_batch(batch, &mut copy, &mut moves)?;
        }
        // The copy is unusable if members went away meanwhile.
        if !copy.finish()? {
            return Ok(false);
        }
        moves.iter().try_for_each(|next| unless_damaged(self.switch_to_copy(next, &copy)).map(drop))?;
        if is_finished {
            tried.extend(searched);
        }
        Ok(!victims.is_empty())
    }

    fn find_pieces(&self, segment: SegmentId, pieces: &mut Vec<Piece>) -> Result<()> {
        self.extents.visit_live(segment, |ino, extent| {
            let parts = extent.range().step_by(PIECE_BYTES as usize).map(|start| start..start + PIECE_BYTES);
            pieces.extend(parts.filter_map(|part| extent.clip(&part)).map(|extent| Piece { ino, extent }));
            if pieces.len() < ROUND_PIECES { Continue(()) } else { Break(()) }
        })
    }

    fn copy_batch(&self, pieces: &[Piece], copy: &mut Copy<'_>, moves: &mut Vec<Move>) -> Result<()> {
        let mut buffer = Vec::with_capacity(pieces.iter().map(|piece| piece.extent.span.len as usize).sum());
        let positions = self.read_pieces(pieces, &mut buffer)?;
        for (&Piece { ino, extent: from }, position) in pieces.iter().zip(positions) {
            let Some(position) = position else { continue };
            copy.append(self.extents.padding(copy.offset(), &from.range()))?;
            let mut start = from.start;
            for span in copy.append(&buffer[position])? {
                let to = Extent { start, span };
                moves.push(Move { ino, from, to });
                start = to.end();
            }
        }
        Ok(())
    }

    /// Reads in address order, and returns where in `buffer` each piece is, if it could be read.
    fn read_pieces(&self, pieces: &[Piece], buffer: &mut Vec<u8>) -> Result<Vec<Option<Range<usize>>>> {
        let mut spans: Vec<(Span, usize)> = pieces.iter().map(|piece| piece.extent.span).zip(0..).collect();
        spans.sort_unstable_by_key(|(span, _)| (span.segment, span.offset));
        let are_near = |(a, _): &(Span, usize), (b, _): &(Span, usize)| {
            (a.segment, a.offset / READ_BYTES) == (b.segment, b.offset / READ_BYTES)
                && (b.offset - a.offset).saturating_sub(a.len) <= READ_GAP_BYTES
        };
        let mut positions = vec![None; pieces.len()];
        let mut scratch = Vec::new();
        let mut read = |group: &[(Span, usize)]| {
            let first = group[0].0;
            let len = group.iter().map(|(span, _)| span.offset - first.offset + span.len).fold(0, u32::max);
            scratch.resize(len as usize, 0);
            let is_read = unless_damaged(self.metadata.store().read(Span { len, ..first }, &mut scratch))?;
            for &(span, piece) in group.iter().filter(|_| is_read) {
                positions[piece] = Some(buffer.len()..buffer.len() + span.len as usize);
                buffer.extend_from_slice(
                    &scratch[(span.offset - first.offset) as usize..][..span.len as usize],
                );
            }
            Result::Ok(is_read)
        };
        for group in spans.chunk_by(are_near) {
            // Try each piece alone, since the damage may be in the dead bytes between them.
            if !read(group)? && group.len() > 1 {
                group.chunks(1).try_for_each(|alone| read(alone).map(drop))?;
            }
        }
        Ok(positions)
    }

    /// Points a file at the copy, for whatever parts of it are still where they were read from.
    fn switch_to_copy(&self, Move { ino, from, to }: &Move, copy: &Copy<'_>) -> Result<()> {
        self.metadata.wait_for_room()?;
        let _locked = self.inodes.lock([*ino]);
        let extents = self.extents.overlapping(*ino, &to.range(), usize::MAX)?;
        for part in
            extents.iter().filter(|part| part.lines_up_with(from)).filter_map(|part| to.clip(&part.range()))
        {
            let displaced = self.extents.displaced(*ino, part.range(), u64::MAX)?;
            let mut transaction = self.metadata.begin()?.for_housekeeping();
            copy.claim(&mut transaction, part.span);
            self.extents.point_at(transaction, Edit::default(), *ino, &displaced, &[part.span]);
        }
        Ok(())
    }
}

/// Whether a step succeeded. Damaged bytes stay where they are and freed ones need no moving, so
/// neither is an error.
fn unless_damaged(outcome: Result<()>) -> Result<bool> {
    match outcome {
        Ok(()) => Ok(true),
        Err(error @ (Error::Freed | Error::Unreadable(_) | Error::Corrupt(_))) => {
            log::debug!("the cleaner leaves some bytes in place: {error}");
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
