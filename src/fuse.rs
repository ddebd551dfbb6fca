//! Mounting: the options, the kernel's session, and its tuning.
//!
//! `adapter` translates the kernel's requests into calls on [`Fs`]. Its only rules of its own are those
//! that depend on who is calling.

mod adapter;
mod caller;
mod convert;
mod copying;
mod features;
mod holes;
mod kernel;
mod listeners;
mod listing;
mod mounting;
mod policy;
mod privileges;
mod replies;

use std::io;
use std::path::Path;
use std::sync::Arc;

use fuser::{Config, Session, SessionACL};
use rustix::fs::{AtFlags, CWD, StatxFlags};

pub use crate::fs::Atime;
use crate::fs::Fs;
use adapter::Adapter;
use holes::Holes;
use kernel::{Kernel, OLDEST_SERIES};
use listeners::Listeners;
pub use mounting::{HelperError, unmount};

/// The most that the kernel puts in one read or write.
const MAX_REQUEST_BYTES: u32 = 1 << 20;
/// Several requests, so that a stream keeps more than one thread at work.
const KERNEL_READ_AHEAD_BYTES: u32 = 4 * MAX_REQUEST_BYTES;
/// Requests wait on the members, so there are more threads than a small machine has cores.
const THREADS: usize = 12;

/// The options that concern the kernel. The default is that of any FUSE mount: private, nosuid and nodev.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MountOptions {
    pub allow_other: bool,
    pub allow_root: bool,
    pub read_only: bool,
    pub atime: Atime,
    pub suid: bool,
    pub dev: bool,
    pub exec: bool,
    /// Every change is durable before it returns.
    pub sync: bool,
    /// Every change to a directory is durable before it returns.
    pub dirsync: bool,
    /// The kernel keeps what is written, and passes it on later.
    pub writeback_cache: bool,
    /// The source that the mount table shows.
    pub fsname: String,
}

impl Default for MountOptions {
    fn default() -> Self {
        MountOptions {
            allow_other: false,
            allow_root: false,
            read_only: false,
            atime: Atime::default(),
            suid: false,
            dev: false,
            exec: true,
            sync: false,
            dirsync: false,
            writeback_cache: false,
            fsname: "hadafs".into(),
        }
    }
}

impl MountOptions {
    /// Whether only root and the user who mounted may use the mount. The kernel cannot enforce that itself.
    fn is_for_root_and_owner(&self) -> bool {
        self.allow_root && !self.allow_other
    }
}

/// A mount whose requests wait for [`Mounted::run`].
pub struct Mounted(Session<Adapter>);

/// Mounts `fs`, with the type `fuse.hadafs`.
pub fn mount(fs: Arc<Fs>, mount_point: &Path, options: &MountOptions) -> io::Result<Mounted> {
    let kernel = Kernel::running();
    if !kernel.is_supported() {
        let (major, minor) = OLDEST_SERIES;
        log::warn!(
            "this kernel is older than Linux {major}.{minor}, the oldest that hadafs is known to be safe on"
        );
    }
    let holes = Holes::new(fs.clone(), options);
    let acl = if options.is_for_root_and_owner() { SessionACL::RootAndOwner } else { SessionACL::All };
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    let device = mounting::attach(mount_point, options)?;
    let session = device.try_clone().and_then(|polled| {
        let adapter = Adapter::new(fs, holes.clone(), Listeners::new(polled, THREADS), options, kernel);
        Session::from_fd(adapter, device, acl, config)
    });
    let session = session.inspect_err(|_| {
        if let Err(error) = unmount(mount_point, true) {
            log::error!("cannot undo the mount: {error}");
        }
    })?;
    holes.connect(session.notifier());
    if let Err(error) = raise_read_ahead(mount_point) {
        log::debug!("the kernel will read in small requests, since only root can change that: {error}");
    }
    Ok(Mounted(session))
}

impl Mounted {
    /// Serves requests until the kernel lets go of the mount. Does not close the filesystem.
    pub fn run(self) -> io::Result<()> {
        self.0.run()
    }
}

/// The kernel's default read-ahead caps buffered reads at 128 KiB. The FUSE protocol can only lower it, so this
/// raises it through sysfs.
fn raise_read_ahead(mount_point: &Path) -> io::Result<()> {
    // Nothing serves the mount yet, so this must not send it a request.
    let stat = rustix::fs::statx(CWD, mount_point, AtFlags::STATX_DONT_SYNC, StatxFlags::empty())?;
    let setting = format!("/sys/class/bdi/{}:{}/read_ahead_kb", stat.stx_dev_major, stat.stx_dev_minor);
    std::fs::write(setting, (KERNEL_READ_AHEAD_BYTES >> 10).to_string())
}
