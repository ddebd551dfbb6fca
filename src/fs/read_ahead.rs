//! Read-ahead: telling the store which regions of which segments a sequential reader will need next.

mod patterns;

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::extents::{ExtentList, Extents};
use crate::format::Span;
use crate::format::fs::{Extent, Inode};
use crate::store::{self, Store};
use patterns::{Patterns, REGION_BYTES};

/// Bounds the work of hinting in a fragmented file.
const MAX_HINTED_EXTENTS: usize = 1024;
/// A stream fetches a region only if it needs at least one part in this many of it.
const MAX_WASTE: u64 = 8;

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
        let wanted = patterns.follow(inode.ino, range, store.read_ahead_bytes() as u64);
        let neighbours =
            parts.first().filter(|part| part.start == 0).and_then(|part| patterns.gather(part.span));
        drop(patterns);
        if let Some(span) = neighbours {
            store.read_ahead(span);
        }
        match self.dense_regions(inode, &wanted) {
            Ok(regions) => regions.into_iter().for_each(|region| store.read_ahead(region)),
            // The read that needs those extents will report it.
            Err(error) => log::debug!("cannot read ahead in {}: {error}", inode.ino),
        }
    }

    /// The regions that hold enough of `window`, in the order they are needed. Their number is limited,
    /// since the cache holds whole regions, so for a fragmented file they cover only the start of the window.
    pub fn dense_regions(&self, inode: &Inode, window: &Range<u64>) -> store::Result<Vec<Span>> {
        let len = self.store.segment_bytes().min(REGION_BYTES.into()) as u32;
        let most_regions = 1 + (window.end - window.start).div_ceil(len.into()) as usize;
        let mut regions: Vec<(Span, u64)> = Vec::new();
        let mut extents = 0;
        self.extents.visit_data(inode, window, |Extent { span, .. }| {
            let end = span.offset + span.len;
            for offset in (span.offset - span.offset % len..end).step_by(len as usize) {
                let region = Span { segment: span.segment, offset, len: len.min(u32::MAX - offset) };
                let wanted_bytes = u64::from(end.min(offset + region.len) - offset.max(span.offset));
                match regions.iter().position(|(known, _)| *known == region) {
                    Some(known) => regions[known].1 += wanted_bytes,
                    None if regions.len() < most_regions => regions.push((region, wanted_bytes)),
                    None => return Break(()),
                }
            }
            extents += 1;
            if extents < MAX_HINTED_EXTENTS { Continue(()) } else { Break(()) }
        })?;
        regions.retain(|&(_, wanted_bytes)| wanted_bytes * MAX_WASTE >= len.into());
        Ok(regions.into_iter().map(|(region, _)| region).collect())
    }
}
