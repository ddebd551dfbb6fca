//! usage: flaky-disk RULES SOURCE MOUNTPOINT [SOURCE MOUNTPOINT]...
//!
//! A test rig: shows each flat directory SOURCE at its MOUNTPOINT, with the delays and errors that the file RULES
//! asks for (see `faults`). The kernel caches no data, so each read and write of up to 1 MiB is one call here.

mod faults;

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File, OpenOptions, Permissions};
use std::ops::Range;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{env, io, mem};

use faults::Faults;
use fuser::*;
use parking_lot::Mutex;

const TTL: Duration = Duration::from_secs(1);
const THREADS: usize = 32;

/// A file that the kernel knows. Holding it open keeps its inode number from being reused.
struct Node {
    file: File,
    unsynced: Mutex<Vec<Range<u64>>>,
}

struct Disk {
    source: PathBuf,
    faults: Arc<Faults>,
    /// Each node with the kernel's count of lookups.
    nodes: Mutex<HashMap<INodeNo, (Arc<Node>, u64)>>,
    /// Each open listing, by its handle.
    listings: Mutex<HashMap<u64, Vec<(INodeNo, OsString)>>>,
}

/// Sends the error, or binds the value and sends the given answer.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $answer:expr) => {
        match $result {
            Ok($value) => $answer,
            Err(error) => $reply.error(Errno::from(error)),
        }
    };
}

fn attributes(ino: INodeNo, file: &File) -> io::Result<FileAttr> {
    let metadata = file.metadata()?;
    Ok(FileAttr {
        ino,
        size: metadata.len(),
        blocks: metadata.blocks(),
        atime: UNIX_EPOCH,
        mtime: metadata.modified()?,
        ctime: metadata.modified()?,
        crtime: UNIX_EPOCH,
        kind: if metadata.is_dir() { FileType::Directory } else { FileType::RegularFile },
        perm: metadata.mode() as u16 & 0o7777,
        nlink: metadata.nlink() as u32,
        uid: metadata.uid(),
        gid: metadata.gid(),
        rdev: 0,
        blksize: 4096,
        flags: 0,
    })
}

impl Disk {
    fn new(source: PathBuf, faults: Arc<Faults>) -> io::Result<Disk> {
        let root = Node { file: File::open(&source)?, unsynced: Mutex::default() };
        let nodes = Mutex::new(HashMap::from([(INodeNo::ROOT, (Arc::new(root), 1))]));
        Ok(Disk { source, faults, nodes, listings: Mutex::default() })
    }

    fn node(&self, ino: INodeNo) -> Arc<Node> {
        self.nodes.lock()[&ino].0.clone()
    }

    fn remember(&self, name: &OsStr, options: &mut OpenOptions) -> io::Result<FileAttr> {
        let file = options.read(true).write(true).open(self.source.join(name))?;
        let attr = attributes(INodeNo(file.metadata()?.ino()), &file)?;
        self.nodes
            .lock()
            .entry(attr.ino)
            .or_insert((Arc::new(Node { file, unsynced: Mutex::default() }), 0))
            .1 += 1;
        Ok(attr)
    }

    fn read_bytes(
        &self,
        node: &Node,
        handle: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
    ) -> io::Result<Vec<u8>> {
        // The label is read so often that a real host would have it cached.
        let label_ino = fs::metadata(self.source.join("label")).map(|label| label.ino()).ok();
        if label_ino == Some(node.file.metadata()?.ino()) && flags.0 & libc::O_DIRECT == 0 {
            self.faults.cached_call("read")?
        } else {
            self.faults.disk_call("read")?
        }
        let mut bytes = vec![0; self.faults.allowance("read", handle.0, size as usize)?];
        let len = node.file.read_at(&mut bytes, offset)?;
        bytes.truncate(len);
        self.faults.transfer("read", len);
        Ok(bytes)
    }

    fn write_bytes(&self, node: &Node, handle: FileHandle, offset: u64, bytes: &[u8]) -> io::Result<u32> {
        self.faults.disk_call("write")?;
        let len = self.faults.allowance("write", handle.0, bytes.len())?;
        self.faults.transfer("write", len);
        node.file.write_all_at(&bytes[..len], offset)?;
        node.unsynced.lock().push(offset..offset + len as u64);
        Ok(len as u32)
    }

