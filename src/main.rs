//! The `hadafs` command.

fn main() {}
