//! Hadamard erasure codes over GF(65537), which regenerate a lost shard from a fraction of each survivor.
//!
//! A stripe has `k` data shards and `m` parity shards, and any `k` of them determine the rest. Each shard
//! is [`Code::rows`] rows of equal length. Every column is coded alone, so work is done on a window of
//! columns at a time; one row's part of a window is a [`Cell`].
//!
//! Encoding, repair and decoding are all a [`Plan`]: it names the rows it reads and the rows it writes,
//! and the caller does the I/O. `docs/code.md` specifies the bytes.
//!
//! ```
//! use hadafs::code::{Cell, Code, Escape, Plan, RowId};
//! use std::collections::BTreeMap;
//!
//! type Stripe = BTreeMap<RowId, ([u8; 64], Escape)>;
//!
//! fn apply(plan: &Plan, stripe: &mut Stripe) {
//!     let cell = |id| Cell { bytes: &stripe[id].0, escape: stripe[id].1 };
//!     let inputs: Vec<Cell> = plan.inputs().iter().map(cell).collect();
//!     let mut rows = vec![[0; 64]; plan.outputs().len()];
//!     let mut escapes = vec![Escape::NONE; rows.len()];
//!     let mut outputs: Vec<&mut [u8]> = rows.iter_mut().map(|row| &mut row[..]).collect();
//!     plan.run(&inputs, &mut outputs, &mut escapes);
//!     stripe.extend(plan.outputs().iter().copied().zip(rows.into_iter().zip(escapes)));
//! }
//!
//! let code = Code::new(4, 2)?;
//! let encode = code.encode_plan();
//! let mut stripe: Stripe =
//!     encode.inputs().iter().zip(0..).map(|(&id, byte)| (id, ([byte; 64], Escape::NONE))).collect();
//! apply(&encode, &mut stripe);
//!
//! let mut damaged = stripe.clone();
//! damaged.retain(|id, _| id.shard != 1);
//! let repair = code.repair_plan(&[1])?;
//! assert_eq!(repair.inputs().len(), 5 * code.rows() / 2);
//! apply(&repair, &mut damaged);
//! assert_eq!(damaged, stripe);
//! # Ok::<(), hadafs::code::Error>(())
//! ```

// A construction states a code as sparse checks. `planner` picks the checks for a job, `solve` turns them
// into a list of sums, `plan` gives each sum a place in memory, and `kernel` does the arithmetic.
mod construction;
mod field;
mod kernel;
#[cfg(test)]
mod paper_tests;
mod plan;
mod planner;
mod solve;
mod two_parity;
mod wide;

use std::fmt;

use construction::Construction;
pub use kernel::Kernel;
pub use plan::Plan;
use two_parity::TwoParity;
use wide::Wide;

/// The widest window, in bytes. It has too few symbols to use up every [`Escape`].
pub const CELL_BYTES: usize = 4096;

/// The narrowest window, in bytes. Every window is a multiple of it.
pub const MIN_CELL_BYTES: usize = 64;

/// One row of one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RowId {
    /// The data shards come first, from 0, and then the parity shards.
    pub shard: usize,
    /// The row's number in the code. [`Code::row_order`] gives its place on disk.
    pub row: usize,
}

/// The value that stands in for +32768 in one cell.
///
/// A symbol is a little-endian `i16`, but parity can also be +32768. A cell where that happens gets the
/// smallest positive value that is none of its symbols; any other cell gets [`Escape::NONE`]. So a cell's
/// bytes and escape depend only on its symbols, whichever plan or kernel computed them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Escape(pub i16);

impl Escape {
    /// No symbol of the cell is +32768. This is so for all data.
    pub const NONE: Escape = Escape(0);
}

/// One row's part of a window of columns.
#[derive(Clone, Copy, Debug)]
pub struct Cell<'a> {
    /// The symbols, at any alignment.
    pub bytes: &'a [u8],
    /// The escape that was written with these bytes.
    pub escape: Escape,
}

/// Why a code or a plan cannot be made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is no code with these numbers of shards.
    #[error(
        "there is no {data_shards}+{parity_shards} code: the valid shapes (data+parity) are \
         2+2 to 10+2, 2+3 to 6+3 and 2+4 to 5+4"
    )]
    UnsupportedShape {
        /// The number of data shards asked for.
        data_shards: usize,
        /// The number of parity shards asked for.
        parity_shards: usize,
    },
    /// More shards are lost than the code has parity shards.
    #[error("{lost} shards are lost, and the code can recover only {parity_shards}")]
    TooManyLost {
        /// The number of distinct lost shards.
        lost: usize,
        /// The most that can be recovered.
        parity_shards: usize,
    },
    /// A lost shard's number is not below [`Code::shards`].
    #[error("the code has no shard {0}")]
    NoSuchShard(usize),
    /// A wanted row is not below [`Code::rows`], or its shard is not among the lost.
    #[error("row {} of shard {} is not a row of a lost shard", .0.row, .0.shard)]
    NotALostRow(RowId),
}

