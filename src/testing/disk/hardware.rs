//! What an administrator does to simulated disks: exchanging them, and restoring them from a copy.

use std::path::Path;

use super::SimHost;

/// A member's directory that is not at its path. It stays valid in every later copy of the machine.
#[derive(Clone, Copy, Debug)]
pub struct Shelved(usize);

impl SimHost {
    /// Puts an empty directory in the member's place, and returns what was there.
    pub fn hide(&self, path: &Path) -> Option<Shelved> {
        let disks = &mut self.0.lock().disks;
        let empty = disks.add_folder();
        disks.disk(path).folder.replace(empty).map(Shelved)
    }

    /// Puts a directory at the path, in place of whatever is there.
    pub fn put_back(&self, path: &Path, directory: Shelved) {
        self.0.lock().disks.disk(path).folder = Some(directory.0);
    }

    /// Copies the member's files as they are now.
    pub fn back_up(&self, path: &Path) -> Option<Shelved> {
        let folder = self.0.lock().disks.disk(path).folder?;
        Some(self.copy(Shelved(folder)))
    }

    /// Puts a new copy of a backup at the path.
    pub fn restore(&self, path: &Path, backup: Shelved) {
        self.put_back(path, self.copy(backup));
    }

    fn copy(&self, original: Shelved) -> Shelved {
        let disks = &mut self.0.lock().disks;
        let (original, copy) = (disks.folders[original.0].clone(), disks.add_folder());
        let folder = &mut disks.folders[copy];
        for name in original.entries() {
            let bytes = original.file(original.find(name).expect("it was listed")).bytes();
            let file = folder.create(name);
            folder.file_mut(file).damage(|contents| contents.extend_from_slice(bytes));
        }
        folder.sync();
        Shelved(copy)
    }

    /// Undoes the rename that gave a file its name, as a power cut can where directory syncs do nothing.
    pub fn undo_rename(&self, path: &Path, name: &str, temporary: &str) {
        let disks = &mut self.0.lock().disks;
        let folder = disks.folder(path).expect("the member exists");
        folder.rename(name, temporary).expect("the file exists");
        folder.sync();
    }
}
