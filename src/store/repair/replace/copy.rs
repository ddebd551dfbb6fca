//! Copying a member's items to its successor, one at a time, while the pool is in use.
//!
//! Each item that the member holds has been copied, is in the catalog's backlog, or has `failed`. A saved cursor
//! is no proof of the first: the successor's listing is, and before the switch so are those of its buckets. A
//! listing cannot tell an incomplete file from a whole one, so those are saved, and copied again by the next mount.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::successor::Successor;
use crate::error::{Error, Refusal, Result};
use crate::format::{Bucket, FileName, MAX_NOTED_ITEMS, SavedReplace, SlotSet, is_listed, shard_finder};
use crate::member::{self, Directory, Member, State};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Holding, Inventory, Item};
use crate::store::repair::Job;
use crate::store::restore::{Regenerator, Scope, Work};
use crate::store::watch::Filer;

/// Each pass copies what was written during the one before. The last stops writers, so it follows a short one.
const LAST_PASS: Duration = Duration::from_millis(500);
/// How many items are looked at each time that the catalog is locked.
const ITEMS_PER_LOCK: usize = 512;

/// A member that keeps coming and going must not keep the passes going.
const MAX_REVIEWS: usize = 3;

/// One member on its way to its successor.
pub struct Move {
    pub old: Arc<Member>,
    pub new: Arc<Member>,
    /// The successor has been a member before, and may hold an older state.
    pub came_with_root: bool,
    scope: Scope,
    /// Items of which no file could be made that is as good as the one that the successor has, or none at all.
    failed: BTreeSet<Item>,
    /// Items of which the successor was given a file with holes.
    pub incomplete: BTreeSet<Item>,
    /// The first of the incomplete items that were too many to note.
    rewind_to: Item,
    /// The items before a saved cursor have yet to be looked for in the successor.
    is_unconfirmed: bool,
    /// The successor's buckets that are only believed to have their shards.
    unchecked: BTreeSet<Bucket>,
    /// How often all that was copied has been gone over, in preparation for the last pass.
    reviews: usize,
    pass_end: Item,
    /// What this pass has spent on the items that it copied.
    pass_spent: Duration,
    copied_since_filing: usize,
}

impl Move {
    fn note_copied(&mut self, item: Item, is_whole: bool) {
        self.failed.remove(&item);
        self.incomplete.remove(&item);
        if !is_whole && self.incomplete.len() < MAX_NOTED_ITEMS {
            self.incomplete.insert(item);
        } else if !is_whole {
            self.rewind_to = self.rewind_to.min(item);
        }
    }

    /// Fails if somebody else has changed the successor, or it has failed.
    pub fn audit(&self) -> Result<()> {
        self.ask_successor(|directory| directory.verify().and_then(|()| directory.audit())).map(drop)
    }

    fn ask_successor<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Directory) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let successor = self.new.clone();
        let answer = member::ask(&self.new.queue, move || successor.operate(question));
        answer.map(|(answer, _)| answer).map_err(|error| Error::io(&self.new.name(), error))
    }
}

pub fn is_readable(member: &Member) -> bool {
    member.is_open() && member.state() != State::Unresponsive
}

/// Tells whether a member's sorted listing shows a file, by name or by bucket. Ask in the order of the items.
fn file_finder(files: &[FileName]) -> impl FnMut(FileName) -> bool {
    let mut has_shard = shard_finder(files);
    move |name| name.segment().map_or_else(|| files.binary_search(&name).is_ok(), |id| has_shard(id, name))
}

pub struct Copier<'a> {
    pub pool: &'a Pool,
    pub catalog: &'a Catalog,
    pub regenerator: &'a Regenerator,
    pub filer: &'a Arc<Filer>,
    pub job: &'a Job,
}

