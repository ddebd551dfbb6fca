//! Choosing the pool, the root and the members among the paths that were inspected. Nothing here does I/O.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::candidate::{Candidate, Inspection};
use crate::error::{Absence, Error, Failure, Refusal, Result};
use crate::format::{Label, MemberRecord, NoLabel, Origin, Root};
use crate::pool::{Options, Safeguard};

/// The pool that most of the named directories belong to.
pub fn choose_pool(named: &[Candidate]) -> Result<Origin> {
    let why_not = |candidate: &Candidate| match &candidate.inspection {
        Ok(inspection) if inspection.survey.path_stat.directory.is_none() => "it does not exist".into(),
        Ok(inspection) => inspection.survey.label.err().map(|why| why.to_string()).unwrap_or_default(),
        Err(error) => error.to_string(),
    };
    for Inspection { survey, .. } in named.iter().filter_map(|candidate| candidate.inspection.as_ref().ok()) {
        if let Err(why @ NoLabel::Newer { .. }) = survey.label {
            return Err(Refusal::NewerFormat { path: survey.path.clone(), why }.into());
        }
    }
    let labels: Vec<_> =
        named.iter().filter_map(|candidate| Some((candidate.label()?.origin, &candidate.path))).collect();
    let count = |origin: Origin| labels.iter().filter(|(other, _)| *other == origin).count();
    let Some(&(origin, path)) = labels.iter().max_by_key(|(origin, _)| count(*origin)) else {
        let absence =
            |candidate: &Candidate| Absence { path: candidate.path.clone(), why: why_not(candidate) };
        return Err(Failure::NoPool(named.iter().map(absence).collect()).into());
    };
    match labels.iter().find(|(other, _)| *other != origin && count(*other) == count(origin)) {
        Some(&(_, rival)) => Err(Refusal::DifferentPools(rival.clone(), path.clone()).into()),
        None => Ok(origin),
    }
}

/// Whether no named member shows work that the root's history lacks.
pub fn suits_the_named(candidates: &[Candidate], origin: Origin, root: &Root) -> bool {
    let mut named = candidates
        .iter()
        .filter(|candidate| candidate.is_named)
        .filter_map(|candidate| candidate.member_of(origin));
    named.all(|(_, inspection)| !root.history.has_diverged_from(&inspection.trail))
}

/// The root that the most slots can follow and, among those, the newest; and how many can follow it. A root that
/// `is_preferred` goes before any other.
pub fn choose_root<'a>(
    members: impl Iterator<Item = (Label, &'a Inspection)> + Clone,
    is_preferred: impl Fn(&Root) -> bool,
) -> Option<(usize, Arc<Root>)> {
    let followers = |root: &Root| {
        let following =
            members.clone().filter(|(_, inspection)| !root.history.has_diverged_from(&inspection.trail));
        following.map(|(label, _)| label.slot).collect::<BTreeSet<_>>().len()
    };
    let roots = members.clone().filter_map(|(_, inspection)| inspection.root.clone());
    roots
        .map(|root| (followers(&root), root))
        .max_by_key(|(followers, root)| (is_preferred(root), *followers, root.name()))
}

/// For each slot, the index of the candidate that is its member. A superseded copy will do if it is at the
/// member's path, or for a salvage.
pub fn choose_members(
    candidates: &[Candidate],
    origin: Origin,
    root: &Root,
    options: &Options,
) -> Vec<Option<usize>> {
    let choose = |(slot, record): (usize, &MemberRecord)| {
        let copies = candidates.iter().enumerate().rev().filter_map(|(at, candidate)| {
            let (label, inspection) = candidate.member_of(origin)?;
            let is_in_place = record.path.as_ref() == Some(&candidate.path);
            let has_returned = is_in_place && options.keeps(Safeguard::TakeBackOriginal);
            let is_eligible = label.slot.index() == slot
                && !root.membership.standing(label.slot).has_removed(label.incarnation)
                && (options.salvage || has_returned || label.incarnation >= record.incarnation)
                && !root.history.has_diverged_from(&inspection.trail);
            let (is_current, is_recorded) =
                (label.incarnation >= record.incarnation, label.incarnation == record.incarnation);
            let rank =
                (is_current, is_in_place, is_recorded, inspection.root.as_ref().map(|root| root.name()));
            is_eligible.then_some((at, rank))
        });
        copies.max_by_key(|(_, rank)| *rank).map(|(at, _)| at)
    };
    root.members.iter().enumerate().map(choose).collect()
}

pub fn check_not_busy(candidates: &[Candidate], origin: Origin) -> Result<()> {
    let identity = |candidate: &Candidate| {
        candidate.inspection.as_ref().ok()?.survey.path_stat.directory.map(|s| (s.device, s.inode))
    };
    for candidate in candidates.iter().filter(|c| c.label().is_some_and(|label| label.origin == origin)) {
        // One directory under two paths is locked by ourselves.
        let is_ours =
            |other: &Candidate| other.member_of(origin).is_some() && identity(other) == identity(candidate);
        if !candidates.iter().any(is_ours) {
            return Err(Error::Busy { path: candidate.path.clone(), pool: origin.pool });
        }
    }
    Ok(())
}

/// Refuses to choose between two histories that could each be mounted.
pub fn check_not_split(candidates: &[Candidate], origin: Origin, root: &Root) -> Result<()> {
    let has_diverged =
        |c: &&Candidate| c.member_of(origin).is_some_and(|(_, s)| root.history.has_diverged_from(&s.trail));
    let (theirs, ours): (Vec<_>, Vec<_>) =
        candidates.iter().filter(|c| c.member_of(origin).is_some()).partition(has_diverged);
    let rival = choose_root(theirs.iter().filter_map(|candidate| candidate.member_of(origin)), |_| false);
    if rival.is_none_or(|(followers, root)| followers < root.membership.rule().size()) {
        return Ok(());
    }
    let paths = |side: &[&Candidate]| side.iter().map(|candidate| candidate.path.clone()).collect();
    Err(Refusal::Split(paths(&ours), paths(&theirs)).into())
}
