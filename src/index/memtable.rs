//! Recent changes, sorted in memory. A deletion is an entry too, since it must hide the layers beneath.

use std::collections::{BTreeMap, btree_map};
use std::ops::Bound::{Excluded, Included};

use bytes::Bytes;

use crate::format::index::{Change, Changes, Key, SLOT_BYTES};

/// An entry's share of a map node, which is about half full when keys come in order.
const ENTRY_OVERHEAD_BYTES: usize = 2 * size_of::<(Key, Option<Bytes>)>();
/// What the allocator and a reference count add to a key or value on the heap.
const HEAP_OVERHEAD_BYTES: usize = 32;

#[derive(Clone, Default)]
pub struct Memtable {
    entries: BTreeMap<Key, Option<Bytes>>,
    memory_bytes: usize,
    /// What the entries will take in pages. A deletion takes nothing.
    page_bytes: usize,
}

impl Memtable {
    pub fn apply(&mut self, changes: &Changes) {
        for (key, value) in changes.iter() {
            self.insert(Key::from_slice(key), value.map(Bytes::copy_from_slice));
        }
    }

    /// Adds the entries of a newer table, which replace those with the same keys.
    pub fn absorb(&mut self, newer: Memtable) {
        for (key, value) in newer.entries {
            self.insert(key, value);
        }
    }

    fn insert(&mut self, key: Key, value: Option<Bytes>) {
        let heap_bytes = |value: &Option<Bytes>| value.as_ref().map_or(0, |v| v.len() + HEAP_OVERHEAD_BYTES);
        let key_bytes = if key.spilled() { key.len() + HEAP_OVERHEAD_BYTES } else { 0 };
        let overhead_bytes = SLOT_BYTES + key.len();
        let page_bytes = |value: &Option<Bytes>| value.as_ref().map_or(0, |v| v.len() + overhead_bytes);
        self.memory_bytes += heap_bytes(&value);
        self.page_bytes += page_bytes(&value);
        match self.entries.insert(key, value) {
            Some(old) => {
                self.memory_bytes -= heap_bytes(&old);
                self.page_bytes -= page_bytes(&old);
            }
            None => self.memory_bytes += ENTRY_OVERHEAD_BYTES + key_bytes,
        }
    }

    /// `Some(None)` is a deletion; `None` leaves the answer to the layers beneath.
    pub fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        self.entries.get(key)
    }

    /// The entries with `from <= key < to`, where `from <= to`.
    pub fn range(&self, from: &[u8], to: &[u8]) -> btree_map::Range<'_, Key, Option<Bytes>> {
        self.entries.range::<[u8], _>((Included(from), Excluded(to)))
    }

    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        self.entries.iter().map(|(key, value)| (key.as_slice(), value.as_deref()))
    }

    pub fn key_count(&self) -> usize {
        self.entries.len()
    }

    pub fn page_bytes(&self) -> usize {
        self.page_bytes
    }

    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }
}
