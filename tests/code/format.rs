//! Known answers. A failure here means that stored pools would no longer be readable.

use hadafs::code::{Code, Kernel, RowId};
use serde::Deserialize;

use crate::stripe::{OwnedCell, Stripe, all_codes};

/// One column of a stripe, by shard and row.
#[derive(Deserialize)]
struct Vector {
    k: usize,
    m: usize,
    data: Vec<Vec<i64>>,
    parity: Vec<Vec<i64>>,
}

#[test]
fn known_answer_vectors_match_on_every_kernel() {
    let vectors: Vec<Vector> = serde_json::from_str(include_str!("../data/vectors.json")).unwrap();
    assert_eq!(vectors.len(), 6);
    for Vector { k, m, data, parity } in vectors {
        assert!(parity.iter().flatten().any(|&symbol| symbol == 32768));
        let code = Code::new(k, m).unwrap();
        for kernel in Kernel::available() {
            let stripe = Stripe::encode(&code, kernel, |id| vec![data[id.shard][id.row]; 32]);
            for (shard, symbols) in (k..).zip(&parity) {
                assert_eq!(symbols.len(), code.rows());
                for (row, &symbol) in symbols.iter().enumerate() {
                    let id = RowId { shard, row };
                    assert_eq!(stripe.cell(id), &OwnedCell::from_symbols(&[symbol; 32]), "{code:?} {id:?}");
                }
            }
        }
    }
}

#[test]
fn row_orders_are_permutations() {
    for code in all_codes() {
        for shard in 0..code.shards() {
            let mut order = code.row_order(shard);
            order.sort_unstable();
            assert!(order.into_iter().eq(0..code.rows()), "{code:?} shard {shard}");
        }
    }
}

#[test]
fn row_orders_never_change() {
    let orders = |code: &Code| (0..code.shards()).map(|shard| code.row_order(shard)).collect::<Vec<_>>();
    assert_eq!(
        orders(&Code::new(2, 2).unwrap()),
        [
            [0, 1, 6, 7, 2, 3, 4, 5],
            [0, 1, 6, 7, 4, 5, 2, 3],
            [0, 1, 6, 7, 4, 5, 2, 3],
            [0, 3, 6, 5, 4, 7, 2, 1]
        ]
    );
    assert_eq!(
        orders(&Code::new(2, 3).unwrap())[..3],
        [[0, 3, 6, 1, 4, 7, 2, 5, 8], [0, 1, 2, 3, 4, 5, 6, 7, 8], [0, 1, 2, 5, 4, 3, 6, 7, 8]]
    );

    // Computed from the definitions in `docs/code.md` by a separate program.
    let fingerprints = [
        197647, 336856, 11552, 820389, 720554, 70253, 556742, 89168, 782233, 2727, 503876, 552862, 784286,
        790247, 430563, 560250, 918748, 111457,
    ];
    let fingerprint =
        |code| orders(&code).concat().into_iter().fold(0, |hash, row| (hash * 31 + row) % 1_000_003);
    assert_eq!(all_codes().map(fingerprint).collect::<Vec<_>>(), fingerprints);
}
