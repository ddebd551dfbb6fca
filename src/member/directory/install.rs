//! Writing, naming and removing a member's files, in the order that makes a crash harmless.

use std::io::{self, ErrorKind};

use super::{Buckets, Guard, Handle, Names};
use crate::format::FileName;
use crate::member::disk::{Access, Dir};
use crate::member::retry::{self, uninterrupted};
use crate::member::survey::open_subdirectory;

#[derive(Clone, Copy)]
pub struct Installer<'a> {
    pub handle: &'a Handle,
    pub guard: &'a Guard,
    pub buckets: &'a Buckets,
}

impl Installer<'_> {
    /// Writes and syncs a temporary, renames it, and syncs the name.
    pub fn install(self, name: FileName, parts: &[&[u8]], access: Access) -> io::Result<()> {
        rewriting(|| self.try_install(name, parts, access))
    }

    fn try_install(self, name: FileName, parts: &[&[u8]], access: Access) -> io::Result<()> {
        let temporary = FileName::Temporary(self.handle.random(), name.segment());
        let from = temporary.to_string();
        let file = self.change_names(|dir, _| dir.create(&from, access))?;
        // If the process is killed after the rename, the next one takes the name to be durable. Where only a sync
        // of this file would make it so, the temporary name must be, so that a power cut leaves the file to adopt.
        let sync = || match self.handle.call(|dir| dir.honours_sync())? {
            true => uninterrupted(|| file.sync()),
            false => uninterrupted(|| file.sync_all()),
        };
        let written = retry::write_fully(&*file, parts, 0).and_then(|()| sync());
        drop(file);
        if let Err(error) = written.and_then(|()| self.rename(temporary, name)) {
            if let Err(also) = self.unlink(temporary) {
                log::debug!("{temporary} is left for the next sweep: {also}");
            }
            return Err(error);
        }
        self.confirm(name)
    }

    pub fn change_names<T>(self, change: impl FnMut(&dyn Dir, &Names) -> io::Result<T>) -> io::Result<T> {
        self.guard.change_names(self.handle, change)
    }

    /// `from` is loose. So is `to` afterwards, unless it takes the place of a shard that is filed.
    pub fn rename(self, from: FileName, to: FileName) -> io::Result<()> {
        self.handle.close_reader(from);
        self.change_names(|dir, names| {
            let text = from.to_string();
            if !self.buckets.replace(dir, names, &text, to)? {
                dir.rename(&text, &to.to_string())?;
                names.add(to);
            }
            names.remove(from);
            Ok(())
        })?;
        self.handle.close_reader(to);
        Ok(())
    }

    pub fn unlink(self, name: FileName) -> io::Result<()> {
        self.change_names(|dir, names| {
            if let FileName::Bucket(bucket) = name {
                return self.buckets.remove_if_empty(dir, names, bucket);
            }
            match dir.remove(&name.to_string()) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                removed => removed.map(|()| names.remove(name))?,
            }
            self.buckets.remove_shard(dir, names, name)
        })
    }

    /// Makes a new name durable, and checks that the directory is still the member's.
    pub fn confirm(self, name: FileName) -> io::Result<()> {
        self.sync_name(name)?;
        self.guard.verify(self.handle)
    }

    pub fn sync_contents(self, name: FileName) -> io::Result<()> {
        self.handle.call(|dir| dir.open_for_writing(&name.to_string(), Access::Buffered)?.sync())
    }

    /// Makes a file's name durable. Where syncing the directory may do nothing, a full sync of the file
    /// makes the filesystem beneath commit what led to the name, a new directory included.
    pub fn sync_name(self, name: FileName) -> io::Result<()> {
        let names = &self.handle.names;
        let is_synced = self.handle.call(|dir| {
            for bucket in names.buckets_for(name) {
                match open_subdirectory(dir, &bucket.to_string()) {
                    // The file is loose for that very reason.
                    Err(error) if retry::is_confined(&error) && names.has(name) => {}
                    opened => opened?.map_or(Ok(()), |opened| opened.sync())?,
                }
            }
            dir.sync()?;
            dir.honours_sync()
        })?;
        if is_synced {
            return Ok(());
        }
        match self.handle.call_on(name, |dir, path| dir.open_for_writing(path, Access::Buffered)?.sync_all())
        {
            // Another thread may have removed it. If another program did, `verify` will tell.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            synced => synced,
        }
    }
}

/// Repeats a whole write that failed. A failed sync may have discarded the bytes, so syncing again proves nothing.
pub fn rewriting(write: impl Fn() -> io::Result<()>) -> io::Result<()> {
    let is_worth_rewriting =
        |error: &io::Error| error.raw_os_error() == Some(libc::EIO) || retry::is_stale(error);
    let mut attempts = 1;
    loop {
        match write() {
            Err(error) if attempts < 3 && is_worth_rewriting(&error) => attempts += 1,
            result => return result,
        }
    }
}

pub fn exists(dir: &dyn Dir, path: &str) -> io::Result<bool> {
    match uninterrupted(|| dir.size_bytes(path)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        size => size.map(|_| true),
    }
}
