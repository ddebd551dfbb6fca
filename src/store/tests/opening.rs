//! Finding the members, and refusing what is not safe to mount.

use super::*;
use crate::format::Label;

fn copy_member(from: &std::path::Path, to: &std::path::Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(|entry| entry.unwrap()) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

#[test]
fn one_member_leads_to_the_rest_and_a_second_opening_is_refused() {
    let pool = Pool::filled();
    let store = Pool::try_open(&pool.dirs[3..4], options()).unwrap().0;
    assert_eq!(store.status().state, PoolState::Healthy);
    assert!(matches!(Pool::try_open(&pool.dirs, options()), Err(Error::Busy { .. })));
}

#[test]
fn a_copy_never_touches_the_original() {
    let pool = Pool::filled();
    let copies: Vec<_> = (0..6).map(|slot| pool.top.path().join(format!("copy/{slot}"))).collect();
    pool.dirs.iter().zip(&copies).for_each(|(from, to)| copy_member(from, to));
    let before = pool.contents(5, "");
    assert!(Pool::refusal(&copies[..1]).contains("only 1 of"));
    for named in [&copies[..4], &copies[..1]] {
        let store = Pool::try_open(named, options()).unwrap().0;
        store.maintain().unwrap();
        assert_eq!(store.status().members[5].path, None);
        pool.verify(&store);
        store.close().unwrap();
    }
    assert!(before == pool.contents(5, ""));
}

#[test]
fn strangers_are_named_and_left_alone() {
    let (pool, other) = (Pool::filled(), Pool::filled());
    pool.delete(&[0, 1]);
    copy_member(&other.dirs[0], &pool.dirs[0]);
    fs::create_dir(&pool.dirs[1]).unwrap();
    fs::write(pool.dirs[1].join("thesis.tex"), "mine").unwrap();
    let before = [pool.contents(0, ""), pool.contents(1, "")];
    let status = heal(&pool.open());
    assert!(
        status.members[0].detail.contains("another pool") && status.members[1].detail.contains("thesis.tex")
    );
    assert!(before == [pool.contents(0, ""), pool.contents(1, "")]);
}

#[test]
fn halves_that_were_written_apart_are_refused() {
    // The first half either goes on in the same epoch, or is mounted afresh.
    for remount in [false, true] {
        let mut pool = Pool::new(2, 2, 64 << 10);
        let mut store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
        for away in [[0, 1], [2, 3]] {
            pool.hide(&away);
            if remount || away[0] == 2 {
                store.abandon();
                store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
            }
            store.maintain().unwrap();
            pool.append(&store, 10);
            store.commit().unwrap();
            store.abandon();
            pool.unhide(&away);
        }
        assert!(Pool::refusal(&pool.dirs).contains("cannot be merged"));
    }
}

#[test]
fn a_half_that_was_only_mounted_rejoins() {
    let mut pool = Pool::new(2, 2, 64 << 10);
    for (away, len) in [([0, 1], Some(10)), ([2, 3], None), ([2, 3], None)] {
        pool.hide(&away);
        let store = Pool::try_open(&pool.dirs, manual()).unwrap().0;
        len.inspect(|&len| pool.append(&store, len));
        store.close().unwrap();
        pool.unhide(&away);
    }
    let store = pool.open();
    assert_eq!(heal(&store).state, PoolState::Healthy);
    pool.verify(&store);
}

#[test]
fn a_hole_in_the_journal_is_refused_but_can_be_salvaged() {
    let mut pool = Pool::new(4, 2, 64 << 10);
    let store = pool.open();
    for _ in 0..3 {
        pool.append(&store, 10);
        store.commit().unwrap();
    }
    store.abandon();
    for path in (0..6).flat_map(|slot| pool.files(slot, "journal")) {
        let mut bytes = fs::read(&path).unwrap();
        bytes[4096 + 40] ^= 1;
        fs::write(path, bytes).unwrap();
    }
    assert!(Pool::refusal(&pool.dirs).contains("commit 2 is damaged"));
    let (store, recovered) =
        Pool::try_open(&pool.dirs, Options { read_only: true, salvage: true, ..options() }).unwrap();
    assert_eq!((recovered.records.len(), store.warnings().len()), (1, 1));
}

#[test]
fn a_newer_format_is_refused() {
    for (version, features) in [(3, 0), (2, 1), (1, 1)] {
        let pool = Pool::new(2, 2, 64 << 10);
        let path = pool.dirs[1].join("label");
        let label = Label::decode(&fs::read(&path).unwrap()).unwrap();
        fs::write(path, label.encode_as(version, features)).unwrap();
        assert!(Pool::refusal(&pool.dirs).contains("newer hadafs"));
    }
}

#[test]
fn read_only_writes_nothing() {
    let pool = Pool::filled();
    pool.delete(&[0]);
    let before = pool.contents(1, "");
    let store = Pool::try_open(&pool.dirs, Options { read_only: true, ..options() }).unwrap().0;
    store.maintain().unwrap();
    pool.verify(&store);
    assert!(matches!(store.throttle().wait_for_room(), Err(Error::ReadOnly)));
    store.close().unwrap();
    assert!(before == pool.contents(1, "") && !pool.dirs[0].exists());
}

#[test]
fn a_stray_name_cannot_use_up_the_epochs() {
    let pool = Pool::new(2, 2, 64 << 10);
    let stray = pool.dirs[1].join("epoch-fffffffe-0000000000000000");
    fs::write(&stray, "").unwrap();
    assert!(Pool::refusal(&pool.dirs).contains("epoch-fffffffe"));
    fs::remove_file(stray).unwrap();
    assert_eq!(pool.open().parts.pool.epoch.counter, 1);
}
