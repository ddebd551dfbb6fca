//! Extents, removal in steps, the cleaner, a full pool, and damage.

use super::*;
use crate::fs::metadata::{Edit, STEP_KEYS};

/// A file whose blocks were written last to first, so that each is an extent.
pub(super) fn scattered(pool: &Pool, name: &str, data: &[u8], block_bytes: usize) -> Ino {
    let ino = pool.make(ROOT, name, Kind::File);
    for (block, bytes) in data.chunks(block_bytes).enumerate().rev() {
        pool.put(ino, block * block_bytes, bytes);
    }
    ino
}

fn taken_bytes(pool: &Pool) -> usize {
    pool.store().segments().iter().map(|segment| segment.capacity_bytes as usize).sum()
}

pub(super) fn small_pool() -> Pool {
    let host = SimHost::new(1);
    for path in SimHost::paths(MEMBERS) {
        host.set_capacity(&path, 8 << 20);
    }
    Pool::on(Disks::Simulated(host), 512 * KIB, false)
}

/// Appends until the pool is full, and returns what fitted.
fn fill(pool: &Pool, ino: Ino) -> Vec<u8> {
    let mut data = Vec::new();
    loop {
        let block = noise(data.len() as u64, 16 * KIB);
        match pool.fs.files().write(ino, data.len() as u64, &block, SetId::Keep) {
            Ok(()) => data.extend(block),
            full => {
                assert_refused(full, Errno::NOSPC);
                return data;
            }
        }
    }
}

#[test]
fn sequential_writes_make_one_extent_a_segment() {
    let pool = Pool::new(64 * KIB);
    let ino = pool.make(ROOT, "f", Kind::File);
    for pass in 0..2 {
        let data = noise(pass, 128 * KIB);
        data.chunks(1000).enumerate().for_each(|(block, bytes)| pool.put(ino, block * 1000, bytes));
        assert_eq!(pool.fs.audit().extents, 2);
        assert!(pool.contents(ino) == data);
    }
}

#[test]
fn large_files_fall_on_cells_and_small_ones_are_packed() {
    let pool = Pool::new(8192 * KIB);
    let span = |ino| pool.fs.extents.overlapping(ino, &(0..1), 1).unwrap()[0].span;
    pool.make_file("odd", b"x");
    assert_eq!(span(pool.make_file("small", &noise(1, 100 * KIB))).offset, 1);
    assert_eq!(span(pool.make_file("large", &noise(2, 1024 * KIB))).offset as usize, 104 * KIB);
    pool.fs.audit();
}

#[test]
fn a_hole_takes_effect_at_once_and_its_removal_outlives_a_crash() {
    let mut pool = Pool::new(64 * KIB);
    let mut data = noise(1, 10 * STEP_KEYS * 100);
    let ino = scattered(&pool, "f", &data, 100);
    let hole = 150..data.len() - 150;
    data[hole.clone()].fill(0);

    let (mut edit, mut inode) = (Edit::default(), pool.fs.internals.inodes.get(ino).unwrap());
    pool.fs.internals.remover.discard(&mut edit, &mut inode, hole.start as u64..hole.end as u64).unwrap();
    edit.save(&inode);
    pool.fs.metadata.apply(edit).unwrap();
    pool.fs.sync().unwrap();
    pool.crash();
    assert_eq!(pool.fs.audit().pending, 1);
    assert!(pool.contents(ino) == data);
    assert_eq!(pool.fs.files().seek_hole(ino, 0).unwrap(), hole.start as u64);
    assert_eq!(pool.fs.files().seek_data(ino, 150).unwrap(), hole.end as u64);

    // What is written into the hole must not be removed with the rest.
    data[hole.end - 10] = 1;
    pool.put(ino, hole.end - 10, &[1]);
    pool.fs.maintain().unwrap();
    assert!(pool.contents(ino) == data);
    assert_eq!((pool.fs.audit().pending, pool.fs.audit().live_bytes), (0, 301));
}

#[test]
fn a_truncate_of_many_steps_reports_what_is_left_after_the_last() {
    let pool = Pool::new(64 * KIB);
    let ino = scattered(&pool, "f", &noise(1, 5 * STEP_KEYS * 100), 100);
    assert_eq!(pool.resize(ino, 150).unwrap().stored_bytes, 150);
}

