//! The real storage: Linux system calls, limited to those that NFSv3 supports.
//!
//! Files are reached through their directory's descriptor, so a write can never fall through to the disk
//! beneath a mount point that was detached. Symbolic links inside a member are not followed.

mod kind;
mod lock;

use std::ffi::OsStr;
use std::fs::DirBuilder;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::fs::{self, Advice, AtFlags, FileType, Mode, OFlags, StatxAttributes, StatxFlags};
use rustix::io::{Errno, ReadWriteFlags};

use super::disk::{Access, Dir, DirStat, File, Host, Lock};
use kind::Kind;
use lock::PosixLock;

/// The most slices that one `pwritev` takes.
const MAX_WRITE_PARTS: usize = 1024;
/// One call of a listing reads this much, which is a few seeks on a hard disk.
const LISTING_BYTES: usize = 32 << 10;

pub struct Posix;

impl Host for Posix {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn Dir>> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Arc::new(PosixDir { fd: fs::open(path, flags, Mode::empty())?, kind: OnceLock::new() }))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        let Some(parent) = path.parent() else { return Ok(()) };
        if path.try_exists()? {
            return Ok(());
        }
        self.create_dir(parent)?;
        match DirBuilder::new().mode(0o700).create(path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
            _ => self.open_dir(parent)?.sync(),
        }
    }

    fn mount_point(&self, path: &Path) -> io::Result<PathBuf> {
        for ancestor in path.ancestors() {
            match is_mount_point(ancestor) {
                Ok(true) => return Ok(ancestor.to_owned()),
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(PathBuf::from("/"))
    }

    fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        rustix::io::retry_on_intr(|| {
            rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())
        })
        .expect("the kernel supplies eight random bytes");
        u64::from_le_bytes(bytes)
    }
}

fn is_mount_point(path: &Path) -> io::Result<bool> {
    let Some(parent) = path.parent() else { return Ok(true) };
    // A bind mount shares its parent's device, so only the attribute (Linux 5.8) reveals it.
    let marked = fs::statx(fs::CWD, path, AtFlags::empty(), StatxFlags::empty())
        .is_ok_and(|stat| stat.stx_attributes.contains(StatxAttributes::MOUNT_ROOT));
    Ok(marked || path.metadata()?.dev() != parent.metadata()?.dev())
}

struct PosixDir {
    fd: OwnedFd,
    kind: OnceLock<Kind>,
}

impl PosixDir {
    fn kind(&self) -> io::Result<Kind> {
        match self.kind.get() {
            Some(&kind) => Ok(kind),
            None => Kind::of(&self.fd).map(|kind| *self.kind.get_or_init(|| kind)),
        }
    }

    fn open_regular(&self, name: &str, flags: OFlags) -> io::Result<OwnedFd> {
        let fd = self.open_at(name, flags)?;
        if FileType::from_raw_mode(fs::fstat(&fd)?.st_mode) != FileType::RegularFile {
            return Err(io::Error::new(ErrorKind::InvalidData, format!("{name} is not a regular file")));
        }
        Ok(fd)
    }

    fn open_at(&self, name: &str, flags: OFlags) -> rustix::io::Result<OwnedFd> {
        // NONBLOCK keeps a FIFO with one of our names from hanging the open.
        let flags = flags | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
        let mode = Mode::RUSR | Mode::WUSR;
        // Reading must not wake a drive to record the access, but only a file's owner may ask for that.
        in_parent(self.fd.as_fd(), name, |dir, name| {
            match fs::openat(dir, name, flags | OFlags::NOATIME, mode) {
                Err(Errno::PERM) => fs::openat(dir, name, flags, mode),
                opened => opened,
            }
        })
    }

    fn stat_at(&self, name: &str) -> rustix::io::Result<fs::Stat> {
        in_parent(self.fd.as_fd(), name, |dir, name| fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW))
    }
}

