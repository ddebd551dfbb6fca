//! What this process has used of memory and of the processor.

use std::time::Duration;

use crate::member::Buffer;

fn status_bytes(field: &str) -> u64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let value = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    value.trim().trim_end_matches(" kB").parse::<u64>().unwrap() << 10
}

/// What the process takes for the members alone. All else that is resident counts as the pool's, even memory that
/// earlier work left free, since the pool could use that unnoticed. So the figures err on the high side.
pub struct Baseline {
    host_bytes: u64,
}

impl Baseline {
    /// Call it with no pool mounted. `mapped_bytes` is what the members hold outside the heap.
    pub fn take(mapped_bytes: u64) -> Self {
        Buffer::release_spares();
        let host_bytes = trim_heap() + mapped_bytes;
        // This resets the peak.
        std::fs::write("/proc/self/clear_refs", "5").unwrap();
        Self { host_bytes }
    }

    pub fn excess_bytes(&self) -> u64 {
        status_bytes("VmRSS:").saturating_sub(self.host_bytes)
    }

    pub fn peak_excess_bytes(&self) -> u64 {
        status_bytes("VmHWM:").saturating_sub(self.host_bytes)
    }
}

/// Returns free memory to the system, and says how much is in use.
#[cfg(target_env = "gnu")]
fn trim_heap() -> u64 {
    // SAFETY: neither call takes a pointer, or changes memory that is in use.
    let heap = unsafe {
        libc::malloc_trim(0);
        libc::mallinfo2()
    };
    (heap.uordblks + heap.hblkhd) as u64
}

/// Only glibc tells, so elsewhere the members' directories count as the pool's memory.
#[cfg(not(target_env = "gnu"))]
fn trim_heap() -> u64 {
    0
}

pub fn processor_time() -> Duration {
    let mut time = libc::timespec::default();
    // SAFETY: `time` is valid for the call to write.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}
