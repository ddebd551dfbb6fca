//! Directories and their entries. A small file that nobody has open is *packed* into one record with its name.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use bytes::{Buf, BufMut};
use parking_lot::Mutex;

use super::contents::{Contents, Record, Storage};
use crate::format::wire;

/// About what a block of ext4 holds of the names of shards.
pub const ENTRIES_PER_BLOCK: usize = 64;

pub struct Inode {
    pub number: u64,
    pub contents: Mutex<Contents>,
    pub unsynced_bytes: AtomicU64,
}

impl Inode {
    pub fn new(number: u64, contents: Contents) -> Arc<Self> {
        Arc::new(Self { number, contents: Mutex::new(contents), unsynced_bytes: AtomicU64::new(0) })
    }
}

#[derive(Clone)]
pub enum Node {
    File(Arc<Inode>),
    Folder(Arc<Folder>),
}

impl Node {
    pub fn number(&self) -> u64 {
        match self {
            Node::File(inode) => inode.number,
            Node::Folder(folder) => folder.number,
        }
    }
}

enum Entry {
    /// The inode's number, the file's length, the name's length, the name, and the file's last bytes.
    Packed(Record),
    Whole(Box<(String, Node)>),
}

pub struct Folder {
    pub storage: Arc<Storage>,
    pub number: u64,
    /// How far below the member it is.
    pub depth: usize,
    pub version: AtomicU64,
    pub is_unsynced: AtomicBool,
    /// By the hash of the name.
    entries: Mutex<HashMap<u64, Entry>>,
}

fn key(name: &str) -> u64 {
    wire::hash(name.as_bytes())
}

impl Folder {
    pub fn new(storage: &Arc<Storage>, depth: usize) -> Arc<Self> {
        let (version, is_unsynced, entries) = Default::default();
        Arc::new(Self {
            storage: storage.clone(),
            number: storage.new_inode(),
            depth,
            version,
            is_unsynced,
            entries,
        })
    }

    pub fn entry_count(&self) -> usize {
        self.entries.lock().len()
    }

    /// The block of the directory that has this name, or would have.
    pub fn block_of(&self, name: &str) -> u64 {
        key(name) % (self.entry_count() / ENTRIES_PER_BLOCK + 1) as u64
    }

    pub fn names(&self) -> Vec<String> {
        let name = |entry: &Entry| match entry {
            Entry::Packed(record) => self.storage.read_record(*record, |bytes| unpack(bytes).2.to_owned()),
            Entry::Whole(whole) => whole.0.clone(),
        };
        self.entries.lock().values().map(name).collect()
    }

    /// A packed file comes as a copy, so writing to that changes nothing until it is inserted.
    pub fn find(&self, name: &str) -> Option<Node> {
        Some(match self.entries.lock().get(&key(name))? {
            Entry::Packed(record) => self.storage.read_record(*record, |bytes| {
                let (number, len, _, tail) = unpack(bytes);
                Node::File(Inode::new(number, Contents::ending_in(len, tail)))
            }),
            Entry::Whole(whole) => whole.1.clone(),
        })
    }

    /// Replaces any entry of that name.
    pub fn insert(&self, name: &str, node: Node) {
        self.entries.lock().insert(key(name), Entry::Whole(Box::new((name.to_owned(), node))));
    }

    pub fn remove(&self, name: &str) -> Option<()> {
        self.entries.lock().remove(&key(name)).map(drop)
    }

    pub fn rename(&self, from: &str, target: &Folder, to: &str) -> Option<()> {
        let entry = match self.entries.lock().remove(&key(from))? {
            Entry::Packed(record) if from == to => Entry::Packed(record),
            Entry::Packed(record) => {
                let bytes = self.storage.read_record(record, <[u8]>::to_vec);
                let (number, len, _, tail) = unpack(&bytes);
                self.pack(number, len, to, tail)
            }
            Entry::Whole(whole) => self.pack_if_possible(to, whole.1),
        };
        target.entries.lock().insert(key(to), entry);
        Some(())
    }

    pub fn note_change(&self) {
        self.version.fetch_add(1, Relaxed);
        self.is_unsynced.store(true, Relaxed);
    }

    fn pack_if_possible(&self, name: &str, node: Node) -> Entry {
        if let Node::File(inode) = &node
            && Arc::strong_count(inode) == 1
        {
            let mut contents = inode.contents.lock();
            // Nothing ever reads the gigabytes of ballast.
            if name.starts_with("ballast") {
                contents.clear();
            }
            if let Some(tail) = contents.short_tail() {
                return self.pack(inode.number, contents.len(), name, &tail);
            }
        }
        Entry::Whole(Box::new((name.to_owned(), node)))
    }

    fn pack(&self, number: u64, len: usize, name: &str, tail: &[u8]) -> Entry {
        let mut bytes = Vec::with_capacity(9 + name.len() + tail.len());
        bytes.put_u32(number.try_into().unwrap());
        bytes.put_u32(len.try_into().unwrap());
        bytes.put_u8(name.len().try_into().unwrap());
        bytes.put_slice(name.as_bytes());
        bytes.put_slice(tail);
        Entry::Packed(self.storage.add_record(&bytes))
    }
}

fn unpack(mut bytes: &[u8]) -> (u64, usize, &str, &[u8]) {
    let (number, len, name_len) = (bytes.get_u32(), bytes.get_u32(), bytes.get_u8());
    let (name, tail) = bytes.split_at(name_len.into());
    (number.into(), len as usize, str::from_utf8(name).unwrap(), tail)
}
