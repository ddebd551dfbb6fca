//! Moving a member to another directory, its *successor*.
//!
//! A member that still answers is copied first and keeps serving until a root names its successor, so the
//! pool is never less redundant for being moved. The old directory is left as it is, and if it was away, it is
//! still read should it return before its successor is complete.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Job;
use crate::error::{Error, Refusal, Result};
use crate::format::{FileName, Incarnation, MemberRecord, Root};
use crate::member::{self, Access, Directory, Member, State, Survey};
use crate::pool::{self, Keep, Pool, Verdict};
use crate::store::catalog::{Catalog, Contents, Item};
use crate::store::restore::{Filler, Regenerator, Scope};
use crate::store::space::MAX_JOURNAL_BYTES;
use crate::store::sweep::Sweeper;
use crate::store::watch::{Labeller, Monitor};
use crate::store::write::{Committer, RootTurn, RootWriter, Schedule};
use crate::text::printable;

/// Each pass copies what was written during the one before. The last stops writers, so it follows a short one.
const LAST_PASS: Duration = Duration::from_millis(500);

/// What `replace` calls a member whose path was forgotten. Real paths are absolute.
pub const UNKNOWN_PATH: &str = "unknown";

pub struct Replacer<'a> {
    pub pool: &'a Arc<Pool>,
    pub catalog: &'a Catalog,
    pub sweeper: &'a Arc<Sweeper>,
    pub regenerator: &'a Regenerator,
    pub filler: &'a Filler,
    pub committer: &'a Committer,
    pub roots: &'a RootWriter,
    pub schedule: &'a Schedule,
    pub labeller: &'a Arc<Labeller>,
    pub monitor: &'a Arc<Monitor>,
    pub job: &'a Job,
}

/// One member on its way to its successor.
struct Move {
    old: Arc<Member>,
    new: Arc<Member>,
    scope: Scope,
    copied: BTreeSet<Item>,
}

impl Move {
    fn is_old_readable(&self) -> bool {
        is_readable(&self.old)
    }

    /// The items that the old member holds and the new one does not, with their sizes.
    fn uncopied(&self, Contents { inventory, .. }: &Contents) -> Vec<(Item, u64)> {
        let held = inventory.items().filter(|(item, holding)| {
            holding.held.contains(self.old.slot.index()) && !self.copied.contains(item)
        });
        held.map(|(item, _)| (item, inventory.item_bytes(item))).collect()
    }
}

