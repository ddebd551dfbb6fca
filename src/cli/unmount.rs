//! `hadafs unmount`, the umount helper, and clearing dead mounts.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::output::{self, shell_word, shown};
use super::{Exit, Failure, Result, paths, status};
use crate::control::{Client, Mount, MountTable, Released};

/// For the kernel to finish off a daemon that was killed a moment ago.
const DEATH_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Succeeds only once the members are released.
    Release,
    /// As umount(8): bind mounts and other namespaces keep the pool.
    OneMount,
    /// The same, even while files are open.
    Lazy,
}

pub fn run(mount_point: &Path, mode: Mode) -> Result<Exit> {
    let mount = status::find_mount(mount_point)?;
    let point = &mount.point;
    let daemon = Client::for_mount(&mount)
        .and_then(|daemon| daemon.map(|mut daemon| daemon.hold().map(|()| daemon)).transpose());
    let daemon = match daemon {
        Ok(Some(daemon)) => daemon,
        _ if clear_if_dead(&mount)? => return Ok(Exit::Done),
        unreachable => {
            // A mount that cannot be removed would be worse than one removed without a receipt.
            unmount(point, mode == Mode::Lazy)?;
            let why = unreachable
                .err()
                .map_or("its daemon cannot be reached from here.".into(), |why| why.to_string());
            let problem = Failure::at(point, format!("unmounted, but not known to be durable: {why}"));
            if mode == Mode::Release {
                return Err(problem);
            }
            output::warn(&problem.message);
            return Ok(Exit::Done);
        }
    };
    unmount(point, mode == Mode::Lazy)?;
    let released = daemon.release(mode == Mode::Release);
    match released.map_err(|error| Failure::at(point, format!("unmounted, but {error}")))? {
        Released::Closed(last) => status::warn_if_degraded(point, &last),
        Released::InUse(Some(other)) if mode == Mode::Release => {
            let word = shell_word(&other);
            let problem = format!(
                "all is durable, but the pool is still mounted on {other}. Run: hadafs unmount {word}"
            );
            return Err(Failure::at(point, problem));
        }
        Released::InUse(_) => {}
    }
    Ok(Exit::Done)
}

/// Removes a mount if the kernel says that its daemon is gone, and tells whether it did.
pub fn clear_if_dead(mount: &Mount) -> Result<bool> {
    let point = mount.point.clone();
    // Unlike stat, statfs is never answered from a cache.
    let answer = paths::within(DEATH_PATIENCE, move || rustix::fs::statfs(&point));
    if !matches!(answer, Some(Err(Errno::NOTCONN | Errno::CONNABORTED))) {
        return Ok(false);
    }
    unmount(&mount.point, true)?;
    output::warn(&format!(
        "{}: cleared a mount whose daemon had died. What was synced is safe; the last second of other changes may be lost.",
        shown(&mount.point)
    ));
    Ok(true)
}

fn unmount(point: &Path, lazy: bool) -> Result<()> {
    let flags = if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() };
    let outcome = match rustix::mount::unmount(point, flags | UnmountFlags::NOFOLLOW) {
        Err(Errno::PERM) => unmount_as_user(point, lazy),
        outcome => outcome.map_err(io::Error::from),
    };
    outcome.map_err(|error| match error.kind() {
        io::ErrorKind::ResourceBusy => Failure::at(
            point,
            format!(
                "the mount is busy, and stays mounted. Close its files, leave its directories and try again. \
                 To see who uses it: fuser -vm {}",
                shell_word(&shown(point))
            ),
        ),
        _ => Failure::at(point, format!("cannot unmount: {error}")),
    })
}

fn unmount_as_user(point: &Path, lazy: bool) -> io::Result<()> {
    let output = Command::new("fusermount3")
        .args([if lazy { "-uz" } else { "-u" }, "--"])
        .arg(point)
        .env("LC_ALL", "C")
        .stdin(Stdio::null())
        .output()
        .map_err(|error| {
            io::Error::other(format!("fusermount3: {error}. Install fuse3, or run this as root."))
        })?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    if output.status.success() {
        Ok(())
    } else if complaint.trim_end().ends_with("resource busy") {
        Err(io::ErrorKind::ResourceBusy.into())
    } else {
        Err(io::Error::other(format!(
            "{}. Run this as root, or as the user who mounted it.",
            complaint.trim_end()
        )))
    }
}

/// Whether `mount` is still the visible one at its mount point.
pub fn is_in_place(mount: &Mount) -> bool {
    MountTable::read().is_ok_and(|table| table.at(&mount.point) == Some(mount))
}