#[test]
fn an_unlinked_file_lives_until_its_last_pin_or_the_next_mount() {
    let mut pool = Pool::new(64 * KIB);
    let data = noise(1, 5 * STEP_KEYS * 100);
    let [closed, open] = ["closed", "open"].map(|name| {
        let ino = scattered(&pool, name, &data, 100);
        (0..2).for_each(|_| assert_eq!(pool.fs.pins().pin(ino).unwrap().links, 1));
        pool.fs.names().unlink(ROOT, os(name)).unwrap();
        pool.fs.pins().unpin(ino, 1);
        ino
    });
    pool.settle_down();
    assert!(pool.contents(closed) == data);
    pool.fs.pins().unpin(closed, 1);
    assert_refused(pool.fs.attributes().get(closed), Errno::STALE);
    assert!(pool.contents(open) == data);

    pool.fs.sync().unwrap();
    pool.crash();
    pool.settle_down();
    assert_eq!(pool.fs.audit(), audit::Census { inodes: 1, ..Default::default() });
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
        // That keeps both writers in one lane.
        if block % 8 == 0 {
            pool.fs.sync().unwrap();
        }
    }
    pool.settle_down();
    assert_eq!(pool.fs.audit().extents, 800);
    pool.fs.names().unlink(ROOT, os("deleted")).unwrap();
    pool.lose(1);
    pool.settle_down();
    assert_eq!(taken_bytes(&pool), 2 * data.len(), "nothing is moved while a member is missing");
    pool.store().rebuild().unwrap();
    pool.index().checkpoint().unwrap();
    pool.settle_down();
    assert!(taken_bytes(&pool) <= data.len() * 11 / 10, "{} bytes", taken_bytes(&pool));
    let census = pool.fs.audit();
    assert!(census.extents <= 6 && census.owners <= 6, "{census:?}");
    assert!(pool.contents(kept) == data);
}

