//! What a request does not say about its caller, and /proc can.

use std::fs;

use fuser::Request;

/// A request does not carry the caller's capabilities, so root counts as having all and others none.
pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// A request carries only the caller's first group. The others are read from /proc, if it is readable.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    request.gid() == Some(gid)
        || fs::read(format!("/proc/{}/status", request.pid())).is_ok_and(|status| {
            let status = String::from_utf8_lossy(&status);
            let groups = status.lines().find_map(|line| line.strip_prefix("Groups:"));
            groups.is_some_and(|groups| groups.split_whitespace().any(|group| group.parse() == Ok(gid)))
        })
}

/// False only if the caller is seen to have no descriptor with `O_DSYNC` or `O_SYNC`.
pub fn may_expect_sync(request: &Request, max_descriptors: usize) -> bool {
    let is_plain = |entry: fs::DirEntry| {
        let info = fs::read_to_string(entry.path()).ok()?;
        let flags = info.lines().find_map(|line| line.strip_prefix("flags:"))?;
        Some(i32::from_str_radix(flags.trim(), 8).ok()? & libc::O_DSYNC == 0)
    };
    let Ok(entries) = fs::read_dir(format!("/proc/{}/fdinfo", request.pid())) else { return true };
    let entries: Vec<_> = entries.take(max_descriptors + 1).collect();
    !(1..=max_descriptors).contains(&entries.len())
        || entries.into_iter().any(|entry| entry.ok().and_then(is_plain) != Some(true))
}
