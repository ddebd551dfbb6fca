//! Sealing: encoding a closed segment and writing its shards.
//!
//! A segment leaves memory only once every member online holds its shard durably. Whoever needs it sealed
//! seals it, or waits for the thread that is doing so; a failure leaves it in memory for another try.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use hadafs::code::{CELL_BYTES, Cell, Escape};
use parking_lot::{Mutex, RwLock};

use crate::member::{Access, Buffer, SegmentId};
use crate::store::catalog::Holding;
use crate::store::format::{Checker, Geometry, Layout, Set};
use crate::store::{Error, Result, Store};

/// Writers wait while more than this is closed but not sealed, or more than two segments if that is less.
const MAX_CLOSED_BYTES: usize = 96 << 20;
const MAX_CLOSED_SEGMENTS: usize = 32;
/// Smaller shards are cheap to write through the page cache.
const MIN_DIRECT_BYTES: usize = 128 << 10;

/// A segment that is still in memory, in address order.
pub struct Unsealed {
    buffer: RwLock<Buffer>,
    len_bytes: AtomicUsize,
    /// The journal has this much of it, or has no need of it.
    pub(super) journaled_bytes: AtomicUsize,
    closed: AtomicBool,
    /// A member had no room for its shard.
    refused: AtomicBool,
    /// Held while sealing. It tells whether the padding has been zeroed.
    sealing: Mutex<bool>,
}

impl Unsealed {
    pub fn new(capacity_bytes: usize) -> Self {
        Self {
            buffer: RwLock::new(Buffer::new(capacity_bytes)),
            len_bytes: AtomicUsize::new(0),
            journaled_bytes: AtomicUsize::new(0),
            closed: AtomicBool::new(false),
            refused: AtomicBool::new(false),
            sealing: Mutex::new(false),
        }
    }

