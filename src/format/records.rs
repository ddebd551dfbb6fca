//! A list of segment records, as a frame or a page of the segment table holds it.
//!
//! A mount reads the whole table, so a record states only how it differs from the one before. A run of full
//! segments takes two bytes each, and one more for each shard if the pool has more members than shards.

use bytes::BufMut;

use super::history::{put_epoch, read_epoch};
use super::wire::{self, Reader};
use super::{Epoch, Geometry, Homes, Layout, SegmentId, SegmentRecord, SlotSet, v1};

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
    shape: Option<(Epoch, Geometry)>,
}

pub fn encode_records(records: &[SegmentRecord], out: &mut Vec<u8>) {
    out.put_u32_le(MARK);
    let mut previous = Previous::default();
    wire::put_list(out, records, |record, out| previous.encode(record, out));
}

pub fn decode_records(reader: &mut Reader<'_>) -> Option<Vec<SegmentRecord>> {
    match reader.u32()? {
        MARK => {
            let mut previous = Previous::default();
            reader.list(|reader| previous.decode(reader))
        }
        count => (0..count).map(|_| v1::decode_record(reader)).collect(),
    }
}

impl Previous {
    fn encode(&mut self, record: &SegmentRecord, out: &mut Vec<u8>) {
        let flags_at = out.len();
        out.put_u8(0);
        wire::put_number(out, record.id.0.wrapping_sub(self.id));
        if record.live_bytes != self.live_bytes {
            out[flags_at] |= HAS_LIVE_BYTES;
            wire::put_number(out, record.live_bytes);
        }
        (self.id, self.live_bytes) = (record.id.0, record.live_bytes);

        let Some(layout @ Layout { epoch, geometry, homes }) = record.layout else { return };
        out[flags_at] |= IS_SEALED;
        if self.shape.replace((epoch, geometry)) != Some((epoch, geometry)) {
            out[flags_at] |= HAS_SHAPE;
            out.put_slice(&[geometry.data_shards as u8, geometry.parity_shards as u8]);
            out.put_u8(if geometry.has_witnesses { HAS_WITNESSES } else { 0 });
            wire::put_number(out, geometry.row_bytes as u32);
            put_epoch(out, epoch);
        }
        if layout != Layout::rotated(epoch, record.id, geometry) {
            out[flags_at] |= HAS_SLOTS;
            out.extend(homes.iter().map(|slot| slot.0));
        }
        if !record.damaged.is_empty() {
            out[flags_at] |= HAS_DAMAGE;
            wire::put_number(out, record.damaged.0);
        }
    }

    fn decode(&mut self, reader: &mut Reader<'_>) -> Option<SegmentRecord> {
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
            let [data_shards, parity_shards] = reader.array()?.map(usize::from);
            let has_witnesses = reader.u8().filter(|flags| flags & !HAS_WITNESSES == 0)? == HAS_WITNESSES;
            let geometry = Geometry::checked(data_shards, parity_shards, reader.number()?)?;
            self.shape = Some((read_epoch(reader)?, Geometry { has_witnesses, ..geometry }));
        }
        let mut record =
            SegmentRecord { id, live_bytes: self.live_bytes, layout: None, damaged: SlotSet::EMPTY };
        if has(IS_SEALED) {
            let (epoch, geometry) = self.shape?;
            record.layout = Some(match has(HAS_SLOTS) {
                true => Layout { epoch, geometry, homes: Homes::listed(reader.take(geometry.shards())?)? },
                false => Layout::rotated(epoch, id, geometry),
            });
        }
        if has(HAS_DAMAGE) {
            record.damaged = SlotSet(reader.number()?);
        }
        record.is_valid().then_some(record)
    }
}

#[cfg(test)]
mod tests {
    use hadafs::code::Code;

    use super::*;

    #[test]
    fn any_records_come_back_and_full_segments_take_two_bytes() {
        let (full, rng) = (Geometry::new(&Code::new(4, 2).unwrap(), 8192), &mut fastrand::Rng::with_seed(1));
        let sealed = |id, epoch, geometry: Geometry| SegmentRecord {
            id,
            live_bytes: geometry.capacity_bytes() as u32,
            layout: Some(Layout::rotated(Epoch { counter: 1, id: epoch }, id, geometry)),
            damaged: SlotSet::EMPTY,
        };
        let encoded_bytes = |records: Vec<_>| {
            let mut bytes = Vec::new();
            encode_records(&records, &mut bytes);
            assert_eq!(decode_records(&mut Reader::new(&bytes)), Some(records));
            bytes.len()
        };
        assert!(encoded_bytes((0..1000).map(|id| sealed(SegmentId(1 << 32 | id), 7, full)).collect()) < 2050);

        let random = |_| {
            let (id, data_shards) = (SegmentId(rng.u64(..) >> rng.u32(..64)), rng.usize(3..5));
            let geometry = Geometry::checked(data_shards, 6 - data_shards, 64 << rng.u8(..2)).unwrap();
            let geometry = Geometry { has_witnesses: rng.bool(), ..geometry };
            let mut record = SegmentRecord { live_bytes: rng.u32(..3), ..sealed(id, rng.u64(..2), geometry) };
            match rng.u8(..4) {
                0 => record.layout = None,
                1 => record.layout.as_mut().unwrap().homes = Homes::listed(&[63, 0, 30, 1, 4, 2]).unwrap(),
                2 => record.damaged = SlotSet(rng.u64(..64)),
                _ => {}
            }
            record
        };
        encoded_bytes((0..1000).map(random).collect());
    }
}
