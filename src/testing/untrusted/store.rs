//! Roots, the segment table, journals, and the checks of cells.

use std::collections::BTreeMap;
use std::path::Component;
use std::sync::LazyLock;

use bytes::Bytes;
use hadafs::code::{Cell, Code, Escape};

use super::Parser;
use crate::format::wire::{self, Reader};
use crate::format::*;

const ROOT_MAGIC: &[u8; 8] = b"hadafs:R";
const EPOCH: Epoch = Epoch { counter: 2, id: 0x0123_4567_89ab_cdef };
const SEGMENT: SegmentId = SegmentId(2 << 32 | 1);

static FULL: LazyLock<Geometry> = LazyLock::new(|| Geometry::new(&Code::new(4, 2).unwrap(), 8192));

fn decode_root(bytes: &[u8]) -> Option<Root> {
    Root::decode(bytes, Origin { pool: PoolId(7), full: *FULL })
}

pub const PARSERS: &[Parser] = &[
    Parser { name: "root", check: root, sample: sample_root },
    Parser { name: "segment table", check: segment_table, sample: sample_segment_table },
    Parser { name: "version 1 segment table", check: segment_table, sample: sample_version_1_table },
    Parser { name: "frame", check: frame, sample: || sample_frame().encode() },
    Parser { name: "journal file", check: journal_file, sample: sample_journal_file },
    Parser { name: "cell", check: cell, sample: sample_cell },
    Parser { name: "witness tables", check: witness_tables, sample: sample_tail },
];

fn sample_root() -> Vec<u8> {
    let mut history = History::new(Epoch { counter: 1, id: 5 });
    history.begin(EPOCH, 10);
    let record = |path: Option<&str>| MemberRecord {
        incarnation: Incarnation(1),
        path: path.map(Into::into),
        mount_point: "/a".into(),
        errors: ErrorCounts::default(),
    };
    let scrub = SavedScrub {
        next: Position::Pages(FileNumber(4)),
        end: SEGMENT,
        total_bytes: 9,
        checked_bytes: 8,
        damaged_files: 7,
        healed_files: 6,
        lost_bytes: 5,
        with_losses: vec![Position::Pages(FileNumber(3))],
    };
    let replace = SavedReplace {
        slot: Slot(1),
        path: "/c/.d".into(),
        incarnation: Incarnation(2),
        next: Position::Segment(SEGMENT),
        copied_bytes: 3,
        total_bytes: 4,
        failed: vec![Position::Segment(SegmentId(1))],
    };
    let mut membership = Membership::founding(*FULL, 7);
    membership.standings[6] =
        Standing { role: Role::Joining, goal: Goal::Fill, first_incarnation: Incarnation(1) };
    membership.allow_for(3);
    let root = Root {
        pool: PoolId(7),
        history,
        generation: 3,
        sequence: 8,
        members: [vec![record(Some("/a/.b"))], vec![record(None); 6]].concat(),
        membership,
        page_files: BTreeMap::from([(
            FileNumber(4),
            PageFile { epoch: EPOCH, len_bytes: 9000, live_bytes: 100 },
        )]),
        table: BTreeMap::from([(Chunk::of(SEGMENT), PageRef::from_bytes(&[1; PageRef::BYTES]))]),
        scrub: Some(ScrubRecord { finished_unix_seconds: 1, ..ScrubRecord::default() }),
        state: vec![2; PageRef::BYTES],
        jobs: SavedJobs { scrub: Some(scrub), replace: Some(replace) },
    };
    assert_eq!(decode_root(&root.encode()).as_ref(), Some(&root));
    wire::unwrap(ROOT_MAGIC, &root.encode()).unwrap().into()
}

fn root(body: &[u8]) -> bool {
    let Some(root) = decode_root(&wire::wrap(ROOT_MAGIC, |out| out.extend(body))) else { return false };
    assert_eq!(decode_root(&root.encode()).as_ref(), Some(&root));
    assert_eq!(root.membership.standings.len(), root.members.len());
    assert!(root.jobs.replace.iter().all(|replace| replace.slot.index() < root.members.len()));
    let paths = root.members.iter().flat_map(|record| record.path.iter().chain([&record.mount_point]));
    for path in paths.chain(root.jobs.replace.iter().map(|replace| &replace.path)) {
        assert!(path.is_absolute() && path.components().all(|part| part != Component::ParentDir));
    }
    assert!(root.page_files.values().all(|file| file.file_bytes() <= 2 * MAX_PAGE_FILE_BYTES));
    assert!(root.history.includes(root.history.owner(root.sequence + 1)));
    assert!(!root.history.has_diverged_from(&Trail::new(Some(&root.history), &[root.name()])));
    true
}

fn sample_records() -> Vec<SegmentRecord> {
    let layout = Some(Layout::rotated(EPOCH, SEGMENT, FULL.with_rows_of(4160)));
    let sealed = SegmentRecord { id: SEGMENT, live_bytes: 5000, layout, damaged: SlotSet::EMPTY.with(3) };
    vec![sealed, SegmentRecord { layout: None, damaged: SlotSet::EMPTY, ..sealed }]
}

fn sample_segment_table() -> Vec<u8> {
    let mut page = Vec::new();
    encode_records(&sample_records(), &mut page);
    page
}