    fn sync(&self, node: &Node) -> io::Result<()> {
        let outcome = self.faults.disk_call("fsync");
        if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted) {
            return outcome;
        }
        let unsynced = mem::take(&mut *node.unsynced.lock());
        if let Err(error) = outcome {
            for range in unsynced {
                node.file.write_all_at(&vec![0; (range.end - range.start) as usize], range.start)?;
            }
            return Err(error);
        }
        node.file.sync_all()
    }

    fn change(&self, ino: INodeNo, mode: Option<u32>, size: Option<u64>) -> io::Result<FileAttr> {
        self.faults.disk_call("setattr")?;
        let file = &self.node(ino).file;
        mode.map_or(Ok(()), |mode| file.set_permissions(Permissions::from_mode(mode)))?;
        size.map_or(Ok(()), |size| file.set_len(size))?;
        attributes(ino, file)
    }

    fn start_listing(&self) -> io::Result<FileHandle> {
        self.faults.cached_call("list")?;
        let entries =
            fs::read_dir(&self.source)?.map(|entry| entry.map(|e| (INodeNo(e.ino()), e.file_name())));
        let handle = fastrand::u64(..);
        self.listings.lock().insert(handle, entries.collect::<io::Result<_>>()?);
        Ok(FileHandle(handle))
    }
}

impl Filesystem for Disk {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        config
            .add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS)
            .map_err(|_| io::Error::other("the kernel is too old"))
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found =
            self.faults.cached_call("lookup").and_then(|()| self.remember(name, &mut OpenOptions::new()));
        answer!(reply, found, |attr| reply.entry(&TTL, &attr, Generation(0)))
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        let mut nodes = self.nodes.lock();
        let remaining = &mut nodes.get_mut(&ino).expect("the kernel forgets only what it knows").1;
        *remaining -= lookups;
        if *remaining == 0 {
            nodes.remove(&ino);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let found = self.faults.cached_call("stat").and_then(|()| attributes(ino, &self.node(ino).file));
        answer!(reply, found, |attr| reply.attr(&TTL, &attr))
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        _: Option<u32>,
        _: Option<u32>,
        size: Option<u64>,
        _: Option<TimeOrNow>,
        _: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        answer!(reply, self.change(ino, mode, size), |attr| reply.attr(&TTL, &attr))
    }

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let made = self
            .faults
            .disk_call("create")
            .and_then(|()| self.remember(name, OpenOptions::new().create(true).mode(mode)));
        let handle = FileHandle(self.faults.version());
        answer!(reply, made, |attr| reply.created(
            &TTL,
            &attr,
            Generation(0),
            handle,
            FopenFlags::FOPEN_DIRECT_IO
        ))
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let opened = self.faults.cached_call("open");
        answer!(reply, opened, |()| reply
            .opened(FileHandle(self.faults.version()), FopenFlags::FOPEN_DIRECT_IO))
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(reply, self.read_bytes(&self.node(ino), handle, offset, size, flags), |bytes| reply
            .data(&bytes))
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        answer!(reply, self.write_bytes(&self.node(ino), handle, offset, bytes), |len| reply.written(len))
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.sync(&self.node(ino)), |()| reply.ok())
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.sync(&self.node(ino)), |()| reply.ok())
    }

    fn unlink(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let removed = self.faults.disk_call("unlink").and_then(|()| fs::remove_file(self.source.join(name)));
        answer!(reply, removed, |()| reply.ok())
    }

    fn rename(
        &self,
        _: &Request,
        _: INodeNo,
        from: &OsStr,
        _: INodeNo,
        to: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !flags.is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let moved = self
            .faults
            .disk_call("rename")
            .and_then(|()| fs::rename(self.source.join(from), self.source.join(to)));
        answer!(reply, moved, |()| reply.ok())
    }

    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        answer!(reply, self.start_listing(), |handle| reply.opened(handle, FopenFlags::empty()))
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        for (position, (ino, name)) in
            self.listings.lock()[&handle.0].iter().enumerate().skip(offset as usize)
        {
            if reply.add(*ino, position as u64 + 1, FileType::RegularFile, name) {
                break;
            }
        }
        reply.ok()
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.lock().remove(&handle.0);
        reply.ok()
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let found = self.faults.cached_call("stat").and_then(|()| Ok(rustix::fs::statvfs(&self.source)?));
        answer!(reply, found, |s| reply.statfs(
            s.f_blocks,
            s.f_bfree,
            s.f_bavail,
            s.f_files,
            s.f_ffree,
            s.f_bsize as u32,
            255,
            s.f_frsize as u32
        ))
    }
}

fn main() -> io::Result<()> {
    let paths: Vec<PathBuf> = env::args_os().skip(1).map(PathBuf::from).collect();
    if paths.len() < 3 || paths.len().is_multiple_of(2) {
        return Err(io::Error::other("usage: flaky-disk RULES SOURCE MOUNTPOINT [SOURCE MOUNTPOINT]..."));
    }
    let faults = Arc::new(Faults::new(paths[0].clone()));
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    let mount =
        |pair: &[PathBuf]| spawn_mount(Disk::new(pair[0].clone(), faults.clone())?, &pair[1], &config);
    let sessions: Vec<_> = paths[1..].chunks(2).map(mount).collect::<io::Result<_>>()?;
    sessions.into_iter().try_for_each(BackgroundSession::join)
}
