//! The map from offsets in a file to addresses in the store: finding, cutting and adding extents.
//!
//! A file's extents never overlap, and none reaches past its size except while it is being discarded.
//! Whatever no extent covers is a hole. The caller holds the inode's lock, except in [`Extents::visit_live`].

use std::ops::ControlFlow::{self, Break, Continue};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

use super::Ino;
use super::error::corrupt;
use super::inodes::Inodes;
use super::metadata::{Edit, Metadata};
use super::owners::Owners;
use crate::format::fs::key::{self, Parsed};
use crate::format::fs::{Extent, Inode};
use crate::format::{SegmentId, Span};
use crate::store::{self, Transaction, WriterId};

/// The store reads and verifies this much at a time, so an aligned block of a file costs one read, not two.
pub const CELL_BYTES: usize = 4096;
/// Smaller files are read whole, and are packed tight.
const ALIGNED_FROM_BYTES: u64 = 256 << 10;
/// At most one byte of padding is written for this many bytes of data.
const DATA_PER_PADDING: u64 = 256;

/// The extents of one read or write: usually one or two.
pub type ExtentList = SmallVec<[Extent; 4]>;

/// A range of a file that is about to be overwritten, and the extents that it has now.
pub struct Displaced {
    range: Range<u64>,
    /// The extents that overlap the range, or end where it starts.
    extents: ExtentList,
}

impl Displaced {
    /// How much of the range holds data.
    pub fn bytes(&self) -> u64 {
        self.extents
            .iter()
            .filter_map(|extent| extent.clip(&self.range))
            .map(|part| u64::from(part.span.len))
            .sum()
    }
}

pub struct Extents {
    metadata: Arc<Metadata>,
    inodes: Arc<Inodes>,
    owners: Arc<Owners>,
    /// Bytes that may be spent on aligning data. A race between a writer and the cleaner costs only a little.
    padding_credit_bytes: AtomicU64,
}

impl Extents {
    pub(super) fn new(metadata: &Arc<Metadata>, inodes: &Arc<Inodes>, owners: &Arc<Owners>) -> Arc<Self> {
        Arc::new(Extents {
            metadata: metadata.clone(),
            inodes: inodes.clone(),
            owners: owners.clone(),
            padding_credit_bytes: AtomicU64::new(0),
        })
    }

