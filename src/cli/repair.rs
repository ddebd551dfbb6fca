//! `hadafs rebuild`, `scrub` and `replace`: jobs that the daemon does while the command shows their progress.

use std::path::Path;

use super::job::{conclude, member_path, run};
use super::output::{self, shown};
use super::status::text;
use super::{Exit, Failure, Result, mounted, paths};
use crate::control::{Job, Mount, MountTable};
use crate::store::Status;

pub fn rebuild(mount_point: &Path, json: bool) -> Result<Exit> {
    let report = run(&mounted::find(mount_point)?, Job::Rebuild)?;
    conclude(rebuild_summary(&report.status), &report, json)
}

pub fn replace(mount_point: &Path, old: &Path, new: &Path) -> Result<Exit> {
    let mount = mounted::find(mount_point)?;
    let old = member_path(&mount, old)?;
    let new = paths::resolve(new)?;
    let summary =
        format!("Replaced {} with {}. If fstab names the old one, change it.", shown(&old), shown(&new));
    let report = run(&mount, Job::Replace { old: old.into(), new: new.into() })?;
    conclude(vec![summary], &report, false)
}

pub fn scrub(mount_point: &Path, json: bool) -> Result<Exit> {
    scrub_mount(&mounted::find(mount_point)?, json)
}

pub fn scrub_all(json: bool) -> Result<Exit> {
    let uid = rustix::process::geteuid().as_raw();
    let mut worst = Exit::Done;
    for mount in MountTable::read()?
        .pools()
        .filter(|mount| !mount.read_only && (uid == 0 || mount.owner_uid == Some(uid)))
    {
        if !json {
            output::print(&format!("{}:\n", shown(&mount.point)))?;
        }
        worst = worst.max(scrub_mount(mount, json).unwrap_or_else(Failure::print));
    }
    Ok(worst)
}

fn scrub_mount(mount: &Mount, json: bool) -> Result<Exit> {
    let report = run(mount, Job::Scrub)?;
    let summary = report.status.scrub.iter().map(|scrub| format!("Scrub {}.", text::scrub(scrub))).collect();
    conclude(summary, &report, json)
}

fn rebuild_summary(status: &Status) -> Vec<String> {
    match status.rebuild.as_ref().and_then(|rebuild| Some((rebuild, text::rebuild_reads(rebuild)?))) {
        Some((rebuild, reads)) => {
            vec![format!("Last rebuild: {}.", text::rebuild(rebuild)), format!("It read {reads}.")]
        }
        None => vec!["No data was regenerated.".to_owned()],
    }
}
