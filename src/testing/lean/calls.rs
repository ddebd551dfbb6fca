//! The system calls of a lean member, and what each asks of its drive.
//!
//! Finding a name takes one block of its directory and then its inode. Writes wait in the cache for their sync.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use rustix::io::Errno;

use super::contents::{Contents, Storage};
use super::drive::{BLOCK_BYTES, Drive};
use super::folder::{ENTRIES_PER_BLOCK, Folder, Inode, Node};
use crate::member::disk::{Access, Dir, DirStat, File, Lock};

const FREE_BYTES: u64 = 20_000_000_000_000;

pub struct LeanDir {
    pub drive: Arc<Drive>,
    pub folder: Arc<Folder>,
}

impl LeanDir {
    /// Counts a call, and returns the directory that holds the last part of `path`, and that part.
    fn resolve<'a>(&self, path: &'a str) -> io::Result<(Arc<Folder>, &'a str)> {
        self.drive.count_call();
        self.walk(path)
    }

    fn walk<'a>(&self, mut path: &'a str) -> io::Result<(Arc<Folder>, &'a str)> {
        let mut folder = self.folder.clone();
        while let Some((first, rest)) = path.split_once('/') {
            (folder, path) = (self.find_folder(&folder, first)?, rest);
        }
        Ok((folder, path))
    }

    fn find(&self, folder: &Folder, name: &str) -> io::Result<Node> {
        let block = folder.block_of(name);
        self.drive.fetch(folder.number, block..block + 1);
        Ok(folder.find(name).inspect(|node| self.drive.fetch_inode(node.number())).ok_or(Errno::NOENT)?)
    }

    fn find_folder(&self, folder: &Folder, name: &str) -> io::Result<Arc<Folder>> {
        let Node::Folder(found) = self.find(folder, name)? else { return Err(Errno::NOTDIR.into()) };
        Ok(found)
    }

    fn find_file(&self, path: &str) -> io::Result<Arc<Inode>> {
        let (folder, name) = self.resolve(path)?;
        let Node::File(found) = self.find(&folder, name)? else { return Err(Errno::ISDIR.into()) };
        Ok(found)
    }

    fn add(&self, folder: &Folder, name: &str, node: Node) -> io::Result<()> {
        if self.find(folder, name).is_ok() {
            return Err(Errno::EXIST.into());
        }
        self.drive.cache_inode(node.number());
        folder.insert(name, node);
        self.note_growth(folder);
        Ok(())
    }

    fn note_growth(&self, folder: &Folder) {
        folder.note_change();
        let last_block = (folder.entry_count() / ENTRIES_PER_BLOCK) as u64;
        self.drive.cache(folder.number, last_block..last_block + 1);
    }

    fn opened(&self, inode: Arc<Inode>, access: Access) -> Arc<dyn File> {
        Arc::new(LeanFile { drive: self.drive.clone(), storage: self.folder.storage.clone(), inode, access })
    }
}

impl Dir for LeanDir {
    fn stat(&self) -> io::Result<DirStat> {
        self.drive.count_call();
        let changed = self.folder.version.load(Relaxed).into();
        Ok(DirStat { device: self.drive.device, inode: self.folder.number, changed })
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.drive.count_call();
        Ok(FREE_BYTES)
    }

    fn list(&self, visit: &mut dyn FnMut(&OsStr)) -> io::Result<()> {
        self.drive.count_call();
        self.drive.count(|tally| tally.shard_listings += u64::from(self.folder.depth >= 2));
        // A hashed directory is listed in the order of its hashes, so each block is a seek.
        for (names, block) in self.folder.names().chunks(ENTRIES_PER_BLOCK).zip(0..) {
            self.drive.fetch(self.folder.number, block..block + 1);
            names.iter().for_each(|name| visit(OsStr::new(name)));
        }
        Ok(())
    }

    fn open_dir(&self, path: &str) -> io::Result<Arc<dyn Dir>> {
        let (folder, name) = self.resolve(path)?;
        Ok(Arc::new(LeanDir { drive: self.drive.clone(), folder: self.find_folder(&folder, name)? }))
    }

    fn create_dir(&self, path: &str) -> io::Result<()> {
        let (folder, name) = self.resolve(path)?;
        self.add(&folder, name, Node::Folder(Folder::new(&folder.storage, folder.depth + 1)))
    }

    fn remove_dir(&self, path: &str) -> io::Result<()> {
        let (folder, name) = self.resolve(path)?;
        if self.find_folder(&folder, name)?.entry_count() > 0 {
            return Err(Errno::NOTEMPTY.into());
        }
        Ok(folder.remove(name).map(|()| folder.note_change()).ok_or(Errno::NOENT)?)
    }