impl Replacer<'_> {
    /// What could not be copied is missing afterwards, for the rebuilder to regenerate.
    pub fn run(&self, old: &Path, new: &Path) -> Result<()> {
        self.pool.quorum.wait()?;
        if !self.job.begin() {
            return Err(Refusal::ReplaceIsRunning.into());
        }
        let result = self.find_member(old, new).and_then(|old| {
            let mut moving = self.prepare_successor(old, new)?;
            self.copy_and_switch(&mut moving).inspect_err(|_| moving.new.retire_later())
        });
        self.job.end();
        result
    }

    fn find_member(&self, old: &Path, new: &Path) -> Result<Arc<Member>> {
        let members = self.pool.members.all();
        let paths: Vec<_> = members.iter().map(|member| member.record().path).collect();
        let names: Vec<PathBuf> =
            paths.iter().map(|path| path.clone().unwrap_or(UNKNOWN_PATH.into())).collect();
        let slot = names
            .iter()
            .position(|name| name == old)
            .ok_or(Refusal::NotMember { path: old.into(), members: names })?;
        let mut others: Vec<_> = paths.into_iter().flatten().collect();
        if old == new && !is_readable(&members[slot]) {
            others.retain(|path| path != old);
        }
        others.push(new.to_owned());
        pool::check_apart(&others)?;
        pool::check_mount_point(&self.pool.options, [new])?;
        Ok(members[slot].clone())
    }

    /// Labels `path` as the slot's next incarnation, which counts for nothing until a root records it.
    fn prepare_successor(&self, old: Arc<Member>, path: &Path) -> Result<Move> {
        // The user has chosen the path, so any mount point and any copy of this member will do.
        let record = MemberRecord {
            incarnation: Incarnation(0),
            path: Some(path.to_owned()),
            mount_point: "/".into(),
            errors: Default::default(),
        };
        let new = Member::new(old.slot, record.clone(), self.pool.new_queue());
        let (pool, labeller, root) = (self.pool.clone(), self.labeller.clone(), self.catalog.root());
        let (successor, path) = (new.clone(), path.to_owned());
        let label = move || {
            let io_error = |error| Error::io(&path, error);
            let survey = Survey::take(&*pool.host, &path).map_err(io_error)?;
            if let Verdict::Refused(state) =
                pool::judge(&pool, &root.history, &survey, successor.slot, &record).map_err(io_error)?
            {
                return Err(Refusal::Occupied { path, why: state.describe(&record) }.into());
            }
            if let Some(why) = labeller.lack_of_room(&successor, &survey, true).map_err(io_error)? {
                return Err(Refusal::Unfit { path, why }.into());
            }
            labeller.label(&successor, survey).map_err(io_error)
        };
        let files =
            member::ask(&new.queue, move || Ok(label())).map_err(|error| Error::io(&new.name(), error))??;
        Ok(Move { old, scope: Scope::Copy { successor: new.clone(), files }, new, copied: BTreeSet::new() })
    }

    fn copy_and_switch(&self, moving: &mut Move) -> Result<()> {
        while self.copy_items(moving)? > LAST_PASS {}
        self.filler.fill_enough_members()?;
        self.roots.take_turn(|turn| {
            self.committer.without_commits(|| {
                self.pool.quorum.without_new_files(|| {
                    self.copy_items(moving)?;
                    self.switch(moving, turn)
                })
            })
        })?;
        self.monitor.poll_formers();
        Ok(())
    }

    /// Returns how long it spent on the items that it copied.
    fn copy_items(&self, moving: &mut Move) -> Result<Duration> {
        let (items, mut spent) = (self.catalog.read(|contents| moving.uncopied(contents)), Duration::ZERO);
        let total_bytes: u64 = items.iter().map(|(_, bytes)| bytes).sum();
        self.job.update(|progress| progress.total_bytes = progress.done_bytes + total_bytes);
        for (item, bytes) in items {
            if !moving.is_old_readable() {
                break;
            }
            let started = Instant::now();
            let copy = |work: &mut _| {
                self.regenerator.regenerate(item, &moving.scope, work).map(|()| work.written_bytes > 0)
            };
            if self.job.step_and_rest(copy)? {
                moving.copied.insert(item);
                spent += started.elapsed();
                self.job.update(|progress| progress.done_bytes += bytes);
            }
        }
        Ok(spent)
    }

    /// Copies the journal and the spares, and writes the root that names the successor. Nothing else may be
    /// written meanwhile.
    fn switch(&self, moving: &Move, turn: RootTurn<'_>) -> Result<()> {
        let Move { old, new, .. } = moving;
        self.check_dispensable(moving)?;
        let has_journal = self.copy_journal(moving)?;
        self.copy_spares(moving)?;

        let mut root = Root::clone(&self.catalog.root());
        let record = &mut root.members[new.slot.index()];
        // A successor that lacks anything is a stand-in, until a checkpoint finds it complete.
        let is_complete = has_journal
            && self.catalog.read(|contents| moving.uncopied(contents).is_empty())
            && record.incarnation == old.incarnation();
        *record = MemberRecord {
            incarnation: if is_complete { new.incarnation() } else { record.incarnation },
            ..new.record()
        };
        // If this fails, a root that names the successor may exist, and must be outranked soon.
        self.schedule.request();
        let acks =
            turn.write(&mut root, self.catalog.read(Contents::filled_slots), std::slice::from_ref(new))?;
        let lister = new.clone();
        // If it cannot be listed, it is offline by then, and is listed when it is back.
        let files = member::ask(&new.queue, move || lister.operate(Directory::audit))
            .map(|(files, _)| files)
            .unwrap_or_default();

        let obsolete = self.catalog.replace_member(new, &files, root, &acks);
        self.pool.formers.keep(old.clone(), old.known_files(), Keep::UntilComplete);
        self.sweeper.delete_later(obsolete);
        log::info!("member {} is now {}", printable(old.name()), printable(new.name()));
        Ok(())
    }

    /// Later mounts forget a replaced member's path, so one that might answer must not take a last copy with it.
    fn check_dispensable(&self, moving: &Move) -> Result<()> {
        let others = self.pool.members.online_slots().without(moving.old.slot.index());
        let holds_last_copy = self.catalog.read(|contents| {
            let inventory = &contents.inventory;
            let is_lacking = |item| {
                inventory
                    .holding(item)
                    .is_some_and(|holding| holding.intact().and(others).len() < inventory.files_needed(item))
            };
            moving.uncopied(contents).into_iter().any(|(item, _)| is_lacking(item))
        });
        if moving.old.is_open() && holds_last_copy {
            Err(Refusal::HoldsLastCopy(moving.old.name()).into())
        } else {
            Ok(())
        }
    }

    /// Returns whether the successor now has every journal file that the old member had.
    fn copy_journal(&self, moving: &Move) -> Result<bool> {
        if !moving.old.is_online() {
            return Ok(false);
        }
        let names: Vec<_> = self
            .catalog
            .read(|contents| contents.journals.held_by(moving.old.slot).map(|file| file.name).collect());
        names.into_iter().try_fold(true, |has_all, name| Ok(has_all && self.copy_file(moving, name)?))
    }

    /// A spare that cannot be read has other copies, and the rebuilder makes up their number.
    fn copy_spares(&self, moving: &Move) -> Result<()> {
        if !moving.is_old_readable() {
            return Ok(());
        }
        let names: Vec<_> = self.catalog.read(|contents| {
            let held =
                contents.spares.iter().filter(|(_, _, holders)| holders.contains(moving.old.slot.index()));
            held.filter_map(|(id, home, _)| contents.inventory.file_name(Item::Segment(id), home)).collect()
        });
        names.into_iter().try_for_each(|name| self.copy_file(moving, name).map(drop))
    }

    /// Returns false if the old member cannot give it.
    fn copy_file(&self, moving: &Move, name: FileName) -> Result<bool> {
        let Ok(bytes) = moving.old.read_file(name, 2 * MAX_JOURNAL_BYTES as usize) else { return Ok(false) };
        let install =
            move |_: &Member, directory: &Directory| directory.install(name, &[&bytes], Access::Buffered);
        self.pool.quorum.write_on_all(std::slice::from_ref(&moving.new), install).map(|_| true)
    }
}

fn is_readable(member: &Member) -> bool {
    member.is_open() && member.state() != State::Unresponsive
}
