//! The segment records as of a checkpoint's last frame.
//!
//! Taking them copies no record, so commits go on while the pages of a large table are encoded.

use std::sync::Arc;

use super::Contents;
use super::entry::{Entry, Styles};
use super::segment_map::SegmentMap;
use super::usage::Counts;
use crate::format::table::{SegmentRange, TableEdit};
use crate::format::{Chunk, Root, SegmentRecord};

pub struct Snapshot {
    root: Arc<Root>,
    stale: Vec<Chunk>,
    counts: SegmentMap<Counts>,
    entries: SegmentMap<Entry>,
    styles: Styles,
}

impl Snapshot {
    /// Call it before another frame is logged.
    pub fn take(Contents { usage, inventory, roots, .. }: &Contents) -> Self {
        let is_logged = |id| usage.counts(id).is_some_and(|counts| counts.logged_bytes > 0);
        assert!(!usage.all_unsealed().any(|(id, _)| is_logged(id)), "a checkpoint's segments are sealed");
        let ((entries, styles), stale) = (inventory.share_entries(), roots.stale_chunks().collect());
        Self { root: roots.current().clone(), stale, counts: usage.share_counts(), entries, styles }
    }

    /// What the checkpoint must change in the segment table.
    pub fn plan_table(self) -> TableEdit {
        TableEdit::plan(&self.root.table, self.stale.iter().copied(), |ids, out| {
            out.extend(self.records(ids).filter(|record| record.live_bytes > 0));
        })
    }

    /// Of the sealed segments in a range, in order.
    fn records(&self, ids: SegmentRange) -> impl Iterator<Item = SegmentRecord> {
        let mut counts = self.counts.range(ids);
        self.entries.range(ids).map(move |(id, entry)| {
            let (_, counts) = counts.find(|(other, _)| *other == id).expect("every segment is counted");
            let (layout, damaged) = (Some(self.styles.layout(entry)), entry.holding().damaged);
            SegmentRecord { id, live_bytes: counts.logged_bytes, layout, damaged }
        })
    }
}
