//! Converting a member from an earlier format version. Only its label changes, since the other old layouts are
//! still read.
//!
//! The new label is durable before anything else is written there. So a release that knows only the old version
//! never finds a file that it would misread, or take for garbage.

use std::io;

use parking_lot::Mutex;

use super::{Ballast, Installer};
use crate::format::FileName;
use crate::member::disk::Access;

pub struct Conversion {
    /// Held while the label is written, so that other writes wait for it.
    is_due: Mutex<bool>,
}

impl Conversion {
    pub fn new(is_due: bool) -> Self {
        Self { is_due: Mutex::new(is_due) }
    }

    pub fn run_if_due(&self, installer: Installer<'_>, ballast: &Ballast) -> io::Result<()> {
        let (Installer { handle, guard, .. }, mut is_due) = (installer, self.is_due.lock());
        if !*is_due {
            return Ok(());
        }
        guard.check_fence()?;
        // The lock keeps the label open, and a crash must never find the directory without one.
        if !handle.call(|dir| dir.replaces_open_files())? {
            guard.unlock();
        }
        let label = handle.label.encode();
        let written = ballast.write_vital(installer, FileName::Label, &[&label], || {
            installer.install(FileName::Label, &[&label], Access::Buffered)
        });
        // The lock was on the old file. Whether or not that was replaced, the one that has the name needs it.
        guard.unlock();
        guard.lock(handle, true).inspect_err(|_| guard.fence())?;
        written.map(|()| *is_due = false)
    }
}
