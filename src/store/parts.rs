//! The parts of a store, and how they are wired. Each is built from parts that come before it, and can reach
//! no other.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::catalog::Catalog;
use super::read::{Damage, PageReader, Reader, ShardReader};
use super::repair::{
    Changer, Courtesy, Job, Pace, Rate, Rebalancer, Rebuilder, Replacer, Reshaper, Scrubber, Steward,
    Successors, Switcher,
};
use super::restore::{Filler, LossFinder, Regenerator};
use super::space::{Ballast, Budget};
use super::status::Reporter;
use super::sweep::Sweeper;
use super::threads::Task;
use super::watch::{Admission, Filer, Labeller, Monitor, Poll, Walker};
use super::write::{
    CheckpointParts, Committer, Journal, Mover, RootWriter, Schedule, Sealer, Spreader, Throttle, Writer,
};
use crate::format::{Root, SegmentId};
use crate::member::Buffer;
use crate::pool::Pool;

/// Enough to keep encoding while others wait for their members' disks.
const SEALERS: usize = 3;
const REBUILDERS: usize = 3;
/// Each thread writes to one member at a time, so a pool with this many more members than shards gets as many more
/// threads for its moves.
const EXTRA_MOVERS: usize = 4;
const SECOND: Duration = Duration::from_secs(1);
const COMMIT_PERIOD: Duration = Duration::from_millis(200);
/// After this long without a change or a read, recycled buffers go back to the system.
const IDLE: Duration = Duration::from_secs(10);
/// The walk begins this long after the mount, since whoever mounts a pool is about to use it.
const WALK_DELAY: Duration = Duration::from_secs(2);

pub struct Parts {
    pub pool: Arc<Pool>,
    pub catalog: Arc<Catalog>,
    pub budget: Arc<Budget>,
    pub ballast: Arc<Ballast>,
    pub sweeper: Arc<Sweeper>,
    pub damage: Arc<Damage>,
    pub shards: Arc<ShardReader>,
    pub pages: Arc<PageReader>,
    pub reader: Arc<Reader>,
    pub losses: Arc<LossFinder>,
    pub filler: Arc<Filler>,
    pub writer: Arc<Writer>,
    pub sealer: Arc<Sealer>,
    pub committer: Arc<Committer>,
    pub roots: Arc<RootWriter>,
    pub schedule: Arc<Schedule>,
    pub mover: Arc<Mover>,
    pub filer: Arc<Filer>,
    pub walker: Arc<Walker>,
    pub monitor: Arc<Monitor>,
    pub rebuilder: Arc<Rebuilder>,
    pub scrubber: Arc<Scrubber>,
    pub replacer: Arc<Replacer>,
    pub rebalancer: Arc<Rebalancer>,
    pub reshaper: Arc<Reshaper>,
    pub steward: Arc<Steward>,
    pub changer: Changer,
}

