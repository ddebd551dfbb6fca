//! The commands and their arguments. The help, the man pages and the completions all come from here.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueHint};

use super::options;
use crate::store::StateChoice;

/// A filesystem that survives the loss of whole directories
///
/// hadafs stripes files over several directories, its members, with an erasure code. With the default two
/// parities any two members can be lost, and one lost member is rebuilt from half of each of the others.
///
/// "hadafs DIR MOUNTPOINT [-o OPTIONS]" mounts too. It is the form that an fstab entry of type fuse.hadafs runs.
#[derive(Parser)]
#[command(name = "hadafs", version, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a new pool out of empty directories
    ///
    /// Each DIR becomes a member, and belongs on a disk or server of its own. Data is coded in sets of K+M shards,
    /// and any M members can be lost. There may be more members than K+M, up to 64, and they may differ in size.
    Create(Create),

    /// Mount a pool
    ///
    /// Returns once the mount is usable, and warns if the pool is degraded. The pool remembers where its
    /// members are, so one DIR is enough. If any have moved, name them all, in any order.
    ///
    /// A dead mount that a killed daemon left at MOUNTPOINT is cleared. On SIGTERM, SIGINT or SIGHUP the daemon
    /// saves all that was written, unmounts even if files are open, and exits. Changes to a mapping that is still in
    /// use are saved only as far as its last msync.
    #[command(after_long_help = options::help())]
    Mount(Mount),

    /// Unmount a pool, and wait until all is durable
    ///
    /// Returns once the members are released. Refuses while files are open in the mount. Also clears the dead
    /// mount that a killed daemon leaves.
    #[command(alias = "umount")]
    Unmount {
        /// Where the pool is mounted
        #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath)]
        mount_point: PathBuf,
    },

    /// Show whether the data is safe, and what to do if not
    ///
    /// Checks the members afresh, whether or not the pool is mounted. Exits with 0 if it is healthy, 3 if it
    /// is degraded or rebuilding, and 4 if it has failed, or some files are unreadable or have lost writes.
    Status(Status),

    /// Regenerate what the members lack, now
    ///
    /// Shows progress and returns when done. Exits with 0 if the pool is then healthy, 3 if it is still
    /// degraded, and 4 if some files are unreadable, which it names. Interrupting the command does not stop the
    /// rebuild.
    Rebuild {
        /// Print the final status as JSON
        #[arg(long)]
        json: bool,
        /// Where the pool is mounted
        #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath)]
        mount_point: PathBuf,
    },

    /// Move a member, dead or alive, to another directory
    ///
    /// A member that answers is copied, so the pool keeps all its redundancy meanwhile. One that does not is
    /// regenerated from the others. Exits as rebuild does. After an unmount or a crash the next mount goes on
    /// copying, and the same command waits for that.
    Replace {
        /// Where the pool is mounted
        #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath)]
        mount_point: PathBuf,
        /// The member, as status shows it, or "unknown" for one whose path is unknown
        #[arg(value_hint = ValueHint::DirPath)]
        old: PathBuf,
        /// An empty directory, which is made if it is absent
        #[arg(value_hint = ValueHint::DirPath)]
        new: PathBuf,
    },

    /// Add members to a pool
    ///
    /// Returns once they take new data. Their part of the older data moves to them in the background, no faster
    /// than rebuild_rate, and goes on after an unmount or a crash. Adding a member that is being removed keeps it.
    /// Exits as rebuild does.
    Add(Add),

    /// Take a member, dead or alive, out of a pool
    ///
    /// Its shards are copied to the other members, or regenerated there if it does not answer. Returns when it is
    /// no longer needed, and leaves its directory empty. Interrupting the command does not stop the removal, and
    /// after an unmount or a crash the next mount goes on with it. Exits as rebuild does.
    Remove(Remove),

    /// Rewrite a pool with other numbers of data and parity shards
    ///
    /// The pool stays in use, and needs at least K+M members. Returns when all the data has the new shape.
    /// Interrupting the command does not stop the reshape, and after an unmount or a crash the next mount goes on
    /// with it. With no options, it waits for that. Exits as rebuild does.
    Reshape(Reshape),

    /// Verify everything, heal what is damaged, and name what cannot be healed
    ///
    /// Reads every member in full while the pool stays in use. Exits as rebuild does. Interrupting the command
    /// does not stop the scrub. After an unmount or a crash the next mount goes on with it, and this command waits
    /// for that.
    Scrub {
        /// Print the final status as JSON
        #[arg(long)]
        json: bool,
        /// Scrub every pool that is mounted for writing, in turn, and exit with the worst status
        #[arg(long, conflicts_with = "mount_point")]
        all: bool,
        /// Where the pool is mounted
        #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath, required_unless_present = "all")]
        mount_point: Option<PathBuf>,
    },

    /// Put files in one piece again, so that they are read faster
    ///
    /// Moves the parts of each file that are scattered, as after random writes. The files stay in use, and their
    /// contents, times and inode numbers stay as they are. It needs all members to be here and up to date, and up to
    /// 16 MiB of free space. Interrupting the command stops it, and loses nothing. Exits with 4 if some files are
    /// unreadable, which it names.
    Defragment {
        /// Print the summary as JSON
        #[arg(long)]
        json: bool,
        /// A file in a mounted pool, or a directory for all the files beneath it
        #[arg(value_name = "PATH", value_hint = ValueHint::AnyPath, required = true)]
        paths: Vec<PathBuf>,
    },

    /// Copy the files out of a pool, with no FUSE and without writing to it
    ///
    /// Restores links, holes, modes, owners, times and extended attributes. The pool must not be mounted for
    /// writing. With too few members, or damage beyond the parity, it saves what it can, lists the rest and exits
    /// with 4. What is left of a damaged file NAME is saved as NAME.partial, with holes for the lost bytes.
    /// A file gets its name only once it is whole and synced. An interrupted copy leaves the others in
    /// DEST/hadafs-unfinished-*.
    Extract {
        /// A new or empty directory, which becomes the copy of the pool's root
        #[arg(long, value_name = "DEST", value_hint = ValueHint::DirPath)]
        to: PathBuf,
        /// Which state to copy if the newest has lost data: newest, or an older one that the members still hold
        #[arg(long, value_name = "newest|older", value_parser = options::parse_state)]
        state: Option<StateChoice>,
        /// A member of the pool. One is enough, unless members have moved since the last mount
        #[arg(value_name = "DIR", value_hint = ValueHint::DirPath, required = true)]
        dirs: Vec<PathBuf>,
    },

    /// Print the completion script for a shell
    Completions {
        /// The shell that will load it
        shell: clap_complete::Shell,
    },

    /// Write the man pages into a directory
    Man {
        /// Where to write them. It is made if it is absent
        #[arg(value_hint = ValueHint::DirPath)]
        dir: PathBuf,
    },
}

