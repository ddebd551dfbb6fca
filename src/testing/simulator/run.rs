//! One simulated machine with a mounted pool, what is known of it, and the crash states that branch off it.

mod backup;
mod changes;
mod crash;
mod frozen;
mod jobs;
mod members;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use hadafs::code::{Code, MIN_CELL_BYTES};

use super::harm::{Harm, Home};
use super::ledger::Ledger;
use super::model::{Change, State};
use super::roster::{Roster, Shape};
use super::tally::Tally;
use super::{Failure, Verdict, ensure};
use crate::error::Refusal;
use crate::fs::{self, Fs, Ino};
use crate::pool::{self, CreateOptions, Safeguard};
use crate::store::{self, Options, Store};
use crate::testing::disk::{IgnoredSync, SimHost};
pub use frozen::Frozen;

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Do(Change),
    Sync,
    Checkpoint,
    /// One round of all background work, then deleting what that freed.
    Clean,
    /// The same with no rebuilding, as when a rebuild is slow.
    Tidy,
    /// Moves older shards into buckets, and checks none.
    File,
    /// Gives hadafs the time to notice what has happened to its members.
    Poll,
    /// Leaves the cleaner some sparse segments.
    Fragment,
    /// Has up to three files written in turns, so that they get lanes of their own.
    Streams,
    /// Of every file, if the pool will do that.
    Defragment,
    /// Reads everything.
    Verify,
    /// Happens to a member, if the pool can bear it.
    Hurt(Harm),
    /// Makes every member flaky at once.
    Storm,
    /// Leaves every member next to no space.
    Squeeze,
    /// Takes away more members than the pool can bear, tries to go on, and brings them back.
    Outage,
    /// Ends the members' faults, and leaves the rest to the pool.
    Relieve,
    /// Ends the members' faults, then rebuilds and scrubs until the pool is healthy.
    Heal,
    /// Joins the replacement that is under way, or else makes a whole one.
    Replace,
    /// These two begin a job, and leave it to the background.
    StartReplace,
    StartScrub,
    /// These three begin a change, if the pool has the members for it.
    AddMembers,
    RemoveMember,
    Reshape(Shape),
    /// From now on, a member that is away has its shards regenerated on the others at once.
    Spare,
    /// One step of each job, and of the moves that a change needs.
    Advance,
    /// Of a pool that is not mounted.
    Mount,
    Remount,
    /// Copies every member as it is.
    BackUp,
    /// On a copy of the machine: backs up the unmounted pool, goes on, and restores enough members to mount.
    RestoreMany,
    /// Crashes at some moment of the action, loses members, and goes on from there.
    CrashIn(&'static Action),
    Series(&'static [Action]),
}

/// What a crash right now is held to.
#[derive(Clone)]
struct Promise {
    /// Each state since every member last caught up.
    states: Vec<Rc<State>>,
    /// The position of the last one that was synced.
    synced: usize,
    /// States that crashes undid, each with the position that the pool went back to.
    undone: Vec<(usize, Rc<State>)>,
    ledger: Ledger,
    roster: Roster,
    used_inodes: BTreeSet<Ino>,
    /// Each slot's path, then its successors' while one of them may take over. None once it has left.
    homes: Vec<Vec<Home>>,
    /// The slot that was last given a successor.
    moving: Option<usize>,
    is_damaged: bool,
    is_full: bool,
    /// The last epoch that wrote format version 1, if any did.
    last_old_counter: Option<u32>,
}

impl Promise {
    /// For an empty pool.
    fn new(shape: Shape, paths: Vec<PathBuf>) -> Promise {
        Promise {
            states: vec![Rc::new(State::empty())],
            synced: 0,
            undone: Vec::new(),
            ledger: Ledger::new(shape.1),
            roster: Roster::new(shape, paths.len()),
            used_inodes: BTreeSet::new(),
            homes: paths.into_iter().map(|path| vec![Home::new(path)]).collect(),
            moving: None,
            is_damaged: false,
            is_full: false,
            last_old_counter: None,
        }
    }
}

/// A copy of the machine, and the promise that stood when it was taken.
type Moment = (Arc<SimHost>, Promise);

/// What is taken out of hadafs, to show that the simulator notices.
#[derive(Clone, Copy, Debug)]
pub enum Sabotage {
    Sync(IgnoredSync),
    Safeguard(Safeguard),
}

pub struct Run {
    options: Options,
    host: Arc<SimHost>,
    fs: Option<Arc<Fs>>,
    promise: Promise,
    rng: Rng,
    /// How many moments there are to each that becomes a crash state.
    cut_one_in: Option<u32>,
    /// Moments that were recorded and are not dealt with yet.
    moments: Vec<Moment>,
    is_recording_all: bool,
    /// Too few members are mounted.
    is_cut_off: bool,
    story: Vec<String>,
    tally: Tally,
}

pub fn options() -> Options {
    Options { background: false, rebuild_delay: Duration::ZERO, cache_bytes: 1 << 20, ..Options::default() }
}

impl Run {
    /// `extra` is how many more members there are than shards.
    pub fn start(shape: Shape, extra: usize, seed: u64, sabotage: Option<Sabotage>) -> Verdict<Run> {
        let (host, paths, Shape(data, parity)) =
            (SimHost::new(seed), SimHost::paths(shape.0 + shape.1 + extra), shape);
        // The smallest segments there are, or a little more, so that some are sealed short.
        let smallest_bytes = data * Code::new(data, parity).unwrap().rows() * MIN_CELL_BYTES;
        let segment_bytes = (smallest_bytes * [2, 1, 2, 3][seed as usize / 4 % 4]).max(8 << 10) as u64;
        pool::create(
            host.clone(),
            &paths,
            &CreateOptions { data: Some(data), parity, segment_bytes: Some(segment_bytes) },
        )?;
        if sabotage.is_none() && seed % 3 == 2 {
            paths.iter().for_each(|path| host.ignore_directory_syncs(path, true));
        }
        // Buckets of a few shards, so that a short run makes many. One run in five has none.
        let mut options = Options { bucket_shards: [2, 3, 1, 5, 2048][seed as usize % 5], ..options() };
        match sabotage {
            Some(Sabotage::Sync(sync)) => host.ignore_sync(Some(sync)),
            Some(Sabotage::Safeguard(safeguard)) => options.omitted = Some(safeguard),
            None => {}
        }
        let mut run = Run::new(options, (host, Promise::new(shape, paths)), !seed);
        run.story.push(format!("{shape:?}, seed {seed}"));
        run.narrate(Run::mount)?;
        Ok(run)
    }

    fn new(options: Options, (host, promise): Moment, seed: u64) -> Run {
        let (rng, moments, story, tally) = (Rng::with_seed(seed), Vec::new(), Vec::new(), Tally::default());
        Run {
            options,
            host,
            fs: None,
            promise,
            rng,
            cut_one_in: None,
            moments,
            is_recording_all: false,
            is_cut_off: false,
            story,
            tally,
        }
    }

    pub fn cut_one_in(&mut self, moments: u32) {
        self.cut_one_in = Some(moments);
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    pub fn host(&self) -> &SimHost {
        &self.host
    }

    /// Performs the action, and examines the crash states that branch off it.
    pub fn act(&mut self, action: &Action) -> Verdict {
        self.narrate(|run| {
            run.perform(action)?;
            if run.cut_one_in.is_some_and(|one_in| run.rng.u32(..one_in) < 4) {
                run.moments.push((run.host.clone(), run.promise.clone()));
            }
            let moments = std::mem::take(&mut run.moments);
            let count = moments.len();
            moments.into_iter().enumerate().try_for_each(|(at, moment)| run.examine(moment, at + 1, count))
        })
    }

    /// Puts the story so far before any failure or panic.
    fn narrate(&mut self, step: impl FnOnce(&mut Run) -> Verdict) -> Verdict {
        let verdict =
            catch_unwind(AssertUnwindSafe(|| step(self))).unwrap_or(Err(Failure("it panicked".into())));
        if verdict.is_err() {
            self.paths()
                .iter()
                .for_each(|path| println!("{}: {}", path.display(), self.host.names(path).join(" ")));
        }
        verdict.map_err(|Failure(what)| Failure(format!("{}\n{what}", self.story.join("; "))))
    }

    fn examine(&mut self, moment: Moment, at: usize, count: usize) -> Verdict {
        self.branch(moment, format!("at moment {at} of {count}"), |run| {
            if !run.crash_and_write()? {
                return Ok(());
            }
            if run.promise.roster.is_changing && run.rng.u8(..4) == 0 {
                run.perform(&Action::Series(&[Action::Clean, Action::Checkpoint, Action::Advance]))?;
                return run.crash_and_write().map(drop);
            }
            if run.promise.moving.is_some() {
                run.perform(&Action::Series(&[Action::Clean, Action::Verify]))?;
                return run.crash_and_write().map(drop);
            }
            // Whatever the absent members hold must not come back to life, even if they alone are left.
            match run.rng.u8(..8) {
                0 => run.perform(&Action::Relieve)?,
                1 => run.perform(&Action::Heal)?,
                2 => run.perform(&Action::Series(&[Action::Clean, Action::Relieve, Action::Poll]))?,
                _ => return Ok(()),
            }
            run.crash_and_write().map(drop)
        })
    }

    /// Follows another future of the machine, which this run then forgets.
    fn branch(&mut self, moment: Moment, title: String, future: impl FnOnce(&mut Run) -> Verdict) -> Verdict {
        let mut branch = Run::new(self.options.clone(), moment, self.rng.u64(..));
        branch.story.push(title);
        branch.narrate(future)?;
        branch.unplug();
        self.tally += branch.tally;
        Ok(())
    }

    /// Returns false if so much was lost that the pool could only be salvaged.
    fn crash_and_write(&mut self) -> Verdict<bool> {
        self.crash(true);
        self.check_conversion()?;
        self.tally.crash_states += 1;
        self.tally.beyond_parity += u64::from(!self.promise.ledger.owes_everything());
        if !self.keeps_its_index() {
            return self.salvage().map(|()| false);
        }
        self.mount_after_crash()?;
        let change = Action::Do(Change::pick(&mut self.rng));
        [Action::Do(Change::Create), change, Action::Sync, Action::Verify]
            .iter()
            .try_for_each(|a| self.perform(a))?;
        Ok(true)
    }

    fn perform(&mut self, action: &Action) -> Verdict {
        if !matches!(action, Action::Series(_)) {
            self.story.push(format!("{action:?}"));
        }
        self.host.record_moments(if self.is_recording_all { Some(1) } else { self.cut_one_in });
        match *action {
            Action::Do(change) => self.change(change)?,
            Action::Sync => self.save(|fs| fs.store().commit())?,
            Action::Checkpoint => self.save(|fs| fs.index().checkpoint())?,
            Action::Clean => {
                self.allow_for_rebuilding();
                self.clean(Fs::maintain)?;
            }
            Action::Tidy => self.clean(Fs::tidy_once)?,
            Action::File => self.fs().store().file_shards(),
            Action::Poll => self.poll(),
            Action::Fragment => {
                let changes = [Change::Write, Change::Punch, Change::Write, Change::Punch, Change::Truncate];
                changes.repeat(2).into_iter().try_for_each(|change| self.change(change))?;
                self.save(|fs| fs.store().commit())?;
            }
            Action::Streams => {
                let mut files = self.state().files();
                self.rng.shuffle(&mut files);
                files.truncate(3);
                files.repeat(3).into_iter().try_for_each(|ino| self.change(Change::Append(ino)))?;
                self.tally.extra_lanes += self.fs().store().open_segment_count().saturating_sub(1) as u64;
            }
            Action::Defragment => self.defragment()?,
            Action::Verify => self.verify()?,
            Action::Hurt(harm) => self.hurt(harm),
            Action::Storm | Action::Squeeze | Action::Outage | Action::RestoreMany if !self.is_sound() => {}
            Action::Outage | Action::RestoreMany if self.promise.roster.is_changing => {}
            Action::RestoreMany if self.promise.moving.is_some() => {}
            Action::Storm => self.storm(),
            Action::Squeeze => self.squeeze(),
            Action::Outage => self.outage()?,
            Action::Relieve => self.relieve(),
            Action::Heal => self.heal()?,
            Action::Replace => self.replace(Store::replace)?,
            Action::StartReplace => self.replace(Store::start_replace)?,
            Action::StartScrub => self.fs().store().start_scrub()?,
            Action::AddMembers => self.add_members()?,
            Action::RemoveMember => self.remove_member()?,
            Action::Reshape(shape) => self.reshape(shape)?,
            Action::Spare => {
                self.options.spare_delay = Duration::ZERO;
                self.perform(&Action::Remount)?;
            }
            Action::Advance => self.advance_jobs()?,
            Action::Mount => self.mount()?,
            Action::Remount => {
                self.save(Fs::close)?;
                self.unplug();
                self.mount()?;
            }
            Action::BackUp => self.back_up(),
            Action::RestoreMany => {
                let moment = (self.host.after_kill(self.rng.u64(..)), self.promise.clone());
                self.branch(moment, "on a copy".into(), Run::restore_many)?;
            }
            Action::CrashIn(action) => self.crash_in(action)?,
            Action::Series(actions) => actions.iter().try_for_each(|action| self.perform(action))?,
        }
        self.collect_moments();
        self.follow_members();
        Ok(())
    }

    /// How many members may be lost.
    fn parity(&self) -> usize {
        self.promise.roster.parities().0
    }

    fn slots(&self) -> Vec<usize> {
        self.promise.roster.slots.iter().collect()
    }

    /// Call it before the promise gets stronger.
    fn collect_moments(&mut self) {
        self.moments.extend(self.host.take_moments().into_iter().map(|host| (host, self.promise.clone())));
    }

    fn fs(&self) -> Arc<Fs> {
        self.fs.clone().expect("the pool is mounted")
    }

    pub fn state(&self) -> &Rc<State> {
        self.promise.states.last().unwrap()
    }

    /// `None` if the members are a fair excuse for the error.
    fn unless_excused<T>(&self, result: Result<T, impl Into<fs::Error>>) -> Verdict<Option<T>> {
        match result.map_err(Into::into) {
            Err(fs::Error::Store(store::Error::NoSpace)) if self.promise.is_full => Ok(None),
            Err(fs::Error::Store(_)) if self.is_cut_off => Ok(None),
            result => Ok(Some(result?)),
        }
    }

    fn change(&mut self, change: Change) -> Verdict {
        let mut state = State::clone(self.state());
        state.last_change = self.promise.ledger.begin_change();
        let changed = state.change(&self.fs(), change, &mut self.rng);
        // The disks must have been filled, and the pool must own up to it.
        if self.promise.is_full && self.fs().store().progress().moved_while_degraded_bytes > 0 {
            self.promise.ledger.note_forced_move();
        }
        let Some(new_ino) = self.unless_excused(changed)? else { return Ok(()) };
        self.promise.states.push(Rc::new(state));
        self.collect_moments();
        let is_fresh = new_ino.is_none_or(|ino| self.promise.used_inodes.insert(ino));
        ensure(is_fresh, || format!("{new_ino:?} was used before"))
    }

    /// Runs something that promises to make all changes durable.
    fn save(&mut self, save: impl FnOnce(&Fs) -> store::Result<()>) -> Verdict {
        if self.unless_excused(save(&self.fs()))?.is_some() {
            self.collect_moments();
            self.promise.synced = self.promise.states.len() - 1;
            self.promise.ledger.note_sync();
        }
        Ok(())
    }

    fn clean(&mut self, work: fn(&Fs) -> store::Result<()>) -> Verdict {
        let fs = self.fs();
        let live =
            || fs.store().segments().into_iter().filter(|usage| usage.live_bytes > 0).map(|usage| usage.id);
        let before: BTreeSet<_> = live().collect();
        self.unless_excused(work(&fs))?;
        self.tally.cleaned_segments += before.difference(&live().collect()).count() as u64;
        self.save(|fs| fs.store().reclaim())
    }

    fn defragment(&mut self) -> Verdict {
        let (fs, files) = (self.fs(), self.state().inodes().collect::<Vec<_>>());
        let (mut files, mut offset) = (&files[..], 0);
        while !files.is_empty() {
            let step = match fs.defragmenter().step(files, offset) {
                Err(store::Error::Refused(Refusal::UnsafeToMove)) => return Ok(()),
                Err(store::Error::Refused(Refusal::NoRoomToDefragment { .. })) if self.promise.is_full => {
                    None
                }
                step => self.unless_excused(step)?,
            };
            let Some(step) = step else { return Ok(()) };
            self.tally.defragmented_bytes += step.moved_bytes;
            (files, offset) = (&files[step.done_files..], step.offset);
        }
        Ok(())
    }

    fn verify(&self) -> Verdict {
        let verdict = self.judge(&self.fs(), &[self.state().clone()]).map(drop);
        verdict.map_err(|Failure(what)| Failure(format!("while mounted, {what}")))
    }
}
