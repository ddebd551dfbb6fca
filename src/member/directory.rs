//! An open member directory: whole, durable file operations that notice interference.
//!
//! - A file other than a journal gets its name only once its contents are durable.
//! - A write succeeds only if the label is still at the member's path afterwards. Descriptors alone prove
//!   nothing, since they outlive `rm -rf`.
//!
//! Every call but `try_read` can hang with its filesystem, closing files included, so they run on the
//! member's queue.

mod ballast;
mod buckets;
mod conversion;
mod guard;
mod handle;
mod install;
mod journal;
mod names;
mod stock;
#[cfg(test)]
mod tests;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use super::Buffer;
use super::disk::{Access, DirStat, File, Host};
use super::retry::{self, is_absent};
use super::survey::{self, Survey};
use super::workers::note_progress;
use crate::format::{BUCKETS_DIR, Bucket, FileName, Label, NoLabel};
use ballast::Ballast;
use buckets::Buckets;
use conversion::Conversion;
use guard::Guard;
use handle::Handle;
use install::Installer;
use journal::Appender;
pub use journal::Superseded;
use names::Names;
pub use stock::BallastRoom;

/// The directory is no longer as we left it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Interference {
    #[error("the directory is gone from its path")]
    Gone,
    #[error("{0}")]
    Unlabelled(NoLabel),
    #[error("another program is removing or adding its files")]
    Disturbed,
}

impl Interference {
    pub fn of(error: &io::Error) -> Option<Self> {
        error.get_ref()?.downcast_ref().copied()
    }
}

impl From<Interference> for io::Error {
    fn from(interference: Interference) -> Self {
        Self::other(interference)
    }
}

pub struct Directory {
    mount_point: PathBuf,
    is_label_durable: AtomicBool,
    handle: Handle,
    guard: Guard,
    buckets: Buckets,
    ballast: Ballast,
    journal: Appender,
    conversion: Conversion,
}

impl Directory {
    /// Opens what `survey` found as the member that `label` describes. Writes nothing.
    pub fn open(host: Arc<dyn Host>, survey: &Survey, label: Label) -> io::Result<Self> {
        let handle = Handle::new(host, survey, label)?;
        Ok(Self {
            mount_point: survey.path_stat.mount_point.clone(),
            is_label_durable: AtomicBool::new(false),
            guard: Guard::new(handle.stat),
            handle,
            buckets: Buckets::default(),
            ballast: Ballast::among(&survey.files),
            journal: Appender::default(),
            conversion: Conversion::new(survey.is_outdated && survey.label == Ok(label)),
        })
    }

