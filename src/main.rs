//! The `hadafs` command.

mod fs;
mod fuse;
mod index;
mod member;
mod store;
mod text;
mod wire;

fn main() {}
