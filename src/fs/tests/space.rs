//! Extents, removal in steps, the cleaner, a full pool, and damage.

use super::*;
use crate::fs::discard::STEP_KEYS;
use crate::fs::edit::Edit;

/// A file whose blocks were written last to first, so that each is an extent.
fn scattered(pool: &Pool, name: &str, data: &[u8], block_bytes: usize) -> Ino {
    let ino = pool.make(ROOT, name, Kind::File);
    for (block, bytes) in data.chunks(block_bytes).enumerate().rev() {
        pool.put(ino, block * block_bytes, bytes);
    }
    ino
}

fn taken_bytes(pool: &Pool) -> usize {
    pool.store().segments().iter().map(|segment| segment.capacity_bytes as usize).sum()
}

#[test]
fn sequential_writes_make_one_extent_a_segment() {
    let pool = Pool::new(64 * KIB);
    let ino = pool.make(ROOT, "f", Kind::File);
    for pass in 0..2 {
        let data = noise(pass, 128 * KIB);
        data.chunks(1000).enumerate().for_each(|(block, bytes)| pool.put(ino, block * 1000, bytes));
        assert_eq!(pool.audit().extents, 2);
        assert!(pool.contents(ino) == data);
    }
}

#[test]
fn large_files_fall_on_cells_and_small_ones_are_packed() {
    let pool = Pool::new(8192 * KIB);
    let span = |ino| pool.extents(ino, &(0..1), 1).unwrap()[0].span;
    pool.make_file("odd", b"x");
    assert_eq!(span(pool.make_file("small", &noise(1, 100 * KIB))).offset, 1);
    assert_eq!(span(pool.make_file("large", &noise(2, 1024 * KIB))).offset as usize, 104 * KIB);
    pool.audit();
}

#[test]
fn reading_ahead_fetches_no_more_than_its_window_and_skips_thin_regions() {
    let pool = Pool::new(64 * KIB);
    let files =
        [("thick", 62 * KIB), ("thin", 2 * KIB)].map(|(name, len)| (pool.make(ROOT, name, Kind::File), len));
    for block in 0..20 {
        files.iter().for_each(|&(ino, len)| pool.put(ino, block * len, &noise(1, len)));
    }
    let regions = |(ino, _)| pool.dense_regions(&pool.inode(ino).unwrap(), &(0..256 << 10)).unwrap().len();
    assert_eq!(files.map(regions), [5, 0]);
}

#[test]
fn a_hole_takes_effect_at_once_and_its_removal_outlives_a_crash() {
    let mut pool = Pool::new(64 * KIB);
    let mut data = noise(1, 10 * STEP_KEYS * 100);
    let ino = scattered(&pool, "f", &data, 100);
    let hole = 150..data.len() - 150;
    data[hole.clone()].fill(0);

    let (mut edit, mut inode) = (Edit::default(), pool.inode(ino).unwrap());
    pool.discard(&mut edit, &mut inode, hole.start as u64..hole.end as u64).unwrap();
    edit.save(&inode);
    pool.apply(edit).unwrap();
    pool.sync().unwrap();
    pool.crash();
    assert_eq!(pool.audit().pending, 1);
    assert!(pool.contents(ino) == data);
    assert_eq!(pool.seek_hole(ino, 0).unwrap(), hole.start as u64);
    assert_eq!(pool.seek_data(ino, 150).unwrap(), hole.end as u64);

    // What is written into the hole must not be removed with the rest.
    data[hole.end - 10] = 1;
    pool.put(ino, hole.end - 10, &[1]);
    pool.maintain().unwrap();
    assert!(pool.contents(ino) == data);
    assert_eq!((pool.audit().pending, pool.audit().live_bytes), (0, 301));
}

#[test]
fn an_unlinked_file_lives_until_its_last_pin_or_the_next_mount() {
    let mut pool = Pool::new(64 * KIB);
    let data = noise(1, 5 * STEP_KEYS * 100);
    let [closed, open] = ["closed", "open"].map(|name| {
        let ino = scattered(&pool, name, &data, 100);
        (0..2).for_each(|_| assert_eq!(pool.pin(ino).unwrap().links, 1));
        pool.unlink(ROOT, os(name)).unwrap();
        pool.unpin(ino, 1);
        ino
    });
    pool.settle_down();
    assert!(pool.contents(closed) == data);
    pool.unpin(closed, 1);
    assert_refused(pool.attr(closed), Errno::STALE);
    assert!(pool.contents(open) == data);

    pool.sync().unwrap();
    pool.crash();
    pool.settle_down();
    assert_eq!(pool.audit(), audit::Census { inodes: 1, ..Default::default() });
    assert_eq!(taken_bytes(&pool), 0);
}

#[test]
fn the_cleaner_returns_space_joins_extents_and_goes_idle() {
    let pool = Pool::new(256 * KIB);
    let data = noise(1, 400 * KIB);
    let [kept, deleted] = ["kept", "deleted"].map(|name| pool.make(ROOT, name, Kind::File));
    for (block, bytes) in data.chunks(KIB).enumerate() {
        pool.put(kept, block * KIB, bytes);
        pool.put(deleted, block * KIB, bytes);
    }
    pool.settle_down();
    assert_eq!(pool.audit().extents, 800);
    pool.unlink(ROOT, os("deleted")).unwrap();
    pool.lose(1);
    pool.settle_down();
    assert!(taken_bytes(&pool) <= data.len() * 11 / 10, "{} bytes", taken_bytes(&pool));
    let census = pool.audit();
    assert!(census.extents <= 6 && census.owners <= 6, "{census:?}");
    assert!(pool.contents(kept) == data);
}

#[test]
fn short_segments_are_merged_and_their_padding_is_not_chased() {
    let pool = Pool::new(256 * KIB);
    for number in 0..40 {
        pool.make_file(&number.to_string(), &noise(number, 1000));
        pool.index().checkpoint().unwrap();
    }
    assert_eq!(pool.store().segments().len(), 40);
    pool.settle_down();
    assert_eq!((pool.store().segments().len(), taken_bytes(&pool)), (1, 40 * KIB));
    assert!(
        pool.list(ROOT)
            .iter()
            .zip(0..)
            .all(|(entry, number)| pool.contents(entry.ino) == noise(number, 1000))
    );
}
