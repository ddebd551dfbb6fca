//! Moving a member to another directory, its *successor*.
//!
//! A member that still answers is copied first and keeps serving until a root names its successor, so the
//! pool is never less redundant for being moved. The old directory is then left as it is. If it was away, it is
//! still read should it return before its successor is complete.
//!
//! Checkpoints save a replacement, and the next mount goes on with it. That waits while the member is away: only
//! a command gives a slot to a successor without copying what the member has.

mod copy;
mod successor;
mod switch;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::resume::{Resumable, is_interruption};
use super::{Job, Progress};
use crate::error::{Refusal, Result};
use crate::format::{Goal, SavedReplace, Slot};
use crate::member::Member;
use crate::pool::{self, Pool};
use crate::store::catalog::Catalog;
use crate::store::restore::Regenerator;
use crate::store::watch::Filer;
use crate::text::printable;
use copy::{Copier, Move, is_readable};
pub use successor::Successors;
use switch::Driver;
pub use switch::Switcher;

/// What `replace` calls a member whose path was forgotten. Real paths are absolute.
pub const UNKNOWN_PATH: &str = "unknown";

/// The slot of the one among `members` that has this path, or for [`UNKNOWN_PATH`] has none.
pub(super) fn find_slot(members: Vec<Arc<Member>>, path: &Path) -> Result<Slot> {
    let names: Vec<PathBuf> =
        members.iter().map(|member| member.record().path.unwrap_or(UNKNOWN_PATH.into())).collect();
    let at = names
        .iter()
        .position(|name| name == path)
        .ok_or(Refusal::NotMember { path: path.into(), members: names })?;
    Ok(members[at].slot)
}

enum Stage {
    Idle,
    /// An earlier mount left it, and its successor has not been opened.
    Saved(SavedReplace),
    Copying(Box<Move>),
    /// It ended in the background, and the command that comes to wait for it has only to be told.
    Finished {
        old: PathBuf,
        new: PathBuf,
    },
}

pub struct Replacer {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    regenerator: Arc<Regenerator>,
    filer: Arc<Filer>,
    successors: Successors,
    switcher: Switcher,
    job: Job,
    stage: Resumable<Stage>,
}

