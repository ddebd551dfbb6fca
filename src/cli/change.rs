//! `hadafs add`, `remove` and `reshape`: changes that the daemon carries out while the command shows their progress.

use std::path::PathBuf;

use super::job::{self, member_path};
use super::output::{self, count, shown};
use super::status::{self, text};
use super::{Exit, Failure, Result, args, mounted, paths};
use crate::control::{Job, Mount, Reach};
use crate::store::{Change, Forecast};
use crate::text::size;

pub fn add(arguments: &args::Add) -> Result<Exit> {
    let mount = mounted::find(&arguments.change.mount_point)?;
    let dirs = paths::resolve_all(&arguments.dirs)?;
    let names = dirs.iter().map(|dir| shown(dir)).collect::<Vec<_>>().join(", ");
    let change = Change::Add(dirs.into_iter().map(PathBuf::into_os_string).collect());
    let reach = if arguments.wait { Reach::Balanced } else { Reach::InEffect };
    run(&mount, &arguments.change, change, reach, |forecast| match forecast.move_bytes {
        bytes if bytes == 0 || arguments.wait => format!("Added {names}."),
        bytes => format!("Added {names}. About {} of shards move there in the background.", size(bytes)),
    })
}

pub fn remove(arguments: &args::Remove) -> Result<Exit> {
    let mount = mounted::find(&arguments.change.mount_point)?;
    let dir = member_path(&mount, &arguments.dir)?;
    let summary = format!("Removed {}. If fstab names it, name another member.", shown(&dir));
    run(&mount, &arguments.change, Change::Remove(dir.into()), Reach::InEffect, |_| summary)
}

pub fn reshape(arguments: &args::Reshape) -> Result<Exit> {
    let mount = mounted::find(&arguments.change.mount_point)?;
    let &args::Reshape { data, parity, segment_size: segment_bytes, .. } = arguments;
    let change = Change::Reshape { data, parity, segment_bytes };
    run(&mount, &arguments.change, change, Reach::InEffect, |_| "Reshaped the pool.".into())
}

fn run(
    mount: &Mount,
    &args::Change { dry_run, json, .. }: &args::Change,
    change: Change,
    reach: Reach,
    summary: impl FnOnce(&Forecast) -> String,
) -> Result<Exit> {
    let reach = if dry_run { Reach::Forecast } else { reach };
    let report = job::run(mount, Job::Change { change, reach })?;
    let forecast =
        report.forecast.as_ref().ok_or_else(|| Failure::at(&mount.point, "its daemon gave no forecast."))?;
    if !dry_run {
        let waste = text::waste_in(&report.status);
        let lines = [summary(forecast), format!("The pool has {}.", figures(forecast))];
        return job::conclude(lines.into_iter().chain(waste).collect(), &report, json);
    }
    let waste = text::waste(forecast.unusable_bytes, forecast.lacking_bytes);
    let lines = [
        format!("The pool would have {}.", figures(forecast)),
        format!("{} would move. Nothing was changed.", size(forecast.move_bytes)),
    ];
    let lines: String = lines.into_iter().chain(waste).map(|line| line + "\n").collect();
    output::print(&if json { status::json(&report, false) } else { lines })?;
    Ok(Exit::Done)
}

fn figures(&Forecast { members, data_shards, parity_shards, capacity_bytes, .. }: &Forecast) -> String {
    let members = count(members, "member");
    format!("{members} at {data_shards}+{parity_shards}, and a capacity of {}", size(capacity_bytes))
}
