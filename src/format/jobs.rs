//! What a root records about the scrub and the replacement that are under way, so that the next mount goes on
//! with them. No data depends on it.

use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::BufMut;

use super::root::decode_path;
use super::wire::{self, Reader};
use super::{FileNumber, Incarnation, SegmentId, Slot};

/// The most items that a job keeps a note of, to do them again.
pub const MAX_NOTED_ITEMS: usize = 64;

/// A place in the order in which jobs take items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Position {
    Pages(FileNumber),
    Segment(SegmentId),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SavedJobs {
    pub scrub: Option<SavedScrub>,
    pub replace: Option<SavedReplace>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedScrub {
    /// Everything before it has been checked.
    pub next: Position,
    /// Segments from this one on are younger than the scrub.
    pub end: SegmentId,
    pub total_bytes: u64,
    /// These four are for the items before `next`.
    pub checked_bytes: u64,
    pub damaged_files: u64,
    pub healed_files: u64,
    pub lost_bytes: u64,
    /// The first of the items that had bytes beyond repair.
    pub with_losses: Vec<Position>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SavedReplace {
    pub slot: Slot,
    /// The successor's path, and the incarnation in the label that it was given.
    pub path: PathBuf,
    pub incarnation: Incarnation,
    /// A file that the successor has of an item before this one need not be copied again, unless it `failed`.
    pub next: Position,
    pub copied_bytes: u64,
    pub total_bytes: u64,
    pub failed: Vec<Position>,
}

impl Position {
    fn encode(&self, out: &mut Vec<u8>) {
        let (kind, number) = match *self {
            Self::Pages(number) => (0, number.0),
            Self::Segment(id) => (1, id.0),
        };
        out.put_u8(kind);
        out.put_u64_le(number);
    }

    fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        match (reader.u8()?, reader.u64()?) {
            (0, number) => Some(Self::Pages(FileNumber(number))),
            (1, id) => Some(Self::Segment(SegmentId(id))),
            _ => None,
        }
    }

    fn decode_noted(reader: &mut Reader<'_>) -> Option<Vec<Self>> {
        reader.list(Self::decode).filter(|items| items.len() <= MAX_NOTED_ITEMS)
    }
}

impl SavedScrub {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.next.encode(&mut out);
        let Self { end, total_bytes, checked_bytes, damaged_files, healed_files, lost_bytes, .. } = *self;
        for word in [end.0, total_bytes, checked_bytes, damaged_files, healed_files, lost_bytes] {
            out.put_u64_le(word);
        }
        wire::put_list(&mut out, &self.with_losses, Position::encode);
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let reader = &mut Reader::new(bytes);
        let scrub = Self {
            next: Position::decode(reader)?,
            end: SegmentId(reader.u64()?),
            total_bytes: read_count(reader)?,
            checked_bytes: read_count(reader)?,
            damaged_files: read_count(reader)?,
            healed_files: read_count(reader)?,
            lost_bytes: read_count(reader)?,
            with_losses: Position::decode_noted(reader)?,
        };
        reader.is_empty().then_some(scrub)
    }
}

impl SavedReplace {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = vec![self.slot.0];
        wire::put_bytes(&mut out, self.path.as_os_str().as_bytes());
        out.put_u64_le(self.incarnation.0);
        self.next.encode(&mut out);
        out.put_u64_le(self.copied_bytes);
        out.put_u64_le(self.total_bytes);
        wire::put_list(&mut out, &self.failed, Position::encode);
        out
    }

    /// `members` is the number of slots.
    pub(super) fn decode(bytes: &[u8], members: usize) -> Option<Self> {
        let reader = &mut Reader::new(bytes);
        let replace = Self {
            slot: Slot(reader.u8()?),
            path: decode_path(reader.bytes()?)?,
            incarnation: Incarnation(reader.u64()?),
            next: Position::decode(reader)?,
            copied_bytes: read_count(reader)?,
            total_bytes: read_count(reader)?,
            failed: Position::decode_noted(reader)?,
        };
        (reader.is_empty() && replace.slot.index() < members).then_some(replace)
    }
}

/// A count that can be added to without overflow.
fn read_count(reader: &mut Reader<'_>) -> Option<u64> {
    reader.u64().map(|count| count.min(u64::MAX / 2))
}
