//! A plan: solved sums, each given a place in memory, ready to run on any number of windows.

use std::fmt;

use super::field::Gf;
use super::kernel::{Kernel, Program, Slot};
use super::solve::{Operand, Sums};
use super::{Cell, Escape, RowId};

/// A way to compute some rows of a stripe from others. Make it once, and run it on each window of columns.
pub struct Plan {
    inputs: Vec<RowId>,
    outputs: Vec<RowId>,
    program: Program,
}

impl Plan {
    pub(super) fn new(sums: Sums, outputs: Vec<RowId>) -> Plan {
        let inputs = sums.inputs();
        let slots = place(&sums);
        let slot_of = |operand| match operand {
            Operand::Input(row) => Slot::Input(inputs.partition_point(|&input| input < row)),
            Operand::Sum(position) => slots[position],
        };
        let steps = sums.0.iter().zip(&slots).map(|(sum, &target)| {
            let terms: Vec<(Slot, Gf)> =
                sum.terms.iter().map(|&(operand, c)| (slot_of(operand), c)).collect();
            (target, terms)
        });
        let program = Program::new(inputs.len(), outputs.len(), steps);
        Plan { inputs, outputs, program }
    }

    /// The rows that the plan reads, sorted and distinct.
    pub fn inputs(&self) -> &[RowId] {
        &self.inputs
    }

    /// The rows that the plan writes.
    pub fn outputs(&self) -> &[RowId] {
        &self.outputs
    }

    /// Computes one window of columns with the best kernel.
    ///
    /// `inputs` follows [`Plan::inputs`]; `outputs` and `escapes` follow [`Plan::outputs`], and are
    /// overwritten. A data row's escape is [`Escape::NONE`] unless the inputs were not from one stripe.
    /// Wrong input bytes or escapes give wrong outputs, and never a panic.
    ///
    /// # Panics
    /// If a list has the wrong number of entries, or unless all cells have one length, which is a multiple of
    /// [`MIN_CELL_BYTES`](super::MIN_CELL_BYTES) up to [`CELL_BYTES`](super::CELL_BYTES).
    pub fn run(&self, inputs: &[Cell<'_>], outputs: &mut [&mut [u8]], escapes: &mut [Escape]) {
        self.run_with(Kernel::best(), inputs, outputs, escapes);
    }

    /// [`Plan::run`] with a chosen kernel.
    ///
    /// # Panics
    /// As [`Plan::run`], and if the kernel is not among [`Kernel::available`].
    pub fn run_with(
        &self,
        kernel: Kernel,
        inputs: &[Cell<'_>],
        outputs: &mut [&mut [u8]],
        escapes: &mut [Escape],
    ) {
        self.program.run(kernel, inputs, outputs, escapes);
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Plan({} inputs, {} outputs)", self.inputs.len(), self.outputs.len())
    }
}

/// Where each sum is written. A temporary's slot is used again after its last reader, so that few are needed.
fn place(Sums(sums): &Sums) -> Vec<Slot> {
    let mut last_reader = vec![0; sums.len()];
    for (reader, sum) in sums.iter().enumerate() {
        for &(operand, _) in &sum.terms {
            if let Operand::Sum(position) = operand {
                last_reader[position] = reader;
            }
        }
    }
    let mut slots = Vec::with_capacity(sums.len());
    // For each temporary slot, the last sum that reads what it holds.
    let mut busy_until: Vec<usize> = Vec::new();
    for (position, sum) in sums.iter().enumerate() {
        slots.push(sum.output.map_or_else(
            || {
                let free =
                    busy_until.iter().position(|&reader| reader < position).unwrap_or(busy_until.len());
                busy_until.resize(busy_until.len().max(free + 1), 0);
                busy_until[free] = last_reader[position];
                Slot::Temporary(free)
            },
            Slot::Output,
        ));
    }
    slots
}
