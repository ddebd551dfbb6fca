//! Empties segments by writing their live bytes anew.
//!
//! The bytes of a round go out in file order, so a file's scattered extents join. Each move is an
//! overwrite with the same bytes, made only if the file still has them at the address they were read from.
//! The store deletes a segment once nothing in it is live, so a mistake here can keep one but not lose one.

use std::collections::HashMap;
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::edit::Edit;
use super::policy::{self, Pace};
use super::record::Extent;
use super::{Fs, Ino};
use crate::store::{Error, Result, SegmentId, Span};

/// The most that one transaction moves.
const PIECE_BYTES: u64 = 1 << 20;
/// The most that is held in memory.
const BATCH_BYTES: usize = 32 << 20;
/// A round that finds more leaves them to the next.
const ROUND_PIECES: usize = 1 << 17;
/// A round moves this many before it gives way to users, so that it always gains something.
const LEAST_PIECES: usize = 1024;
/// Reading through this many dead bytes costs less than another call.
const READ_GAP_BYTES: u32 = 64 << 10;
const READ_BYTES: u32 = 4 << 20;
/// Damage may pass, as when a member returns.
const RETRY_AFTER: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Cleaner {
    /// Segments that a round failed to empty, with their live bytes before it.
    tried: HashMap<SegmentId, (u32, Instant)>,
}

#[derive(Clone, Copy)]
struct Piece {
    ino: Ino,
    extent: Extent,
}

impl Fs {
    /// Cleans for one round. Returns whether there was anything to try.
    pub(super) fn clean(&self, cleaner: &mut Cleaner, pace: Pace) -> Result<bool> {
        let (store, are_users_busy) = (self.store(), self.upkeep.watch_users());
        cleaner.tried.retain(|&id, (_, when)| when.elapsed() < RETRY_AFTER && store.segment_exists(id));
        let mut segments = store.segments();
        segments.retain(|segment| {
            cleaner.tried.get(&segment.id).is_none_or(|tried| tried.0 != segment.live_bytes)
        });
        let victims = policy::choose(store, segments, pace);
        let mut pieces = Vec::new();
        let mut searched = Vec::new();
        for victim in &victims {
            if pieces.len() >= ROUND_PIECES {
                break;
            }
            unless_damaged(self.find_pieces(victim.id, &mut pieces))?;
            searched.push((victim.id, (victim.live_bytes, Instant::now())));
        }
        pieces.sort_unstable_by_key(|piece| (piece.ino, piece.extent.start));
        let mut batch_bytes = 0;
        for batch in pieces.split_inclusive(|piece| {
            batch_bytes = batch_bytes % BATCH_BYTES + piece.extent.span.len as usize;
            batch_bytes >= BATCH_BYTES
        }) {
            if !self.move_batch(batch, || pace == Pace::Quiet && are_users_busy())? {
                return Ok(true);
            }
        }
        cleaner.tried.extend(searched);
        Ok(!victims.is_empty())
    }

    fn find_pieces(&self, segment: SegmentId, pieces: &mut Vec<Piece>) -> Result<()> {
        self.visit_live(segment, |ino, extent| {
            let parts = extent.range().step_by(PIECE_BYTES as usize).map(|start| start..start + PIECE_BYTES);
            pieces.extend(parts.filter_map(|part| extent.clip(&part)).map(|extent| Piece { ino, extent }));
            if pieces.len() < ROUND_PIECES { Continue(()) } else { Break(()) }
        })
    }

    /// Returns false if it stopped early.
    fn move_batch(&self, pieces: &[Piece], should_stop: impl Fn() -> bool) -> Result<bool> {
        let mut buffer = Vec::with_capacity(pieces.iter().map(|piece| piece.extent.span.len as usize).sum());
        let places = self.read_pieces(pieces, &mut buffer)?;
        for (moved, (piece, place)) in pieces.iter().zip(places).enumerate() {
            if moved >= LEAST_PIECES && should_stop() {
                return Ok(false);
            }
            if let Some(place) = place {
                unless_damaged(self.move_piece(piece, &buffer[place]))?;
            }
        }
        Ok(true)
    }

    /// Reads in address order, and returns where in `buffer` each piece is, if it could be read.
    fn read_pieces(&self, pieces: &[Piece], buffer: &mut Vec<u8>) -> Result<Vec<Option<Range<usize>>>> {
        let mut spans: Vec<(Span, usize)> = pieces.iter().map(|piece| piece.extent.span).zip(0..).collect();
        spans.sort_unstable_by_key(|(span, _)| (span.segment, span.offset));
        let are_near = |(a, _): &(Span, usize), (b, _): &(Span, usize)| {
            (a.segment, a.offset / READ_BYTES) == (b.segment, b.offset / READ_BYTES)
                && (b.offset - a.offset).saturating_sub(a.len) <= READ_GAP_BYTES
        };
        let mut places = vec![None; pieces.len()];
        let mut scratch = Vec::new();
        let mut read = |group: &[(Span, usize)]| {
            let first = group[0].0;
            let len = group.iter().map(|(span, _)| span.offset - first.offset + span.len).fold(0, u32::max);
            scratch.resize(len as usize, 0);
            let is_read = unless_damaged(self.store().read(Span { len, ..first }, &mut scratch))?;
            for &(span, piece) in group.iter().filter(|_| is_read) {
                places[piece] = Some(buffer.len()..buffer.len() + span.len as usize);
                buffer.extend_from_slice(
                    &scratch[(span.offset - first.offset) as usize..][..span.len as usize],
                );
            }
            Result::Ok(is_read)
        };
        for group in spans.chunk_by(are_near) {
            // The damage may be in the dead bytes between them.
            if !read(group)? && group.len() > 1 {
                group.chunks(1).try_for_each(|alone| read(alone).map(drop))?;
            }
        }
        Ok(places)
    }

    /// Moves whatever parts of a piece are still live.
    fn move_piece(&self, Piece { ino, extent }: &Piece, data: &[u8]) -> Result<()> {
        self.index.wait_for_room()?;
        let _locked = self.locks.write([*ino]);
        let displaced = self.displaced(*ino, extent.range(), u64::MAX)?;
        if displaced.is_all_of(extent) {
            return self.place(Edit::default(), *ino, &displaced, data);
        }
        let extents = self.extents(*ino, &extent.range(), usize::MAX)?;
        for part in extents
            .iter()
            .filter(|part| part.lines_up_with(extent))
            .filter_map(|part| part.clip(&extent.range()))
        {
            let data = &data[(part.start - extent.start) as usize..][..part.span.len as usize];
            self.place(Edit::default(), *ino, &self.displaced(*ino, part.range(), u64::MAX)?, data)?;
        }
        Ok(())
    }
}

/// Whether a step succeeded. What is damaged stays where it is, and what is freed needs no moving.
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
