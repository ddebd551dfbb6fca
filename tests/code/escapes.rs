//! Parity of +32768, windows of every width and alignment, and garbage, on every kernel.

use hadafs::code::{CELL_BYTES, Cell, Code, Escape, Kernel, MIN_CELL_BYTES, RowId};

use crate::stripe::{OwnedCell, Stripe, losses, rows_of, run};

fn small_codes() -> impl Iterator<Item = Code> {
    [(2, 2), (4, 2), (3, 3), (2, 4)].into_iter().map(|(k, m)| Code::new(k, m).unwrap())
}

fn assert_every_loss_recovers(code: &Code, stripe: &Stripe) {
    for lost in (1..=code.parity_shards()).flat_map(|count| losses(code, count)) {
        let plan = code.repair_plan(&lost).unwrap();
        for kernel in Kernel::available() {
            stripe.assert_recovers(code, &lost, &plan, kernel);
        }
    }
}

/// A column of data for which every parity row is +32768, found by choosing the parity and decoding.
fn data_forcing_escapes(code: &Code) -> Vec<i64> {
    let (k, m) = (code.data_shards(), code.parity_shards());
    let lost: Vec<usize> = (0..m).collect();
    let plan = code.decode_plan(&lost, &rows_of(code, 0..m)).unwrap();
    let symbol_of = |shard: usize| if shard < k { shard as i64 } else { 32768 };
    let cells: Vec<_> =
        plan.inputs().iter().map(|id| OwnedCell::from_symbols(&[symbol_of(id.shard); 32])).collect();
    let inputs: Vec<Cell> =
        cells.iter().map(|cell| Cell { bytes: &cell.bytes, escape: cell.escape }).collect();
    let decoded = run(&plan, Kernel::Portable, &inputs).into_iter().map(|cell| {
        assert_eq!(cell.escape, Escape::NONE, "the crafted data must be plain bytes");
        i64::from(i16::from_le_bytes([cell.bytes[0], cell.bytes[1]]))
    });
    decoded.chain(rows_of(code, m..k).iter().map(|id| symbol_of(id.shard))).collect()
}

#[test]
fn an_escape_in_every_symbol_round_trips() {
    for (k, m) in [(3, 2), (4, 2), (4, 3)] {
        let code = Code::new(k, m).unwrap();
        let column = data_forcing_escapes(&code);
        for kernel in Kernel::available() {
            let stripe =
                Stripe::encode(&code, kernel, |id| vec![column[id.shard * code.rows() + id.row]; 2048]);
            let all_escaped = OwnedCell::from_symbols(&[32768; 2048]);
            assert!(rows_of(&code, k..k + m).into_iter().all(|id| *stripe.cell(id) == all_escaped));
            if kernel == Kernel::best() {
                assert_every_loss_recovers(&code, &stripe);
            }
        }
    }
}

#[test]
fn a_cell_with_only_one_small_value_free_round_trips() {
    for code in small_codes() {
        // Plain sums of these rows are 32768, 1, 2, ..., 2047.
        let symbols = |id: RowId| match id.shard {
            0 => [32767].into_iter().chain(0..2047).collect(),
            1 => vec![1; 2048],
            _ => vec![0; 2048],
        };
        let stripe = Stripe::encode(&code, Kernel::best(), symbols);
        assert_eq!(stripe.cell(RowId { shard: code.data_shards(), row: 1 }).escape, Escape(2048));
        assert_every_loss_recovers(&code, &stripe);
    }
}

#[test]
fn full_cells_of_random_data_round_trip_with_their_escapes() {
    let mut escaped_cells = 0;
    for code in small_codes() {
        let stripe = Stripe::random(&code, CELL_BYTES, 4);
        let cells = rows_of(&code, 0..code.shards()).into_iter().map(|id| stripe.cell(id));
        escaped_cells += cells.filter(|cell| cell.escape != Escape::NONE).count();
        assert_every_loss_recovers(&code, &stripe);
    }
    assert!(escaped_cells > 0);
}

#[test]
fn every_width_works_at_any_alignment_and_stays_within_its_cells() {
    let code = Code::new(3, 2).unwrap();
    let plan = code.repair_plan(&[0, 3]).unwrap();
    for width in (MIN_CELL_BYTES..=CELL_BYTES).step_by(MIN_CELL_BYTES) {
        let stripe = Stripe::random(&code, width, width as u64);
        let shift = width / MIN_CELL_BYTES;
        let padded = |bytes: &[u8]| [&vec![0xee; shift][..], bytes, &[0xee; 256]].concat();
        let buffers: Vec<Vec<u8>> = plan.inputs().iter().map(|&id| padded(&stripe.cell(id).bytes)).collect();
        let inputs: Vec<Cell> = (buffers.iter().zip(plan.inputs()))
            .map(|(buffer, &id)| Cell { bytes: &buffer[shift..][..width], escape: stripe.cell(id).escape })
            .collect();
        for kernel in Kernel::available() {
            let mut rows = vec![padded(&vec![0; width]); plan.outputs().len()];
            let mut escapes = vec![Escape::NONE; rows.len()];
            let mut outputs: Vec<&mut [u8]> = rows.iter_mut().map(|row| &mut row[shift..][..width]).collect();
            plan.run_with(kernel, &inputs, &mut outputs, &mut escapes);
            for ((&id, row), escape) in plan.outputs().iter().zip(rows).zip(escapes) {
                let cell = stripe.cell(id);
                assert!(
                    (row, escape) == (padded(&cell.bytes), cell.escape),
                    "{kernel}, {width} bytes, {id:?}"
                );
            }
        }
    }
}

#[test]
fn garbage_gives_the_same_garbage_on_every_kernel() {
    let mut rng = fastrand::Rng::with_seed(5);
    for code in small_codes() {
        for lost in losses(&code, 2) {
            let plan = code.repair_plan(&lost).unwrap();
            let mut extreme = || [i16::MIN, -1, 0, 1, i16::MAX, rng.i16(..)][rng.usize(..6)];
            let cells: Vec<(Vec<u8>, Escape)> = (plan.inputs().iter())
                .map(|_| ((0..160).flat_map(|_| extreme().to_le_bytes()).collect(), Escape(extreme())))
                .collect();
            let inputs: Vec<Cell> =
                cells.iter().map(|(bytes, escape)| Cell { bytes, escape: *escape }).collect();
            let expected = run(&plan, Kernel::Portable, &inputs);
            for kernel in Kernel::available() {
                assert!(
                    run(&plan, kernel, &inputs) == expected,
                    "{code:?} without {lost:?}, {kernel} kernel"
                );
            }
        }
    }
}
