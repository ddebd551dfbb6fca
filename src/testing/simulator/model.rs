//! What the files should be, and random changes to make to both them and the filesystem.
//!
//! Each change is one operation, so a crash must leave the state before it or the state after it.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::rc::Rc;
use std::time::SystemTime;

use fastrand::Rng;

use super::ledger::ChangeId;
use crate::fs::{
    Allocate, AttrChange, Copied, Error, Fs, Ino, Kind, NewNode, RenameMode, Result, SetId, XattrMode,
};
use crate::store;

const MAX_NAMES: usize = 16;

type Place = (Ino, OsString);

/// A file that no random change touches.
const ANCHOR: &str = "anchor";

#[derive(Clone, Default)]
pub struct Node {
    pub is_directory: bool,
    pub bytes: Vec<u8>,
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
    /// A file's. It tells apart two states that differ only in bytes which cannot be read.
    pub modified: Option<SystemTime>,
    /// The change that wrote each run of bytes. The rest are holes.
    pub writes: Vec<(Range<usize>, ChangeId)>,
}

impl Node {
    fn forget_writes(&mut self, gone: Range<usize>) {
        let parts = |(run, change): (Range<usize>, ChangeId)| {
            [(run.start..run.end.min(gone.start), change), (run.start.max(gone.end)..run.end, change)]
        };
        let writes = std::mem::take(&mut self.writes);
        self.writes = writes.into_iter().flat_map(parts).filter(|(run, _)| !run.is_empty()).collect();
    }
}

