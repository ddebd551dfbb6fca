//! The command line: arguments, output, exit statuses, and all advice to a person.
//!
//! Results go to stdout. Errors, warnings and progress go to stderr. Every name that is shown is escaped with
//! `printable`. The typed errors of the lower layers get their text in `explain`.

mod args;
mod change;
mod create;
mod defragment;
mod explain;
mod extract;
mod failure;
mod helpers;
mod job;
mod manual;
mod mount;
mod mounted;
mod options;
mod output;
mod paths;
mod progress;
mod repair;
mod salvage;
mod status;
mod unmount;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::Parser;

use self::args::{Cli, Command};
use self::failure::{Exit, Failure, Result};

pub fn run(arguments: Vec<OsString>) -> ExitCode {
    raise_open_file_limit();
    let outcome =
        helpers::run_if_called(&arguments).unwrap_or_else(|| dispatch(Cli::parse_from(arguments).command));
    ExitCode::from(outcome.unwrap_or_else(Failure::print) as u8)
}

fn dispatch(command: Command) -> Result<Exit> {
    match command {
        Command::Create(arguments) => create::run(&arguments),
        Command::Mount(arguments) => mount::run(mount::config(arguments)?),
        Command::Unmount { mount_point } => unmount::run(&mount_point, unmount::Mode::Release),
        Command::Status(arguments) => status::run(&arguments),
        Command::Rebuild { json, mount_point } => repair::rebuild(&mount_point, json),
        Command::Replace { mount_point, old, new } => repair::replace(&mount_point, &old, &new),
        Command::Add(arguments) => change::add(&arguments),
        Command::Remove(arguments) => change::remove(&arguments),
        Command::Reshape(arguments) => change::reshape(&arguments),
        Command::Scrub { json, mount_point: Some(mount_point), .. } => repair::scrub(&mount_point, json),
        Command::Scrub { json, mount_point: None, .. } => repair::scrub_all(json),
        Command::Defragment { json, paths } => defragment::run(&paths, json),
        Command::Extract { to, state, dirs } => extract::run(&to, state, &dirs),
        Command::Completions { shell } => manual::print_completions(shell),
        Command::Man { dir } => manual::write_pages(&dir),
    }
}

/// A wide pool keeps many shard files open, and the usual soft limit is only 1024.
fn raise_open_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    // The members cope with running out of descriptors, so a refusal only costs speed.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
