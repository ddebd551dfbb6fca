//! Having a pool's daemon do a job: showing its progress, and what came of it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::output::{self, shown};
use super::progress::Progress;
use super::status::{self, text};
use super::{Exit, Failure, Result, mounted, paths};
use crate::control::{Job, Mount, Report};
use crate::store::{Change, MoveStatus, Status, UNKNOWN_PATH};
use crate::text::from_printable;

/// How long to spend resolving a member's path. It is short, because that member may well hang.
const MEMBER_TIMEOUT: Duration = Duration::from_secs(2);

/// The path by which the daemon knows a member, if `typed` names one.
pub fn member_path(mount: &Mount, typed: &Path) -> Result<PathBuf> {
    let members = mounted::connect(mount)?.hello().member_paths.clone();
    // A path that status shows is used as typed, even if it has since become a symlink.
    let as_typed = [paths::tidy(&paths::absolute(typed)?), from_printable(&typed.to_string_lossy())];
    match as_typed.into_iter().find(|path| members.contains(&shown(path))) {
        Some(member) => Ok(member),
        None if typed == Path::new(UNKNOWN_PATH) => Ok(typed.to_owned()),
        None => paths::resolve_within(typed, MEMBER_TIMEOUT),
    }
}

pub fn run(mount: &Mount, job: Job) -> Result<Report> {
    let mut progress = Progress::new();
    let show = |status: &Status| {
        if let Some((activity, done_bytes, total_bytes)) = activity(&job, status) {
            progress.update(activity, done_bytes, total_bytes);
        }
    };
    mounted::connect(mount)?.run(job.clone(), show).map_err(|error| Failure::of_client(&mount.point, &error))
}

/// What the job is doing or waiting for, with the bytes done and in all.
fn activity(job: &Job, status: &Status) -> Option<(&'static str, u64, u64)> {
    let moving = |activity, moves: &Option<MoveStatus>| {
        let moves = moves.as_ref().filter(|moves| moves.running && moves.remaining_bytes > 0)?;
        Some((activity, moves.moved_bytes, moves.moved_bytes.saturating_add(moves.remaining_bytes)))
    };
    let own = match job {
        Job::Scrub => (status.scrub.as_ref().filter(|scrub| scrub.running))
            .map(|scrub| ("scrubbing", scrub.checked_bytes, scrub.total_bytes)),
        Job::Change { change: Change::Reshape { .. }, .. } => moving("reshaping", &status.reshape),
        Job::Change { .. } => moving("moving", &status.rebalance),
        Job::Rebuild | Job::Replace { .. } => None,
    };
    let copy = status.copy.as_ref().map(|copy| ("copying", copy.copied_bytes, copy.total_bytes));
    let rebuild = status.rebuild.as_ref().filter(|rebuild| rebuild.running).map(|rebuild| {
        ("rebuilding", rebuild.rebuilt_bytes, rebuild.rebuilt_bytes.saturating_add(rebuild.remaining_bytes))
    });
    own.or(copy).or(rebuild)
}

pub fn conclude(summary: Vec<String>, report: &Report, json: bool) -> Result<Exit> {
    output::print(&if json { status::json(report, false) } else { text::render_outcome(summary, report) })?;
    Ok(status::verdict(report))
}
