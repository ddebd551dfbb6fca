//! A journal frame: one commit, which takes effect whole or not at all.
//!
//! Frames start on 4 KiB boundaries. So a torn write cannot reach back into an acknowledged frame, and a
//! reader finds the next frame after a damaged one.

use bytes::{BufMut, Bytes};

use super::{MAX_SEGMENT_BYTES, SegmentRecord, decode_records, encode_records};
use crate::format::wire::{self, Reader};
use crate::format::{Epoch, SegmentId, Sequence};

const MAGIC: &[u8; 8] = b"hadafs:J";
pub const FRAME_ALIGN_BYTES: usize = 4096;

/// Bytes of a segment that was not sealed yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct JournalData {
    pub segment: SegmentId,
    pub offset: u32,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Frame {
    pub segments: Vec<SegmentRecord>,
    pub data: Vec<JournalData>,
    /// The index's own, one for each transaction.
    pub records: Vec<Bytes>,
}

impl Frame {
    pub fn is_empty(&self) -> bool {
        self.segments.is_empty() && self.data.is_empty() && self.records.is_empty()
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        encode_records(&self.segments, &mut out);
        wire::put_list(&mut out, &self.data, |data, out| {
            out.put_u64_le(data.segment.0);
            out.put_u32_le(data.offset);
            wire::put_bytes(out, &data.bytes);
        });
        wire::put_list(&mut out, &self.records, |record, out| wire::put_bytes(out, record));
        out
    }

    pub fn decode(body: &Bytes) -> Option<Self> {
        let reader = &mut Reader::new(body);
        let frame = Self {
            segments: decode_records(reader)?,
            data: reader.list(|reader| {
                let (segment, offset, bytes) = (SegmentId(reader.u64()?), reader.u32()?, reader.bytes()?);
                let fits = u64::from(offset) + bytes.len() as u64 <= MAX_SEGMENT_BYTES;
                fits.then(|| JournalData { segment, offset, bytes: body.slice_ref(bytes) })
            })?,
            records: reader.list(|reader| Some(body.slice_ref(reader.bytes()?)))?,
        };
        reader.is_empty().then_some(frame)
    }

    /// An encoded frame as it lies in a journal file, where zeros follow it up to the next boundary.
    pub fn wrap(epoch: Epoch, sequence: Sequence, body: &[u8]) -> Vec<u8> {
        wire::wrap(MAGIC, |out| {
            out.reserve(body.len() + 2 * wire::ENVELOPE_BYTES);
            out.put_u64_le(epoch.id);
            out.put_u64_le(sequence);
            out.put_slice(body);
        })
    }
}

/// The intact frames that `epoch` wrote in a journal file, each with its sequence number.
pub fn scan_journal(epoch: Epoch, file: &[u8]) -> Vec<(Sequence, &[u8])> {
    let (mut frames, mut offset) = (Vec::new(), 0);
    while let Some(rest) = file.get(offset..) {
        // The random id comes first, so that user data cannot pose as a frame or make us hash it.
        let is_ours = rest.get(12..20) == Some(&epoch.id.to_le_bytes());
        let content = is_ours.then(|| wire::unwrap(MAGIC, rest)).flatten().unwrap_or_default();
        if let Some((header, body)) = content.split_first_chunk::<16>() {
            frames.push((Sequence::from_le_bytes(header.as_chunks().0[1]), body));
        }
        offset += (content.len() + wire::ENVELOPE_BYTES).next_multiple_of(FRAME_ALIGN_BYTES);
    }
    frames
}
