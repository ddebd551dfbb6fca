//! The messages on a control socket, each a JSON value on one line. The daemon sends `Hello`, then the client sends
//! a request.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Report;
use crate::fs::Defragmented;
use crate::store::{Change, Status};

/// Room for the longest paths of as many members as can be added, at four characters a byte.
pub const MAX_REQUEST_BYTES: u64 = 1 << 20;
/// Room for the names of millions of unreadable files.
pub const MAX_REPLY_BYTES: u64 = 1 << 30;

/// The daemon's first message. Making it needs no I/O, so it arrives even while members hang.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    pub pid: u32,
    pub pool: String,
    pub mount_point: String,
    pub device: String,
    pub member_paths: Vec<String>,
    /// The daemon is shutting down, and will soon unlock the members.
    pub closing: bool,
    /// The kernel is still writing back mapped pages, which unmounting now would discard.
    #[serde(default)]
    pub writing_back: bool,
}

/// Work that takes a while. It continues if the client disconnects.
#[derive(Serialize, Deserialize, Clone)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Rebuild,
    Scrub,
    Replace { old: OsString, new: OsString },
    Change { change: Change, reach: Reach },
}

/// How far a change is taken before the reply.
#[derive(Serialize, Deserialize, Clone, Copy, PartialEq, Eq)]
#[serde(rename_all = "snake_case")]
pub enum Reach {
    /// It is checked, and not made.
    Forecast,
    InEffect,
    /// New members also have their part of the older data.
    Balanced,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Run(Job),
    /// One step of the work on these inodes, from an offset in the first. The last step commits.
    Defragment {
        files: Vec<u64>,
        offset: u64,
    },
    /// The client is about to unmount, so the daemon must keep the connection open with no timeout. A client that
    /// connected only after unmounting might find the daemon gone, and never learn whether the last commit worked.
    Hold,
    /// The client has unmounted. With `insist`, the daemon stops even if other namespaces still have the mount.
    Release {
        insist: bool,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Hello(Hello),
    Progress(Box<Status>),
    Report(Box<Report>),
    Defragmented(Defragmented),
    /// The pool is closed, and this was its last state.
    Closed(Box<Status>),
    /// All is committed, but the pool is still in use: at this mount point, if it has one.
    InUse(Option<String>),
    /// The request failed because members are missing or data is unreadable.
    Unreadable(String),
    Error(String),
}

pub struct Channel {
    reader: BufReader<UnixStream>,
    max_message_bytes: u64,
}

impl Channel {
    pub fn new(stream: UnixStream, max_message_bytes: u64) -> Channel {
        Channel { reader: BufReader::new(stream), max_message_bytes }
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.reader.get_mut().write_all(&line)
    }

    /// Gives `UnexpectedEof` if the peer has disconnected, and `WouldBlock` if nothing arrives within `timeout`.
    pub fn receive<T: DeserializeOwned>(&mut self, timeout: Option<Duration>) -> io::Result<T> {
        self.reader.get_ref().set_read_timeout(timeout)?;
        let mut line = Vec::new();
        self.reader.by_ref().take(self.max_message_bytes).read_until(b'\n', &mut line)?;
        if line.last() == Some(&b'\n') {
            serde_json::from_slice(&line).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
        } else if line.len() as u64 == self.max_message_bytes {
            Err(io::Error::new(io::ErrorKind::InvalidData, "the message is too long"))
        } else {
            Err(io::ErrorKind::UnexpectedEof.into())
        }
    }
}
