//! Runs a program on one window: checks the caller's cells, and hands each step to a kernel.

use std::cell::RefCell;
use std::slice;

use super::program::Upcoming;
use super::{CACHE_LINE_BYTES, Job, Kernel, KernelFn, Pair, Patch, Program};
use crate::code::field::Gf;
use crate::code::{CELL_BYTES, Cell, Escape, MIN_CELL_BYTES};

/// One line longer than a page, so that the same column of different temporaries is in different cache sets.
#[derive(Clone)]
#[repr(align(64))]
struct Temporary([u8; CELL_BYTES + CACHE_LINE_BYTES]);

/// A thread's working memory. It grows to suit the largest plan that the thread has run, and carries nothing
/// from one run to the next.
struct Scratch {
    cells: Vec<(*const u8, Escape)>,
    temporaries: Vec<Temporary>,
    patches: Vec<Patch>,
    pairs: Vec<Pair<*const u8>>,
    upcoming: Vec<*const u8>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = const { RefCell::new(Scratch {
        cells: Vec::new(),
        temporaries: Vec::new(),
        patches: Vec::new(),
        pairs: Vec::new(),
        upcoming: Vec::new(),
    }) };
}

impl Program {
    pub fn run(
        &self,
        kernel: Kernel,
        inputs: &[Cell<'_>],
        outputs: &mut [&mut [u8]],
        escapes: &mut [Escape],
    ) {
        let function =
            kernel.function().unwrap_or_else(|| panic!("this processor lacks the {kernel} kernel"));
        self.run_function(function, inputs, outputs, escapes);
    }

    pub(super) fn run_function(
        &self,
        kernel: KernelFn,
        inputs: &[Cell<'_>],
        outputs: &mut [&mut [u8]],
        escapes: &mut [Escape],
    ) {
        assert_eq!(inputs.len(), self.inputs, "wrong number of inputs");
        assert_eq!(outputs.len(), self.outputs, "wrong number of outputs");
        assert_eq!(escapes.len(), self.outputs, "wrong number of escapes");
        let Some(length) = outputs.first().map(|output| output.len()) else { return };
        assert!(
            (MIN_CELL_BYTES..=CELL_BYTES).contains(&length) && length % MIN_CELL_BYTES == 0,
            "a cell of {length} bytes is not a multiple of {MIN_CELL_BYTES} up to {CELL_BYTES}"
        );
        assert!(
            inputs.iter().all(|input| input.bytes.len() == length)
                && outputs.iter().all(|output| output.len() == length),
            "cells differ in length"
        );

        SCRATCH.with_borrow_mut(|Scratch { cells, temporaries, patches, pairs, upcoming }| {
            if temporaries.len() < self.temporaries {
                temporaries.resize(self.temporaries, Temporary([0; CELL_BYTES + CACHE_LINE_BYTES]));
            }
            let temporaries = temporaries[..self.temporaries].iter_mut().map(|cell| cell.0.as_mut_ptr());
            let writable = outputs.iter_mut().map(|output| output.as_mut_ptr()).chain(temporaries);
            cells.clear();
            cells.extend(inputs.iter().map(|input| (input.bytes.as_ptr(), input.escape)));
            cells.extend(writable.map(|address| (address.cast_const(), Escape::NONE)));

            for step in &self.steps {
                patches.clear();
                pairs.clear();
                for &Pair { cells: indexes, coefficients, fold_first } in &self.pairs[step.pairs.clone()] {
                    let operands = indexes.map(|index| cells[index as usize]);
                    for ((cell, escape), coefficient) in operands.into_iter().zip(coefficients) {
                        if escape != Escape::NONE && coefficient != 0 {
                            let shortfall = i64::from(coefficient) * (32768 - i64::from(escape.0));
                            patches.push(Patch { cell, escape, amount: <Gf>::new(shortfall).signed() });
                        }
                    }
                    pairs.push(Pair { cells: operands.map(|(cell, _)| cell), coefficients, fold_first });
                }
                upcoming.clear();
                for &Upcoming { cell, in_next_window } in &self.upcoming[step.upcoming.clone()] {
                    upcoming.push(cells[cell as usize].0.wrapping_add(usize::from(in_next_window) * length));
                }

                let job = Job { pairs, patches, finish: step.finish, upcoming };
                let (target, escape) = &mut cells[step.target as usize];
                // SAFETY: every cell in the table has `length` bytes, which is a valid length. A target is an
                // output or a temporary, whose address came from an exclusive borrow that is still ours. So
                // it overlaps no other cell, and a step never reads its own target.
                *escape = unsafe { kernel(&job, slice::from_raw_parts_mut(target.cast_mut(), length)) };
            }
            for (escape, &(_, written)) in escapes.iter_mut().zip(&cells[self.inputs..]) {
                *escape = written;
            }
        });
    }
}
