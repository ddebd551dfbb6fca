//! A member's buckets: filing shards in them, and noticing when somebody else changes one.
//!
//! - A bucket's name is durable before anything is moved there, so a crash leaves each shard loose or filed.
//! - Filing never replaces a file. Of a shard that is both loose and filed, the loose one goes if they are the same.
//! - A bucket that cannot be used does not take its member with it.
//! - A bucket's time stamp is remembered from when its contents were last known, and follows our own changes.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};

use parking_lot::Mutex;

use super::install::exists;
use super::{Handle, Installer, Names};
use crate::format::{BUCKETS_DIR, Bucket, FileName, MAX_SEGMENT_BYTES};
use crate::member::disk::{Access, Dir};
use crate::member::retry::{self, is_absent, is_confined, uninterrupted};
use crate::member::survey::{self, open_subdirectory};
use crate::member::workers::note_progress;

/// The lock is never held across I/O.
#[derive(Default)]
pub struct Buckets(Mutex<Stamps>);

#[derive(Default)]
struct Stamps {
    known: BTreeMap<Bucket, i128>,
    /// Where the round of checks has got to.
    last_checked: Option<Bucket>,
    /// Of the directory that holds the buckets, when that was last looked at.
    parent: Option<i128>,
    /// Loose shards that differ from the filed ones. They stay until their segment goes.
    unlike_twins: BTreeSet<FileName>,
}

/// `None` if the directory is not there.
fn stamp_of(dir: &dyn Dir, path: &str) -> io::Result<Option<i128>> {
    open_subdirectory(dir, path)?.map(|opened| Ok(uninterrupted(|| opened.stat())?.changed)).transpose()
}

