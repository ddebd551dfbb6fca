//! Recovering the last committed state: the root's segment table, then the longest unbroken run of frames in
//! the journals of the members present.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::journals::{Source, read_journals, too_few};
use crate::error::{Error, Refusal, Result, Unreadable, Warning};
use crate::format::table::decode_page;
use crate::format::{
    Epoch, FRAME_ALIGN_BYTES, FileName, FileNumber, Frame, JournalData, Root, SegmentId, SegmentRecord,
    Sequence, SlotSet, scan_journal,
};
use crate::member::{Buffer, Foreign, State};
use crate::pool::{Discovery, Found, Options, Pool, slots_of};
use crate::store::catalog::{Catalog, JournalFile};
use crate::store::read::PageReader;
use crate::store::unsealed::Unsealed;
use crate::store::write::Sealer;

/// Up to this many count with the bytes that they hold, and any more with the memory that they take.
const MAX_UNSEALED_SEGMENTS: usize = 128;

struct Copies {
    epoch: Epoch,
    body: Bytes,
    holders: SlotSet,
    /// Those of them that have it in a copy, which was synced before it got its name.
    copied_to: SlotSet,
}

#[derive(Default)]
pub struct Recovery {
    last: Sequence,
    copies: BTreeMap<Sequence, Copies>,
    frames: Vec<Frame>,
    files: BTreeMap<FileName, (SlotSet, u64)>,
    /// A frame that is known to have been acknowledged.
    reached: Sequence,
}

impl Recovery {
    /// With `until`, it stops at that frame, which an older state ends with.
    pub fn read(discovery: &mut Discovery, options: &Options, until: Option<Sequence>) -> Result<Self> {
        let root = discovery.root.clone();
        let mut recovery = Self { last: root.sequence, reached: root.history.reached(), ..Self::default() };
        // Backwards, so that dropping a former member does not renumber those that are still to come.
        for (Source { slot, former }, answer) in read_journals(discovery).into_iter().rev() {
            let finding = &mut discovery.slots[slot];
            let found = match former {
                Some(at) => &mut finding.formers[at].1,
                None => finding.found.as_mut().expect("it was read"),
            };
            match (answer, former) {
                (Ok(files), _) => {
                    finding.vouches |= found.vouches(&root) && files.iter().all(|(_, bytes)| bytes.is_some());
                    let holder = SlotSet::EMPTY.with_if(slot, former.is_none());
                    files
                        .into_iter()
                        .try_for_each(|(name, bytes)| recovery.take_in(&root, holder, found, name, bytes))?;
                }
                (Err(error), Some(at)) => {
                    let path = finding.formers.remove(at).1.survey.path;
                    discovery
                        .warnings
                        .push(Warning::LeftUntouched { path, why: Foreign::Unreadable(error.to_string()) });
                }
                (Err(error), None) => (finding.found, finding.state) = (None, State::of_error(&error)),
            }
        }
        let mut problems = Vec::from_iter(too_few(discovery, options).map(Error::Failed));
        if let Some(last) = until {
            recovery.reached = last;
            recovery.copies.retain(|&sequence, _| sequence <= last);
            recovery
                .files
                .retain(|name, _| matches!(name, FileName::Journal { first, .. } if *first <= last));
        }
        while let Some(copies) = recovery.copies.get(&(recovery.last + 1)) {
            let frame = Frame::decode(&copies.body);
            recovery
                .frames
                .push(frame.ok_or_else(|| Error::Corrupt("a journal frame does not parse".into()))?);
            recovery.last += 1;
        }
        if recovery.last < recovery.reached {
            problems.push(Unreadable::Commit(recovery.last + 1).into());
        }
        for problem in problems {
            if !options.salvage {
                return Err(problem);
            }
            discovery.warnings.push(Warning::Salvaged(problem));
        }
        Ok(recovery)
    }

