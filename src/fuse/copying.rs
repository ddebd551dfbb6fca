//! `copy_file_range`. The kernel neither syncs such a copy for an `O_SYNC` descriptor nor says that it should be, so
//! the copy is committed unless its caller is known to have none.

use fuser::Request;
use rustix::io::Errno;

use super::caller;
use super::convert::set_id;
use crate::fs::{Fs, Ino, Result};

/// The caller cannot be interrupted meanwhile, so a longer copy returns short.
const MAX_BYTES: u64 = 256 << 20;
/// A shorter copy is not worth a commit of its own.
const MIN_COMMITTED_BYTES: u64 = 16 << 20;

pub fn copy(fs: &Fs, request: &Request, from: (Ino, u64), to: (Ino, u64), len: u64) -> Result<u64> {
    let must_commit = caller::may_expect_sync(request);
    if must_commit && len < MIN_COMMITTED_BYTES {
        // The kernel then reads and writes for this one call, and syncs if it should.
        return Err(Errno::OPNOTSUPP.into());
    }
    let copied = fs.copier().copy(from, to, len.min(MAX_BYTES), set_id(!caller::is_root(request)))?;
    if must_commit { fs.sync().map(|()| copied) } else { Ok(copied) }
}
