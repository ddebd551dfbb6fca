//! Scrubs and replacements that outlast their mount.

use std::os::unix::fs::MetadataExt;

use super::*;

fn advance(store: &Store, steps: usize) {
    (0..steps).for_each(|_| assert!(store.advance_jobs().unwrap()));
}

fn flip_a_bit(path: &Path) {
    let mut bytes = fs::read(path).unwrap();
    bytes[0] ^= 1;
    fs::write(path, bytes).unwrap();
}

fn inodes(files: &[PathBuf]) -> Vec<u64> {
    files.iter().map(|path| fs::metadata(path).unwrap().ino()).collect()
}

const OLD: usize = 5;
const NEW: usize = 6;

impl Pool {
    /// Has an empty directory after its members.
    fn with_successor() -> Self {
        let mut pool = Self::filled();
        pool.dirs.push(pool.top.path().join("new"));
        pool
    }

    /// A crash has cut short a replacement that had saved three shards and a page file as copied.
    fn half_replaced() -> Self {
        let pool = Self::with_successor();
        let store = pool.open_members();
        store.start_replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
        advance(&store, 4);
        checkpoint(&store);
        store.abandon();
        assert_eq!(pool.files(NEW, "shard").len(), 3);
        pool
    }

    fn open_members(&self) -> Arc<Store> {
        Self::try_open(&self.dirs[..NEW], manual()).unwrap().0
    }

    /// The successor is the member, and lacks nothing though nothing was rebuilt.
    fn assert_replaced(&self, store: &Store) {
        let status = store.status();
        assert_eq!(status.members[OLD].path, Some(printable(&self.dirs[NEW])));
        assert_eq!((status.state, status.members[OLD].missing_bytes), (PoolState::Healthy, 0));
        assert!(status.copy.is_none() && status.rebuild.is_none());
        self.verify(store);
    }
}

#[test]
fn a_scrub_goes_on_from_its_last_checkpoint_with_its_counts() {
    let pool = Pool::filled();
    let (store, shards) = (pool.open(), pool.files(0, "shard"));
    let whole = store.scrub().unwrap();
    checkpoint(&store);
    [&shards[0], &shards[6]].into_iter().for_each(|shard| flip_a_bit(shard));
    store.start_scrub().unwrap();
    assert!(store.schedule().is_due());
    checkpoint(&store);
    advance(&store, 4);
    assert!(store.schedule().is_root_outdated());
    checkpoint(&store);
    let saved = store.progress().scrub.unwrap();
    assert!(saved.healed_files == 1 && (1..whole.checked_bytes).contains(&saved.checked_bytes));
    advance(&store, 1);
    store.abandon();

    let before = pool.contents(0, "");
    let store = Pool::try_open(&pool.dirs, Options { read_only: true, ..options() }).unwrap().0;
    assert!(!store.advance_jobs().unwrap() && !store.progress().scrub.unwrap().running);
    store.close().unwrap();
    assert!(before == pool.contents(0, ""));

    // Only a scrub that began again would find this.
    flip_a_bit(&shards[1]);
    let store = pool.open();
    let resumed = store.progress().scrub.unwrap();
    assert!(resumed.running && resumed.checked_bytes == saved.checked_bytes);
    let finished = store.scrub().unwrap();
    assert_eq!((finished.damaged_files, finished.healed_files), (2, 2));
    assert!((whole.checked_bytes..whole.checked_bytes * 11 / 10).contains(&finished.checked_bytes));
    checkpoint(&store);
    assert!(!store.schedule().is_due() && !store.schedule().is_root_outdated());
    assert_eq!(store.scrub().unwrap().damaged_files, 1);
}

#[test]
fn a_resumed_scrub_still_knows_the_bytes_that_it_found_lost() {
    let pool = Pool::filled();
    (0..3).for_each(|slot| fs::write(&pool.files(slot, "shard")[0], "").unwrap());
    let store = pool.open();
    store.start_scrub().unwrap();
    advance(&store, 4);
    checkpoint(&store);
    let (losses, lost_bytes) = (store.losses().known(), store.progress().scrub.unwrap().lost_bytes);
    store.abandon();

    let store = pool.open();
    assert!(lost_bytes > 0 && store.losses().known().is_empty());
    assert_eq!(store.scrub().unwrap().lost_bytes, lost_bytes);
    assert_eq!(store.losses().known(), losses);
}

#[test]
fn a_replacement_goes_on_and_copies_again_only_what_the_successor_lacks() {
    let pool = Pool::half_replaced();
    let copied = pool.files(NEW, "shard");
    // A second name keeps each inode number from being used again.
    for (at, path) in copied.iter().enumerate() {
        fs::hard_link(path, pool.top.path().join(format!("link-{at}"))).unwrap();
    }
    let before = inodes(&copied);
    fs::remove_file(&copied[0]).unwrap();

    let store = pool.open_members();
    let copy = store.progress().copy.unwrap();
    assert!((1..copy.total_bytes).contains(&copy.copied_bytes));
    let other = store.replace(&pool.dirs[0], &pool.top.path().join("other"));
    assert!(matches!(other, Err(Error::Refused(crate::error::Refusal::ReplaceIsRunning))));
    store.maintain().unwrap();
    pool.assert_replaced(&store);
    assert_eq!(inodes(&copied)[1..], before[1..]);

    // The command that comes too late to wait for it succeeds, once.
    store.replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
    store.replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap_err();
}