    fn size_bytes(&self, path: &str) -> io::Result<u64> {
        let (folder, name) = self.resolve(path)?;
        Ok(match self.find(&folder, name)? {
            Node::File(inode) => inode.contents.lock().len() as u64,
            Node::Folder(_) => BLOCK_BYTES,
        })
    }

    fn links(&self, path: &str) -> io::Result<u64> {
        self.find_file(path).map(|_| 1)
    }

    fn open(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        Ok(self.opened(self.find_file(path)?, access))
    }

    fn open_for_writing(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let (inode, (folder, name)) = (self.find_file(path)?, self.walk(path)?);
        folder.insert(name, Node::File(inode.clone()));
        Ok(self.opened(inode, access))
    }

    fn create(&self, path: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let (folder, name) = self.resolve(path)?;
        let inode = Inode::new(folder.storage.new_inode(), Contents::default());
        self.add(&folder, name, Node::File(inode.clone()))?;
        Ok(self.opened(inode, access))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let ((source, from), (target, to)) = (self.resolve(from)?, self.walk(to)?);
        self.find(&source, from)?;
        let block = target.block_of(to);
        self.drive.fetch(target.number, block..block + 1);
        source.rename(from, &target, to).ok_or(Errno::NOENT)?;
        source.note_change();
        self.note_growth(&target);
        Ok(())
    }

    fn remove(&self, path: &str) -> io::Result<()> {
        let (folder, name) = self.resolve(path)?;
        let Node::File(_) = self.find(&folder, name)? else { return Err(Errno::ISDIR.into()) };
        Ok(folder.remove(name).map(|()| folder.note_change()).ok_or(Errno::NOENT)?)
    }

    fn sync(&self) -> io::Result<()> {
        self.drive.count_call();
        if self.folder.is_unsynced.swap(false, Relaxed) {
            self.drive.transfer(BLOCK_BYTES);
        }
        Ok(())
    }

    fn honours_sync(&self) -> io::Result<bool> {
        Ok(true)
    }

    fn lock(&self, path: &str, _: bool) -> io::Result<Box<dyn Lock>> {
        self.find_file(path).map(|_| Box::new(Uncontested) as Box<dyn Lock>)
    }
}

/// A lean host serves one mount at a time.
struct Uncontested;

impl Lock for Uncontested {
    fn check(&self) -> io::Result<()> {
        Ok(())
    }
}

struct LeanFile {
    drive: Arc<Drive>,
    storage: Arc<Storage>,
    inode: Arc<Inode>,
    access: Access,
}

fn blocks(offset: u64, len: usize) -> Range<u64> {
    offset / BLOCK_BYTES..(offset + len as u64).div_ceil(BLOCK_BYTES)
}

impl File for LeanFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let contents = self.inode.contents.lock();
        let (len, file_blocks) = (contents.read(offset as usize, buffer), blocks(0, contents.len()).end);
        drop(contents);
        self.drive.count_call();
        self.drive.count(|tally| tally.read_bytes += len as u64);
        match self.access {
            _ if len == 0 => {}
            Access::Buffered => self.drive.fetch_ahead(self.inode.number, blocks(offset, len), file_blocks),
            Access::Random => self.drive.fetch(self.inode.number, blocks(offset, len)),
            Access::Direct | Access::Medium => self.drive.transfer(len as u64),
        }
        Ok(len)
    }

    fn try_read_at(&self, buffer: &mut [u8], offset: u64, _: std::time::Duration) -> bool {
        self.drive.is_cached(self.inode.number, blocks(offset, buffer.len()))
            && self.read_at(buffer, offset).is_ok_and(|len| len == buffer.len())
    }

    fn write_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        let (mut contents, mut len) = (self.inode.contents.lock(), 0);
        for part in parts {
            contents.write(&self.storage, offset as usize + len, part);
            len += part.len();
        }
        self.inode.unsynced_bytes.fetch_add(len as u64, Relaxed);
        self.drive.count_call();
        self.drive.count(|tally| tally.written_bytes += len as u64);
        if !self.access.bypasses_cache() {
            self.drive.cache(self.inode.number, blocks(offset, len));
        }
        Ok(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.drive.count_call();
        self.drive.transfer(self.inode.unsynced_bytes.swap(0, Relaxed));
        Ok(())
    }

    fn sync_all(&self) -> io::Result<()> {
        self.sync()
    }
}