fn sample_version_1_table() -> Vec<u8> {
    let (count, live_bytes, row_bytes) = (1u32.to_le_bytes(), 5000u32.to_le_bytes(), 4160u32.to_le_bytes());
    let (id, epoch, damaged, slots) = (SEGMENT.0.to_le_bytes(), [2; 12], [8, 0], [1, 2, 3, 4, 5, 0]);
    [&count[..], &id, &live_bytes, &[4, 2], &row_bytes, &epoch, &damaged, &slots].concat()
}

fn use_record(record: &SegmentRecord) {
    assert!(Chunk::of(record.id).first_segment() <= record.id);
    let Some(layout) = record.layout else { return };
    let Layout { geometry, homes, .. } = layout;
    assert!((0..geometry.shards()).all(|shard| homes.shard(homes.slot(shard)) == Some(shard)));
    assert!(record.damaged.minus(homes.slots()).is_empty());
    let last_byte = (record.live_bytes as usize).saturating_sub(1);
    for (cell, _) in geometry.cells_in(last_byte..last_byte + 1) {
        assert!(geometry.file_range(cell.index).end <= geometry.shard_bytes());
    }
}

fn segment_table(page: &[u8]) -> bool {
    let Some(records) = decode_records(&mut Reader::new(page)) else { return false };
    records.iter().for_each(use_record);
    let mut encoded = Vec::new();
    encode_records(&records, &mut encoded);
    assert_eq!(decode_records(&mut Reader::new(&encoded)), Some(records));
    true
}

fn sample_frame() -> Frame {
    let data = vec![JournalData { segment: SEGMENT, offset: 70, bytes: "some data".into() }];
    Frame { segments: sample_records(), data, records: vec!["a record".into(), Bytes::new()] }
}

fn frame(body: &[u8]) -> bool {
    let Some(frame) = Frame::decode(&Bytes::copy_from_slice(body)) else { return false };
    frame.segments.iter().for_each(use_record);
    assert!(
        frame.data.iter().all(|data| data.offset as usize + data.bytes.len() <= MAX_SEGMENT_BYTES as usize)
    );
    assert_eq!(Frame::decode(&frame.encode().into()), Some(frame));
    true
}

fn sample_journal_file() -> Vec<u8> {
    padded_frame(1, b"body")[..100].into()
}

fn padded_frame(sequence: Sequence, body: &[u8]) -> Vec<u8> {
    let mut frame = Frame::wrap(EPOCH, sequence, body);
    frame.resize(frame.len().next_multiple_of(FRAME_ALIGN_BYTES), 0);
    frame
}

/// Puts the bytes between two good frames, as they are and inside a valid envelope. Neither may hide one.
fn journal_file(bytes: &[u8]) -> bool {
    let good = padded_frame(7, b"good");
    let count_between = |bytes: &[u8]| {
        let mut file = [&good[..], bytes].concat();
        file.resize(file.len().next_multiple_of(FRAME_ALIGN_BYTES), 0);
        file.extend_from_slice(&good);
        let frames = scan_journal(EPOCH, &file);
        assert!(frames.len() >= 2 && [frames[0], frames[frames.len() - 1]] == [(7, &b"good"[..]); 2]);
        frames.len() - 2
    };
    count_between(&wire::wrap(b"hadafs:J", |out| out.extend(bytes)));
    count_between(&wire::wrap(b"hadafs:J", |out| out.extend(EPOCH.id.to_le_bytes().iter().chain(bytes))));
    assert!(scan_journal(EPOCH, bytes).len() <= bytes.len().div_ceil(FRAME_ALIGN_BYTES));
    count_between(bytes) > 0
}

const CELL: [u8; 64] = [3; 64];

fn checker() -> Checker {
    Checker::for_shard(PoolId(7), EPOCH, SEGMENT, 4)
}

fn sample_cell() -> Vec<u8> {
    let mut checks = [0; 4 * CHECK_BYTES];
    checker().record(&mut checks, 1, Cell { bytes: &CELL, escape: Escape(5) });
    [&CELL[..], &checks].concat()
}

/// A cell, and then a table of checks that may be cut short.
fn cell(bytes: &[u8]) -> bool {
    let Some((cell, checks)) = bytes.split_at_checked(CELL.len()) else { return false };
    checker()
        .verify(checks, 1, cell)
        .inspect(|escape| assert!(cell == CELL && *escape == Escape(5)))
        .is_some()
}

fn sample_tail() -> Vec<u8> {
    let geometry = FULL.with_rows_of(CELL.len());
    let mut tail = vec![0; geometry.tail_bytes()];
    let check = checker().check(1, Cell { bytes: &CELL, escape: Escape(5) });
    WitnessTable::record(geometry, &mut tail, 0, 1, check.into());
    WitnessTable::finish_all(geometry, checker(), &mut tail);
    tail
}

/// The tail of a shard file, which may be cut short. A table that counts as intact must be the sample's.
fn witness_tables(tail: &[u8]) -> bool {
    let geometry = FULL.with_rows_of(CELL.len());
    let decode = |tail| WitnessTable::decode_all(geometry, 4, checker(), tail);
    let (tables, sample) = (decode(tail), sample_tail());
    for (table, expected) in tables.iter().zip(decode(&sample)) {
        let is_same = (0..geometry.cells()).all(|index| table.get(index) == expected.get(index));
        assert!(is_same || !table.is_intact);
    }
    tables.iter().all(|table| table.is_intact)
}
