//! The contents of regular files: read, write, holes and `fallocate`.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::sync::Arc;

use rustix::io::Errno;

use super::activity::Activity;
use super::error::{corrupt, require, require_room};
use super::extents::{ExtentList, Extents};
use super::inodes::{Inodes, Locked, now};
use super::metadata::{Edit, Metadata};
use super::read_ahead::ReadAhead;
use super::remover::Remover;
use super::space::{ENTRY_BYTES, Space};
use super::xattrs::Xattrs;
use super::{Allocate, Ino, Kind, MAX_FILE_BYTES, Result, SetId, Times};
use crate::format::fs::Inode;
use crate::store;

pub struct Files {
    metadata: Arc<Metadata>,
    inodes: Arc<Inodes>,
    extents: Arc<Extents>,
    remover: Arc<Remover>,
    space: Arc<Space>,
    xattrs: Arc<Xattrs>,
    activity: Arc<Activity>,
    read_ahead: ReadAhead,
}

impl Files {
    pub(super) fn new(
        metadata: &Arc<Metadata>,
        inodes: &Arc<Inodes>,
        extents: &Arc<Extents>,
        remover: &Arc<Remover>,
        space: &Arc<Space>,
        xattrs: &Arc<Xattrs>,
        activity: &Arc<Activity>,
    ) -> Arc<Self> {
        Arc::new(Files {
            metadata: metadata.clone(),
            inodes: inodes.clone(),
            extents: extents.clone(),
            remover: remover.clone(),
            space: space.clone(),
            xattrs: xattrs.clone(),
            activity: activity.clone(),
            read_ahead: ReadAhead::new(metadata.store(), extents),
        })
    }

    /// Fills `out` from `offset` on, and returns the number of bytes read. That is short only at the end of the
    /// file.
    pub fn read(&self, ino: Ino, offset: u64, out: &mut [u8]) -> Result<usize> {
        self.activity.note_work(out.len());
        let mut stale = None;
        loop {
            let mut parts = ExtentList::new();
            let locked = self.inodes.lock_shared(ino);
            let inode = self.file(ino)?;
            let len = inode.size.saturating_sub(offset).min(out.len() as u64) as usize;
            let range = offset..offset + len as u64;
            self.extents.visit_data(&inode, &range, |part| {
                parts.push(part);
                Continue(())
            })?;
            self.read_ahead.note_read(&inode, &range, &parts);
            drop(locked);
            match self.read_parts(&parts, offset, &mut out[..len]) {
                // The bytes were overwritten or moved after we looked them up.
                Err(store::Error::Freed) if stale.as_ref() != Some(&parts) => stale = Some(parts),
                Err(store::Error::Freed) => return Err(corrupt(format_args!("an extent of {ino}")).into()),
                outcome => return Ok(outcome.map(|()| len)?),
            }
        }
    }

    fn read_parts(&self, parts: &ExtentList, offset: u64, out: &mut [u8]) -> store::Result<()> {
        let mut filled = 0;
        for part in parts {
            let (start, end) = ((part.start - offset) as usize, (part.end() - offset) as usize);
            out[filled.min(start)..start].fill(0);
            self.metadata.store().read(part.span, &mut out[start..end])?;
            filled = end;
        }
        out[filled..].fill(0);
        Ok(())
    }

    /// Writes all of `data` at `offset`, or nothing.
    pub fn write(&self, ino: Ino, offset: u64, data: &[u8], set_id: SetId) -> Result<()> {
        self.write_data(ino, offset, data, Some(set_id), Times::Now)
    }

