//! The whole index on a real store, against a `BTreeMap`.

use std::ops::ControlFlow::{Break, Continue};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fastrand::Rng;

use super::{Changes, Index};
use crate::format::FileName;
use crate::format::index::MAX_VALUE_BYTES;
use crate::member::{Host, Survey};
use crate::pool::{self, CreateOptions};
use crate::store::{Options, Store};
use crate::testing::disk::{Fault, SimHost};
use crate::testing::entries::{END, Model, random_changes, random_key};
use crate::testing::lean::LeanHost;

const MEMBERS: usize = 4;

fn create(seed: u64) -> Arc<SimHost> {
    let host = SimHost::new(seed);
    let options = CreateOptions { data: None, parity: 2, segment_bytes: Some(8 << 10) };
    pool::create(host.clone(), &SimHost::paths(MEMBERS), &options).unwrap();
    host
}

fn open(host: &Arc<SimHost>, cache_bytes: usize, background: bool) -> Arc<Index> {
    let options = Options { background, cache_bytes, ..Options::default() };
    let (store, recovered) = Store::open(host.clone(), &SimHost::paths(MEMBERS), options).unwrap();
    Index::open(store, recovered).unwrap()
}

fn change(index: &Index, build: impl FnOnce(&mut Changes)) {
    let mut changes = Changes::default();
    build(&mut changes);
    index.wait_for_room().unwrap();
    index.apply(index.store().transaction(), changes);
}

fn entries(index: &Index, from: &[u8], to: &[u8], limit: usize) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut found = Vec::new();
    let visit = |key: &[u8], value: &[u8]| {
        found.push((key.to_vec(), value.to_vec()));
        if found.len() == limit { Break(()) } else { Continue(()) }
    };
    index.scan(from, to, visit).unwrap();
    found
}

fn contents(index: &Index) -> Model {
    entries(index, &[], END, usize::MAX).into_iter().collect()
}

fn change_at_random(index: &Index, model: &mut Model, rng: &mut Rng) {
    change(index, |changes| {
        for (key, value) in random_changes(rng, model) {
            if let Some(value) = value {
                changes.put(&key, &value);
                model.insert(key, value);
            } else {
                changes.delete(&key);
                model.remove(&key);
            }
        }
    });
}

fn compare_at_random(index: &Index, model: &Model, rng: &mut Rng, seed: u64) {
    let (from, to, limit) = (random_key(rng), random_key(rng), rng.usize(1..400));
    assert_eq!(index.get(&from).unwrap().as_deref(), model.get(&from).map(Vec::as_slice), "seed {seed}");
    let expected =
        || model.range(from.clone()..to.clone().max(from.clone())).map(|(k, v)| (k.clone(), v.clone()));
    assert!(entries(index, &from, &to, limit).into_iter().eq(expected().take(limit)), "seed {seed}");
    let last = index.last(&from, &to).unwrap().map(|(key, value)| (key.to_vec(), value.to_vec()));
    assert_eq!(last, expected().next_back(), "seed {seed}");
}

#[test]
fn agrees_with_a_btreemap_through_checkpoints_and_reopening() {
    for seed in 0..6 {
        let (mut rng, mut model, host) = (Rng::with_seed(seed), Model::new(), create(seed));
        let cache_bytes = [0, 1 << 20, 64 << 20][seed as usize % 3];
        let mut index = open(&host, cache_bytes, false);
        for _ in 0..300 {
            change_at_random(&index, &mut model, &mut rng);
            match rng.u8(..40) {
                0 => {
                    index.close().unwrap();
                    index = open(&host, cache_bytes, false);
                    assert_eq!(index.layers.unsaved_bytes(), 0);
                }
                1 => {
                    index.store().commit().unwrap();
                    index.abandon();
                    index = open(&host, cache_bytes, false);
                }
                2..5 => index.checkpoint().unwrap(),
                5..10 => index.maintain().unwrap(),
                _ => {}
            }
            (0..4).for_each(|_| compare_at_random(&index, &model, &mut rng, seed));
        }
        assert!(contents(&index) == model, "seed {seed}");
    }
}

#[test]
fn a_failed_checkpoint_loses_nothing() {
    let (mut rng, mut model, host) = (Rng::with_seed(1), Model::new(), create(1));
    let index = open(&host, 64 << 20, false);
    (0..50).for_each(|_| change_at_random(&index, &mut model, &mut rng));
    index.checkpoint().unwrap();
    let set_capacity = |bytes| SimHost::paths(MEMBERS).iter().for_each(|path| host.set_capacity(path, bytes));
    for _ in 0..3 {
        // Enough to outgrow the space that the store holds back.
        change(&index, |changes| {
            for _ in 0..40 {
                let (key, value) = (random_key(&mut rng), vec![rng.u8(..); MAX_VALUE_BYTES]);
                changes.put(&key, &value);
                model.insert(key, value);
            }
        });
        change_at_random(&index, &mut model, &mut rng);
        index.store().commit().unwrap();
        set_capacity(0);
        assert!(index.checkpoint().is_err());
        set_capacity(1 << 30);
        index.store().maintain().unwrap();
        change_at_random(&index, &mut model, &mut rng);
        (0..200).for_each(|_| compare_at_random(&index, &model, &mut rng, 1));
    }
    index.maintain().unwrap();
    assert_eq!(index.layers.unsaved_bytes(), 0);
    index.abandon();
    assert!(contents(&open(&host, 0, false)) == model);
}