/// The code of one shape, and the source of its plans.
pub struct Code {
    construction: Box<dyn Construction>,
}

impl Code {
    /// The code with these numbers of shards. This is cheap: the work is in making plans.
    ///
    /// # Errors
    /// The shape must be one of 2+2 to 10+2, 2+3 to 6+3 and 2+4 to 5+4.
    pub fn new(data_shards: usize, parity_shards: usize) -> Result<Code, Error> {
        let construction: Box<dyn Construction> = match (data_shards, parity_shards) {
            (2..=10, 2) => Box::new(TwoParity::new(data_shards)),
            (2..=6, 3) | (2..=5, 4) => Box::new(Wide::new(data_shards, parity_shards)),
            _ => return Err(Error::UnsupportedShape { data_shards, parity_shards }),
        };
        Ok(Code { construction })
    }

    /// The number of data shards, `k`.
    pub fn data_shards(&self) -> usize {
        self.construction.data_shards()
    }

    /// The number of parity shards, `m`, which is how many losses the code survives.
    pub fn parity_shards(&self) -> usize {
        self.construction.parity_shards()
    }

    /// The number of shards, `k + m`.
    pub fn shards(&self) -> usize {
        self.data_shards() + self.parity_shards()
    }

    /// The number of rows in a shard: `2^(k+1)` with two parities, and `m^k` with more.
    pub fn rows(&self) -> usize {
        self.construction.rows()
    }

    /// The shard's rows in their order on disk, which keeps the reads of every repair in long runs.
    ///
    /// # Panics
    /// If `shard` is not below [`Code::shards`].
    pub fn row_order(&self, shard: usize) -> Vec<usize> {
        assert!(shard < self.shards(), "{}", Error::NoSuchShard(shard));
        self.construction.row_order(shard)
    }

    /// The plan that reads every data row and writes every parity row, in sorted order.
    pub fn encode_plan(&self) -> Plan {
        let parities: Vec<usize> = (self.data_shards()..self.shards()).collect();
        planner::repair(&*self.construction, &parities, self.rows_of(&parities))
    }

    /// The plan that writes every row of the `lost` shards, in sorted order.
    ///
    /// For one lost shard it reads `1/m` of each survivor, except that a parity shard of a code with three
    /// or four is encoded again from the data shards. For several it reads `k` whole survivors.
    ///
    /// # Errors
    /// `lost` must name at most `m` shards of the code. Order and repeats do not matter.
    pub fn repair_plan(&self, lost: &[usize]) -> Result<Plan, Error> {
        let lost = self.recoverable(lost)?;
        Ok(planner::repair(&*self.construction, &lost, self.rows_of(&lost)))
    }

    /// The plan that writes just the `wanted` rows, in that order, and reads no shard in `lost`.
    ///
    /// With one shard lost, a data row costs `k` inputs and only additions, and many rows share their
    /// inputs where that reads less. Making the plan takes time in proportion to `wanted`, not to the stripe.
    ///
    /// # Errors
    /// `lost` must be as for [`Code::repair_plan`], and every wanted row must be in one of those shards.
    pub fn decode_plan(&self, lost: &[usize], wanted: &[RowId]) -> Result<Plan, Error> {
        let lost = self.recoverable(lost)?;
        match wanted.iter().find(|id| id.row >= self.rows() || !lost.contains(&id.shard)) {
            Some(&id) => Err(Error::NotALostRow(id)),
            None => Ok(planner::decode(&*self.construction, &lost, wanted.to_vec())),
        }
    }

    /// `lost`, sorted and distinct, if the code can recover from it.
    fn recoverable(&self, lost: &[usize]) -> Result<Vec<usize>, Error> {
        if let Some(&shard) = lost.iter().find(|&&shard| shard >= self.shards()) {
            return Err(Error::NoSuchShard(shard));
        }
        let lost: Vec<usize> = (0..self.shards()).filter(|shard| lost.contains(shard)).collect();
        if lost.len() > self.parity_shards() {
            return Err(Error::TooManyLost { lost: lost.len(), parity_shards: self.parity_shards() });
        }
        Ok(lost)
    }

    fn rows_of(&self, shards: &[usize]) -> Vec<RowId> {
        shards.iter().flat_map(|&shard| (0..self.rows()).map(move |row| RowId { shard, row })).collect()
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Code({}+{})", self.data_shards(), self.parity_shards())
    }
}
