//! Members in memory that hold millions of files, count their calls, and can be as slow as hard disks.
//!
//! Unlike [`super::disk`], they never fail or fill up and lose nothing that was not synced, and any number of threads
//! can use them. Their files are outside the heap, and are counted, so that a pool's memory can be told apart.

mod calls;
mod contents;
mod drive;
mod folder;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::io::Errno;

use crate::member::disk::{Dir, Host};
use calls::LeanDir;
use contents::Storage;
use drive::Drive;
pub use drive::Tally;
use folder::Folder;

pub struct LeanHost {
    bays: Vec<Bay>,
    storage: Arc<Storage>,
}

/// A mount point, and the disk that belongs there.
struct Bay {
    path: PathBuf,
    drive: Arc<Drive>,
    top: Mutex<Arc<Folder>>,
    is_plugged: Mutex<bool>,
}

/// What each member had been asked to do, up to some moment.
pub struct Counts(Vec<Tally>);

impl Counts {
    /// Each figure is that of the member which has the highest, since they work side by side.
    pub fn most_since(&self, earlier: &Counts) -> Tally {
        self.0.iter().zip(&earlier.0).map(|(now, then)| now.since(then)).fold(Tally::default(), Tally::max)
    }
}

impl LeanHost {
    pub fn new(members: usize) -> Arc<Self> {
        let storage = Arc::new(Storage::new());
        let bay = |index| Bay {
            path: format!("/disks/{index}").into(),
            drive: Arc::new(Drive::new(index as u64 + 1)),
            top: Mutex::new(Folder::new(&storage, 0)),
            is_plugged: Mutex::new(true),
        };
        Arc::new(Self { bays: (0..members).map(bay).collect(), storage })
    }

    /// What the records of all the hosts in this process take.
    pub fn mapped_bytes() -> u64 {
        contents::record_bytes()
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.bays.iter().map(|bay| bay.path.clone()).collect()
    }

    pub fn counts(&self) -> Counts {
        Counts(self.bays.iter().map(|bay| bay.drive.tally()).collect())
    }

    /// Whether calls take the time that they would on a hard disk. Once they have, the caches fill either way.
    pub fn set_charging(&self, is_charging: bool) {
        self.bays.iter().for_each(|bay| bay.drive.set_charging(is_charging));
    }

    /// Ends charging, and leaves the caches empty until it begins again.
    pub fn reset(&self) {
        self.bays.iter().for_each(|bay| bay.drive.reset());
    }

    pub fn drop_cache(&self, member: usize) {
        self.bays[member].drive.drop_cache();
    }

    /// Mounts or detaches a disk. Files that are open on it keep working.
    pub fn set_plugged(&self, member: usize, is_plugged: bool) {
        *self.bays[member].is_plugged.lock() = is_plugged;
    }

    /// Puts an empty disk in the place of a member's, and leaves it unplugged.
    pub fn exchange(&self, member: usize) {
        self.set_plugged(member, false);
        *self.bays[member].top.lock() = Folder::new(&self.storage, 0);
    }

    fn plugged_at(&self, path: &Path) -> Option<&Bay> {
        self.bays.iter().find(|bay| bay.path.as_os_str() == path.as_os_str() && *bay.is_plugged.lock())
    }
}

impl Host for LeanHost {
    fn open_dir(&self, path: &Path) -> io::Result<Arc<dyn Dir>> {
        let bay = self.plugged_at(path).ok_or(Errno::NOENT)?;
        bay.drive.count_call();
        Ok(Arc::new(LeanDir { drive: bay.drive.clone(), folder: bay.top.lock().clone() }))
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        self.plugged_at(path).map(drop).ok_or(Errno::ROFS.into())
    }

    fn mount_point(&self, path: &Path) -> io::Result<PathBuf> {
        Ok(self.plugged_at(path).map_or(Path::new("/"), |bay| &bay.path).to_owned())
    }

    fn random(&self) -> u64 {
        fastrand::u64(..)
    }
}

#[cfg(test)]
mod tests {
    use std::io::IoSlice;

    use super::*;
    use crate::member::Access;

    #[test]
    fn files_of_any_size_keep_their_bytes() {
        let (host, rng) = (LeanHost::new(1), &mut fastrand::Rng::with_seed(1));
        let dir = host.open_dir(&host.paths()[0]).unwrap();
        for round in 0..200 {
            let (file, mut expected) = (dir.create("new", Access::Buffered).unwrap(), Vec::new());
            let most_bytes = [100, 3000, 50_000][round % 3];
            for _ in 0..rng.usize(..4) {
                let (offset, mut bytes) = (rng.usize(..most_bytes), vec![0; rng.usize(1..most_bytes)]);
                let zeros = rng.usize(..=bytes.len());
                rng.fill(&mut bytes[zeros..]);
                assert_eq!(file.write_at(&[IoSlice::new(&bytes)], offset as u64).unwrap(), bytes.len());
                expected.resize(expected.len().max(offset + bytes.len()), 0);
                expected[offset..][..bytes.len()].copy_from_slice(&bytes);
            }
            drop(file);
            dir.rename("new", "named").unwrap();
            let (offset, mut found) = (rng.usize(..=expected.len()), vec![0xaa; 100_000]);
            let len = dir.open("named", Access::Direct).unwrap().read_at(&mut found, offset as u64).unwrap();
            assert!(found[..len] == expected[offset..], "round {round}");
        }
    }

    #[test]
    fn only_what_is_not_cached_costs_a_seek() {
        let host = LeanHost::new(1);
        let dir = host.open_dir(&host.paths()[0]).unwrap();
        for number in 0..200 {
            dir.create(&number.to_string(), Access::Direct)
                .unwrap()
                .write_at(&[IoSlice::new(b"x")], 0)
                .unwrap();
        }
        host.set_charging(true);
        let seeks = |action: &dyn Fn()| {
            let before = host.counts();
            action();
            host.counts().most_since(&before).seeks
        };
        let list = || dir.list(&mut |_| ()).unwrap();
        let read = |access| assert_eq!(dir.open("7", access).unwrap().read_at(&mut [0], 0).unwrap(), 1);
        assert_eq!([seeks(&list), seeks(&list)], [4, 0]);
        assert_eq!(
            [Access::Random, Access::Random, Access::Direct].map(|way| seeks(&|| read(way))),
            [2, 0, 1]
        );
        host.drop_cache(0);
        assert_eq!(seeks(&|| read(Access::Random)), 3);
    }
}
