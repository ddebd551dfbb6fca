//! Recovering the last committed state: the root's segment table, then the journals of every member present.
//!
//! An acknowledged frame is on parity+1 members, so any k members that have kept their files include one
//! with a copy. With fewer, the pool might come up in an older state than was promised, and is refused.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use bytes::Bytes;

use super::discover::Discovery;
use crate::member::{self, Access, Condition, Epoch, FileName, FileNumber, Patience, SegmentId, Sequence};
use crate::store::catalog::{Holding, JournalFile};
use crate::store::format::{Chunk, Frame, Geometry, JournalData, SegmentRecord, Set, scan_journal};
use crate::store::pool::describe;
use crate::store::space::MAX_JOURNAL_BYTES;
use crate::store::write::Unsealed;
use crate::store::{Error, Options, Result, Store};
use crate::text::printable;
use crate::wire::Reader;

/// Twice what writers are held to, which leaves room for the frames under way.
const MAX_READ_BYTES: usize = 2 * MAX_JOURNAL_BYTES as usize;
const MAX_UNSEALED_SEGMENTS: usize = 128;

struct Copies {
    epoch: Epoch,
    body: Bytes,
    holders: Set,
}

#[derive(Default)]
pub struct Recovery {
    /// The last frame of the recovered state.
    pub last: Sequence,
    copies: BTreeMap<Sequence, Copies>,
    frames: Vec<Frame>,
    files: BTreeMap<FileName, (Set, u64)>,
    /// A frame that is known to have been acknowledged.
    reached: Sequence,
}

impl Recovery {
    pub fn read(discovery: &mut Discovery, full: Geometry, options: &Options) -> Result<Self> {
        let root = discovery.root.clone();
        let mut recovery = Self { last: root.sequence, reached: root.history.reached(), ..Self::default() };
        for slot in 0..discovery.slots.len() {
            if let Err(error) = recovery.read_member(discovery, slot)? {
                let slot = &mut discovery.slots[slot];
                (slot.found, slot.vouches, slot.condition) =
                    (None, false, Condition::Failing(error.to_string()));
            }
        }
        let mut problems = Vec::from_iter(too_few(discovery).map(Error::Failed));
        while let Some(copies) = recovery.copies.get(&(recovery.last + 1)) {
            let frame = Frame::decode(full, &copies.body);
            recovery
                .frames
                .push(frame.ok_or_else(|| Error::Corrupt("a journal frame does not parse".into()))?);
            recovery.last += 1;
        }
        if recovery.last < recovery.reached {
            problems.push(Error::Unreadable(format!(
                "commit {} is damaged or missing in every copy of the journal; bring back the missing members, \
                 or copy out the files as they were before it with `hadafs extract`",
                recovery.last + 1
            )));
        }
        for problem in problems {
            if !options.salvage {
                return Err(problem);
            }
            discovery.warnings.push(format!("the newest changes may be missing: {problem}"));
        }
        Ok(recovery)
    }

    /// The inner error is the member's own, and only costs us that member.
    fn read_member(&mut self, discovery: &mut Discovery, slot: usize) -> Result<io::Result<()>> {
        let (root, finding) = (&discovery.root, &mut discovery.slots[slot]);
        let Some(found) = &mut finding.found else { return Ok(Ok(())) };
        for name in found.survey.files.clone() {
            let FileName::Journal { epoch, first, number } = name else { continue };
            // A checkpoint ends the journal file, so one that it began is covered whole.
            if first <= root.sequence {
                continue;
            }
            let directory = found.directory.clone();
            let job =
                (finding.lane.clone(), move || directory.read_file(name, Access::Buffered, MAX_READ_BYTES));
            let answer = member::gather(vec![job], Patience::Full { needed: 1 }).pop().flatten();
            let bytes = match answer.unwrap_or_else(|| Err(io::ErrorKind::TimedOut.into())) {
                Ok(bytes) => bytes,
                Err(error) => return Ok(Err(error)),
            };
            let frames = scan_journal(epoch, &bytes);
            // The file that a later epoch mirrors frames to may skip some.
            let is_original = number.0 >> 32 == u64::from(epoch.counter);
            let in_order = |at: usize| frames[at].0.checked_sub(first) == Some(at as u64);
            if is_original && !(0..frames.len()).all(in_order) {
                found.damage.push(name);
            }
            if frames.iter().any(|(sequence, _)| root.history.lacks(epoch, *sequence)) {
                return Err(Error::Refused(format!(
                    "{} holds commits that the other members' history lacks: mount it apart from them",
                    printable(&found.survey.path)
                )));
            }
            if epoch != root.history.owner(first) {
                continue;
            }
            let file = self.files.entry(name).or_default();
            *file = (file.0.with(slot), file.1.max(bytes.len() as u64));
            // Frames are written one at a time, so each shows that the one before it was acknowledged.
            self.reached = self.reached.max(first.saturating_sub(1));
            for (sequence, body) in frames {
                if sequence > root.sequence && root.history.owner(sequence) == epoch {
                    self.reached = self.reached.max(sequence - 1);
                    let copies = self.copies.entry(sequence).or_insert_with(|| Copies {
                        epoch,
                        body: Bytes::copy_from_slice(body),
                        holders: Set::EMPTY,
                    });
                    copies.holders = copies.holders.with(slot);
                }
            }
            if self.copies.values().map(|copies| copies.body.len()).sum::<usize>() > MAX_READ_BYTES {
                return Err(Error::Corrupt("the journal is longer than it can ever be".into()));
            }
        }
        Ok(Ok(()))
    }

