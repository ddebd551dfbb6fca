//! Checking that a segment's parity is the parity of its data.
//!
//! A check only shows that a cell is as it was written. Bad memory can make it wrong before that.
//!
//! Each column is a codeword. Its *voters* are the shards whose cells in it all passed their checks or met their
//! witnesses. More than k can disagree. Some are then proven wrong in one of two ways: they contradict their
//! witnesses, and the others give cells that meet them; or the others agree without one, and are still more than k.
//! Even so, data is never trusted against its witness. Otherwise nothing is proven, and nothing that was only
//! inferred in the column is written anywhere.

use std::ops::Range;

use hadafs::code::{Cell, Escape, RowId};

use crate::format::{CellId, Check, Geometry, ShardSet, Span};
use crate::store::coder::Coder;
use crate::store::read::{Basis, Stripe, Verdict};

/// A segment with more disputed runs than this is disputed whole.
const MAX_SPANS_PER_SEGMENT: usize = 1024;

#[derive(Default)]
pub struct Findings {
    /// Shards that were proven wrong, and put right in memory.
    pub wrong: ShardSet,
    /// Columns whose voters disagree beyond that.
    disputed: Vec<usize>,
    /// Shards with cells that were inferred in such columns.
    pub guessed: ShardSet,
}

impl Findings {
    /// Spans that cover the user bytes of the disputed columns, and how many bytes those are. Those that
    /// are `lost` are left out.
    pub fn disputed_spans(&self, stripe: &Stripe<'_>, lost: &[Span]) -> (Vec<Span>, u64) {
        let (segment, geometry) = (stripe.segment(), stripe.geometry);
        let span =
            |range: Range<usize>| Span { segment, offset: range.start as u32, len: range.len() as u32 };
        let cells = (0..geometry.data_shards).flat_map(|shard| geometry.cells_of(shard));
        let cells = cells.filter(|cell| self.disputed.contains(&(cell.index % geometry.columns())));
        let cells = cells.filter(|&cell| {
            !lost.iter().any(|span| span.offsets().contains(&geometry.segment_range(cell).start))
        });
        let mut spans: Vec<_> = cells.map(|cell| span(geometry.segment_range(cell))).collect();
        let bytes = spans.iter().map(|span| u64::from(span.len)).sum();
        if spans.len() > MAX_SPANS_PER_SEGMENT {
            spans = vec![span(0..geometry.capacity_bytes())];
        }
        spans.sort_unstable_by_key(|span| span.offset);
        (spans, bytes)
    }
}

/// The stripe must have every shard loaded that is available.
pub fn examine(stripe: &mut Stripe<'_>) -> Findings {
    let (geometry, first) = (stripe.geometry, examine_loaded(stripe));
    if first.disputed.is_empty() || stripe.unavailable.is_empty() || !geometry.has_witnesses {
        return first;
    }
    // A shard that is away can still vote, once it is decoded and has met its witnesses.
    stripe.load(&Vec::from_iter(stripe.unavailable.iter().flat_map(|shard| geometry.cells_of(shard))));
    let second = examine_loaded(stripe);
    Findings { wrong: first.wrong.or(second.wrong), ..second }
}

fn examine_loaded(stripe: &mut Stripe<'_>) -> Findings {
    let (geometry, mut findings, mut scratch) = (stripe.geometry, Findings::default(), Vec::new());
    for index in 0..geometry.columns() {
        let mut column = Column { coder: stripe.coder, geometry, index, stripe, scratch: &mut scratch };
        let voters = column.shards_where(|basis| basis.is_some_and(|basis| basis != Basis::Inferred));
        if voters.len() <= geometry.data_shards {
            continue;
        }
        let wrong = if column.agree(voters) { Some(ShardSet::EMPTY) } else { column.correct_voters(voters) };
        match wrong.filter(|_| column.contradicted(ShardSet::first(geometry.data_shards)).is_empty()) {
            Some(wrong) => {
                column.confirm(voters);
                findings.wrong = findings.wrong.or(wrong);
            }
            None => {
                let certain = column.shards_where(|basis| basis != Some(Basis::Inferred));
                findings.guessed = findings.guessed.or(ShardSet::first(geometry.shards()).minus(certain));
                findings.disputed.push(index);
            }
        }
    }
    findings
}

/// A cell as other shards give it, where that is not what is loaded.
#[derive(PartialEq)]
struct Correction {
    cell: CellId,
    bytes: Vec<u8>,
    check: Check,
}

struct Column<'a, 'b> {
    coder: &'a Coder,
    geometry: Geometry,
    index: usize,
    stripe: &'a mut Stripe<'b>,
    scratch: &'a mut Vec<u8>,
}

impl Column<'_, '_> {
    fn rows_of(&self, shards: ShardSet) -> impl Iterator<Item = RowId> + use<> {
        let rows = self.geometry.rows;
        shards.iter().flat_map(move |shard| (0..rows).map(move |row| RowId { shard, row }))
    }

    fn cell(&self, row: RowId) -> CellId {
        self.coder.cell(self.geometry, row, self.index)
    }

