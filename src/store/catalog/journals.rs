//! The journal files that the root does not cover, and which members hold them.

use crate::format::{FileName, Slot, SlotSet};
use crate::store::batch::BatchId;

#[derive(Clone, Copy)]
pub struct JournalFile {
    pub name: FileName,
    pub holders: SlotSet,
    pub len_bytes: u64,
    /// The members that have its frames, in this file or a copy, if they are so few that all could be lost.
    pub only_on: Option<SlotSet>,
}

#[derive(Default)]
pub struct Journals {
    files: Vec<JournalFile>,
    /// The last batch with a user's change.
    changed: BatchId,
    /// The last batch whose frame went to more members than can be lost.
    mirrored: BatchId,
}

impl Journals {
    /// Whether any k members have every change that users have made in this mount.
    pub fn has_mirrored_all(&self) -> bool {
        self.changed <= self.mirrored
    }

    pub(super) fn note_change(&mut self, batch: BatchId) {
        self.changed = batch;
    }

    pub(super) fn note_mirrored(&mut self, batch: BatchId) {
        self.mirrored = batch;
    }

    pub fn files(&self) -> &[JournalFile] {
        &self.files
    }

    pub fn len_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.len_bytes).sum()
    }

    pub fn held_by(&self, slot: Slot) -> impl Iterator<Item = &JournalFile> {
        self.files.iter().filter(move |file| file.holders.contains(slot.index()))
    }

    pub(super) fn add(&mut self, file: JournalFile) {
        self.files.push(file);
    }

    pub(super) fn update(&mut self, name: FileName, change: impl FnOnce(&mut JournalFile)) {
        self.files.iter_mut().rfind(|file| file.name == name).map(change);
    }

    pub(super) fn update_all(&mut self, change: impl FnMut(&mut JournalFile)) {
        self.files.iter_mut().for_each(change);
    }

    /// Returns the names of those that were removed.
    pub(super) fn remove_if(&mut self, test: impl Fn(FileName) -> bool) -> Vec<FileName> {
        self.files.extract_if(.., |file| test(file.name)).map(|file| file.name).collect()
    }

    /// Takes a slot off the files that its member lacks. It is never put on one that its member has: that
    /// copy may lack the frames written while the member was away.
    pub(super) fn reconcile(&mut self, slot: Slot, has: impl Fn(FileName) -> bool) {
        for file in self.files.iter_mut().filter(|file| !has(file.name)) {
            file.holders = file.holders.without(slot.index());
            file.only_on = file.only_on.map(|holders| holders.without(slot.index()));
        }
    }
}