impl Replacer {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        regenerator: &Arc<Regenerator>,
        filer: &Arc<Filer>,
        successors: Successors,
        switcher: Switcher,
        job: Job,
    ) -> Self {
        let saved = catalog.root().jobs.replace.clone().filter(|_| !pool.options.read_only);
        if let Some(SavedReplace { copied_bytes, total_bytes, .. }) = saved {
            job.begin();
            job.update(|progress| (progress.done_bytes, progress.total_bytes) = (copied_bytes, total_bytes));
        }
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            regenerator: regenerator.clone(),
            filer: filer.clone(),
            successors,
            switcher,
            job,
            stage: Resumable::new(saved.map_or(Stage::Idle, Stage::Saved)),
        }
    }

    /// Finishes this replacement if an earlier mount began it. What could not be copied is missing afterwards, for
    /// the rebuilder to regenerate.
    pub fn run(&self, old: &Path, new: &Path) -> Result<()> {
        self.pool.quorum.wait()?;
        let run = |stage: &mut Stage| {
            self.begin(stage, old, new)?;
            while self.advance(stage, Driver::Command).inspect_err(|_| self.give_up(stage))? {}
            *stage = Stage::Idle;
            Ok(())
        };
        self.stage.command(run).ok_or(Refusal::ReplaceIsRunning)?
    }

    /// Labels the successor, and leaves the rest to [`Self::step`].
    #[cfg(test)]
    pub fn start(&self, old: &Path, new: &Path) -> Result<()> {
        self.stage.command(|stage| self.begin(stage, old, new)).ok_or(Refusal::ReplaceIsRunning)?
    }

    /// Does a little of a replacement that no command is running. Returns whether there may be more to do at once.
    pub fn step(&self) -> Result<bool> {
        self.stage.step(&self.pool, |stage| {
            let Some(saved) = self.saved().filter(|saved| !self.is_waiting(saved)) else { return Ok(false) };
            match self.successors.check_rank(&saved).and_then(|()| self.advance(stage, Driver::Thread)) {
                Err(error) if !is_interruption(&self.pool, &error) => {
                    log::warn!("gave up moving a member to {}: {error}", printable(&saved.path));
                    self.give_up(stage);
                    Ok(false)
                }
                advanced => advanced,
            }
        })
    }

    pub fn running(&self) -> Option<Progress> {
        self.job.running()
    }

    /// Lets go of the successor, and ends every wait for it. Call it once the pool is closed.
    pub fn close(&self) {
        self.successors.release();
    }

    fn saved(&self) -> Option<SavedReplace> {
        self.catalog.read(|contents| contents.findings.jobs().replace.clone())
    }

    fn is_waiting(&self, saved: &SavedReplace) -> bool {
        !self.pool.members.get(saved.slot).is_online()
    }

    /// Leaves `stage` at the replacement of `old` by `new`.
    fn begin(&self, stage: &mut Stage, old: &Path, new: &Path) -> Result<()> {
        if matches!(stage, Stage::Finished { old: from, new: to } if from == old && to == new) {
            return Ok(());
        }
        let member = self.find_member(old, new)?;
        if let Some(saved) = self.saved() {
            let why = if saved.slot == member.slot && saved.path == new {
                // A successor that has been changed meanwhile is labelled anew, and the copy starts over.
                let joined = self.successors.check_rank(&saved).and_then(|()| self.resume(stage));
                match joined
                    .and_then(|()| if let Stage::Copying(moving) = stage { moving.audit() } else { Ok(()) })
                {
                    Err(error) if !is_interruption(&self.pool, &error) => error.to_string(),
                    resumed => return resumed,
                }
            } else if self.is_waiting(&saved) {
                "it is away, and another replacement was asked for".to_owned()
            } else {
                return Err(Refusal::ReplaceIsRunning.into());
            };
            log::warn!("gave up moving a member to {}: {why}", printable(&saved.path));
            self.give_up(stage);
        }
        self.job.begin();
        let successor = self.successors.label(member.slot, new).inspect_err(|_| self.give_up(stage))?;
        *stage = Stage::Copying(Box::new(self.copier().start(member, successor, None)));
        Ok(())
    }

    fn find_member(&self, old: &Path, new: &Path) -> Result<Arc<Member>> {
        let members = &self.pool.members;
        let member = members.get(find_slot(members.all(), old)?);
        if members.standing(member.slot).goal == Goal::Leave {
            return Err(Refusal::Occupied { path: old.into(), why: "being removed".into() }.into());
        }
        let mut others: Vec<_> = members.all().iter().filter_map(|member| member.record().path).collect();
        if old == new && !is_readable(&member) {
            others.retain(|path| path != old);
        }
        others.push(new.to_owned());
        pool::check_apart(&others)?;
        pool::check_mount_point(&self.pool.options, [new])?;
        Ok(member)
    }

    /// Opens the successor of a saved replacement.
    fn resume(&self, stage: &mut Stage) -> Result<()> {
        let Stage::Saved(saved) = stage else { return Ok(()) };
        let (old, successor) = (self.pool.members.get(saved.slot), self.successors.reopen(saved)?);
        log::info!("going on with moving {} to {}", printable(old.name()), printable(&saved.path));
        *stage = Stage::Copying(Box::new(self.copier().start(old, successor, Some(saved))));
        Ok(())
    }

    /// Copies one item, or switches to the successor. Returns whether there is more to do.
    fn advance(&self, stage: &mut Stage, driver: Driver) -> Result<bool> {
        self.resume(stage)?;
        let Stage::Copying(moving) = stage else { return Ok(false) };
        if self.copier().step(moving)? {
            return Ok(true);
        }
        self.switcher.finish(&self.copier(), moving, driver)?;
        self.successors.hand_over();
        self.end();
        let old = moving.old.record().path.unwrap_or(UNKNOWN_PATH.into());
        *stage = Stage::Finished { old, new: moving.new.name() };
        Ok(false)
    }

    fn give_up(&self, stage: &mut Stage) {
        self.successors.release();
        self.end();
        *stage = Stage::Idle;
    }

    fn end(&self) {
        self.catalog.backlog.stop();
        self.catalog.save_replace(None);
        self.job.end();
    }

    fn copier(&self) -> Copier<'_> {
        let Self { pool, catalog, regenerator, filer, job, .. } = self;
        Copier { pool, catalog, regenerator, filer, job }
    }
}
