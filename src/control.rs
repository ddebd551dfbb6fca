//! Status and commands for a running mount.
//!
//! Each daemon listens on a Unix socket of its own, which clients find from the mount table. Connecting touches
//! neither the mount nor a member, so commands work even while members hang.
//!
//! - The daemon serves only its own user and root.
//! - A client trusts only a daemon that runs as the mount's owner or as root.
//! - Request sizes, connections and jobs are limited, and jobs cannot use up the connections that `status` needs.

mod client;
mod error;
mod holder;
mod jobs;
mod lifecycle;
mod mounts;
mod protocol;
mod report;
mod reporter;
mod server;
mod socket;

pub use client::{Client, Released};
pub use error::{ClientError, SaveError, ServerError, Wording};
pub use holder::{BusyError, Holder, when_free};
pub use mounts::{Mount, MountTable, MountTableError};
pub use protocol::{Job, Reach};
pub use report::{LostWrites, Report};
pub use server::Server;
