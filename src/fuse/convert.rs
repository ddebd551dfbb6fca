//! Conversions between the kernel's types and the filesystem's.

use fuser::{FileAttr, FileType, INodeNo, Owner, RenameFlags, TimeOrNow};
use rustix::io::Errno;

use crate::fs::{Allocate, Attr, Kind, NewNode, NewTime, RenameMode, Result, SetId, XattrMode};

pub const BLOCK_BYTES: u32 = 4096;

/// With `may_lag`, the kernel may know the file to be longer.
pub fn file_attr(attr: &Attr, may_lag: bool) -> FileAttr {
    FileAttr {
        ino: INodeNo(attr.ino.0),
        size: attr.size,
        blocks: sectors(attr, may_lag),
        atime: attr.atime,
        mtime: attr.mtime,
        ctime: attr.ctime,
        crtime: attr.btime,
        kind: file_type(attr.kind),
        perm: attr.permissions,
        nlink: attr.links,
        uid: attr.uid,
        gid: attr.gid,
        rdev: attr.rdev,
        blksize: BLOCK_BYTES,
        flags: 0,
    }
}

/// A file that seems to be all hole may have pages that the kernel has not written back. `tar --sparse`
/// would store zeros for it unread, so it gets one sector.
fn sectors(attr: &Attr, may_lag: bool) -> u64 {
    attr.stored_bytes.div_ceil(512).max((attr.kind == Kind::File && (attr.size > 0 || may_lag)).into())
}

/// The answer to a lookup that lets the kernel remember that a name is not there.
pub fn absent() -> FileAttr {
    let never = std::time::UNIX_EPOCH;
    FileAttr {
        ino: INodeNo(0),
        size: 0,
        blocks: 0,
        atime: never,
        mtime: never,
        ctime: never,
        crtime: never,
        kind: FileType::RegularFile,
        perm: 0,
        nlink: 0,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 0,
        flags: 0,
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Fifo => FileType::NamedPipe,
        Kind::CharDevice => FileType::CharDevice,
        Kind::Directory => FileType::Directory,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::File => FileType::RegularFile,
        Kind::Symlink => FileType::Symlink,
        Kind::Socket => FileType::Socket,
    }
}

pub fn new_node(kind: Kind, mode: u32, umask: u32, owner: Owner) -> NewNode<'static> {
    NewNode { umask: umask as u16, ..NewNode::new(kind, mode as u16, owner.uid, owner.gid) }
}

pub fn new_time(time: TimeOrNow) -> NewTime {
    match time {
        TimeOrNow::Now => NewTime::Now,
        TimeOrNow::SpecificTime(time) => NewTime::At(time),
    }
}

pub fn set_id(is_cleared: bool) -> SetId {
    if is_cleared { SetId::Clear } else { SetId::Keep }
}

pub fn rename_mode(flags: RenameFlags) -> Result<RenameMode> {
    match flags.bits() {
        0 => Ok(RenameMode::Replace),
        libc::RENAME_NOREPLACE => Ok(RenameMode::NoReplace),
        libc::RENAME_EXCHANGE => Ok(RenameMode::Exchange),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn xattr_mode(flags: i32) -> Result<XattrMode> {
    match flags {
        0 => Ok(XattrMode::Any),
        libc::XATTR_CREATE => Ok(XattrMode::Create),
        libc::XATTR_REPLACE => Ok(XattrMode::Replace),
        _ => Err(Errno::INVAL.into()),
    }
}

pub fn allocate_mode(mode: i32) -> Result<Allocate> {
    let extend = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocate { zero: false, check_space: true, extend }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocate { zero: true, check_space: true, extend }),
        libc::FALLOC_FL_PUNCH_HOLE if !extend => Ok(Allocate { zero: true, check_space: false, extend }),
        // Not ENOSYS, which would turn off the other modes too.
        _ => Err(Errno::OPNOTSUPP.into()),
    }
}
