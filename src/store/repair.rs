//! The long repairs: rebuild, scrub and replace. Each chooses items and has them regenerated, as a [`Job`].
//!
//! Rebuilding a blank member, catching up one that was away, resuming after a restart and healing damage are
//! all the rebuilder's one loop: regenerate what the catalog shows to be missing. A scrub and a replacement leave
//! no such trace in the catalog, so the root records how far they are.

mod job;
mod rebuild;
mod replace;
mod resume;
mod scrub;

pub use job::{Courtesy, Job, Pace, Progress};
pub use rebuild::Rebuilder;
pub use replace::{Replacer, Successors, Switcher, UNKNOWN_PATH};
pub use scrub::Scrubber;
