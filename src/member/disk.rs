//! Everything that hadafs asks of the storage beneath it.
//!
//! These are single system calls: they may be interrupted, fall short or hang, and nothing is durable until
//! a `sync` says so. `directory` adds the retries and the ordering.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

/// The machine's paths.
pub trait Host: Send + Sync {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn Dir>>;
    /// Creates the directory and any missing parents. It may exist already. It is durable at the latest
    /// when a name in it is.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    /// Where the filesystem is mounted that holds `path`, or would hold it if it were created.
    fn mount_point(&self, path: &Path) -> io::Result<PathBuf>;
    /// Unpredictable bits for ids.
    fn random(&self) -> u64;
}

/// An open directory. It keeps working after it is moved or its filesystem is detached. A name may be a relative
/// path, in which no symbolic link is followed.
pub trait Dir: Send + Sync {
    fn stat(&self) -> io::Result<DirStat>;
    /// Bytes that can still be written to the directory's filesystem.
    fn free_bytes(&self) -> io::Result<u64>;
    /// Passes on each entry as it is read, with `.` and `..` if the filesystem gives those.
    fn list(&self, visit: &mut dyn FnMut(&OsStr)) -> io::Result<()>;
    /// Fails with `NotADirectory` if anything else has the name.
    fn open_dir(&self, name: &str) -> io::Result<Arc<dyn Dir>>;
    /// Creates a directory, private to this user. It must not exist.
    fn create_dir(&self, name: &str) -> io::Result<()>;
    /// Fails with `DirectoryNotEmpty` unless it is.
    fn remove_dir(&self, name: &str) -> io::Result<()>;
    fn size_bytes(&self, name: &str) -> io::Result<u64>;
    /// How many names the file has.
    fn links(&self, name: &str) -> io::Result<u64>;
    /// Opens a regular file for reading.
    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Opens a regular file for writing, and leaves its contents as they are.
    fn open_for_writing(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Creates a file for writing, private to this user. It must not exist.
    fn create(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>>;
    /// Replaces `to` if it exists.
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    fn remove(&self, name: &str) -> io::Result<()>;
    /// Makes the directory's names durable, but not the files' contents, nor the names in its subdirectories.
    fn sync(&self) -> io::Result<()>;
    /// Whether `sync` is known to do that. Some filesystems report success and do nothing.
    fn honours_sync(&self) -> io::Result<bool>;
    /// Whether `rename` is known to replace a file that is open in one step. NFS and FUSE first move it to a
    /// hidden name, and CIFS refuses.
    fn replaces_open_files(&self) -> io::Result<bool> {
        self.honours_sync()
    }
    /// Locks a file until the result is dropped, or fails with `WouldBlock`.
    fn lock(&self, name: &str, exclusive: bool) -> io::Result<Box<dyn Lock>>;
}

/// An open file. It keeps working after it is removed.
pub trait File: Send + Sync {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    /// Fills the whole buffer if the bytes are in the page cache, or get there within `patience`. It never sleeps.
    fn try_read_at(&self, buffer: &mut [u8], offset: u64, patience: Duration) -> bool;
    fn write_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize>;
    /// Makes contents and length durable, but not the name. After a failure the unsynced bytes may be gone.
    fn sync(&self) -> io::Result<()>;
    /// Like `sync`, with all else that is recorded of the file. On a journaling filesystem that has its name.
    fn sync_all(&self) -> io::Result<()>;
}

/// A lock on a file, held until it is dropped.
pub trait Lock: Send + Sync {
    /// Fails if the lock may have been taken away, as a server does when a client is silent for too long.
    fn check(&self) -> io::Result<()>;
}

/// How a file will be used. It changes speed, never results.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Through the page cache, with the kernel's read-ahead.
    Buffered,
    /// Through the page cache, fetching only what is asked for.
    Random,
    /// Past the page cache where possible, fetching only what is asked for.
    Direct,
    /// Like `Direct`, and what is cached is dropped first: a filesystem may accept O_DIRECT and still answer
    /// from the cache, as btrfs does for compressed files and unaligned reads.
    Medium,
}

impl Access {
    pub fn bypasses_cache(self) -> bool {
        matches!(self, Self::Direct | Self::Medium)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirStat {
    pub device: u64,
    pub inode: u64,
    /// Changes when a name in the directory does, though two changes close in time may share a value.
    pub changed: i128,
}

impl DirStat {
    pub fn is_same_directory(&self, other: &Self) -> bool {
        (self.device, self.inode) == (other.device, other.inode)
    }
}
