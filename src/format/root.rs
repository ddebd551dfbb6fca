//! The root: one checkpoint of the pool, from which everything else is reached.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use bytes::BufMut;
use hadafs::code::CELL_BYTES;

use super::history::{put_epoch, read_epoch};
use super::table::Table;
use super::{CHECK_BYTES, Chunk, History, Membership, Origin, SavedJobs, SavedReplace, SavedScrub};
use crate::format::wire::{self, Reader};
use crate::format::{Epoch, FileName, FileNumber, Incarnation, PoolId, Sequence};

const MAGIC: &[u8; 8] = b"hadafs:R";
pub const MAX_ROOT_BYTES: usize = 64 << 20;
pub const MAX_PAGE_FILE_BYTES: usize = 8 << 20;

// The tags of the sections that end a root.
const SCRUB_SECTION: u32 = 1;
const REPLACE_SECTION: u32 = 2;
const MEMBERSHIP_SECTION: u32 = 3;

/// Points at a page, and carries its checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PageRef {
    pub file: FileNumber,
    pub offset: u32,
    len: u32,
    checksum: u64,
}

impl PageRef {
    pub const BYTES: usize = 24;

    pub fn new(file: FileNumber, offset: usize, page: &[u8]) -> Self {
        Self { file, offset: offset as u32, len: page.len() as u32, checksum: wire::hash(page) }
    }

    pub fn matches(&self, page: &[u8]) -> bool {
        page.len() == self.len_bytes() && wire::hash(page) == self.checksum
    }

    pub fn len_bytes(&self) -> usize {
        self.len as usize
    }

    pub fn to_bytes(self) -> [u8; Self::BYTES] {
        let words = [self.file.0, u64::from(self.len) << 32 | u64::from(self.offset), self.checksum];
        words.map(u64::to_le_bytes).as_flattened().try_into().expect("three words")
    }

    pub fn from_bytes(bytes: &[u8; Self::BYTES]) -> Self {
        let [file, extent, checksum] = std::array::from_fn(|at| u64::from_le_bytes(bytes.as_chunks().0[at]));
        Self { file: FileNumber(file), offset: extent as u32, len: (extent >> 32) as u32, checksum }
    }
}

/// A file of pages, mirrored on every member: the pages, padded to whole cells, then each cell's check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageFile {
    pub epoch: Epoch,
    /// The bytes of its pages, without padding.
    pub len_bytes: u32,
    pub live_bytes: u32,
}

impl PageFile {
    pub fn cells(&self) -> usize {
        (self.len_bytes as usize).div_ceil(CELL_BYTES)
    }

    pub fn file_bytes(&self) -> usize {
        self.cells() * (CELL_BYTES + CHECK_BYTES)
    }

    pub fn name(&self, number: FileNumber) -> FileName {
        FileName::Pages { epoch: self.epoch, number }
    }
}

/// What the root records about a member.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberRecord {
    pub incarnation: Incarnation,
    /// `None` once the pool has moved and this member was not named.
    pub path: Option<PathBuf>,
    /// Where the member's filesystem was mounted, so that a bare mount point is not taken for a blank disk.
    pub mount_point: PathBuf,
    pub errors: ErrorCounts,
}

