//! Writing frames to the journal, which lives on parity+1 members at a time.
//!
//! A frame is acknowledged only when every member of one journal file has synced it. If one fails or falls
//! behind, the frame starts a new file on other members. A file that has failed takes no more frames.

use std::sync::Arc;

use crate::error::{Error, Failure, Result};
use crate::format::{FRAME_ALIGN_BYTES, FileName, FileNumber, Frame, Incarnation, Sequence, SlotSet};
use crate::member::{Buffer, Member, PAGE_BYTES, Patience};
use crate::pool::{Ack, Pool, slots_of};
use crate::store::batch::BatchId;
use crate::store::catalog::{Catalog, JournalFile};
use crate::store::restore::Filler;
use crate::store::space::Budget;
use crate::store::sweep::Sweeper;

/// Syncing an overwrite spares the filesystem beneath a journal commit of its own, so a busy file is
/// extended with zeros ahead of its frames.
const MIN_BYTES_TO_EXTEND: u64 = 64 << 10;
const MAX_EXTENSION_BYTES: u64 = 512 << 10;

struct OpenFile {
    name: FileName,
    /// Its members, each in the session in which it was chosen.
    holders: Vec<Ack>,
    offset: u64,
    len_bytes: u64,
}

impl OpenFile {
    fn members(&self) -> Vec<Arc<Member>> {
        self.holders.iter().map(|holder| holder.member.clone()).collect()
    }
}

pub struct Journal {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    budget: Arc<Budget>,
    filler: Arc<Filler>,
    sweeper: Arc<Sweeper>,
    last: Sequence,
    file: Option<OpenFile>,
    /// By slot, the directories that the root recorded when the epoch began, if the slot had one.
    first_incarnations: Vec<Option<Incarnation>>,
    /// The last frame has too few copies for every mount to see it, and no other frame follows it yet.
    owes_second_frame: bool,
}

