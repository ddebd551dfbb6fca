//! Scrubbing: reading every file of every member from the medium, and healing what fails its checks.
//!
//! It goes through the items in order, a batch at a time, as far as the newest segment that it began with.
//! Checkpoints save how far it is, and the next mount goes on from there.

use std::io::ErrorKind;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

use super::resume::{Resumable, is_interruption};
use super::{Job, Progress};
use crate::error::{Refusal, Result};
use crate::format::{MAX_NOTED_ITEMS, MAX_ROOT_BYTES, Position, Root, SavedScrub, ScrubRecord};
use crate::member::{self, Interference, Member, State};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents, Item};
use crate::store::read::Damage;
use crate::store::restore::{Regenerator, Scope, Work};
use crate::store::watch::{Monitor, Poll};
use crate::store::write::RootWriter;
use crate::text::printable;

/// Time for the poll that follows a member's `rebuild_delay`.
const SETTLING_MARGIN: Duration = Duration::from_secs(3);
/// Two threads share a batch, and wait for each other at its end. One that is interrupted is done again.
const BATCH_ITEMS: usize = 16;

/// A scrub under way.
struct Scrub {
    done: SavedScrub,
    /// Items in which an earlier mount found losses. Which bytes those are is kept only in memory.
    to_recheck: Vec<Item>,
}

pub struct Scrubber {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    damage: Arc<Damage>,
    regenerator: Arc<Regenerator>,
    roots: Arc<RootWriter>,
    monitor: Arc<Monitor>,
    job: Job,
    scrub: Resumable<Option<Scrub>>,
}

impl Scrubber {
    pub fn new(
        pool: &Arc<Pool>,
        catalog: &Arc<Catalog>,
        damage: &Arc<Damage>,
        regenerator: &Arc<Regenerator>,
        roots: &Arc<RootWriter>,
        monitor: &Arc<Monitor>,
        job: Job,
    ) -> Self {
        let saved = catalog.root().jobs.scrub.clone().filter(|_| !pool.options.read_only);
        let resume = |done: SavedScrub| {
            job.begin();
            show(&job, &done);
            Scrub { to_recheck: done.with_losses.iter().map(|&item| item.into()).collect(), done }
        };
        Self {
            pool: pool.clone(),
            catalog: catalog.clone(),
            damage: damage.clone(),
            regenerator: regenerator.clone(),
            roots: roots.clone(),
            monitor: monitor.clone(),
            scrub: Resumable::new(saved.map(resume)),
            job,
        }
    }

    /// Finishes the scrub that an earlier mount began, or else does a whole one. The journal is not read: checkpoint
    /// first, which empties it.
    pub fn run(&self) -> Result<ScrubRecord> {
        let run = |resumed: &mut Option<Scrub>| {
            let mut scrub = resumed.take().map_or_else(|| self.begin(), Ok)?;
            loop {
                if let Some(record) = self.advance(&mut scrub)? {
                    return Ok(record);
                }
            }
        };
        self.scrub
            .command(|resumed| run(resumed).inspect_err(|_| self.give_up()))
            .ok_or(Refusal::ScrubIsRunning)?
    }

    /// Begins a scrub unless one is under way, and leaves the rest to [`Self::step`].
    #[cfg(test)]
    pub fn start(&self) -> Result<()> {
        let start = |scrub: &mut Option<Scrub>| {
            *scrub = Some(scrub.take().map_or_else(|| self.begin(), Ok)?);
            Ok(())
        };
        self.scrub.command(start).ok_or(Refusal::ScrubIsRunning)?
    }

    /// Does a little of a scrub that no command is running. Returns whether there is more to do.
    pub fn step(&self) -> Result<bool> {
        self.scrub.step(&self.pool, |resumed| {
            let Some(scrub) = resumed else { return Ok(false) };
            match self.advance(scrub) {
                Ok(None) => return Ok(true),
                Ok(Some(ScrubRecord { damaged_files, healed_files, lost_bytes, .. })) => log::info!(
                    "the scrub has finished: {damaged_files} files damaged, {healed_files} healed, {lost_bytes} \
                     bytes beyond repair"
                ),
                Err(error) if is_interruption(&self.pool, &error) => {
                    show(&self.job, &scrub.done);
                    return Err(error);
                }
                Err(error) => {
                    log::warn!("gave up the scrub: {error}");
                    self.give_up();
                }
            }
            *resumed = None;
            Ok(false)
        })
    }

    pub fn running(&self) -> Option<Progress> {
        self.job.running()
    }

    fn begin(&self) -> Result<Scrub> {
        self.job.begin();
        // A label or a whole file that is gone shows in a poll, and is then missing like any other.
        self.let_members_settle()?;
        self.roots.take_turn(|_| self.scrub_roots());
        let online = self.pool.members.online_slots();
        let (end, total_bytes) = self.catalog.read(|contents| {
            (
                contents.end_of_segments(),
                online.slots().map(|slot| contents.inventory.intact_bytes(slot)).sum(),
            )
        });
        let mut done = SavedScrub {
            next: Item::FIRST.into(),
            end,
            total_bytes,
            checked_bytes: 0,
            damaged_files: 0,
            healed_files: 0,
            lost_bytes: 0,
            with_losses: Vec::new(),
        };
        self.save(&mut done);
        show(&self.job, &done);
        Ok(Scrub { done, to_recheck: Vec::new() })
    }

