//! Prepares sums for the kernels: pairs up their terms, places the folds and schedules the prefetches.
//!
//! Invariants, which `run` and the kernels rely on: no step writes an input or a cell that it reads, and whatever
//! the symbols are, no accumulator gets within `2^16` of the limits of an `i32`.

use std::cmp::Reverse;
use std::ops::Range;

use super::{FOLD_OFFSET, Pair, REDUCE_OFFSET};
use crate::code::field::Gf;

/// A cell that a program can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Slot {
    Input(usize),
    Output(usize),
    Temporary(usize),
}

/// Steps over a table of cells: the inputs, then the outputs, then the temporaries.
pub struct Program {
    pub(super) inputs: usize,
    pub(super) outputs: usize,
    pub(super) temporaries: usize,
    pub(super) steps: Vec<Step>,
    pub(super) pairs: Vec<Pair<u32>>,
    pub(super) upcoming: Vec<u32>,
}

pub(super) struct Step {
    pub target: u32,
    pub bias: i32,
    pub pairs: Range<usize>,
    pub upcoming: Range<usize>,
}

// A "load" bounds the size of an accumulator, in units of 32768. A term adds the size of its coefficient.
const MAX_LOAD: u32 = 65536 - 3;
const LOAD_AFTER_FOLD: u32 = 2;

/// Any two coefficients up to this size fit after a fold. The few larger ones are split over two terms.
const MAX_COEFFICIENT: u32 = (MAX_LOAD - LOAD_AFTER_FOLD) / 2;

/// A cell is taken to have left the cache once this many others have been brought in.
const CACHED_CELLS: usize = 64;

/// What reducing and storing a sum costs, in pairs.
const STEP_WORK: usize = 2;

impl Program {
    /// The program that writes each sum of terms to its slot, in order.
    pub fn new(
        inputs: usize,
        outputs: usize,
        sums: impl Iterator<Item = (Slot, Vec<(Slot, Gf)>)>,
    ) -> Program {
        let mut program =
            Program { inputs, outputs, temporaries: 0, steps: vec![], pairs: vec![], upcoming: vec![] };
        for (target, terms) in sums {
            program.push(target, &terms);
        }
        program.schedule_prefetches();
        program
    }

    fn index(&mut self, slot: Slot) -> u32 {
        let index = match slot {
            Slot::Input(input) => input,
            Slot::Output(output) => self.inputs + output,
            Slot::Temporary(temporary) => {
                self.temporaries = self.temporaries.max(temporary + 1);
                self.inputs + self.outputs + temporary
            }
        };
        u32::try_from(index).expect("a plan has fewer than 2^32 cells")
    }

    fn push(&mut self, target: Slot, terms: &[(Slot, Gf)]) {
        let target = self.index(target);
        assert!(target as usize >= self.inputs, "a step must not write an input");
        let mut narrow_terms: Vec<(u32, i16)> = Vec::with_capacity(terms.len() + 1);
        for &(slot, coefficient) in terms {
            let (cell, coefficient) = (self.index(slot), coefficient.signed());
            assert_ne!(cell, target, "a step must not read its target");
            let part = if coefficient.unsigned_abs() > MAX_COEFFICIENT { coefficient / 2 } else { 0 };
            narrow_terms
                .extend([part, coefficient - part].iter().filter(|&&c| c != 0).map(|&c| (cell, c as i16)));
        }
        narrow_terms.sort_by_key(|&(_, coefficient)| Reverse(coefficient.unsigned_abs()));

        // The bias, and a patch for every term, come first.
        let mut load = 1 + narrow_terms.len() as u32;
        assert!(load <= MAX_LOAD, "a sum has too many terms");
        let mut offset = i64::from(REDUCE_OFFSET);
        let first_pair = self.pairs.len();
        for terms in narrow_terms.chunks(2) {
            let (first, second) = (terms[0], terms.get(1).copied().unwrap_or((terms[0].0, 0)));
            let added = u32::from(first.1.unsigned_abs()) + u32::from(second.1.unsigned_abs());
            let fold_first = load + added > MAX_LOAD;
            if fold_first {
                load = LOAD_AFTER_FOLD;
                offset += i64::from(FOLD_OFFSET);
            }
            load += added;
            self.pairs.push(Pair {
                cells: [first.0, second.0],
                coefficients: [first.1, second.1],
                fold_first,
            });
        }
        let bias = <Gf>::new(-offset).signed();
        self.steps.push(Step { target, bias, pairs: first_pair..self.pairs.len(), upcoming: 0..0 });
    }

    /// Has each cell prefetched before the step that needs it, at as even a rate as that allows, so that
    /// memory is kept busy throughout the arithmetic.
    fn schedule_prefetches(&mut self) {
        // For each of the caller's cells, the length of `upcoming` when it was last used.
        let mut last_used: Vec<Option<usize>> = vec![None; self.inputs + self.outputs];
        let mut needed_by_step = Vec::with_capacity(self.steps.len());
        for step in &self.steps {
            for cell in self.pairs[step.pairs.clone()].iter().flat_map(|pair| pair.cells).chain([step.target])
            {
                if let Some(last_used) = last_used.get_mut(cell as usize) {
                    if last_used.is_none_or(|then| self.upcoming.len() - then > CACHED_CELLS) {
                        self.upcoming.push(cell);
                    }
                    *last_used = Some(self.upcoming.len());
                }
            }
            needed_by_step.push(self.upcoming.len());
        }

        let total_work = self.pairs.len() + STEP_WORK * self.steps.len();
        let lead = needed_by_step.first().copied().unwrap_or(0);
        let (mut work, mut issued) = (0, lead);
        for (position, step) in self.steps.iter_mut().enumerate() {
            work += step.pairs.len() + STEP_WORK;
            let due = needed_by_step.get(position + 1).copied().unwrap_or(0);
            let paced = (lead + self.upcoming.len() * work / total_work).min(due + CACHED_CELLS / 2);
            let until = paced.max(due).clamp(issued, self.upcoming.len());
            step.upcoming = issued..until;
            issued = until;
        }
    }
}
