//! What a simulated disk holds, and what a power cut leaves of it.
//!
//! Only a sync promises anything. Unsynced changes of names survive in any combination, though a rename is
//! atomic. Unsynced writes survive sector by sector, apart from the file's length, and may leave garbage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};

use fastrand::Rng;

const SECTOR_BYTES: usize = 512;
/// Files take space in whole blocks.
const BLOCK_BYTES: usize = 4096;

/// What becomes of a directory's unsynced changes.
#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    AllLost,
    AllKept,
    OnlyNamesKept,
    /// The last change of a name overtook everything before it.
    OnlyLastNameKept,
    Random,
}

impl Outcome {
    pub fn pick(rng: &mut Rng) -> Outcome {
        use Outcome::*;
        rng.choice([AllLost, AllKept, OnlyNamesKept, OnlyLastNameKept, Random, Random]).unwrap()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId(u64);

#[derive(Clone, Default)]
pub struct Contents {
    written: Arc<Vec<u8>>,
    durable: Arc<Vec<u8>>,
    unsynced: Vec<(usize, Arc<Vec<u8>>)>,
    /// Alive while the file is open.
    opened: Weak<()>,
    /// Alive while the file is locked, and true if the lock is exclusive.
    pub locked: Weak<bool>,
}

fn overwrite(file: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    file.resize(file.len().max(offset + bytes.len()), 0);
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

pub fn allocated_bytes(len: usize) -> u64 {
    len.next_multiple_of(BLOCK_BYTES) as u64
}

impl Contents {
    pub fn bytes(&self) -> &[u8] {
        &self.written
    }

    /// Keeps the file from being forgotten for as long as the result lives.
    pub fn open(&mut self) -> Arc<()> {
        let handle = self.opened.upgrade().unwrap_or_default();
        self.opened = Arc::downgrade(&handle);
        handle
    }

    pub fn write(&mut self, offset: usize, bytes: Vec<u8>) {
        overwrite(Arc::make_mut(&mut self.written), offset, &bytes);
        self.unsynced.push((offset, Arc::new(bytes)));
    }

    pub fn sync(&mut self) {
        for (offset, bytes) in self.unsynced.drain(..) {
            overwrite(Arc::make_mut(&mut self.durable), offset, &bytes);
        }
    }

    /// As on Linux, a later sync succeeds without the failed bytes, which may still be read for a while.
    pub fn fail_sync(&mut self, rng: &mut Rng) {
        self.unsynced.clear();
        if rng.bool() {
            self.written = self.durable.clone();
        }
    }

    /// Makes the file as if it had never been synced.
    pub fn undo_syncs(&mut self) {
        self.durable = Arc::default();
        self.unsynced = vec![(0, self.written.clone())];
    }

    pub fn damage(&mut self, damage: impl FnOnce(&mut Vec<u8>)) {
        damage(Arc::make_mut(&mut self.written));
        self.durable = self.written.clone();
        self.unsynced.clear();
    }

    fn cut_power(&mut self, outcome: Outcome, rng: &mut Rng) {
        match outcome {
            Outcome::AllKept => self.sync(),
            Outcome::Random if !self.unsynced.is_empty() => self.tear(rng),
            _ => {}
        }
        self.unsynced.clear();
        self.written = self.durable.clone();
    }

    fn tear(&mut self, rng: &mut Rng) {
        let file = Arc::make_mut(&mut self.durable);
        let old_len = file.len();
        let new_len = old_len.max(self.written.len());
        let kept_percent = rng.u8(..=100);
        for (offset, bytes) in &self.unsynced {
            let (first, rest) = bytes.split_at(bytes.len().min(SECTOR_BYTES - offset % SECTOR_BYTES));
            let mut at = *offset;
            for sector in [first].into_iter().chain(rest.chunks(SECTOR_BYTES)) {
                if rng.u8(..100) < kept_percent {
                    overwrite(file, at, sector);
                } else if rng.u8(..8) == 0 {
                    overwrite(file, at, sector);
                    rng.fill(&mut file[at..][..sector.len()]);
                }
                at += sector.len();
            }
        }
        file.resize(if rng.bool() { new_len } else { rng.usize(old_len..=new_len) }, 0);
    }
}

type Names = BTreeMap<Arc<str>, FileId>;

/// A creation, a removal, or both at once: a rename.
#[derive(Clone)]
struct NameChange {
    removed: Option<Arc<str>>,
    added: Option<(Arc<str>, FileId)>,
}

impl NameChange {
    fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.removed.iter().chain(self.added.as_ref().map(|(name, _)| name))
    }

    fn apply(&self, names: &mut Names) {
        if let Some(name) = &self.removed {
            names.remove(name);
        }
        names.extend(self.added.clone());
    }
}

/// The directory that has a name, with its closing slash. Empty for the top one.
pub fn parent_of(name: &str) -> &str {
    &name[..name.trim_end_matches('/').rfind('/').map_or(0, |at| at + 1)]
}

/// A directory and all beneath it. Names are relative paths, and a subdirectory's ends in a slash.
#[derive(Clone, Default)]
pub struct Folder {
    names: Names,
    durable_names: Names,
    unsynced: Vec<NameChange>,
    files: BTreeMap<FileId, Contents>,
    /// Counts changes of names, and so numbers the files.
    pub version: u64,
    /// For each directory, the version after its last change.
    stamps: BTreeMap<Arc<str>, u64>,
    pub is_deleted: bool,
}

impl Folder {
    /// Files and subdirectories, each directory before what is in it.
    pub fn entries(&self) -> impl Iterator<Item = &str> {
        self.names.keys().map(|name| &**name)
    }

    /// The files.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries().filter(|name| !name.ends_with('/'))
    }

    pub fn has_parent_of(&self, name: &str) -> bool {
        parent_of(name).is_empty() || self.find(parent_of(name)).is_some()
    }

    pub fn stamp(&self, directory: &str) -> u64 {
        self.stamps.get(directory).copied().unwrap_or(0)
    }

    pub fn find(&self, name: &str) -> Option<FileId> {
        self.names.get(name).copied()
    }

    pub fn file(&self, id: FileId) -> &Contents {
        &self.files[&id]
    }

    pub fn file_mut(&mut self, id: FileId) -> &mut Contents {
        self.files.get_mut(&id).unwrap()
    }

    pub fn used_bytes(&self) -> u64 {
        self.names.values().map(|id| allocated_bytes(self.files[id].written.len())).sum()
    }

    /// The name that the latest unsynced change added.
    pub fn newest_name(&self) -> Option<&str> {
        self.unsynced.last()?.added.as_ref().map(|(name, _)| &**name)
    }

    fn change(&mut self, change: NameChange) {
        change.apply(&mut self.names);
        self.version += 1;
        self.stamps.extend(change.names().map(|name| (parent_of(name).into(), self.version)));
        self.unsynced.push(change);
    }

    pub fn create(&mut self, name: &str) -> FileId {
        let id = FileId(self.version);
        self.files.insert(id, Contents::default());
        self.change(NameChange { removed: None, added: Some((name.into(), id)) });
        id
    }

    pub fn rename(&mut self, from: &str, to: &str) -> Option<FileId> {
        let id = self.find(from)?;
        self.change(NameChange { removed: Some(from.into()), added: Some((to.into(), id)) });
        Some(id)
    }

    pub fn remove(&mut self, name: &str) -> Option<()> {
        self.find(name)?;
        self.change(NameChange { removed: Some(name.into()), added: None });
        Some(())
    }

    pub fn sync(&mut self) {
        let frees_files = self.files.len() > self.names.len();
        for change in self.unsynced.drain(..) {
            change.apply(&mut self.durable_names);
        }
        if frees_files {
            let named: BTreeSet<_> = self.names.values().collect();
            self.files.retain(|id, file| named.contains(id) || file.opened.strong_count() > 0);
        }
    }

    /// Makes durable the changes that gave a file its name, and the earlier ones of the same names.
    pub fn sync_names_of(&mut self, id: FileId) {
        self.sync_where(|change| change.added.as_ref().is_some_and(|(_, added)| *added == id));
    }

    /// Makes durable the changes in one directory, and the earlier ones of the same names.
    pub fn sync_directory(&mut self, directory: &str) {
        let is_inside = |change: &NameChange| change.names().any(|name| parent_of(name) == directory);
        if self.unsynced.iter().all(is_inside) { self.sync() } else { self.sync_where(is_inside) }
    }

    fn sync_where(&mut self, is_synced: impl Fn(&NameChange) -> bool) {
        let (mut names, mut synced) = (BTreeSet::new(), Vec::new());
        for at in (0..self.unsynced.len()).rev() {
            let change = &self.unsynced[at];
            if is_synced(change) || change.names().any(|name| names.contains(name)) {
                names.extend(change.names().cloned());
                synced.push(self.unsynced.remove(at));
            }
        }
        synced.iter().rev().for_each(|change| change.apply(&mut self.durable_names));
    }

    pub fn drop_locks(&mut self) {
        self.files.values_mut().for_each(|file| file.locked = Weak::new());
    }

    pub fn delete(&mut self) {
        for name in self.names.clone().keys() {
            self.remove(name);
        }
        self.sync();
        self.is_deleted = true;
    }

    /// Closes and unlocks everything.
    pub fn forget_process(&mut self) {
        for file in self.files.values_mut() {
            (file.opened, file.locked) = (Weak::new(), Weak::new());
        }
    }

    pub fn cut_power(&mut self, outcome: Outcome, rng: &mut Rng) {
        let count = self.unsynced.len();
        for (position, change) in self.unsynced.drain(..).enumerate() {
            let is_kept = match outcome {
                Outcome::AllLost => false,
                Outcome::AllKept | Outcome::OnlyNamesKept => true,
                Outcome::OnlyLastNameKept => position + 1 == count,
                Outcome::Random => rng.bool(),
            };
            if is_kept {
                change.apply(&mut self.durable_names);
            }
        }
        // What was moved into a directory is lost with it.
        self.names.clear();
        for (name, id) in std::mem::take(&mut self.durable_names) {
            if self.has_parent_of(&name) {
                self.names.insert(name, id);
            }
        }
        self.durable_names = self.names.clone();
        self.files.values_mut().for_each(|file| file.cut_power(outcome, rng));
    }
}
