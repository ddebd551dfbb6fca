//! Writes of pages from shared mappings or the kernel's writeback cache, which come long after a program changed them.
//!
//! If one is refused, the kernel drops it, and the program hears of that only if it syncs the file. So each
//! refusal is logged and remembered, until the file is emptied or deleted or the pool is closed.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

use super::directories::Directories;
use super::files::Files;
use super::inodes::Inodes;
use super::{Error, Ino, Result, Times};

/// Refusals for further files are only added up.
const MAX_REMEMBERED_FILES: usize = 1024;
/// The kernel sends the pages that it has queued without a pause, so one this long means that it has no more.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
struct State {
    running: usize,
    last_ended: Option<Instant>,
    refused: RefusedWrites,
}

/// The bytes that were refused, by file.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct RefusedWrites {
    files: BTreeMap<Ino, u64>,
    other_bytes: u64,
}

impl RefusedWrites {
    pub fn bytes(&self) -> u64 {
        self.files.values().sum::<u64>() + self.other_bytes
    }

    /// Whether there were more files than can be remembered.
    pub fn has_overflowed(&self) -> bool {
        self.other_bytes > 0
    }

    /// Returns whether this is the file's first refusal, or the first of all that are only added up.
    fn add(&mut self, ino: Ino, bytes: u64) -> bool {
        let has_room = self.files.len() < MAX_REMEMBERED_FILES || self.files.contains_key(&ino);
        let total = if has_room { self.files.entry(ino).or_default() } else { &mut self.other_bytes };
        *total += bytes;
        *total == bytes
    }
}

pub struct Writebacks {
    inodes: Arc<Inodes>,
    directories: Arc<Directories>,
    files: Arc<Files>,
    state: Mutex<State>,
}

impl Writebacks {
    pub(super) fn new(inodes: &Arc<Inodes>, directories: &Arc<Directories>, files: &Arc<Files>) -> Arc<Self> {
        Arc::new(Writebacks {
            inodes: inodes.clone(),
            directories: directories.clone(),
            files: files.clone(),
            state: Mutex::default(),
        })
    }

    /// [`Files::write`] for mapped pages. The file keeps its privileges, which may be newer than the bytes.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], times: Times) -> Result<()> {
        self.state.lock().running += 1;
        let outcome = self.files.write_data(ino, offset, data, None, times);
        let mut state = self.state.lock();
        state.running -= 1;
        state.last_ended = Some(Instant::now());
        let is_first = outcome.is_err() && state.refused.add(ino, data.len() as u64);
        drop(state);
        if let Err(error) = &outcome
            && is_first
        {
            let way = if times == Times::Now { "a mapping" } else { "the kernel's cache" };
            log::error!(
                "changes made to {ino} through {way} are lost, and its program may not know: {error}"
            );
        }
        outcome
    }

    /// Whether the kernel may have more pages on their way. Unmounting would discard them.
    pub fn is_active(&self) -> bool {
        let state = self.state.lock();
        state.running > 0 || state.last_ended.is_some_and(|ended| ended.elapsed() < PAUSE)
    }

    /// The refusals so far. Does no I/O, and so includes files that have since been deleted.
    pub fn refused(&self) -> RefusedWrites {
        self.state.lock().refused.clone()
    }

    /// What is left of `refused` in files that have a name. A file that cannot be looked up stays.
    pub fn without_deleted(&self, mut refused: RefusedWrites) -> RefusedWrites {
        refused.files.retain(|&ino, _| match self.inodes.get(ino) {
            Ok(inode) => inode.links > 0,
            Err(error) => !matches!(error, Error::Posix(Errno::STALE)),
        });
        refused
    }

    /// Every path of those files, sorted. Reads the whole tree.
    pub fn paths(&self, refused: &RefusedWrites) -> Result<Vec<PathBuf>> {
        Ok(self.directories.paths_of(&refused.files.keys().copied().collect())?)
    }

    /// Call it when a file has been emptied, after which its lost writes no longer matter.
    pub(super) fn forget_refused(&self, ino: Ino) {
        self.state.lock().refused.files.remove(&ino);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refusals_past_the_limit_still_count() {
        let mut refused = RefusedWrites::default();
        let inos = || (0..2 * MAX_REMEMBERED_FILES as u64).map(Ino);
        let news = inos().chain(inos()).filter(|&ino| refused.add(ino, 10)).count();
        assert_eq!((news, refused.files.len()), (MAX_REMEMBERED_FILES + 1, MAX_REMEMBERED_FILES));
        assert_eq!(refused.bytes(), 40 * MAX_REMEMBERED_FILES as u64);
        assert!(refused.has_overflowed());
    }
}
