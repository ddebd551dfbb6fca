//! The erasure codes of the hadafs filesystem.
//!
//! The library is the mathematics alone. The filesystem is private to the `hadafs` binary.

pub mod code;
