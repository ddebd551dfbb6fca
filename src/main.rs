//! The `hadafs` command.

mod index;
mod member;
mod store;
mod text;
mod wire;

fn main() {}
