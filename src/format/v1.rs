//! The layouts that only format version 1 wrote. They are read wherever they are found, and never written.

use super::history::read_epoch;
use super::wire::Reader;
use super::{Geometry, Homes, Layout, SegmentId, SegmentRecord, SlotSet};

pub(super) fn decode_record(reader: &mut Reader<'_>) -> Option<SegmentRecord> {
    let (id, live_bytes) = (SegmentId(reader.u64()?), reader.u32()?);
    let mut record = SegmentRecord { id, live_bytes, layout: None, damaged: SlotSet::EMPTY };
    let data_shards = usize::from(reader.u8()?);
    if data_shards != 0 {
        let geometry = Geometry::checked(data_shards, reader.u8()?.into(), reader.u32()? as usize)?;
        let (geometry, epoch) = (Geometry { has_witnesses: false, ..geometry }, read_epoch(reader)?);
        record.damaged = SlotSet(reader.u16()?.into());
        record.layout =
            Some(Layout { epoch, geometry, homes: Homes::listed(reader.take(geometry.shards())?)? });
    }
    record.is_valid().then_some(record)
}
