//! Watching the members: noticing when one goes, admitting it or a blank in its place, and keeping it in order.

mod admission;
mod blank;
mod filer;
mod monitor;
mod temporaries;
mod walker;

pub use admission::Admission;
pub use blank::Labeller;
pub use filer::Filer;
pub use monitor::{Answers, Monitor};
pub use temporaries::identify_temporaries;
pub use walker::Walker;

/// How thorough a poll of the members is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Poll {
    /// Only the checks that are due.
    Routine,
    /// Somebody wants to know the present state, so every check is made.
    Fresh,
    /// Somebody asked for a rebuild, so no delay is kept either.
    Forced,
}
