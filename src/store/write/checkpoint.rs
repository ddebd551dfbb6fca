//! Checkpoints: a new root that covers the journal so far, so that the journal can be deleted.
//!
//! The order is frames, sealed segments and page files, then the root, then deletions. A root holds nothing
//! that the journal did not, so it does not matter whether a crash finds the old root or the new one.

use std::sync::Arc;

use super::commit::TableChanges;
use super::emptying::Emptying;
use super::page_files::PageWriter;
use super::{Committer, RootTurn, RootWriter, Schedule, Transaction, Writer};
use crate::error::{Error, Failure, Result};
use crate::format::table::TableEdit;
use crate::format::{MemberRecord, PageRef, Root, SlotSet};
use crate::pool::Pool;
use crate::store::batch::BatchId;
use crate::store::catalog::{Catalog, Contents};
use crate::store::read::PageReader;
use crate::store::restore::Filler;
use crate::store::space::Ballast;
use crate::store::sweep::Sweeper;

/// The parts of the store that a checkpoint uses.
#[derive(Clone, Copy)]
pub struct CheckpointParts<'a> {
    pub pool: &'a Pool,
    pub catalog: &'a Catalog,
    pub ballast: &'a Ballast,
    pub sweeper: &'a Arc<Sweeper>,
    pub pages: &'a PageReader,
    pub filler: &'a Filler,
    pub writer: &'a Writer,
    pub committer: &'a Committer,
    pub roots: &'a RootWriter,
    pub schedule: &'a Schedule,
}

#[derive(PartialEq, Eq)]
enum Stage {
    WritingPages,
    /// Some members may have the root, whether or not writing it succeeded.
    WritingRoot,
    Finished,
}

/// A checkpoint under way. Dropped unfinished, it changes nothing.
pub struct Checkpoint<'a> {
    parts: CheckpointParts<'a>,
    batch: BatchId,
    /// The pool's number when it began. A member admitted later may lack frames that it does not cover.
    began_at: u64,
    changed_keys: u64,
    emptying: Emptying,
    pages: PageWriter<'a>,
    freed: Vec<PageRef>,
    was_requested: bool,
    stage: Stage,
}

impl<'a> Checkpoint<'a> {
    /// Begins a checkpoint of exactly the transactions finished before `transaction`. Only one may run at a time.
    pub(in crate::store) fn begin(parts: CheckpointParts<'a>, mut transaction: Transaction<'_>) -> Self {
        Self {
            parts,
            batch: transaction.end_batch_for_checkpoint(),
            began_at: parts.pool.take_number(),
            changed_keys: 0,
            emptying: choose_files(parts, 0),
            pages: PageWriter::new(parts.pool, parts.catalog, parts.ballast),
            freed: Vec::new(),
            was_requested: parts.schedule.is_requested(),
            stage: Stage::WritingPages,
        }
    }

    /// Says how many keys of the index have changed, which decides how many pages may move. Call it first.
    pub fn expect_changes(&mut self, changed_keys: u64) {
        self.changed_keys = changed_keys;
        self.emptying = choose_files(self.parts, changed_keys);
    }

    /// Whether the page lies in a file that is being emptied, and so should be written anew.
    pub fn should_move(&self, page: PageRef) -> bool {
        self.emptying.should_move(page)
    }

    /// Whether that may hold for this page or any that was written before it.
    pub fn should_move_any_up_to(&self, page: PageRef) -> bool {
        self.emptying.should_move_any_up_to(page)
    }

    /// Notes that a page is being written anew only so that it, or one that it leads to, moves.
    pub fn note_moved(&mut self, page: PageRef) {
        self.emptying.note_moved(page);
    }

    /// The page can be read once the checkpoint has finished.
    pub fn write_page(&mut self, bytes: &[u8]) -> Result<PageRef> {
        self.pages.write(bytes)
    }

    pub fn free_page(&mut self, page: PageRef) {
        self.emptying.note_freed(page);
        self.freed.push(page);
    }

    /// Makes the checkpoint durable with the index's `state`, then calls `switch`. Freed pages stay readable
    /// until that returns.
    pub fn finish(mut self, state: &[u8], switch: impl FnOnce()) -> Result<()> {
        let CheckpointParts { catalog, sweeper, committer, roots, schedule, .. } = self.parts;
        let TableChanges { sequence, snapshot, .. } = committer.commit_for_checkpoint(self.batch)?;
        let edit = snapshot.plan_table();
        roots.take_turn(|turn| {
            let old = catalog.root();
            let mut root = Root { sequence, state: state.to_vec(), ..Root::clone(&old) };
            root.history.advance_to(sequence);
            self.write_table(&mut root, &edit)?;
            self.count_pages(&mut root)?;
            let acks = self.write_root(turn, &mut root)?;
            let root = Arc::new(root);
            let mut obsolete = catalog.adopt_root(root.clone(), &acks, self.pages.written());
            self.stage = Stage::Finished;

            switch();
            obsolete.files.extend(catalog.remove_covered(&old, &root).files);
            sweeper.delete_later(obsolete);
            let has_follow_up = Emptying::deserves_follow_up(&root.page_files, self.changed_keys);
            schedule.note_success(self.was_requested, if has_follow_up { self.changed_keys } else { 0 });
            Ok(())
        })
    }

