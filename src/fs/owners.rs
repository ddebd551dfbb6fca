//! From a segment back to the files that have bytes in it.
//!
//! Each run that is appended for one file gets an owner record, and the run lasts until the next record.
//! The records are hints: overwriting and deleting leave them alone, and only the file's extents say what
//! is still live. They are removed once their segment is gone.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;
use std::path::PathBuf;

use super::discard::STEP_KEYS;
use super::edit::Edit;
use super::key::{self, Parsed};
use super::record::{Extent, Owner};
use super::{Fs, Ino, Kind, Position};
use crate::store::{self, SegmentId, Span};

/// The segments that have owner records, ascending, as far as they have been looked for.
#[derive(Default)]
pub struct OwnedSegments {
    ids: Vec<SegmentId>,
    newest: Option<SegmentId>,
}

impl Fs {
    /// Visits the live extents in a segment, by address. Any of them may have changed by then.
    pub(super) fn visit_live(
        &self,
        segment: SegmentId,
        mut visit: impl FnMut(Ino, Extent) -> ControlFlow<()>,
    ) -> store::Result<()> {
        let mut visit_run = |(offset, owner): (u32, Owner), end: u32| {
            let run = Extent { start: owner.start, span: Span { segment, offset, len: end - offset } };
            let mut flow = Continue(());
            let _locked = self.locks.read(owner.ino);
            self.visit_extents_starting_in(owner.ino, &run.range(), |extent| {
                if extent.lines_up_with(&run) {
                    flow = visit(owner.ino, extent);
                }
                flow
            })?;
            store::Result::Ok(flow)
        };
        let mut keys = key::owners_in(segment);
        let mut previous = None;
        while !keys.is_empty() {
            let runs = self.take_entries(&mut keys, STEP_KEYS, |_, parsed, value| match parsed {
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
        let segment_end = u32::try_from(self.store().shape().segment_bytes).unwrap_or(u32::MAX);
        previous.map_or(Ok(()), |last| visit_run(last, segment_end.max(last.0)).map(drop))
    }

    /// Removes the owner records of segments that are gone.
    pub(super) fn sweep_owners(&self, owned: &mut OwnedSegments) -> store::Result<()> {
        // Ids rise with time, so only the ones above the newest known can be new.
        while let Some(id) = self.next_owned_segment(owned.newest)? {
            owned.ids.push(id);
            owned.newest = Some(id);
        }
        let mut outcome = Ok(());
        owned.ids.retain(|&id| {
            self.store().segment_exists(id)
                || self.remove_owners(id).map_err(|error| outcome = Err(error)).is_err()
        });
        outcome
    }

    fn next_owned_segment(&self, after: Option<SegmentId>) -> store::Result<Option<SegmentId>> {
        let mut keys = key::all_owners();
        if let Some(after) = after {
            keys.start = key::owners_in(after).end;
        }
        let mut found = self.take_entries(&mut keys, 1, |_, parsed, _| match parsed {
            Parsed::Owner(id, _) => Some(id),
            _ => None,
        })?;
        Ok(found.pop())
    }

    fn remove_owners(&self, segment: SegmentId) -> store::Result<()> {
        let mut keys = key::owners_in(segment);
        while !keys.is_empty() {
            self.index.wait_for_room()?;
            let mut edit = Edit::default();
            self.take_entries(&mut keys, STEP_KEYS, |key, _, _| {
                edit.changes.delete(key);
                Some(())
            })?;
            if !edit.changes.is_empty() {
                self.apply(edit)?;
            }
        }
        Ok(())
    }

    /// Every path, from the root, of the files that have bytes known to be beyond repair. Sorted.
    pub fn damaged_files(&self) -> store::Result<Vec<PathBuf>> {
        let mut losses = BTreeMap::<SegmentId, Vec<Span>>::new();
        for loss in self.store().losses() {
            losses.entry(loss.segment).or_default().push(loss);
        }
        let mut damaged = HashSet::new();
        for (segment, losses) in losses {
            self.visit_live(segment, |ino, extent| {
                if losses.iter().any(|loss| overlap(loss, &extent.span)) {
                    damaged.insert(ino);
                }
                Continue(())
            })?;
        }
        let mut paths = if damaged.is_empty() { Vec::new() } else { self.paths_of(&damaged)? };
        paths.sort();
        Ok(paths)
    }

    /// Walks the whole tree: damage is too rare to pay for a record of its names in every file.
    fn paths_of(&self, files: &HashSet<Ino>) -> store::Result<Vec<PathBuf>> {
        let everything = || Position::FIRST..Position(u64::MAX);
        let mut paths = Vec::new();
        let mut path = PathBuf::new();
        let mut ancestors: Vec<(Ino, Range<Position>)> = vec![(Ino::ROOT, everything())];
        while let Some((directory, unvisited)) = ancestors.last_mut() {
            let mut subdirectory = None;
            self.visit_listing(*directory, &unvisited.clone(), |entry| {
                unvisited.start = entry.position.next();
                if entry.kind == Kind::Directory {
                    subdirectory = Some(entry);
                    return Break(());
                }
                paths.extend(files.contains(&entry.ino).then(|| path.join(entry.name)));
                Continue(())
            })?;
            match subdirectory {
                // A rename under way can make a directory seem to be inside itself.
                Some(entry) if ancestors.iter().any(|(ancestor, _)| *ancestor == entry.ino) => {}
                Some(entry) => {
                    path.push(entry.name);
                    ancestors.push((entry.ino, everything()));
                }
                None => {
                    path.pop();
                    ancestors.pop();
                }
            }
        }
        Ok(paths)
    }
}

fn overlap(a: &Span, b: &Span) -> bool {
    a.offset < b.offset.saturating_add(b.len) && b.offset < a.offset.saturating_add(a.len)
}
