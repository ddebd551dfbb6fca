//! Copying bytes from one file to another, as `copy_file_range` asks. Holes stay holes.
//!
//! The bytes are stored again, since each stored byte belongs to exactly one extent.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;

use super::extents::Extents;
use super::files::Files;
use super::inodes::Inodes;
use super::{Allocate, Ino, Result, SetId};

/// The most data that one step copies.
const STEP_BYTES: u64 = 1 << 20;
/// A shorter hole is copied as zeros, which cost less than another step.
const MIN_HOLE_BYTES: u64 = 4096;

/// A file, and an offset in it.
pub type Place = (Ino, u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Copied {
    Data(u64),
    Hole(u64),
}

pub struct Copier {
    inodes: Arc<Inodes>,
    extents: Arc<Extents>,
    files: Arc<Files>,
}

impl Copier {
    pub(super) fn new(inodes: &Arc<Inodes>, extents: &Arc<Extents>, files: &Arc<Files>) -> Self {
        Copier { inodes: inodes.clone(), extents: extents.clone(), files: files.clone() }
    }

    /// Returns how much it copied. That is short at the end of the source, or if a step after the first fails, so that
    /// the caller's next call gets the error.
    pub fn copy(&self, from: Place, to: Place, len: u64, set_id: SetId) -> Result<u64> {
        let (mut done, mut buffer) = (0, Vec::new());
        loop {
            match self.step((from.0, from.1 + done), (to.0, to.1 + done), len - done, set_id, &mut buffer) {
                Ok(Copied::Data(0)) => return Ok(done),
                Ok(Copied::Data(bytes) | Copied::Hole(bytes)) => done += bytes,
                Err(error) => return if done > 0 { Ok(done) } else { Err(error) },
            }
        }
    }

    /// Copies the first run of data or the first hole, in one operation.
    pub fn step(
        &self,
        from: Place,
        to: Place,
        len: u64,
        set_id: SetId,
        buffer: &mut Vec<u8>,
    ) -> Result<Copied> {
        match self.first_run(from, len)? {
            Copied::Hole(len) => {
                let punch = Allocate { zero: true, check_space: false, extend: true };
                self.files.allocate(to.0, to.1, len, punch, set_id).map(|()| Copied::Hole(len))
            }
            Copied::Data(len) => {
                buffer.resize(len as usize, 0);
                let len = self.files.read(from.0, from.1, buffer)?;
                self.files.write(to.0, to.1, &buffer[..len], set_id).map(|()| Copied::Data(len as u64))
            }
        }
    }

    fn first_run(&self, (ino, offset): Place, len: u64) -> Result<Copied> {
        let _locked = self.inodes.lock_shared(ino);
        let inode = self.inodes.get(ino)?;
        let range = offset..offset.saturating_add(len).min(inode.size).max(offset);
        let (mut data_end, mut hole_end) = (offset, range.end);
        self.extents.visit_data(&inode, &range, |extent| {
            if extent.start - data_end >= MIN_HOLE_BYTES {
                hole_end = extent.start;
                return Break(());
            }
            data_end = extent.end();
            if data_end - offset < STEP_BYTES { Continue(()) } else { Break(()) }
        })?;
        Ok(match data_end == offset && !range.is_empty() {
            true => Copied::Hole(hole_end - offset),
            false => Copied::Data((data_end - offset).min(STEP_BYTES)),
        })
    }
}
