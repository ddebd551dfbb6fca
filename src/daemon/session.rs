//! An open pool's FUSE mount and control server, from mounting to the last commit.

use std::process::{Child, Command};
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use crossbeam_channel::Receiver;

use super::{Config, Error, Result, Wording, signals};
use crate::control::{LostWrites, Mount, MountTable, SaveError, Server};
use crate::fs::Fs;
use crate::fuse;
use crate::text::printable;

/// How long to wait for the kernel to end the session of a mount that nothing uses.
const SESSION_END_TIMEOUT: Duration = Duration::from_millis(500);
/// How long a stopping daemon waits for the kernel to finish writing back mapped pages.
const WRITEBACK_TIMEOUT: Duration = Duration::from_secs(5);
const WRITEBACK_INTERVAL: Duration = Duration::from_millis(20);

/// How a mount ended. In both cases the pool was closed without error.
#[derive(Clone, Copy)]
pub enum Ending {
    Unmounted,
    /// The FUSE connection failed. The cause is in the log.
    ConnectionLost,
}

/// Why the daemon stops.
enum Stop {
    /// The kernel ended the FUSE session, because the last mount has gone or the connection failed.
    SessionEnded(io::Result<()>),
    Signal(i32),
    /// `hadafs unmount` asked, because another namespace still has a copy of the mount.
    Release,
}

pub struct Session {
    fs: Arc<Fs>,
    mount: Mount,
    server: Arc<Server>,
    stops: Receiver<Stop>,
    wording: Wording,
    has_writeback_cache: bool,
}

impl Session {
    /// Mounts `fs`, and starts the threads that serve the kernel, the control socket and signals.
    pub fn start(config: &Config, fs: Arc<Fs>, wording: Wording) -> Result<Session> {
        let point = &config.mount_point;
        // The channel keeps the first reason to stop, and drops any that follow before it is read.
        let (stop, stops) = crossbeam_channel::bounded(1);
        let stop = move |reason| drop(stop.try_send(reason));
        let (stop_on_signal, stop_on_release) = (stop.clone(), stop.clone());
        signals::watch(config.foreground, move |number| stop_on_signal(Stop::Signal(number)))?;

        let mut options = config.options.fuse.clone();
        if !config.from_fstab {
            options.fsname = format!("hadafs:{}", fs.store().pool_id());
        }
        let mounted = fuse::mount(fs.clone(), point, &options)
            .map_err(|source| Error::Mount { mount_point: point.clone(), source })?;
        let mount = MountTable::read()?.at(point).filter(|mount| mount.is_hadafs()).cloned();
        let mount = mount.ok_or_else(|| Error::UnmountedAtOnce { mount_point: point.clone() })?;
        let serve = || {
            let server = Server::start(fs.clone(), mount.clone(), wording.control, move || {
                stop_on_release(Stop::Release)
            })?;
            thread::Builder::new()
                .name("fuse".into())
                .spawn(move || stop(Stop::SessionEnded(mounted.run())))?;
            Result::Ok(server)
        };
        let server = serve().inspect_err(|_| detach(&mount, wording))?;
        Ok(Session { fs, mount, server, stops, wording, has_writeback_cache: options.writeback_cache })
    }

    /// Waits for a reason to stop, then unmounts and closes the pool.
    pub fn run_until_stopped(self) -> Result<Ending> {
        let reason = self.stops.recv().unwrap_or(Stop::Release);
        self.server.announce_closing();
        let was_serving = !matches!(reason, Stop::SessionEnded(_));
        let ending = self.log_reason(reason);
        let may_lack_pages = self.unmount(was_serving);
        match self.close(may_lack_pages) {
            Ok(()) => Ok(ending),
            Err(source) => Err(Error::NotSaved { mount_point: self.mount.point, source }),
        }
    }

    fn log_reason(&self, reason: Stop) -> Ending {
        match reason {
            Stop::SessionEnded(Ok(())) => {}
            Stop::SessionEnded(Err(error)) => {
                log::error!("{}: lost the connection to the kernel: {error}", printable(&self.mount.point));
                return Ending::ConnectionLost;
            }
            Stop::Signal(number) => log::info!("stopping on {}", signals::name(number)),
            Stop::Release => log::info!("cutting off what still uses the mount, as unmount asks"),
        }
        Ending::Unmounted
    }

    /// Returns whether the kernel may still hold mapped pages that it has not written back.
    fn unmount(&self, was_serving: bool) -> bool {
        let deadline = Instant::now() + WRITEBACK_TIMEOUT;
        let mut flush = (was_serving && self.has_writeback_cache).then(|| self.start_flush()).flatten();
        let mut is_flushing = || flush.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)));
        while was_serving && (is_flushing() || self.fs.writebacks().is_active()) && Instant::now() < deadline
        {
            thread::sleep(WRITEBACK_INTERVAL);
        }
        let was_writing_back = self.fs.writebacks().is_active();
        detach(&self.mount, self.wording);
        was_writing_back || was_serving && !self.wait_for_session_end()
    }

    /// Has the kernel pass on its cached writes. It takes a process, since a thread that waits for our own mount could
    /// keep this one from ending.
    fn start_flush(&self) -> Option<Child> {
        let started =
            self.mount.is_visible().then(|| Command::new("sync").arg("-f").arg(&self.mount.point).spawn())?;
        started
            .inspect_err(|error| log::warn!("cannot run sync, to fetch the kernel's cached writes: {error}"))
            .ok()
    }

    /// Returns whether the kernel ended the session in time, which shows that no file is open or mapped.
    fn wait_for_session_end(&self) -> bool {
        let deadline = Instant::now() + SESSION_END_TIMEOUT;
        std::iter::from_fn(|| self.stops.recv_deadline(deadline).ok())
            .any(|stop| matches!(stop, Stop::SessionEnded(_)))
    }

    fn close(&self, may_lack_pages: bool) -> std::result::Result<(), SaveError> {
        // Both need the open pool: a closed one shows every member as absent, and cannot look up paths.
        let (last, lost_writes) =
            (self.fs.store().progress(), LostWrites::find(&self.fs, self.wording.control));
        let closed = self.fs.close().map_err(|error| SaveError::CommitFailed(error.into()));
        let closed = closed.and_then(|()| lost_writes.into_result());
        let point = printable(&self.mount.point);
        if closed.is_ok() && may_lack_pages && self.has_writeback_cache {
            log::warn!(
                "unmounted {point} while busy: files that are open may be durable only up to their last fsync"
            );
        } else if closed.is_ok() && may_lack_pages {
            log::warn!(
                "unmounted {point} while busy: writes are durable, but mappings may be so only up to their last msync"
            );
        } else if closed.is_ok() {
            log::info!("unmounted {point}: all is durable");
        }
        self.server.announce_closed(closed.as_ref().map(|()| last));
        closed
    }
}

/// Unmounts lazily. Does nothing if the mount has gone already, since another may now be at the same path.
fn detach(mount: &Mount, wording: Wording) {
    if mount.is_visible()
        && let Err(source) = fuse::unmount(&mount.point, true)
    {
        log::error!("{}", (wording.error)(&Error::Unmount { mount_point: mount.point.clone(), source }));
    }
}
