//! Getting cells of a sealed segment: reading those that can be read, and decoding the rest.
//!
//! Reads, rebuilds and scrubs all come through here. Columns are coded alone, so a bad cell widens the
//! decode of its own column only. Where a column has too many bad shards, its cells are tried one by one,
//! and only those that truly depend on the damage stay missing.
//!
//! A decoded cell is entered only once it has met a witness. One that has not is a [`Doubt`].

use std::collections::BTreeMap;
use std::ops::Range;

use hadafs::code::{CELL_BYTES, Cell, Escape, Plan, RowId};

use super::cells::Run;
use super::doubt::{Doubt, shards_to_leave_out};
use super::shards::Sources;
use super::{Basis, Cells, Hindrance, Purpose, Reach, ShardReader, Verdict, Witnesses};
use crate::format::{CellId, Check, Checker, Geometry, Layout, SegmentId, ShardSet};
use crate::member::Buffer;
use crate::store::coder::Coder;

/// For each set of shards to avoid and rows to decode, the columns that need it.
type Tasks = BTreeMap<(ShardSet, Vec<RowId>), Vec<usize>>;

pub struct Stripe<'a> {
    reader: &'a ShardReader,
    sources: Sources,
    pub coder: &'static Coder,
    pub layout: Layout,
    pub geometry: Geometry,
    pub cells: Cells,
    pub witnesses: Witnesses,
    /// Shards whose witness tables are to be read along with their next cells.
    planned_holders: ShardSet,
    /// Set if cells that passed their checks decoded to something wrong.
    pub has_mismatch: bool,
    /// Set if a spare or a former member's file was bad, so that a new stripe would read something else.
    pub has_other_sources: bool,
    /// Shards that are not asked for cells.
    pub unavailable: ShardSet,
    /// Shards whose file may hold good cells that could not be read. Such a file must not be replaced by a worse one.
    pub unread: ShardSet,
    pub hindrance: Option<Hindrance>,
    /// Shards of which some cell was decoded.
    pub decoded: ShardSet,
    decoded_bytes: u64,
    pub read_bytes: u64,
    pub reads: u64,
}

impl<'a> Stripe<'a> {
    /// `None` unless the segment is sealed.
    pub fn new(reader: &'a ShardReader, segment: SegmentId, purpose: Purpose, reach: Reach) -> Option<Self> {
        let sources = reader.locate(segment, purpose, reach)?;
        Some(Self {
            reader,
            coder: Coder::of(sources.geometry),
            layout: sources.layout,
            geometry: sources.geometry,
            cells: Cells::new(sources.geometry),
            witnesses: Witnesses::new(sources.geometry),
            planned_holders: ShardSet::EMPTY,
            has_mismatch: false,
            has_other_sources: false,
            unavailable: sources.unavailable,
            unread: sources.out_of_reach,
            hindrance: None,
            decoded: ShardSet::EMPTY,
            decoded_bytes: 0,
            read_bytes: 0,
            reads: 0,
            sources,
        })
    }

    /// A stripe with as many of the cells that hold some sorted `ranges` as can be had.
    pub fn read(
        reader: &'a ShardReader,
        segment: SegmentId,
        ranges: &[Range<usize>],
        reach: Reach,
    ) -> Option<Self> {
        loop {
            let mut stripe = Self::new(reader, segment, Purpose::Read, reach)?;
            let cells = ranges.iter().flat_map(|range| stripe.geometry.cells_in(range.clone()));
            let mut wanted: Vec<CellId> = cells.map(|(cell, _)| cell).collect();
            wanted.dedup();
            let is_whole = stripe.load(&wanted);
            reader.count_decoded(stripe.decoded_bytes);
            if stripe.has_mismatch {
                reader.report_mismatch(segment);
            }
            if is_whole || !stripe.has_other_sources {
                return Some(stripe);
            }
        }
    }

    pub fn segment(&self) -> SegmentId {
        self.sources.segment
    }

    pub fn checker(&self, shard: usize) -> Checker {
        self.reader.checker(&self.sources, shard)
    }

    /// Reads every file that is available, to its end. Returns whether all of their cells could be had.
    pub fn load_all(&mut self) -> bool {
        let (geometry, all) = (self.geometry, ShardSet::first(self.geometry.shards()));
        let cells: Vec<_> =
            all.minus(self.unavailable).iter().flat_map(|shard| geometry.cells_of(shard)).collect();
        self.fetch(cells.iter().copied(), if geometry.has_witnesses { all } else { ShardSet::EMPTY });
        self.load(&cells)
    }

    /// Says that a witness table of `shard` will be needed, so that it costs no read of its own.
    pub fn plan_witnesses_of(&mut self, shard: usize) {
        if let Some(holder) = self.next_holder(shard) {
            self.planned_holders = self.planned_holders.with(holder);
        }
    }

    /// Reads witness tables of `shard` until one is intact.
    pub fn load_witnesses_of(&mut self, shard: usize) {
        while let Some(holder) = self.next_holder(shard) {
            self.fetch(std::iter::empty(), ShardSet::EMPTY.with(holder));
        }
    }