impl MemberRecord {
    /// For a slot that has no member.
    pub fn vacant() -> Self {
        Self {
            incarnation: Incarnation(0),
            path: None,
            mount_point: "/".into(),
            errors: ErrorCounts::default(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ErrorCounts {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

/// The last scrub that ran to its end.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScrubRecord {
    pub finished_unix_seconds: u64,
    pub checked_bytes: u64,
    pub damaged_files: u64,
    pub healed_files: u64,
    pub lost_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Root {
    pub pool: PoolId,
    pub history: History,
    /// Counts the roots of one epoch.
    pub generation: u64,
    /// The last journal frame that this checkpoint covers.
    pub sequence: Sequence,
    /// By slot.
    pub members: Vec<MemberRecord>,
    /// It has a standing for each of those.
    pub membership: Membership,
    pub page_files: BTreeMap<FileNumber, PageFile>,
    pub table: Table,
    pub scrub: Option<ScrubRecord>,
    /// The index's own.
    pub state: Vec<u8>,
    pub jobs: SavedJobs,
}

impl Root {
    pub fn name(&self) -> FileName {
        FileName::Root { epoch: self.history.epoch(), generation: self.generation }
    }

    /// Whether a file that starts so could be a root.
    pub fn could_start_with(bytes: &[u8]) -> bool {
        bytes.starts_with(MAGIC)
    }

    pub fn encode(&self) -> Vec<u8> {
        wire::wrap(MAGIC, |out| {
            out.put_u128_le(self.pool.0);
            self.history.encode(out);
            out.put_u64_le(self.generation);
            out.put_u64_le(self.sequence);
            wire::put_list(out, &self.members, put_member);
            wire::put_list(out, &Vec::from_iter(&self.page_files), |(number, file), out| {
                out.put_u64_le(number.0);
                put_epoch(out, file.epoch);
                out.put_u32_le(file.len_bytes);
                out.put_u32_le(file.live_bytes);
            });
            wire::put_list(out, &Vec::from_iter(&self.table), |(chunk, page), out| {
                out.put_u64_le(chunk.0);
                out.put_slice(&page.to_bytes());
            });
            let scrub = self.scrub.unwrap_or_default();
            let ScrubRecord { finished_unix_seconds, checked_bytes, damaged_files, healed_files, lost_bytes } =
                scrub;
            for word in [finished_unix_seconds, checked_bytes, damaged_files, healed_files, lost_bytes] {
                out.put_u64_le(word);
            }
            wire::put_bytes(out, &self.state);
            wire::put_list(out, &self.sections(), |(tag, bytes), out| {
                out.put_u32_le(*tag);
                wire::put_bytes(out, bytes);
            });
        })
    }

    fn sections(&self) -> Vec<(u32, Vec<u8>)> {
        let scrub = self.jobs.scrub.iter().map(|scrub| (SCRUB_SECTION, scrub.encode()));
        let replace = self.jobs.replace.iter().map(|replace| (REPLACE_SECTION, replace.encode()));
        scrub.chain(replace).chain([(MEMBERSHIP_SECTION, self.membership.encode())]).collect()
    }

    fn decode_section(&mut self, reader: &mut Reader<'_>) -> Option<()> {
        match (reader.u32()?, reader.bytes()?) {
            (SCRUB_SECTION, bytes) => self.jobs.scrub = Some(SavedScrub::decode(bytes)?),
            (REPLACE_SECTION, bytes) => {
                self.jobs.replace = Some(SavedReplace::decode(bytes, self.members.len())?);
            }
            (MEMBERSHIP_SECTION, bytes) => self.membership = Membership::decode(bytes)?,
            // Any other that a reader must know comes with a feature flag in the label.
            _ => {}
        }
        Some(())
    }

    /// `None` also for another pool's root.
    pub fn decode(bytes: &[u8], origin: Origin) -> Option<Self> {
        let reader = &mut Reader::new(wire::unwrap(MAGIC, bytes)?);
        let mut root = Self {
            pool: Some(PoolId(reader.u128()?)).filter(|&pool| pool == origin.pool)?,
            history: History::decode(reader)?,
            generation: reader.u64()?,
            sequence: reader.u64()?,
            members: reader.list(read_member)?,
            membership: Membership::founding(origin.full, origin.full.shards()),
            page_files: reader.list(read_page_file)?.into_iter().collect(),
            table: reader
                .list(|reader| Some((Chunk(reader.u64()?), PageRef::from_bytes(&reader.array()?))))?
                .into_iter()
                .collect(),
            scrub: Some(ScrubRecord {
                finished_unix_seconds: reader.u64()?,
                checked_bytes: reader.u64()?,
                damaged_files: reader.u64()?,
                healed_files: reader.u64()?,
                lost_bytes: reader.u64()?,
            })
            .filter(|scrub| scrub.finished_unix_seconds != 0),
            state: reader.bytes()?.to_vec(),
            jobs: SavedJobs::default(),
        };
        // A root of version 1 ends here.
        if !reader.is_empty() {
            reader.list(|reader| root.decode_section(reader))?;
        }
        let is_consistent =
            root.sequence <= root.history.reached() && root.members.len() == root.membership.standings.len();
        (reader.is_empty() && is_consistent).then_some(root)
    }
}

fn put_member(record: &MemberRecord, out: &mut Vec<u8>) {
    out.put_u64_le(record.incarnation.0);
    wire::put_bytes(out, record.path.as_ref().map_or(&[], |path| path.as_os_str().as_bytes()));
    wire::put_bytes(out, record.mount_point.as_os_str().as_bytes());
    for count in [record.errors.read, record.errors.write, record.errors.checksum] {
        out.put_u64_le(count);
    }
}

pub(super) fn decode_path(bytes: &[u8]) -> Option<PathBuf> {
    let path = Path::new(OsStr::from_bytes(bytes));
    (path.is_absolute() && path.components().all(|part| part != Component::ParentDir))
        .then(|| path.to_owned())
}

fn read_member(reader: &mut Reader<'_>) -> Option<MemberRecord> {
    Some(MemberRecord {
        incarnation: Incarnation(reader.u64()?),
        path: match reader.bytes()? {
            [] => None,
            bytes => Some(decode_path(bytes)?),
        },
        mount_point: decode_path(reader.bytes()?)?,
        errors: ErrorCounts { read: reader.u64()?, write: reader.u64()?, checksum: reader.u64()? },
    })
}

fn read_page_file(reader: &mut Reader<'_>) -> Option<(FileNumber, PageFile)> {
    let number = FileNumber(reader.u64()?);
    let file = PageFile { epoch: read_epoch(reader)?, len_bytes: reader.u32()?, live_bytes: reader.u32()? };
    (file.live_bytes <= file.len_bytes && file.len_bytes as usize <= MAX_PAGE_FILE_BYTES)
        .then_some((number, file))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_may_have_no_list_of_sections_or_unknown_ones() {
        let origin = Origin { pool: PoolId(7), full: crate::format::Geometry::full(2, 2, 1024).unwrap() };
        let root = Root {
            pool: PoolId(7),
            history: History::new(Epoch { counter: 1, id: 5 }),
            generation: 3,
            sequence: 0,
            members: vec![MemberRecord::vacant(); 4],
            membership: Membership::founding(origin.full, 4),
            page_files: BTreeMap::new(),
            table: Table::new(),
            scrub: None,
            state: vec![2],
            jobs: SavedJobs::default(),
        };
        let encoded = root.encode();
        let body = wire::unwrap(MAGIC, &encoded).unwrap();
        let fields = &body[..body.len() - 12 - root.membership.encode().len()];
        let ending_in =
            |end: &[u8]| Root::decode(&wire::wrap(MAGIC, |out| out.extend([fields, end].concat())), origin);
        let section = |tag| [1, 0, 0, 0, tag, 0, 0, 0, 2, 0, 0, 0, 9, 9];
        assert_eq!([ending_in(&[]), ending_in(&section(200))], [Some(root.clone()), Some(root)]);
        assert_eq!([ending_in(&section(200)[..13]), ending_in(&section(1))], [None, None]);
    }
}
