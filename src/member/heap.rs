//! Keeping the allocator from holding on to memory that is free.

/// Fixes two limits that glibc would otherwise raise with each large block that is freed, until each of its heaps
/// kept tens of megabytes. Blocks the size of a FUSE request are still reused.
#[cfg(target_env = "gnu")]
pub fn limit_free_heap() {
    const MIN_MAPPED_BYTES: i32 = 2 << 20;
    const MAX_FREE_BYTES: i32 = 4 << 20;
    for (limit, bytes) in
        [(libc::M_MMAP_THRESHOLD, MIN_MAPPED_BYTES), (libc::M_TRIM_THRESHOLD, MAX_FREE_BYTES)]
    {
        // SAFETY: it takes no pointer, and only decides how later blocks are allocated and freed.
        if unsafe { libc::mallopt(limit, bytes) } == 0 {
            log::debug!("the allocator refused its setting {limit}, and may keep more memory");
        }
    }
}

/// Other allocators have no such limits.
#[cfg(not(target_env = "gnu"))]
pub fn limit_free_heap() {}
