//! Finding a mounted pool and its daemon.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::output::{shell_word, shown};
use super::{Failure, Result, paths};
use crate::control::{self, Client, Mount, MountTable};

/// For the kernel to finish off a daemon that was killed a moment ago.
const DEATH_PATIENCE: Duration = Duration::from_secs(5);
/// For a living daemon to make its socket, or to make it again after something deleted it.
const SOCKET_PATIENCE: Duration = Duration::from_secs(3);
const SOCKET_INTERVAL: Duration = Duration::from_millis(20);

/// The hadafs mount at a path as typed.
pub fn find(mount_point: &Path) -> Result<Mount> {
    let table = MountTable::read()?;
    let point = paths::resolve(mount_point)?;
    let problem = match table.at(&point) {
        Some(mount) if mount.is_hadafs() => return Ok(mount.clone()),
        Some(mount) => format!("the filesystem mounted here is {}, not hadafs.", mount.fs_type),
        None => "no hadafs pool is mounted here.".into(),
    };
    let next_step = match enclosing(&table, &point) {
        Some(mount) => format!("Name its mount point, {}.", shown(&mount.point)),
        None => "To list those that are mounted: findmnt -t fuse.hadafs".into(),
    };
    Err(Failure::at(&point, format!("{problem} {next_step}")))
}

pub fn enclosing<'a>(table: &'a MountTable, path: &Path) -> Option<&'a Mount> {
    path.ancestors().find_map(|ancestor| table.at(ancestor)).filter(|mount| mount.is_hadafs())
}

/// Whether `mount` is still the visible one at its mount point.
pub fn is_in_place(mount: &Mount) -> bool {
    MountTable::read().is_ok_and(|table| table.at(&mount.point) == Some(mount))
}

/// The mount's daemon, or `None` if the kernel says that it is dead or the mount has gone meanwhile.
pub fn reach(mount: &Mount) -> std::result::Result<Option<Client>, control::Error> {
    let deadline = Instant::now() + SOCKET_PATIENCE;
    loop {
        if let Some(daemon) = Client::for_mount(mount)? {
            return Ok(Some(daemon));
        } else if !is_in_place(mount) || is_dead(mount) {
            return Ok(None);
        } else if Instant::now() > deadline {
            return Err(control::Error::NoSocket);
        }
        thread::sleep(SOCKET_INTERVAL);
    }
}

pub fn connect(mount: &Mount) -> Result<Client> {
    reach(mount).map_err(|error| Failure::of_daemon(&mount.point, error))?.ok_or_else(|| {
        let word = shell_word(&shown(&mount.point));
        Failure::at(
            &mount.point,
            format!("its daemon is gone. Mount the pool again, or run: hadafs unmount {word}"),
        )
    })
}

fn is_dead(mount: &Mount) -> bool {
    let point = mount.point.clone();
    // Unlike stat, statfs is never answered from a cache.
    let answer = paths::within(DEATH_PATIENCE, move || rustix::fs::statfs(&point));
    matches!(answer, Some(Err(Errno::NOTCONN | Errno::CONNABORTED)))
}
