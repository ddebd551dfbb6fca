//! The segment table: pages of records in the order of their ids.
//!
//! A page has the records from its own chunk up to the next page's. Pages are split and joined to keep them small
//! enough to rewrite for one change, and few enough to read at a mount, however sparse the ids have become.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::wire::Reader;
use super::{Chunk, PageRef, SegmentId, SegmentRecord, decode_records, encode_records};

/// A page is cut at the first chunk boundary after this many records.
const PAGE_RECORDS: usize = 6144;
/// Fewer records than this share a page with their neighbours.
const MIN_PAGE_RECORDS: usize = 1024;

pub type Table = BTreeMap<Chunk, PageRef>;
pub type SegmentRange = (Bound<SegmentId>, Bound<SegmentId>);

/// The records in a table's page for `chunk`. `None` if they are not what such a page may hold.
pub fn decode_page(table: &Table, chunk: Chunk, page: &[u8]) -> Option<Vec<SegmentRecord>> {
    let (records, next) = (decode_records(&mut Reader::new(page))?, next_page(table, chunk));
    let belongs = |record: &SegmentRecord| {
        let own = Chunk::of(record.id);
        record.layout.is_some() && own >= chunk && next.is_none_or(|next| own < next)
    };
    (records.iter().all(belongs) && records.is_sorted_by(|a, b| a.id < b.id)).then_some(records)
}

fn next_page(table: &Table, chunk: Chunk) -> Option<Chunk> {
    table.range((Bound::Excluded(chunk), Bound::Unbounded)).next().map(|(&next, _)| next)
}

/// The pages that a checkpoint takes out of the table, and those that it puts in.
#[derive(Default)]
pub struct TableEdit {
    pub removed: Vec<Chunk>,
    pub added: Vec<(Chunk, Vec<u8>)>,
}

impl TableEdit {
    /// Rewrites the pages that cover the `stale` chunks, which are in order. `read` adds a range's present records
    /// to a list.
    pub fn plan(
        table: &Table,
        stale: impl Iterator<Item = Chunk>,
        read: impl Fn(SegmentRange, &mut Vec<SegmentRecord>),
    ) -> Self {
        let (mut edit, mut records, mut done_before) = (Self::default(), Vec::new(), Some(Chunk(0)));
        for chunk in stale {
            if done_before.is_none_or(|end| chunk < end) {
                continue;
            }
            let mut next = Some(table.range(..=chunk).next_back().map_or(Chunk(0), |(&first, _)| first));
            while let Some(first) = next.filter(|_| records.len() < MIN_PAGE_RECORDS) {
                next = next_page(table, first);
                let end = next.map_or(Bound::Unbounded, |next| Bound::Excluded(next.first_segment()));
                read((Bound::Included(first.first_segment()), end), &mut records);
                edit.removed.extend(table.contains_key(&first).then_some(first));
            }
            done_before = next;
            edit.add_pages(&records);
            records.clear();
        }
        edit
    }

    fn add_pages(&mut self, mut records: &[SegmentRecord]) {
        while let Some(first) = records.first() {
            let last_chunk = Chunk::of(records[records.len().min(PAGE_RECORDS) - 1].id);
            let mut len = records.partition_point(|record| Chunk::of(record.id) <= last_chunk);
            if records.len() - len < MIN_PAGE_RECORDS {
                len = records.len();
            }
            let mut page = Vec::new();
            encode_records(&records[..len], &mut page);
            self.added.push((Chunk::of(first.id), page));
            records = &records[len..];
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use hadafs::code::Code;

    use super::*;
    use crate::format::{Epoch, FileNumber, Geometry, Layout, SlotSet};

    #[test]
    fn pages_hold_every_record_once_and_stay_few_and_small() {
        let (full, rng) = (Geometry::new(&Code::new(2, 2).unwrap(), 64), &mut fastrand::Rng::with_seed(1));
        let record = |&id: &SegmentId| SegmentRecord {
            id,
            live_bytes: 1,
            layout: Some(Layout::rotated(Epoch { counter: 1, id: 1 }, id, full)),
            damaged: SlotSet::EMPTY,
        };
        let (mut live, mut table, mut pages) = (BTreeSet::new(), Table::new(), BTreeMap::new());
        for round in 0..60 {
            // A mount adds a few segments or many, and most of some range die.
            let count = [1, 30, 3000, 20_000][rng.usize(..4)];
            let mut changed: Vec<_> = (0..count).map(|serial| SegmentId(round << 32 | serial)).collect();
            live.extend(changed.iter().copied());
            let dying = live.iter().skip(rng.usize(..live.len())).take(rng.usize(..12_000));
            let dead: Vec<_> = dying.copied().filter(|_| rng.u8(..50) > 0).collect();
            dead.iter().for_each(|id| _ = live.remove(id));
            changed.extend(dead);

            let stale: BTreeSet<_> = changed.into_iter().map(Chunk::of).collect();
            let edit = TableEdit::plan(&table, stale.into_iter(), |ids, out| {
                out.extend(live.range(ids).map(record));
            });
            edit.removed.iter().for_each(|chunk| assert!(table.remove(chunk).is_some()));
            for (chunk, page) in edit.added {
                assert!(table.insert(chunk, PageRef::new(FileNumber(1), 0, &page)).is_none());
                pages.insert(chunk, page);
            }
            let read = |&chunk: &Chunk| decode_page(&table, chunk, &pages[&chunk]).unwrap();
            let found: Vec<_> = table.keys().map(read).collect();
            assert!(found.iter().flatten().map(|record| &record.id).eq(&live), "round {round}");
            assert!(found.iter().all(|page| page.len() <= 8192));
            assert!(found.iter().rev().skip(1).all(|page| page.len() >= MIN_PAGE_RECORDS));
        }
    }
}