    /// Checks one batch. Returns the scrub's record if there was none left.
    fn advance(&self, Scrub { done, to_recheck }: &mut Scrub) -> Result<Option<ScrubRecord>> {
        if let Some(&item) = to_recheck.last() {
            // It has been counted already.
            self.job
                .step_and_rest(|_| self.regenerator.regenerate(item, &Scope::Verify, &mut Work::default()))?;
            to_recheck.pop();
            return Ok(None);
        }
        let batch: Vec<_> = self.catalog.read(|Contents { inventory, .. }| {
            let items = inventory.items_from(done.next.into()).map(|(item, _)| item);
            let count = if self.pool.options.background { BATCH_ITEMS } else { 1 };
            items.take_while(|&item| item < Item::Segment(done.end)).take(count).collect()
        });
        let Some(last) = batch.last() else { return self.finish(done).map(Some) };
        done.with_losses.extend(self.verify(&batch)?.into_iter().map(Position::from));
        done.with_losses.truncate(MAX_NOTED_ITEMS);
        done.next = last.following().into();
        self.save(done);
        Ok(None)
    }

    /// Returns the items that have bytes beyond repair.
    fn verify(&self, batch: &[Item]) -> Result<Vec<Item>> {
        let (items, with_losses) = (Mutex::new(batch.iter()), Mutex::new(Vec::new()));
        let verify_some = || -> Result<()> {
            while let Some(&item) = { items.lock().next() } {
                let verify = |work: &mut Work| {
                    self.regenerator.regenerate(item, &Scope::Verify, work).map(|()| work.lost_bytes)
                };
                if self.job.step_and_rest(verify)? > 0 {
                    with_losses.lock().push(item);
                }
            }
            Ok(())
        };
        // A second thread keeps the members reading while the first one verifies.
        std::thread::scope(|scope| {
            let second = self.pool.options.background.then(|| scope.spawn(verify_some));
            let first = verify_some();
            second.map_or(Ok(()), |thread| thread.join().expect("a panic aborts")).and(first)
        })?;
        // Members that were closed under it look like losses.
        self.pool.lifecycle.check_open()?;
        Ok(with_losses.into_inner())
    }

    /// Brings the counts up to date, and has the next checkpoint record them.
    fn save(&self, done: &mut SavedScrub) {
        let Work { read_bytes, damaged_files, healed_files, lost_bytes, .. } =
            self.job.running().expect("it has begun").work;
        (done.checked_bytes, done.lost_bytes) = (read_bytes, lost_bytes);
        (done.damaged_files, done.healed_files) = (damaged_files, healed_files);
        self.catalog.save_scrub(Some(done.clone()));
    }

    fn finish(&self, done: &SavedScrub) -> Result<ScrubRecord> {
        self.let_members_settle()?;
        let SavedScrub { checked_bytes, damaged_files, healed_files, lost_bytes, .. } = *done;
        let finished_unix_seconds =
            SystemTime::UNIX_EPOCH.elapsed().map_or(1, |since| since.as_secs().max(1));
        let record =
            ScrubRecord { finished_unix_seconds, checked_bytes, damaged_files, healed_files, lost_bytes };
        self.catalog.note_scrub(record);
        self.job.end();
        Ok(record)
    }

    fn give_up(&self) {
        self.catalog.save_scrub(None);
        self.job.end();
    }

    /// Polls the members, and waits out `rebuild_delay` for those that will then be admitted.
    fn let_members_settle(&self) -> Result<()> {
        let (pool, options) = (&self.pool, &self.pool.options);
        let deadline = Instant::now() + options.timeout.min(options.rebuild_delay + SETTLING_MARGIN);
        let is_settling = |member: &Member| {
            member.state() == State::Disturbed(Interference::Disturbed)
                || !member.is_online() && member.relabel_at().is_some()
        };
        self.monitor.poll(Poll::Fresh);
        while options.background
            && Instant::now() < deadline
            && !pool.members.slots_where(is_settling).is_empty()
        {
            pool.lifecycle.check_open()?;
            pool.lifecycle.pause(Duration::from_millis(100));
        }
        self.monitor.check_buckets()
    }

    /// A member whose copy is damaged is marked as lacking the root, and gets it at the next poll.
    fn scrub_roots(&self) {
        let (root, holders) =
            self.catalog.read(|contents| (contents.roots.current().clone(), contents.roots.holders()));
        for member in self.pool.members.online().iter().filter(|member| holders.contains(member.slot.index()))
        {
            match member.read_file(root.name(), MAX_ROOT_BYTES) {
                Ok(bytes) if Root::decode(&bytes, self.pool.origin).as_ref() == Some(&*root) => {}
                Err(error) if member::is_denied(&error) => self.damage.report_denial(member, root.name()),
                // The root may well be intact. The member's next poll finds out what is wrong.
                Err(error) if !member::is_bad_medium(&error) && error.kind() != ErrorKind::NotFound => {
                    log::warn!("{}: the root was not scrubbed: {error}", printable(member.name()));
                }
                _ => {
                    self.catalog.note_root_damaged(member.slot);
                    self.damage.report_wrong_bytes(member, format!("{} is damaged", root.name()));
                    self.job.update(|progress| {
                        progress.work.damaged_files += 1;
                        progress.work.healed_files += u64::from(!self.pool.options.read_only);
                    });
                }
            }
        }
    }
}

/// Sets a job's progress to that of a scrub.
fn show(job: &Job, done: &SavedScrub) {
    let SavedScrub {
        total_bytes, checked_bytes: read_bytes, damaged_files, healed_files, lost_bytes, ..
    } = *done;
    let work = Work { read_bytes, damaged_files, healed_files, lost_bytes, ..Work::default() };
    job.update(|progress| (progress.work, progress.total_bytes) = (work, total_bytes));
}
