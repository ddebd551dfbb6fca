//! The store on real directories.

mod faults;
mod locks;
mod opening;
mod parity;
mod resuming;
mod sample;
mod simulated;
mod witnesses;

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::format::{PageRef, PoolId, Span};
use crate::member::Posix;
use crate::pool::{self, CreateOptions};
use crate::text::printable;

/// A pool in a temporary directory, and what was appended to it.
struct Pool {
    top: tempfile::TempDir,
    dirs: Vec<PathBuf>,
    written: Vec<(Span, Vec<u8>)>,
    rng: fastrand::Rng,
}

fn options() -> Options {
    Options { background: false, rebuild_delay: Duration::ZERO, ..Options::default() }
}

fn checkpoint(store: &Store) {
    store.checkpoint(store.transaction()).finish(b"state", || ()).unwrap();
}

impl Pool {
    fn new(data_shards: usize, parity: usize, segment_bytes: u64) -> Self {
        let top = tempfile::tempdir().unwrap();
        let dirs: Vec<_> = (0..data_shards + parity).map(|slot| top.path().join(slot.to_string())).collect();
        pool::create(
            Arc::new(Posix),
            &dirs,
            &CreateOptions { data: None, parity, segment_bytes: Some(segment_bytes) },
        )
        .unwrap();
        Self { top, dirs, written: Vec::new(), rng: fastrand::Rng::with_seed(1) }
    }

    /// 4+2 with two columns, holding six and a half sealed segments.
    fn filled() -> Self {
        let mut pool = Self::new(4, 2, 1 << 20);
        let store = pool.open();
        pool.append(&store, 13 << 19);
        checkpoint(&store);
        store.close().unwrap();
        pool
    }

    fn try_open(dirs: &[PathBuf], options: Options) -> Result<(Arc<Store>, Recovered)> {
        Store::open(Arc::new(Posix), dirs, options)
    }

    fn open(&self) -> Arc<Store> {
        Self::try_open(&self.dirs, options()).unwrap().0
    }

    fn refusal(dirs: &[PathBuf]) -> String {
        Self::try_open(dirs, options()).err().expect("it is refused").to_string()
    }

    fn append(&mut self, store: &Store, len: usize) {
        store.throttle().wait_for_room().unwrap();
        let mut bytes = vec![0; len];
        self.rng.fill(&mut bytes);
        let mut transaction = store.transaction();
        let mut rest = bytes.as_slice();
        for span in transaction.append(&bytes) {
            self.written.push((span, rest.split_off(..span.len as usize).unwrap().to_vec()));
        }
        transaction.finish(&len.to_le_bytes());
    }

    fn verify(&self, store: &Store) {
        for (span, expected) in &self.written {
            let mut bytes = vec![0; expected.len()];
            store.read(*span, &mut bytes).unwrap();
            assert!(bytes == *expected, "{span:?} differs");
        }
    }

    fn delete(&self, slots: &[usize]) {
        slots.iter().for_each(|&slot| fs::remove_dir_all(&self.dirs[slot]).unwrap());
    }

    fn hidden(&self, slot: usize) -> PathBuf {
        self.top.path().join(format!("hidden-{slot}"))
    }

    fn hide(&self, slots: &[usize]) {
        slots.iter().for_each(|&slot| fs::rename(&self.dirs[slot], self.hidden(slot)).unwrap());
    }

    fn unhide(&self, slots: &[usize]) {
        slots.iter().for_each(|&slot| fs::rename(self.hidden(slot), &self.dirs[slot]).unwrap());
    }

    fn files(&self, slot: usize, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.dirs[slot]).unwrap().map(|entry| entry.unwrap());
        let mut paths: Vec<_> = entries
            .filter(|entry| entry.file_name().to_str().unwrap().starts_with(prefix))
            .map(|e| e.path())
            .collect();
        paths.sort();
        paths
    }

    /// Every file's name and bytes.
    fn contents(&self, slot: usize, prefix: &str) -> Vec<(PathBuf, Vec<u8>)> {
        self.files(slot, prefix).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
    }
}

fn manual() -> Options {
    Options { rebuild_auto: false, ..options() }
}

