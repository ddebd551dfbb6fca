//! Replying to the kernel: how long it may cache an answer, and how an error becomes an errno.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fuser::{FileAttr, Generation, INodeNo, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyXattr};
use parking_lot::Mutex;

use super::{MountOptions, convert};
use crate::fs::{Attr, Error, Kind, Result};

/// Inode numbers are never reused, so every inode has the same generation.
pub const GENERATION: Generation = Generation(0);
/// Every change passes through the kernel, so what it has cached stays true.
const TTL: Duration = Duration::from_secs(24 * 60 * 60);
/// A program that retries must not flood the log.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Replies {
    /// How long the kernel may cache a name.
    ttl: Duration,
    has_writeback_cache: bool,
    /// When an I/O error was last logged.
    last_logged: Arc<Mutex<Option<Instant>>>,
}

impl Replies {
    pub fn new(options: &MountOptions) -> Replies {
        // Under `sync` or `dirsync` a change can take effect and then fail to commit. The kernel gets an error and
        // assumes that nothing changed, so it must not cache.
        let ttl = if options.sync || options.dirsync { Duration::ZERO } else { TTL };
        Replies { ttl, has_writeback_cache: options.writeback_cache, last_logged: Arc::default() }
    }

    pub fn file_attr(&self, attr: &Attr) -> FileAttr {
        convert::file_attr(attr, self.has_writeback_cache)
    }

    /// The one place where an error becomes a number, and so where its cause is logged.
    pub fn errno(&self, ino: INodeNo, error: &Error) -> fuser::Errno {
        if error.errno() == rustix::io::Errno::IO {
            let mut last_logged = self.last_logged.lock();
            if last_logged.is_none_or(|when| when.elapsed() >= LOG_INTERVAL) {
                *last_logged = Some(Instant::now());
                log::error!("a request for inode {} failed: {error}", ino.0);
            }
        }
        fuser::Errno::from_i32(error.errno().raw_os_error())
    }

    /// How long the kernel may cache these attributes.
    pub fn attr_ttl(&self, attr: &Attr) -> Duration {
        // A write can clear these bits, and its reply has no way to say so.
        let is_set_id =
            attr.kind == Kind::File && u32::from(attr.permissions) & (libc::S_ISUID | libc::S_ISGID) != 0;
        if is_set_id { Duration::ZERO } else { self.ttl }
    }

    pub fn offset(&self, reply: ReplyLseek, ino: INodeNo, found: Result<u64>) {
        match found {
            Ok(offset) => reply.offset(offset as i64),
            Err(error) => reply.error(self.errno(ino, &error)),
        }
    }

    pub fn attr(&self, reply: ReplyAttr, ino: INodeNo, attr: Result<Attr>) {
        match attr {
            Ok(attr) => reply.attr(&self.attr_ttl(&attr), &self.file_attr(&attr)),
            Err(error) => reply.error(self.errno(ino, &error)),
        }
    }

    pub fn empty(&self, reply: ReplyEmpty, ino: INodeNo, outcome: Result<()>) {
        match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(self.errno(ino, &error)),
        }
    }

    /// Replies with an inode that has been pinned for the kernel, or with the absence of one.
    pub fn entry(&self, reply: ReplyEntry, directory: INodeNo, pinned: Result<Option<Attr>>) {
        match pinned {
            Ok(Some(attr)) => {
                reply.entry_with_ttls(&self.attr_ttl(&attr), &self.ttl, &self.file_attr(&attr), GENERATION)
            }
            Ok(None) => reply.entry(&self.ttl, &convert::absent(), GENERATION),
            Err(error) => reply.error(self.errno(directory, &error)),
        }
    }

    /// Replies with the bytes, or with their length if `room_bytes` is zero.
    pub fn xattr(&self, reply: ReplyXattr, ino: INodeNo, room_bytes: u32, bytes: Result<impl AsRef<[u8]>>) {
        match bytes.as_ref().map(AsRef::as_ref) {
            Ok(bytes) if room_bytes == 0 => reply.size(bytes.len() as u32),
            Ok(bytes) if bytes.len() <= room_bytes as usize => reply.data(bytes),
            Ok(_) => reply.error(fuser::Errno::ERANGE),
            Err(error) => reply.error(self.errno(ino, error)),
        }
    }
}
