//! `SEEK_DATA` and `SEEK_HOLE`.
//!
//! The kernel asks without first writing back what was stored through a shared mapping, and `cp` would copy
//! zeros in its place. So no range is called a hole until the kernel has written back its pages there.
//!
//! The filesystem's holes are exact to the byte, but programs assume whole blocks: `tar --sparse` writes a malformed
//! archive otherwise. So a block counts as data if any byte of it is.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use rustix::io::Errno;

use super::MountOptions;
use super::convert::BLOCK_BYTES;
use crate::fs::{Fs, Ino, MAX_FILE_BYTES, Result};
use crate::member::Workers;
use crate::store;

const THREADS: usize = 4;
const BLOCK: u64 = BLOCK_BYTES as u64;

#[derive(Clone, Copy)]
pub enum Sought {
    Data,
    Hole,
}

pub struct Holes {
    fs: Arc<Fs>,
    kernel: OnceLock<Notifier>,
    /// With the writeback cache, the kernel may hold pages beyond the size that we know.
    may_lag: bool,
    /// A search waits for the kernel's writes, so it must not hold a thread that could serve them.
    workers: Workers,
}

impl Holes {
    pub fn new(fs: Arc<Fs>, options: &MountOptions) -> Arc<Holes> {
        Arc::new(Holes {
            fs,
            kernel: OnceLock::new(),
            may_lag: options.writeback_cache,
            workers: Workers::new("seek", THREADS),
        })
    }

    /// Call it before serving any request.
    pub fn connect(&self, kernel: Notifier) {
        self.kernel.get_or_init(|| kernel);
    }

    pub fn seek(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        sought: Sought,
        reply: impl FnOnce(Result<u64>) + Send + 'static,
    ) {
        let holes = self.clone();
        self.workers.submit(move || {
            reply(holes.catch_up(ino).and_then(|()| match sought {
                Sought::Data => holes.next_data(ino, offset),
                Sought::Hole => holes.next_hole(ino, offset),
            }))
        });
    }

    fn catch_up(&self, ino: Ino) -> Result<()> {
        if !self.may_lag {
            return Ok(());
        }
        self.write_back(ino, block_start(self.fs.attributes().get(ino)?.size)..MAX_FILE_BYTES)
    }

    fn next_data(&self, ino: Ino, offset: u64) -> Result<u64> {
        if offset >= self.fs.attributes().get(ino)?.size {
            return Err(Errno::NXIO.into());
        }
        self.write_back(ino, self.hole_at(ino, block_start(offset))?)?;
        Ok(block_start(self.fs.files().seek_data(ino, block_start(offset))?).max(offset))
    }

    fn next_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        let mut start = self.fs.files().seek_empty_block(ino, offset, BLOCK)?;
        while start < self.fs.attributes().get(ino)?.size {
            self.write_back(ino, self.hole_at(ino, block_start(start))?)?;
            match self.fs.files().seek_empty_block(ino, start, BLOCK)? {
                later if later > start => start = later,
                _ => break,
            }
        }
        Ok(start)
    }

    /// From the start of a block to the next block with data, or to the end of the file.
    fn hole_at(&self, ino: Ino, start: u64) -> Result<Range<u64>> {
        match self.fs.files().seek_data(ino, start) {
            Err(error) if error.errno() == Errno::NXIO => Ok(start..self.fs.attributes().get(ino)?.size),
            data => Ok(start..block_start(data?)),
        }
    }

    /// The kernel writes dirty pages before it drops them.
    fn write_back(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        if range.is_empty() {
            return Ok(());
        }
        let (start, len) = (range.start as i64, (range.end - range.start) as i64);
        let dropped = self.kernel.wait().inval_inode(INodeNo(ino.0), start, len);
        Ok(dropped.map_err(|error| store::Error::from(crate::error::Failure::PagesCached(error)))?)
    }
}

fn block_start(offset: u64) -> u64 {
    offset - offset % BLOCK
}
