//! The erasure code, through its public interface.

mod format;
mod losses;
mod stripe;
