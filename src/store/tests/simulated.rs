//! Faults that real directories cannot be given at will: full disks and failing ones.

use super::*;
use crate::testing::disk::{Fault, SimHost};

/// A 4+2 pool on simulated disks. Its `dirs` are of no use to the real filesystem.
fn simulated() -> (Arc<SimHost>, Pool, Arc<Store>) {
    let (host, dirs) = (SimHost::new(1), SimHost::paths(6));
    pool::create(
        host.clone(),
        &dirs,
        &CreateOptions { data: None, parity: 2, segment_bytes: Some(256 << 10) },
    )
    .unwrap();
    let store = Store::open(host.clone(), &dirs, manual()).unwrap().0;
    let (top, rng) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    (host, Pool { top, dirs, written: Vec::new(), rng }, store)
}

/// Leaves a disk no more room than its ballast takes.
fn fill(host: &SimHost, dir: &std::path::Path) {
    let used = host.names(dir).iter().map(|name| host.read_file(dir, name).len() as u64).sum();
    host.set_capacity(dir, used);
}

#[test]
fn full_members_cost_no_redundancy() {
    let (host, mut pool, store) = simulated();
    pool.append(&store, 20_000);
    store.commit().unwrap();
    pool.dirs[4..].iter().for_each(|dir| host.set_capacity(dir, 0));
    pool.append(&store, 400_000);
    store.commit().unwrap();
    checkpoint(&store);
    assert_eq!((store.space().free_bytes, store.space().cleaner_bytes), (0, 0));
    let status = store.progress();
    assert_eq!((status.members[5].state, status.can_lose), (MemberState::Full, 2));

    let after = host.after_power_cut(2);
    pool.dirs[..2].iter().for_each(|dir| after.delete(dir));
    pool.verify(&Store::open(after, &pool.dirs, Options { read_only: true, ..manual() }).unwrap().0);

    pool.dirs[4..].iter().for_each(|dir| host.set_capacity(dir, 1 << 30));
    store.reclaim().unwrap();
    assert!(store.space().free_bytes > 0);
    assert_eq!(heal(&store).state, PoolState::Healthy);
}

#[test]
fn a_full_pool_mounts_after_a_crash_and_can_delete() {
    let (host, mut pool, store) = simulated();
    pool.append(&store, 256 << 10);
    checkpoint(&store);
    let mut transaction = store.transaction();
    transaction.release(Span { len: 1, ..pool.written[0].0 });
    transaction.finish(&[7; 400 << 10]);
    store.commit().unwrap();
    let after = host.after_kill(2);
    pool.dirs.iter().for_each(|dir| fill(&after, dir));

    let store = Store::open(after.clone(), &pool.dirs, manual()).unwrap().0;
    store.throttle().wait_for_room().unwrap();
    let mut transaction = store.transaction();
    transaction.release(Span { offset: 1, len: (256 << 10) - 1, ..pool.written[0].0 });
    transaction.finish(b"");
    store.reclaim().unwrap();
    assert!(!after.names(&pool.dirs[0]).iter().any(|name| name.starts_with("shard")));
}

/// The members that hold a journal file.
fn journal_holders(host: &SimHost, pool: &Pool) -> Vec<PathBuf> {
    let has_journal = |dir: &&PathBuf| host.names(dir).iter().any(|name| name.starts_with("journal"));
    pool.dirs.iter().filter(has_journal).cloned().collect()
}

#[test]
fn a_commit_that_only_one_member_had_room_for_does_not_stop_the_next_mount() {
    let (host, mut pool, store) = simulated();
    pool.append(&store, 100);
    store.commit().unwrap();
    let roomy = journal_holders(&host, &pool).remove(0);
    pool.dirs.iter().filter(|dir| **dir != roomy).for_each(|dir| host.set_capacity(dir, 0));
    store.transaction().finish(&[7; 2 << 20]);
    assert!(matches!(store.commit(), Err(Error::NoSpace)));

    let (store, recovered) = Store::open(host.after_kill(2), &pool.dirs, manual()).unwrap();
    assert_eq!(recovered.records.len(), 1);
    pool.verify(&store);
}

#[test]
fn a_full_pool_mounts_without_a_member_that_held_its_journal() {
    let (host, mut pool, store) = simulated();
    store.transaction().finish(&[7; 2 << 20]);
    store.commit().unwrap();
    pool.append(&store, 100);
    store.commit().unwrap();
    let after = host.after_kill(2);
    after.delete(&journal_holders(&host, &pool)[0]);
    pool.dirs.iter().for_each(|dir| after.set_capacity(dir, 0));

    let (store, recovered) = Store::open(after, &pool.dirs, manual()).unwrap();
    assert_eq!((recovered.records.len(), store.progress().can_lose), (2, 1));
    pool.verify(&store);
}

#[test]
fn a_member_that_cannot_be_copied_is_kept_while_it_is_needed() {
    let (host, mut pool, store) = simulated();
    pool.dirs[..2].iter().for_each(|dir| host.delete(dir));
    pool.append(&store, 256 << 10);
    checkpoint(&store);
    // The lost members are back, but blank.
    store.parts.monitor.poll(Poll::Forced);
    host.set_fault(&pool.dirs[5], Some(Fault::Broken));
    store.status();
    let refusal = store.replace(&pool.dirs[5], &SimHost::path(6)).unwrap_err();
    assert!(refusal.to_string().contains("could not be copied"), "{refusal}");
    host.set_fault(&pool.dirs[5], None);
    assert_eq!(heal(&store).state, PoolState::Healthy);
    pool.verify(&store);
}

#[test]
fn a_failing_member_does_not_erase_what_is_known_to_be_lost() {
    let (host, mut pool, store) = simulated();
    pool.append(&store, 256 << 10);
    checkpoint(&store);
    for dir in &pool.dirs[..3] {
        let shard = host.names(dir).into_iter().find(|name| name.starts_with("shard")).unwrap();
        host.damage_file(dir, &shard, Vec::clear);
    }
    host.set_fault(&pool.dirs[5], Some(Fault::ReadOnly));
    checkpoint(&store);
    assert!(store.scrub().unwrap().lost_bytes > 0);
    assert_eq!(store.status().members[5].state, MemberState::Failing);
    assert!(!store.losses().known().is_empty());
}