    /// Every write starts here.
    fn installer(&self) -> io::Result<Installer<'_>> {
        let installer = Installer { handle: &self.handle, guard: &self.guard, buckets: &self.buckets };
        self.conversion.run_if_due(installer, &self.ballast).map(|()| installer)
    }

    /// For what adds no file, and so leaves an earlier release nothing to misread. Deleting may be the only way to
    /// make room for the new label.
    fn installer_even_if_full(&self) -> io::Result<Installer<'_>> {
        match self.installer() {
            Err(error) if retry::is_full(&error) => {
                Ok(Installer { handle: &self.handle, guard: &self.guard, buckets: &self.buckets })
            }
            installer => installer,
        }
    }

    /// Replaces a label of an earlier format version, as any write would first.
    pub fn convert(&self) -> io::Result<()> {
        self.installer().map(drop)
    }

    pub fn label(&self) -> Label {
        self.handle.label
    }

    /// As it was when it was opened.
    pub fn stat(&self) -> DirStat {
        self.handle.stat
    }

    pub fn mount_point(&self) -> &Path {
        &self.mount_point
    }

    /// Keeps other processes out. Fails with `WouldBlock` if one is in.
    pub fn lock(&self, exclusive: bool) -> io::Result<()> {
        self.guard.lock(&self.handle, exclusive)
    }

    /// Takes over the lock that `other` holds on the same directory.
    pub fn take_lock_from(&self, other: &Self) {
        self.guard.take_lock_from(&other.guard);
    }

    /// Refuses all further writes. It touches no file, so any thread may call it.
    pub fn fence(&self) {
        self.guard.fence();
    }

    /// Fences the directory, closes its files and gives up its lock. Reads still work.
    pub fn release(&self) {
        self.guard.fence();
        self.journal.close_if(|_| true);
        self.guard.unlock();
        self.handle.close_readers();
    }

    /// Checks that the label is at the member's path, and that nobody else is known to have changed the
    /// directory. A local filesystem answers from its cache.
    pub fn verify(&self) -> io::Result<()> {
        self.guard.verify(&self.handle)
    }

    /// Lists our files and buckets, and fails if they are not the ones that we left.
    pub fn audit(&self) -> io::Result<Vec<FileName>> {
        self.guard.audit(&self.handle)
    }

    /// What an audit should find, temporaries aside. It touches no file.
    pub fn known_files(&self) -> Vec<FileName> {
        self.handle.names.all()
    }

    /// Rises whenever the known files change.
    pub fn change_count(&self) -> u64 {
        self.handle.names.change_count()
    }

    /// The buckets that a file could be in. It touches no file.
    pub fn buckets_for(&self, name: FileName) -> Vec<Bucket> {
        self.handle.names.buckets_for(name)
    }

    /// The shards in a bucket, in order.
    pub fn list_bucket(&self, bucket: Bucket) -> io::Result<Vec<FileName>> {
        self.handle.call(|dir| survey::list_bucket(dir, bucket))
    }

    /// An audit, with the shards of every bucket too. In a large pool it takes an hour.
    pub fn list_everything(&self) -> io::Result<Vec<FileName>> {
        let top = self.audit()?;
        let mut files = top.clone();
        Bucket::all_in(&top)
            .try_for_each(|bucket| self.list_bucket(bucket).map(|shards| files.extend(shards)))?;
        files.sort_unstable();
        Ok(files)
    }

    /// Returns the shards in a bucket, and those of the `expected` ones that the member has nowhere. Of a bucket that
    /// the medium cannot list, each shard is looked for by name.
    pub fn check_bucket(
        &self,
        bucket: Bucket,
        expected: &[FileName],
    ) -> io::Result<(Vec<FileName>, Vec<FileName>)> {
        let (filed, mut missing) = match self.buckets.list_and_watch(&self.handle, bucket) {
            Err(error) if retry::is_bad_medium(&error) => Default::default(),
            listed => (listed?, Vec::new()),
        };
        // One that is not listed may be loose, or have been filed meanwhile.
        for &name in expected.iter().filter(|name| filed.binary_search(name).is_err()) {
            match self.handle.call_on(name, |dir, path| dir.size_bytes(path)) {
                Err(error) if is_absent(&error) || retry::is_bad_medium(&error) => missing.push(name),
                size => drop(size?),
            }
            note_progress();
        }
        // It may be the whole member that has gone.
        self.verify().map(|()| (filed, missing))
    }

    /// Whether a bucket could be listed when it was last checked, or is of our own making.
    pub fn is_watched(&self, bucket: Bucket) -> bool {
        self.buckets.is_watched(bucket)
    }

    /// Returns those of the next `count` buckets that somebody else has changed since they were checked. Fails if a
    /// bucket has been added or removed. A local filesystem answers from its cache.
    pub fn find_changed_buckets(&self, count: usize) -> io::Result<Vec<Bucket>> {
        if self.buckets.take_change_of_names(&self.handle)? {
            self.audit()?;
        }
        self.buckets.find_changed(&self.handle, count)
    }

    /// Moves loose shards into a bucket, and returns how many it moved. If the bucket is new, the member must have
    /// all its shards in that range.
    pub fn file(&self, bucket: Bucket, shards: &[FileName]) -> io::Result<usize> {
        let installer = self.installer()?;
        if !self.handle.names.has(FileName::Bucket(bucket)) {
            self.buckets.create(installer, bucket)?;
        }
        self.buckets.file(installer, bucket, shards)
    }

    pub fn free_bytes(&self) -> io::Result<u64> {
        self.handle.call(|dir| dir.free_bytes())
    }

    /// Runs `read` on the open file, starting over if the descriptor goes stale.
    pub fn with_file<T>(
        &self,
        name: FileName,
        access: Access,
        read: impl FnMut(&dyn File) -> io::Result<T>,
    ) -> io::Result<T> {
        self.handle.with_file(name, access, || !self.guard.is_fenced(), read)
    }

    /// Runs `read` on any other files of this name, until it gives something.
    pub fn with_twins<T>(
        &self,
        name: FileName,
        access: Access,
        read: impl FnMut(&dyn File) -> io::Result<Option<T>>,
    ) -> io::Result<Option<T>> {
        self.handle.with_twins(name, access, read)
    }

    pub fn close_reader(&self, name: FileName) {
        self.handle.close_reader(name);
    }

    /// Fills `buffer` if the file is open and its bytes are in the page cache, or get there within `patience`.
    pub fn try_read(&self, name: FileName, buffer: &mut [u8], offset: u64, patience: Duration) -> bool {
        self.handle.reader(name).is_some_and(|file| file.try_read_at(buffer, offset, patience))
    }

    /// Reads a file only so that the kernel caches it.
    pub fn read_through(&self, name: FileName) -> io::Result<()> {
        self.handle.call_on(name, |dir, path| {
            let (file, mut scratch, mut offset) =
                (dir.open(path, Access::Buffered)?, Buffer::new(256 << 10), 0);
            while retry::read_fully(&*file, &mut scratch, offset)? == scratch.len() {
                offset += scratch.len() as u64;
                note_progress();
            }
            Ok(())
        })
    }

    /// Reads a file, or its first `limit_bytes`.
    pub fn read_file(&self, name: FileName, access: Access, limit_bytes: usize) -> io::Result<Vec<u8>> {
        self.handle.call_on(name, |dir, path| retry::read_file(dir, path, access, limit_bytes))
    }

    /// Durably creates or replaces a file, all at once.
    pub fn install(&self, name: FileName, parts: &[&[u8]], access: Access) -> io::Result<()> {
        self.installer()?.install(name, parts, access)
    }

    /// Like `install`, for a file that mounting or deleting depends on. It may use the ballast.
    pub fn install_vital(&self, name: FileName, parts: &[&[u8]]) -> io::Result<()> {
        // Whoever wrote the label may have failed, or been killed, before its name was durable. Where directory
        // syncs work, the one for this file sees to that.
        if !self.is_label_durable.load(Relaxed) {
            if !self.handle.call(|dir| dir.honours_sync())? {
                self.installer()?.sync_name(FileName::Label)?;
            }
            self.is_label_durable.store(true, Relaxed);
        }
        self.ballast
            .write_vital(self.installer()?, name, parts, || self.install(name, parts, Access::Buffered))
    }

    /// Durably writes to a journal file, which offset 0 creates. After an error the file must be given up.
    pub fn append(&self, name: FileName, offset: u64, parts: &[&[u8]]) -> io::Result<()> {
        self.journal.append(self.installer()?, &self.ballast, name, offset, parts)
    }

    /// Durably gives a temporary that was left behind its final name, replacing any file there.
    pub fn adopt(&self, temporary: FileName, name: FileName) -> io::Result<()> {
        let installer = self.installer()?;
        installer.sync_contents(temporary)?;
        installer.rename(temporary, name)?;
        installer.confirm(name)
    }

    /// Makes durable a file that another process wrote.
    pub fn sync_file(&self, name: FileName) -> io::Result<()> {
        let installer = self.installer_even_if_full()?;
        installer.sync_contents(name)?;
        installer.sync_name(name)
    }

    /// Makes durable the names that another process, or a write that failed, left here.
    pub fn sync_names(&self) -> io::Result<()> {
        self.installer_even_if_full()?.confirm(FileName::Label)
    }

    /// Removes a file if it is there, or a bucket if it is empty. A crash may bring it back.
    pub fn remove(&self, name: FileName) -> io::Result<()> {
        // NFS keeps an open file, and its space, under another name.
        self.handle.close_reader(name);
        self.journal.close_if(|open| open == name);
        let installer = self.installer_even_if_full()?;
        // A late append must not land in whatever a piece of ballast becomes next.
        let may_recycle = !self.journal.is_being_written(name) && self.buckets_for(name).is_empty();
        if may_recycle && self.ballast.recycle(installer, name)? {
            return Ok(());
        }
        installer.unlink(name)
    }

    /// Shows that the directory takes durable writes, or that it is merely full.
    pub fn probe(&self) -> io::Result<()> {
        let name = FileName::Temporary(self.handle.random(), None);
        // An attempt that failed may have left the file.
        match self.install(name, &[b"probe"], Access::Buffered) {
            Err(error) if !retry::is_full(&error) => Err(error),
            _ => self.remove(name),
        }
    }

    /// Says what the ballast must be able to hold: each root, the whole index, and one short shard. It
    /// writes nothing.
    pub fn plan_ballast(&self, root_bytes: u64, index_bytes: u64, shard_bytes: u64) -> io::Result<()> {
        self.ballast.plan(&self.handle, root_bytes, index_bytes, shard_bytes)
    }

    /// Brings the ballast into line with its plan if the member has room. It writes nothing once it is.
    pub fn keep_ballast(&self, has_room: bool) -> io::Result<()> {
        self.ballast.restock(self.installer()?, has_room)
    }

    /// Deletes what is left of a member once its other files are gone: its ballast, and last its label.
    pub fn dissolve(&self) -> io::Result<()> {
        let installer = self.installer_even_if_full()?;
        self.ballast.discard(installer)?;
        match installer.change_names(|dir, _| dir.remove_dir(BUCKETS_DIR)) {
            Err(error) if !is_absent(&error) && error.kind() != io::ErrorKind::DirectoryNotEmpty => {
                Err(error)
            }
            _ => installer.unlink(FileName::Label),
        }
    }

    /// It touches no file, and knows nothing until the ballast has been planned, kept or needed.
    pub fn ballast_room(&self) -> BallastRoom {
        self.ballast.room()
    }

    /// Whether a write has needed the ballast since this was last asked.
    pub(super) fn take_ballast_use(&self) -> bool {
        self.ballast.take_use()
    }
}
