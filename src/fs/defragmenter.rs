//! Putting files in one piece again. Nothing that a user can see changes, times included.
//!
//! A file is judged a *window* at a time, and a window whose bytes are scattered is moved as the cleaner would move it.
//! So a second run finds nothing to do, and a run needs little free room.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::activity::Activity;
use super::cleaner::{Cleaner, CleanerGuard, Pace};
use super::extents::{CELL_BYTES, Extents};
use super::inodes::Inodes;
use super::metadata::Metadata;
use super::relocator::{Piece, ROUND_PIECES, Relocator, unless_damaged};
use super::{Ino, Kind};
use crate::error::Refusal;
use crate::format::fs::Extent;
use crate::store::{Error, Need, Result};

/// A hard disk's seek costs little beside reading this much.
const MAX_WINDOW_BYTES: u64 = 16 << 20;
/// One step moves about this many segments' worth, and looks at no more windows than this.
const STEP_SEGMENTS: u64 = 2;
const STEP_WINDOWS: usize = 4096;
const MAX_CLEANING_ROUNDS: usize = 64;

/// What one step did.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Defragmented {
    /// How many of the files are finished, and where to go on in the next.
    pub done_files: usize,
    pub offset: u64,
    pub moved_bytes: u64,
    /// The positions in the list of the files with bytes that could not be read, and stay where they are.
    pub damaged: Vec<usize>,
}

pub struct Defragmenter {
    metadata: Arc<Metadata>,
    inodes: Arc<Inodes>,
    extents: Arc<Extents>,
    relocator: Arc<Relocator>,
    cleaner: Arc<Cleaner>,
    activity: Arc<Activity>,
}

impl Defragmenter {
    pub(super) fn new(
        metadata: &Arc<Metadata>,
        inodes: &Arc<Inodes>,
        extents: &Arc<Extents>,
        relocator: &Arc<Relocator>,
        cleaner: &Arc<Cleaner>,
        activity: &Arc<Activity>,
    ) -> Self {
        Defragmenter {
            metadata: metadata.clone(),
            inodes: inodes.clone(),
            extents: extents.clone(),
            relocator: relocator.clone(),
            cleaner: cleaner.clone(),
            activity: activity.clone(),
        }
    }

    /// Does some of the work on `files`, from `offset` in the first. What is no file, or is gone, is passed over.
    pub fn step(&self, files: &[Ino], offset: u64) -> Result<Defragmented> {
        let (store, mut cleaner) = (self.metadata.store(), self.cleaner.lock());
        if self.metadata.is_read_only() {
            return Err(Error::ReadOnly);
        }
        let (mut step, mut pieces, mut bytes) =
            (Defragmented { offset, ..Defragmented::default() }, Vec::new(), 0);
        let limit_bytes = (STEP_SEGMENTS * store.segment_bytes()).min(store.space().free_bytes / 2).max(1);
        for _ in 0..STEP_WINDOWS {
            let Some(&ino) = files.get(step.done_files) else { break };
            let mut window = Vec::new();
            if !unless_damaged(self.find_window(ino, step.offset, &mut window))? {
                step.damaged.push(step.done_files);
                window.clear();
            }
            match window.last() {
                Some(last) => step.offset = last.end(),
                None => (step.done_files, step.offset) = (step.done_files + 1, 0),
            }
            if !window.is_sorted_by(|a, b| self.are_together(a, b)) {
                bytes += window.iter().map(|extent| u64::from(extent.span.len)).sum::<u64>();
                pieces.extend(window.into_iter().flat_map(|extent| Piece::all_of(ino, extent)));
            }
            if bytes >= limit_bytes || pieces.len() >= ROUND_PIECES {
                break;
            }
        }
        if pieces.is_empty() {
            return Ok(step);
        }
        self.require_every_member()?;
        if self.make_room(&mut cleaner, bytes)? {
            // The cleaner may have moved the very bytes that were chosen.
            return Ok(Defragmented { offset, ..Defragmented::default() });
        }
        // That keeps the cleaner off the old segments, which the next steps will empty further.
        self.activity.note_work(bytes as usize);
        let relocated = self.relocator.relocate(&pieces, Need::Routine, |_| false)?;
        let relocated = relocated.ok_or(Refusal::UnsafeToMove)?;
        step.damaged
            .extend(relocated.damaged.iter().filter_map(|ino| files.iter().position(|file| file == ino)));
        Ok(Defragmented { moved_bytes: relocated.moved_bytes, ..step })
    }

    fn require_every_member(&self) -> Result<()> {
        let mover = self.metadata.store().mover();
        let is_safe = mover.may_move(Need::Routine) && !mover.is_held_up_by_older_state();
        if is_safe { Ok(()) } else { Err(Refusal::UnsafeToMove.into()) }
    }

    /// Returns whether it had to clean.
    fn make_room(&self, cleaner: &mut CleanerGuard<'_>, bytes: u64) -> Result<bool> {
        let store = self.metadata.store();
        for round in 0..MAX_CLEANING_ROUNDS {
            if store.space().free_bytes < bytes {
                store.reclaim()?;
            }
            if store.space().free_bytes >= bytes {
                return Ok(round > 0);
            }
            if !cleaner.clean(Pace::Eager)? {
                break;
            }
        }
        self.require_every_member()?;
        Err(Refusal::NoRoomToDefragment { room_bytes: store.space().free_bytes, needed_bytes: bytes }.into())
    }

    fn window_bytes(&self) -> u64 {
        self.metadata.store().segment_bytes().min(MAX_WINDOW_BYTES)
    }

    /// Finds the extents from `offset` on in the first window that has any.
    fn find_window(&self, ino: Ino, offset: u64, window: &mut Vec<Extent>) -> Result<()> {
        let _locked = self.inodes.lock_shared(ino);
        let Some(inode) = self.inodes.find(ino)?.filter(|inode| inode.kind == Kind::File) else {
            return Ok(());
        };
        let window_bytes = self.window_bytes();
        self.extents.visit_data(&inode, &(offset.min(inode.size)..inode.size), |extent| {
            let end = (window.first().unwrap_or(&extent).start + 1).next_multiple_of(window_bytes);
            window.extend(extent.clip(&(0..end)));
            if extent.end() < end && window.len() < ROUND_PIECES { Continue(()) } else { Break(()) }
        })
    }

    /// Whether `b` is stored after `a` with no more than padding between, or begins a segment because a long one was full.
    fn are_together(&self, a: &Extent, b: &Extent) -> bool {
        let is_padding = |gap: Option<u32>| gap.is_some_and(|gap| (gap as usize) < CELL_BYTES);
        let end = a.span.offset + a.span.len;
        if a.span.segment == b.span.segment {
            return is_padding(b.span.offset.checked_sub(end));
        }
        is_padding(Some(b.span.offset)) && u64::from(end) + CELL_BYTES as u64 > self.window_bytes()
    }
}
