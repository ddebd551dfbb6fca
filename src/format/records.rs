//! A list of segment records, as a frame or a page of the segment table holds it.
//!
//! A mount reads the whole table, so a record states only how it differs from the one before. A run of full
//! segments takes two bytes each.

use bytes::BufMut;

use super::history::{put_epoch, read_epoch};
use super::wire::{self, Reader};
use super::{Geometry, Layout, SegmentId, SegmentRecord, Set, v1};

/// Stands where a list of version 1 has its count.
const MARK: u32 = u32::MAX;

// A record's first byte says which fields follow its id.
const IS_SEALED: u8 = 1;
const HAS_LIVE_BYTES: u8 = 2;
const HAS_SHAPE: u8 = 4;
const HAS_SLOTS: u8 = 8;
const HAS_DAMAGE: u8 = 16;

/// The one flag of a shape.
const HAS_WITNESSES: u8 = 1;

/// What the records so far have stated, and the next one may leave out.
#[derive(Default)]
struct Previous {
    id: u64,
    live_bytes: u32,
    layout: Option<Layout>,
}

/// `full` is the geometry of the pool's full segments.
pub fn encode_records(records: &[SegmentRecord], full: Geometry, out: &mut Vec<u8>) {
    out.put_u32_le(MARK);
    let mut previous = Previous::default();
    wire::put_list(out, records, |record, out| previous.encode(record, full, out));
}

pub fn decode_records(full: Geometry, reader: &mut Reader<'_>) -> Option<Vec<SegmentRecord>> {
    match reader.u32()? {
        MARK => {
            let mut previous = Previous::default();
            reader.list(|reader| previous.decode(full, reader))
        }
        count => (0..count).map(|_| v1::decode_record(full, reader)).collect(),
    }
}

/// `layout` as it would be for another segment, with the roles rotated as usual.
fn rotated_like(layout: Layout, id: SegmentId, full: Geometry) -> Layout {
    Layout { slots: Layout::rotated(layout.epoch, id, full).slots, ..layout }
}

impl Previous {
    fn encode(&mut self, record: &SegmentRecord, full: Geometry, out: &mut Vec<u8>) {
        let flags_at = out.len();
        out.put_u8(0);
        wire::put_number(out, record.id.0.wrapping_sub(self.id));
        if record.live_bytes != self.live_bytes {
            out[flags_at] |= HAS_LIVE_BYTES;
            wire::put_number(out, record.live_bytes);
        }
        (self.id, self.live_bytes) = (record.id.0, record.live_bytes);

        let Some(layout) = record.layout else { return };
        out[flags_at] |= IS_SEALED;
        if self.layout.replace(layout).is_none_or(|last| Layout { slots: layout.slots, ..last } != layout) {
            out[flags_at] |= HAS_SHAPE;
            out.put_slice(&[full.data_shards as u8, full.parity_shards as u8]);
            out.put_u8(if layout.has_witnesses { HAS_WITNESSES } else { 0 });
            wire::put_number(out, layout.row_bytes);
            put_epoch(out, layout.epoch);
        }
        if layout != rotated_like(layout, record.id, full) {
            out[flags_at] |= HAS_SLOTS;
            out.put_slice(&layout.slots[..full.shards()]);
        }
        if !record.damaged.is_empty() {
            out[flags_at] |= HAS_DAMAGE;
            wire::put_number(out, record.damaged.0);
        }
    }

    fn decode(&mut self, full: Geometry, reader: &mut Reader<'_>) -> Option<SegmentRecord> {
        let flags = reader.u8()?;
        let allowed = match flags & IS_SEALED {
            0 => HAS_LIVE_BYTES,
            _ => IS_SEALED | HAS_LIVE_BYTES | HAS_SHAPE | HAS_SLOTS | HAS_DAMAGE,
        };
        let has = |flag: u8| flags & flag != 0;
        if has(!allowed) {
            return None;
        }
        self.id = self.id.wrapping_add(reader.number()?);
        if has(HAS_LIVE_BYTES) {
            self.live_bytes = reader.number()?;
        }
        let id = SegmentId(self.id);
        if has(HAS_SHAPE) {
            let shards = reader.array::<2>()?.map(usize::from);
            let has_witnesses = reader.u8().filter(|flags| flags & !HAS_WITNESSES == 0)? == HAS_WITNESSES;
            let geometry = Geometry { row_bytes: reader.number::<u32>()? as usize, has_witnesses, ..full };
            let is_pools_code = shards == [full.data_shards, full.parity_shards];
            self.layout = Some(Layout::rotated(read_epoch(reader).filter(|_| is_pools_code)?, id, geometry));
        }
        let mut record = SegmentRecord { id, live_bytes: self.live_bytes, layout: None, damaged: Set::EMPTY };
        if has(IS_SEALED) {
            let layout = rotated_like(self.layout?, id, full);
            record.layout =
                Some(if has(HAS_SLOTS) { layout.placed_on(reader.take(full.shards())?)? } else { layout });
        }
        if has(HAS_DAMAGE) {
            record.damaged = Set(reader.number()?);
        }
        record.is_valid(full).then_some(record)
    }
}

#[cfg(test)]
mod tests {
    use hadafs::code::Code;

    use super::*;
    use crate::format::Epoch;

    #[test]
    fn any_records_come_back_and_full_segments_take_two_bytes() {
        let (full, rng) = (Geometry::new(&Code::new(4, 2).unwrap(), 8192), &mut fastrand::Rng::with_seed(1));
        let sealed = |id, epoch, geometry: Geometry| SegmentRecord {
            id,
            live_bytes: geometry.capacity_bytes() as u32,
            layout: Some(Layout::rotated(Epoch { counter: 1, id: epoch }, id, geometry)),
            damaged: Set::EMPTY,
        };
        let encoded_bytes = |records: Vec<_>| {
            let mut bytes = Vec::new();
            encode_records(&records, full, &mut bytes);
            assert_eq!(decode_records(full, &mut Reader::new(&bytes)), Some(records));
            bytes.len()
        };
        assert!(encoded_bytes((0..1000).map(|id| sealed(SegmentId(1 << 32 | id), 7, full)).collect()) < 2050);

        let random = |_| {
            let (id, geometry) =
                (SegmentId(rng.u64(..) >> rng.u32(..64)), full.with_rows_of(64 << rng.u8(..2)));
            let geometry = Geometry { has_witnesses: rng.bool(), ..geometry };
            let mut record = SegmentRecord { live_bytes: rng.u32(..3), ..sealed(id, rng.u64(..2), geometry) };
            match rng.u8(..4) {
                0 => record.layout = None,
                1 => record.layout = record.layout.unwrap().placed_on(&[5, 0, 3, 1, 4, 2]),
                2 => record.damaged = Set(rng.u16(..64)),
                _ => {}
            }
            record
        };
        encoded_bytes((0..1000).map(random).collect());
    }
}
