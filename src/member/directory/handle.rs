//! Reaching a member's files, loose or filed. Descriptors are reopened when they go stale.

use std::io::{self, ErrorKind};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Interference, Names};
use crate::format::{FileName, Label};
use crate::member::disk::{Access, Dir, DirStat, File, Host};
use crate::member::retry::{self, is_absent, is_confined, uninterrupted};
use crate::member::survey::{self, Survey};

const MAX_OPEN_FILES: NonZeroUsize = NonZeroUsize::new(48).unwrap();

pub struct Handle {
    pub label: Label,
    /// As it was when it was opened.
    pub stat: DirStat,
    pub names: Names,
    host: Arc<dyn Host>,
    path: PathBuf,
    dir: Mutex<Arc<dyn Dir>>,
    readers: Mutex<LruCache<FileName, Arc<dyn File>>>,
}

impl Handle {
    pub fn new(host: Arc<dyn Host>, survey: &Survey, label: Label) -> io::Result<Self> {
        let (dir, stat) = survey.dir.clone().zip(survey.path_stat.directory).ok_or(Interference::Gone)?;
        let readers = Mutex::new(LruCache::new(MAX_OPEN_FILES));
        Ok(Self {
            label,
            stat,
            names: Names::new(&survey.files),
            host,
            path: survey.path.clone(),
            dir: Mutex::new(dir),
            readers,
        })
    }

    pub fn random(&self) -> u64 {
        self.host.random()
    }

    /// Runs `operation`, which must be safe to start over, until it gives a result that is not transient.
    pub fn call<T>(&self, mut operation: impl FnMut(&dyn Dir) -> io::Result<T>) -> io::Result<T> {
        let attempt = || {
            let dir = self.dir.lock().clone();
            operation(&*dir)
        };
        retry::with_retries(attempt, |error| {
            self.close_readers();
            // If the directory cannot be reopened, the next attempt fails and reports it.
            if retry::is_stale(error)
                && let Ok((fresh, _)) = self.find_by_path()
            {
                let _closed_outside_the_lock = std::mem::replace(&mut *self.dir.lock(), fresh);
            }
        })
    }

    /// Like `call`, with the path of a file. A filed one comes first, since hadafs never leaves a better one loose
    /// unless it cannot get at the bucket.
    pub fn call_on<T>(
        &self,
        name: FileName,
        mut operation: impl FnMut(&dyn Dir, &str) -> io::Result<T>,
    ) -> io::Result<T> {
        self.call(|dir| {
            let was_loose = self.names.has(name);
            let filed = || {
                self.names
                    .buckets_for(name)
                    .into_iter()
                    .map(|bucket| bucket.path_of(name))
                    .collect::<Vec<_>>()
            };
            let (mut paths, mut failure) = (filed(), io::Error::from(ErrorKind::NotFound));
            let loose_at = paths.len();
            paths.extend((was_loose || paths.is_empty()).then(|| name.to_string()));
            let mut at = 0;
            while let Some(path) = paths.get(at) {
                match operation(dir, path) {
                    // It may have been filed just now.
                    Err(error) if at == loose_at && is_absent(&error) => {
                        failure = error;
                        paths.extend(filed());
                    }
                    Err(error) if is_absent(&error) => {}
                    Err(error) if at < loose_at && was_loose && is_confined(&error) => {}
                    result => return result,
                }
                at += 1;
            }
            Err(failure)
        })
    }

    /// Opens the member's path anew. Fails unless it leads to the same directory, with the same label.
    pub fn find_by_path(&self) -> io::Result<(Arc<dyn Dir>, DirStat)> {
        let dir = match uninterrupted(|| self.host.open_dir(&self.path)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Err(Interference::Gone.into()),
            opened => opened?,
        };
        let stat = uninterrupted(|| dir.stat())?;
        match survey::read_label(&*dir)? {
            _ if !stat.is_same_directory(&self.stat) => Err(Interference::Gone.into()),
            Ok(label) if label == self.label => Ok((dir, stat)),
            Ok(_) => Err(Interference::Gone.into()),
            Err(reason) => Err(Interference::Unlabelled(reason).into()),
        }
    }

    pub fn with_file<T>(
        &self,
        name: FileName,
        access: Access,
        may_stay_open: impl Fn() -> bool,
        mut read: impl FnMut(&dyn File) -> io::Result<T>,
    ) -> io::Result<T> {
        self.call_on(name, |dir, path| {
            if let Some(file) = if access.bypasses_cache() { None } else { self.reader(name) } {
                return read(&*file);
            }
            let file = dir.open(path, access)?;
            if !access.bypasses_cache() && may_stay_open() {
                let _closed_outside_the_lock = self.readers.lock().push(name, file.clone());
            }
            read(&*file)
        })
    }

    /// Runs `read` on the files of this name that `with_file` passes over, until it gives something. A crash can bring
    /// back a deleted shard in a bucket, which then hides a newer one.
    pub fn with_twins<T>(
        &self,
        name: FileName,
        access: Access,
        mut read: impl FnMut(&dyn File) -> io::Result<Option<T>>,
    ) -> io::Result<Option<T>> {
        let filed = self.names.buckets_for(name).into_iter().map(|bucket| bucket.path_of(name));
        let paths: Vec<_> = filed.chain(self.names.has(name).then(|| name.to_string())).collect();
        self.call(|dir| {
            for path in paths.iter().skip(1) {
                match dir.open(path, access).and_then(|file| read(&*file)) {
                    Err(error) if is_absent(&error) => {}
                    Ok(None) => {}
                    found => return found,
                }
            }
            Ok(None)
        })
    }

    /// The file, if it is open for reading.
    pub fn reader(&self, name: FileName) -> Option<Arc<dyn File>> {
        self.readers.lock().get(&name).cloned()
    }

    pub fn close_reader(&self, name: FileName) {
        let _closed_outside_the_lock = self.readers.lock().pop(&name);
    }

    pub fn close_readers(&self) {
        let _closed_outside_the_lock =
            std::mem::replace(&mut *self.readers.lock(), LruCache::new(MAX_OPEN_FILES));
    }
}
