//! What we ask of the kernel when a session begins.

use std::io;

use fuser::{InitFlags, KernelConfig};

use super::MAX_REQUEST_BYTES;

/// Each is used if the kernel has it.
///
/// `FUSE_ASYNC_DIO` is left out on purpose. With it, the kernel completes an asynchronous direct write without the
/// fsync that `O_DSYNC` asks for, and without dropping the pages that were read meanwhile. We cannot drop them
/// ourselves: that waits for reads, which may be queued behind the very writes that wait.
const CAPABILITIES: [InitFlags; 7] = [
    InitFlags::FUSE_CACHE_SYMLINKS,
    InitFlags::FUSE_DO_READDIRPLUS,
    InitFlags::FUSE_DONT_MASK,
    InitFlags::FUSE_EXPORT_SUPPORT,
    InitFlags::FUSE_HANDLE_KILLPRIV_V2,
    InitFlags::FUSE_PARALLEL_DIROPS,
    InitFlags::FUSE_POSIX_ACL,
];
/// Read-ahead and page writeback that the kernel may have waiting.
const MAX_BACKGROUND_REQUESTS: u16 = 64;

pub fn negotiate(config: &mut KernelConfig, wants_writeback_cache: bool) -> io::Result<()> {
    for capability in CAPABILITIES {
        if config.add_capabilities(capability).is_err() {
            log::info!("this kernel's FUSE lacks {capability:?}");
        }
    }
    if !config.capabilities().contains(InitFlags::FUSE_NO_OPEN_SUPPORT) {
        return Err(io::Error::other("this kernel's FUSE is too old"));
    }
    let refused = |what| io::Error::other(format!("FUSE refused the {what}"));
    if wants_writeback_cache {
        config.add_capabilities(InitFlags::FUSE_WRITEBACK_CACHE).map_err(|_| refused("writeback cache"))?;
    }
    config.set_max_write(MAX_REQUEST_BYTES).map_err(|_| refused("size of writes"))?;
    config.set_max_background(MAX_BACKGROUND_REQUESTS).map_err(|_| refused("length of the queue"))?;
    Ok(())
}