impl Parts {
    pub fn new(pool: Pool, root: Arc<Root>) -> Self {
        let pool = Arc::new(pool);
        let catalog = Arc::new(Catalog::new(&pool, root));
        let budget = Arc::new(Budget::new(&pool, &catalog));
        let ballast = Arc::new(Ballast::new(&pool, &catalog, &budget));
        let sweeper = Arc::new(Sweeper::new(&pool, &catalog, &budget));

        let damage = Arc::new(Damage::new(&pool, &catalog));
        let shards = Arc::new(ShardReader::new(&pool, &catalog, &damage));
        let pages = Arc::new(PageReader::new(&pool, &catalog, &damage));
        let reader = Arc::new(Reader::new(&pool, &catalog, &shards));

        let losses = Arc::new(LossFinder::new(&pool, &catalog, &shards));
        let regenerator =
            Arc::new(Regenerator::new(&pool, &catalog, &damage, &shards, &pages, &losses, &sweeper));
        let filler = Arc::new(Filler::new(&pool, &catalog, &damage, &regenerator, &sweeper));

        let writer = Arc::new(Writer::new(&catalog, SegmentId(pool.epoch.first_number())));
        let spreader = Arc::new(Spreader::new(&pool, &catalog, &budget));
        let sealer = Arc::new(Sealer::new(&pool, &catalog, &spreader, &ballast, &sweeper));
        let journal = Journal::new(&pool, &catalog, &budget, &filler, &sweeper);
        let committer = Arc::new(Committer::new(&pool, &catalog, &writer, &sealer, &sweeper, journal));
        let roots = Arc::new(RootWriter::new(&pool));
        let schedule = Arc::new(Schedule::new(&pool, &catalog, &budget, &writer));
        let mover = Arc::new(Mover::new(&pool, &catalog, &spreader, &writer, &sweeper));

        let labeller = Arc::new(Labeller::new(&pool, &catalog, &budget));
        let admission = Admission::new(&pool, &catalog, &damage, &labeller);
        let filer = Arc::new(Filer::new(&pool, &catalog));
        let walker = Arc::new(Walker::new(&pool, &catalog, &damage, &sweeper));
        let monitor = Arc::new(Monitor::new(
            &pool,
            &catalog,
            &budget,
            &ballast,
            &filler,
            (&sweeper, &walker),
            admission,
        ));
        // The one call against the order. It is weak, so that the parts form no cycle.
        let weak_monitor = Arc::downgrade(&monitor);
        pool.quorum
            .poll_with(move || weak_monitor.upgrade().iter().for_each(|monitor| monitor.poll(Poll::Fresh)));

        let courtesy = pool.options.background.then(|| courtesy(&reader, &catalog));
        let job = |courtesy, rate| Job::new(&pool.lifecycle, Pace { courtesy, rate });
        let rate = pool.options.rebuild_rate_bytes.map(Rate::new);
        let rebuild = job(courtesy.clone(), rate.clone());
        let rebuilder = Arc::new(Rebuilder::new(&pool, &catalog, &regenerator, &filler, &monitor, rebuild));
        let rebalance = job(courtesy.clone(), rate.clone());
        let rebalancer = Arc::new(Rebalancer::new(
            &pool,
            &catalog,
            &budget,
            &regenerator,
            &committer,
            &sweeper,
            rebalance,
        ));
        // A reshape reads as users do, so it can tell only their changes.
        let changes = catalog.clone();
        let reshape =
            job(pool.options.background.then(|| Courtesy::new(move || changes.user_change_count())), rate);
        let reshaper = Arc::new(Reshaper::new(&pool, &catalog, &budget, &mover, reshape));
        let steward = Arc::new(Steward::new(&pool, &catalog, &filler, &sweeper));
        let changer = Changer {
            pool: pool.clone(),
            catalog: catalog.clone(),
            budget: budget.clone(),
            sweeper: sweeper.clone(),
            filler: filler.clone(),
            roots: roots.clone(),
            schedule: schedule.clone(),
            monitor: monitor.clone(),
            rebalancer: rebalancer.clone(),
            reshaper: reshaper.clone(),
        };
        let scrub = job(courtesy, None);
        let scrubber =
            Arc::new(Scrubber::new(&pool, &catalog, &damage, &regenerator, &roots, &monitor, scrub));
        let switcher = Switcher {
            pool: pool.clone(),
            catalog: catalog.clone(),
            sweeper: sweeper.clone(),
            filler: filler.clone(),
            committer: committer.clone(),
            roots: roots.clone(),
            schedule: schedule.clone(),
            monitor: monitor.clone(),
        };
        // A replacement must overtake the writers to finish, so it does not give way to them.
        let (successors, replacement) = (Successors::new(&pool, &catalog, &labeller), job(None, None));
        let replacer =
            Arc::new(Replacer::new(&pool, &catalog, &regenerator, &filer, successors, switcher, replacement));
        Self {
            pool,
            catalog,
            budget,
            ballast,
            sweeper,
            damage,
            shards,
            pages,
            reader,
            losses,
            filler,
            writer,
            sealer,
            committer,
            roots,
            schedule,
            mover,
            filer,
            walker,
            monitor,
            rebuilder,
            scrubber,
            replacer,
            rebalancer,
            reshaper,
            steward,
            changer,
        }
    }

