//! Members whose server drops their locks.

use super::*;
use crate::testing::disk::SimHost;

fn mounted() -> (Arc<SimHost>, Vec<PathBuf>, Arc<Store>) {
    let (host, dirs) = (SimHost::new(1), SimHost::paths(6));
    pool::create(
        host.clone(),
        &dirs,
        &CreateOptions { data: None, parity: 2, segment_bytes: Some(256 << 10) },
    )
    .unwrap();
    let store = Store::open(host.clone(), &dirs, manual()).unwrap().0;
    (host, dirs, store)
}

#[test]
fn a_member_whose_lock_is_lost_gets_no_writes_until_it_is_locked_anew() {
    let (host, dirs, store) = mounted();
    host.drop_locks(&dirs[0]);
    let names = host.names(&dirs[0]);
    checkpoint(&store);
    assert_eq!((host.names(&dirs[0]), store.parts.pool.members.online_slots().len()), (names, 5));

    assert_eq!(heal(&store).state, PoolState::Healthy);
    let dir = host.open_dir(&dirs[0]).unwrap();
    assert_eq!(dir.lock("label", false).err().unwrap().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_mount_that_lost_its_locks_to_another_never_writes_again() {
    let (host, dirs, first) = mounted();
    dirs.iter().for_each(|dir| host.drop_locks(dir));
    let second = Store::open(host.clone(), &dirs, manual()).unwrap().0;
    first.transaction().finish(b"record");
    for is_second_closed in [false, true] {
        if is_second_closed {
            second.close().unwrap();
        }
        let changes = host.changes();
        assert!(first.commit().is_err());
        assert_eq!(host.changes(), changes);
    }
}
