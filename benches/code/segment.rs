//! A full segment in memory, laid out and coded as the filesystem does it: one buffer for each shard, rows in
//! their order on disk, and one run of a plan for each 4 KiB of a row.

use std::ops::{Deref, DerefMut};

use hadafs::code::{CELL_BYTES, Cell, Code, Escape, Kernel, Plan, RowId};

const MAX_ROW_BYTES: usize = 256 << 10;
const MAX_SEGMENT_BYTES: usize = 64 << 20;

const HUGE_PAGE_BYTES: usize = 2 << 20;

/// Bytes in huge pages where the kernel offers them, like the filesystem's buffers.
pub struct Buffer {
    padded: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn random(length: usize, seed: u64) -> Buffer {
        let mut padded = vec![0u8; length + HUGE_PAGE_BYTES];
        let start = padded.as_ptr().align_offset(HUGE_PAGE_BYTES);
        // SAFETY: the range is ours, and this advice leaves its contents alone. A refusal is harmless.
        unsafe { libc::madvise(padded[start..].as_mut_ptr().cast(), length, libc::MADV_HUGEPAGE) };
        padded.truncate(start + length);
        fastrand::Rng::with_seed(seed).fill(&mut padded[start..]);
        Buffer { padded, start }
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.padded[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.padded[self.start..]
    }
}

pub struct Segment {
    pub code: Code,
    pub shards: Vec<Buffer>,
    row_bytes: usize,
    /// Where each row is in its shard, by shard and row.
    positions: Vec<Vec<usize>>,
    /// By column, shard and row.
    escapes: Vec<Vec<Vec<Escape>>>,
}

impl Segment {
    /// Random data, encoded.
    pub fn new(k: usize, m: usize) -> Segment {
        let code = Code::new(k, m).unwrap();
        let row_cells = MAX_SEGMENT_BYTES / (k * code.rows()) / CELL_BYTES;
        let row_bytes = (row_cells * CELL_BYTES).clamp(CELL_BYTES, MAX_ROW_BYTES);
        let positions_in = |shard| {
            let mut positions = vec![0; code.rows()];
            code.row_order(shard)
                .into_iter()
                .enumerate()
                .for_each(|(position, row)| positions[row] = position);
            positions
        };
        let mut segment = Segment {
            shards: (0..k + m).map(|shard| Buffer::random(code.rows() * row_bytes, shard as u64)).collect(),
            positions: (0..k + m).map(positions_in).collect(),
            escapes: vec![vec![vec![Escape::NONE; code.rows()]; k + m]; row_bytes / CELL_BYTES],
            row_bytes,
            code,
        };
        segment.run(&segment.code.encode_plan(), Kernel::best());
        segment
    }

    pub fn shard_bytes(&self) -> usize {
        self.shards[0].len()
    }

    pub fn data_bytes(&self) -> usize {
        self.code.data_shards() * self.shard_bytes()
    }

    /// Runs the plan on every column, in place.
    pub fn run(&mut self, plan: &Plan, kernel: Kernel) {
        let shards = self.shards.iter_mut();
        let mut rows: Vec<Vec<Option<&mut [u8]>>> =
            shards.map(|shard| shard.chunks_mut(self.row_bytes).map(Some).collect()).collect();
        let mut columns_of = |id: &RowId| {
            rows[id.shard][self.positions[id.shard][id.row]].take().unwrap().chunks_mut(CELL_BYTES)
        };
        let mut input_rows: Vec<_> = plan.inputs().iter().map(&mut columns_of).collect();
        let mut output_rows: Vec<_> = plan.outputs().iter().map(&mut columns_of).collect();

        let (mut inputs, mut outputs) = (Vec::new(), Vec::new());
        let mut written = vec![Escape::NONE; output_rows.len()];
        for escapes in &mut self.escapes {
            inputs.clear();
            inputs.extend(
                input_rows
                    .iter_mut()
                    .zip(plan.inputs())
                    .map(|(row, id)| Cell { bytes: row.next().unwrap(), escape: escapes[id.shard][id.row] }),
            );
            outputs.clear();
            outputs.extend(output_rows.iter_mut().map(|row| row.next().unwrap()));
            plan.run_with(kernel, &inputs, &mut outputs, &mut written);
            for (id, &escape) in plan.outputs().iter().zip(&written) {
                escapes[id.shard][id.row] = escape;
            }
        }
    }

    /// The plan that rebuilds these shards, having checked that it does so on every kernel.
    pub fn checked_repair(&mut self, lost: &[usize]) -> Plan {
        let plan = self.code.repair_plan(lost).unwrap();
        let originals: Vec<Vec<u8>> = lost.iter().map(|&shard| self.shards[shard].to_vec()).collect();
        for kernel in Kernel::available() {
            lost.iter().for_each(|&shard| self.shards[shard].fill(0));
            self.run(&plan, kernel);
            assert!(lost.iter().zip(&originals).all(|(&shard, original)| *self.shards[shard] == **original));
        }
        plan
    }
}
