//! Damage, and members that come and go.

use std::os::unix::fs::FileExt;
use std::path::Path;

use super::*;

fn scribble(path: &Path, offset: u64) {
    fs::File::options().write(true).open(path).unwrap().write_all_at(b"scribble", offset).unwrap();
}

#[test]
fn damage_within_the_parity_is_healed_and_counted() {
    let pool = Pool::filled();
    let before: Vec<_> = (0..6).map(|slot| pool.contents(slot, "shard")).collect();
    // Every shard of the first segment is hit, but no cell has more than two bad neighbours.
    (0..6).for_each(|slot| {
        scribble(&pool.files(slot, "shard")[0], 40960 * slot as u64 + 4096 * (slot as u64 % 2))
    });
    fs::File::options().write(true).open(&pool.files(0, "shard")[1]).unwrap().set_len(1000).unwrap();
    fs::copy(&pool.files(1, "shard")[3], &pool.files(1, "shard")[2]).unwrap();
    scribble(&pool.files(2, "pages")[0], 0);
    scribble(&pool.files(3, "root")[0], 30);

    let store = pool.open();
    pool.verify(&store);
    assert_eq!(store.scrub().unwrap().lost_bytes, 0);
    let status = heal(&store);
    assert_eq!(status.state, PoolState::Healthy);
    assert_eq!(
        status.members.iter().map(|member| member.checksum_errors).collect::<Vec<_>>(),
        [2, 2, 2, 2, 1, 1]
    );
    assert!((0..6).all(|slot| before[slot] == pool.contents(slot, "shard")));
    assert_eq!(store.scrub().unwrap().damaged_files, 0);
}

#[test]
fn a_bad_survivor_widens_only_its_own_column() {
    let pool = Pool::filled();
    let before = pool.contents(0, "shard");
    pool.delete(&[0]);
    (0..32).for_each(|row| scribble(&pool.files(1, "shard")[0], row * 8192));
    let store = pool.open();
    assert_eq!(heal(&store).state, PoolState::Healthy);
    assert!(before == pool.contents(0, "shard"));
}

#[test]
fn damage_beyond_the_parity_costs_only_its_own_bytes() {
    let pool = Pool::filled();
    let span = pool.written[0].0;
    for slot in 0..3 {
        (0..32).for_each(|row| scribble(&pool.files(slot, "shard")[0], row * 8192));
    }
    let store = pool.open();
    let lost_bytes = store.scrub().unwrap().lost_bytes;
    let losses = store.losses().known();
    assert!(lost_bytes > 0 && losses.iter().map(|loss| u64::from(loss.len)).sum::<u64>() == lost_bytes);
    for offset in (0..span.len).step_by(4096) {
        let mut bytes = [0; 4096];
        let result = store.read(Span { offset, len: 4096, ..span }, &mut bytes);
        if losses.iter().any(|loss| loss.offsets().contains(&(offset as usize))) {
            assert!(offset % 8192 == 0 && matches!(result, Err(Error::Unreadable(_))));
        } else {
            assert!(result.is_ok() && bytes == pool.written[0].1[offset as usize..][..4096]);
        }
    }
    checkpoint(&store);
    store.close().unwrap();
    let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
    store.losses().search().unwrap();
    assert!(store.losses().known() == losses, "a later mount finds them without a scrub");

    let mut transaction = store.transaction();
    transaction.release(span);
    transaction.finish(b"");
    assert_eq!(heal(&store).state, PoolState::Healthy);
    assert!(store.losses().known().is_empty());
}

#[test]
fn losses_are_forgotten_when_a_member_brings_them_back() {
    let pool = Pool::filled();
    fs::remove_file(&pool.files(0, "shard")[2]).unwrap();
    pool.hide(&[1, 2]);
    let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
    store.losses().search().unwrap();
    assert!(!store.losses().known().is_empty());
    pool.unhide(&[1]);
    store.status();
    store.losses().search().unwrap();
    assert!(!store.losses().are_possible());
    pool.verify(&store);
}

#[test]
fn a_deleted_member_is_left_alone_for_the_delay() {
    for (delay_seconds, is_regenerated) in [(3600, false), (0, true)] {
        let pool = Pool::filled();
        let options = Options { rebuild_delay: Duration::from_secs(delay_seconds), ..options() };
        let store = Pool::try_open(&pool.dirs, options).unwrap().0;
        pool.delete(&[3]);
        (0..3).for_each(|_| store.maintain().unwrap());
        assert_eq!(pool.dirs[3].exists(), is_regenerated);
    }
}

#[test]
fn a_repair_rests_only_while_users_are_at_work() {
    let pool = Pool::filled();
    let store = Pool::try_open(&pool.dirs, Options { background: true, ..options() }).unwrap().0;
    let (courtesy, step) =
        (parts::courtesy(&store.parts.reader, &store.parts.catalog), Duration::from_millis(10));
    assert_eq!(courtesy.giving_way(|| std::thread::sleep(step)).1, Duration::ZERO);
    let while_reading = courtesy.giving_way(|| (pool.verify(&store), std::thread::sleep(step))).1;
    let while_writing = courtesy.giving_way(|| (store.transaction().finish(b""), std::thread::sleep(step))).1;
    assert!(while_reading >= 3 * step && while_writing >= 3 * step);
    store.close().unwrap();
}

