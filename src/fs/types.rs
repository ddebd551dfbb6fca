//! What callers pass to the filesystem and get back, and its limits.

use std::time::SystemTime;

use super::Kind;

/// The longest target of a symbolic link.
pub const MAX_TARGET_BYTES: usize = 4095;
/// The largest value of an extended attribute, and the longest list of their names that Linux can return.
pub const MAX_XATTR_BYTES: usize = 65536;
/// The most names that a file can have.
pub const MAX_LINKS: u32 = 65000;
/// The extended attribute that grants a program capabilities.
pub const CAPABILITIES_XATTR: &[u8] = b"security.capability";

/// An inode to be made.
#[derive(Clone, Copy, Debug)]
pub struct NewNode<'a> {
    pub kind: Kind,
    pub permissions: u16,
    /// Taken off the permissions, unless the directory has a default ACL.
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    /// For devices.
    pub rdev: u32,
    /// For symbolic links.
    pub target: &'a [u8],
}

impl NewNode<'_> {
    /// An inode with no umask, device number or target.
    pub fn new(kind: Kind, permissions: u16, uid: u32, gid: u32) -> Self {
        NewNode { kind, permissions, umask: 0, uid, gid, rdev: 0, target: &[] }
    }
}

/// The attributes to change. The change time is always updated.
#[derive(Clone, Copy, Debug, Default)]
pub struct AttrChange {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
    /// Only a kernel with a writeback cache gives it, since that keeps the time itself.
    pub ctime: Option<SystemTime>,
    pub set_id: SetId,
}

/// A time to set.
#[derive(Clone, Copy, Debug)]
pub enum NewTime {
    /// The same instant as the change time.
    Now,
    At(SystemTime),
}

/// What a change does to a file's set-user-ID and set-group-ID bits. It depends on the caller's privileges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SetId {
    #[default]
    Keep,
    Clear,
}

/// What a write does to a file's modification and change times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Times {
    Now,
    /// They stay. The kernel sends them apart from the data, and perhaps before it.
    SetByKernel,
}

/// When a read updates the access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Atime {
    /// If it is not after the last change, or is a day old.
    #[default]
    Relative,
    Never,
    Strict,
}

/// What a rename does about an entry that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// What setting an extended attribute expects to find.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Any,
    Create,
    Replace,
}

/// A mode of `fallocate`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allocate {
    /// The range reads as zeros afterwards.
    pub zero: bool,
    /// Fail unless the range could be written now.
    pub check_space: bool,
    /// The file grows to the end of the range.
    pub extend: bool,
}

/// What `df` reports, in bytes of file data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Usage {
    pub total_bytes: u64,
    /// How much more will fit, counting what the cleaner can reclaim.
    pub available_bytes: u64,
}
