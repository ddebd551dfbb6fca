//! The layouts that only format version 1 wrote. They are read wherever they are found, and never written.

use super::history::read_epoch;
use super::wire::Reader;
use super::{Geometry, Layout, SegmentId, SegmentRecord, Set};

pub(super) fn decode_record(full: Geometry, reader: &mut Reader<'_>) -> Option<SegmentRecord> {
    let (id, live_bytes) = (SegmentId(reader.u64()?), reader.u32()?);
    let mut record = SegmentRecord { id, live_bytes, layout: None, damaged: Set::EMPTY };
    let data_shards = usize::from(reader.u8()?);
    if data_shards != 0 {
        let (parity_shards, row_bytes) = (usize::from(reader.u8()?), reader.u32()?);
        if (data_shards, parity_shards) != (full.data_shards, full.parity_shards) {
            return None;
        }
        let geometry = Geometry { row_bytes: row_bytes as usize, has_witnesses: false, ..full };
        let layout = Layout::rotated(read_epoch(reader)?, id, geometry);
        record.damaged = Set(reader.u16()?);
        record.layout = Some(layout.placed_on(reader.take(full.shards())?)?);
    }
    record.is_valid(full).then_some(record)
}
