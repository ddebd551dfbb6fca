//! Each erasure code, with its rows in disk order and a cache of plans.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};

use hadafs::code::{Code, Plan, RowId};
use lru::LruCache;
use parking_lot::Mutex;

use crate::format::{CellId, Geometry, MAX_SHARDS, ShardSet};
use crate::member::Access;

/// Smaller shards are cheap to write through the page cache.
const MIN_DIRECT_BYTES: usize = 128 << 10;
/// Plans for more rows than this are large, so fewer of them are kept.
const SMALL_PLAN_ROWS: usize = 16;
/// The simulator loses members in every combination, and would otherwise spend its time making plans.
const SCALE: usize = if cfg!(test) { 128 } else { 1 };
const SMALL_PLANS: NonZeroUsize = NonZeroUsize::new(2048 * SCALE).unwrap();
const LARGE_PLANS: NonZeroUsize = NonZeroUsize::new(32 * SCALE).unwrap();

type PlanCache = Mutex<LruCache<(ShardSet, Vec<RowId>), Arc<Plan>>>;

/// How a shard of this geometry is best written.
pub fn write_access(geometry: Geometry) -> Access {
    if geometry.is_aligned() && geometry.shard_bytes() >= MIN_DIRECT_BYTES {
        Access::Direct
    } else {
        Access::Buffered
    }
}

pub struct Coder {
    code: Code,
    /// For each shard, the row at each position on disk, and the inverse.
    rows: Vec<Vec<usize>>,
    positions: Vec<Vec<usize>>,
    encoder: OnceLock<Plan>,
    small_plans: PlanCache,
    large_plans: PlanCache,
}

impl Coder {
    /// Plans are slow to make and depend on the shape alone, so all the pools that a process opens share them.
    pub fn of(Geometry { data_shards, parity_shards, .. }: Geometry) -> &'static Self {
        static BY_SHAPE: [[OnceLock<Box<Coder>>; MAX_SHARDS]; MAX_SHARDS] =
            [const { [const { OnceLock::new() }; MAX_SHARDS] }; MAX_SHARDS];
        BY_SHAPE[data_shards][parity_shards].get_or_init(|| {
            Box::new(Self::new(Code::new(data_shards, parity_shards).expect("a geometry comes from a code")))
        })
    }

    fn new(code: Code) -> Self {
        let rows: Vec<_> = (0..code.shards()).map(|shard| code.row_order(shard)).collect();
        let invert = |order: &Vec<usize>| {
            let mut positions = vec![0; order.len()];
            order.iter().enumerate().for_each(|(position, &row)| positions[row] = position);
            positions
        };
        let [small_plans, large_plans] =
            [SMALL_PLANS, LARGE_PLANS].map(|count| Mutex::new(LruCache::sparse(count)));
        let positions = rows.iter().map(invert).collect();
        Self { code, rows, positions, encoder: OnceLock::new(), small_plans, large_plans }
    }

    pub fn cell(&self, geometry: Geometry, row: RowId, column: usize) -> CellId {
        CellId { shard: row.shard, index: self.positions[row.shard][row.row] * geometry.columns() + column }
    }

    /// The inverse of [`Self::cell`].
    pub fn row_and_column(&self, geometry: Geometry, cell: CellId) -> (RowId, usize) {
        let row = self.rows[cell.shard][cell.index / geometry.columns()];
        (RowId { shard: cell.shard, row }, cell.index % geometry.columns())
    }

    pub fn encoder(&self) -> &Plan {
        self.encoder.get_or_init(|| self.code.encode_plan())
    }

    /// A plan for the `wanted` rows that reads none of the `lost` shards, which must be few enough.
    /// With `fewest_reads`, whole shards come from the repair plan, which trades arithmetic for reads.
    pub fn decoder(&self, lost: ShardSet, wanted: &[RowId], fewest_reads: bool) -> Arc<Plan> {
        let cache = if wanted.len() <= SMALL_PLAN_ROWS { &self.small_plans } else { &self.large_plans };
        let repair = fewest_reads && wanted.len() == lost.len() * self.code.rows();
        let key = (lost, if repair { Vec::new() } else { wanted.to_vec() });
        if let Some(plan) = cache.lock().get(&key) {
            return plan.clone();
        }
        let lost: Vec<usize> = lost.iter().collect();
        let plan = if repair { self.code.repair_plan(&lost) } else { self.code.decode_plan(&lost, wanted) };
        let plan = Arc::new(plan.expect("no more shards are lost than the code has parities"));
        cache.lock().put(key, plan.clone());
        plan
    }
}
