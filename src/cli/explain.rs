//! The text that a person sees for each error, notice and event of the lower layers.
//!
//! Those layers return facts, and the advice is added here. An error that wraps one of the store's is always worded
//! through [`store_error`], never with its own `Display`. The daemon and the control server cannot call this module,
//! so they are given its functions as [`WORDING`].

mod pool;

use std::io;
use std::path::Path;

use super::output::{duration, shell_word, shown};
use crate::control::{self, BusyError, ClientError, Holder, MountTableError, SaveError, ServerError};
use crate::daemon::{self, Notice};
use crate::extract::{self, ReadError};
use crate::fs;
use crate::fuse::HelperError;
use crate::store::Event;
use crate::text::{printable, size};
pub use pool::{for_hold_up, store_error, warning};

pub const WORDING: daemon::Wording = daemon::Wording {
    error: daemon_error,
    event,
    control: control::Wording { store_error, warning, fs_error, save_error, server_error },
};

const INSTALL_FUSE: &str = "Install fuse3, or run this as root";

/// One line for the log, and for the `on_event` program.
pub fn event(event: &Event) -> String {
    match event {
        Event::DataLost { .. } => format!("{event}: `hadafs status` names the files"),
        _ => event.to_string(),
    }
}

fn fs_error(error: &fs::Error) -> String {
    match error {
        fs::Error::Store(error) => store_error(error),
        fs::Error::Posix(errno) => errno.to_string(),
    }
}

pub fn daemon_error(error: &daemon::Error) -> String {
    use daemon::Error;
    let advice = match error {
        Error::DiedStarting => "Mount with -f to see why.",
        Error::LogFile { .. } => "Choose another log file.",
        Error::EventProgram { .. } => "Give an executable's path, with no arguments.",
        Error::Mount { source, .. } if matches!(HelperError::of(source), Some(HelperError::NotRun(_))) => {
            return format!("{error}. {INSTALL_FUSE}. {}", mount_advice(source));
        }
        Error::Mount { source, .. } => mount_advice(source),
        Error::Unmount { mount_point, source } => return unmount_error(mount_point, source),
        Error::UnmountedAtOnce { .. } => "Try again.",
        Error::NotSaved { mount_point, source } => {
            return format!("{}: {}", shown(mount_point), save_error(source));
        }
        Error::Store(error) => return store_error(error),
        Error::Busy(error) => return busy_error(error),
        Error::MountTable(error) => return mount_table_error(error),
        Error::Server(error) => return server_error(error),
        Error::Fork(_) | Error::Io(_) => return error.to_string(),
    };
    format!("{error}. {advice}")
}

/// What to do when the kernel or `fusermount3` refuses a mount. Opens `/dev/fuse` to tell the causes apart.
fn mount_advice(cause: &io::Error) -> &'static str {
    match std::fs::File::options().read(true).write(true).open("/dev/fuse") {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            "Run as root, or get access to /dev/fuse."
        }
        Err(_) => "Run 'modprobe fuse'. A container needs '--device /dev/fuse'.",
        Ok(_) if cause.to_string().contains("user_allow_other") => "Set it there, or mount as root.",
        Ok(_) if rustix::process::geteuid().is_root() => "A container needs '--cap-add SYS_ADMIN'.",
        Ok(_) => "An ordinary user needs the fuse3 package, and a mount point of their own.",
    }
}

pub fn unmount_error(mount_point: &Path, error: &io::Error) -> String {
    let point = shown(mount_point);
    match HelperError::of(error) {
        Some(HelperError::NotRun(_)) => format!("{point}: cannot unmount: {error}. {INSTALL_FUSE}"),
        Some(HelperError::Failed(_)) => {
            format!("{point}: cannot unmount: {error}. Run this as root, or as the user who mounted it.")
        }
        None if error.kind() == io::ErrorKind::ResourceBusy => format!(
            "{point}: the mount is busy, and stays mounted. Close its files, leave its directories and try again. \
             To see who uses it: fuser -vm {}",
            shell_word(&point)
        ),
        None => format!("{point}: cannot unmount: {error}"),
    }
}

pub fn notice(notice: &Notice) -> String {
    match notice {
        Notice::WaitingForMembers { timeout, cause } => {
            format!("waiting up to {} for members: {}", duration(timeout.as_secs_f64()), store_error(cause))
        }
        Notice::CloseFailed(error) => store_error(error),
        Notice::NotAMember { dir } => {
            format!("{} is no longer a member of the pool. Name another in fstab.", shown(dir))
        }
        Notice::BootNoteNotSaved { notes_dir, dir, source } => {
            format!(
                "{notes_dir}: {source}. Until it is writable, the pool cannot boot without {}.",
                shown(dir)
            )
        }
    }
}

