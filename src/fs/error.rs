//! Why an operation failed, and the one mapping from that to an errno.

use rustix::io::Errno;

use crate::store;

/// The result of a filesystem operation.
pub type Result<T> = std::result::Result<T, Error>;

/// A failed operation. It has changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The answer that any filesystem would give, such as ENOENT.
    #[error(transparent)]
    Posix(#[from] Errno),
    /// The pool could not do it.
    #[error(transparent)]
    Store(#[from] store::Error),
}

impl Error {
    /// What to tell an application.
    pub fn errno(&self) -> Errno {
        match self {
            Error::Posix(errno) => *errno,
            Error::Store(store::Error::NoSpace) => Errno::NOSPC,
            Error::Store(store::Error::ReadOnly) => Errno::ROFS,
            Error::Store(_) => Errno::IO,
        }
    }
}

/// Fails with `errno` unless `condition` holds.
pub fn require(condition: bool, errno: Errno) -> Result<()> {
    if condition { Ok(()) } else { Err(errno.into()) }
}

/// Fails as a full pool does unless there is room.
pub fn require_room(has_room: bool) -> Result<()> {
    if has_room { Ok(()) } else { Err(store::Error::NoSpace.into()) }
}

/// The error for an index entry that passed its checksum but makes no sense.
pub fn corrupt(what: impl std::fmt::Display) -> store::Error {
    store::Error::Corrupt(format!("the index has a bad entry for {what}"))
}
