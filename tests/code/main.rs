//! The erasure code, through its public interface.

mod arguments;
mod escapes;
mod format;
mod losses;
mod stripe;
