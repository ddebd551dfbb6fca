//! A directory on a simulated disk, cut off at every step.

use std::io::IoSlice;

use hadafs::code::Code;

use super::*;
use crate::format::{Epoch, FileNumber, Geometry, Incarnation, Origin, PoolId, Slot};
use crate::testing::disk::SimHost;

const EPOCH: Epoch = Epoch { counter: 1, id: 7 };

fn root(generation: u64) -> FileName {
    FileName::Root { epoch: EPOCH, generation }
}

fn journal(first: u64) -> FileName {
    FileName::Journal { epoch: EPOCH, first, number: FileNumber(first) }
}

fn open(host: &Arc<SimHost>) -> Directory {
    let origin = Origin { pool: PoolId(1), full: Geometry::new(&Code::new(4, 2).unwrap(), 512) };
    let label = Label { origin, slot: Slot(0), incarnation: Incarnation(0) };
    Directory::open(host.clone(), &Survey::take(&**host, &SimHost::path(0)).unwrap(), label).unwrap()
}

fn labelled(ignores_directory_syncs: bool) -> (Arc<SimHost>, Directory) {
    let (host, path) = (SimHost::new(0), SimHost::path(0));
    host.ignore_directory_syncs(&path, ignores_directory_syncs);
    host.create_dir(&path).unwrap();
    let directory = open(&host);
    directory.install(FileName::Label, &[&directory.label().encode()], Access::Buffered).unwrap();
    (host, directory)
}

fn contents(host: &SimHost, name: FileName) -> Option<Vec<u8>> {
    let (path, name) = (SimHost::path(0), name.to_string());
    host.names(&path).contains(&name).then(|| host.read_file(&path, &name))
}

fn always_survives(host: &SimHost, name: FileName, bytes: &[u8]) -> bool {
    (1..50).all(|seed| contents(&host.after_power_cut(seed), name).as_deref() == Some(bytes))
}

#[test]
fn names_are_durable_whether_or_not_directory_syncs_work() {
    for ignores_directory_syncs in [false, true] {
        let (host, directory) = labelled(ignores_directory_syncs);
        directory.install(root(0), &[b"first"], Access::Buffered).unwrap();
        assert!(always_survives(&host, root(0), b"first"));
        directory.remove(root(0)).unwrap();
        directory.install(root(0), &[b"second"], Access::Buffered).unwrap();
        assert!(always_survives(&host, root(0), b"second"));
        directory.append(journal(1), 0, &[b"frame"]).unwrap();
        assert!(always_survives(&host, journal(1), b"frame"));

        let (temporary, dir) = (FileName::Temporary(1, None), host.open_dir(&SimHost::path(0)).unwrap());
        let file = dir.create(&temporary.to_string(), Access::Buffered).unwrap();
        file.write_at(&[IoSlice::new(b"left behind")], 0).unwrap();
        dir.sync().unwrap();
        let is_named = |seed| contents(&host.after_power_cut(seed), temporary).is_some();
        assert_eq!((1..50).all(is_named), !ignores_directory_syncs);
        directory.adopt(temporary, root(0)).unwrap();
        assert!(always_survives(&host, root(0), b"left behind"));
        directory.audit().unwrap();
    }
}

#[test]
fn a_file_that_was_listed_after_a_kill_survives_a_power_cut_under_some_name() {
    let ((host, directory), path) = (labelled(true), SimHost::path(0));
    host.record_moments(Some(1));
    directory.install(root(0), &[b"root"], Access::Buffered).unwrap();
    let listed: Vec<_> =
        host.take_moments().into_iter().filter(|moment| contents(moment, root(0)).is_some()).collect();
    assert!(listed.len() > 1);
    for after in listed.iter().flat_map(|moment| (1..50).map(|seed| moment.after_power_cut(seed))) {
        assert!(after.names(&path).iter().any(|name| after.read_file(&path, name) == b"root"));
    }
}

#[test]
fn a_label_that_was_found_after_a_kill_is_durable_once_there_is_a_root() {
    let host = SimHost::new(0);
    host.ignore_directory_syncs(&SimHost::path(0), true);
    host.create_dir(&SimHost::path(0)).unwrap();
    let directory = open(&host);
    host.record_moments(Some(1));
    let label = directory.label().encode();
    directory.install(FileName::Label, &[&label], Access::Buffered).unwrap();
    let moments = host.take_moments();
    let killed = moments.iter().rev().find(|moment| {
        contents(moment, FileName::Label).is_some() && !always_survives(moment, FileName::Label, &label)
    });
    let after = killed.expect("the name is not durable at once").after_kill(99);
    open(&after).install_vital(root(0), &[b"root"]).unwrap();
    assert!(always_survives(&after, FileName::Label, &label));
}

#[test]
fn a_late_append_is_not_taken_for_interference() {
    let (host, directory) = labelled(false);
    let is_superseded =
        |name, offset| Superseded::is(&directory.append(name, offset, &[b"late"]).unwrap_err());
    directory.append(journal(2), 0, &[b"frame"]).unwrap();
    assert!(is_superseded(journal(1), 0) && is_superseded(journal(1), 4));
    directory.append(journal(2), 5, &[b"frame"]).unwrap();
    // As if it were removed while the append was under way.
    directory.installer().unwrap().unlink(journal(2)).unwrap();
    assert!(is_superseded(journal(2), 10));

    directory.append(journal(3), 0, &[b"frame"]).unwrap();
    host.remove_file(&SimHost::path(0), &journal(3).to_string());
    let error = directory.append(journal(3), 5, &[b"frame"]).unwrap_err();
    assert_eq!(Interference::of(&error), Some(Interference::Disturbed));
}

