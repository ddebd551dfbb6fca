//! The mount options that the kernel leaves to the filesystem: `sync`, `dirsync` and a file's times.

use std::sync::Arc;

use fuser::INodeNo;

use super::MountOptions;
use crate::fs::{Atime, Fs, Ino, Result, Times};

pub struct Policy {
    fs: Arc<Fs>,
    options: MountOptions,
}

impl Policy {
    pub fn new(fs: Arc<Fs>, options: MountOptions) -> Policy {
        Policy { fs, options }
    }

    /// Commits a successful change under `sync`. The kernel asks for an fsync only after writes.
    pub fn synced<T>(&self, outcome: Result<T>) -> Result<T> {
        if self.options.sync { outcome.and_then(|value| self.fs.sync().map(|()| value)) } else { outcome }
    }

    /// The same for a change to a directory, which `dirsync` covers too.
    pub fn synced_names<T>(&self, outcome: Result<T>) -> Result<T> {
        if self.options.dirsync {
            outcome.and_then(|value| self.fs.sync().map(|()| value))
        } else {
            self.synced(outcome)
        }
    }

    pub fn syncs_every_change(&self) -> bool {
        self.options.sync
    }

    pub fn has_writeback_cache(&self) -> bool {
        self.options.writeback_cache
    }

    /// Who sets a file's times when the kernel writes back its pages.
    pub fn writeback_times(&self) -> Times {
        if self.options.writeback_cache { Times::SetByKernel } else { Times::Now }
    }

    /// The rule for access times under these flags of `open`.
    pub fn atime(&self, flags: i32) -> Atime {
        if flags & libc::O_NOATIME != 0 || self.options.read_only { Atime::Never } else { self.options.atime }
    }

    /// Notes a read, which has succeeded even if its time cannot be stored.
    pub fn accessed(&self, ino: INodeNo, policy: Atime) {
        if let Err(error) = self.fs.attributes().accessed(Ino(ino.0), policy) {
            log::debug!("the access time of inode {} stays as it was: {error}", ino.0);
        }
    }
}
