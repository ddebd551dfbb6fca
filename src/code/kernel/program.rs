//! A plan's sums in the form that kernels run, with a schedule of prefetches.
//!
//! Invariant, which `run` relies on: no step writes an input, or a cell that it reads.

use std::ops::Range;

use super::formula::Formula;
use super::{Finish, Pair};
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
    pub finish: Finish,
    pub pairs: Range<usize>,
    pub upcoming: Range<usize>,
}

/// A cell is taken to have left the cache once this many others have been brought in.
const CACHED_CELLS: usize = 128;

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
        let terms: Vec<(u32, Gf)> = terms.iter().map(|&(slot, c)| (self.index(slot), c)).collect();
        assert!(terms.iter().all(|&(cell, _)| cell != target), "a step must not read its target");
        let Formula { pairs, finish } = Formula::new(&terms);
        let first_pair = self.pairs.len();
        self.pairs.extend(pairs);
        self.steps.push(Step { target, finish, pairs: first_pair..self.pairs.len(), upcoming: 0..0 });
    }

    /// Has each step prefetch those of the next step's cells that are unlikely to be in the cache.
    fn schedule_prefetches(&mut self) {
        // For each of the caller's cells, the length of `upcoming` when it was last used.
        let mut last_used: Vec<Option<usize>> = vec![None; self.inputs + self.outputs];
        for position in 0..self.steps.len() {
            let (step, start) = (&self.steps[position], self.upcoming.len());
            let operands = self.pairs[step.pairs.clone()].iter().flat_map(|pair| pair.cells);
            for cell in operands.chain([step.target]) {
                if let Some(last_used) = last_used.get_mut(cell as usize) {
                    if last_used.is_none_or(|then| self.upcoming.len() - then > CACHED_CELLS) {
                        self.upcoming.push(cell);
                    }
                    *last_used = Some(self.upcoming.len());
                }
            }
            if let Some(previous) = position.checked_sub(1) {
                self.steps[previous].upcoming = start..self.upcoming.len();
            }
        }
    }
}
