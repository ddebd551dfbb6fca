//! `hadafs unmount`, the umount helper, and clearing dead mounts.

use std::io;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::output::{self, shell_word, shown};
use super::{Exit, Failure, Result, mounted, status};
use crate::control::{Client, Mount, Released};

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
    let mount = mounted::find(mount_point)?;
    let point = &mount.point;
    let hold = |mut daemon: Client| daemon.hold().map(|()| daemon);
    let daemon = match mounted::reach(&mount).and_then(|daemon| daemon.map(hold).transpose()) {
        Ok(Some(daemon)) => daemon,
        Ok(None) => return clear_dead(&mount).map(|()| Exit::Done),
        Err(why) => {
            // A mount that cannot be removed would be worse than one removed without a receipt.
            unmount(point, mode == Mode::Lazy)?;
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

/// Removes a mount whose daemon is dead, even if files are open in it.
pub fn clear_dead(mount: &Mount) -> Result<()> {
    if mounted::is_in_place(mount) {
        unmount(&mount.point, true)?;
        output::warn(&format!(
            "{}: cleared a mount whose daemon had died. What was synced is safe; the last second of other \
             changes may be lost.",
            shown(&mount.point)
        ));
    }
    Ok(())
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
