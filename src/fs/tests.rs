//! Tests of the filesystem on the real index and store, and what they share.

mod layout;
mod model;
mod random;
mod semantics;
mod space;
mod starved;

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;

use super::*;
use crate::member::Posix;
use crate::pool::{self, CreateOptions};
use crate::store::Options;
use crate::testing::disk::SimHost;

const MEMBERS: usize = 6;
const ROOT: Ino = Ino::ROOT;
const KIB: usize = 1024;

enum Disks {
    Simulated(Arc<SimHost>),
    Real(tempfile::TempDir),
}

/// An open 4+2 pool.
struct Pool {
    fs: Arc<Fs>,
    disks: Disks,
    options: Options,
}

impl Disks {
    fn host(&self) -> Arc<dyn Host> {
        match self {
            Disks::Simulated(host) => host.clone(),
            Disks::Real(_) => Arc::new(Posix),
        }
    }

    fn paths(&self) -> Vec<PathBuf> {
        match self {
            Disks::Simulated(_) => SimHost::paths(MEMBERS),
            Disks::Real(top) => {
                (0..MEMBERS).map(|n| top.path().canonicalize().unwrap().join(n.to_string())).collect()
            }
        }
    }
}

impl Pool {
    /// With no threads, so that nothing happens unless the test asks.
    fn new(segment_bytes: usize) -> Pool {
        Pool::on(Disks::Simulated(SimHost::new(1)), segment_bytes, false)
    }

    fn on(disks: Disks, segment_bytes: usize, background: bool) -> Pool {
        let shape = CreateOptions { data: None, parity: 2, segment_bytes: Some(segment_bytes as u64) };
        pool::create(disks.host(), &disks.paths(), &shape).unwrap();
        let options =
            Options { background, rebuild_auto: false, rebuild_delay: Duration::ZERO, ..Options::default() };
        Pool { fs: Fs::open(disks.host(), &disks.paths(), options.clone()).unwrap(), disks, options }
    }

    fn store(&self) -> &Arc<Store> {
        self.fs.store()
    }

    fn index(&self) -> &Index {
        self.fs.index()
    }

    fn sim(&self) -> &SimHost {
        let Disks::Simulated(host) = &self.disks else { panic!("the disks are real") };
        host
    }

    fn reopen(&mut self) {
        self.fs = Fs::open(self.disks.host(), &self.disks.paths(), self.options.clone()).unwrap();
    }

    fn remount(&mut self) {
        self.fs.close().unwrap();
        self.reopen();
    }

    /// Stops with no checkpoint, so that the next mount has only what was committed.
    fn crash(&mut self) {
        self.fs.abandon();
        self.reopen();
    }

    fn lose(&self, member: usize) {
        let path = &self.disks.paths()[member];
        match &self.disks {
            Disks::Simulated(host) => host.delete(path),
            Disks::Real(_) => std::fs::remove_dir_all(path).unwrap(),
        }
    }

    /// Runs the background work until it changes nothing more.
    fn settle_down(&self) {
        for _ in 0..1000 {
            let changes = self.store().change_count();
            self.fs.maintain().unwrap();
            self.index().checkpoint().unwrap();
            self.store().reclaim().unwrap();
            if self.store().change_count() == changes {
                return;
            }
        }
        panic!("the cleaner never goes idle");
    }

    fn make(&self, directory: Ino, name: &str, kind: Kind) -> Ino {
        self.fs.names().create(directory, os(name), &NewNode::new(kind, 0o755, 0, 0)).unwrap().ino
    }

    fn make_file(&self, name: &str, data: &[u8]) -> Ino {
        let ino = self.make(ROOT, name, Kind::File);
        self.put(ino, 0, data);
        ino
    }

    fn put(&self, ino: Ino, offset: usize, data: &[u8]) {
        self.fs.files().write(ino, offset as u64, data, SetId::Keep).unwrap();
    }

    fn resize(&self, ino: Ino, size: u64) -> Result<Attr> {
        self.fs.attributes().set(ino, &AttrChange { size: Some(size), ..AttrChange::default() })
    }

    fn contents(&self, ino: Ino) -> Vec<u8> {
        let mut data = vec![0xaa; self.fs.attributes().get(ino).unwrap().size as usize + 1];
        let len = self.fs.files().read(ino, 0, &mut data).unwrap();
        data.truncate(len);
        data
    }

    fn list(&self, directory: Ino) -> Vec<DirEntry> {
        self.fs
            .directories()
            .read_dir(directory, self.fs.directories().positions(directory).unwrap(), usize::MAX)
            .unwrap()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.fs.abandon();
    }
}

const PUNCH: Allocate = Allocate { zero: true, check_space: false, extend: false };

fn os(name: &str) -> &OsStr {
    OsStr::new(name)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut data);
    data
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: Result<T>, errno: Errno) {
    assert_eq!(outcome.unwrap_err().errno(), errno);
}