fn heal(store: &Store) -> Status {
    store.rebuild().unwrap();
    checkpoint(store);
    store.status()
}

#[test]
fn a_commit_survives_a_crash_and_any_two_losses() {
    for first in 0..6 {
        for second in 0..first {
            let mut pool = Pool::new(4, 2, 64 << 10);
            let store = pool.open();
            for len in [100_000, 1, 5000] {
                pool.append(&store, len);
                store.commit().unwrap();
            }
            assert_eq!(store.status().journal_only_bytes, 5001);
            store.abandon();
            pool.delete(&[first, second]);
            let (store, recovered) = Pool::try_open(&pool.dirs, manual()).unwrap();
            assert_eq!(recovered.records, [100_000, 1, 5000].map(|len: usize| len.to_le_bytes().to_vec()));
            pool.verify(&store);
        }
    }
}

#[test]
fn a_checkpoint_replaces_the_journal_and_keeps_pages() {
    let mut pool = Pool::new(2, 2, 64 << 10);
    let store = pool.open();
    pool.append(&store, 777);
    store.commit().unwrap();
    let mut checkpoint = store.checkpoint(store.transaction());
    let page = checkpoint.write_page(b"a page").unwrap();
    checkpoint.finish(&page.to_bytes(), || ()).unwrap();
    store.close().unwrap();
    assert!((0..4).all(|slot| pool.files(slot, "journal").is_empty() && pool.files(slot, "root").len() == 1));

    let (store, recovered) = Pool::try_open(&pool.dirs, options()).unwrap();
    assert!(recovered.records.is_empty() && !store.schedule().is_due());
    let page = PageRef::from_bytes(recovered.state.as_slice().try_into().unwrap());
    assert_eq!(store.read_page(page).unwrap(), &b"a page"[..]);
    pool.verify(&store);
}

#[test]
fn a_dead_segment_is_deleted_only_once_its_release_is_durable() {
    let pool = Pool::filled();
    let store = pool.open();
    let span = pool.written[0].0;
    let mut transaction = store.transaction();
    transaction.release(span);
    transaction.finish(b"");
    store.maintain().unwrap();
    assert_eq!(pool.files(0, "shard").len(), 7);
    store.reclaim().unwrap();
    assert_eq!(pool.files(0, "shard").len(), 6);
    assert!(matches!(store.read(Span { len: 1, ..span }, &mut [0]), Err(Error::Freed)));
}

#[test]
fn each_member_is_regenerated_exactly_from_half_of_the_others() {
    let pool = Pool::filled();
    for slot in 0..6 {
        let before = pool.contents(slot, "shard");
        pool.delete(&[slot]);
        let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
        assert_eq!(store.status().state, PoolState::Degraded);
        let status = heal(&store);
        assert_eq!(status.state, PoolState::Healthy);
        let rebuild = status.rebuild.unwrap();
        let ratio = rebuild.read_bytes as f64 / rebuild.rebuilt_bytes as f64;
        assert!((2.49..2.56).contains(&ratio), "{ratio}");
        assert!(before == pool.contents(slot, "shard"));
        store.close().unwrap();
    }
}

#[test]
fn threads_write_read_ahead_and_rebuild() {
    let mut pool = Pool::new(4, 2, 8 << 20);
    let threaded = Options { background: true, ..options() };
    let store = Pool::try_open(&pool.dirs, threaded).unwrap().0;
    (0..20).for_each(|_| pool.append(&store, 1 << 20));
    checkpoint(&store);
    pool.delete(&[1, 4]);
    (0..20).for_each(|_| pool.append(&store, 1 << 20));
    store.commit().unwrap();
    assert_eq!(heal(&store).state, PoolState::Healthy);
    store.close().unwrap();

    pool.delete(&[0, 2]);
    let store = Pool::try_open(&pool.dirs, Options { background: true, ..manual() }).unwrap().0;
    pool.written.iter().for_each(|(span, _)| store.read_ahead(&[*span], Sequel::Likely));
    pool.verify(&store);
    assert!(store.status().decoded_bytes > 0);
    store.close().unwrap();
}