    /// Fills the catalog. The page files must be readable by now.
    pub fn replay(&mut self, store: &Store) -> Result<()> {
        let (root, full) = (store.catalog.lock().root.clone(), store.coder.full);
        let mut segments = BTreeMap::<SegmentId, SegmentRecord>::new();
        for (&chunk, &page) in &root.table {
            let records = SegmentRecord::decode_all(full, &mut Reader::new(&store.read_page(page)?));
            let is_valid = |record: &SegmentRecord| record.layout.is_some() && Chunk::of(record.id) == chunk;
            let records = records.filter(|records| records.iter().all(is_valid));
            let records = records.ok_or_else(|| Error::Corrupt("the segment table does not parse".into()))?;
            segments.extend(records.into_iter().map(|record| (record.id, record)));
        }

        let mut catalog = store.catalog.lock();
        let mut tails = BTreeMap::<SegmentId, Vec<&JournalData>>::new();
        for (frame, sequence) in self.frames.iter().zip(root.sequence + 1..) {
            frame.data.iter().for_each(|data| tails.entry(data.segment).or_default().push(data));
            for record in &frame.segments {
                segments.insert(record.id, *record);
                catalog.stale_chunks.insert(Chunk::of(record.id), sequence);
            }
        }
        for SegmentRecord { id, live_bytes, layout, damaged } in
            segments.into_values().filter(|r| r.live_bytes > 0)
        {
            let is_from_the_future =
                id.0 >> 32 > u64::from(store.epoch.counter) - u64::from(!store.options.read_only);
            if is_from_the_future || catalog.unsealed.len() > MAX_UNSEALED_SEGMENTS {
                return Err(Error::Corrupt(format!("segment {:x} cannot exist", id.0)));
            }
            let segment = catalog.segments.entry(id).or_default();
            (segment.live_bytes, segment.logged_bytes) = (live_bytes, live_bytes);
            catalog.totals.live_bytes += u64::from(live_bytes);
            if let Some(layout) = layout {
                catalog.seal(id, layout, Holding { held: Set::EMPTY, damaged });
                continue;
            }
            let pieces =
                tails.get(&id).into_iter().flatten().map(|data| (data.offset as usize, &data.bytes[..]));
            catalog.unsealed.insert(id, Arc::new(Unsealed::recover(full.capacity_bytes(), pieces)));
        }
        catalog.unlogged.clear();
        let file = |(&name, &(holders, len_bytes))| JournalFile { name, holders, len_bytes };
        catalog.journals = self.files.iter().map(file).collect();
        Ok(())
    }

    /// Copies the frames that have too few copies to every member, before anything is built on them.
    /// The last frame is always among them: a killed process may have left it unsynced.
    pub fn mirror_exposed_frames(&self, store: &Store) -> Result<()> {
        let online = store.online_slots();
        let is_exposed = |sequence: Sequence, copies: &Copies| {
            sequence == self.last || copies.holders.and(online).len() < store.journal_copies(online.len())
        };
        let mut files = BTreeMap::<Epoch, (Sequence, Vec<u8>)>::new();
        for (&sequence, copies) in
            self.copies.range(..=self.last).filter(|(at, copies)| is_exposed(**at, copies))
        {
            let (_, bytes) = files.entry(copies.epoch).or_insert((sequence, Vec::new()));
            bytes.extend_from_slice(&Frame::wrap(copies.epoch, sequence, &copies.body));
        }
        for (epoch, (first, bytes)) in files {
            let name = FileName::Journal { epoch, first, number: FileNumber(store.take_number()) };
            let len_bytes = bytes.len() as u64;
            let receipts = store.write_everywhere(move |seat, directory| {
                seat.using_ballast(directory, || directory.install(name, &[&bytes], Access::Buffered))
            })?;
            let holders = store.holders(&receipts);
            if holders.len() < store.journal_copies(store.online_slots().len()) {
                return Err(Error::NoSpace);
            }
            store.catalog.lock().journals.push(JournalFile { name, holders, len_bytes });
        }
        Ok(())
    }

    pub fn take_records(self) -> Vec<Bytes> {
        self.frames.into_iter().flat_map(|frame| frame.records).collect()
    }
}

/// Names the members that are lacking, if fewer than k can vouch for the newest state.
fn too_few(discovery: &Discovery) -> Option<String> {
    let (vouching, needed) =
        (discovery.slots.iter().filter(|slot| slot.vouches).count(), discovery.shape.data_shards);
    let lacking = discovery.slots.iter().zip(&discovery.root.places).filter(|(slot, _)| !slot.vouches);
    let lacking = lacking.map(|(slot, remembered)| {
        let path = slot.place.path.as_ref().or(remembered.path.as_ref()).map_or("a member".into(), printable);
        let why = match slot.found {
            Some(_) => "it was not regenerated yet, or its newest root is damaged".into(),
            None => describe(&slot.condition, &slot.place),
        };
        format!("{path} ({why})")
    });
    (vouching < needed).then(|| {
        format!(
            "only {vouching} of the pool's {} members are present, and it needs {needed}. Bring back some of: {}",
            discovery.slots.len(),
            lacking.collect::<Vec<_>>().join(", ")
        )
    })
}