    /// Visits, whole and in order, the extents that overlap `range`.
    fn visit_extents(
        &self,
        ino: Ino,
        range: &Range<u64>,
        mut visit: impl FnMut(Extent) -> ControlFlow<()>,
    ) -> store::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let mut next_start = range.start + 1;
        if let Some((key, value)) =
            self.metadata.index().last(&key::extent(ino, 0), &key::extent(ino, next_start))?
        {
            let first = key::parse(&key).and_then(|parsed| decode(parsed, &value));
            let first = first.ok_or_else(|| corrupt(format_args!("an extent of {ino}")))?;
            if first.end() > range.start && visit(first).is_break() {
                return Ok(());
            }
            next_start = next_start.max(first.end());
        }
        self.visit_extents_starting_in(ino, &(next_start..range.end), visit)
    }

    fn visit_extents_starting_in(
        &self,
        ino: Ino,
        range: &Range<u64>,
        mut visit: impl FnMut(Extent) -> ControlFlow<()>,
    ) -> store::Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let keys = key::extent(ino, range.start)..key::extent(ino, range.end);
        self.metadata.scan(&keys, |_, parsed, value| decode(parsed, value).map(&mut visit))
    }

    /// The first `limit` extents that overlap `range`, whole.
    pub fn overlapping(&self, ino: Ino, range: &Range<u64>, limit: usize) -> store::Result<ExtentList> {
        let mut extents = ExtentList::new();
        self.visit_extents(ino, range, |extent| {
            extents.push(extent);
            if extents.len() < limit { Continue(()) } else { Break(()) }
        })?;
        Ok(extents)
    }

    /// Visits in order the data that a reader sees in `range`.
    pub fn visit_data(
        &self,
        inode: &Inode,
        range: &Range<u64>,
        mut visit: impl FnMut(Extent) -> ControlFlow<()>,
    ) -> store::Result<()> {
        let (end, hole) = (range.end.min(inode.size), &inode.discarding);
        let mut flow = Continue(());
        for part in [range.start..end.min(hole.start), range.start.max(hole.end)..end] {
            self.visit_extents(inode.ino, &part, |extent| {
                flow = extent.clip(&part).map_or(Continue(()), &mut visit);
                flow
            })?;
            if flow.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Visits the live extents in a segment, by address, each under its inode's lock.
    pub fn visit_live(
        &self,
        segment: SegmentId,
        mut visit: impl FnMut(Ino, Extent) -> ControlFlow<()>,
    ) -> store::Result<()> {
        self.owners.visit_runs(segment, |ino, run| {
            let mut flow = Continue(());
            let _locked = self.inodes.lock_shared(ino);
            self.visit_extents_starting_in(ino, &run.range(), |extent| {
                if extent.lines_up_with(&run) {
                    flow = visit(ino, extent);
                }
                flow
            })?;
            Ok(flow)
        })
    }

    /// Prepares to [`Self::write`] bytes at `range`, in a file that has no extents from `size` on.
    pub fn displaced(&self, ino: Ino, range: Range<u64>, size: u64) -> store::Result<Displaced> {
        let searched = range.start.saturating_sub(1)..range.end.min(size);
        Ok(Displaced { extents: self.overlapping(ino, &searched, usize::MAX)?, range })
    }

    /// Stores `data` in place of `displaced`, and applies that together with `edit`.
    pub fn write(&self, mut edit: Edit, ino: Ino, displaced: &Displaced, data: &[u8]) -> store::Result<()> {
        let mut transaction = self.metadata.begin()?.for_writer(WriterId(ino.0), data.len());
        let padding = self.padding(transaction.offset(), &displaced.range);
        edit.released.extend(transaction.append(padding));
        let spans = transaction.append(data);
        self.point_at(transaction, edit, ino, displaced, &spans);
        Ok(())
    }

    /// Finishes a transaction that replaces `displaced` with the bytes at `spans`.
    pub fn point_at(
        &self,
        transaction: Transaction<'_>,
        mut edit: Edit,
        ino: Ino,
        displaced: &Displaced,
        spans: &[Span],
    ) {
        let Displaced { range, extents } = displaced;
        for extent in extents {
            cut(&mut edit, ino, extent, range);
        }
        let before = extents.first().and_then(|first| first.clip(&(0..range.start)));
        let mut start = range.start;
        for &span in spans {
            let new = Extent { start, span };
            start = new.end();
            if let Some(before) =
                before.filter(|before| before.end() == new.start && before.lines_up_with(&new))
            {
                // The new bytes continue the last run in this segment, so its owner record covers them.
                let span = Span { len: before.span.len + span.len, ..before.span };
                put_extent(&mut edit, ino, &Extent { span, ..before });
            } else {
                put_extent(&mut edit, ino, &new);
                self.owners.add(&mut edit, ino, new);
            }
        }
        self.metadata.finish(transaction, edit);
    }

    /// The zeros to append at `offset` in a segment so that the blocks of a large file's `range` are aligned with
    /// the store's cells. Empty unless the waste is negligible.
    pub fn padding(&self, offset: u32, range: &Range<u64>) -> &'static [u8] {
        let (len, cell) = (range.end - range.start, CELL_BYTES as u64);
        let credit = (self.padding_credit_bytes.load(Relaxed) + len / DATA_PER_PADDING).min(2 * cell);
        let padding = range.start.wrapping_sub(offset.into()) % cell;
        let padding =
            if range.end >= ALIGNED_FROM_BYTES && len >= cell && padding <= credit { padding } else { 0 };
        self.padding_credit_bytes.store(credit - padding, Relaxed);
        &[0; CELL_BYTES][..padding as usize]
    }
}

/// Removes what lies in `range` from an extent, and returns how many bytes that is.
pub fn cut(edit: &mut Edit, ino: Ino, extent: &Extent, range: &Range<u64>) -> u64 {
    let Some(removed) = extent.clip(range) else { return 0 };
    edit.released.push(removed.span);
    match extent.clip(&(0..range.start)) {
        Some(head) => put_extent(edit, ino, &head),
        None => edit.changes.delete(&key::extent(ino, extent.start)),
    }
    if let Some(tail) = extent.clip(&(range.end..u64::MAX)) {
        put_extent(edit, ino, &tail);
    }
    removed.span.len.into()
}

fn put_extent(edit: &mut Edit, ino: Ino, extent: &Extent) {
    edit.changes.put(&key::extent(ino, extent.start), &extent.encode());
}

fn decode(key: Parsed, value: &[u8]) -> Option<Extent> {
    match key {
        Parsed::Extent(_, start) => Extent::decode(start, value),
        _ => None,
    }
}