    pub fn throttle(&self) -> Throttle<'_> {
        let Self { pool, catalog, budget, ballast, writer, sealer, committer, schedule, .. } = self;
        Throttle { pool, catalog, budget, ballast, writer, sealer, committer, schedule }
    }

    pub fn for_checkpoint(&self) -> CheckpointParts<'_> {
        let Self {
            pool, catalog, ballast, sweeper, pages, filler, writer, committer, roots, schedule, ..
        } = self;
        CheckpointParts { pool, catalog, ballast, sweeper, pages, filler, writer, committer, roots, schedule }
    }

    pub fn reporter(&self) -> Reporter<'_> {
        let Self {
            pool,
            catalog,
            budget,
            shards,
            mover,
            rebuilder,
            scrubber,
            replacer,
            rebalancer,
            reshaper,
            ..
        } = self;
        Reporter { pool, catalog, budget, shards, mover, rebuilder, scrubber, replacer, rebalancer, reshaper }
    }

    /// What the background threads should do.
    pub fn tasks(&self) -> Vec<Task> {
        let (monitor, reader, writer) = (self.monitor.clone(), self.reader.clone(), self.writer.clone());
        let watch = Box::new(move || {
            monitor.step();
            if reader.has_been_idle() && writer.idle_for() > IDLE {
                Buffer::release_spares();
            }
            Ok(false)
        });
        let mut tasks = vec![Task {
            name: "monitor",
            threads: 1,
            signal: self.pool.quorum.trouble.clone(),
            period: SECOND,
            step: watch,
        }];
        let (walker, lifecycle) = (self.walker.clone(), self.pool.lifecycle.clone());
        let (courtesy, begins_at) = (courtesy(&self.reader, &self.catalog), Instant::now() + WALK_DELAY);
        let walk = Box::new(move || {
            let (has_checked, rest) = courtesy.giving_way(|| Instant::now() >= begins_at && walker.step());
            lifecycle.pause(rest);
            Ok(has_checked)
        });
        tasks.push(Task { name: "walker", threads: 1, signal: Arc::default(), period: SECOND, step: walk });
        if self.pool.options.read_only {
            return tasks;
        }
        let (sealer, committer, rebuilder) =
            (self.sealer.clone(), self.committer.clone(), self.rebuilder.clone());
        let (segment_closed, repairs_due) =
            (self.writer.segment_closed.clone(), self.catalog.repairs_due.clone());
        let seal = Box::new(move || sealer.step());
        let commit = Box::new(move || committer.commit_if_due().map(|()| false));
        let (rebalancer, steward) = (self.rebalancer.clone(), self.steward.clone());
        let rebuild = Box::new(move || Ok(rebuilder.step()? || rebalancer.step()?));
        let (pool, rebalancer) = (self.pool.clone(), self.rebalancer.clone());
        let help_to_move = Box::new(move || {
            let is_wide = pool.rule().active.len() >= pool.geometry().shards() + EXTRA_MOVERS;
            Ok(is_wide && rebalancer.step()?)
        });
        let look_after = Box::new(move || steward.step().map(|()| false));
        let filer = self.filer.clone();
        let file = Box::new(move || Ok(filer.step()));
        tasks.extend([
            Task {
                name: "steward",
                threads: 1,
                signal: repairs_due.clone(),
                period: SECOND,
                step: look_after,
            },
            Task {
                name: "mover",
                threads: EXTRA_MOVERS,
                signal: repairs_due.clone(),
                period: SECOND,
                step: help_to_move,
            },
            Task { name: "filer", threads: 1, signal: Arc::default(), period: SECOND, step: file },
            Task { name: "sealer", threads: SEALERS, signal: segment_closed, period: SECOND, step: seal },
            Task {
                name: "committer",
                threads: 1,
                signal: Arc::default(),
                period: COMMIT_PERIOD,
                step: commit,
            },
            Task {
                name: "rebuilder",
                threads: REBUILDERS,
                signal: repairs_due,
                period: SECOND,
                step: rebuild,
            },
        ]);
        // Only a job that an earlier mount left needs a thread.
        let resume = |name, step| Task { name, threads: 1, signal: Arc::default(), period: SECOND, step };
        let (scrubber, replacer) = (self.scrubber.clone(), self.replacer.clone());
        if scrubber.running().is_some() {
            tasks.push(resume("scrubber", Box::new(move || scrubber.step())));
        }
        if replacer.running().is_some() {
            tasks.push(resume("replacer", Box::new(move || replacer.step())));
        }
        tasks
    }
}

/// Gives way to the users' reads and changes.
pub fn courtesy(reader: &Arc<Reader>, catalog: &Arc<Catalog>) -> Courtesy {
    let (reader, catalog) = (reader.clone(), catalog.clone());
    Courtesy::new(move || reader.read_count() + catalog.user_change_count())
}