    /// Where to look for a witness table of `shard`, unless an intact one is here.
    fn next_holder(&self, shard: usize) -> Option<usize> {
        let tried = self.witnesses.holders().or(self.unavailable);
        let untried = self.geometry.witness_holders(shard).filter(|&holder| !tried.contains(holder));
        let holder = untried.min_by_key(|&holder| !self.planned_holders.contains(holder));
        holder.filter(|_| !self.witnesses.has_intact_table_of(shard))
    }

    /// Gives each wanted cell a buffer in `cells`, and returns whether all of them could be had.
    pub fn load(&mut self, wanted: &[CellId]) -> bool {
        self.fetch(wanted.iter().copied(), ShardSet::EMPTY);
        let missing: Vec<_> = wanted.iter().copied().filter(|&cell| self.cells.get(cell).is_none()).collect();
        if missing.is_empty() {
            return true;
        }
        for (shard, gaps) in self.cells.gaps(missing.iter().copied()).into_iter().enumerate() {
            gaps.into_iter().for_each(|gap| self.cells.insert(shard, Run::new(self.geometry, gap)));
        }
        let mut columns = BTreeMap::<usize, Vec<RowId>>::new();
        for &cell in &missing {
            let (row, column) = self.coder.row_and_column(self.geometry, cell);
            columns.entry(column).or_default().push(row);
        }
        let mut tasks = Tasks::new();
        for (column, mut rows) in columns {
            rows.sort_unstable();
            tasks.entry((rows.iter().map(|row| row.shard).collect(), rows)).or_default().push(column);
        }
        self.decode(tasks);
        missing.iter().filter(|&&cell| self.cells.get(cell).is_none() && !self.rescue(cell)).count() == 0
    }

    /// Enters a cell as it was read, if that meets a witness. Only its check was damaged then.
    fn rescue(&mut self, cell: CellId) -> bool {
        let Some(bytes) = self.cells.as_read(cell).map(<[u8]>::to_vec) else { return false };
        self.fetch(std::iter::empty(), self.geometry.witness_holders(cell.shard).collect());
        let check = self.checker(cell.shard).check(cell.index, Cell { bytes: &bytes, escape: Escape::NONE });
        let is_met = self.witnesses.judge(cell, check) == Verdict::Met;
        if is_met {
            self.enter(cell, &bytes, check, Basis::Confirmed);
        }
        is_met
    }

    /// Ends because a task that fails comes back with more shards to avoid, or split into single rows.
    fn decode(&mut self, mut tasks: Tasks) {
        let parity_shards = self.geometry.parity_shards;
        while let Some(((avoid, rows), columns)) = tasks.pop_first() {
            let lost = avoid.or(self.unavailable);
            if lost.len() <= parity_shards {
                let plan = self.coder.decoder(lost, &rows, self.sources.purpose == Purpose::Repair);
                let mut doubts = BTreeMap::<RowId, Vec<Doubt>>::new();
                let failed = self.run(&plan, &columns, |stripe, cell, bytes, check| {
                    if !stripe.enter_if_witnessed(cell, bytes, check) {
                        let (row, _) = stripe.coder.row_and_column(stripe.geometry, cell);
                        doubts.entry(row).or_default().push(Doubt::new(cell, bytes, check, lost));
                    }
                });
                doubts.into_iter().for_each(|(row, doubts)| self.settle(row, doubts));
                for (column, bad) in failed {
                    tasks.entry((lost.or(bad), rows.clone())).or_default().push(column);
                }
            } else if rows.len() > 1 && self.unavailable.len() <= parity_shards {
                for row in rows {
                    tasks.entry((ShardSet::EMPTY.with(row.shard), vec![row])).or_default().extend(&columns);
                }
            }
        }
    }

    /// Returns whether it did. A segment without witnesses takes any cell.
    fn enter_if_witnessed(&mut self, cell: CellId, bytes: &[u8], check: Check) -> bool {
        match self.witnesses.judge(cell, check) {
            Verdict::Met => self.enter(cell, bytes, check, Basis::Confirmed),
            _ if !self.geometry.has_witnesses => self.enter(cell, bytes, check, Basis::Inferred),
            verdict => {
                self.has_mismatch |= verdict == Verdict::Contradicted;
                return false;
            }
        }
        true
    }

    fn enter(&mut self, cell: CellId, bytes: &[u8], check: Check, basis: Basis) {
        self.cells.put(cell, bytes, check, basis);
        self.decoded = self.decoded.with(cell.shard);
        self.decoded_bytes += bytes.len() as u64;
    }

