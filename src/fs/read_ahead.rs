//! Read-ahead: telling the store which bytes a sequential reader will need next, wherever its file has them.

mod patterns;

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::extents::{ExtentList, Extents};
use crate::format::Span;
use crate::format::fs::Inode;
use crate::store::{self, Sequel, Store};
use patterns::Patterns;

/// One step ends after this many, which bounds its work and its memory.
const MAX_STEP_EXTENTS: usize = 1024;
/// The store's cache has room for whole segments of no more streams than this.
const MAX_WIDE_STREAMS: usize = 2;
/// A read of more parts than this has them fetched all at once.
const MAX_SERIAL_PARTS: usize = 3;

pub struct ReadAhead {
    store: Arc<Store>,
    extents: Arc<Extents>,
    patterns: Mutex<Patterns>,
}

impl ReadAhead {
    pub(super) fn new(store: &Arc<Store>, extents: &Arc<Extents>) -> Self {
        ReadAhead { store: store.clone(), extents: extents.clone(), patterns: Mutex::default() }
    }

    /// Call it, under the inode's lock, before `parts` of `range` are read.
    pub fn note_read(&self, inode: &Inode, range: &Range<u64>, parts: &ExtentList) {
        let store = &self.store;
        let mut patterns = self.patterns.lock();
        let was_foreseen = patterns.follow(inode.ino, range, store.read_ahead_bytes() as u64);
        let neighbours =
            parts.first().filter(|part| part.start == 0).and_then(|part| patterns.gather(part.span));
        let mut step = patterns.take_step(inode.ino, inode.size);
        let sequel =
            if patterns.active_streams() <= MAX_WIDE_STREAMS { Sequel::Likely } else { Sequel::Unknown };
        drop(patterns);
        if !was_foreseen && parts.len() > MAX_SERIAL_PARTS {
            store.read_ahead(&parts.iter().map(|part| part.span).collect::<Vec<_>>(), Sequel::Unknown);
        }
        if let Some(span) = neighbours {
            store.read_ahead(&[span], sequel);
        }
        while let Some(range) = step {
            let reached = self.hint(inode, &range, sequel).unwrap_or_else(|error| {
                // The read that needs those extents will report it.
                log::debug!("cannot read ahead in {}: {error}", inode.ino);
                range.end
            });
            let mut patterns = self.patterns.lock();
            patterns.end_step(inode.ino, &range, reached);
            step = patterns.take_step(inode.ino, inode.size);
        }
    }

    /// Returns how far it got.
    fn hint(&self, inode: &Inode, range: &Range<u64>, sequel: Sequel) -> store::Result<u64> {
        let (mut spans, mut reached) = (Vec::<Span>::new(), range.end);
        self.extents.visit_data(inode, range, |extent| {
            if spans.len() == MAX_STEP_EXTENTS {
                reached = extent.start;
                return Break(());
            }
            spans.push(extent.span);
            Continue(())
        })?;
        self.store.read_ahead(&spans, sequel);
        Ok(reached)
    }
}
