//! Adding members, removing one, and changing the shape.
//!
//! A change is checked, and then stated in a root as what is to become of the pool. From there checkpoints, the
//! rebalancer and the reshaper carry it out, in this mount or a later one. A command only waits for them.

mod proposal;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::{Rebalancer, Reshaper};
use crate::error::{Error, HoldUp, Refusal, Result};
use crate::format::{Goal, Label, Membership, Role, SlotSet};
use crate::member::{self, Survey};
use crate::pool::{self, Blank, Pool};
use crate::store::catalog::{Catalog, Contents};
use crate::store::restore::Filler;
use crate::store::space::Budget;
use crate::store::sweep::Sweeper;
use crate::store::watch::{Monitor, Poll};
use crate::store::write::{RootWriter, Schedule};
pub use proposal::Forecast;
use proposal::Proposal;

const WAIT_PERIOD: Duration = Duration::from_millis(20);
/// A command gives up on a change that is held up for this long, after `rebuild_delay`.
const PATIENCE: Duration = Duration::from_secs(10);

/// Paths are absolute, with symbolic links resolved.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    Add(Vec<OsString>),
    Remove(OsString),
    /// What is not given stays as it is, or for the size suits the new shape.
    Reshape {
        data: Option<usize>,
        parity: Option<usize>,
        segment_bytes: Option<u64>,
    },
}

/// A change that a root states.
pub struct Begun {
    pub forecast: Forecast,
    /// Those that are added or removed. None for a reshape.
    slots: SlotSet,
    goal: Goal,
    stated: Membership,
}

pub struct Changer {
    pub(in crate::store) pool: Arc<Pool>,
    pub(in crate::store) catalog: Arc<Catalog>,
    pub(in crate::store) budget: Arc<Budget>,
    pub(in crate::store) sweeper: Arc<Sweeper>,
    pub(in crate::store) filler: Arc<Filler>,
    pub(in crate::store) roots: Arc<RootWriter>,
    pub(in crate::store) schedule: Arc<Schedule>,
    pub(in crate::store) monitor: Arc<Monitor>,
    pub(in crate::store) rebalancer: Arc<Rebalancer>,
    pub(in crate::store) reshaper: Arc<Reshaper>,
}

impl Changer {
    /// Checks a change, and makes none.
    pub fn forecast(&self, change: &Change) -> Result<Forecast> {
        self.monitor.poll(Poll::Fresh);
        self.propose(change, &self.inspect(change)?).map(|(_, forecast)| forecast)
    }

    /// Returns once the change is durable as an intention.
    pub fn begin(&self, change: &Change) -> Result<Begun> {
        self.monitor.poll(Poll::Fresh);
        self.pool.quorum.wait()?;
        let blanks = self.inspect(change)?;
        self.propose(change, &blanks)?;
        let blanks = self.on_new_queue(move |host| Blank::probe_all(host, blanks))?;
        self.filler.fill_enough_members()?;
        self.roots.take_turn(|turn| {
            let (Proposal { mut root, slots, .. }, forecast) = self.propose(change, &blanks)?;
            // If this fails, a root with the change may exist, and must be outranked soon. If not, the open segment has
            // the old shape.
            self.schedule.request();
            let acks = turn.write(&mut root, self.catalog.read(Contents::filled_slots), &[])?;
            let stated = root.membership.clone();
            self.sweeper.delete_later(self.catalog.adopt_root(Arc::new(root), &acks, &[]));
            self.schedule.request();
            let goal = if matches!(change, Change::Remove(_)) { Goal::Leave } else { Goal::Fill };
            Ok(Begun { forecast, slots, goal, stated })
        })
    }

    /// Returns when a change is over. An addition is once the members take shards, or with `until_balanced` once they
    /// have their part. Fails if it is taken back, or if something is known to hold it up and it stands still.
    pub fn wait(&self, begun: &Begun, until_balanced: bool) -> Result<()> {
        let patience = self.pool.options.rebuild_delay + PATIENCE.min(self.pool.options.timeout);
        let (mut reached, mut reached_at) = (self.reached(), Instant::now());
        while !self.is_over(begun, until_balanced)? {
            self.pool.lifecycle.check_writable()?;
            self.pool.lifecycle.pause(WAIT_PERIOD);
            if std::mem::replace(&mut reached, self.reached()) != reached {
                reached_at = Instant::now();
            } else if let Some(hold_up) = self.hold_up().filter(|_| reached_at.elapsed() >= patience) {
                return Err(Error::HeldUp(hold_up));
            }
        }
        Ok(())
    }

