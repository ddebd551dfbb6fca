//! Finding a pool's members and its newest root, from the directories that the user named. Nothing is written.
//!
//! Remembered paths are followed only while every named member is where the pool remembers it, so a copy
//! of a pool never reaches for the original.

mod candidate;
mod choice;

use std::path::PathBuf;
use std::sync::Arc;

use super::verdict::{Verdict, judge_unlabelled};
use super::{Options, StateChoice};
use crate::error::{Error, Refusal, Result, Unreadable, Warning};
use crate::format::{FileName, History, MemberRecord, NoLabel, Origin, Root, Trail};
use crate::member::{self, Directory, Foreign, Host, IoQueue, State, Survey};
use candidate::{Candidate, Inspection, inspect, why_not_member};
use choice::{check_not_busy, check_not_split, choose_members, choose_pool, choose_root, suits_the_named};

/// Each round can only find a newer root by way of a member that the last one led to.
const MAX_ROUNDS: usize = 8;
/// Mounts in a row that may have claimed a counter and then failed.
const MAX_FAILED_MOUNTS: u32 = 1 << 20;

pub struct Discovery {
    pub origin: Origin,
    pub root: Arc<Root>,
    pub slots: Vec<Finding>,
    pub warnings: Vec<Warning>,
}

/// What was found for one slot.
pub struct Finding {
    pub record: MemberRecord,
    pub queue: Arc<IoQueue>,
    /// Why there is nothing `found`.
    pub state: State,
    pub found: Option<Found>,
    /// Other directories of this slot, which may have what the member lacks.
    pub formers: Vec<(Arc<IoQueue>, Found)>,
    /// Whether any of those directories [vouches](Found::vouches), and its journal could be read.
    pub vouches: bool,
}

/// A directory of the pool, open and locked.
pub struct Found {
    pub survey: Survey,
    pub directory: Arc<Directory>,
    /// Its files that turned out to be damaged.
    pub damage: Vec<FileName>,
    trail: Trail,
    has_root: bool,
}

impl Found {
    fn of(Inspection { survey, root, damaged_root, directory, trail }: Inspection) -> Self {
        let directory = Arc::new(directory.expect("a member is locked"));
        let has_root = root.is_some() || damaged_root.is_some();
        Self { survey, directory, damage: damaged_root.into_iter().collect(), trail, has_root }
    }

    /// Whether it can be trusted to hold the newest root and journal that were written to the recorded member.
    pub fn vouches(&self, root: &Root) -> bool {
        let label = self.directory.label();
        // A member that has no root at all has lost files, which may include its journal.
        self.has_root
            && root
                .members
                .get(label.slot.index())
                .is_some_and(|record| record.incarnation == label.incarnation)
            && self.damage.iter().all(|&name| matches!(name, FileName::Journal { .. }) || name <= root.name())
    }
}

impl Discovery {
    pub fn run(host: &Arc<dyn Host>, dirs: &[PathBuf], options: &Options) -> Result<Self> {
        let mut warnings = Vec::new();
        let mut named = Vec::new();
        for dir in dirs {
            if named.contains(dir) {
                warnings.push(Warning::NamedTwice(dir.clone()));
            } else {
                named.push(dir.clone());
            }
        }
        let mut candidates = inspect(host, named, true, options);
        let origin = choose_pool(&candidates)?;
        let mut may_follow = true;
        for _ in 0..MAX_ROUNDS {
            check_not_busy(&candidates, origin)?;
            let is_preferred =
                |root: &Root| reads_named_history(options) && suits_the_named(&candidates, origin, root);
            let (_, root) = choose_root(candidates.iter().filter_map(|c| c.member_of(origin)), is_preferred)
                .ok_or_else(|| Unreadable::Root(dirs.to_vec()))?;
            let chosen = choose_members(&candidates, origin, &root, options);
            let has_moved = chosen.iter().zip(&root.members).any(|(at, record)| {
                at.map(|at| &candidates[at]).is_some_and(|member| {
                    let is_current =
                        member.label().is_some_and(|label| label.incarnation >= record.incarnation);
                    // A member that was replaced while it was away is not at the recorded path either.
                    member.is_named
                        && is_current
                        && record.path.as_ref() != Some(&member.path)
                        && !member.is_where_it_was()
                })
            });
            may_follow &= !has_moved;
            let mut unseen: Vec<_> = root.members.iter().filter_map(|record| record.path.clone()).collect();
            unseen.retain(|path| may_follow && candidates.iter().all(|candidate| candidate.path != *path));
            if !may_follow && candidates.iter().any(|candidate| !candidate.is_named) {
                candidates.retain(|candidate| candidate.is_named);
            } else if unseen.is_empty() {
                if !is_preferred(&root) {
                    check_not_split(&candidates, origin, &root)?;
                }
                return Ok(Self::settle(candidates, chosen, origin, root, !may_follow, warnings, options));
            } else {
                candidates.extend(inspect(host, unseen, false, options));
            }
        }
        Err(Error::Corrupt("the members do not agree on where they are".into()))
    }

