//! The `hadafs` command.

mod cli;
mod control;
mod fs;
mod fuse;
mod index;
mod member;
mod store;
mod text;
mod wire;

fn main() -> std::process::ExitCode {
    cli::run(std::env::args_os().collect())
}
