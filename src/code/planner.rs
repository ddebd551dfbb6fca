//! Chooses the checks that a job uses, which decides the rows that it reads.
//!
//! Here `lost` is always sorted, distinct and recoverable, and every wanted row is in a lost shard.

use std::collections::HashMap;

use super::RowId;
use super::construction::Construction;
use super::plan::Plan;
use super::solve::Sums;

/// A plan that reads no more than the repair of the whole of `lost` does.
pub fn repair(code: &dyn Construction, lost: &[usize], wanted: Vec<RowId>) -> Plan {
    Plan::new(repair_sums(code, lost, &wanted), wanted)
}

/// A plan that reads little for just these rows.
pub fn decode(code: &dyn Construction, lost: &[usize], wanted: Vec<RowId>) -> Plan {
    if !matches!(*lost, [shard] if shard < code.data_shards()) {
        return repair(code, lost, wanted);
    }
    // Plain sums read k rows for each and share none. The repair's checks are longer, but overlap.
    let mut sums = solve_groups(code, lost, &wanted, |row| vec![code.plain_check(row)]);
    if wanted.len() > 1 {
        // Parity counts double, since a reader may have a use for the data rows anyway.
        let read_cost = |sums: &Sums| -> usize {
            sums.inputs().iter().map(|id| if id.shard < code.data_shards() { 1 } else { 2 }).sum()
        };
        let shared = repair_sums(code, lost, &wanted);
        if read_cost(&shared) < read_cost(&sums) {
            sums = shared;
        }
    }
    Plan::new(sums, wanted)
}

fn repair_sums(code: &dyn Construction, lost: &[usize], wanted: &[RowId]) -> Sums {
    let data_shards = code.data_shards();
    match *lost {
        [shard] if shard < data_shards => solve_groups(code, lost, wanted, |row| code.repair_checks(row)),
        [_] => solve_groups(code, lost, wanted, |row| vec![row]),
        _ => {
            // Parity shards to spare count as unknown too, which leaves exactly k shards to read.
            let lost_data = &lost[..lost.partition_point(|&shard| shard < data_shards)];
            let spare = (data_shards..data_shards + code.parity_shards()).rev().filter(|s| !lost.contains(s));
            let unknown: Vec<usize> = lost.iter().copied().chain(spare).take(code.parity_shards()).collect();
            solve_groups(code, &unknown, wanted, |row| code.group_checks(lost_data, row))
        }
    }
}

/// Solves each group of checks that `checks_for` names, once, for all the wanted rows in it.
fn solve_groups(
    code: &dyn Construction,
    unknown_shards: &[usize],
    wanted: &[RowId],
    checks_for: impl Fn(RowId) -> Vec<RowId>,
) -> Sums {
    let mut unsolved: HashMap<RowId, Vec<usize>> = HashMap::new();
    for (output, &row) in wanted.iter().enumerate() {
        unsolved.entry(row).or_default().push(output);
    }
    // Rows with near numbers share inputs, so this order finds them in the processor's cache.
    let mut rows = wanted.to_vec();
    rows.sort_unstable_by_key(|id| (id.row, id.shard));

    let mut sums = Sums::default();
    for row in rows {
        if unsolved.contains_key(&row) {
            let checks = checks_for(row).into_iter().map(|name| code.check(name)).collect();
            sums.solve(checks, unknown_shards, |row| unsolved.remove(&row).unwrap_or_default());
        }
    }
    assert!(unsolved.is_empty(), "a row's checks must contain it");
    sums
}
