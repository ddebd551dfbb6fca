//! The system calls of a simulated machine, and the errors that its faults put into them.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use super::medium::{FileId, Folder, allocated_bytes, parent_of};
use super::{Fault, IgnoredSync, Machine, SimHost};
use crate::member::disk::{Access, Dir, DirStat, File, Host, Lock};

const MIN_CALLS_BETWEEN_ERRORS: u32 = 40;

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Look,
    Open,
    Create,
    Change,
}

impl Machine {
    /// Fails as the disk's fault would have this call fail.
    fn admit(&mut self, path: &Path, call: Call) -> Result<(), Errno> {
        self.calls_since_error = self.calls_since_error.saturating_add(1);
        match self.disks.disk(path).fault {
            Some(Fault::Broken) => Err(Errno::IO),
            Some(Fault::ReadOnly) if matches!(call, Call::Create | Call::Change) => Err(Errno::ROFS),
            Some(Fault::Flaky)
                if self.calls_since_error > MIN_CALLS_BETWEEN_ERRORS && self.rng.u8(..16) == 0 =>
            {
                self.calls_since_error = 0;
                let kinds = if matches!(call, Call::Open | Call::Create) { 3 } else { 2 };
                Err([Errno::INTR, Errno::STALE, Errno::MFILE][self.rng.usize(..kinds)])
            }
            _ => Ok(()),
        }
    }

    fn note_change(&mut self) {
        self.changes += 1;
        if self.recording.is_some_and(|one_in| self.rng.u32(..one_in) == 0) {
            self.recorded.push(self.disks.clone());
        }
    }

    /// How much of a read or write goes through.
    fn transfer_len(&mut self, path: &Path, len: usize) -> usize {
        let is_short = len > 1 && self.disks.disk(path).fault == Some(Fault::Flaky) && self.rng.u8(..4) == 0;
        if is_short { self.rng.usize(1..len) } else { len }
    }

    fn sync_fails(&mut self, path: &Path) -> bool {
        self.disks.disk(path).fault == Some(Fault::FailingSyncs) && self.rng.bool()
    }

    fn ignores_sync_of(&self, name: &str) -> bool {
        matches!(self.disks.ignored_sync, Some(IgnoredSync::File(prefix)) if name.starts_with(prefix))
    }
}

impl Host for SimHost {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn Dir>> {
        let mut machine = self.0.lock();
        // A mount point is opened only to measure its disk, so an empty directory can stand for it.
        if !machine.disks.by_path.contains_key(path.as_os_str())
            && let Some(member) =
                machine.disks.by_path.keys().map(Path::new).find(|at| at.parent() == Some(path))
        {
            let (path, folder) = (member.into(), machine.disks.add_folder());
            return Ok(Arc::new(SimDir { machine: self.0.clone(), path, folder, prefix: "".into() }));
        }
        machine.admit(path, Call::Open)?;
        let disk = machine.disks.disk(path);
        let folder = disk.folder.filter(|_| disk.mounted).ok_or(Errno::NOENT)?;
        Ok(Arc::new(SimDir { machine: self.0.clone(), path: path.into(), folder, prefix: "".into() }))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        let mut machine = self.0.lock();
        let disk = machine.disks.disk(path);
        assert!(disk.mounted, "{} would be created beneath its mount point", path.display());
        if disk.folder.is_none() {
            machine.admit(path, Call::Change)?;
            machine.disks.disk(path).folder = Some(machine.disks.add_folder());
            machine.note_change();
        }
        Ok(())
    }

    fn mount_point(&self, path: &Path) -> io::Result<PathBuf> {
        let is_mounted = self.0.lock().disks.disk(path).mounted;
        Ok(path.parent().filter(|_| is_mounted).unwrap_or(Path::new("/")).to_owned())
    }

    fn random(&self) -> u64 {
        self.0.lock().rng.u64(..)
    }
}

#[derive(Clone)]
struct SimDir {
    machine: Arc<Mutex<Machine>>,
    path: Arc<Path>,
    folder: usize,
    /// Its name in the folder, if it is a subdirectory. Such a one can only be looked at, listed and synced.
    prefix: Arc<str>,
}

impl SimDir {
    fn call<T>(&self, call: Call, action: impl FnOnce(&mut Machine) -> Result<T, Errno>) -> io::Result<T> {
        let mut machine = self.machine.lock();
        machine.admit(&self.path, call)?;
        let result = action(&mut machine)?;
        if matches!(call, Call::Create | Call::Change) {
            machine.disks.last_changed = self.folder;
            machine.note_change();
        }
        Ok(result)
    }

