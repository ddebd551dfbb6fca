//! What the interface accepts, and how it refuses the rest.

use std::panic::{AssertUnwindSafe, catch_unwind};

use hadafs::code::{Cell, Code, Error, Escape, Kernel, Plan, RowId};

use crate::stripe::all_codes;

#[test]
fn only_the_listed_shapes_exist() {
    let shapes = (0..=6).flat_map(|m| (0..=12).chain([usize::MAX]).map(move |k| (k, m)));
    let accepted = shapes.filter(|&(k, m)| Code::new(k, m).is_ok());
    assert!(accepted.eq(all_codes().map(|code| (code.data_shards(), code.parity_shards()))));
    assert_eq!(
        Code::new(7, 3).unwrap_err().to_string(),
        "there is no 7+3 code: the valid shapes (data+parity) are 2+2 to 10+2, 2+3 to 6+3 and 2+4 to 5+4"
    );
}

#[test]
fn impossible_plans_are_refused() {
    let code = Code::new(4, 2).unwrap();
    assert_eq!(code.repair_plan(&[0, 1, 5]).unwrap_err(), Error::TooManyLost { lost: 3, parity_shards: 2 });
    assert_eq!(code.repair_plan(&[6]).unwrap_err(), Error::NoSuchShard(6));
    assert_eq!(code.decode_plan(&[usize::MAX], &[]).unwrap_err(), Error::NoSuchShard(usize::MAX));
    for id in [RowId { shard: 0, row: 32 }, RowId { shard: 1, row: 0 }, RowId { shard: 9, row: 0 }] {
        assert_eq!(code.decode_plan(&[0], &[id]).unwrap_err(), Error::NotALostRow(id));
    }
}

#[test]
fn lost_shards_are_a_set() {
    let code = Code::new(4, 2).unwrap();
    for (untidy, tidy) in [(&[5, 1, 5][..], &[1, 5][..]), (&[2, 2], &[2])] {
        let [untidy, tidy] = [untidy, tidy].map(|lost| code.repair_plan(lost).unwrap());
        assert_eq!((untidy.inputs(), untidy.outputs()), (tidy.inputs(), tidy.outputs()));
    }
}

#[test]
fn a_plan_for_nothing_reads_nothing() {
    for code in all_codes() {
        for plan in [code.repair_plan(&[]), code.decode_plan(&[0], &[]), code.decode_plan(&[0, 1], &[])] {
            let plan = plan.unwrap();
            assert!(plan.inputs().is_empty() && plan.outputs().is_empty());
            plan.run(&[], &mut [], &mut []);
        }
    }
}

#[test]
fn cells_that_do_not_fit_the_plan_panic() {
    let plan = Code::new(2, 2).unwrap().decode_plan(&[0], &[RowId { shard: 0, row: 0 }]).unwrap();
    let runs = |kernel, inputs: &[usize], outputs: &[usize], escapes: usize| {
        let cell = |&length: &usize| Cell { bytes: &[0; 8192][..length], escape: Escape::NONE };
        let inputs: Vec<Cell> = inputs.iter().map(cell).collect();
        let mut rows: Vec<Vec<u8>> = outputs.iter().map(|&length| vec![0; length]).collect();
        let mut outputs: Vec<&mut [u8]> = rows.iter_mut().map(Vec::as_mut_slice).collect();
        let mut escapes = vec![Escape::NONE; escapes];
        catch_unwind(AssertUnwindSafe(|| plan.run_with(kernel, &inputs, &mut outputs, &mut escapes))).is_ok()
    };
    let best = Kernel::best();
    for length in [0, 32, 96, 4160] {
        assert!(!runs(best, &[length; 2], &[length], 1));
    }
    assert!(!runs(best, &[128, 64], &[128], 1));
    assert!(!runs(best, &[64; 3], &[64], 1));
    assert!(!runs(best, &[64; 2], &[64; 2], 1));
    assert!(!runs(best, &[64; 2], &[64], 0));
    for kernel in [Kernel::Portable, Kernel::Avx2, Kernel::Avx512, Kernel::Neon] {
        assert_eq!(runs(kernel, &[64; 2], &[64], 1), Kernel::available().contains(&kernel));
    }
}

#[test]
fn the_best_kernel_is_the_last_available() {
    let available = Kernel::available();
    println!("kernels under test: {available:?}");
    assert_eq!((available.first(), available.last()), (Some(&Kernel::Portable), Some(&Kernel::best())));
}

const _: () = {
    const fn shared_between_threads<T: Send + Sync>() {}
    shared_between_threads::<(Code, Plan, Error)>();
};
