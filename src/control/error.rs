//! The errors of both ends of the control socket. They state facts; the caller adds any advice.

use std::io;

use super::LostWrites;
use crate::{fs, store};

/// Turns errors into text for a person. Replies, reports and the log carry text, so the server needs these
/// functions from whoever starts it.
#[derive(Clone, Copy)]
pub struct Wording {
    pub store_error: fn(&store::Error) -> String,
    pub warning: fn(&crate::error::Warning) -> String,
    pub fs_error: fn(&fs::Error) -> String,
    pub save_error: fn(&SaveError) -> String,
    pub server_error: fn(&ServerError) -> String,
}

/// Why a client got no useful answer about a mount. In the messages, "it" is the mount.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("it was mounted by user {owner_uid}")]
    NotOwner { owner_uid: u32 },
    #[error("its daemon has no socket that can be seen from here")]
    NoSocket,
    #[error("its daemon does not answer")]
    TimedOut,
    #[error("its daemon ended unexpectedly")]
    Disconnected,
    #[error("cannot understand its daemon ({0})")]
    BadReply(io::Error),
    #[error("cannot understand its daemon (an unexpected reply)")]
    UnexpectedReply,
    #[error("cannot reach its daemon: {0}")]
    Io(io::Error),
    /// The daemon's own text: the request failed because members or data are missing.
    #[error("{0}")]
    Unreadable(String),
    /// The daemon's own text for any other failure.
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for ClientError {
    fn from(error: io::Error) -> ClientError {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, InvalidData, UnexpectedEof, WouldBlock};
        match error.kind() {
            WouldBlock => ClientError::TimedOut,
            UnexpectedEof | BrokenPipe | ConnectionReset => ClientError::Disconnected,
            InvalidData => ClientError::BadReply(error),
            _ => ClientError::Io(error),
        }
    }
}

/// Why the server cannot listen, or cannot carry out a request.
#[derive(Debug, thiserror::Error)]
pub enum ServerError {
    /// Each directory that was tried, with its error.
    #[error(
        "cannot make the control socket ({})",
        .0.iter().map(|(directory, error)| format!("{directory}: {error}")).collect::<Vec<_>>().join("; ")
    )]
    NoSocketDirectory(Vec<(&'static str, io::Error)>),
    #[error("only the user who mounted the pool, or root, may do that")]
    NotOwner,
    #[error("the daemon has too many connections")]
    TooManyConnections,
    #[error("bad request: {0}")]
    BadRequest(io::Error),
    #[error("{limit} rebuilds, scrubs or other jobs are waiting already")]
    TooManyJobs { limit: usize },
    #[error("cannot start a thread: {0}")]
    NoThread(io::Error),
    #[error("the job ended early")]
    JobEndedEarly,
    #[error("the pool is mounted read-only, so nothing can be repaired")]
    ReadOnly,
    #[error("the pool was unmounted before the work was done")]
    Unmounted,
    #[error(transparent)]
    Store(store::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Why an unmount did not make everything durable.
#[derive(Debug, thiserror::Error)]
pub enum SaveError {
    #[error("the last changes could not be saved: {0}")]
    CommitFailed(fs::Error),
    #[error("{} bytes written through mappings or the kernel's cache were lost", .0.bytes)]
    LostWrites(LostWrites),
}