    fn cells_of(&self, shard: usize) -> impl Iterator<Item = CellId> {
        self.rows_of(ShardSet::EMPTY.with(shard)).map(|row| self.cell(row))
    }

    /// The shards all of whose cells pass `test`, which gets `None` for one that is not trusted.
    fn shards_where(&self, test: impl Fn(Option<Basis>) -> bool) -> ShardSet {
        let passes = |cell| test(self.stripe.cells.check(cell).map(|(_, basis)| basis));
        (0..self.geometry.shards()).filter(|&shard| self.cells_of(shard).all(passes)).collect()
    }

    /// Those of `shards` with a cell that contradicts its witnesses.
    fn contradicted(&self, shards: ShardSet) -> ShardSet {
        let is_contradicted = |cell| {
            let check = self.stripe.cells.check(cell);
            check.is_some_and(|(check, _)| self.stripe.witnesses.judge(cell, check) == Verdict::Contradicted)
        };
        shards.iter().filter(|&shard| self.cells_of(shard).any(is_contradicted)).collect()
    }

    fn confirm(&mut self, shards: ShardSet) {
        for row in self.rows_of(shards) {
            self.stripe.cells.confirm(self.cell(row));
        }
    }

    /// Whether the first k of the voters give the rest.
    fn agree(&mut self, voters: ShardSet) -> bool {
        let sources = voters.iter().take(self.geometry.data_shards).collect();
        voters == sources || self.corrections(sources, voters.minus(sources)).is_empty()
    }

    /// Puts right the voters that can be proven wrong, and returns them. `None` if that would not settle the column.
    fn correct_voters(&mut self, voters: ShardSet) -> Option<ShardSet> {
        let contradicted = self.contradicted(voters);
        let mut suspects =
            [contradicted].into_iter().chain(voters.iter().map(|shard| ShardSet::EMPTY.with(shard)));
        let corrections = suspects.find_map(|suspects| self.proven_corrections(voters.minus(suspects)))?;
        for Correction { cell, bytes, check } in &corrections {
            self.stripe.cells.put(*cell, bytes, *check, Basis::Confirmed);
        }
        Some(voters.and(corrections.iter().map(|correction| correction.cell.shard).collect()))
    }

    /// What the `trusted` voters would change in all other shards, if they prove every such change.
    fn proven_corrections(&mut self, trusted: ShardSet) -> Option<Vec<Correction>> {
        let data_shards = self.geometry.data_shards;
        // Without witnesses, k shards can prove nothing.
        let least = if self.geometry.has_witnesses { data_shards } else { data_shards + 1 };
        if trusted.len() < least || !self.agree(trusted) {
            return None;
        }
        let (sources, others) = (
            trusted.iter().take(data_shards).collect(),
            ShardSet::first(self.geometry.shards()).minus(trusted),
        );
        let corrections = self.corrections(sources, others);
        let is_proven =
            |&Correction { cell, check, .. }: &Correction| match self.stripe.witnesses.judge(cell, check) {
                Verdict::Met => true,
                Verdict::Unknown => trusted.len() > data_shards,
                Verdict::Contradicted => trusted.len() > data_shards && cell.shard >= data_shards,
            };
        // A correction that meets no witness has only this second computation to guard it from bad memory.
        (corrections.iter().all(is_proven) && corrections == self.corrections(sources, others))
            .then_some(corrections)
    }

    /// Computes the cells of the `wanted` shards from k `sources`, and returns those that are loaded and differ.
    fn corrections(&mut self, sources: ShardSet, wanted: ShardSet) -> Vec<Correction> {
        let others = ShardSet::first(self.geometry.shards()).minus(sources);
        let decoder = (sources != ShardSet::first(self.geometry.data_shards) || wanted != others)
            .then(|| self.coder.decoder(others, &self.rows_of(wanted).collect::<Vec<_>>(), false));
        let plan = decoder.as_deref().unwrap_or_else(|| self.coder.encoder());
        let ids: Vec<_> = plan.outputs().iter().map(|&row| self.cell(row)).collect();
        let (stripe, cell_bytes) = (&*self.stripe, self.geometry.file_range(self.index).len());
        let input = |&row| stripe.cells.get(self.cell(row)).expect("a voter has every cell");
        let inputs: Vec<_> = plan.inputs().iter().map(input).collect();

        self.scratch.resize(ids.len() * cell_bytes, 0);
        let mut outputs: Vec<_> = self.scratch.chunks_mut(cell_bytes).collect();
        let mut escapes = vec![Escape::NONE; ids.len()];
        plan.run(&inputs, &mut outputs, &mut escapes);
        let mut corrections = Vec::new();
        for ((cell, bytes), escape) in ids.into_iter().zip(outputs).zip(escapes) {
            if stripe.cells.get(cell).is_some_and(|loaded| loaded.bytes != bytes || loaded.escape != escape) {
                let check = stripe.checker(cell.shard).check(cell.index, Cell { bytes, escape });
                corrections.push(Correction { cell, bytes: bytes.to_vec(), check });
            }
        }
        corrections
    }
}
