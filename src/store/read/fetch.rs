//! Reading runs of cells from one shard file, and verifying them. It reads exactly what is asked for.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::cells::Run;
use super::witnesses::WitnessTables;
use crate::format::{Checker, FileName, Geometry, WitnessTable};
use crate::member::disk::File;
use crate::member::{self, Access, Buffer, Directory};

/// A drive can spend seconds on each bad sector, so only this many are tried in one request.
const MAX_BAD_READS: usize = 4;

pub(super) struct Request {
    pub name: FileName,
    pub shard: usize,
    pub geometry: Geometry,
    pub checker: Checker,
    pub access: Access,
    pub runs: Vec<Range<usize>>,
    /// The shard's checks, if they are already known.
    pub checks: Option<Arc<Buffer>>,
    pub wants_witnesses: bool,
}

#[derive(Default)]
pub struct Reply {
    pub runs: Vec<Run>,
    pub checks: Option<Arc<Buffer>>,
    pub witnesses: Option<WitnessTables>,
    pub has_bad_cells: bool,
    /// The last error, whether or not some cells could be read.
    pub error: Option<io::Error>,
    pub read_bytes: u64,
    pub reads: u64,
}

impl Request {
    pub fn len_bytes(&self) -> usize {
        let bytes = |run: &Range<usize>| {
            self.geometry.file_range(run.end - 1).end - self.geometry.file_range(run.start).start
        };
        self.runs.iter().map(bytes).sum()
    }

    /// Answers from the page cache, which spares a small read the trip to another thread.
    pub fn try_cached(&self, directory: &Directory, patience: Duration) -> Option<Reply> {
        let checks =
            self.checks.as_ref().filter(|_| self.access != Access::Direct && !self.wants_witnesses)?;
        let read = |cells: &Range<usize>| {
            let mut run = Run::new(self.geometry, cells.clone());
            let is_read = directory.try_read(self.name, &mut run.bytes, run.offset as u64, patience);
            (is_read && run.verify(self.geometry, self.checker, checks)).then_some(run)
        };
        Some(Reply { runs: self.runs.iter().map(read).collect::<Option<_>>()?, ..Reply::default() })
    }

    /// Call it on the member's queue.
    pub fn run(&self, directory: io::Result<Arc<Directory>>) -> Reply {
        let reply = directory.and_then(|directory| {
            let reply =
                directory.with_file(self.name, self.access, |file| self.read(file, self.checks.as_ref()));
            // The next read may find a healed file under the same name.
            if !reply.as_ref().is_ok_and(|reply| !reply.has_bad_cells && !reply.has_bad_witnesses()) {
                directory.close_reader(self.name);
            }
            reply.map(
                |reply| if reply.has_bad_cells { self.mend_from_twins(&directory, reply) } else { reply },
            )
        });
        reply.unwrap_or_else(|error| Reply { error: Some(error), ..Reply::default() })
    }

    /// Takes the cells from another file of the same name, if one has them all. The reply still says that the first is
    /// bad, so that it is healed.
    fn mend_from_twins(&self, directory: &Directory, reply: Reply) -> Reply {
        let read =
            |file: &dyn File| self.read(file, None).map(|twin| Some(twin).filter(|twin| !twin.has_bad_cells));
        match directory.with_twins(self.name, self.access, read) {
            Ok(Some(twin)) => Reply { runs: twin.runs, witnesses: twin.witnesses, ..reply },
            Ok(None) => reply,
            Err(error) => Reply { error: Some(error), ..reply },
        }
    }

    fn read(&self, file: &dyn File, known_checks: Option<&Arc<Buffer>>) -> io::Result<Reply> {
        let mut reply = Reply::default();
        let checks = match known_checks {
            _ if self.wants_witnesses => Arc::new(self.read_tail(file, &mut reply)?),
            Some(checks) => checks.clone(),
            None => {
                let mut checks = Buffer::new(self.geometry.checks_bytes());
                reply.read_at(file, &mut checks, self.geometry.shard_bytes())?;
                Arc::new(checks)
            }
        };
        let mut bad_reads = 0;
        for cells in &self.runs {
            let mut run = Run::new(self.geometry, cells.clone());
            match reply.read_at(file, &mut run.bytes, run.offset) {
                Err(error) if is_transient(&error) => return Err(error),
                // One bad sector should not cost the whole run.
                Err(error) => {
                    reply.error = Some(error);
                    run.bytes.fill(0);
                    for index in run.cells() {
                        let range = run.range(self.geometry, index);
                        let offset = run.offset + range.start;
                        if bad_reads < MAX_BAD_READS
                            && reply.read_at(file, &mut run.bytes[range], offset).is_err()
                        {
                            bad_reads += 1;
                        }
                    }
                }
                Ok(()) => {}
            }
            reply.has_bad_cells |= !run.verify(self.geometry, self.checker, &checks);
            reply.runs.push(run);
        }
        reply.checks = Some(checks);
        Ok(reply)
    }

    /// Enters the witness tables in `reply`, and returns the checks. One read does for both.
    fn read_tail(&self, file: &dyn File, reply: &mut Reply) -> io::Result<Buffer> {
        let (offset, checks_bytes) = (self.geometry.shard_bytes(), self.geometry.checks_bytes());
        let mut tail = Buffer::new(self.geometry.tail_bytes());
        match reply.read_at(file, &mut tail, offset) {
            Err(error) if is_transient(&error) => return Err(error),
            // A bad sector among the witnesses should not cost the cells.
            Err(error) => {
                reply.error = Some(error);
                let (checks, rest) = tail.split_at_mut(checks_bytes);
                reply.read_at(file, checks, offset)?;
                match reply.read_at(file, rest, offset + checks_bytes) {
                    Err(error) if is_transient(&error) => return Err(error),
                    Err(_) => rest.fill(0),
                    Ok(()) => {}
                }
            }
            Ok(()) => {}
        }
        reply.witnesses =
            Some(WitnessTable::decode_all(self.geometry, self.shard, self.checker, &tail).into());
        Ok(Buffer::padded(&tail[..checks_bytes], 1))
    }
}

/// Whether the error says nothing about the file, so that the request should start over.
fn is_transient(error: &io::Error) -> bool {
    member::is_stale(error) || member::is_shortage(error)
}

impl Reply {
    /// Whether the file could not be read at all.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty() && self.witnesses.is_none()
    }

    pub fn has_bad_witnesses(&self) -> bool {
        self.witnesses.as_ref().is_some_and(|tables| tables.iter().any(|table| !table.is_intact))
    }

    /// What lies past the end of a file that was cut short reads as zeros, and fails its check.
    fn read_at(&mut self, file: &dyn File, buffer: &mut [u8], offset: usize) -> io::Result<()> {
        let len = member::read_fully(file, buffer, offset as u64)?;
        buffer[len..].fill(0);
        self.reads += 1;
        self.read_bytes += len as u64;
        Ok(())
    }
}