impl Buckets {
    /// Makes a bucket durably. The member must have all its shards in that range.
    pub fn create(&self, installer: Installer<'_>, bucket: Bucket) -> io::Result<()> {
        // The bucket stands for the loose shards too, so their names must outlast it.
        installer.confirm(FileName::Label)?;
        installer.change_names(|dir, _| match dir.create_dir(BUCKETS_DIR) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            created => created,
        })?;
        installer.change_names(|dir, names| {
            dir.create_dir(&bucket.to_string()).map(|()| names.add(FileName::Bucket(bucket)))
        })?;
        let stamp = installer.handle.call(|dir| stamp_of(dir, &bucket.to_string()))?;
        self.0.lock().known.extend(stamp.map(|stamp| (bucket, stamp)));
        Ok(())
    }

    /// Moves loose shards into a bucket, and returns how many it moved.
    pub fn file(&self, installer: Installer<'_>, bucket: Bucket, shards: &[FileName]) -> io::Result<usize> {
        // The call that made the bucket may have failed, or been killed, before this.
        installer.handle.call(|dir| {
            dir.sync()?;
            open_subdirectory(dir, BUCKETS_DIR)?.map_or(Ok(()), |opened| opened.sync())
        })?;
        let mut moved = Vec::new();
        for &name in shards {
            installer.handle.close_reader(name);
            let path = bucket.path_of(name);
            let is_twin = installer.handle.call(|dir| exists(dir, &path))?;
            if is_twin && !self.is_exact_twin(installer.handle, name, &path)? {
                continue;
            }
            let is_moved = installer.change_names(|dir, names| {
                if !names.has(name) || !names.has(FileName::Bucket(bucket)) {
                    return Ok(false);
                }
                let (text, remove) = (name.to_string(), || names.remove(name));
                if is_twin && exists(dir, &path)? {
                    return dir.remove(&text).map(|()| remove()).map(|()| true);
                }
                self.change(dir, bucket, || dir.rename(&text, &path).map(|()| remove())).map(|_| true)
            })?;
            moved.extend(is_moved.then_some(name));
            note_progress();
        }
        moved.last().map_or(Ok(()), |&name| installer.confirm(name))?;
        Ok(moved.len())
    }

    /// Whether a loose shard has the same bytes as the filed one, which is then made durable. They come from copying
    /// a backup over a member.
    fn is_exact_twin(&self, handle: &Handle, name: FileName, path: &str) -> io::Result<bool> {
        if self.0.lock().unlike_twins.contains(&name) {
            return Ok(false);
        }
        let read = |path: &str| {
            handle.call(|dir| retry::read_file(dir, path, Access::Buffered, MAX_SEGMENT_BYTES as usize))
        };
        let are_alike = match read(&name.to_string()).and_then(|loose| Ok(loose == read(path)?)) {
            Err(error) if is_confined(&error) => false,
            are_alike => are_alike?,
        };
        if are_alike {
            handle.call(|dir| {
                dir.open_for_writing(path, Access::Buffered)?.sync_all()?;
                open_subdirectory(dir, &path[..path.rfind('/').unwrap_or(0)])?
                    .map_or(Ok(()), |opened| opened.sync())
            })?;
        } else {
            self.0.lock().unlike_twins.insert(name);
        }
        note_progress();
        Ok(are_alike)
    }

    /// If the shard `name` is filed where we can get at it, renames the loose file `from` over it. Returns whether
    /// it did.
    pub fn replace(&self, dir: &dyn Dir, names: &Names, from: &str, name: FileName) -> io::Result<bool> {
        for bucket in names.buckets_for(name) {
            let path = bucket.path_of(name);
            match exists(dir, &path) {
                Ok(true) => return self.change(dir, bucket, || dir.rename(from, &path)).map(|_| true),
                Err(error) if !is_confined(&error) => return Err(error),
                _ => {}
            }
        }
        Ok(false)
    }

    /// Removes a shard if it is filed, and its bucket with the last one.
    pub fn remove_shard(&self, dir: &dyn Dir, names: &Names, name: FileName) -> io::Result<()> {
        self.0.lock().unlike_twins.remove(&name);
        for bucket in names.buckets_for(name) {
            match self.change(dir, bucket, || dir.remove(&bucket.path_of(name))) {
                Err(error) if is_absent(&error) => {}
                // The walk reports such a bucket.
                Err(error) if is_confined(&error) && !self.is_watched(bucket) => {
                    log::debug!("{name} is left in {bucket}: {error}");
                }
                // If somebody else has emptied it, the bucket is the only sign that shards are missing.
                Ok(false) => {}
                removed => removed.and_then(|_| self.remove_if_empty(dir, names, bucket))?,
            }
        }
        Ok(())
    }

    pub fn remove_if_empty(&self, dir: &dyn Dir, names: &Names, bucket: Bucket) -> io::Result<()> {
        match dir.remove_dir(&bucket.to_string()) {
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty || is_absent(&error) => Ok(()),
            removed => removed.map(|()| {
                names.remove(FileName::Bucket(bucket));
                self.0.lock().known.remove(&bucket);
            }),
        }
    }

    /// Runs a change of our own. Returns whether the bucket's contents were known before it, and so still are.
    fn change(
        &self,
        dir: &dyn Dir,
        bucket: Bucket,
        change: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<bool> {
        let (path, known) = (bucket.to_string(), self.0.lock().known.get(&bucket).copied());
        let is_known = known.is_some() && stamp_of(dir, &path)? == known;
        change()?;
        // The change is made, and must not be repeated. A stamp that cannot be read shows as another's change.
        if is_known && let Ok(Some(stamp)) = stamp_of(dir, &path) {
            self.0.lock().known.insert(bucket, stamp);
        }
        Ok(is_known)
    }

    /// Lists a bucket for a caller who will act on what is missing, and so watches it from now on.
    pub fn list_and_watch(&self, handle: &Handle, bucket: Bucket) -> io::Result<Vec<FileName>> {
        self.0.lock().known.remove(&bucket);
        let stamp = handle.call(|dir| stamp_of(dir, &bucket.to_string()))?;
        let shards = handle.call(|dir| survey::list_bucket(dir, bucket))?;
        self.0.lock().known.extend(stamp.map(|stamp| (bucket, stamp)));
        Ok(shards)
    }

    pub fn is_watched(&self, bucket: Bucket) -> bool {
        self.0.lock().known.contains_key(&bucket)
    }

    /// Looks at the next `count` buckets in turn, and returns those that somebody else has changed.
    pub fn find_changed(&self, handle: &Handle, count: usize) -> io::Result<Vec<Bucket>> {
        let next: Vec<_> = {
            let mut stamps = self.0.lock();
            let (done, due): (Vec<_>, Vec<_>) =
                stamps.known.keys().partition(|&&bucket| Some(bucket) <= stamps.last_checked);
            let next: Vec<Bucket> = due.into_iter().chain(done).take(count).collect();
            stamps.last_checked = next.last().copied();
            next
        };
        let mut changed = Vec::new();
        for bucket in next {
            let stamp = match handle.call(|dir| stamp_of(dir, &bucket.to_string())) {
                Err(error) if is_confined(&error) => None,
                stamp => stamp?,
            };
            changed.extend(
                self.0.lock().known.get(&bucket).filter(|&&known| stamp != Some(known)).map(|_| bucket),
            );
            note_progress();
        }
        Ok(changed)
    }

    /// Whether a bucket may have been added or removed since this was last asked.
    pub fn take_change_of_names(&self, handle: &Handle) -> io::Result<bool> {
        let stamp = handle.call(|dir| stamp_of(dir, BUCKETS_DIR))?;
        Ok(std::mem::replace(&mut self.0.lock().parent, stamp) != stamp)
    }
}
