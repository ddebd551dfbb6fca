//! Test machinery that several layers share. Nothing here is in the release binary.

pub mod disk;
pub mod entries;
pub mod lean;
mod simulator;
mod size;
mod untrusted;