impl Journal {
    /// It continues after the last frame that the catalog's root knows of.
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        budget: &Arc<Budget>,
        filler: &Arc<Filler>,
        sweeper: &Arc<Sweeper>,
    ) -> Self {
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            budget: budget.clone(),
            filler: filler.clone(),
            sweeper: sweeper.clone(),
            last: catalog.root().history.reached(),
            file: None,
            first_incarnations: catalog
                .root()
                .members
                .iter()
                .enumerate()
                .map(|(slot, member)| pool.rule().voters.contains(slot).then_some(member.incarnation))
                .collect(),
            owes_second_frame: false,
        }
    }

    /// The last frame written.
    pub(super) fn last(&self) -> Sequence {
        self.last
    }

    /// Makes a frame durable, and takes its `body` once it is. After an error it must be called again with what
    /// is left there. The frame ends with the batch `through`. With `ends_file`, the next one starts a new file.
    pub(super) fn write(
        &mut self,
        body: &mut Option<Vec<u8>>,
        through: BatchId,
        ends_file: bool,
    ) -> Result<()> {
        if let Some(bytes) = body {
            let is_new_file = self.write_frame(bytes)?;
            let holders = self.file.as_ref().map_or(SlotSet::EMPTY, |file| slots_of(&file.members()));
            let has_too_few = self.pool.if_too_few(holders.and(self.catalog.established())).is_some();
            if !has_too_few {
                self.catalog.note_mirrored(through);
            }
            // A directory that was replaced in this epoch may still be mounted with those that lack the frame.
            let original = self.pool.members.slots_where(|member| {
                let first = self.first_incarnations.get(member.slot.index()).copied().flatten();
                first.is_none_or(|first| member.incarnation() == first)
            });
            self.owes_second_frame =
                is_new_file && (has_too_few || self.pool.if_too_few(holders.and(original)).is_some());
            *body = None;
        }
        // With so few copies, the absent members could be mounted alone and miss this frame. The name of a
        // second file then proves to `History` that the frame was acknowledged.
        if self.owes_second_frame {
            self.file = None;
            self.write_frame(&Frame::default().encode())?;
            self.owes_second_frame = false;
        }
        if ends_file {
            self.file = None;
        }
        Ok(())
    }

    /// Returns whether the frame began a file.
    fn write_frame(&mut self, body: &[u8]) -> Result<bool> {
        let (quorum, sequence) = (&self.pool.quorum, self.last + 1);
        let frame =
            Arc::new(Buffer::padded(&Frame::wrap(self.pool.epoch, sequence, body), FRAME_ALIGN_BYTES));
        let (mut failed, mut last_error) = (SlotSet::EMPTY, None);
        for _ in 0..self.pool.members.occupied().len() + 2 {
            quorum.wait()?;
            // The frame has nothing of a user's, and members have gone since it was prepared.
            if self.catalog.is_unchanged_half() {
                return Err(Failure::WouldSplit.into());
            }
            let available = self.catalog.mirror_members();
            if available.is_empty() || !quorum.is_met() {
                continue;
            }
            let reusable = self.file.take().filter(|file| self.is_fit(file, &available));
            if reusable.is_none() {
                self.filler.prepare_for_frames(self.last)?;
            }
            let mut file = reusable.unwrap_or_else(|| self.new_file(sequence, &available, failed));
            let (offset, is_new_file) = (file.offset, file.offset == 0);
            match self.append(&mut file, &frame, &available) {
                Ok(()) => {
                    (self.last, self.file) = (sequence, Some(file));
                    return Ok(is_new_file);
                }
                Err((slots, error)) => (failed, last_error) = (failed.or(slots), Some(error)),
            }
            if is_new_file {
                self.sweeper.delete_later(self.catalog.remove_journal(file.name));
            } else if matches!(last_error, Some(Error::NoSpace)) {
                self.retract(&file, offset);
            }
        }
        Err(last_error.unwrap_or_else(|| quorum.too_few_members()))
    }

    /// Zeroes the start of a frame that some members had no room for. A mount that found it on the others
    /// would need that room to copy it.
    fn retract(&self, file: &OpenFile, offset: u64) {
        let name = file.name;
        let outcome = self.pool.quorum.write_on(&file.members(), Patience::Brief, move |_, directory| {
            directory.append(name, offset, &[&Buffer::zeroed(PAGE_BYTES)])
        });
        if let Some(error) = outcome.error {
            log::debug!("an unfinished commit may be left in {name}: {error}");
        }
    }

    /// Whether a file's members are all there, enough, and no slower than others would be.
    fn is_fit(&self, file: &OpenFile, available: &[Arc<Member>]) -> bool {
        let prompt = available.iter().filter(|member| !member.queue.is_avoided()).count();
        let can_do_better = prompt >= file.holders.len()
            && file.holders.iter().any(|holder| holder.member.queue.is_avoided());
        let present = self.pool.members.holders(&file.holders).and(slots_of(available));
        present.len() == file.holders.len()
            && present.len() >= self.pool.quorum.journal_copies(available.len())
            && !can_do_better
    }

    fn new_file(&self, first: Sequence, available: &[Arc<Member>], failed: SlotSet) -> OpenFile {
        let (number, established) = (self.pool.take_number(), self.catalog.established());
        let mut members = available.to_vec();
        members.rotate_left(number as usize % available.len());
        members.sort_by_cached_key(|member| {
            let slot = member.slot.index();
            (failed.contains(slot), member.queue.is_avoided(), member.is_full(), !established.contains(slot))
        });
        members.truncate(self.pool.quorum.journal_copies(available.len()));
        let name = FileName::Journal { epoch: self.pool.epoch, first, number: FileNumber(number) };
        let holders = slots_of(&members);
        self.catalog.add_journal(JournalFile {
            name,
            holders,
            len_bytes: 0,
            only_on: self.catalog.read(|contents| contents.if_too_few(holders)),
        });
        let holders = members.into_iter().map(|member| Ack { session: member.session(), member }).collect();
        OpenFile { name, holders, offset: 0, len_bytes: 0 }
    }

    /// On failure, tells which slots failed.
    fn append(
        &self,
        file: &mut OpenFile,
        frame: &Arc<Buffer>,
        available: &[Arc<Member>],
    ) -> std::result::Result<(), (SlotSet, Error)> {
        let members = file.members();
        let (name, offset, end) = (file.name, file.offset, file.offset + frame.len() as u64);
        let should_extend = end > file.len_bytes
            && offset >= MIN_BYTES_TO_EXTEND
            && frame.len() as u64 <= MIN_BYTES_TO_EXTEND
            && !members.iter().any(|member| member.is_full());
        let most_bytes = MAX_EXTENSION_BYTES.min(self.budget.journal_limit_bytes() / 8);
        let zeros = should_extend
            .then(|| Buffer::zeroed((offset.min(most_bytes) as usize).next_multiple_of(PAGE_BYTES)));
        file.len_bytes = file.len_bytes.max(end + zeros.as_ref().map_or(0, |zeros| zeros.len() as u64));
        file.offset = end;

        let asked = slots_of(&members);
        let has_alternative =
            available.iter().any(|member| !asked.contains(member.slot.index()) && !member.queue.is_avoided());
        let rule = self.pool.rule();
        let dispensable = self.pool.members.online_slots().and(rule.voters).len().saturating_sub(rule.size());
        let needed = members.len().saturating_sub(dispensable);
        let patience = if has_alternative { Patience::Brief } else { Patience::Full { needed } };
        let frame = frame.clone();
        let outcome = self.pool.quorum.write_on(&members, patience, move |_, directory| {
            directory.append(name, offset, &[&frame[..], zeros.as_deref().unwrap_or_default()])
        });
        self.catalog.set_journal_len(name, file.len_bytes);
        match outcome.error {
            None => Ok(()),
            Some(error) => Err((asked.minus(self.pool.members.holders(&outcome.acks)), error)),
        }
    }
}