    fn is_over(&self, &Begun { slots, goal, ref stated, .. }: &Begun, until_balanced: bool) -> Result<bool> {
        let membership = self.pool.members.membership();
        let stays = |slot| {
            let now = membership.standing(slot);
            now.goal != Goal::Leave && !now.has_removed(stated.standing(slot).first_incarnation)
        };
        let is_reshaped_anew = slots.is_empty() && membership.full != stated.full;
        if is_reshaped_anew || slots.slots().any(|slot| stays(slot) == (goal == Goal::Leave)) {
            return Err(Error::TakenBack);
        }
        let pending = slots.and(membership.with_goal(goal));
        Ok(match goal {
            _ if slots.is_empty() => membership.reshaping.is_none(),
            Goal::Leave => pending.is_empty() && self.pool.members.departed().is_empty(),
            _ if until_balanced => pending.is_empty(),
            _ => pending.slots().all(|slot| membership.standing(slot).role == Role::Active),
        })
    }

    /// Differs whenever a change has made progress, or a member that it may be waiting for has.
    fn reached(&self) -> [u64; 4] {
        let moved_bytes = self.rebalancer.progress().map_or(0, |progress| progress.work.written_bytes);
        self.catalog.read(|Contents { inventory, roots, .. }| {
            let missing_bytes =
                self.pool.members.writable_slots().slots().map(|slot| inventory.missing_bytes(slot)).sum();
            [roots.membership_since(), missing_bytes, moved_bytes, inventory.outdated_bytes()]
        })
    }

    fn hold_up(&self) -> Option<HoldUp> {
        let members = &self.pool.members;
        let membership = members.membership();
        let needed = membership
            .rule()
            .active
            .or(membership.with_goal(Goal::Fill))
            .minus(membership.with_goal(Goal::Leave));
        let are_here =
            needed.minus(members.online_slots()).is_empty() && self.catalog.read(Contents::is_settled);
        let has_no_room = self.schedule.has_failed() && !members.full_slots().is_empty();
        let other = has_no_room.then_some(HoldUp::NoRoom).or((!are_here).then_some(HoldUp::MembersAway));
        self.rebalancer.hold_up().or(self.reshaper.hold_up()).or(other)
    }

    /// The directories of an addition that are no members yet.
    fn inspect(&self, change: &Change) -> Result<Vec<Blank>> {
        let Change::Add(dirs) = change else { return Ok(Vec::new()) };
        let mut dirs: Vec<PathBuf> = dirs.iter().map(PathBuf::from).collect();
        pool::check_apart(&dirs)?;
        pool::check_mount_point(&self.pool.options, dirs.iter().map(PathBuf::as_path))?;
        let members = self.pool.members.all();
        dirs.retain(|dir| members.iter().all(|member| member.record().path.as_ref() != Some(dir)));
        let (pool, membership) = (self.pool.id(), self.pool.members.membership());
        let was_removed = move |label: Label| {
            label.origin.pool == pool && membership.standing(label.slot).has_removed(label.incarnation)
        };
        self.on_new_queue(move |host| match Blank::inspect_all(host, &dirs) {
            Err(Error::Refused(Refusal::AlreadyMember(path)))
                if Survey::take(host, &path).is_ok_and(|survey| survey.label.is_ok_and(&was_removed)) =>
            {
                Err(Refusal::WasRemoved(path).into())
            }
            inspected => inspected,
        })
    }

    /// Runs I/O on directories that have no queue of their own yet, and may hang.
    fn on_new_queue(
        &self,
        job: impl FnOnce(&dyn member::Host) -> Result<Vec<Blank>> + Send + 'static,
    ) -> Result<Vec<Blank>> {
        let host = self.pool.host.clone();
        let answer = member::ask(&self.pool.new_queue(), move || Ok(job(&*host)));
        answer.map_err(|error| Error::io(Path::new("a new member"), error))?
    }

    fn propose(&self, change: &Change, blanks: &[Blank]) -> Result<(Proposal<'_>, Forecast)> {
        let mut proposal = Proposal::new(&self.pool, &self.catalog, &self.budget);
        let forecast = match change {
            Change::Add(dirs) => {
                dirs.iter().try_for_each(|dir| proposal.keep(Path::new(dir)))?;
                proposal.add(blanks)
            }
            Change::Remove(dir) => proposal.remove(Path::new(dir)),
            &Change::Reshape { data, parity, segment_bytes } => proposal.reshape(data, parity, segment_bytes),
        };
        Ok((proposal, forecast?))
    }
}
