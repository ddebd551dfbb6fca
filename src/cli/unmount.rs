//! `hadafs unmount`, the umount helper, and clearing dead mounts.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use super::output::{self, shell_word, shown};
use super::{Exit, Failure, Result, explain, mounted, status};
use crate::control::{Client, ClientError, Mount, Released};
use crate::fuse;

/// How long to wait for the kernel to write back mapped pages. With a mapping still in use, it may never finish.
const WRITEBACK_TIMEOUT: Duration = Duration::from_secs(30);
const WRITEBACK_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    /// Succeeds only once the members are released.
    Release,
    /// Removes one mount, as umount(8) does. Bind mounts and other namespaces keep the pool open.
    OneMount,
    /// The same, even while files are open.
    Lazy,
}

pub fn run(mount_point: &Path, mode: Mode) -> Result<Exit> {
    let mount = mounted::find(mount_point)?;
    let point = &mount.point;
    let hold = |mut daemon: Client| daemon.hold().map(|()| daemon);
    let daemon = match connect_after_writeback(&mount).and_then(|daemon| daemon.map(hold).transpose()) {
        Ok(Some(daemon)) => daemon,
        Ok(None) => return clear_dead(&mount).map(|()| Exit::Done),
        Err(error) => {
            // The daemon cannot confirm that all is durable. Unmount anyway, or the mount could never be removed.
            let why = explain::client_error(&error);
            unmount(point, mode == Mode::Lazy)?;
            let problem = Failure::at(point, format!("unmounted, but not known to be durable: {why}"));
            if mode == Mode::Release {
                return Err(problem);
            }
            output::warn(problem.message());
            return Ok(Exit::Done);
        }
    };
    unmount(point, mode == Mode::Lazy)?;
    let released = daemon.release(mode == Mode::Release);
    let failure = |error| Failure::at(point, format!("unmounted, but {}", explain::client_error(&error)));
    match released.map_err(failure)? {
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

/// Connects to the daemon once the kernel has written back mapped pages. On older kernels `munmap`
/// only queues a mapping's pages, and unmounting throws the queue away.
fn connect_after_writeback(mount: &Mount) -> std::result::Result<Option<Client>, ClientError> {
    let deadline = Instant::now() + WRITEBACK_TIMEOUT;
    loop {
        match Client::for_mount(mount)? {
            Some(daemon) if daemon.hello().writing_back && Instant::now() < deadline => {}
            daemon => return Ok(daemon),
        }
        thread::sleep(WRITEBACK_INTERVAL);
    }
}

/// Removes a mount whose daemon is dead, even if files are open in it.
pub fn clear_dead(mount: &Mount) -> Result<()> {
    if mount.is_visible() {
        unmount(&mount.point, true)?;
        output::warn(&format!(
            "{}: cleared a mount whose daemon had died. What was synced is safe; the last second of other \
             changes may be lost, and so may what the kernel still had cached.",
            shown(&mount.point)
        ));
    }
    Ok(())
}

fn unmount(point: &Path, lazy: bool) -> Result<()> {
    fuse::unmount(point, lazy).map_err(|error| Failure::new(explain::unmount_error(point, &error)))
}
