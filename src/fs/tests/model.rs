//! The simplest filesystem that gives the right answers: every byte and name in a map.

use std::collections::BTreeMap;
use std::ops::Range;

use super::*;

pub type Outcome<T = ()> = std::result::Result<T, Errno>;

#[derive(Clone, Debug)]
pub struct Node {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    /// A file's bytes, `None` in a hole, or a symbolic link's.
    pub bytes: Vec<Option<u8>>,
    pub entries: BTreeMap<String, Ino>,
    pub xattrs: BTreeMap<String, Vec<u8>>,
    pub pins: u64,
}

impl Node {
    pub fn new(new: &NewNode) -> Node {
        let is_symlink = new.kind == Kind::Symlink;
        Node {
            kind: new.kind,
            permissions: if is_symlink { 0o777 } else { new.permissions & !new.umask },
            uid: new.uid,
            bytes: new.target.iter().filter(|_| is_symlink).copied().map(Some).collect(),
            entries: BTreeMap::new(),
            xattrs: BTreeMap::new(),
            pins: 0,
        }
    }

    pub fn read(&self, range: Range<usize>) -> Vec<u8> {
        self.bytes.iter().take(range.end).skip(range.start).map(|byte| byte.unwrap_or(0)).collect()
    }

    pub fn seek(&self, offset: usize, wants_data: bool) -> Outcome<u64> {
        let found = (offset..self.bytes.len()).find(|&at| self.bytes[at].is_some() == wants_data);
        let end = (!wants_data && offset < self.bytes.len()).then_some(self.bytes.len());
        found.or(end).map(|at| at as u64).ok_or(Errno::NXIO)
    }
}

pub struct Model {
    pub nodes: BTreeMap<Ino, Node>,
}

fn check(condition: bool, errno: Errno) -> Outcome {
    if condition { Ok(()) } else { Err(errno) }
}

impl Model {
    pub fn new() -> Model {
        Model { nodes: BTreeMap::from([(ROOT, Node::new(&NewNode::new(Kind::Directory, 0o755, 0, 0)))]) }
    }

    pub fn node(&mut self, ino: Ino) -> &mut Node {
        self.nodes.get_mut(&ino).unwrap()
    }

    pub fn file(&mut self, ino: Ino) -> Outcome<&mut Node> {
        check(!self.is_directory(ino), Errno::ISDIR)?;
        check(self.nodes[&ino].kind == Kind::File, Errno::INVAL)?;
        Ok(self.node(ino))
    }

    fn is_directory(&self, ino: Ino) -> bool {
        self.nodes[&ino].kind == Kind::Directory
    }

    /// The directory of each of an inode's names. The root is its own.
    pub fn parents(&self, ino: Ino) -> Vec<Ino> {
        let names = self
            .nodes
            .iter()
            .flat_map(|(&parent, node)| node.entries.values().map(move |&child| (parent, child)));
        names.chain([(ROOT, ROOT)]).filter(|&(_, child)| child == ino).map(|(parent, _)| parent).collect()
    }

    pub fn links(&self, ino: Ino) -> usize {
        let subdirectories =
            self.nodes[&ino].entries.values().filter(|&&child| self.is_directory(child)).count();
        match self.parents(ino).len() {
            1 if self.is_directory(ino) => 2 + subdirectories,
            names => names,
        }
    }

    fn holds(&self, ancestor: Ino, ino: Ino) -> bool {
        ancestor == ino || self.nodes[&ancestor].entries.values().any(|&child| self.holds(child, ino))
    }

    pub fn find(&self, directory: Ino, name: &str) -> Outcome<Option<Ino>> {
        check(self.is_directory(directory), Errno::NOTDIR)?;
        check(self.links(directory) > 0, Errno::NOENT)?;
        Ok(self.nodes[&directory].entries.get(name).copied())
    }

    pub fn can_add(&self, directory: Ino, name: &str) -> Outcome {
        check(self.find(directory, name)?.is_none(), Errno::EXIST)
    }

    pub fn link(&mut self, ino: Ino, directory: Ino, name: &str) -> Outcome {
        self.can_add(directory, name)?;
        check(!self.is_directory(ino), Errno::PERM)?;
        self.node(directory).entries.insert(name.into(), ino);
        Ok(())
    }

    fn can_remove(&self, ino: Ino, as_directory: bool) -> Outcome {
        check(
            self.is_directory(ino) == as_directory,
            if as_directory { Errno::NOTDIR } else { Errno::ISDIR },
        )?;
        check(self.nodes[&ino].entries.is_empty(), Errno::NOTEMPTY)
    }

    pub fn remove(&mut self, directory: Ino, name: &str, as_directory: bool) -> Outcome {
        self.can_remove(self.find(directory, name)?.ok_or(Errno::NOENT)?, as_directory)?;
        self.node(directory).entries.remove(name);
        self.collect_garbage();
        Ok(())
    }

    pub fn rename(&mut self, from: (Ino, &str), to: (Ino, &str), mode: RenameMode) -> Outcome {
        let (source, target) = (self.find(from.0, from.1)?, self.find(to.0, to.1)?);
        let source = source.ok_or(Errno::NOENT)?;
        check(mode != RenameMode::NoReplace || target.is_none(), Errno::EXIST)?;
        check(mode != RenameMode::Exchange || target.is_some(), Errno::NOENT)?;
        if target == Some(source) {
            return Ok(());
        }
        check(!self.holds(source, to.0), Errno::INVAL)?;
        if let (Some(target), RenameMode::Exchange) = (target, mode) {
            check(!self.holds(target, from.0), Errno::INVAL)?;
            self.node(from.0).entries.insert(from.1.into(), target);
        } else {
            target.map_or(Ok(()), |target| self.can_remove(target, self.is_directory(source)))?;
            self.node(from.0).entries.remove(from.1);
        }
        self.node(to.0).entries.insert(to.1.into(), source);
        self.collect_garbage();
        Ok(())
    }

    pub fn write(&mut self, ino: Ino, offset: usize, data: &[u8]) -> Outcome {
        let bytes = &mut self.file(ino)?.bytes;
        bytes.resize(bytes.len().max(offset + data.len()), None);
        bytes.splice(offset..offset + data.len(), data.iter().copied().map(Some));
        Ok(())
    }

    pub fn allocate(&mut self, ino: Ino, range: Range<usize>, mode: Allocate) -> Outcome {
        let bytes = &mut self.file(ino)?.bytes;
        if mode.extend {
            bytes.resize(bytes.len().max(range.end), None);
        }
        if mode.zero {
            bytes.iter_mut().take(range.end).skip(range.start).for_each(|byte| *byte = None);
        }
        Ok(())
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &str, value: &[u8], mode: XattrMode) -> Outcome {
        let xattrs = &mut self.node(ino).xattrs;
        check(mode != XattrMode::Create || !xattrs.contains_key(name), Errno::EXIST)?;
        check(mode != XattrMode::Replace || xattrs.contains_key(name), Errno::NODATA)?;
        xattrs.insert(name.into(), value.into());
        Ok(())
    }

    pub fn collect_garbage(&mut self) {
        let is_garbage = |ino: &Ino| self.nodes[ino].pins == 0 && self.parents(*ino).is_empty();
        for ino in self.nodes.keys().copied().filter(is_garbage).collect::<Vec<_>>() {
            self.nodes.remove(&ino);
        }
    }
}