    fn settle(
        candidates: Vec<Candidate>,
        chosen: Vec<Option<usize>>,
        origin: Origin,
        root: Arc<Root>,
        has_moved: bool,
        mut warnings: Vec<Warning>,
        options: &Options,
    ) -> Self {
        let mut candidates: Vec<_> = candidates.into_iter().map(Some).collect();
        let members: Vec<_> = chosen.iter().map(|at| at.and_then(|at| candidates[at].take())).collect();
        let mut rest: Vec<_> = candidates.into_iter().flatten().collect();
        let mut slots: Vec<_> =
            root.members.iter().map(|record| Finding::pathless(record, options)).collect();
        let mut remounts = Vec::new();
        for (slot, member) in slots.iter_mut().zip(members) {
            let before = slot.record.mount_point.clone();
            if let Some(member) = member {
                slot.fill(member);
                remounts.push((before, slot.record.mount_point.clone()));
            }
        }
        let mut in_the_way = Vec::new();
        // A missing member keeps its path if that was inspected. If not, it gets a named path that has no member.
        for (slot, record) in slots.iter_mut().zip(&root.members).filter(|(slot, _)| slot.found.is_none()) {
            if let Some(at) = rest.iter().position(|candidate| record.path.as_ref() == Some(&candidate.path))
            {
                let candidate = rest.remove(at);
                slot.leave_empty(&candidate, origin, &root);
                if reads_named_history(options)
                    && let Some((label, _)) = candidate.member_of(origin)
                    && label.slot.index() < root.members.len()
                {
                    in_the_way.push((label.slot.index(), candidate));
                }
            }
        }
        in_the_way
            .into_iter()
            .for_each(|(slot, candidate)| slots[slot].keep_as_former(candidate, &root, options));
        for at in root.membership.occupied().iter() {
            let (slot, record) = (&mut slots[at], &root.members[at]);
            if slot.record.path.is_some() {
                continue;
            }
            let is_spare = |candidate: &Candidate| candidate.is_named && candidate.label().is_none();
            if let Some(at) = rest.iter().position(is_spare).filter(|_| has_moved || record.path.is_none()) {
                // Members that shared a filesystem have moved together.
                if let Some((_, now)) = remounts.iter().find(|(before, _)| *before == record.mount_point) {
                    slot.record.mount_point.clone_from(now);
                }
                slot.leave_empty(&rest.remove(at), origin, &root);
            }
        }
        for candidate in rest {
            if candidate.is_named {
                let why = why_not_member(&candidate, origin, &root);
                warnings.push(Warning::LeftUntouched { path: candidate.path.clone(), why });
            }
            if let Some(slot) =
                candidate.member_of(origin).and_then(|(label, _)| slots.get_mut(label.slot.index()))
            {
                slot.keep_as_former(candidate, &root, options);
            }
        }
        Self { origin, root, slots, warnings }
    }

    /// Leaves alone the members that show work which `history` lacks.
    pub fn set_aside_newer(&mut self, history: &History) {
        for slot in &mut self.slots {
            slot.formers.clear();
            if slot.found.take_if(|found| history.has_diverged_from(&found.trail)).is_some() {
                slot.state = State::Foreign(Foreign::NewerState);
            }
        }
    }

    /// An epoch counter above all that any member shows.
    pub fn next_counter(&self) -> Result<u32> {
        let ours = self.root.history.epoch().counter;
        let mut highest = ours;
        for Found { survey, directory, .. } in self.slots.iter().filter_map(|slot| slot.found.as_ref()) {
            let named = survey.files.iter().filter_map(|name| Some((*name, name.epoch()?.counter)));
            for (name, counter) in
                named.chain([(FileName::Label, (directory.label().incarnation.0 >> 32) as u32)])
            {
                // One stray name must not use up the counters for good.
                if counter.saturating_sub(ours) > MAX_FAILED_MOUNTS {
                    return Err(Refusal::StrayFile(survey.path.join(name.to_string())).into());
                }
                highest = highest.max(counter);
            }
        }
        highest.checked_add(1).ok_or_else(|| Error::Corrupt("no epoch is left".into()))
    }
}

impl Finding {
    fn pathless(record: &MemberRecord, options: &Options) -> Self {
        let queue = options.new_queue();
        Self {
            record: MemberRecord { path: None, ..record.clone() },
            queue,
            state: State::Missing,
            found: None,
            formers: Vec::new(),
            vouches: false,
        }
    }

    fn fill(&mut self, candidate: Candidate) {
        let found = Found::of(candidate.inspection.expect("a member was seen"));
        self.record.path = Some(candidate.path);
        self.record.mount_point.clone_from(&found.survey.path_stat.mount_point);
        self.queue = candidate.queue;
        self.found = Some(found);
    }

    /// Keeps another directory of this slot to read from. One that has diverged is kept only for a reader who
    /// has chosen a history, and only for its shards and pages, whose names say which history they belong to.
    fn keep_as_former(&mut self, candidate: Candidate, root: &Root, options: &Options) {
        let mut found = Found::of(candidate.inspection.expect("a member was seen"));
        if root.history.has_diverged_from(&found.trail) {
            if !reads_named_history(options) {
                return;
            }
            found.survey.files.retain(|name| !matches!(name, FileName::Journal { .. }));
            found.has_root = false;
        }
        self.formers.push((candidate.queue, found));
    }

    fn leave_empty(&mut self, candidate: &Candidate, origin: Origin, root: &Root) {
        self.state = match &candidate.inspection {
            Err(error) => State::of_error(error),
            Ok(Inspection { survey, .. }) => match survey.label {
                Ok(_) => State::Foreign(why_not_member(candidate, origin, root)),
                Err(why) => match judge_unlabelled(survey, why, &root.history, &self.record.mount_point) {
                    Verdict::Refused(state) => state,
                    _ if why == NoLabel::Damaged => State::Disturbed(member::Interference::Unlabelled(why)),
                    _ => State::Missing,
                },
            },
        };
        self.record.path = Some(candidate.path.clone());
        self.queue = candidate.queue.clone();
    }
}

/// Whether the user wants to read the newest state of the named members, even if the others have gone another way.
fn reads_named_history(options: &Options) -> bool {
    options.read_only && options.state == Some(StateChoice::Newest)
}
