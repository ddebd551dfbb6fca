//! The attributes that `stat` shows: mode, owner, size and times.

use std::sync::Arc;

use rustix::io::Errno;

use super::activity::Activity;
use super::error::require;
use super::files::lock_file;
use super::inodes::{Inodes, now};
use super::metadata::{Edit, Metadata};
use super::remover::Remover;
use super::space::Space;
use super::writebacks::Writebacks;
use super::xattrs::Xattrs;
use super::{Atime, Attr, AttrChange, Ino, MAX_FILE_BYTES, NewTime, Result, SetId};
use crate::format::fs::Inode;

const SECONDS_PER_DAY: i128 = 24 * 60 * 60;

pub struct Attributes {
    metadata: Arc<Metadata>,
    inodes: Arc<Inodes>,
    remover: Arc<Remover>,
    space: Arc<Space>,
    xattrs: Arc<Xattrs>,
    writebacks: Arc<Writebacks>,
    activity: Arc<Activity>,
}

impl Attributes {
    pub(super) fn new(
        metadata: &Arc<Metadata>,
        inodes: &Arc<Inodes>,
        remover: &Arc<Remover>,
        space: &Arc<Space>,
        xattrs: &Arc<Xattrs>,
        writebacks: &Arc<Writebacks>,
        activity: &Arc<Activity>,
    ) -> Arc<Self> {
        Arc::new(Attributes {
            metadata: metadata.clone(),
            inodes: inodes.clone(),
            remover: remover.clone(),
            space: space.clone(),
            xattrs: xattrs.clone(),
            writebacks: writebacks.clone(),
            activity: activity.clone(),
        })
    }

    /// The attributes of an inode.
    pub fn get(&self, ino: Ino) -> Result<Attr> {
        Ok(self.inodes.get(ino)?.attr())
    }

    /// Changes attributes, and truncates or extends. Works in a full pool.
    pub fn set(&self, ino: Ino, change: &AttrChange) -> Result<Attr> {
        require(change.size.is_none_or(|size| size <= MAX_FILE_BYTES), Errno::FBIG)?;
        self.activity.note_work(0);
        let (locked, mut inode) = if change.size.is_some() {
            lock_file(&self.inodes, &self.remover, ino)?
        } else {
            self.inodes.lock_and_get(ino)?
        };
        let now = now();
        let mut edit = Edit::default();
        if change.size.is_some()
            || change.uid.is_some()
            || change.gid.is_some()
            || change.set_id == SetId::Clear
        {
            self.xattrs.drop_privileges(&mut edit, &mut inode, change.set_id)?;
        }
        if let Some(size) = change.size {
            let cut_off = size..inode.size;
            self.remover.discard(&mut edit, &mut inode, cut_off)?;
            inode.size = size;
            inode.mtime = now;
        }
        if let Some(permissions) = change.permissions {
            inode.permissions = permissions & 0o7777;
            self.xattrs.fit_acl_to_mode(&mut edit, &inode)?;
        }
        let resolve = |time| match time {
            NewTime::Now => now,
            NewTime::At(time) => time.into(),
        };
        inode.uid = change.uid.unwrap_or(inode.uid);
        inode.gid = change.gid.unwrap_or(inode.gid);
        inode.atime = change.atime.map_or(inode.atime, resolve);
        inode.mtime = change.mtime.map_or(inode.mtime, resolve);
        inode.ctime = change.ctime.map_or(now, Into::into);
        edit.save(&inode);
        self.metadata.apply(edit)?;
        if change.size == Some(0) {
            self.writebacks.forget_refused(ino);
        }
        drop(locked);
        if !inode.discarding.is_empty() {
            self.remover.finish_or_defer(ino);
            // The kernel caches the reply, so it should count the bytes that the later steps freed.
            inode = self.inodes.get(ino).unwrap_or(inode);
        }
        Ok(inode.attr())
    }

    /// Updates the access time of an inode that was read, if `policy` calls for that.
    pub fn accessed(&self, ino: Ino, policy: Atime) -> Result<()> {
        if policy == Atime::Never || self.metadata.is_read_only() || self.metadata.store().is_unchanged_half()
        {
            return Ok(());
        }
        let (inode, time) = (self.inodes.get(ino)?, now());
        let is_stale =
            inode.atime <= inode.mtime.max(inode.ctime) || time.seconds_since(inode.atime) >= SECONDS_PER_DAY;
        // A file dated in the future is always stale. Update it at most once a second.
        let is_repeat = inode.atime > inode.ctime && time.seconds_since(inode.atime) == 0;
        if policy == Atime::Relative && (!is_stale || is_repeat) {
            return Ok(());
        }
        // Skip the update if it would make the reader wait for space or for a checkpoint.
        if !self.space.has_spare_room() || !self.metadata.index().has_room() {
            return Ok(());
        }
        let _locked = self.inodes.lock([ino]);
        Ok(self.inodes.save(&Inode { atime: now(), ..self.inodes.get(ino)? })?)
    }
}
