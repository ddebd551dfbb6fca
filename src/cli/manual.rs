//! Man pages and shell completions, made from the definitions that parse the command line.

use std::path::Path;
use std::{fs, io};

use clap::{Command, CommandFactory};
use clap_complete::Shell;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, bold, roman};

use super::args::Cli;
use super::helpers::{MountHelper, UmountHelper};
use super::{Exit, Failure, Result, options, output};

type Terms = &'static [(&'static str, &'static str)];

const EXIT_STATUSES: Terms = &[
    ("0", "Done, or healthy. mount, unmount and extract also exit with 0 on a degraded pool, and warn."),
    ("1", "An error."),
    ("2", "A mistake in the command line."),
    ("3", "The pool is degraded."),
    ("4", "Some data is unreadable, or writes through a mapping or the writeback cache were lost."),
];

const FILES: Terms = &[
    ("/run/hadafs", "The control sockets of root's mounts. Those of other users are in /tmp."),
    ("/var/lib/hadafs", "The members of each pool in fstab, for booting without the one that fstab names."),
    (
        "/sys/class/bdi/MAJOR:MINOR/read_ahead_kb",
        "The kernel's read-ahead for one mount. A daemon that runs as root sets it to 4096 for its own mount.",
    ),
];

const EVENT_VARIABLES: Terms = &[
    ("HADAFS_EVENT", "member_lost, member_returned, rebuild_finished, damage_found or data_lost."),
    ("HADAFS_MESSAGE", "One line of text about it."),
    ("HADAFS_POOL, HADAFS_MOUNT_POINT", "The pool's id, and where it is mounted."),
    ("HADAFS_MEMBER", "The path of the member concerned, or empty."),
    (
        "HADAFS_BYTES, HADAFS_READ_BYTES",
        "The bytes rebuilt or lost, and those that a rebuild read; or empty.",
    ),
];

pub fn print_completions(shell: Shell) -> Result<Exit> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "hadafs", &mut script);
    output::print(&String::from_utf8_lossy(&script))?;
    Ok(Exit::Done)
}

pub fn write_pages(dir: &Path) -> Result<Exit> {
    let write = || {
        fs::create_dir_all(dir)?;
        pages()?.into_iter().try_for_each(|(name, text)| fs::write(dir.join(name), text))
    };
    write().map_err(|error| Failure::at(dir, format!("{error}. Name a directory that you can write to.")))?;
    Ok(Exit::Done)
}

/// Each page's file name and text.
fn pages() -> io::Result<Vec<(String, Vec<u8>)>> {
    let mut top = Cli::command().disable_help_subcommand(true);
    top.build();
    let mut overview = Roff::new();
    terms(&mut overview, "EXIT STATUS", EXIT_STATUSES.iter().copied());
    terms(&mut overview, "ENVIRONMENT", [("NO_COLOR", "If set, output has no colour.")]);
    terms(&mut overview, "FILES", FILES.iter().copied());
    let mut pages = vec![page(top.clone(), "1", overview, "mount.fuse.hadafs(8), umount.fuse.hadafs(8)")?];
    for command in top.get_subcommands() {
        let extra = if command.get_name() == "mount" { mount_options() } else { Roff::new() };
        pages.push(page(command.clone(), "1", extra, "hadafs(1)")?);
    }
    let mut fstab = Roff::new();
    fstab
        .control("SH", ["FSTAB"])
        .text([roman("/mnt/disk1/hadafs /pool fuse.hadafs defaults,nofail,_netdev,allow_other 0 0")]);
    pages.push(page(MountHelper::command(), "8", fstab, "hadafs-mount(1) for the options, fstab(5)")?);
    pages.push(page(UmountHelper::command(), "8", Roff::new(), "hadafs-unmount(1), umount(8)")?);
    Ok(pages)
}

fn mount_options() -> Roff {
    let mut roff = Roff::new();
    terms(&mut roff, "MOUNT OPTIONS", options::TABLE.iter().map(|entry| (entry.syntax, entry.help)));
    roff.control("PP", []).text([roman(
        "A SIZE is in bytes or has a unit, always a power of 1024: 64m, 64M and 64MiB are the same. Put a value that \
         has a comma in double quotes. Options meant for mount(8) or systemd, such as nofail, are ignored.",
    )]);
    terms(&mut roff, "EVENTS", EVENT_VARIABLES.iter().copied());
    roff.control("PP", []).text([roman(
        "The on_event program gets these variables. It runs as the daemon's user, for one event at a time, and is \
         killed after 60 seconds.",
    )]);
    roff
}

fn terms(roff: &mut Roff, heading: &str, terms: impl IntoIterator<Item = (&'static str, &'static str)>) {
    roff.control("SH", [heading]);
    for (term, meaning) in terms {
        roff.control("TP", []).text([bold(term)]).text([roman(meaning)]);
    }
}

fn page(
    mut command: Command,
    section: &str,
    mut extra: Roff,
    see_also: &str,
) -> io::Result<(String, Vec<u8>)> {
    let has_subcommands = command.has_subcommands();
    // clap_mangen's own synopsis leaves out the values of options, and which arguments repeat.
    let usage = command.render_usage().to_string();
    let man = Man::new(command)
        .section(section)
        .source(concat!("hadafs ", env!("CARGO_PKG_VERSION")))
        .manual("hadafs Manual");
    let mut text = Vec::new();
    man.render_title(&mut text)?;
    man.render_name_section(&mut text)?;
    Roff::new()
        .control("SH", ["SYNOPSIS"])
        .text([roman(usage.trim_start_matches("Usage: "))])
        .to_writer(&mut text)?;
    man.render_description_section(&mut text)?;
    man.render_options_section(&mut text)?;
    if has_subcommands {
        man.render_subcommands_section(&mut text)?;
    }
    extra.control("SH", ["SEE ALSO"]).text([roman(see_also)]).to_writer(&mut text)?;
    // Rendering a section emits the roff preamble each time. Keep one copy, at the top.
    let preamble = Roff::new().render();
    let text = preamble.clone() + &String::from_utf8_lossy(&text).replace(&preamble, "");
    Ok((man.get_filename(), text.into_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checked_in_pages_match_the_command_line() {
        let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("man");
        let pages = pages().unwrap();
        for (name, text) in &pages {
            assert!(
                fs::read(dir.join(name)).is_ok_and(|old| old == *text),
                "{name} has drifted. Run: cargo run -- man man"
            );
        }
        assert_eq!(fs::read_dir(dir).unwrap().count(), pages.len(), "man/ has a page for no command");
    }
}