#[test]
fn nothing_is_written_or_removed_once_the_lock_is_lost() {
    let (host, directory) = labelled(false);
    directory.lock(true).unwrap();
    directory.append(journal(1), 0, &[b"frame"]).unwrap();
    host.drop_locks(&SimHost::path(0));
    let changes = host.changes();
    assert!(directory.remove(FileName::Label).unwrap_err().to_string().contains("lock"));
    assert!(directory.install(root(0), &[b"root"], Access::Buffered).is_err());
    assert!(directory.append(journal(1), 5, &[b"frame"]).is_err());
    assert!(directory.verify().is_err());
    assert_eq!(host.changes(), changes);
}

/// A member with its ballast, on a disk where others take every byte that is freed.
fn full(ignores_directory_syncs: bool) -> (Arc<SimHost>, Directory) {
    let (host, directory) = labelled(ignores_directory_syncs);
    directory.keep_ballast(true).unwrap();
    host.set_capacity(&SimHost::path(0), 0);
    (host, directory)
}

#[test]
fn ballast_goes_round_for_ever() {
    let (host, _) = full(false);
    let used_bytes = host.used_bytes(&SimHost::path(0));
    for round in 1..200 {
        let directory = open(&host);
        directory.install_vital(root(round), &[&vec![1; 100 * round as usize]]).unwrap();
        assert!(directory.take_ballast_use());
        (0..3).for_each(|at| directory.append(journal(round), at * 4096, &[&[2; 4096]]).unwrap());
        assert!(retry::is_full(&directory.install_vital(root(0), &[&[3; 100 << 10]]).unwrap_err()));
        [root(round - 1), journal(round - 1)].into_iter().for_each(|name| directory.remove(name).unwrap());
        directory.audit().unwrap();
        assert_eq!(host.used_bytes(&SimHost::path(0)), used_bytes);
    }
}

#[test]
fn a_crash_while_ballast_is_reused_leaves_only_whole_files_and_no_stale_frames() {
    for ignores_directory_syncs in [false, true] {
        let (host, directory) = full(ignores_directory_syncs);
        let used_bytes = host.used_bytes(&SimHost::path(0));
        // Each file is shorter than the last, and all of its bytes are its number.
        let bytes = |number: u64| vec![number as u8; 20_000 - 500 * number as usize];
        host.record_moments(Some(1));
        for number in 1..25 {
            directory.append(journal(number), 0, &[&bytes(number)]).unwrap();
            directory.install_vital(root(number), &[&bytes(number)]).unwrap();
            assert!(contents(&host.after_power_cut(number), root(number)).is_some());
            assert!(contents(&host.after_power_cut(number), journal(number)).is_some());
            [root(number - 1), journal(number - 1)]
                .into_iter()
                .for_each(|name| directory.remove(name).unwrap());
        }
        for (moment, seed) in host.take_moments().iter().zip(1..) {
            let after = moment.after_power_cut(seed);
            assert!(after.used_bytes(&SimHost::path(0)) >= used_bytes);
            for number in 1..25 {
                assert!(contents(&after, root(number)).is_none_or(|root| root.starts_with(&bytes(number))));
                let mut journal = contents(&after, journal(number)).unwrap_or_default();
                journal.retain(|&byte| byte != 0);
                assert!(journal.is_empty() || journal == bytes(number));
            }
        }
    }
}

#[test]
fn recycling_is_bounded_and_ends_when_there_is_room() {
    let (host, directory) = labelled(false);
    let path = SimHost::path(0);
    directory.keep_ballast(true).unwrap();
    let used_bytes = host.used_bytes(&path);
    for number in 0..200 {
        directory.install(root(number), &[&vec![1; 1000 * number as usize]], Access::Buffered).unwrap();
    }
    host.set_capacity(&path, 0);
    directory.install_vital(root(200), &[b"root"]).unwrap();
    (0..=200).for_each(|number| directory.remove(root(number)).unwrap());
    assert!((used_bytes * 3 / 2..used_bytes * 3).contains(&host.used_bytes(&path)));

    host.set_capacity(&path, 1 << 30);
    directory.keep_ballast(true).unwrap();
    assert!(host.used_bytes(&path) < used_bytes * 3 / 2);
    let changes = host.changes();
    open(&host).keep_ballast(true).unwrap();
    assert_eq!(host.changes(), changes);
}

#[test]
fn the_single_ballast_of_an_older_release_makes_room_for_several_files() {
    let (host, directory) = labelled(false);
    directory.install(FileName::Ballast(0), &[&[1; 256 << 10]], Access::Buffered).unwrap();
    host.set_capacity(&SimHost::path(0), host.used_bytes(&SimHost::path(0)));
    let directory = open(&host);
    (0..20).for_each(|number| directory.install_vital(root(number), &[b"root"]).unwrap());
}

#[test]
fn a_member_with_no_room_for_a_new_label_can_delete_but_not_add() {
    let ((host, directory), path) = (labelled(false), SimHost::path(0));
    directory.install(root(0), &[&[1; 64 << 10]], Access::Buffered).unwrap();
    directory.install(FileName::Label, &[&directory.label().encode_as(1, 0)], Access::Buffered).unwrap();
    host.set_capacity(&path, host.used_bytes(&path));
    let (directory, is_outdated) =
        (open(&host), || Label::is_outdated(&contents(&host, FileName::Label).unwrap()));
    assert!(retry::is_full(&directory.install_vital(root(1), &[]).unwrap_err()));
    directory.sync_names().unwrap();
    directory.remove(root(0)).unwrap();
    assert!(is_outdated());
    directory.install_vital(root(1), &[b"root"]).unwrap();
    assert!(!is_outdated());
}
