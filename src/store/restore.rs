//! Making members hold what they should, one item at a time. Commits, checkpoints and the repair jobs all
//! build on this.

mod fill;
mod losses;
mod parity;
mod regenerate;
mod witnesses;

pub use fill::Filler;
pub use losses::LossFinder;
pub use regenerate::{Regenerator, Scope, Work};
