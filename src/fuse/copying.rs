//! `copy_file_range`. The kernel does not sync such a copy for an `O_SYNC` descriptor, and does not say that it should
//! be. So the daemon copies only for a caller that is known to expect no sync.

use fuser::Request;
use rustix::io::Errno;

use super::caller;
use super::convert::set_id;
use super::policy::Policy;
use crate::fs::{Fs, Ino, Result};

/// The caller cannot be interrupted meanwhile, so a longer copy returns short.
const MAX_BYTES: u64 = 256 << 20;
/// So many of the caller's descriptors are worth looking at, and one more for each of these in the copy.
const MIN_DESCRIPTORS: u64 = 32;
const BYTES_PER_DESCRIPTOR: u64 = 64 << 10;

pub fn copy(
    fs: &Fs,
    policy: &Policy,
    request: &Request,
    from: (Ino, u64),
    to: (Ino, u64),
    len: u64,
) -> Result<u64> {
    let len = len.min(MAX_BYTES);
    let max_descriptors = (MIN_DESCRIPTORS + len / BYTES_PER_DESCRIPTOR) as usize;
    if policy.syncs_every_change() || caller::may_expect_sync(request, max_descriptors) {
        // The kernel then reads and writes for this one call, and syncs if it should.
        return Err(Errno::OPNOTSUPP.into());
    }
    fs.copier().copy(from, to, len, set_id(!caller::is_root(request)))
}