#[test]
fn owner_records_go_with_their_segment_in_this_mount_or_the_next() {
    let mut pool = Pool::new(64 * KIB);
    let files = ["a", "b", "c"].map(|name| pool.make_file(name, &noise(1, 128 * KIB)));
    pool.settle_down();
    assert_eq!(pool.fs.audit().owners, 6);
    pool.resize(files[0], 0).unwrap();
    pool.settle_down();
    assert_eq!(pool.fs.audit().owners, 4);

    pool.resize(files[1], 0).unwrap();
    pool.fs.sync().unwrap();
    pool.crash();
    assert_eq!(pool.fs.audit().owners, 4);
    pool.settle_down();
    assert_eq!(pool.fs.audit().owners, 2);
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

#[test]
fn a_waiting_writer_gains_space_although_a_tiny_segment_looks_emptiest() {
    let pool = Pool::new(256 * KIB);
    let files = [1, 2].map(|seed| pool.make_file(&seed.to_string(), &noise(seed, 256 * KIB)));
    files.iter().for_each(|&ino| _ = pool.resize(ino, 192 * KIB as u64).unwrap());
    pool.make_file("tiny", b"x");
    pool.index().checkpoint().unwrap();
    let before = taken_bytes(&pool);
    assert!(pool.fs.clean_for_a_writer().unwrap());
    pool.store().reclaim().unwrap();
    assert!(taken_bytes(&pool) <= before - 100 * KIB);
}

#[test]
fn listing_and_renaming_count_as_being_busy() {
    let pool = Pool::new(64 * KIB);
    let ino = pool.make(ROOT, "0", Kind::File);
    let rename = |from: u32| {
        let (old, new) = (from.to_string(), (from + 1).to_string());
        pool.fs.names().rename((ROOT, os(&old)), (ROOT, os(&new)), RenameMode::Replace).unwrap();
    };
    let are_users_busy = pool.fs.internals.activity.watch_users();
    (0..300).for_each(rename);
    assert!(!are_users_busy());
    (0..300).for_each(|_| assert_eq!(pool.fs.pins().pin(ino).unwrap().links, 1));
    assert!(are_users_busy());
}

#[test]
fn a_full_pool_loses_nothing_and_can_be_emptied_and_filled_again() {
    let mut pool = small_pool();
    let ino = pool.make(ROOT, "f", Kind::File);
    let promised_bytes = pool.fs.space().usage().available_bytes as f64;
    let mut data = fill(&pool, ino);
    assert!(
        (0.98..1.02).contains(&(data.len() as f64 / promised_bytes)),
        "{} of {promised_bytes}",
        data.len()
    );
    assert!(pool.fs.space().usage().available_bytes < 32 << 10);
    let reserve = Allocate { zero: false, check_space: true, extend: true };
    assert_refused(
        pool.fs.files().allocate(ino, data.len() as u64, 1 << 20, reserve, SetId::Keep),
        Errno::NOSPC,
    );
    pool.remount();
    assert!(pool.contents(ino) == data);

    // No segment is emptied by this, so the writer has to run the cleaner.
    for offset in (0..data.len() - 32 * KIB).step_by(32 * KIB) {
        pool.fs.files().allocate(ino, offset as u64, 8 << 10, PUNCH, SetId::Keep).unwrap();
        data[offset..][..8 * KIB].fill(0);
    }
    let second = pool.make(ROOT, "second", Kind::File);
    let more = fill(&pool, second);
    assert!(more.len() > data.len() / 5, "{} after {}", more.len(), data.len());
    assert!(pool.contents(ino) == data && pool.contents(second) == more);

    pool.fs.names().unlink(ROOT, os("second")).unwrap();
    pool.resize(ino, 0).unwrap();
    assert!(fill(&pool, ino).len() > data.len() * 97 / 100);
    pool.fs.audit();
}

#[test]
fn metadata_alone_fills_a_pool_without_wedging_it() {
    let mut pool = small_pool();
    let value = noise(1, 10 * KIB);
    let add = |pool: &Pool, name: &str| {
        let ino = pool.fs.names().create(ROOT, os(name), &NewNode::new(Kind::File, 0, 0, 0))?.ino;
        pool.fs.xattrs().set(ino, os("user.a"), &value, XattrMode::Any, SetId::Keep)
    };
    let full = (0..10_000).map(|number| add(&pool, &number.to_string())).find(Result::is_err);
    assert_refused(full.unwrap(), Errno::NOSPC);
    pool.remount();
    let entries = pool.list(ROOT);
    assert!(entries.len() > 100, "{}", entries.len());
    entries.iter().for_each(|entry| pool.fs.names().unlink(ROOT, &entry.name).unwrap());
    (0..entries.len() / 2).for_each(|number| add(&pool, &number.to_string()).unwrap());
}

#[test]
fn tiny_holes_and_longer_names_cannot_take_what_deleting_needs() {
    let pool = small_pool();
    let ino = pool.make(ROOT, "f", Kind::File);
    let len = fill(&pool, ino).len() as u64;
    let punch = |offset, len| pool.fs.files().allocate(ino, offset, len, PUNCH, SetId::Keep);
    let refused = (0..len).step_by(16).map(|offset| punch(offset, 1)).find(Result::is_err);
    assert_refused(refused.unwrap(), Errno::NOSPC);
    let rename = |name| pool.fs.names().rename((ROOT, os("f")), (ROOT, os(name)), RenameMode::Replace);
    assert_refused(rename("longer"), Errno::NOSPC);
    rename("g").unwrap();
    punch(len / 2, 4096).unwrap();
    pool.index().checkpoint().unwrap();
    pool.fs.names().unlink(ROOT, os("g")).unwrap();
    assert!(fill(&pool, pool.make(ROOT, "f", Kind::File)).len() as u64 > len * 9 / 10);
}

#[test]
fn a_read_does_not_seal_segments_for_its_access_time() {
    let pool = Pool::new(64 * KIB);
    let ino = pool.make_file("f", &noise(1, 1024 * KIB));
    let before = pool.fs.attributes().get(ino).unwrap().atime;
    pool.fs.attributes().accessed(ino, Atime::Relative).unwrap();
    assert!(pool.fs.attributes().get(ino).unwrap().atime > before);
    assert_eq!(taken_bytes(&pool), 0);
}

#[test]
fn damage_costs_only_its_bytes_and_holds_up_nothing() {
    let mut pool = Pool::new(512 * KIB);
    let directory = pool.make(ROOT, "directory", Kind::Directory);
    let (first, second) = (noise(1, 100 * KIB), noise(2, 50 * KIB));
    let damaged = pool.make(directory, "damaged", Kind::File);
    pool.put(damaged, 0, &first);
    pool.fs.names().link(damaged, ROOT, os("link")).unwrap();
    pool.make_file("deleted", &noise(3, 300 * KIB));
    let sound = pool.make_file("sound", &second);
    pool.make_file("filler", &noise(4, 62 * KIB));
    pool.fs.close().unwrap();

    // The first four rows of every shard, which hold the first 64 KiB of the damaged file.
    for path in pool.disks.paths() {
        for name in pool.sim().names(&path).iter().filter(|name| name.starts_with("shard-")) {
            pool.sim().damage_file(&path, name, |bytes| bytes[..16 * KIB].fill(0));
        }
    }
    pool.reopen();
    let mut out = vec![0; 36 * KIB];
    assert_refused(pool.fs.files().read(damaged, 0, &mut out), Errno::IO);
    assert_eq!(pool.fs.files().read(damaged, 64 << 10, &mut out).unwrap(), out.len());
    assert!(out == first[64 * KIB..]);
    pool.store().scrub().unwrap();
    assert_eq!(pool.fs.damaged_files().unwrap(), ["directory/damaged", "link"].map(PathBuf::from));

    pool.fs.names().unlink(ROOT, os("deleted")).unwrap();
    pool.settle_down();
    assert_refused(pool.fs.files().read(damaged, 0, &mut out), Errno::IO);
    pool.fs.names().unlink(ROOT, os("link")).unwrap();
    pool.fs.names().unlink(directory, os("damaged")).unwrap();
    pool.settle_down();
    assert!(pool.contents(sound) == second);
    assert_eq!(pool.fs.damaged_files().unwrap(), [] as [PathBuf; 0]);
    assert_eq!(taken_bytes(&pool), 112 * KIB);
}