    /// Tries every witness and every choice of inputs for some cells of one row, and enters those that hold up.
    fn settle(&mut self, row: RowId, doubts: Vec<Doubt>) {
        let (geometry, holders) =
            (self.geometry, self.geometry.witness_holders(row.shard).collect::<ShardSet>());
        self.fetch(std::iter::empty(), holders);
        let mut doubts: BTreeMap<_, _> = doubts.into_iter().map(|doubt| (doubt.cell, doubt)).collect();
        for left_out in shards_to_leave_out(geometry, self.unavailable.with(row.shard)) {
            if doubts.is_empty() {
                return;
            }
            let columns: Vec<_> = doubts.keys().map(|cell| cell.index % geometry.columns()).collect();
            let plan = self.coder.decoder(left_out, &[row], false);
            self.run(&plan, &columns, |stripe, cell, bytes, check| {
                if stripe.enter_if_witnessed(cell, bytes, check) {
                    doubts.remove(&cell);
                } else if let Some(doubt) = doubts.get_mut(&cell) {
                    stripe.has_mismatch |= check != doubt.check;
                    doubt.compare(check, left_out);
                }
            });
        }
        // A witness that is only slow, or was missed for want of descriptors, is not lost. The caller tries again.
        let may_get_more = !holders.and(self.unread).minus(self.witnesses.holders()).is_empty()
            && (self.sources.reach != Reach::Any || self.hindrance == Some(Hindrance::Shortage));
        for doubt in doubts.into_values() {
            let basis = doubt.basis(geometry, self.witnesses.judge(doubt.cell, doubt.check));
            if let Some(basis) = basis.filter(|&basis| basis == Basis::Confirmed || !may_get_more) {
                self.enter(doubt.cell, &doubt.bytes, doubt.check, basis);
            }
        }
    }

    /// Runs a plan on some columns, and hands each cell that it gives to `take`. Returns the columns that lacked
    /// an input, each with the shards at fault.
    fn run(
        &mut self,
        plan: &Plan,
        columns: &[usize],
        mut take: impl FnMut(&mut Self, CellId, &[u8], Check),
    ) -> Vec<(usize, ShardSet)> {
        let (coder, geometry) = (self.coder, self.geometry);
        let inputs_of = |column| plan.inputs().iter().map(move |&row| coder.cell(geometry, row, column));
        let shards: ShardSet = plan.outputs().iter().map(|row| row.shard).collect();
        shards.iter().for_each(|shard| self.plan_witnesses_of(shard));
        let holders = shards.iter().filter_map(|shard| self.next_holder(shard)).collect();
        self.fetch(columns.iter().copied().flat_map(inputs_of), holders);
        shards.iter().for_each(|shard| self.load_witnesses_of(shard));

        let checkers: Vec<_> = (0..geometry.shards()).map(|shard| self.checker(shard)).collect();
        let mut scratch = Buffer::new(plan.outputs().len() * CELL_BYTES.min(geometry.row_bytes));
        let mut escapes = vec![Escape::NONE; plan.outputs().len()];
        let mut failed = Vec::new();
        for &column in columns {
            let Some(inputs) = inputs_of(column).map(|cell| self.cells.get(cell)).collect::<Option<Vec<_>>>()
            else {
                let bad = inputs_of(column).filter(|&cell| self.cells.get(cell).is_none());
                failed.push((column, bad.map(|cell| cell.shard).collect()));
                continue;
            };
            let cell_bytes = geometry.file_range(column).len();
            let mut outputs: Vec<_> = scratch.chunks_mut(cell_bytes).take(escapes.len()).collect();
            plan.run(&inputs, &mut outputs, &mut escapes);
            for ((&row, bytes), &escape) in plan.outputs().iter().zip(outputs).zip(&escapes) {
                let cell = coder.cell(geometry, row, column);
                take(self, cell, bytes, checkers[row.shard].check(cell.index, Cell { bytes, escape }));
            }
        }
        failed
    }

    /// Reads the cells that have not been tried yet, and likewise the witness tables of `holders`.
    fn fetch(&mut self, cells: impl Iterator<Item = CellId>, holders: ShardSet) {
        let gaps = self.cells.gaps(cells.filter(|cell| !self.unavailable.contains(cell.shard)));
        let planned = self.planned_holders.iter().filter(|&holder| !gaps[holder].is_empty()).collect();
        let holders = holders.or(planned).minus(self.unavailable);
        for holder in holders.minus(self.witnesses.holders()).iter() {
            if let Some(tables) = self.reader.cached_witnesses(&self.sources, holder) {
                self.witnesses.insert(holder, tables);
            }
        }
        self.reader.fetch(&self.sources, gaps, holders.minus(self.witnesses.holders()), |shard, answer| {
            self.read_bytes += answer.reply.read_bytes;
            self.reads += answer.reply.reads;
            self.has_other_sources |= answer.has_other_sources;
            // A denial says more than a shortage, and sorts after it.
            self.hindrance = self.hindrance.take().max(answer.hindrance);
            if answer.reply.is_empty() {
                self.unavailable = self.unavailable.with(shard);
            }
            if answer.is_unread {
                self.unread = self.unread.with(shard);
            }
            if let Some(tables) = answer.reply.witnesses {
                self.witnesses.insert(shard, tables);
            }
            answer.reply.runs.into_iter().for_each(|run| self.cells.insert(shard, run));
        });
    }
}
