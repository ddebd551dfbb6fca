//! Turns single system calls into whole operations, riding out the errors that say nothing about the data.

use std::io::{self, ErrorKind, IoSlice};
use std::time::Duration;

use super::disk::{Access, Dir, File};

const MAX_INTERRUPTIONS: u32 = 1000;
/// With the pauses below, about five seconds in all.
const MAX_SHORTAGES: u32 = 14;
const MAX_STALE_HANDLES: u32 = 4;

pub fn is_stale(error: &io::Error) -> bool {
    error.kind() == ErrorKind::StaleNetworkFileHandle
}

/// The process or the machine is short of descriptors or memory. The member is not at fault.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM))
}

/// One file cannot be read, which says little about the rest of the member.
pub fn is_bad_medium(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::EBADMSG | libc::EUCLEAN))
}

/// This process is not allowed to. That says nothing about the data.
pub fn is_denied(error: &io::Error) -> bool {
    error.kind() == ErrorKind::PermissionDenied
}

/// Nothing has that path.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory)
}

/// The trouble may lie with one file or subdirectory, and leave the rest of the member sound.
pub fn is_confined(error: &io::Error) -> bool {
    is_absent(error) || is_bad_medium(error) || is_denied(error)
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Repeats `call` while it is interrupted.
pub fn uninterrupted<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..MAX_INTERRUPTIONS {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
    call()
}

/// Repeats `operation`, which must be safe to start over, through interruptions, shortages and stale
/// handles. `refresh` is told of the last two, so that it can close or reopen files.
pub fn with_retries<T>(
    mut operation: impl FnMut() -> io::Result<T>,
    mut refresh: impl FnMut(&io::Error),
) -> io::Result<T> {
    let (mut shortages, mut stale_handles) = (0, 0);
    loop {
        match uninterrupted(&mut operation) {
            Err(error) if is_shortage(&error) && shortages < MAX_SHORTAGES => {
                refresh(&error);
                std::thread::sleep(Duration::from_millis((1 << shortages) / 2).min(Duration::from_secs(1)));
                shortages += 1;
            }
            Err(error) if is_stale(&error) && stale_handles < MAX_STALE_HANDLES => {
                refresh(&error);
                stale_handles += 1;
            }
            result => return result,
        }
    }
}

/// Fills `buffer` unless the file ends first, and returns how much was read.
pub fn read_fully(file: &dyn File, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let mut done = 0;
    while done < buffer.len() {
        match uninterrupted(|| file.read_at(&mut buffer[done..], offset + done as u64))? {
            0 => break,
            count => done += count,
        }
    }
    Ok(done)
}

/// Reads a file, or its first `limit_bytes`.
pub fn read_file(dir: &dyn Dir, name: &str, access: Access, limit_bytes: usize) -> io::Result<Vec<u8>> {
    // Opening comes first because it makes NFS revalidate the size.
    let file = uninterrupted(|| dir.open(name, access))?;
    let mut bytes = vec![0; uninterrupted(|| dir.size_bytes(name))?.min(limit_bytes as u64) as usize];
    let len = read_fully(&*file, &mut bytes, 0)?;
    bytes.truncate(len);
    Ok(bytes)
}

pub fn write_fully(file: &dyn File, parts: &[&[u8]], mut offset: u64) -> io::Result<()> {
    let mut slices: Vec<_> =
        parts.iter().filter(|part| !part.is_empty()).map(|part| IoSlice::new(part)).collect();
    let mut rest = slices.as_mut_slice();
    while !rest.is_empty() {
        let count = uninterrupted(|| file.write_at(rest, offset))?;
        if count == 0 {
            return Err(ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut rest, count);
        offset += count as u64;
    }
    Ok(())
}
