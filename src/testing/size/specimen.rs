//! The pools that are measured: building them through the filesystem, mounting them, and changing them a little.
//!
//! Their files hold zeros, which a lean member keeps in no room. Every segment that they fill is full, so the cleaner
//! has nothing to do until it is given something.

use std::ffi::OsStr;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::wait_until;
use crate::fs::{Allocate, AttrChange, Fs, Ino, Kind, NewNode, SetId};
use crate::pool::{self, CreateOptions};
use crate::store::{Options, PoolState};
use crate::testing::lean::LeanHost;

const FILES_PER_DIRECTORY: u64 = 1000;
/// Smaller segments have the shortest rows already, so cleaning could gain nothing.
const TINY_SEGMENT_BYTES: u64 = 4096;
const SEGMENTS_PER_FILE: u64 = 100;
const SMALL_FILE_BYTES: u64 = 1024;
/// The builder has memory for this many files between checkpoints.
const FILES_PER_CHECKPOINT: u64 = 1 << 17;
const BUILDER_CACHE_BYTES: usize = 1 << 30;

/// What a pool has millions of.
#[derive(Clone, Copy, PartialEq)]
pub enum Bulk {
    /// At 2+2, and tiny.
    Segments,
    /// At 4+2, with segments of the default size.
    Files,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Threads {
    All,
    None,
}

pub struct Specimen {
    pub name: String,
    pub host: Arc<LeanHost>,
    /// Of segments or of files.
    pub count: u64,
    pub files: u64,
    pub file_bytes: u64,
}

impl Specimen {
    pub fn build(bulk: Bulk, count: u64, suffix: &str) -> Self {
        let (name, members, segment_bytes, files, file_bytes) = match bulk {
            Bulk::Segments => {
                let file_bytes = SEGMENTS_PER_FILE * TINY_SEGMENT_BYTES;
                ("segments", 4, Some(TINY_SEGMENT_BYTES), count.div_ceil(SEGMENTS_PER_FILE), file_bytes)
            }
            Bulk::Files => ("files", 6, None, count, SMALL_FILE_BYTES),
        };
        let host = LeanHost::new(members);
        pool::create(host.clone(), &host.paths(), &CreateOptions { data: None, parity: 2, segment_bytes })
            .unwrap();
        let pool = Self { name: format!("{name}{suffix}"), host, count, files, file_bytes };
        pool.fill();
        if bulk == Bulk::Segments {
            let mount = pool.mount(Threads::None);
            assert!(mount.fs.store().progress().segments >= count);
            mount.close();
        }
        pool
    }

    fn fill(&self) {
        let mount =
            self.open(Options { background: false, cache_bytes: BUILDER_CACHE_BYTES, ..Options::default() });
        let (fs, zeros) = (&mount.fs, vec![0; self.file_bytes as usize]);
        let segment_bytes = fs.store().segment_bytes();
        // A commit would cut a segment short, so files are made first, and then filled a whole segment at a time.
        let batch_files = (segment_bytes / self.file_bytes).max(16);
        let batches_per_checkpoint =
            FILES_PER_CHECKPOINT / (batch_files * self.file_bytes.div_ceil(segment_bytes));
        let mut directory = Ino::ROOT;
        for (batch, first) in (1..).zip((0..self.files).step_by(batch_files as usize)) {
            let create = |number| {
                if number % FILES_PER_DIRECTORY == 0 {
                    directory = mount.create(Ino::ROOT, &directory_name(number), Kind::Directory);
                }
                mount.create(directory, &file_name(number), Kind::File)
            };
            let inodes: Vec<_> = (first..self.files.min(first + batch_files)).map(create).collect();
            fs.sync().unwrap();
            inodes.into_iter().for_each(|ino| mount.write(ino, 0, &zeros));
            fs.sync().unwrap();
            if batch % batches_per_checkpoint == 0 {
                fs.index().checkpoint().unwrap();
            }
            fs.store().maintain().unwrap();
        }
        // Some segments are a little dead, as in a pool that has been used, so the cleaner has them to consider.
        (0..(self.count / 100).min(20_000)).for_each(|_| mount.change_a_file());
        mount.settle();
        // Each poll adds only so much ballast.
        wait_until(|| {
            let before = self.host.counts();
            fs.store().maintain().unwrap();
            self.host.counts().most_since(&before).written_bytes == 0
        });
        mount.close();
    }