    /// Collects the frames of one member's copy of a journal file.
    fn take_in(
        &mut self,
        root: &Root,
        holder: SlotSet,
        found: &mut Found,
        name: FileName,
        bytes: Option<Vec<u8>>,
    ) -> Result<()> {
        let FileName::Journal { epoch, first, number } = name else { return Ok(()) };
        let frames = scan_journal(epoch, bytes.as_deref().unwrap_or_default());
        // The file that a later epoch mirrors frames to may skip some.
        let is_original = number.0 >> 32 == u64::from(epoch.counter);
        let in_order = |at: usize| frames[at].0.checked_sub(first) == Some(at as u64);
        if bytes.is_none() || is_original && !(0..frames.len()).all(in_order) {
            found.damage.push(name);
        }
        if frames.iter().any(|(sequence, _)| root.history.lacks(epoch, *sequence)) {
            return Err(Refusal::Diverged(found.survey.path.clone()).into());
        }
        if epoch != root.history.owner(first) {
            return Ok(());
        }
        let file = self.files.entry(name).or_default();
        *file = (file.0.or(holder), file.1.max(bytes.as_ref().map_or(0, Vec::len) as u64));
        // Frames are written one at a time, so each shows that the one before it was acknowledged.
        self.reached = self.reached.max(first - 1);
        for (sequence, body) in frames {
            if sequence > root.sequence && root.history.owner(sequence) == epoch {
                self.reached = self.reached.max(sequence - 1);
                let copies = self.copies.entry(sequence).or_insert_with(|| Copies {
                    epoch,
                    body: Bytes::copy_from_slice(body),
                    holders: SlotSet::EMPTY,
                    copied_to: SlotSet::EMPTY,
                });
                copies.holders = copies.holders.or(holder);
                copies.copied_to = copies.copied_to.or(if is_original { SlotSet::EMPTY } else { holder });
            }
        }
        Ok(())
    }

    /// The last frame of the recovered state.
    pub fn last(&self) -> Sequence {
        self.last
    }

    /// Fills the catalog. The page files must be readable by now.
    pub fn replay(&self, pool: &Pool, catalog: &Catalog, pages: &PageReader, sealer: &Sealer) -> Result<()> {
        let (root, full) = (catalog.root(), catalog.geometry());
        let mut records = BTreeMap::new();
        let (mut tails, mut changed) = (BTreeMap::<SegmentId, Vec<&JournalData>>::new(), Vec::new());
        for (frame, sequence) in self.frames.iter().zip(root.sequence + 1..) {
            frame.data.iter().for_each(|data| tails.entry(data.segment).or_default().push(data));
            records.extend(frame.segments.iter().map(|record| (record.id, *record)));
            changed.extend(frame.segments.iter().map(|record| (record.id, sequence)));
        }

        let last_counter = u64::from(pool.epoch.counter) - u64::from(!pool.options.read_only);
        let impossible = |id: SegmentId| Error::Corrupt(format!("segment {:x} cannot exist", id.0));
        let occupied = pool.members.occupied();
        let is_impossible = |record: &SegmentRecord| {
            record.id.0 >> 32 > last_counter
                || record.layout.is_some_and(|layout| !layout.homes.slots().minus(occupied).is_empty())
        };
        let table_pages = pages.read_all(&Vec::from_iter(root.table.values().copied()))?;
        for (&chunk, page) in root.table.keys().zip(table_pages) {
            let table = decode_page(&root.table, chunk, &page);
            let mut table = table.ok_or_else(|| Error::Corrupt("the segment table does not parse".into()))?;
            table.retain(|record| record.live_bytes > 0 && !records.contains_key(&record.id));
            if let Some(record) = table.iter().find(|record| is_impossible(record)) {
                return Err(impossible(record.id));
            }
            catalog.load_segments(table.into_iter().map(|record| (record, None)));
        }

        let (mut segments, mut unsealed_count, mut unsealed_bytes) = (Vec::new(), 0, 0);
        for record in records.into_values().filter(|record| record.live_bytes > 0) {
            let pieces = tails
                .get(&record.id)
                .into_iter()
                .flatten()
                .map(|data| (data.offset as usize, &data.bytes[..]));
            let len_bytes = pieces.clone().map(|(offset, bytes)| offset + bytes.len()).max().unwrap_or(0);
            if is_impossible(&record)
                || unsealed_bytes > sealer.max_unsealed_bytes()
                || record.layout.is_none() && len_bytes > sealer.max_segment_bytes()
            {
                return Err(impossible(record.id));
            }
            let unsealed = record.layout.is_none().then(|| {
                // It may have been filled before a reshape to smaller segments.
                let unsealed = Unsealed::recover(full.grown_to(len_bytes), pieces);
                // Nothing tells who was there when the bytes were synced.
                unsealed.note_present(occupied);
                unsealed_count += 1;
                unsealed_bytes += if unsealed_count > MAX_UNSEALED_SEGMENTS {
                    unsealed.memory_bytes()
                } else {
                    unsealed.len_bytes()
                };
                unsealed
            });
            segments.push((record, unsealed));
        }
        // Every member online is about to have every frame that has too few copies.
        let only_on = catalog.read(|contents| contents.if_too_few(pool.members.online_slots()));
        let file = |(&name, &(holders, len_bytes))| JournalFile { name, holders, len_bytes, only_on };
        catalog.load_segments(segments.into_iter());
        catalog.load_journals(self.files.iter().map(file).collect(), &changed);
        Ok(())
    }