fn save_error(error: &SaveError) -> String {
    const MAX_FILES_NAMED: usize = 20;
    match error {
        SaveError::CommitFailed(error) => format!("the last changes could not be saved: {}", fs_error(error)),
        SaveError::LostWrites(lost) => {
            let mut names: Vec<_> = lost.files.iter().take(MAX_FILES_NAMED).map(String::as_str).collect();
            if lost.files_incomplete || lost.files.len() > MAX_FILES_NAMED {
                names.push("the inodes that the log lists");
            }
            format!("{error}. Check or restore: {}", names.join(", "))
        }
    }
}

fn server_error(error: &ServerError) -> String {
    let advice = match error {
        ServerError::NoSocketDirectory(_) => "Make one of them writable.",
        ServerError::TooManyConnections => "Try again.",
        ServerError::TooManyJobs { .. } => "Try again later.",
        ServerError::ReadOnly => "Mount it without ro.",
        ServerError::Unmounted => "Mount it and repeat the command.",
        ServerError::Store(error) => return store_error(error),
        ServerError::NotOwner
        | ServerError::BadRequest(_)
        | ServerError::NoThread(_)
        | ServerError::JobEndedEarly
        | ServerError::Io(_) => return error.to_string(),
    };
    format!("{error}. {advice}")
}

pub fn client_error(error: &ClientError) -> String {
    let advice = match error {
        ClientError::NotOwner { .. } => "Run the command as that user or as root.",
        ClientError::NoSocket => "If it is dead, use umount.",
        ClientError::TimedOut => "Check whether the process is stopped.",
        ClientError::Disconnected => "See its log, and mount the pool again.",
        ClientError::BadReply(_) | ClientError::UnexpectedReply => {
            "If hadafs was upgraded, use umount and mount the pool again."
        }
        ClientError::Io(_) | ClientError::Unreadable(_) | ClientError::Refused(_) => {
            return error.to_string();
        }
    };
    format!("{error}. {advice}")
}

pub fn busy_error(error: &BusyError) -> String {
    let (member, holder) = match error {
        BusyError::Held { member, holder } => (shown(member), holder),
        BusyError::MountTable(error) => return mount_table_error(error),
    };
    match holder {
        Holder::Closing => format!("{member}: its last daemon is still closing. See its log."),
        Holder::Mounted { mount_point } => format!(
            "{member}: the pool is already mounted on {mount_point}. Use it there, or run: hadafs unmount {}",
            shell_word(mount_point)
        ),
        Holder::Detached { mount_point, pid } => format!(
            "{member}: the pool is still in use through its mount on {mount_point}, by open files or in another \
             namespace. Close those, or stop its daemon with: kill {pid}"
        ),
        Holder::Unknown => format!(
            "{member}: the pool is in use by another process, user or machine. Unmount it there, or let extract \
             finish."
        ),
    }
}

pub fn mount_table_error(error: &MountTableError) -> String {
    format!("{error}. Mount /proc.")
}

pub fn extract_error(error: &extract::Error) -> String {
    use extract::Error;
    match error {
        Error::InsideMember { .. } => format!("{error}. Choose a destination outside the pool."),
        Error::NotEmpty { .. } | Error::Prepare { .. } => {
            format!("{error}. Name a new or empty directory of your own.")
        }
        Error::Staging { .. } => format!("{error}. Choose another destination."),
        Error::Sync { .. } => format!("{error}. Extract it elsewhere."),
        Error::NoRoom { needed_bytes, .. } => {
            format!("{error}. Extract again where there is room for {}.", size(*needed_bytes))
        }
        Error::Observer(error) => stdout_error(error),
    }
}

/// Why `extract` could not read an entry in full.
pub fn read_error(error: &ReadError) -> String {
    match error {
        ReadError::Fs(error) => fs_error(error),
        ReadError::Partial { saved_bytes, stored_bytes, saved_as, source } => {
            let (saved, stored) = (size(*saved_bytes), size(*stored_bytes));
            format!("saved {saved} of {stored} as {}: {}", printable(saved_as), fs_error(source))
        }
        ReadError::InvalidEntry => error.to_string(),
    }
}

pub fn stdout_error(error: &io::Error) -> String {
    format!("cannot write the output: {error}")
}
