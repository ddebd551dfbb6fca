//! The reverse map, from a segment to the files that have bytes in it.
//!
//! Each run of bytes that is appended for one file gets an owner record, and the run lasts until the next
//! record. The records are hints: overwriting and deleting leave them alone, and only the file's extents say
//! what is still live. They are removed once their segment is gone. Each segment that has any also has a mark
//! in a separate table, so that such segments can be listed without reading the records.
//!
//! The store says which segments it frees. The marks are searched only for those that it cannot name: once after
//! each mount, and again if it freed too many at once or a removal failed.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use parking_lot::Mutex;

use super::Ino;
use super::metadata::{Edit, Metadata, STEP_KEYS};
use crate::format::fs::key::{self, Parsed};
use crate::format::fs::{Extent, Owner};
use crate::format::index::Key;
use crate::format::{SegmentId, Span};
use crate::store::{self, Freed};

/// One sweep searches no more marks than this, so that neither the cleaner nor a writer waits long for it.
const MARKS_PER_SWEEP: usize = 1 << 14;

/// A search of all the marks for segments that are gone.
struct Search {
    /// Empty if none is under way.
    marks_left: Range<Key>,
    is_another_due: bool,
}

pub struct Owners {
    metadata: Arc<Metadata>,
    /// The last segment that got an owner record. Changed only inside a transaction.
    marked_segment: Mutex<Option<SegmentId>>,
    /// Held for the whole of a sweep.
    search: Mutex<Search>,
}

impl Owners {
    pub(super) fn new(metadata: &Arc<Metadata>) -> Arc<Self> {
        let search = Mutex::new(Search { marks_left: key::all_owned(), is_another_due: false });
        Arc::new(Owners { metadata: metadata.clone(), marked_segment: Mutex::default(), search })
    }

    /// Records the file that a new run was appended for. Call it inside the transaction that appends.
    pub fn add(&self, edit: &mut Edit, ino: Ino, Extent { start, span }: Extent) {
        edit.changes.put(&key::owner(span.segment, span.offset), &Owner { ino, start }.encode());
        if self.marked_segment.lock().replace(span.segment) != Some(span.segment) {
            edit.changes.put(&key::owned(span.segment), &[]);
        }
    }

    /// Visits a segment's runs by address, each as the extent that it was when it was written, until `visit`
    /// breaks. A run may reach into padding or the unused end of the segment.
    pub fn visit_runs(
        &self,
        segment: SegmentId,
        mut visit: impl FnMut(Ino, Extent) -> store::Result<ControlFlow<()>>,
    ) -> store::Result<()> {
        let mut visit_run = |(offset, owner): (u32, Owner), end: u32| {
            visit(owner.ino, Extent { start: owner.start, span: Span { segment, offset, len: end - offset } })
        };
        let mut keys = key::owners_in(segment);
        let mut previous = None;
        while !keys.is_empty() {
            let runs = self.metadata.take_entries(&mut keys, STEP_KEYS, |_, parsed, value| match parsed {
                Parsed::Owner(_, offset) => Some((offset, Owner::decode(value)?)),
                _ => None,
            })?;
            for run in runs {
                if let Some(ended) = previous.replace(run)
                    && visit_run(ended, run.0)?.is_break()
                {
                    return Ok(());
                }
            }
        }
        let segment_end = self.metadata.store().segment_capacity_bytes(segment).unwrap_or(0);
        previous.map_or(Ok(()), |last| visit_run(last, segment_end.max(last.0)).map(drop))
    }

    /// Removes the owner records of segments that are gone. Returns whether another sweep may find more.
    pub fn sweep(&self) -> store::Result<bool> {
        let mut search = self.search.lock();
        let Freed { segments: mut gone, has_overflowed } = self.metadata.store().take_freed();
        search.is_another_due |= has_overflowed;
        if search.marks_left.is_empty() && std::mem::take(&mut search.is_another_due) {
            search.marks_left = key::all_owned();
        }
        let mut outcome = self.find_gone(&mut search.marks_left).map(|found| gone.extend(found));
        for segment in gone {
            outcome = outcome.and(self.remove_owners(segment));
        }
        search.is_another_due |= outcome.is_err();
        outcome.map(|()| search.is_another_due || !search.marks_left.is_empty())
    }

    /// Takes the next step of a search.
    fn find_gone(&self, marks: &mut Range<Key>) -> store::Result<Vec<SegmentId>> {
        if marks.is_empty() {
            return Ok(Vec::new());
        }
        let mut segments =
            self.metadata.take_entries(marks, MARKS_PER_SWEEP, |_, parsed, _| match parsed {
                Parsed::Owned(segment) => Some(segment),
                _ => None,
            })?;
        segments.retain(|&segment| !self.metadata.store().segment_exists(segment));
        Ok(segments)
    }

    fn remove_owners(&self, segment: SegmentId) -> store::Result<()> {
        if self.metadata.get(&key::owned(segment))?.is_none() {
            return Ok(());
        }
        let mut keys = key::owners_in(segment);
        while !keys.is_empty() {
            self.metadata.wait_for_room()?;
            let mut edit = Edit::default();
            self.metadata.take_entries(&mut keys, STEP_KEYS, |key, _, _| {
                edit.changes.delete(key);
                Some(())
            })?;
            if keys.is_empty() {
                edit.changes.delete(&key::owned(segment));
            }
            self.metadata.finish(self.metadata.begin()?.for_housekeeping(), edit);
        }
        Ok(())
    }
}
