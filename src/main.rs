//! The `hadafs` command.

mod cli;
mod control;
mod fs;
mod fuse;
mod index;
mod member;
#[cfg(test)]
mod simulator;
mod store;
mod text;
#[cfg(test)]
mod untrusted;
mod wire;

fn main() -> std::process::ExitCode {
    cli::run(std::env::args_os().collect())
}
