//! The handlers of the kernel's requests, each one call on the filesystem.
//!
//! The kernel's writeback cache is off unless asked for, so ENOSPC reaches the writer; only mapped pages come later. Open
//! files need no state, since an inode lives as long as the kernel has a reference to it. So we decline CREATE,
//! FLUSH and, where that is safe, OPEN. The kernel then stops sending them, keeps its cached pages, and makes files
//! with MKNOD. It handles file locks itself.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::*;
use parking_lot::Mutex;

use super::caller::{is_in_group, is_root};
use super::convert::{self, BLOCK_BYTES, new_node, set_id};
use super::holes::{Holes, Sought};
use super::kernel::Kernel;
use super::listeners::Listeners;
use super::listing::Listings;
use super::policy::Policy;
use super::privileges::Privileges;
use super::replies::{GENERATION, Replies};
use super::{MountOptions, copying, features};
use crate::fs::{
    self, ACCESS_ACL, Atime, AttrChange, CAPABILITIES_XATTR, DirEntry, Fs, Ino, Kind, MAX_NAME_BYTES, NewNode,
};

/// The least that an entry takes in the reply to READDIR, and to READDIRPLUS.
const DIRENT_BYTES: usize = 32;
const DIRENT_PLUS_BYTES: usize = 160;

/// A larger read or write takes long enough for another thread to be worth waking.
const MAX_SHORT_BYTES: usize = 64 << 10;

pub struct Adapter {
    fs: Arc<Fs>,
    replies: Replies,
    policy: Policy,
    listings: Listings,
    privileges: Privileges,
    holes: Arc<Holes>,
    listeners: Listeners,
    /// At most one for each thread. A stack, so that the next read gets one that is in the CPU's cache.
    read_buffers: Mutex<Vec<Vec<u8>>>,
    needs_open: bool,
}

impl Adapter {
    pub fn new(
        fs: Arc<Fs>,
        holes: Arc<Holes>,
        listeners: Listeners,
        options: &MountOptions,
        kernel: Kernel,
    ) -> Adapter {
        Adapter {
            replies: Replies::new(options),
            policy: Policy::new(fs.clone(), options.clone()),
            listings: Listings::new(fs.clone()),
            privileges: Privileges::new(fs.clone(), kernel),
            holes,
            listeners,
            read_buffers: Mutex::default(),
            // Under `allow_root` the kernel lets everybody in, and fuser keeps other users out by refusing OPEN.
            needs_open: options.is_for_root_and_owner() || !kernel.can_skip_open(),
            fs,
        }
    }

    fn make(&self, request: &Request, reply: ReplyEntry, directory: INodeNo, name: &OsStr, node: NewNode) {
        let _turn = self.listeners.short(request);
        let node = self.privileges.without_forbidden_set_gid(request, directory, node);
        let made = self
            .policy
            .synced_names(node.and_then(|node| self.fs.names().create(Ino(directory.0), name, &node)));
        self.replies.entry(reply, directory, made.and_then(|attr| self.fs.pins().pin(attr.ino)).map(Some));
    }

    /// The next entries of an open directory.
    fn page(&self, ino: INodeNo, handle: FileHandle, offset: u64, limit: usize) -> fs::Result<Vec<DirEntry>> {
        let (entries, atime) = self.listings.page(Ino(ino.0), handle, offset, limit)?;
        self.policy.accessed(ino, if offset == 0 { atime } else { Atime::Never });
        Ok(entries)
    }
}

impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        features::negotiate(config, self.policy.has_writeback_cache())
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.listeners.short(request);
        self.replies.entry(reply, parent, self.fs.pins().pin_name(Ino(parent.0), name));
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.fs.pins().unpin(Ino(ino.0), lookups);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.listeners.short(request);
        self.replies.attr(reply, ino, self.fs.attributes().get(Ino(ino.0)));
    }

    fn statx(
        &self,
        request: &Request,
        ino: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let _turn = self.listeners.short(request);
        match self.fs.attributes().get(Ino(ino.0)) {
            Ok(attr) => reply.statx(
                &self.replies.attr_ttl(&attr),
                &StatxAttr { btime: Some(attr.btime), ..self.replies.file_attr(&attr).into() },
            ),
            Err(error) => reply.error(self.replies.errno(ino, &error)),
        }
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.listeners.short(request);
        let is_empty = mode.or(uid).or(gid).is_none() && size.is_none() && atime.or(mtime).is_none();
        // A kernel with a writeback cache sends a file's times between the removal and the change that follows it.
        let is_only_times = ctime.and(mtime).is_some() && mode.or(uid).or(gid).is_none() && size.is_none();
        let follows_removal = !is_only_times && self.privileges.take_capability_removal(request, ino);
        let clears_set_id = match is_empty
            .then(|| self.privileges.empty_change_clears_set_id(request, ino, follows_removal))
        {
            None => kill_suid_gid,
            Some(Ok(clears)) => clears,
            Some(Err(error)) => return reply.error(self.replies.errno(ino, &error)),
        };
        let change = AttrChange {
            permissions: mode.map(|mode| mode as u16),
            uid,
            gid,
            size,
            atime: atime.map(convert::new_time),
            mtime: mtime.map(convert::new_time),
            ctime,
            set_id: set_id(clears_set_id),
        };
        self.replies.attr(reply, ino, self.policy.synced(self.fs.attributes().set(Ino(ino.0), &change)));
    }

    fn readlink(&self, request: &Request, ino: INodeNo, reply: ReplyData) {
        let _turn = self.listeners.short(request);
        match self
            .fs
            .names()
            .read_link(Ino(ino.0))
            .inspect(|_| self.policy.accessed(ino, self.policy.atime(0)))
        {
            Ok(target) => reply.data(&target),
            Err(error) => reply.error(self.replies.errno(ino, &error)),
        }
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        match Kind::of_mode(mode) {
            Some(kind) => self.make(
                request,
                reply,
                parent,
                name,
                NewNode { rdev, ..new_node(kind, mode, umask, owner) },
            ),
            None => reply.error(Errno::EINVAL),
        }
    }

    fn mkdir(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.make(request, reply, parent, name, new_node(Kind::Directory, mode, umask, owner));
    }

    fn symlink(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = target.as_os_str().as_bytes();
        let node = NewNode { target, ..new_node(Kind::Symlink, 0o777, 0, owner) };
        self.make(request, reply, parent, name, node);
    }

    fn tmpfile(
        &self,
        request: &Request,
        parent: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let flags = FopenFlags::FOPEN_KEEP_CACHE;
        let node = self.privileges.without_forbidden_set_gid(
            request,
            parent,
            new_node(Kind::File, mode, umask, owner),
        );
        match node.and_then(|node| self.fs.names().create_unnamed(Ino(parent.0), &node)) {
            Ok(attr) => reply.created(
                &self.replies.attr_ttl(&attr),
                &self.replies.file_attr(&attr),
                GENERATION,
                FileHandle(0),
                flags,
            ),
            Err(error) => reply.error(self.replies.errno(parent, &error)),
        }
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let linked = self.policy.synced_names(self.fs.names().link(Ino(ino.0), Ino(parent.0), name));
        self.replies.entry(reply, parent, linked.and_then(|()| self.fs.pins().pin(Ino(ino.0))).map(Some));
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.listeners.short(request);
        self.replies.empty(
            reply,
            parent,
            self.policy.synced_names(self.fs.names().unlink(Ino(parent.0), name)),
        );
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.listeners.short(request);
        self.replies.empty(
            reply,
            parent,
            self.policy.synced_names(self.fs.names().remove_dir(Ino(parent.0), name)),
        );
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.listeners.short(request);
        let (from, to) = ((Ino(parent.0), name), (Ino(new_parent.0), new_name));
        let renamed = convert::rename_mode(flags).and_then(|mode| self.fs.names().rename(from, to, mode));
        self.replies.empty(reply, parent, self.policy.synced_names(renamed));
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // A caller can have many reads under way.
        let is_alone = size as usize <= MAX_SHORT_BYTES && !self.listeners.is_request_waiting();
        let _turn = if is_alone { self.listeners.short(request) } else { self.listeners.long() };
        let mut buffer = self.read_buffers.lock().pop().unwrap_or_default();
        buffer.resize(buffer.len().max(size as usize), 0);
        let read = self.fs.files().read(Ino(ino.0), offset, &mut buffer[..size as usize]);
        match read.inspect(|_| self.policy.accessed(ino, self.policy.atime(flags.0))) {
            Ok(len) => reply.data(&buffer[..len]),
            Err(error) => reply.error(self.replies.errno(ino, &error)),
        }
        self.read_buffers.lock().push(buffer);
    }

    fn write(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let is_writeback = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let is_short = data.len() <= MAX_SHORT_BYTES && !is_writeback;
        let _turn = if is_short { self.listeners.short(request) } else { self.listeners.long() };
        let written = if is_writeback {
            self.fs.writebacks().write(Ino(ino.0), offset, data, self.policy.writeback_times())
        } else {
            self.fs.files().write(
                Ino(ino.0),
                offset,
                data,
                set_id(flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID)),
            )
        };
        match written {
            Ok(()) => reply.written(data.len() as u32),
            Err(error) => reply.error(self.replies.errno(ino, &error)),
        }
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.listeners.long();
        match copying::copy(
            &self.fs,
            &self.policy,
            request,
            (Ino(from.0), from_offset),
            (Ino(to.0), to_offset),
            len,
        ) {
            Ok(len) => reply.written(len as u32),
            Err(error) => reply.error(self.replies.errno(from, &error)),
        }
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.listeners.long();
        self.replies.empty(reply, ino, self.fs.sync());
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.listeners.long();
        self.replies.empty(reply, ino, self.fs.sync());
    }

    fn syncfs(&self, _: &Request, ino: INodeNo, reply: ReplyEmpty) {
        let _turn = self.listeners.long();
        self.replies.empty(reply, ino, self.fs.sync());
    }

    fn fallocate(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let allocated = convert::allocate_mode(mode).and_then(|mode| {
            self.fs.files().allocate(Ino(ino.0), offset, len, mode, set_id(!is_root(request)))
        });
        self.replies.empty(reply, ino, self.policy.synced(allocated));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let sought = match whence {
            libc::SEEK_DATA => Sought::Data,
            libc::SEEK_HOLE => Sought::Hole,
            _ => return reply.error(Errno::EINVAL),
        };
        let replies = self.replies.clone();
        // A negative offset becomes one past any end, and gets ENXIO as it should.
        self.holes.seek(Ino(ino.0), offset as u64, sought, move |found| replies.offset(reply, ino, found));
    }

    fn opendir(&self, request: &Request, _: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let _turn = self.listeners.short(request);
        reply.opened(self.listings.open(self.policy.atime(flags.0)), FopenFlags::empty());
    }

    fn readdir(&self, _: &Request, ino: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let entries = match self.page(ino, handle, offset, reply.remaining_capacity() / DIRENT_BYTES) {
            Ok(entries) => entries,
            Err(error) => return reply.error(self.replies.errno(ino, &error)),
        };
        for entry in entries {
            if reply.add(
                INodeNo(entry.ino.0),
                entry.position.next().0,
                convert::file_type(entry.kind),
                entry.name,
            ) {
                break;
            }
        }
        reply.ok();
    }

    fn readdirplus(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.listeners.short(request);
        let entries = self.page(ino, handle, offset, reply.remaining_capacity() / DIRENT_PLUS_BYTES);
        match entries
            .and_then(|entries| self.listings.fill_plus(&self.replies, &mut reply, Ino(ino.0), &entries))
        {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(self.replies.errno(ino, &error)),
        }
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.close(handle);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let usage = self.fs.space().usage();
        let [total, free] =
            [usage.total_bytes, usage.available_bytes].map(|bytes| bytes / u64::from(BLOCK_BYTES));
        // There is no limit on inodes, which is reported as zero in all and zero free.
        reply.statfs(total, free, free, 0, 0, BLOCK_BYTES, MAX_NAME_BYTES as u32, BLOCK_BYTES);
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let set = || {
            // Like chmod, an ACL set by somebody outside the file's group clears its set-group-ID bit.
            let is_outsider = name.as_bytes() == ACCESS_ACL
                && !is_root(request)
                && !is_in_group(request, self.fs.attributes().get(Ino(ino.0))?.gid);
            self.fs.xattrs().set(Ino(ino.0), name, value, convert::xattr_mode(flags)?, set_id(is_outsider))
        };
        self.replies.empty(reply, ino, self.policy.synced(set()));
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let _turn = self.listeners.short(request);
        self.replies.xattr(reply, ino, size, self.fs.xattrs().get(Ino(ino.0), name));
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let list: fs::Result<Vec<u8>> = self.fs.xattrs().list(Ino(ino.0)).map(|names| {
            let names = names.iter().map(|name| name.as_bytes());
            let visible = names.filter(|name| is_root(request) || !name.starts_with(b"trusted."));
            visible.flat_map(|name| name.iter().copied().chain([0])).collect()
        });
        self.replies.xattr(reply, ino, size, list);
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        if name.as_bytes() == CAPABILITIES_XATTR {
            self.privileges.note_capability_removal(request, ino);
        }
        self.replies.empty(reply, ino, self.policy.synced(self.fs.xattrs().remove(Ino(ino.0), name)));
    }

    fn open(&self, request: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.listeners.short(request);
        if self.needs_open {
            reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE);
        } else {
            reply.error(Errno::ENOSYS);
        }
    }

    // The rest are declined on purpose. The defaults would say the same, but log a warning.

    fn create(
        &self,
        _: &Request,
        _: INodeNo,
        _: &OsStr,
        _: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        reply.error(Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        reply.error(Errno::ENOSYS);
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }

    fn poll(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: PollNotifier,
        _: PollEvents,
        _: PollFlags,
        reply: ReplyPoll,
    ) {
        reply.error(Errno::ENOSYS);
    }
}