    fn folder<'a>(&self, machine: &'a mut Machine) -> &'a mut Folder {
        &mut machine.disks.folders[self.folder]
    }

    fn free(&self, machine: &mut Machine) -> u64 {
        let disk = machine.disks.disk(&self.path).clone();
        // A directory that has had files and has left the path is on another disk than the one there now.
        let has_left = disk.folder != Some(self.folder) && self.folder(machine).version > 0;
        let capacity_bytes = if has_left { super::DEFAULT_CAPACITY_BYTES } else { disk.capacity_bytes };
        capacity_bytes.saturating_sub(self.folder(machine).used_bytes())
    }

    fn open_file(&self, folder: &mut Folder, id: FileId, name: &str, is_writable: bool) -> Arc<dyn File> {
        let _open = folder.file_mut(id).open();
        Arc::new(SimFile { dir: self.clone(), id, name: name.to_owned(), is_writable, _open })
    }
}

impl Dir for SimDir {
    fn stat(&self) -> io::Result<DirStat> {
        self.call(Call::Look, |machine| {
            let device = machine.disks.disk(&self.path).device;
            Ok(DirStat {
                device,
                inode: self.folder as u64,
                changed: self.folder(machine).stamp(&self.prefix).into(),
            })
        })
    }

    fn free_bytes(&self) -> io::Result<u64> {
        self.call(Call::Look, |machine| Ok(self.free(machine)))
    }

    fn list(&self, visit: &mut dyn FnMut(&OsStr)) -> io::Result<()> {
        let names: Vec<String> = self.call(Call::Open, |machine| {
            let inside = self.folder(machine).entries().filter(|name| parent_of(name) == &*self.prefix);
            Ok(inside.map(|name| name[self.prefix.len()..].trim_end_matches('/').to_owned()).collect())
        })?;
        names.iter().for_each(|name| visit(name.as_ref()));
        Ok(())
    }

    fn open_dir(&self, name: &str) -> io::Result<Arc<dyn Dir>> {
        let prefix: Arc<str> = format!("{name}/").into();
        self.call(Call::Open, |machine| self.folder(machine).find(&prefix).ok_or(Errno::NOENT))?;
        Ok(Arc::new(Self { prefix, ..self.clone() }))
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        let (name, honours_sync) = (format!("{name}/"), self.honours_sync()?);
        self.call(Call::Change, |machine| match self.folder(machine) {
            folder if folder.is_deleted || !folder.has_parent_of(&name) => Err(Errno::NOENT),
            folder if folder.find(&name).is_some() => Err(Errno::EXIST),
            folder => {
                let id = folder.create(&name);
                // The filesystem beneath commits a directory no later than a name in it.
                if !honours_sync {
                    folder.sync_names_of(id);
                }
                Ok(())
            }
        })
    }

    fn remove_dir(&self, name: &str) -> io::Result<()> {
        let name = format!("{name}/");
        self.call(Call::Change, |machine| match self.folder(machine) {
            folder if folder.entries().any(|entry| parent_of(entry) == name) => Err(Errno::NOTEMPTY),
            folder => folder.remove(&name).ok_or(Errno::NOENT),
        })
    }

    fn size_bytes(&self, name: &str) -> io::Result<u64> {
        self.call(Call::Look, |machine| {
            let folder = self.folder(machine);
            Ok(folder.file(folder.find(name).ok_or(Errno::NOENT)?).bytes().len() as u64)
        })
    }

    fn links(&self, name: &str) -> io::Result<u64> {
        self.call(Call::Look, |machine| {
            let folder = self.folder(machine);
            let id = folder.find(name).ok_or(Errno::NOENT)?;
            Ok(folder.names().filter(|name| folder.find(name) == Some(id)).count() as u64)
        })
    }

    fn open(&self, name: &str, _: Access) -> io::Result<Arc<dyn File>> {
        self.call(Call::Open, |machine| {
            let folder = self.folder(machine);
            let id = folder.find(name).ok_or(Errno::NOENT)?;
            Ok(self.open_file(folder, id, name, false))
        })
    }

    fn open_for_writing(&self, name: &str, _: Access) -> io::Result<Arc<dyn File>> {
        self.call(Call::Open, |machine| {
            let folder = self.folder(machine);
            let id = folder.find(name).ok_or(Errno::NOENT)?;
            Ok(self.open_file(folder, id, name, true))
        })
    }

    fn create(&self, name: &str, _: Access) -> io::Result<Arc<dyn File>> {
        self.call(Call::Create, |machine| match self.folder(machine) {
            folder if folder.is_deleted => Err(Errno::NOENT),
            folder if folder.find(name).is_some() => Err(Errno::EXIST),
            folder => {
                let id = folder.create(name);
                Ok(self.open_file(folder, id, name, true))
            }
        })
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        self.call(Call::Change, |machine| {
            let folder = Some(self.folder(machine)).filter(|folder| folder.has_parent_of(to));
            let id = folder.and_then(|folder| folder.rename(from, to)).ok_or(Errno::NOENT)?;
            // Only now is it known what kind of file was synced.
            if machine.ignores_sync_of(to) {
                self.folder(machine).file_mut(id).undo_syncs();
            }
            Ok(())
        })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.call(Call::Change, |machine| self.folder(machine).remove(name).ok_or(Errno::NOENT))
    }

