//! Pools on disks where other programs take every byte, as soon as it is free.

use super::*;

fn set_capacity(pool: &Pool, members: std::ops::Range<usize>, capacity_bytes: u64) {
    members.for_each(|member| pool.sim().set_capacity(&SimHost::path(member), capacity_bytes));
}

/// Files that are too small to free a segment for a long time. Their names come in an order that is neither
/// that of the inodes nor of the names, so that each deletion touches other pages.
fn crowded(files: usize, file_bytes: usize) -> (Pool, Vec<String>) {
    let (mut pool, mut rng) = (Pool::new(256 * KIB), fastrand::Rng::with_seed(1));
    let mut names: Vec<_> = (0..files).map(|_| format!("{:032x}", rng.u128(..))).collect();
    names.iter().for_each(|name| _ = pool.make_file(name, &noise(1, file_bytes)));
    rng.shuffle(&mut names);
    pool.options.cache_bytes = 1 << 20;
    pool.remount();
    (pool, names)
}

fn assert_empty(pool: &mut Pool) {
    pool.remount();
    pool.settle_down();
    assert_eq!(pool.fs.audit(), audit::Census { inodes: 1, ..Default::default() });
    for path in SimHost::paths(MEMBERS) {
        assert!(!pool.sim().names(&path).iter().any(|name| name.starts_with("shard")), "{path:?}");
    }
}

#[test]
fn a_write_of_many_tiny_segments_that_find_no_room_can_be_recovered_and_deleted() {
    let (mut pool, data) = (Pool::new(8 * KIB), noise(1, 2048 * KIB));
    let ino = pool.make_file("large", &data);
    set_capacity(&pool, 0..3, 0);
    pool.fs.sync().unwrap();
    assert!(pool.store().progress().journal_only_bytes as usize >= data.len() - 8 * KIB);
    pool.crash();
    assert!(pool.contents(ino) == data);
    pool.fs.names().unlink(ROOT, os("large")).unwrap();
    assert_empty(&mut pool);
}

#[test]
fn a_starved_pool_is_emptied_over_many_mounts_and_crashes() {
    let (mut pool, names) = crowded(3000, 200);
    set_capacity(&pool, 0..MEMBERS, 0);
    for (round, batch) in names.chunks(30).enumerate() {
        if round % 3 == 0 {
            pool.remount()
        } else {
            pool.crash()
        }
        assert_eq!(pool.list(ROOT).len(), names.len() - 30 * round);
        assert!(
            pool.contents(pool.fs.directories().lookup(ROOT, os(&batch[0])).unwrap().unwrap())
                == noise(1, 200)
        );
        for name in batch {
            pool.fs.names().unlink(ROOT, os(name)).unwrap();
            if round % 5 == 0 {
                pool.fs.sync().unwrap();
            }
        }
        pool.fs.sync().unwrap();
    }
    assert_empty(&mut pool);
}

#[test]
fn deletions_that_free_no_segment_never_run_out_of_room() {
    for full_members in [1, 3, MEMBERS] {
        let (mut pool, names) = crowded(6000, 0);
        set_capacity(&pool, 0..full_members, 0);
        pool.store().status();
        names.iter().for_each(|name| pool.fs.names().unlink(ROOT, os(name)).unwrap());
        assert_empty(&mut pool);
    }
}

#[test]
fn a_starved_pool_mounts_any_number_of_times() {
    let (mut pool, names) = crowded(10, 100);
    set_capacity(&pool, 0..MEMBERS, 0);
    pool.fs.names().unlink(ROOT, os(&names[0])).unwrap();
    pool.fs.sync().unwrap();
    (0..200).for_each(|round| if round < 100 { pool.crash() } else { pool.remount() });
    names[1..].iter().for_each(|name| pool.fs.names().unlink(ROOT, os(name)).unwrap());
    assert_empty(&mut pool);
}

#[test]
fn data_that_only_the_journal_holds_does_not_stop_deletions() {
    for files in [300, 3000] {
        let (mut pool, names) = crowded(files, 0);
        let kept = pool.make(ROOT, "kept", Kind::File);
        let data = noise(1, 200 * KIB);
        for (at, block) in data.chunks(20 * KIB).enumerate() {
            pool.put(kept, at * 20 * KIB, block);
            pool.fs.sync().unwrap();
        }
        assert!(pool.store().segments().is_empty());
        set_capacity(&pool, 0..MEMBERS, 0);
        for batch in names.chunks(files / 30) {
            pool.crash();
            batch.iter().for_each(|name| pool.fs.names().unlink(ROOT, os(name)).unwrap());
            pool.fs.sync().unwrap();
        }
        assert!(pool.contents(kept) == data);
        pool.fs.names().unlink(ROOT, os("kept")).unwrap();
        assert_empty(&mut pool);
    }
}

#[test]
fn a_power_cut_at_any_step_leaves_a_starved_pool_that_can_be_emptied() {
    let (mut pool, names) = crowded(300, 500);
    set_capacity(&pool, 0..MEMBERS, 0);
    pool.sim().record_moments(Some(5));
    pool.remount();
    names[..200].iter().for_each(|name| pool.fs.names().unlink(ROOT, os(name)).unwrap());
    pool.remount();
    let moments = pool.sim().take_moments();
    assert!(moments.len() > 50);
    for (moment, seed) in moments.iter().zip(2..) {
        let (disks, options) = (Disks::Simulated(moment.after_power_cut(seed)), pool.options.clone());
        let mut after =
            Pool { fs: Fs::open(disks.host(), &disks.paths(), options.clone()).unwrap(), disks, options };
        let entries = after.list(ROOT);
        assert!(entries.len() >= 100);
        for entry in entries {
            assert!(after.contents(entry.ino) == noise(1, 500));
            after.fs.names().unlink(ROOT, &entry.name).unwrap();
        }
        assert_empty(&mut after);
    }
}