    /// [`Self::write`], where with no `set_id` the file keeps all its privileges.
    pub(super) fn write_data(
        &self,
        ino: Ino,
        offset: u64,
        data: &[u8],
        set_id: Option<SetId>,
        times: Times,
    ) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let range = file_range(offset, data.len() as u64)?;
        let _room = self.space.admit(data.len() as u64, ENTRY_BYTES)?;
        let (_locked, mut inode) = lock_file(&self.inodes, &self.remover, ino)?;
        let displaced = self.extents.displaced(ino, range.clone(), inode.size)?;
        let mut edit = Edit::default();
        if let Some(set_id) = set_id {
            self.xattrs.drop_privileges(&mut edit, &mut inode, set_id)?;
        }
        inode.stored_bytes = inode.stored_bytes.saturating_sub(displaced.bytes()) + data.len() as u64;
        inode.size = inode.size.max(range.end);
        if times == Times::Now {
            inode.modified(now());
        }
        edit.save(&inode);
        self.extents.write(edit, ino, &displaced, data)?;
        self.activity.note_work(data.len());
        Ok(())
    }

    /// Does what `fallocate` asks. No space is set aside: every write goes to a new address anyway.
    pub fn allocate(&self, ino: Ino, offset: u64, len: u64, mode: Allocate, set_id: SetId) -> Result<()> {
        require(len > 0, Errno::INVAL)?;
        let range = file_range(offset, len)?;
        if mode.check_space {
            let mut hole_bytes = len;
            let _locked = self.inodes.lock_shared(ino);
            self.extents.visit_data(&self.file(ino)?, &range, |part| {
                hole_bytes = hole_bytes.saturating_sub(part.span.len.into());
                Continue(())
            })?;
            require_room(hole_bytes <= self.space.usage().available_bytes)?;
        }
        // A hole can cut an extent in two, which adds an entry to the index.
        require_room(!mode.zero || self.space.pays_for_an_entry(len) || self.space.has_spare_room())?;
        let (locked, mut inode) = lock_file(&self.inodes, &self.remover, ino)?;
        let mut edit = Edit::default();
        self.xattrs.drop_privileges(&mut edit, &mut inode, set_id)?;
        if mode.zero {
            let zeroed = range.start..range.end.min(inode.size);
            self.remover.discard(&mut edit, &mut inode, zeroed)?;
        }
        if mode.extend {
            inode.size = inode.size.max(range.end);
        }
        inode.modified(now());
        edit.save(&inode);
        self.metadata.apply(edit)?;
        drop(locked);
        if !inode.discarding.is_empty() {
            self.remover.finish_or_defer(ino);
        }
        Ok(())
    }

    /// The first offset from `offset` on that holds data. ENXIO if there is none.
    pub fn seek_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        let _locked = self.inodes.lock_shared(ino);
        let mut found = None;
        self.extents.visit_data(&self.file(ino)?, &(offset..u64::MAX), |part| {
            found = Some(part.start);
            Break(())
        })?;
        Ok(found.ok_or(Errno::NXIO)?)
    }

    /// The first offset from `offset` on that is in a hole or at the end. ENXIO if `offset` is past the data.
    pub fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.seek_empty_block(ino, offset, 1)
    }

    /// The same, where a hole is made of aligned blocks that hold no data at all.
    pub fn seek_empty_block(&self, ino: Ino, offset: u64, block_bytes: u64) -> Result<u64> {
        let _locked = self.inodes.lock_shared(ino);
        let inode = self.file(ino)?;
        require(offset < inode.size, Errno::NXIO)?;
        if inode.stored_bytes == inode.size && inode.discarding.is_empty() {
            return Ok(inode.size);
        }
        let mut block = offset - offset % block_bytes;
        self.extents.visit_data(&inode, &(block..u64::MAX), |part| {
            if part.start >= block + block_bytes {
                return Break(());
            }
            block = part.end().next_multiple_of(block_bytes);
            Continue(())
        })?;
        Ok(block.clamp(offset, inode.size))
    }

    fn file(&self, ino: Ino) -> Result<Inode> {
        let inode = self.inodes.get(ino)?;
        require_file(&inode)?;
        Ok(inode)
    }
}

/// Locks and reads a file whose data is to change. It first finishes any discarding, which would otherwise remove
/// the new extents too.
pub fn lock_file<'a>(inodes: &'a Inodes, remover: &Remover, ino: Ino) -> Result<(Locked<'a>, Inode)> {
    loop {
        let (locked, inode) = inodes.lock_and_get(ino)?;
        require_file(&inode)?;
        if inode.discarding.is_empty() {
            return Ok((locked, inode));
        }
        remover.continue_discarding(inode)?;
    }
}

fn require_file(inode: &Inode) -> Result<()> {
    require(inode.kind == Kind::File, if inode.is_directory() { Errno::ISDIR } else { Errno::INVAL })
}

fn file_range(offset: u64, len: u64) -> Result<Range<u64>> {
    Ok(offset..offset.checked_add(len).filter(|&end| end <= MAX_FILE_BYTES).ok_or(Errno::FBIG)?)
}
