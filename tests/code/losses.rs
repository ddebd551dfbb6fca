//! Every loss is recovered, from the rows that are promised.

use hadafs::code::{Cell, Code, Kernel, Plan, RowId};

use crate::stripe::{OwnedCell, Stripe, all_codes, losses, rows_of, run};

fn rows_read(plan: &Plan, shard: usize) -> Vec<usize> {
    plan.inputs().iter().filter(|id| id.shard == shard).map(|id| id.row).collect()
}

/// Whether the repair of `lost` reads this row, by the table in `docs/code.md`.
fn repair_reads(code: &Code, lost: usize, RowId { shard, row }: RowId) -> bool {
    let (k, m) = (code.data_shards(), code.parity_shards());
    let even = |bits: usize| bits.count_ones().is_multiple_of(2);
    match m {
        2 if lost < k => row >> (k - lost) & 1 == 0,
        2 if lost == k => even(if shard < k { row / 2 } else { row }),
        2 => even(row / 2) == (shard == k),
        _ if lost < k => row / m.pow((k - 1 - lost) as u32) % m == 0,
        _ => shard < k,
    }
}

#[test]
fn one_lost_shard_regenerates_from_the_minimum() {
    for code in all_codes() {
        let (k, m) = (code.data_shards(), code.parity_shards());
        let stripe = Stripe::random(&code, 64, 1);
        for lost in 0..code.shards() {
            let plan = code.repair_plan(&[lost]).unwrap();
            assert_eq!(plan.outputs(), rows_of(&code, [lost]));
            let mut promised = rows_of(&code, (0..code.shards()).filter(|&shard| shard != lost));
            promised.retain(|&id| repair_reads(&code, lost, id));
            assert_eq!(plan.inputs(), promised, "{code:?} without {lost}");
            let minimum = if m == 2 || lost < k { (k + m - 1) * code.rows() / m } else { k * code.rows() };
            assert_eq!(plan.inputs().len(), minimum);
            for kernel in Kernel::available() {
                stripe.assert_recovers(&code, &[lost], &plan, kernel);
            }
        }
    }
}

fn every_multiple_loss_decodes(parity_shards: usize) {
    for code in all_codes().filter(|code| code.parity_shards() == parity_shards) {
        let stripe = Stripe::random(&code, 64, 2);
        for lost in (2..=parity_shards).flat_map(|count| losses(&code, count)) {
            let plan = code.repair_plan(&lost).unwrap();
            assert_eq!(plan.outputs(), rows_of(&code, lost.clone()));
            let whole = (0..code.shards()).filter(|&shard| rows_read(&plan, shard).len() == code.rows());
            assert_eq!(whole.count(), code.data_shards(), "{code:?} without {lost:?}");
            assert_eq!(plan.inputs().len(), code.data_shards() * code.rows());
            stripe.assert_recovers(&code, &lost, &plan, Kernel::best());
        }
    }
}

#[test]
fn every_pair_of_losses_decodes_with_two_parities() {
    every_multiple_loss_decodes(2);
}

#[test]
fn every_set_of_losses_decodes_with_three_parities() {
    every_multiple_loss_decodes(3);
}

#[test]
fn every_set_of_losses_decodes_with_four_parities() {
    every_multiple_loss_decodes(4);
}

#[test]
fn any_wanted_rows_decode_in_the_order_given() {
    let mut rng = fastrand::Rng::with_seed(3);
    for code in all_codes() {
        let stripe = Stripe::random(&code, 64, 3);
        for lost in (1..=code.parity_shards()).flat_map(|count| losses(&code, count)) {
            for count in [1, rng.usize(2..12)] {
                let mut pick =
                    || RowId { shard: lost[rng.usize(..lost.len())], row: rng.usize(..code.rows()) };
                let mut wanted: Vec<RowId> = (0..count).map(|_| pick()).collect();
                if count > 6 {
                    wanted.push(wanted[0]);
                }
                let plan = code.decode_plan(&lost, &wanted).unwrap();
                assert_eq!(plan.outputs(), wanted);
                stripe.assert_recovers(&code, &lost, &plan, Kernel::best());
            }
        }
    }
}

#[test]
fn one_data_row_is_a_plain_sum_of_k_rows() {
    for code in all_codes() {
        let k = code.data_shards();
        let step = if code.rows() > 256 { 37 } else { 1 };
        for id in rows_of(&code, 0..k).into_iter().step_by(step) {
            let plan = code.decode_plan(&[id.shard], &[id]).unwrap();
            assert_eq!(plan.inputs().len(), k, "{code:?} {id:?}");
            // With input i being 1 in column i alone, the output shows the coefficients.
            let unit = |i| {
                OwnedCell::from_symbols(&(0..32).map(|column| i64::from(column == i)).collect::<Vec<_>>())
            };
            let cells: Vec<OwnedCell> = (0..k).map(unit).collect();
            let inputs: Vec<Cell> =
                cells.iter().map(|cell| Cell { bytes: &cell.bytes, escape: cell.escape }).collect();
            let mut coefficients = [0; 32];
            coefficients[..k].fill(-1);
            coefficients[k - 1] = 1;
            assert_eq!(run(&plan, Kernel::best(), &inputs), [OwnedCell::from_symbols(&coefficients)]);
        }
    }
}

#[test]
fn many_rows_share_their_inputs() {
    for code in all_codes() {
        let stripe = Stripe::random(&code, 64, 6);
        for lost in [0, code.data_shards() - 1] {
            let on_disk: Vec<RowId> =
                code.row_order(lost).into_iter().map(|row| RowId { shard: lost, row }).collect();
            let repair = code.repair_plan(&[lost]).unwrap();
            for count in [2, code.rows() / 2, code.rows()] {
                let plan = code.decode_plan(&[lost], &on_disk[..count]).unwrap();
                assert!(plan.inputs().len() <= (count * code.data_shards()).min(repair.inputs().len()));
                stripe.assert_recovers(&code, &[lost], &plan, Kernel::best());
            }
        }
    }
}

#[test]
fn one_row_reads_only_its_group_whatever_the_stripe() {
    for code in all_codes().filter(|code| code.parity_shards() == 2) {
        for lost in losses(&code, 2) {
            for (&shard, row) in lost.iter().zip([0, code.rows() - 3]) {
                let plan = code.decode_plan(&lost, &[RowId { shard, row }]).unwrap();
                // A group spans four values of z. Each has its own two rows of a survivor, and two far ones.
                assert!(
                    plan.inputs().len() <= 16 * code.data_shards(),
                    "{code:?} without {lost:?}: {plan:?}"
                );
            }
        }
    }
}