/// Calls `action` with the directory that holds the last part of `path`, and that part.
fn in_parent<T>(
    dir: BorrowedFd<'_>,
    path: &str,
    action: impl FnOnce(BorrowedFd<'_>, &str) -> rustix::io::Result<T>,
) -> rustix::io::Result<T> {
    let Some((first, rest)) = path.split_once('/') else { return action(dir, path) };
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    in_parent(fs::openat(dir, first, flags, Mode::empty())?.as_fd(), rest, action)
}

impl Dir for PosixDir {
    fn stat(&self) -> io::Result<DirStat> {
        let stat = fs::fstat(&self.fd)?;
        let changed = i128::from(stat.st_ctime) * 1_000_000_000 + i128::from(stat.st_ctime_nsec);
        Ok(DirStat { device: stat.st_dev, inode: stat.st_ino, changed })
    }

    fn free_bytes(&self) -> io::Result<u64> {
        let stat = fs::fstatvfs(&self.fd)?;
        Ok(stat.f_bavail.saturating_mul(stat.f_frsize))
    }

    fn list(&self, visit: &mut dyn FnMut(&OsStr)) -> io::Result<()> {
        let (fd, mut buffer) =
            (self.open_at(".", OFlags::RDONLY | OFlags::DIRECTORY)?, Vec::with_capacity(LISTING_BYTES));
        let mut entries = fs::RawDir::new(fd, buffer.spare_capacity_mut());
        loop {
            match entries.next() {
                // That is how Linux lists a directory that has been removed.
                None | Some(Err(Errno::NOENT)) => return Ok(()),
                Some(entry) => visit(OsStr::from_bytes(entry?.file_name().to_bytes())),
            }
        }
    }

    fn open_dir(&self, name: &str) -> io::Result<Arc<dyn Dir>> {
        let fd = self.open_at(name, OFlags::RDONLY | OFlags::DIRECTORY)?;
        Ok(Arc::new(Self { fd, kind: OnceLock::new() }))
    }

    fn create_dir(&self, name: &str) -> io::Result<()> {
        Ok(in_parent(self.fd.as_fd(), name, |dir, name| fs::mkdirat(dir, name, Mode::RWXU))?)
    }

    fn remove_dir(&self, name: &str) -> io::Result<()> {
        match in_parent(self.fd.as_fd(), name, |dir, name| fs::unlinkat(dir, name, AtFlags::REMOVEDIR)) {
            // POSIX allows either.
            Err(Errno::EXIST) => Err(Errno::NOTEMPTY.into()),
            removed => Ok(removed?),
        }
    }

    fn size_bytes(&self, name: &str) -> io::Result<u64> {
        Ok(self.stat_at(name)?.st_size as u64)
    }

    fn links(&self, name: &str) -> io::Result<u64> {
        Ok(self.stat_at(name)?.st_nlink as _)
    }

    fn open(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        let fd = self.open_regular(name, OFlags::RDONLY)?;
        if access == Access::Medium {
            fs::fadvise(&fd, 0, None, Advice::DontNeed)?;
        }
        if access != Access::Buffered {
            fs::fadvise(&fd, 0, None, Advice::Random)?;
        }
        PosixFile::prepare(fd, access)
    }

    fn open_for_writing(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        PosixFile::prepare(self.open_regular(name, OFlags::WRONLY)?, access)
    }

    fn create(&self, name: &str, access: Access) -> io::Result<Arc<dyn File>> {
        PosixFile::prepare(self.open_at(name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?, access)
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        Ok(in_parent(self.fd.as_fd(), from, |from_dir, from| {
            in_parent(self.fd.as_fd(), to, |to_dir, to| fs::renameat(from_dir, from, to_dir, to))
        })?)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(in_parent(self.fd.as_fd(), name, |dir, name| fs::unlinkat(dir, name, AtFlags::empty()))?)
    }

    fn sync(&self) -> io::Result<()> {
        match fs::fsync(&self.fd) {
            // Some filesystems admit that they cannot.
            Err(Errno::INVAL | Errno::OPNOTSUPP) if !self.honours_sync()? => Ok(()),
            synced => Ok(synced?),
        }
    }

    fn honours_sync(&self) -> io::Result<bool> {
        Ok(matches!(self.kind()?, Kind::Local | Kind::Nfs))
    }

    fn replaces_open_files(&self) -> io::Result<bool> {
        Ok(self.kind()? == Kind::Local)
    }

    fn lock(&self, name: &str, exclusive: bool) -> io::Result<Box<dyn Lock>> {
        // NFS grants an exclusive lock only on a writable descriptor. Nobody writes a read-only filesystem,
        // so a shared lock does there.
        let writable = exclusive.then(|| self.open_at(name, OFlags::RDWR));
        let (fd, exclusive) = match writable {
            Some(Ok(fd)) => (fd, true),
            None | Some(Err(Errno::ROFS | Errno::ACCESS | Errno::PERM)) => {
                (self.open_at(name, OFlags::RDONLY)?, false)
            }
            Some(Err(errno)) => return Err(errno.into()),
        };
        Ok(Box::new(PosixLock::take(fd, exclusive, self.kind()?)?))
    }
}

struct PosixFile {
    fd: OwnedFd,
    direct: AtomicBool,
}

impl PosixFile {
    fn prepare(fd: OwnedFd, access: Access) -> io::Result<Arc<dyn File>> {
        let file = Self { fd, direct: AtomicBool::new(access.bypasses_cache()) };
        if access.bypasses_cache() && fs::fcntl_setfl(&file.fd, OFlags::DIRECT | OFlags::NOATIME).is_err() {
            file.use_page_cache()?;
        }
        Ok(Arc::new(file))
    }

    /// Gives up O_DIRECT, and drops what is cached so that a scrub still reaches the medium.
    fn use_page_cache(&self) -> rustix::io::Result<()> {
        self.direct.store(false, Relaxed);
        fs::fcntl_setfl(&self.fd, fs::fcntl_getfl(&self.fd)? - OFlags::DIRECT)?;
        fs::fadvise(&self.fd, 0, None, Advice::DontNeed)
    }

    /// Each filesystem has its own alignment rules for O_DIRECT; EINVAL is how it states them.
    fn transfer(&self, mut call: impl FnMut() -> rustix::io::Result<usize>) -> io::Result<usize> {
        match call() {
            Err(Errno::INVAL) if self.direct.load(Relaxed) => {
                self.use_page_cache()?;
                Ok(call()?)
            }
            result => Ok(result?),
        }
    }
}

impl File for PosixFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.transfer(|| rustix::io::pread(&self.fd, &mut *buffer, offset))
    }

    /// The first call that misses starts the read.
    fn try_read_at(&self, buffer: &mut [u8], offset: u64, patience: Duration) -> bool {
        let (len, started) = (buffer.len(), Instant::now());
        loop {
            match rustix::io::preadv2(
                &self.fd,
                &mut [IoSliceMut::new(buffer)],
                offset,
                ReadWriteFlags::NOWAIT,
            ) {
                // Another thread may have to run on this processor for the read to get anywhere.
                Err(Errno::AGAIN) if started.elapsed() < patience => std::thread::yield_now(),
                read => return read == Ok(len),
            }
        }
    }

    fn write_at(&self, parts: &[IoSlice<'_>], offset: u64) -> io::Result<usize> {
        self.transfer(|| rustix::io::pwritev(&self.fd, &parts[..parts.len().min(MAX_WRITE_PARTS)], offset))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(fs::fdatasync(&self.fd)?)
    }

    fn sync_all(&self) -> io::Result<()> {
        Ok(fs::fsync(&self.fd)?)
    }
}