#[derive(Args)]
pub struct Create {
    /// How many data shards go with each M parity shards. By default as many as the members and the code allow
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// How many members can be lost: 2 (with K from 2 to 10), 3 (2 to 6) or 4 (2 to 5)
    #[arg(long, value_name = "M", default_value_t = 2)]
    pub parity: usize,
    /// How much data is coded as one unit, such as 64M. By default it suits the number and size of the members
    #[arg(long, value_name = "SIZE", value_parser = options::parse_size)]
    pub segment_size: Option<u64>,
    /// An empty directory, which is made if it is absent
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath, required = true)]
    pub dirs: Vec<PathBuf>,
}

/// What `add`, `remove` and `reshape` have in common.
#[derive(Args)]
pub struct Change {
    /// Change nothing, and show the capacity afterwards and the bytes to move
    #[arg(long)]
    pub dry_run: bool,
    /// Print the final status as JSON, with those figures under "forecast"
    #[arg(long)]
    pub json: bool,
    /// Where the pool is mounted
    #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath)]
    pub mount_point: PathBuf,
}

#[derive(Args)]
pub struct Add {
    #[command(flatten)]
    pub change: Change,
    /// Show progress, and return only when the older data has moved too
    #[arg(long)]
    pub wait: bool,
    /// An empty directory, which is made if it is absent
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath, required = true)]
    pub dirs: Vec<PathBuf>,
}

#[derive(Args)]
pub struct Remove {
    #[command(flatten)]
    pub change: Change,
    /// The member, as status shows it, or "unknown" for one whose path is unknown
    #[arg(value_hint = ValueHint::DirPath)]
    pub dir: PathBuf,
}

#[derive(Args)]
pub struct Reshape {
    #[command(flatten)]
    pub change: Change,
    /// How many data shards go with each M parity shards. By default it stays
    #[arg(long, value_name = "K")]
    pub data: Option<usize>,
    /// How many members can be lost: 2 (with K from 2 to 10), 3 (2 to 6) or 4 (2 to 5). By default it stays
    #[arg(long, value_name = "M")]
    pub parity: Option<usize>,
    /// How much data is coded as one unit. By default it is what was asked for before, or else suits the new shape
    #[arg(long, value_name = "SIZE", value_parser = options::parse_size)]
    pub segment_size: Option<u64>,
}

#[derive(Args)]
pub struct Mount {
    /// Stay in the foreground, and log to stderr
    #[arg(short, long)]
    pub foreground: bool,
    /// Mount options, separated by commas
    #[arg(short, long, value_name = "OPTIONS")]
    pub options: Vec<OsString>,
    /// A member of the pool. One that is gone counts as missing
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath, required = true)]
    pub dirs: Vec<PathBuf>,
    /// An existing directory, apart from the members
    #[arg(value_name = "MOUNTPOINT", value_hint = ValueHint::DirPath, required = true)]
    pub mount_point: PathBuf,
}

#[derive(Args)]
pub struct Status {
    /// Print JSON
    #[arg(long, conflicts_with = "prometheus")]
    pub json: bool,
    /// Print metrics in the Prometheus text format
    #[arg(long)]
    pub prometheus: bool,
    /// Repeat every second. With --json, print one line each time
    #[arg(long)]
    pub watch: bool,
    /// The mount point, or a member. If members have moved since the last mount, name them all
    #[arg(value_name = "MOUNTPOINT|DIR", value_hint = ValueHint::DirPath, required = true)]
    pub paths: Vec<PathBuf>,
}