impl Copier<'_> {
    pub fn start(&self, old: Arc<Member>, successor: Successor, saved: Option<&SavedReplace>) -> Move {
        let Successor { member: new, files } = successor;
        self.catalog.backlog.start(old.slot, saved.map_or(Item::FIRST, |saved| saved.next.into()));
        let noted: BTreeSet<_> =
            saved.iter().flat_map(|saved| &saved.failed).map(|&item| item.into()).collect();
        noted.iter().for_each(|&item| self.catalog.backlog.add(item, SlotSet::ALL));
        let moving = Move {
            came_with_root: files.iter().any(|name| matches!(name, FileName::Root { .. })),
            unchecked: Bucket::all_in(&files).collect(),
            scope: Scope::Copy { successor: new.clone(), files },
            failed: BTreeSet::new(),
            incomplete: noted,
            rewind_to: Item::END,
            is_unconfirmed: saved.is_some(),
            reviews: 0,
            pass_end: self.present_end(),
            pass_spent: Duration::ZERO,
            copied_since_filing: 0,
            old,
            new,
        };
        self.save(&moving);
        moving
    }

    /// Copies an item, checks a bucket or begins a pass. Returns false once it is time for the last.
    pub fn step(&self, moving: &mut Move) -> Result<bool> {
        if moving.is_unconfirmed {
            self.confirm_copies(moving)?;
        } else if self.copy_next(moving, moving.pass_end)? {
            self.file_if_due(moving);
        } else if let Some(&bucket) = moving.unchecked.first() {
            self.check_bucket(moving, bucket)?;
        } else if !self.begin_pass(moving)? {
            return Ok(false);
        }
        self.save(moving);
        Ok(true)
    }

    /// Copies all that is left. No file may be added to the pool meanwhile.
    pub fn last_pass(&self, moving: &mut Move) -> Result<()> {
        if self.catalog.backlog.is_in_doubt() {
            self.confirm_copies(moving)?;
        }
        while self.copy_next(moving, Item::END)? {}
        Ok(())
    }

    /// Whether `test` holds for some item that the old member has, and that has not been copied.
    pub fn any_uncopied(&self, moving: &Move, test: impl Fn(&Inventory, Item, Holding) -> bool) -> bool {
        let backlog = &self.catalog.backlog;
        let matches = |inventory: &Inventory, item, holding: Holding| {
            holding.held.contains(moving.old.slot.index()) && test(inventory, item, holding)
        };
        let matches_now = |item| {
            self.catalog.read(|Contents { inventory, .. }| {
                inventory.holding(item).is_some_and(|holding| matches(inventory, item, holding))
            })
        };
        moving.failed.iter().copied().chain(backlog.behind()).any(matches_now)
            || self.any_between(backlog.cursor(), Item::END, matches)
    }

    /// Returns false instead if the last pass is next.
    fn begin_pass(&self, moving: &mut Move) -> Result<bool> {
        let backlog = &self.catalog.backlog;
        let is_reviewed = moving.reviews >= if backlog.is_in_doubt() { MAX_REVIEWS } else { 1 };
        let was_short = moving.pass_spent <= LAST_PASS;
        if was_short && is_reviewed || !is_readable(&moving.old) {
            return Ok(false);
        }
        if was_short {
            self.confirm_copies(moving)?;
            let changed = moving.ask_successor(|directory| directory.find_changed_buckets(usize::MAX))?;
            moving.unchecked.extend(changed);
            moving.failed.iter().for_each(|&item| backlog.add(item, SlotSet::ALL));
            moving.reviews += 1;
        }
        (moving.pass_end, moving.pass_spent) = (self.present_end(), Duration::ZERO);
        Ok(true)
    }

    fn present_end(&self) -> Item {
        Item::Segment(self.catalog.read(Contents::end_of_segments))
    }

    /// Returns false if there is nothing to copy before `end`, or the old member has gone.
    fn copy_next(&self, moving: &mut Move, end: Item) -> Result<bool> {
        if !is_readable(&moving.old) {
            return Ok(false);
        }
        let (backlog, slot) = (&self.catalog.backlog, moving.old.slot.index());
        let Some(item) = self.catalog.read(|contents| backlog.take(&contents.inventory, end)) else {
            return Ok(false);
        };
        let held_bytes = || {
            self.catalog.read(|Contents { inventory, .. }| {
                inventory.holding(item)?.held.contains(slot).then(|| inventory.item_bytes(item))
            })
        };
        let Some(bytes) = held_bytes() else {
            moving.failed.remove(&item);
            return Ok(true);
        };
        let started = Instant::now();
        let copy = |work: &mut Work| self.regenerator.regenerate(item, &moving.scope, work).map(|()| *work);
        let work = self.job.step_and_rest(copy).inspect_err(|_| backlog.add(item, SlotSet::ALL))?;
        if work.written_bytes > 0 {
            moving.note_copied(item, work.healed_files > 0);
            moving.pass_spent += started.elapsed();
            moving.copied_since_filing += 1;
            self.job.update(|progress| progress.done_bytes += bytes);
        } else if held_bytes().is_some() && !self.has_incomplete_copy(moving, item) {
            // Only what the other members cannot make up for fails, so the switch would be refused.
            if moving.failed.len() >= MAX_NOTED_ITEMS && !moving.failed.contains(&item) {
                return Err(Refusal::HoldsLastCopy(moving.old.name()).into());
            }
            moving.failed.insert(item);
        }
        Ok(true)
    }

    /// Whether an earlier mount gave the successor what could be had of an item, which is never overwritten by less.
    fn has_incomplete_copy(&self, moving: &Move, item: Item) -> bool {
        let name = self.catalog.read(|contents| contents.inventory.file_name(item, moving.old.slot));
        !moving.came_with_root
            && moving.incomplete.contains(&item)
            && name.is_some_and(|name| is_listed(&moving.new.known_files(), name))
    }

    /// Keeps the successor's top directory as short as a member's.
    fn file_if_due(&self, moving: &mut Move) {
        if moving.copied_since_filing >= self.pool.options.bucket_shards {
            while self.filer.file_on(&moving.new) {}
            moving.copied_since_filing = 0;
        }
    }

    /// Puts in the backlog what the successor's listing lacks of the items before the cursor, and counts the rest
    /// as copied.
    fn confirm_copies(&self, moving: &mut Move) -> Result<()> {
        let (backlog, files) = (&self.catalog.backlog, moving.ask_successor(Directory::audit)?);
        let (mut is_listed, mut copied_bytes) = (file_finder(&files), 0);
        backlog.clear_doubt();
        self.any_between(Item::FIRST, backlog.cursor(), |inventory, item, holding| {
            if inventory.file_name(item, moving.old.slot).is_some_and(&mut is_listed) {
                copied_bytes += inventory.item_bytes(item);
            } else {
                backlog.add(item, holding.held);
            }
            false
        });
        self.job.update(|progress| progress.done_bytes = copied_bytes);
        moving.is_unconfirmed = false;
        Ok(())
    }

    /// Puts in the backlog what is missing from one of the successor's buckets.
    fn check_bucket(&self, moving: &mut Move, bucket: Bucket) -> Result<()> {
        let expected: Vec<_> = self
            .catalog
            .read(|contents| contents.shards_for(moving.old.slot, bucket).map(|(name, _)| name).collect());
        let (_, missing) =
            moving.ask_successor(move |directory| directory.check_bucket(bucket, &expected))?;
        for id in missing.iter().filter_map(FileName::segment) {
            self.catalog.backlog.add(Item::Segment(id), SlotSet::ALL);
        }
        moving.unchecked.remove(&bucket);
        Ok(())
    }

    /// Whether `test` holds for an item from `first` up to `end`. It runs under the catalog's lock.
    fn any_between(
        &self,
        first: Item,
        end: Item,
        mut test: impl FnMut(&Inventory, Item, Holding) -> bool,
    ) -> bool {
        let (mut next, mut is_found) = (Some(first), false);
        while !is_found && let Some(first) = next {
            self.catalog.read(|Contents { inventory, .. }| {
                let mut items = inventory.items_from(first).take_while(|&(item, _)| item < end);
                is_found =
                    items.by_ref().take(ITEMS_PER_LOCK).any(|(item, holding)| test(inventory, item, holding));
                next = items.next().map(|(item, _)| item);
            });
        }
        is_found
    }

    /// Has the next checkpoint record how far it is.
    fn save(&self, moving: &Move) {
        let held_bytes = self.catalog.read(|contents| contents.inventory.intact_bytes(moving.old.slot));
        let copied_bytes = self.job.running().map_or(0, |progress| progress.done_bytes);
        // Some of what was copied may have been deleted since.
        let total_bytes = held_bytes.max(copied_bytes);
        self.job.update(|progress| progress.total_bytes = total_bytes);
        let mut to_redo = moving.failed.union(&moving.incomplete).copied();
        let failed = to_redo.by_ref().take(MAX_NOTED_ITEMS).map(Into::into).collect();
        let next =
            self.catalog.backlog.cursor().min(moving.rewind_to).min(to_redo.next().unwrap_or(Item::END));
        self.catalog.save_replace(Some(SavedReplace {
            slot: moving.old.slot,
            path: moving.new.name(),
            incarnation: moving.new.incarnation(),
            next: next.into(),
            copied_bytes,
            total_bytes,
            failed,
        }));
    }
}