    fn sync(&self) -> io::Result<()> {
        if !self.honours_sync()? {
            return Ok(());
        }
        self.call(Call::Change, |machine| {
            if machine.sync_fails(&self.path) {
                return Err(Errno::IO);
            }
            let ignored = machine.disks.ignored_sync;
            let folder = self.folder(machine);
            match (ignored, folder.newest_name()) {
                (Some(IgnoredSync::Directory(prefix)), Some(name)) if name.starts_with(prefix) => {}
                _ => folder.sync_directory(&self.prefix),
            }
            Ok(())
        })
    }

    fn honours_sync(&self) -> io::Result<bool> {
        Ok(!self.machine.lock().disks.disk(&self.path).ignores_directory_syncs)
    }

    fn lock(&self, name: &str, exclusive: bool) -> io::Result<Box<dyn Lock>> {
        self.call(Call::Open, |machine| {
            let folder = self.folder(machine);
            let id = folder.find(name).ok_or(Errno::NOENT)?;
            let file = folder.file_mut(id);
            let lock = match file.locked.upgrade() {
                Some(held) if *held || exclusive => return Err(Errno::WOULDBLOCK),
                held => held.unwrap_or_else(|| Arc::new(exclusive)),
            };
            file.locked = Arc::downgrade(&lock);
            Ok(Box::new(SimLock { dir: self.clone(), id, lock, _open: file.open() }) as Box<dyn Lock>)
        })
    }
}

struct SimLock {
    dir: SimDir,
    id: FileId,
    lock: Arc<bool>,
    _open: Arc<()>,
}

impl Lock for SimLock {
    fn check(&self) -> io::Result<()> {
        let held = self.dir.folder(&mut self.dir.machine.lock()).file(self.id).locked.upgrade();
        if held.is_some_and(|held| Arc::ptr_eq(&held, &self.lock)) { Ok(()) } else { Err(Errno::IO.into()) }
    }
}

struct SimFile {
    dir: SimDir,
    id: FileId,
    /// As it was when the file was opened.
    name: String,
    is_writable: bool,
    _open: Arc<()>,
}

impl File for SimFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.dir.call(Call::Look, |machine| {
            let wanted = machine.transfer_len(&self.dir.path, buffer.len());
            let rest =
                self.dir.folder(machine).file(self.id).bytes().get(offset as usize..).unwrap_or_default();
            let len = wanted.min(rest.len());
            buffer[..len].copy_from_slice(&rest[..len]);
            Ok(len)
        })
    }

    fn try_read_at(&self, buffer: &mut [u8], offset: u64, _: std::time::Duration) -> bool {
        let is_cached = self.dir.machine.lock().rng.bool();
        is_cached && self.read_at(buffer, offset).is_ok_and(|len| len == buffer.len())
    }

    fn write_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        assert!(self.is_writable, "{} was opened for reading", self.name);
        self.dir.call(Call::Change, |machine| {
            let mut bytes = parts.iter().map(|part| &**part).collect::<Vec<_>>().concat();
            let free_bytes = self.dir.free(machine);
            let wanted = machine.transfer_len(&self.dir.path, bytes.len());
            let file = self.dir.folder(machine).file_mut(self.id);
            let room = (allocated_bytes(file.bytes().len()) + free_bytes).saturating_sub(offset);
            if room == 0 {
                return Err(Errno::NOSPC);
            }
            let len = wanted.min(room as usize);
            bytes.truncate(len);
            file.write(offset as usize, bytes);
            Ok(len)
        })
    }

    fn sync(&self) -> io::Result<()> {
        self.dir.call(Call::Change, |machine| {
            if machine.sync_fails(&self.dir.path) {
                machine.disks.folders[self.dir.folder].file_mut(self.id).fail_sync(&mut machine.rng);
                return Err(Errno::IO);
            }
            if !machine.ignores_sync_of(&self.name) {
                self.dir.folder(machine).file_mut(self.id).sync();
            }
            Ok(())
        })
    }

    fn sync_all(&self) -> io::Result<()> {
        self.sync()?;
        if self.dir.honours_sync()? {
            return Ok(());
        }
        self.dir.call(Call::Change, |machine| {
            match machine.disks.ignored_sync {
                Some(IgnoredSync::Directory(prefix)) if self.name.starts_with(prefix) => {}
                _ => self.dir.folder(machine).sync_names_of(self.id),
            }
            Ok(())
        })
    }
}
