//! The long jobs: rebuild, scrub, replace, rebalance and reshape. Each goes an item at a time, as a [`Job`].
//!
//! Rebuilding a blank member, catching up one that was away, resuming after a restart and healing damage are
//! all the rebuilder's one loop: regenerate what the catalog shows to be missing. The rebalancer and the reshaper
//! likewise find their work in the catalog and the membership, which [`Changer`] sets. A scrub and a replacement leave
//! no such trace, so the root records how far they are.

mod change;
mod job;
mod rebalance;
mod rebuild;
mod replace;
mod reshape;
mod resume;
mod scrub;
mod steward;

pub use change::{Change, Changer, Forecast};
pub use job::{Courtesy, Job, Pace, Progress, Rate};
pub use rebalance::Rebalancer;
pub use rebuild::Rebuilder;
pub use replace::{Replacer, Successors, Switcher, UNKNOWN_PATH};
pub use reshape::Reshaper;
pub use scrub::Scrubber;
pub use steward::Steward;