/// All that can be reached from the root.
#[derive(Clone)]
pub struct State {
    pub names: BTreeMap<Place, Ino>,
    pub nodes: BTreeMap<Ino, Rc<Node>>,
    /// The change that led to it.
    pub last_change: ChangeId,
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
    /// The next part of a stream to this file.
    Append(Ino),
    /// One step of a copy from another file.
    Copy,
    Truncate,
    Punch,
    SetXattr,
    Link,
    Rename,
    Remove,
    /// Makes the file that other changes leave alone, and then fills it.
    Anchor,
    /// Truncates this file to nothing.
    Empty(Ino),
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
        let nodes = BTreeMap::from([(Ino::ROOT, Rc::new(root))]);
        State { names: BTreeMap::new(), nodes, last_change: ChangeId::default() }
    }

    pub fn inodes(&self) -> impl ExactSizeIterator<Item = Ino> {
        self.nodes.keys().copied()
    }

    pub fn anchor(&self) -> Option<Ino> {
        self.names.get(&(Ino::ROOT, ANCHOR.into())).copied()
    }

    /// Makes the change, or a file if there is none to change. Returns the number of any new inode.
    pub fn change(&mut self, fs: &Fs, change: Change, rng: &mut Rng) -> Result<Option<Ino>> {
        let segment_bytes = fs.store().segment_bytes() as usize;
        match (change, self.anchor()) {
            (Change::Anchor, None) => return self.create(fs, Kind::File, (Ino::ROOT, ANCHOR.into())),
            (Change::Anchor, Some(ino)) => {
                return self.write(fs, ino, 0, &noise(rng, segment_bytes)).map(|()| None);
            }
            (Change::Empty(ino), _) => return self.truncate(fs, ino, 0).map(|()| None),
            (Change::Append(ino), _) => {
                let (end, len) =
                    (self.nodes[&ino].bytes.len(), rng.usize(segment_bytes / 8..segment_bytes / 2));
                return self.write(fs, ino, end % (2 * segment_bytes), &noise(rng, len)).map(|()| None);
            }
            _ => {}
        }
        let files: Vec<_> = self.names.iter().filter(|(_, ino)| self.is_fair_game(**ino)).collect();
        let Some((place, ino)) = rng.choice(files).map(|(place, &ino)| (place.clone(), ino)) else {
            return self.create(fs, Kind::File, self.new_place(rng));
        };
        let size = self.nodes[&ino].bytes.len();
        let offset = if rng.bool() && size < segment_bytes { size } else { rng.usize(..segment_bytes) };
        match change {
            Change::Create | Change::MakeDirectory | Change::Link if self.names.len() >= MAX_NAMES => {
                return self.change(fs, Change::Remove, rng);
            }
            Change::Create => return self.create(fs, Kind::File, self.new_place(rng)),
            Change::MakeDirectory => return self.create(fs, Kind::Directory, self.new_place(rng)),
            Change::Orphan => {
                let orphan =
                    fs.names().create_unnamed(Ino::ROOT, &NewNode::new(Kind::File, 0o600, 0, 0))?.ino;
                fs.files().write(orphan, 0, &noise(rng, 100), SetId::Keep)?;
                return Ok(Some(orphan));
            }
            Change::Patch | Change::Write => {
                let lens = if matches!(change, Change::Patch) {
                    1..500
                } else {
                    segment_bytes / 4..segment_bytes * 3 / 2
                };
                let len = rng.usize(lens);
                self.write(fs, ino, offset, &noise(rng, len))?;
            }
            Change::Copy => self.copy(fs, (ino, offset), rng)?,
            Change::Truncate => self.truncate(fs, ino, rng.usize(..size + 100))?,
            Change::Punch => {
                let (offset, len) = (rng.usize(..=size), rng.usize(1..segment_bytes));
                let punch = Allocate { zero: true, check_space: false, extend: false };
                fs.files().allocate(ino, offset as u64, len as u64, punch, SetId::Keep)?;
                let node = self.modified(fs, ino)?;
                node.bytes[offset..size.min(offset + len)].fill(0);
                node.forget_writes(offset..offset + len);
            }
            Change::SetXattr => {
                // Large ones spread the index over several pages.
                let (name, len) = (OsString::from(format!("user.{}", rng.u8(..3))), rng.usize(..6000));
                let value = noise(rng, len);
                fs.xattrs().set(ino, &name, &value, XattrMode::Any, SetId::Keep)?;
                self.node(ino).xattrs.insert(name, value);
            }
            Change::Link => {
                let (directory, name) = self.new_place(rng);
                fs.names().link(ino, directory, &name)?;
                self.names.insert((directory, name), ino);
            }
            Change::Rename => self.rename(fs, place, rng)?,
            Change::Remove => self.remove(fs, place, rng)?,
            Change::Anchor | Change::Empty(_) | Change::Append(_) => unreachable!("made above"),
        }
        Ok(None)
    }

    /// The files that changes may pick.
    pub fn files(&self) -> Vec<Ino> {
        self.inodes().filter(|&ino| self.is_fair_game(ino)).collect()
    }

    fn copy(&mut self, fs: &Fs, (to, offset): (Ino, usize), rng: &mut Rng) -> Result<()> {
        let from = rng.choice(self.files()).unwrap();
        let source = self.nodes[&from].clone();
        let (start, len) = (rng.usize(..=source.bytes.len()), rng.u64(1..fs.store().segment_bytes()));
        match fs.copier().step((from, start as u64), (to, offset as u64), len, SetId::Keep, &mut Vec::new()) {
            // Whether those bytes may be lost is judged when the source is read.
            Ok(Copied::Data(0)) | Err(Error::Store(store::Error::Unreadable(_))) => Ok(()),
            Ok(copied @ (Copied::Data(len) | Copied::Hole(len))) => {
                self.note_write(fs, to, offset, &source.bytes[start..][..len as usize])?;
                if copied == Copied::Hole(len) {
                    self.node(to).writes.pop();
                }
                Ok(())
            }
            Err(error) => Err(error),
        }
    }

    fn is_fair_game(&self, ino: Ino) -> bool {
        !self.nodes[&ino].is_directory && self.anchor() != Some(ino)
    }

    fn write(&mut self, fs: &Fs, ino: Ino, offset: usize, data: &[u8]) -> Result<()> {
        fs.files().write(ino, offset as u64, data, SetId::Keep)?;
        self.note_write(fs, ino, offset, data)
    }

    fn note_write(&mut self, fs: &Fs, ino: Ino, offset: usize, data: &[u8]) -> Result<()> {
        let (run, change) = (offset..offset + data.len(), self.last_change);
        let node = self.modified(fs, ino)?;
        node.bytes.resize(node.bytes.len().max(run.end), 0);
        node.bytes[run.clone()].copy_from_slice(data);
        node.forget_writes(run.clone());
        node.writes.push((run, change));
        Ok(())
    }

    fn truncate(&mut self, fs: &Fs, ino: Ino, size: usize) -> Result<()> {
        fs.attributes().set(ino, &AttrChange { size: Some(size as u64), ..AttrChange::default() })?;
        let node = self.modified(fs, ino)?;
        node.bytes.resize(size, 0);
        node.forget_writes(size..usize::MAX);
        Ok(())
    }

    /// The node of a file that has just been changed.
    fn modified(&mut self, fs: &Fs, ino: Ino) -> Result<&mut Node> {
        let node = self.node(ino);
        node.modified = Some(fs.attributes().get(ino)?.mtime);
        Ok(node)
    }

    fn node(&mut self, ino: Ino) -> &mut Node {
        Rc::make_mut(self.nodes.get_mut(&ino).unwrap())
    }

    fn new_place(&self, rng: &mut Rng) -> Place {
        let directories: Vec<_> = self.inodes().filter(|ino| self.nodes[ino].is_directory).collect();
        (rng.choice(directories).unwrap(), format!("{:012x}", rng.u64(..1 << 48)).into())
    }

    fn create(&mut self, fs: &Fs, kind: Kind, place: Place) -> Result<Option<Ino>> {
        let attr = fs.names().create(place.0, &place.1, &NewNode::new(kind, 0o700, 0, 0))?;
        let is_directory = kind == Kind::Directory;
        let node = Node { is_directory, modified: (!is_directory).then_some(attr.mtime), ..Node::default() };
        self.names.insert(place, attr.ino);
        self.nodes.insert(attr.ino, Rc::new(node));
        Ok(Some(attr.ino))
    }

    /// Over another file, or else to a new name.
    fn rename(&mut self, fs: &Fs, from: Place, rng: &mut Rng) -> Result<()> {
        let ino = self.names[&from];
        let other = rng.choice(&self.names).filter(|&(_, other)| *other != ino && self.is_fair_game(*other));
        let to = other.map_or_else(|| self.new_place(rng), |(place, _)| place.clone());
        fs.names().rename(borrow(&from), borrow(&to), RenameMode::Replace)?;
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
            Some((parent, name)) => fs.names().remove_dir(*parent, name)?,
            None => fs.names().unlink(file.0, &file.1)?,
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
