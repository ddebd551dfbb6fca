//! What the files should be, and random changes to make to both them and the filesystem.
//!
//! Each change is one operation, so a crash must leave the state before it or the state after it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::rc::Rc;

use fastrand::Rng;

use crate::fs::{Allocate, AttrChange, Fs, Ino, Kind, NewNode, RenameMode, Result, SetId, XattrMode};

const MAX_NAMES: usize = 16;

type Place = (Ino, OsString);

#[derive(Clone, Default, PartialEq)]
struct Node {
    is_directory: bool,
    bytes: Vec<u8>,
    xattrs: BTreeMap<OsString, Vec<u8>>,
}

/// All that can be reached from the root.
#[derive(Clone, PartialEq)]
pub struct State {
    names: BTreeMap<Place, Ino>,
    nodes: BTreeMap<Ino, Rc<Node>>,
}

#[derive(Clone, Copy, Debug)]
pub enum Change {
    Create,
    MakeDirectory,
    /// Makes a file with data and no name, which a crash must reclaim.
    Orphan,
    /// A write much smaller than a segment.
    Patch,
    /// A write of about a segment.
    Write,
    Truncate,
    Punch,
    SetXattr,
    Link,
    Rename,
    Remove,
}

impl Change {
    pub fn pick(rng: &mut Rng) -> Change {
        use Change::*;
        let common = [Create, Patch, Patch, Write, SetXattr];
        let rare = [MakeDirectory, Orphan, Truncate, Punch, Link, Rename, Remove, Remove];
        if rng.u8(..3) > 0 { rng.choice(common) } else { rng.choice(rare) }.unwrap()
    }
}

