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
    pub(super) upcoming: Vec<Upcoming>,
}

pub(super) struct Step {
    pub target: u32,
    pub finish: Finish,
    pub pairs: Range<usize>,
    pub upcoming: Range<usize>,
}

/// A cell to prefetch.
#[derive(Clone, Copy)]
pub(super) struct Upcoming {
    pub cell: u32,
    /// Whether to take the bytes that follow the cell. Callers usually go on to those, as the next window.
    pub in_next_window: bool,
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

    /// The caller's cells in the order that they come from main memory, and how many have come by each step's end.
    fn cache_misses(&self) -> (Vec<u32>, Vec<usize>) {
        let (mut misses, mut counts) = (Vec::new(), Vec::with_capacity(self.steps.len()));
        // For each of the caller's cells, the number of misses when it was last used.
        let mut last_used: Vec<Option<usize>> = vec![None; self.inputs + self.outputs];
        for step in &self.steps {
            let operands = self.pairs[step.pairs.clone()].iter().flat_map(|pair| pair.cells);
            for cell in operands.chain([step.target]) {
                if let Some(last_used) = last_used.get_mut(cell as usize) {
                    if last_used.is_none_or(|then| misses.len() - then > CACHED_CELLS) {
                        misses.push(cell);
                    }
                    *last_used = Some(misses.len());
                }
            }
            counts.push(misses.len());
        }
        (misses, counts)
    }

    /// Shares the prefetches evenly among the steps. Misses come in bursts, often in the shortest steps, and this
    /// keeps memory busy during the long ones.
    fn schedule_prefetches(&mut self) {
        let (misses, needed) = self.cache_misses();
        let steps = self.steps.len() as u64;
        let made_before = |position: usize| (position as u64 * misses.len() as u64 / steps) as usize;
        // The head start that has every cell fetched before its step begins. The last steps make it, for the
        // next window.
        let shortfall = |(position, needed): (usize, &usize)| needed.saturating_sub(made_before(position));
        let lead = needed.iter().enumerate().map(shortfall).max().unwrap_or(0);

        let window = |misses: &[u32], in_next_window| -> Vec<Upcoming> {
            misses.iter().map(|&cell| Upcoming { cell, in_next_window }).collect()
        };
        self.upcoming = [window(&misses[lead..], false), window(&misses[..lead], true)].concat();
        for (position, step) in self.steps.iter_mut().enumerate() {
            step.upcoming = made_before(position)..made_before(position + 1);
        }
    }
}