    /// Makes every recovered frame durable on enough members, before anything is built on them. What one mount
    /// has copied, the next does not copy again.
    pub fn secure_frames(&self, pool: &Pool, catalog: &Catalog) -> Result<()> {
        let online = pool.members.online_slots();
        let mirrors = slots_of(&catalog.mirror_members());
        let are_too_few =
            |slots: SlotSet| slots.and(mirrors).len() < pool.quorum.journal_copies(mirrors.len());
        let is_exposed = |copies: &Copies| are_too_few(copies.holders);
        // A killed process may have left the last frame unsynced. Writing it again is the surer way, since a
        // sync that failed is not repeated by the next, but a full pool must still mount.
        let is_wanted = |sequence, copies: &Copies| {
            is_exposed(copies) || sequence == self.last && are_too_few(copies.copied_to)
        };
        // In a pool that cannot split, a frame with a successor had all its copies. The members that have
        // lost theirs count as missing until the next checkpoint, as they would had the mount gone on.
        let had_enough = |sequence| sequence < self.last && !pool.rule().can_split();
        match self.mirror(pool, catalog, is_wanted) {
            Err(Error::NoSpace) => {
                self.mirror(pool, catalog, |sequence, copies| is_exposed(copies) && !had_enough(sequence))?
            }
            mirrored => mirrored?,
        }
        let files = self.files.clone();
        let synced = pool.quorum.write_on_all(&pool.members.online(), move |member, directory| {
            let mut held = files.iter().filter(|(_, (holders, _))| holders.contains(member.slot.index()));
            held.try_for_each(|(&name, _)| directory.sync_file(name))
        });
        match synced {
            // The member that failed is offline now, and the others may do without it.
            Err(_) if pool.members.online_slots().len() < online.len() => self.secure_frames(pool, catalog),
            synced => synced.map(drop),
        }
    }

    /// Copies the chosen frames to every member that has no copy of them yet.
    fn mirror(
        &self,
        pool: &Pool,
        catalog: &Catalog,
        is_chosen: impl Fn(Sequence, &Copies) -> bool,
    ) -> Result<()> {
        let mut files = BTreeMap::<Epoch, (Sequence, Vec<u8>, SlotSet)>::new();
        for (&sequence, copies) in
            self.copies.range(..=self.last).filter(|(at, copies)| is_chosen(**at, copies))
        {
            let (_, bytes, done) =
                files.entry(copies.epoch).or_insert((sequence, Vec::new(), copies.copied_to));
            bytes.extend_from_slice(&Buffer::padded(
                &Frame::wrap(copies.epoch, sequence, &copies.body),
                FRAME_ALIGN_BYTES,
            ));
            *done = done.and(copies.copied_to);
        }
        for (epoch, (first, bytes, done)) in files {
            let name = FileName::Journal { epoch, first, number: FileNumber(pool.take_number()) };
            let len_bytes = bytes.len() as u64;
            let acks = pool.quorum.write_everywhere(move |member, directory| {
                if done.contains(member.slot.index()) {
                    Ok(())
                } else {
                    directory.install_vital(name, &[&bytes])
                }
            })?;
            let holders = pool.members.holders(&acks).minus(done);
            let only_on = catalog.read(|contents| contents.if_too_few(pool.members.online_slots()));
            catalog.add_journal(JournalFile { name, holders, len_bytes, only_on });
        }
        Ok(())
    }

    pub fn take_records(self) -> Vec<Bytes> {
        self.frames.into_iter().flat_map(|frame| frame.records).collect()
    }
}