#[test]
fn an_unreadable_page_is_an_error_and_never_an_absence() {
    let host = create(2);
    let index = open(&host, 0, false);
    change(&index, |changes| (0..5000u32).for_each(|n| changes.put(&n.to_be_bytes(), &[1; 100])));
    index.checkpoint().unwrap();
    SimHost::paths(MEMBERS).iter().for_each(|path| host.set_fault(path, Some(Fault::Broken)));
    assert!(index.get(&7u32.to_be_bytes()).is_err());
    assert!(index.scan(&[], END, |_, _| Continue(())).is_err());
    assert!(index.last(&[], &7u32.to_be_bytes()).is_err());
}

#[test]
fn an_idle_index_writes_nothing() {
    let host = create(3);
    let index = open(&host, 0, false);
    change(&index, |changes| changes.put(b"key", b"value"));
    index.checkpoint().unwrap();
    index.maintain().unwrap();
    let changes = host.changes();
    index.checkpoint().unwrap();
    index.maintain().unwrap();
    assert_eq!(host.changes(), changes);
}

/// The number and total length of the first member's page files.
fn page_files(host: &LeanHost) -> (usize, u64) {
    let survey = Survey::take(host, &host.paths()[0]).unwrap();
    let (dir, names) = (host.open_dir(&survey.path).unwrap(), survey.files.iter());
    let pages = names.filter(|name| matches!(name, FileName::Pages { .. }));
    let sizes: Vec<_> = pages.map(|name| dir.size_bytes(&name.to_string()).unwrap()).collect();
    (sizes.len(), sizes.iter().sum())
}

#[test]
fn small_changes_write_little_and_leave_little_garbage() {
    const KEYS: u32 = 4000;
    let host = LeanHost::new(MEMBERS);
    pool::create(
        host.clone(),
        &host.paths(),
        &CreateOptions { data: None, parity: 2, segment_bytes: Some(8 << 10) },
    )
    .unwrap();
    let options = Options { background: false, ..Options::default() };
    let (store, recovered) = Store::open(host.clone(), &host.paths(), options).unwrap();
    let (index, mut rng) = (Index::open(store, recovered).unwrap(), Rng::with_seed(1));
    change(&index, |changes| (0..KEYS).for_each(|n| changes.put(&n.to_be_bytes(), &[1; 1000])));
    index.checkpoint().unwrap();
    let (_, index_bytes) = page_files(&host);
    // Enough to replace the index three times over.
    for round in 0..1500 {
        let before = host.counts();
        change(&index, |changes| changes.put(&rng.u32(..KEYS).to_be_bytes(), &[2; 1000]));
        index.checkpoint().unwrap();
        index.store().finish_deleting();
        let written_bytes = host.counts().most_since(&before).written_bytes;
        assert!(written_bytes < 400 << 10, "round {round} wrote {written_bytes} bytes");
        let (count, bytes) = page_files(&host);
        // The first file holds the whole index, and stays until its last page has moved.
        assert!(count < 100 && bytes < 3 * index_bytes, "round {round} left {bytes} bytes in {count} files");
    }
    assert_eq!(contents(&index).len(), KEYS as usize);
}

#[test]
fn unsaved_changes_stay_within_the_budget() {
    let index = open(&create(4), 1 << 20, false);
    for number in 0..20_000u32 {
        change(&index, |changes| changes.put(&number.to_be_bytes(), &[0; 50]));
        assert!(index.layers.unsaved_bytes() < 1 << 19);
    }
}

#[test]
fn scans_that_keep_stepping_over_deletions_bring_a_checkpoint_forward() {
    let index = open(&create(5), 64 << 20, false);
    index.checkpoint().unwrap();
    change(&index, |changes| (0..2000u32).for_each(|n| changes.delete(&n.to_be_bytes())));
    index.checkpointer.checkpoint_if_due().unwrap();
    assert!(index.layers.unsaved_bytes() > 0);
    (0..600).for_each(|_| assert!(contents(&index).is_empty()));
    index.checkpointer.checkpoint_if_due().unwrap();
    assert_eq!(index.layers.unsaved_bytes(), 0);
}

#[test]
fn readers_miss_nothing_while_checkpoints_replace_the_tree() {
    const KEYS: u32 = 2000;
    let index = open(&create(6), 0, true);
    let write_round = |round: u8| {
        for start in (0..KEYS).step_by(100) {
            change(&index, |changes| {
                (start..start + 100).for_each(|n| changes.put(&n.to_be_bytes(), &[round; 90]))
            });
        }
    };
    write_round(0);
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut newest = vec![0; KEYS as usize];
            while !is_done.load(Relaxed) {
                let found = entries(&index, &[], END, usize::MAX);
                assert!(found.iter().map(|(key, _)| key.as_slice()).eq((0..KEYS).map(u32::to_be_bytes)));
                for ((key, value), newest) in found.iter().zip(&mut newest) {
                    assert!(value[0] >= *newest);
                    *newest = index.get(key).unwrap().unwrap()[0];
                    assert!(*newest >= value[0]);
                }
            }
        });
        let written = scope.spawn(|| (1..30).for_each(write_round)).join();
        is_done.store(true, Relaxed);
        written.unwrap();
    });
    index.close().unwrap();
}
