//! Noticing that somebody else is using a member's directory, and stopping our writes when they are.
//!
//! A directory is *fenced* once somebody else has added or removed one of our names, or its lock has
//! lapsed. No name is added or removed there again. That lets `rm -rf` finish, and keeps us out of the way
//! of a second writer.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::{Handle, Interference, Names};
use crate::format::FileName;
use crate::member::disk::{Dir, DirStat, Lock};
use crate::member::retry::{self, uninterrupted};
use crate::member::survey;
use crate::member::workers::lock_patiently;

pub struct Guard {
    /// Held for the whole of an audit.
    auditing: Mutex<()>,
    /// The directory's time stamp after our last change or check. Held across each change of a name.
    stamp: Mutex<i128>,
    lock: RwLock<Option<Box<dyn Lock>>>,
    is_fenced: AtomicBool,
}

impl Guard {
    pub fn new(stat: DirStat) -> Self {
        let (auditing, lock, is_fenced) = Default::default();
        Self { auditing, stamp: Mutex::new(stat.changed), lock, is_fenced }
    }

    pub fn lock(&self, handle: &Handle, exclusive: bool) -> io::Result<()> {
        let lock = handle.call(|dir| dir.lock(&FileName::Label.to_string(), exclusive))?;
        *self.lock.write() = Some(lock);
        Ok(())
    }

    pub fn take_lock_from(&self, other: &Self) {
        *self.lock.write() = other.lock.write().take();
    }

    pub fn unlock(&self) {
        let _closed_outside_the_lock = self.lock.write().take();
    }

    pub fn fence(&self) {
        self.is_fenced.store(true, Relaxed);
    }

    pub fn is_fenced(&self) -> bool {
        self.is_fenced.load(Relaxed)
    }

    pub fn check_fence(&self) -> io::Result<()> {
        if self.is_fenced() { Err(Interference::Disturbed.into()) } else { Ok(()) }
    }

    pub fn verify(&self, handle: &Handle) -> io::Result<()> {
        handle.call(|dir| {
            let (_, stat) = handle.find_by_path()?;
            self.check_lock()?;
            // Whoever holds the stamp is checking it, and a commit should not wait for a slow unlink.
            match self.stamp.try_lock() {
                Some(mut stamp) if *stamp != stat.changed => self.check_stamp(dir, &handle.names, &mut stamp),
                _ => self.check_fence(),
            }
        })
    }

    /// Writes go on during the listing, which may be slow.
    pub fn audit(&self, handle: &Handle) -> io::Result<Vec<FileName>> {
        let (_auditing, names) = (lock_patiently(&self.auditing), &handle.names);
        handle.call(|dir| {
            names.begin_listing();
            let listed = survey::list(dir);
            let mut stamp = lock_patiently(&self.stamp);
            let (changed, (files, _)) = (names.end_listing(), listed?);
            if names.are_in(&files, &changed) {
                return self.check_fence().map(|()| files);
            }
            // Some filesystems skip entries of a directory that changes while it is listed.
            self.list_and_compare(dir, names, &mut stamp)
        })
    }

    /// Runs `change`, which must keep the names up to date, unless the directory is fenced.
    pub fn change_names<T>(
        &self,
        handle: &Handle,
        mut change: impl FnMut(&dyn Dir, &Names) -> io::Result<T>,
    ) -> io::Result<T> {
        self.check_lock()?;
        let mut stamp = lock_patiently(&self.stamp);
        handle.call(|dir| self.check_stamp(dir, &handle.names, &mut stamp))?;
        let result = handle.call(|dir| change(dir, &handle.names))?;
        *stamp = handle.call(|dir| dir.stat())?.changed;
        Ok(result)
    }

    fn check_lock(&self) -> io::Result<()> {
        let lock = self.lock.read();
        let Some(lock) = &*lock else { return Ok(()) };
        retry::with_retries(|| lock.check(), |_| ()).map_err(|error| {
            self.fence();
            io::Error::other(format!("the lock on it was lost: {error}"))
        })
    }

    fn check_stamp(&self, dir: &dyn Dir, names: &Names, stamp: &mut i128) -> io::Result<()> {
        if uninterrupted(|| dir.stat())?.changed != *stamp {
            self.list_and_compare(dir, names, stamp)?;
        }
        self.check_fence()
    }

    fn list_and_compare(&self, dir: &dyn Dir, names: &Names, stamp: &mut i128) -> io::Result<Vec<FileName>> {
        let changed = uninterrupted(|| dir.stat())?.changed;
        let (files, _) = survey::list(dir)?;
        if !names.are_in(&files, &BTreeSet::new()) {
            self.fence();
        }
        *stamp = changed;
        self.check_fence().map(|()| files)
    }
}