    /// Writes the last of the pages, which are those of the segment table.
    fn write_table(&mut self, root: &mut Root, edit: &TableEdit) -> Result<()> {
        self.freed.extend(edit.removed.iter().filter_map(|chunk| root.table.remove(chunk)));
        for (chunk, page) in &edit.added {
            root.table.insert(*chunk, self.write_page(page)?);
        }
        for page in root.table.values_mut() {
            if self.should_move(*page) {
                self.note_moved(*page);
                self.free_page(*page);
                *page = self.write_page(&self.parts.pages.read(*page)?)?;
            }
        }
        self.pages.flush()?;
        if self.pages.is_complete() { Ok(()) } else { Err(Failure::PagesUnwritten.into()) }
    }

    fn count_pages(&self, root: &mut Root) -> Result<()> {
        root.page_files.extend(self.pages.written().iter().map(|(number, file, _)| (*number, *file)));
        for page in &self.freed {
            let file = root.page_files.get_mut(&page.file);
            let Some(file) = file.filter(|file| file.live_bytes as usize >= page.len_bytes()) else {
                return Err(Error::Corrupt(format!("a page of file {:x} was freed twice", page.file.0)));
            };
            file.live_bytes -= page.len_bytes() as u32;
        }
        root.page_files.retain(|_, file| file.live_bytes > 0);
        Ok(())
    }

    fn write_root(&mut self, turn: RootTurn<'_>, root: &mut Root) -> Result<Vec<crate::pool::Ack>> {
        self.parts.filler.fill_enough_members()?;
        let filled = self.parts.catalog.read(|contents| {
            root.scrub = contents.findings.last_scrub();
            root.jobs.clone_from(contents.findings.jobs());
            self.record_members(contents, root);
            let new_pages =
                self.pages.written().iter().map(|(_, _, acks)| self.parts.pool.members.holders(acks));
            new_pages.fold(contents.filled_slots(), SlotSet::and)
        });
        self.stage = Stage::WritingRoot;
        turn.write(root, filled, &[])
    }

    /// A stand-in is recorded once it is complete, by a checkpoint that began after its admission. Only then has it seen
    /// every frame that the root does not cover. Likewise the membership takes a step only if this checkpoint covers
    /// every frame from before the last.
    fn record_members(&self, contents: &Contents, root: &mut Root) {
        for member in self.parts.pool.members.all() {
            let is_ready = member.session().0 < self.began_at && contents.is_complete(&member);
            let (now, recorded) = (member.record(), &mut root.members[member.slot.index()]);
            let incarnation = if is_ready { now.incarnation } else { recorded.incarnation };
            *recorded = MemberRecord { incarnation, ..now };
        }
        if let Some(next) =
            contents.next_membership().filter(|_| contents.roots.membership_since() < self.began_at)
        {
            let vacated = root.membership.occupied().minus(next.occupied());
            vacated.iter().for_each(|slot| root.members[slot] = MemberRecord::vacant());
            root.jobs.replace.take_if(|replace| vacated.contains(replace.slot.index()));
            root.membership = next;
        }
    }
}

fn choose_files(parts: CheckpointParts<'_>, changed_keys: u64) -> Emptying {
    let root = parts.catalog.root();
    if parts.ballast.should_recycle_page_files(&root) {
        return Emptying::all(&root.page_files);
    }
    // One with no changes of its own finishes the work of the last.
    let keys = if changed_keys == 0 { parts.schedule.follow_up_keys() } else { changed_keys };
    Emptying::choose(&root.page_files, keys)
}

impl Drop for Checkpoint<'_> {
    fn drop(&mut self) {
        if self.stage != Stage::Finished {
            self.parts.schedule.note_failure();
            self.parts.writer.cancel_checkpoint(self.batch);
        }
        // A crash could find a root that was attempted, so its pages stay until a later root outranks it.
        if self.stage == Stage::WritingPages {
            self.parts.sweeper.delete_later(self.parts.catalog.abandon_pages(self.pages.begun()));
        }
    }
}