    /// With default options, except that a blank disk is taken at once.
    pub fn mount(&self, threads: Threads) -> Mount<'_> {
        self.open(Options {
            background: threads == Threads::All,
            rebuild_delay: Duration::ZERO,
            ..Options::default()
        })
    }

    /// Empties the members' caches, and leaves charging on.
    pub fn go_cold(&self) {
        self.host.reset();
        self.host.set_charging(true);
    }

    fn open(&self, options: Options) -> Mount<'_> {
        Mount { pool: self, fs: Fs::open(self.host.clone(), &self.host.paths(), options).unwrap() }
    }
}

fn directory_name(number: u64) -> String {
    (number / FILES_PER_DIRECTORY).to_string()
}

/// Scrambled, because names that arrive in order would flatter a B+tree.
fn file_name(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

/// Dropped, it stops as a crash would. However it ends, charging ends too.
pub struct Mount<'a> {
    pub pool: &'a Specimen,
    pub fs: Arc<Fs>,
}

impl Mount<'_> {
    pub fn close(self) {
        self.pool.host.set_charging(false);
        self.fs.close().unwrap();
    }

    /// Ends charging, and finishes all background work.
    pub fn settle(&self) {
        self.pool.host.set_charging(false);
        let store = self.fs.store();
        wait_until(|| {
            let changes = store.change_count();
            self.fs.index().checkpoint().unwrap();
            self.fs.maintain().unwrap();
            store.change_count() == changes && store.status().state == PoolState::Healthy
        });
    }

    pub fn create(&self, directory: Ino, name: &str, kind: Kind) -> Ino {
        self.fs.names().create(directory, OsStr::new(name), &NewNode::new(kind, 0o755, 0, 0)).unwrap().ino
    }

    /// At the top, with a name that nothing else has.
    pub fn create_new(&self, kind: Kind) -> Ino {
        self.create(Ino::ROOT, &format!("new-{:x}", fastrand::u64(..)), kind)
    }

    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8]) {
        self.fs.files().write(ino, offset, bytes, SetId::Keep).unwrap();
    }

    pub fn punch(&self, ino: Ino, range: Range<u64>) {
        let hole = Allocate { zero: true, check_space: false, extend: false };
        self.fs.files().allocate(ino, range.start, range.end - range.start, hole, SetId::Keep).unwrap();
    }

    pub fn truncate(&self, ino: Ino) {
        self.fs.attributes().set(ino, &AttrChange { size: Some(0), ..AttrChange::default() }).unwrap();
    }

    /// One of the files that the pool was built with.
    pub fn file(&self, number: u64) -> Ino {
        let find =
            |directory, name: String| self.fs.directories().lookup(directory, OsStr::new(&name)).unwrap();
        find(find(Ino::ROOT, directory_name(number)).unwrap(), file_name(number)).unwrap()
    }

    /// A small change, to a random place in both the index and the segment table.
    pub fn change_a_file(&self) {
        let offset = fastrand::u64(..self.pool.file_bytes - 16);
        self.punch(self.file(fastrand::u64(..self.pool.files)), offset..offset + 16);
    }

    /// Makes a file of this many sealed segments.
    pub fn write_segments(&self, count: u64) -> Ino {
        let (ino, segment_bytes) = (self.create_new(Kind::File), self.fs.store().segment_bytes());
        // This closes the open segment.
        self.fs.index().checkpoint().unwrap();
        let zeros = vec![0; segment_bytes as usize];
        (0..count).for_each(|segment| self.write(ino, segment * segment_bytes, &zeros));
        self.fs.index().checkpoint().unwrap();
        ino
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        self.pool.host.reset();
        self.fs.abandon();
    }
}
