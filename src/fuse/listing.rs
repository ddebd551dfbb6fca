//! Open directories, and the pages of their listings.
//!
//! The offset that the kernel hands back is the position to resume at. A listing ends at the entries that
//! existed when it began, so that a program which makes a file for each one it reads comes to an end.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::{FileHandle, INodeNo, ReplyDirectoryPlus};
use parking_lot::Mutex;
use rustix::io::Errno;

use super::replies::{GENERATION, Replies};
use crate::fs::{Atime, Attr, DirEntry, Fs, Ino, Kind, Position, Result};

#[derive(Clone, Copy)]
struct Listing {
    end: Option<Position>,
    atime: Atime,
}

pub struct Listings {
    fs: Arc<Fs>,
    handles: AtomicU64,
    open: Mutex<HashMap<FileHandle, Listing>>,
}

impl Listings {
    pub fn new(fs: Arc<Fs>) -> Listings {
        Listings { fs, handles: AtomicU64::new(0), open: Mutex::default() }
    }

    pub fn open(&self, atime: Atime) -> FileHandle {
        let handle = FileHandle(self.handles.fetch_add(1, Ordering::Relaxed));
        self.open.lock().insert(handle, Listing { end: None, atime });
        handle
    }

    pub fn close(&self, handle: FileHandle) {
        self.open.lock().remove(&handle);
    }

    /// About `limit` entries from `offset` on, `.` and `..` first, and the listing's rule for access times.
    pub fn page(
        &self,
        directory: Ino,
        handle: FileHandle,
        offset: u64,
        limit: usize,
    ) -> Result<(Vec<DirEntry>, Atime)> {
        let listing = *self.open.lock().get(&handle).ok_or(Errno::BADF)?;
        let end = match listing.end {
            Some(end) if offset > 0 => end,
            _ => self.fs.directories().positions(directory)?.end,
        };
        self.open.lock().insert(handle, Listing { end: Some(end), ..listing });
        let mut entries = Vec::new();
        for (position, name) in (0..).zip([".", ".."]).filter(|&(position, _)| position >= offset) {
            let ino = self.fs.directories().lookup(directory, OsStr::new(name))?.ok_or(Errno::NOENT)?;
            entries.push(DirEntry {
                name: name.into(),
                ino,
                kind: Kind::Directory,
                position: Position(position),
            });
        }
        entries.append(&mut self.fs.directories().read_dir(directory, Position(offset)..end, limit)?);
        Ok((entries, listing.atime))
    }

    /// Adds the entries that fit to a reply, and pins each. An error after the first entry only ends the reply,
    /// and the next request reports it.
    pub fn fill_plus(
        &self,
        replies: &Replies,
        reply: &mut ReplyDirectoryPlus,
        directory: Ino,
        entries: &[DirEntry],
    ) -> Result<()> {
        for (added, entry) in entries.iter().enumerate() {
            // The kernel takes no reference to "." and "..", and ignores their attributes.
            let is_pinned = entry.position >= Position::FIRST;
            let attr = match if is_pinned {
                self.fs.pins().pin(entry.ino)
            } else {
                self.fs.attributes().get(directory)
            } {
                Ok(attr) => Attr { ino: entry.ino, ..attr },
                Err(_) if added > 0 => break,
                Err(error) => return Err(error),
            };
            let (ttl, next) = (replies.attr_ttl(&attr), entry.position.next().0);
            if reply.add(INodeNo(entry.ino.0), next, &entry.name, &ttl, &replies.file_attr(&attr), GENERATION)
            {
                self.fs.pins().unpin(entry.ino, is_pinned.into());
                break;
            }
        }
        Ok(())
    }
}
