//! Moving live bytes of files to new segments, for the cleaner and for defragmenting.
//!
//! The files are pointed at the copy only once the store says that it is as safe as the original, and only for the parts
//! that were not overwritten meanwhile. The store deletes a segment once nothing in it is live, so a mistake here can
//! keep a segment but not lose one.

use std::ops::Range;
use std::sync::Arc;

use super::Ino;
use super::extents::Extents;
use super::inodes::Inodes;
use super::metadata::{Edit, Metadata};
use crate::format::Span;
use crate::format::fs::Extent;
use crate::store::{Copy, Error, Need, Result, Sequel};

/// The most pieces that a caller should move at a time.
pub const ROUND_PIECES: usize = 1 << 17;
/// The most that one transaction moves.
const PIECE_BYTES: u64 = 1 << 20;
/// The most that is held in memory.
const BATCH_BYTES: usize = 32 << 20;
/// Reading through this many dead bytes costs less than another call.
const READ_GAP_BYTES: u32 = 64 << 10;
/// Pieces are read together only if they start in the same aligned range of this size.
const READ_BYTES: u32 = 4 << 20;
/// Reads of at most [`READ_GAP_BYTES`] are asked for this many at a time.
const SMALL_READS_AT_ONCE: usize = 256;

/// Part of a live extent, of at most [`PIECE_BYTES`].
#[derive(Clone, Copy)]
pub struct Piece {
    pub ino: Ino,
    pub extent: Extent,
}

impl Piece {
    pub fn all_of(ino: Ino, extent: Extent) -> impl Iterator<Item = Piece> {
        let parts = extent.range().step_by(PIECE_BYTES as usize).map(|start| start..start + PIECE_BYTES);
        parts.filter_map(move |part| extent.clip(&part)).map(move |extent| Piece { ino, extent })
    }
}

/// Some of a piece's bytes, and their copy.
struct Move {
    ino: Ino,
    from: Extent,
    to: Extent,
}

#[derive(Default)]
pub struct Relocated {
    /// The caller had it stop before the last piece.
    pub was_cut_short: bool,
    pub moved_bytes: u64,
    /// The files with pieces that could not be read, and so stay where they are.
    pub damaged: Vec<Ino>,
}

pub struct Relocator {
    metadata: Arc<Metadata>,
    inodes: Arc<Inodes>,
    extents: Arc<Extents>,
}

impl Relocator {
    pub(super) fn new(metadata: &Arc<Metadata>, inodes: &Arc<Inodes>, extents: &Arc<Extents>) -> Arc<Self> {
        Arc::new(Relocator { metadata: metadata.clone(), inodes: inodes.clone(), extents: extents.clone() })
    }

    /// Moves the pieces, in their order, until `should_stop` says so of the number that are copied. `None` if nothing was
    /// moved, because members went away. Hold no inode lock.
    pub fn relocate(
        &self,
        pieces: &[Piece],
        need: Need,
        should_stop: impl Fn(usize) -> bool,
    ) -> Result<Option<Relocated>> {
        let (mut copy, mut moves, mut batch_bytes) =
            (self.metadata.store().mover().begin_copy(need), Vec::new(), 0);
        let mut outcome = Relocated::default();
        for batch in pieces.split_inclusive(|piece| {
            batch_bytes = batch_bytes % BATCH_BYTES + piece.extent.span.len as usize;
            batch_bytes >= BATCH_BYTES
        }) {
            outcome.was_cut_short = should_stop(moves.len());
            if outcome.was_cut_short {
                break;
            }
            outcome.damaged.extend(self.copy_batch(batch, &mut copy, &mut moves)?);
        }
        if !copy.finish()? {
            return Ok(None);
        }
        for next in &moves {
            match unless_damaged(self.switch_to_copy(next, &copy))? {
                true => outcome.moved_bytes += u64::from(next.to.span.len),
                false => outcome.damaged.push(next.ino),
            }
        }
        outcome.damaged.sort_unstable();
        outcome.damaged.dedup();
        Ok(Some(outcome))
    }

    /// Returns the files of the pieces that are damaged.
    fn copy_batch(&self, pieces: &[Piece], copy: &mut Copy<'_>, moves: &mut Vec<Move>) -> Result<Vec<Ino>> {
        let mut buffer = Vec::with_capacity(pieces.iter().map(|piece| piece.extent.span.len as usize).sum());
        let positions = self.read_pieces(pieces, &mut buffer)?;
        let mut damaged = Vec::new();
        for (&Piece { ino, extent: from }, position) in pieces.iter().zip(positions) {
            let Some(position) = position else {
                // One whose segment is gone has been overwritten.
                damaged.extend(self.metadata.store().segment_exists(from.span.segment).then_some(ino));
                continue;
            };
            copy.append(self.extents.padding(copy.offset(), &from.range()))?;
            let mut start = from.start;
            for span in copy.append(&buffer[position])? {
                let to = Extent { start, span };
                moves.push(Move { ino, from, to });
                start = to.end();
            }
        }
        Ok(damaged)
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
        let whole = |group: &[(Span, usize)]| {
            let first = group[0].0;
            let len = group.iter().map(|(span, _)| span.offset - first.offset + span.len).fold(0, u32::max);
            Span { len, ..first }
        };
        let mut read = |group: &[(Span, usize)]| {
            let first = whole(group);
            scratch.resize(first.len as usize, 0);
            let is_read = unless_damaged(self.metadata.store().read(first, &mut scratch))?;
            for &(span, piece) in group.iter().filter(|_| is_read) {
                positions[piece] = Some(buffer.len()..buffer.len() + span.len as usize);
                buffer.extend_from_slice(
                    &scratch[(span.offset - first.offset) as usize..][..span.len as usize],
                );
            }
            Result::Ok(is_read)
        };
        for groups in spans.chunk_by(are_near).collect::<Vec<_>>().chunks(SMALL_READS_AT_ONCE) {
            let small = groups.iter().map(|group| whole(group)).filter(|span| span.len <= READ_GAP_BYTES);
            self.metadata.store().read_ahead(&small.collect::<Vec<_>>(), Sequel::Unknown);
            for group in groups {
                // Try each piece alone, since the damage may be in the dead bytes between them.
                if !read(group)? && group.len() > 1 {
                    group.chunks(1).try_for_each(|alone| read(alone).map(drop))?;
                }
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
pub fn unless_damaged(outcome: Result<()>) -> Result<bool> {
    match outcome {
        Ok(()) => Ok(true),
        Err(error @ (Error::Freed | Error::Unreadable(_) | Error::Corrupt(_))) => {
            log::debug!("some bytes stay where they are: {error}");
            Ok(false)
        }
        Err(error) => Err(error),
    }
}