fn noise(rng: &mut Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

impl State {
    pub fn empty() -> State {
        let root = Node { is_directory: true, ..Node::default() };
        State { names: BTreeMap::new(), nodes: BTreeMap::from([(Ino::ROOT, Rc::new(root))]) }
    }

    pub fn inodes(&self) -> impl ExactSizeIterator<Item = Ino> {
        self.nodes.keys().copied()
    }

    /// Reads every name, attribute and byte.
    pub fn observe(fs: &Fs) -> Result<State> {
        let mut state = State { names: BTreeMap::new(), nodes: BTreeMap::new() };
        let mut unvisited = vec![Ino::ROOT];
        while let Some(ino) = unvisited.pop() {
            if state.nodes.contains_key(&ino) {
                continue;
            }
            let attr = fs.attr(ino)?;
            let mut node = Node { is_directory: attr.kind == Kind::Directory, ..Node::default() };
            for name in fs.xattr_names(ino)? {
                node.xattrs.insert(name.clone(), fs.xattr(ino, &name)?.to_vec());
            }
            if node.is_directory {
                for entry in fs.read_dir(ino, fs.positions(ino)?, usize::MAX)? {
                    state.names.insert((ino, entry.name), entry.ino);
                    unvisited.push(entry.ino);
                }
            } else {
                // Bounded, since forged pools are read too.
                node.bytes = vec![0xaa; attr.size.min(4 << 20) as usize];
                let len = fs.read(ino, 0, &mut node.bytes)?;
                node.bytes.truncate(len);
            }
            state.nodes.insert(ino, Rc::new(node));
        }
        Ok(state)
    }

    /// A few words on how `other` differs.
    pub fn difference(&self, other: &State) -> String {
        match self.inodes().find(|ino| self.nodes.get(ino) != other.nodes.get(ino)) {
            Some(ino) if self.names == other.names => format!("the contents of {ino} differ"),
            _ => format!("the names are {:?}, not {:?}", other.names, self.names),
        }
    }

    /// Makes the change, or a file if there is none to change. Returns the number of any new inode.
    pub fn change(&mut self, fs: &Fs, change: Change, rng: &mut Rng) -> Result<Option<Ino>> {
        let segment_bytes = fs.store().shape().segment_bytes as usize;
        let files: Vec<_> = self.names.iter().filter(|(_, ino)| !self.nodes[ino].is_directory).collect();
        let Some((place, ino)) = rng.choice(files).map(|(place, &ino)| (place.clone(), ino)) else {
            return self.create(fs, Kind::File, rng);
        };
        let size = self.nodes[&ino].bytes.len();
        let offset = if rng.bool() && size < segment_bytes { size } else { rng.usize(..segment_bytes) };
        match change {
            Change::Create | Change::MakeDirectory | Change::Link if self.names.len() >= MAX_NAMES => {
                return self.change(fs, Change::Remove, rng);
            }
            Change::Create => return self.create(fs, Kind::File, rng),
            Change::MakeDirectory => return self.create(fs, Kind::Directory, rng),
            Change::Orphan => {
                let orphan = fs.create_unnamed(Ino::ROOT, &NewNode::new(Kind::File, 0o600, 0, 0))?.ino;
                fs.write(orphan, 0, &noise(rng, 100), SetId::Keep)?;
                return Ok(Some(orphan));
            }
            Change::Patch | Change::Write => {
                let lens = if matches!(change, Change::Patch) {
                    1..500
                } else {
                    segment_bytes / 4..segment_bytes * 3 / 2
                };
                let len = rng.usize(lens);
                let data = noise(rng, len);
                fs.write(ino, offset as u64, &data, SetId::Keep)?;
                let bytes = &mut self.node(ino).bytes;
                bytes.resize(size.max(offset + len), 0);
                bytes[offset..][..len].copy_from_slice(&data);
            }
            Change::Truncate => {
                let size = rng.usize(..size + 100);
                fs.set_attr(ino, &AttrChange { size: Some(size as u64), ..AttrChange::default() })?;
                self.node(ino).bytes.resize(size, 0);
            }
            Change::Punch => {
                let (offset, len) = (rng.usize(..=size), rng.usize(1..segment_bytes));
                let punch = Allocate { zero: true, check_space: false, extend: false };
                fs.allocate(ino, offset as u64, len as u64, punch, SetId::Keep)?;
                self.node(ino).bytes[offset..size.min(offset + len)].fill(0);
            }
            Change::SetXattr => {
                // Large ones spread the index over several pages.
                let (name, len) = (OsString::from(format!("user.{}", rng.u8(..3))), rng.usize(..6000));
                let value = noise(rng, len);
                fs.set_xattr(ino, &name, &value, XattrMode::Any, SetId::Keep)?;
                self.node(ino).xattrs.insert(name, value);
            }
            Change::Link => {
                let (directory, name) = self.new_place(rng);
                fs.link(ino, directory, &name)?;
                self.names.insert((directory, name), ino);
            }
            Change::Rename => self.rename(fs, place, rng)?,
            Change::Remove => self.remove(fs, place, rng)?,
        }
        Ok(None)
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(self.nodes.get_mut(&ino).unwrap())
    }

    fn new_place(&self, rng: &mut Rng) -> Place {
        let directories: Vec<_> = self.inodes().filter(|ino| self.nodes[ino].is_directory).collect();
        (rng.choice(directories).unwrap(), format!("{:012x}", rng.u64(..1 << 48)).into())
    }

    fn create(&mut self, fs: &Fs, kind: Kind, rng: &mut Rng) -> Result<Option<Ino>> {
        let (directory, name) = self.new_place(rng);
        let ino = fs.create(directory, &name, &NewNode::new(kind, 0o700, 0, 0))?.ino;
        self.names.insert((directory, name), ino);
        self.nodes.insert(ino, Rc::new(Node { is_directory: kind == Kind::Directory, ..Node::default() }));
        Ok(Some(ino))
    }

    /// Over another file, or else to a new name.
    fn rename(&mut self, fs: &Fs, from: Place, rng: &mut Rng) -> Result<()> {
        let ino = self.names[&from];
        let other =
            rng.choice(&self.names).filter(|&(_, other)| *other != ino && !self.nodes[other].is_directory);
        let to = other.map_or_else(|| self.new_place(rng), |(place, _)| place.clone());
        fs.rename(borrow(&from), borrow(&to), RenameMode::Replace)?;
        self.names.remove(&from);
        self.names.insert(to, ino);
        self.forget_unnamed();
        Ok(())
    }

    /// An empty directory, or else the file.
    fn remove(&mut self, fs: &Fs, file: Place, rng: &mut Rng) -> Result<()> {
        let is_empty =
            |ino: &Ino| self.nodes[ino].is_directory && self.names.keys().all(|place| place.0 != *ino);
        let directory =
            rng.choice(&self.names).filter(|(_, ino)| is_empty(ino)).map(|(place, _)| place.clone());
        match &directory {
            Some((parent, name)) => fs.remove_dir(*parent, name)?,
            None => fs.unlink(file.0, &file.1)?,
        }
        self.names.remove(&directory.unwrap_or(file));
        self.forget_unnamed();
        Ok(())
    }

    fn forget_unnamed(&mut self) {
        self.nodes.retain(|ino, _| *ino == Ino::ROOT || self.names.values().any(|named| named == ino));
    }
}

fn borrow((directory, name): &Place) -> (Ino, &OsStr) {
    (*directory, name)
}