#[test]
fn a_returning_member_gets_only_what_it_missed() {
    let mut pool = Pool::filled();
    let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
    pool.hide(&[2]);
    let mut transaction = store.transaction();
    transaction.release(pool.written.remove(0).0);
    transaction.finish(b"");
    pool.append(&store, 1 << 20);
    checkpoint(&store);
    assert_eq!(store.status().members[2].state, MemberState::Missing);
    pool.unhide(&[2]);
    assert_eq!(store.status().members[2].state, MemberState::Stale);
    let status = heal(&store);
    assert_eq!(status.state, PoolState::Healthy);
    assert!(status.rebuild.unwrap().rebuilt_bytes < 300 << 10);
    assert_eq!(pool.files(2, "shard").len(), 7);
}

#[test]
fn with_too_few_members_nothing_is_written_until_they_return() {
    let mut pool = Pool::filled();
    let store = pool.open();
    pool.append(&store, 10);
    pool.hide(&[0, 1, 2]);
    assert_eq!(store.status().state, PoolState::Failed);
    let before = pool.contents(3, "");
    assert!(matches!(store.commit(), Err(Error::Failed(_))));
    assert!(before == pool.contents(3, "") && !pool.dirs[0].exists());
    pool.unhide(&[0, 1, 2]);
    store.commit().unwrap();
    store.abandon();
    pool.verify(&pool.open());
}

#[test]
fn a_member_whose_files_are_vanishing_is_not_written() {
    let mut pool = Pool::filled();
    let patient = Options { rebuild_delay: Duration::from_secs(3600), ..options() };
    let store = Pool::try_open(&pool.dirs, patient).unwrap().0;
    // Directory time stamps can be as coarse as the scheduler's tick.
    std::thread::sleep(Duration::from_millis(20));
    fs::remove_file(&pool.files(4, "shard")[0]).unwrap();
    let before = pool.files(4, "");
    pool.append(&store, 3 << 20);
    checkpoint(&store);
    assert_eq!(store.status().members[4].state, MemberState::Missing);
    assert_eq!(before, pool.files(4, ""));
    assert_eq!(heal(&store).state, PoolState::Healthy);
}

#[test]
fn a_live_member_is_moved_even_with_two_others_gone() {
    let mut pool = Pool::filled();
    pool.delete(&[0, 1]);
    let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
    pool.append(&store, 100);
    store.commit().unwrap();
    let (old, new) = (pool.dirs[5].clone(), pool.top.path().join("new"));
    assert!(matches!(store.replace(&old, &pool.dirs[2]), Err(Error::Refused(_))));
    store.replace(&old, &new).unwrap();
    store.abandon();

    let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
    assert!(store.warnings()[0].to_string().contains("replaced"));
    assert_eq!(store.status().members[5].path, Some(printable(&new)));
    pool.verify(&store);
}

#[test]
fn a_member_with_no_place_is_replaced_only_by_that_name() {
    let pool = Pool::filled();
    pool.hide(&[0, 1, 2, 3, 4]);
    let moved: Vec<_> = (0..5).map(|slot| pool.hidden(slot)).collect();
    let store = Pool::try_open(&moved, manual()).unwrap().0;
    assert_eq!(store.status().members[5].path, None);
    let new = pool.top.path().join("new");
    assert!(matches!(store.replace(&pool.top.path().join("typo"), &new), Err(Error::Refused(_))));
    store.replace(Path::new(UNKNOWN_PATH), &new).unwrap();
    assert_eq!(heal(&store).state, PoolState::Healthy);
}

#[test]
fn a_rival_root_stops_all_writes() {
    let mut pool = Pool::filled();
    let store = pool.open();
    fs::write(pool.dirs[3].join("root-63-0123456789abcdef-0"), "").unwrap();
    pool.append(&store, 1);
    assert_eq!(store.status().state, PoolState::Failed);
    assert!(store.commit().unwrap_err().to_string().contains("another hadafs"));
}

#[test]
fn a_scrub_does_not_override_manual_rebuilding() {
    let pool = Pool::filled();
    let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
    pool.hide(&[1]);
    store.scrub().unwrap();
    assert!(!pool.dirs[1].exists());
}

#[test]
fn a_checkpoint_leaves_no_journal_after_members_were_rebuilt() {
    let mut pool = Pool::filled();
    // Every journal file has one of these, and so is followed by an empty frame.
    pool.delete(&[0, 3]);
    let store = pool.open();
    store.rebuild().unwrap();
    checkpoint(&store);
    pool.append(&store, 100);
    checkpoint(&store);
    store.close().unwrap();
    assert!((0..6).all(|slot| pool.files(slot, "journal").is_empty()));
}
