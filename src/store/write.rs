//! The write path. Transactions fill the open segments and queue up in batches. A commit turns batches into a
//! journal frame, once their bytes are sealed or copied into it. A checkpoint makes the journal unnecessary.

mod checkpoint;
mod commit;
mod emptying;
mod encode;
mod freed;
mod journal;
mod lanes;
mod mover;
mod page_files;
mod roots;
mod schedule;
mod seal;
mod spread;
mod throttle;
mod transaction;

pub use checkpoint::{Checkpoint, CheckpointParts};
pub use commit::Committer;
pub use freed::Freed;
pub use journal::Journal;
pub use lanes::WriterId;
pub use mover::{Copy, Mover, Need};
pub use roots::{RootTurn, RootWriter};
pub use schedule::Schedule;
pub use seal::Sealer;
pub use spread::Spreader;
pub use throttle::Throttle;
pub use transaction::{Transaction, Writer};