#[test]
fn a_shard_that_is_missing_from_a_successors_bucket_is_copied_again() {
    let pool = Pool::with_successor();
    let open = || Pool::try_open(&pool.dirs[..NEW], Options { bucket_shards: 2, ..manual() }).unwrap().0;
    let store = open();
    store.start_replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
    advance(&store, 7);
    checkpoint(&store);
    store.abandon();
    let first_in = |dir: PathBuf| fs::read_dir(dir).unwrap().next().unwrap().unwrap().path();
    let filed = first_in(first_in(pool.dirs[NEW].join("shards")));
    fs::remove_file(&filed).unwrap();

    let store = open();
    store.replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
    store.parts.walker.finish().unwrap();
    pool.assert_replaced(&store);
}

#[test]
fn a_file_that_the_member_comes_back_with_is_copied() {
    let pool = Pool::with_successor();
    let (shard, aside) = (pool.files(OLD, "shard").remove(0), pool.top.path().join("aside"));
    fs::rename(&shard, &aside).unwrap();
    let store = pool.open_members();
    store.start_replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
    // The last step is the review that comes before the last pass.
    advance(&store, 9);
    fs::rename(&aside, &shard).unwrap();
    (0..2).for_each(|_| drop(store.status()));
    assert_eq!((store.progress().members[OLD].missing_bytes, pool.files(NEW, "shard").len()), (0, 6));
    store.maintain().unwrap();
    pool.assert_replaced(&store);
    assert_eq!(pool.files(NEW, "shard").len(), 7);
}

#[test]
fn a_successor_may_be_named_among_the_members() {
    let pool = Pool::half_replaced();
    let (store, label) = (pool.open(), pool.contents(NEW, "label"));
    assert!(store.warnings().is_empty());
    store.replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
    pool.assert_replaced(&store);
    assert!(label == pool.contents(NEW, "label"));
}

#[test]
fn what_appears_behind_the_cursor_is_copied() {
    let mut pool = Pool::with_successor();
    fs::remove_file(&pool.files(OLD, "shard")[0]).unwrap();
    let store = pool.open_members();
    let mut moved = store.mover().begin_copy(Need::Routine);
    let moved_span = moved.append(b"moved").unwrap()[0];
    pool.append(&store, 100);
    let mut younger = store.mover().begin_copy(Need::Routine);
    let younger_span = younger.append(b"younger").unwrap()[0];
    assert!(younger.finish().unwrap());

    store.start_replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
    advance(&store, 9);
    assert_eq!(pool.files(NEW, "shard").len(), 7);
    assert!(store.parts.catalog.backlog.cursor() > catalog::Item::Segment(younger_span.segment));

    // A pinned segment, a tail, a page file and a shard that the member lacked.
    assert!(moved.finish().unwrap());
    let mut transaction = store.transaction();
    moved.claim(&mut transaction, moved_span);
    younger.claim(&mut transaction, younger_span);
    transaction.finish(b"");
    drop((moved, younger));
    checkpoint(&store);
    store.rebuild().unwrap();
    assert_eq!(store.parts.catalog.backlog.behind().len(), 4);

    while store.advance_jobs().unwrap() {}
    let status = store.status();
    assert_eq!(status.members[OLD].path, Some(printable(&pool.dirs[NEW])));
    assert_eq!((status.state, pool.files(NEW, "shard").len()), (PoolState::Healthy, 10));
}

#[test]
fn a_replacement_is_given_up_unless_its_successor_is_as_it_was_labelled() {
    let relabel = |pool: &Pool| {
        let path = pool.dirs[NEW].join("label");
        let mut label = crate::format::Label::decode(&fs::read(&path).unwrap()).unwrap();
        label.incarnation.0 += 1;
        fs::write(path, label.encode()).unwrap();
    };
    let empty = |pool: &Pool| pool.files(NEW, "").iter().for_each(|path| fs::remove_file(path).unwrap());
    for change in [&relabel as &dyn Fn(&Pool), &empty] {
        let pool = Pool::half_replaced();
        change(&pool);
        let (store, before) = (pool.open_members(), pool.contents(NEW, ""));
        store.maintain().unwrap();
        assert!(store.progress().copy.is_none() && store.schedule().is_due());
        checkpoint(&store);
        store.abandon();
        assert!(before == pool.contents(NEW, ""));

        let store = pool.open_members();
        assert!(store.progress().copy.is_none());
        store.replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
        pool.assert_replaced(&store);
    }
}

#[test]
fn a_resumed_replacement_waits_for_a_member_that_is_away_unless_a_command_insists() {
    for is_back in [true, false] {
        let pool = Pool::half_replaced();
        pool.hide(&[OLD]);
        let store = pool.open_members();
        store.maintain().unwrap();
        assert!(store.progress().copy.is_some() && pool.files(NEW, "root").is_empty());
        if is_back {
            pool.unhide(&[OLD]);
            store.maintain().unwrap();
            pool.assert_replaced(&store);
        } else {
            store.replace(&pool.dirs[OLD], &pool.dirs[NEW]).unwrap();
            assert!(store.progress().members[OLD].missing_bytes > 0);
            assert_eq!(heal(&store).state, PoolState::Healthy);
        }
    }
}

#[test]
fn a_pool_that_has_moved_leaves_the_successor_alone() {
    let pool = Pool::half_replaced();
    pool.hide(&[0, 1, 2, 3, 4, 5]);
    let (moved, before): (Vec<_>, _) =
        ((0..6).map(|slot| pool.hidden(slot)).collect(), pool.contents(NEW, ""));
    let store = Pool::try_open(&moved, options()).unwrap().0;
    store.maintain().unwrap();
    assert!(store.progress().copy.is_none() && before == pool.contents(NEW, ""));
}
