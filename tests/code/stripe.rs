//! One window of a stripe in memory, and the shapes and losses to try it with.

use hadafs::code::{Cell, Code, Escape, Kernel, Plan, RowId};

pub fn all_codes() -> impl Iterator<Item = Code> {
    let shapes = [(10, 2), (6, 3), (5, 4)].into_iter().flat_map(|(most, m)| (2..=most).map(move |k| (k, m)));
    shapes.map(|(k, m)| Code::new(k, m).unwrap())
}

/// Every set of `count` shards.
pub fn losses(code: &Code, count: usize) -> impl Iterator<Item = Vec<usize>> + use<> {
    let shards = code.shards();
    let sets = (0..1u32 << shards).filter(move |set| set.count_ones() as usize == count);
    sets.map(move |set| (0..shards).filter(|shard| set >> shard & 1 == 1).collect())
}

pub fn rows_of(code: &Code, shards: impl IntoIterator<Item = usize>) -> Vec<RowId> {
    shards.into_iter().flat_map(|shard| (0..code.rows()).map(move |row| RowId { shard, row })).collect()
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnedCell {
    pub bytes: Vec<u8>,
    pub escape: Escape,
}

impl OwnedCell {
    /// The cell as the format defines it, worked out without the library.
    pub fn from_symbols(symbols: &[i64]) -> OwnedCell {
        let escape = if symbols.contains(&32768) { (1..).find(|v| !symbols.contains(v)).unwrap() } else { 0 };
        let stored = symbols.iter().map(|&symbol| if symbol == 32768 { escape } else { symbol });
        let bytes = stored.flat_map(|symbol| i16::try_from(symbol).unwrap().to_le_bytes()).collect();
        OwnedCell { bytes, escape: Escape(escape as i16) }
    }
}

pub fn run(plan: &Plan, kernel: Kernel, inputs: &[Cell<'_>]) -> Vec<OwnedCell> {
    // Outputs start dirty, since a plan must overwrite them.
    let mut rows = vec![vec![0xa5; inputs[0].bytes.len()]; plan.outputs().len()];
    let mut escapes = vec![Escape(-7); rows.len()];
    let mut outputs: Vec<&mut [u8]> = rows.iter_mut().map(Vec::as_mut_slice).collect();
    plan.run_with(kernel, inputs, &mut outputs, &mut escapes);
    rows.into_iter().zip(escapes).map(|(bytes, escape)| OwnedCell { bytes, escape }).collect()
}

pub struct Stripe {
    rows: usize,
    cells: Vec<OwnedCell>,
}

impl Stripe {
    /// Encodes the data whose symbols `symbols_of` gives.
    pub fn encode(code: &Code, kernel: Kernel, mut symbols_of: impl FnMut(RowId) -> Vec<i64>) -> Stripe {
        let plan = code.encode_plan();
        assert_eq!(plan.inputs(), rows_of(code, 0..code.data_shards()));
        assert_eq!(plan.outputs(), rows_of(code, code.data_shards()..code.shards()));
        let cells = plan.inputs().iter().map(|&id| OwnedCell::from_symbols(&symbols_of(id))).collect();
        let mut stripe = Stripe { rows: code.rows(), cells };
        stripe.cells.extend(stripe.run(&plan, kernel));
        stripe
    }

    pub fn random(code: &Code, cell_bytes: usize, seed: u64) -> Stripe {
        let mut rng = fastrand::Rng::with_seed(seed);
        Stripe::encode(code, Kernel::Portable, |_| (0..cell_bytes / 2).map(|_| rng.i16(..).into()).collect())
    }

    pub fn cell(&self, id: RowId) -> &OwnedCell {
        &self.cells[id.shard * self.rows + id.row]
    }

    pub fn run(&self, plan: &Plan, kernel: Kernel) -> Vec<OwnedCell> {
        let cells = plan.inputs().iter().map(|&id| self.cell(id));
        let inputs: Vec<Cell> = cells.map(|cell| Cell { bytes: &cell.bytes, escape: cell.escape }).collect();
        run(plan, kernel, &inputs)
    }

    /// Asserts that the plan reads no lost shard, and gives back the very bytes and escapes.
    pub fn assert_recovers(&self, code: &Code, lost: &[usize], plan: &Plan, kernel: Kernel) {
        assert!(plan.inputs().is_sorted_by(|a, b| a < b), "{code:?} without {lost:?}: unsorted inputs");
        assert!(plan.inputs().iter().all(|id| !lost.contains(&id.shard)), "{code:?} reads one of {lost:?}");
        for (&id, cell) in plan.outputs().iter().zip(self.run(plan, kernel)) {
            assert!(&cell == self.cell(id), "{code:?} without {lost:?}, {kernel} kernel: {id:?} is wrong");
        }
    }
}
