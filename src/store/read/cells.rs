//! Some of one segment's cells, in memory. A cell can be taken out only if it was verified or decoded.
//!
//! A cell keeps the check that it was trusted with, so one that changes in memory is never given a new one.

use std::collections::BTreeMap;
use std::ops::Range;

use hadafs::code::Cell;

use crate::format::{CellId, Check, Checker, Geometry};
use crate::member::Buffer;

/// Why a cell is trusted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Basis {
    /// It passed its own check.
    Read,
    /// It was decoded and met a witness, or more than k shards agree on it.
    Confirmed,
    /// It was decoded and has no witness, so it is no evidence of its own.
    Inferred,
}

/// Cells that are adjacent in a shard file.
pub struct Run {
    pub first: usize,
    /// Where the run starts in the file.
    pub offset: usize,
    pub bytes: Buffer,
    /// `None` for a cell whose bytes are not to be trusted.
    checks: Vec<Option<(Check, Basis)>>,
    /// If not, the cells that are not trusted hold whatever was in memory.
    was_read: bool,
}

impl Run {
    pub fn new(geometry: Geometry, cells: Range<usize>) -> Self {
        let offset = geometry.file_range(cells.start).start;
        let bytes = Buffer::new(geometry.file_range(cells.end - 1).end - offset);
        Self { first: cells.start, offset, bytes, checks: vec![None; cells.len()], was_read: false }
    }

    pub fn cells(&self) -> Range<usize> {
        self.first..self.first + self.checks.len()
    }

    /// Where a cell lies in `bytes`.
    pub fn range(&self, geometry: Geometry, index: usize) -> Range<usize> {
        let range = geometry.file_range(index);
        range.start - self.offset..range.end - self.offset
    }

    /// Trusts the cells that match their checks, and returns whether all do.
    pub fn verify(&mut self, geometry: Geometry, checker: Checker, checks: &[u8]) -> bool {
        self.was_read = true;
        for index in self.cells() {
            let check = checker.verified_check(checks, index, &self.bytes[self.range(geometry, index)]);
            self.checks[index - self.first] = check.map(|check| (check, Basis::Read));
        }
        self.checks.iter().all(Option::is_some)
    }
}

pub struct Cells {
    geometry: Geometry,
    /// For each shard, runs that do not overlap, by first cell.
    shards: Vec<BTreeMap<usize, Run>>,
}

impl Cells {
    pub(super) fn new(geometry: Geometry) -> Self {
        Self { geometry, shards: (0..geometry.shards()).map(|_| BTreeMap::new()).collect() }
    }

    fn run(&self, cell: CellId) -> Option<&Run> {
        let (_, run) = self.shards[cell.shard].range(..=cell.index).next_back()?;
        run.cells().contains(&cell.index).then_some(run)
    }

    fn run_mut(&mut self, cell: CellId) -> &mut Run {
        self.shards[cell.shard].range_mut(..=cell.index).next_back().expect("the cell has a buffer").1
    }

    /// For each shard, the runs of `cells` that have no buffer here yet.
    pub(super) fn gaps(&self, cells: impl Iterator<Item = CellId>) -> Vec<Vec<Range<usize>>> {
        let mut cells: Vec<_> = cells.filter(|&cell| self.run(cell).is_none()).collect();
        cells.sort_unstable();
        let mut gaps = vec![Vec::<Range<usize>>::new(); self.shards.len()];
        for CellId { shard, index } in cells {
            match gaps[shard].last_mut() {
                Some(gap) if index <= gap.end => gap.end = index + 1,
                _ => gaps[shard].push(index..index + 1),
            }
        }
        gaps
    }

    pub(super) fn insert(&mut self, shard: usize, run: Run) {
        self.shards[shard].insert(run.first, run);
    }

    pub fn get(&self, cell: CellId) -> Option<Cell<'_>> {
        let run = self.run(cell)?;
        let escape = run.checks[cell.index - run.first]?.0.escape();
        Some(Cell { bytes: &run.bytes[run.range(self.geometry, cell.index)], escape })
    }

    /// The bytes that were read of a cell, whether or not they passed its check.
    pub(super) fn as_read(&self, cell: CellId) -> Option<&[u8]> {
        self.run(cell).filter(|run| run.was_read).map(|run| &run.bytes[run.range(self.geometry, cell.index)])
    }

    pub fn check(&self, cell: CellId) -> Option<(Check, Basis)> {
        self.run(cell).and_then(|run| run.checks[cell.index - run.first])
    }

    /// Enters a decoded cell, which must have a buffer.
    pub fn put(&mut self, cell: CellId, bytes: &[u8], check: Check, basis: Basis) {
        let (geometry, run) = (self.geometry, self.run_mut(cell));
        let range = run.range(geometry, cell.index);
        run.bytes[range].copy_from_slice(bytes);
        run.checks[cell.index - run.first] = Some((check, basis));
    }

    /// Notes that more than k shards agree on a cell, which must have a buffer.
    pub fn confirm(&mut self, cell: CellId) {
        let run = self.run_mut(cell);
        if let Some((_, basis)) = &mut run.checks[cell.index - run.first] {
            *basis = Basis::Confirmed;
        }
    }

    /// Drops the runs that hold none of these segment offsets, and were read only to decode others.
    pub(super) fn keep_only(&mut self, ranges: &[Range<usize>]) {
        let (geometry, mut kept) = (self.geometry, Self::new(self.geometry));
        for (cell, _) in ranges.iter().flat_map(|range| geometry.cells_in(range.clone())) {
            let first = self.run(cell).map(|run| run.first);
            kept.shards[cell.shard]
                .extend(first.and_then(|first| self.shards[cell.shard].remove_entry(&first)));
        }
        *self = kept;
    }

    /// Copies out some of the segment's bytes, and returns whether all of them are here.
    pub fn copy_out(&self, offsets: Range<usize>, mut out: &mut [u8]) -> bool {
        self.geometry.cells_in(offsets).all(|(cell, part)| {
            let Some(cell) = self.get(cell) else { return false };
            out.split_off_mut(..part.len()).expect("the lengths agree").copy_from_slice(&cell.bytes[part]);
            true
        })
    }

    /// Takes out a shard, all of whose cells have a buffer, as the parts of its file. The checks go into `tail`.
    /// A cell that is not trusted gets no valid check. It stays as it was read, or else becomes zeros.
    pub fn take_file(&mut self, shard: usize, mut tail: Buffer) -> Vec<Buffer> {
        let mut parts = Vec::new();
        for mut run in std::mem::take(&mut self.shards[shard]).into_values() {
            for index in run.cells() {
                let range = run.range(self.geometry, index);
                match run.checks[index - run.first] {
                    Some((check, _)) => check.store(&mut tail, index),
                    None if run.was_read => {}
                    None => run.bytes[range].fill(0),
                }
            }
            parts.push(run.bytes);
        }
        assert_eq!(parts.iter().map(|part| part.len()).sum::<usize>(), self.geometry.shard_bytes());
        parts.push(tail);
        parts
    }
}