    /// Rebuilds a closed segment from the journal's pieces of it. What lies between them is dead.
    pub fn recover<'a>(capacity_bytes: usize, pieces: impl Iterator<Item = (usize, &'a [u8])>) -> Self {
        let segment = Self::new(capacity_bytes);
        pieces.for_each(|(offset, bytes)| segment.write(offset, bytes));
        segment.journaled_bytes.store(segment.len_bytes(), SeqCst);
        segment.close();
        segment
    }

    pub(super) fn write(&self, offset: usize, bytes: &[u8]) {
        let mut buffer = self.buffer.write();
        let len_bytes = self.len_bytes.fetch_max(offset + bytes.len(), SeqCst);
        buffer[len_bytes.min(offset)..offset].fill(0);
        buffer[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// `None` if some of the bytes were never written.
    pub fn read<T>(&self, offsets: Range<usize>, reader: impl FnOnce(&[u8]) -> T) -> Option<T> {
        self.buffer.read()[..self.len_bytes()].get(offsets).map(reader)
    }

    pub fn len_bytes(&self) -> usize {
        self.len_bytes.load(SeqCst)
    }

    pub fn journaled_bytes(&self) -> usize {
        self.journaled_bytes.load(SeqCst)
    }

    pub fn was_refused(&self) -> bool {
        self.refused.load(Relaxed)
    }

    pub(super) fn close(&self) {
        self.closed.store(true, SeqCst);
    }

    pub(super) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// A segment's shards, ready to write.
struct Encoded {
    geometry: Geometry,
    data: Arc<Unsealed>,
    parity: Vec<Buffer>,
    checks: Vec<Buffer>,
}

impl Geometry {
    pub fn write_access(&self) -> Access {
        if self.is_aligned() && self.shard_bytes() >= MIN_DIRECT_BYTES {
            Access::Direct
        } else {
            Access::Buffered
        }
    }
}

impl Store {
    /// Seals one closed segment that nobody else is sealing, if there is one with anything live.
    pub(in crate::store) fn seal_step(&self) -> Result<bool> {
        let catalog = self.catalog.lock();
        let waiting = catalog.unsealed.iter().find(|(id, segment)| {
            segment.is_closed() && !segment.sealing.is_locked() && catalog.segments[id].live_bytes > 0
        });
        let Some((id, segment)) = waiting.map(|(&id, segment)| (id, segment.clone())) else {
            return Ok(false);
        };
        drop(catalog);
        if let Some(mut padded) = segment.sealing.try_lock() {
            self.seal_locked(id, &segment, &mut padded)?;
        }
        Ok(true)
    }

    /// What is refused again stays marked so, which keeps new data out.
    pub(in crate::store) fn retry_refused_seals(&self) {
        let catalog = self.catalog.lock();
        let refused: Vec<_> =
            catalog.unsealed.iter().filter(|(_, segment)| segment.was_refused()).map(|(&id, _)| id).collect();
        drop(catalog);
        if let Err(error) = refused.into_iter().try_for_each(|id| self.seal(id)) {
            log::debug!("a segment still cannot be sealed: {error}");
        }
    }

    /// More than the segments in memory can ever add up to.
    pub(in crate::store) fn max_unsealed_bytes(&self) -> usize {
        2 * (MAX_CLOSED_BYTES + 2 * self.coder.full.capacity_bytes())
    }

    pub(super) fn wait_for_sealers(&self) -> Result<()> {
        let limit_bytes = MAX_CLOSED_BYTES.min(2 * self.coder.full.capacity_bytes());
        loop {
            let catalog = self.catalog.lock();
            let closed = || catalog.unsealed.iter().filter(|(_, segment)| segment.is_closed());
            let closed_bytes: usize = closed().map(|(_, segment)| segment.len_bytes()).sum();
            let count = catalog.unsealed.len();
            let too_many = closed_bytes > limit_bytes || count > MAX_CLOSED_SEGMENTS;
            let Some((&oldest, _)) = closed().next().filter(|_| too_many) else { return Ok(()) };
            drop(catalog);
            match self.seal(oldest) {
                // No more data is admitted now, and deleting files is the cure.
                Err(Error::NoSpace)
                    if closed_bytes <= self.max_unsealed_bytes() / 2 && count <= 2 * MAX_CLOSED_SEGMENTS =>
                {
                    return Ok(());
                }
                sealed => sealed?,
            }
        }
    }

    /// Returns once a closed segment is sealed, or gone.
    pub(super) fn seal(&self, id: SegmentId) -> Result<()> {
        let Some(segment) = self.catalog.lock().unsealed.get(&id).cloned() else { return Ok(()) };
        self.seal_locked(id, &segment, &mut segment.sealing.lock())
    }

    fn seal_locked(&self, id: SegmentId, segment: &Arc<Unsealed>, padded: &mut bool) -> Result<()> {
        let sealed = self.write_shards(id, segment, padded);
        segment.refused.store(matches!(sealed, Err(Error::NoSpace)), Relaxed);
        sealed
    }

    fn write_shards(&self, id: SegmentId, segment: &Arc<Unsealed>, padded: &mut bool) -> Result<()> {
        if !self.catalog.lock().unsealed.contains_key(&id) {
            return Ok(());
        }
        self.wait_for_quorum()?;
        if !self.full_slots().is_empty() {
            return Err(Error::NoSpace);
        }
        let geometry = self.coder.full.shrunk_to(segment.len_bytes());
        // Only once: a member that hung in an earlier try may still be reading the buffer.
        if !std::mem::replace(padded, true) {
            segment.buffer.write()[segment.len_bytes()..geometry.capacity_bytes()].fill(0);
        }
        let layout = Layout::rotated(self.epoch, id, geometry);
        let encoded = self.encode(id, geometry, segment.clone());

        let _gate = self.write_gate.read();
        let written = self.write_everywhere(move |seat, directory| {
            let data = encoded.data.buffer.read();
            let parts = encoded.parts(&data, layout.shard(seat.slot));
            directory.install(layout.file_name(id, seat.slot), &parts, geometry.write_access())
        });
        let mut catalog = self.catalog.lock();
        if !catalog.unsealed.contains_key(&id) {
            drop(catalog);
            self.delete_later(|slot| vec![layout.file_name(id, slot)]);
            return Ok(());
        }
        let held = self.holders(&written?);
        // The journal may have these bytes on parity+1 members, which is safer than a shard too few.
        if !self.full_slots().minus(held).is_empty() {
            return Err(Error::NoSpace);
        }
        catalog.seal(id, layout, Holding { held, damaged: Set::EMPTY });
        catalog.unlogged.insert(id);
        self.changes.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Works a column at a time, and checksums each cell while it is still in the processor's cache.
    fn encode(&self, id: SegmentId, geometry: Geometry, data: Arc<Unsealed>) -> Encoded {
        let plan = self.coder.encoder();
        let mut parity: Vec<_> =
            (0..geometry.parity_shards).map(|_| Buffer::new(geometry.shard_bytes())).collect();
        let mut checks: Vec<_> =
            (0..geometry.shards()).map(|_| Buffer::zeroed(geometry.checks_bytes())).collect();
        let checkers: Vec<_> = (0..geometry.shards())
            .map(|shard| Checker::for_shard(self.shape.pool, self.epoch, id, shard))
            .collect();

        let rows = parity.iter_mut().flat_map(|shard| shard.chunks_mut(geometry.row_bytes));
        let mut rows: Vec<_> = rows.map(|row| row.chunks_mut(CELL_BYTES)).collect();
        let mut escapes = vec![Escape::NONE; plan.outputs().len()];
        let bytes = data.buffer.read();
        for column in 0..geometry.columns() {
            let cell = |&row| self.coder.cell(geometry, row, column);
            let input = |row| Cell { bytes: &bytes[geometry.segment_range(cell(row))], escape: Escape::NONE };
            let inputs: Vec<_> = plan.inputs().iter().map(input).collect();
            let output = |row| {
                let cell = cell(row);
                let at =
                    (cell.shard - geometry.data_shards) * geometry.rows + cell.index / geometry.columns();
                rows[at].next().expect("a row has a cell in every column")
            };
            let mut outputs: Vec<_> = plan.outputs().iter().map(output).collect();
            plan.run(&inputs, &mut outputs, &mut escapes);

            let outputs = outputs.iter().zip(&escapes).map(|(bytes, &escape)| Cell { bytes, escape });
            for (row, content) in plan.outputs().iter().zip(outputs).chain(plan.inputs().iter().zip(inputs)) {
                checkers[row.shard].record(&mut checks[row.shard], cell(row).index, content);
            }
        }
        drop(bytes);
        Encoded { geometry, data, parity, checks }
    }
}

impl Encoded {
    fn parts<'a>(&'a self, data: &'a [u8], shard: usize) -> Vec<&'a [u8]> {
        let Geometry { data_shards, rows, row_bytes, .. } = self.geometry;
        let mut parts: Vec<&[u8]> = match shard.checked_sub(data_shards) {
            None => data.chunks(row_bytes).skip(shard).step_by(data_shards).take(rows).collect(),
            Some(parity) => vec![&self.parity[parity]],
        };
        parts.push(&self.checks[shard]);
        parts
    }
}
