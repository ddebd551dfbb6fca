//! The `hadafs` command.

mod member;
mod store;
mod text;
mod wire;

fn main() {}
