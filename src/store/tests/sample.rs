//! A pool of one segment, whose shard files tests damage and forge.

use hadafs::code::{Cell, Code, Escape};

use super::*;
use crate::format::{Check, Checker, Epoch, FileName, Geometry, WitnessTable};
use crate::pool::Safeguard;

/// The segment has three columns, of which the last is narrow.
pub struct Sample {
    pub pool: Pool,
    pub geometry: Geometry,
    id: PoolId,
    /// By shard.
    pub paths: Vec<PathBuf>,
}

fn name_of(path: &std::path::Path) -> (Epoch, SegmentId, usize) {
    match FileName::parse(path.file_name().unwrap().to_str().unwrap()) {
        Some(FileName::Shard { epoch, segment, shard }) => (epoch, segment, shard.into()),
        other => panic!("{other:?} is no shard"),
    }
}

impl Sample {
    pub fn new(data_shards: usize, parity: usize) -> Self {
        Self::seal(data_shards, parity, true)
    }

    pub fn without_witnesses(data_shards: usize, parity: usize) -> Self {
        Self::seal(data_shards, parity, false)
    }

    fn seal(data_shards: usize, parity: usize, has_witnesses: bool) -> Self {
        let code = Code::new(data_shards, parity).unwrap();
        let mut pool = Pool::new(data_shards, parity, (data_shards * code.rows() * 3 * 4096) as u64);
        let omitted = (!has_witnesses).then_some(Safeguard::Witnesses);
        let store = Pool::try_open(&pool.dirs, Options { omitted, ..options() }).unwrap().0;
        let geometry = Geometry { has_witnesses, ..Geometry::new(&code, 2 * 4096 + 640) };
        pool.append(&store, geometry.capacity_bytes());
        checkpoint(&store);
        store.close().unwrap();
        let mut paths: Vec<_> = (0..geometry.shards()).flat_map(|slot| pool.files(slot, "shard")).collect();
        paths.sort_by_key(|path| name_of(path).2);
        let sample = Self { pool, geometry, id: store.pool_id(), paths };
        assert!(sample.shards().iter().all(|file| file.len() == geometry.file_bytes()));
        sample
    }

    pub fn shards(&self) -> Vec<Vec<u8>> {
        self.paths.iter().map(|path| fs::read(path).unwrap()).collect()
    }

    pub fn slot(&self, shard: usize) -> usize {
        self.pool.dirs.iter().position(|dir| self.paths[shard].starts_with(dir)).unwrap()
    }

    pub fn checker(&self, shard: usize) -> Checker {
        let (epoch, segment, _) = name_of(&self.paths[shard]);
        Checker::for_shard(self.id, epoch, segment, shard)
    }

    pub fn edit<T>(&self, shard: usize, edit: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let mut file = fs::read(&self.paths[shard]).unwrap();
        let result = edit(&mut file);
        fs::write(&self.paths[shard], file).unwrap();
        result
    }

    /// Changes a cell, and with `forge` gives it a check to match. Returns that check.
    pub fn spoil(&self, shard: usize, index: usize, forge: bool) -> Check {
        self.edit(shard, |file| {
            let (cells, checks) = file.split_at_mut(self.geometry.shard_bytes());
            let (bytes, checker) = (&mut cells[self.geometry.file_range(index)], self.checker(shard));
            let escape = checker.verify(checks, index, bytes).unwrap();
            bytes[11 + 2 * shard] ^= 0x10;
            let check = checker.check(index, Cell { bytes, escape });
            if forge {
                check.store(checks, index);
            }
            check
        })
    }

    /// Changes a cell as if before it got its check, so that its witnesses match too.
    pub fn seal_wrong(&self, shard: usize, index: usize) {
        let check = self.spoil(shard, index, true);
        (0..self.geometry.parity_shards).for_each(|number| self.set_witness(shard, number, index, check));
    }

    /// Changes one of a cell's witnesses, in a table that stays intact.
    pub fn forge_witness(&self, shard: usize, number: usize, index: usize) {
        let check = self.checker(shard).check(index, Cell { bytes: b"other", escape: Escape::NONE });
        self.set_witness(shard, number, index, check);
    }

    fn set_witness(&self, shard: usize, number: usize, index: usize, check: Check) {
        let holder = self.geometry.witness_holders(shard).nth(number).unwrap();
        self.edit(holder, |file| {
            let tail = &mut file[self.geometry.shard_bytes()..];
            WitnessTable::record(self.geometry, tail, number, index, check.into());
            WitnessTable::finish_all(self.geometry, self.checker(holder), tail);
        });
    }

    /// Opens the pool while the members of some shards are away.
    pub fn without<T>(&self, shards: &[usize], with_store: impl FnOnce(&Store) -> T) -> T {
        let slots: Vec<_> = shards.iter().map(|&shard| self.slot(shard)).collect();
        self.pool.hide(&slots);
        let store = Pool::try_open(&self.pool.dirs, manual()).unwrap().0;
        let result = with_store(&store);
        store.close().unwrap();
        self.pool.unhide(&slots);
        result
    }

    /// The files damaged and healed, and whether any bytes are beyond repair.
    pub fn scrub(&self) -> (u64, u64, bool) {
        let store = self.pool.open();
        let status = store.scrub().unwrap();
        store.losses().search().unwrap();
        assert_eq!(
            store.losses().known().iter().map(|span| u64::from(span.len)).sum::<u64>(),
            status.lost_bytes
        );
        store.close().unwrap();
        (status.damaged_files, status.healed_files, status.lost_bytes > 0)
    }
}
