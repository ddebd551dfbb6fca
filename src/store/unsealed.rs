//! A segment that is still in memory. It is filled in address order, then closed, then sealed.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};

use parking_lot::{Mutex, RwLock};

use crate::error::{Error, Result};
use crate::format::{Geometry, SlotSet};
use crate::member::{Buffer, PAGE_BYTES};

pub struct Unsealed {
    /// What it would be sealed as if it were full. A reshape does not change it.
    pub full: Geometry,
    /// Whether it belongs to the lane of one writer. A commit seals such a segment rather than copy its tail, so that the
    /// journal depends on no more segments than a starved pool can seal.
    pub is_for_one_writer: bool,
    buffer: RwLock<Buffer>,
    len_bytes: AtomicUsize,
    /// The journal has this much of it, or has no need of it.
    journaled_bytes: AtomicUsize,
    /// The slots whose members were there while the journal had some of it.
    present: AtomicU64,
    is_closed: AtomicBool,
    is_padded: AtomicBool,
    /// The last attempt to seal it found no room.
    was_refused: AtomicBool,
    /// Held while it is being sealed.
    sealing: Mutex<()>,
}

impl Unsealed {
    pub fn new(full: Geometry) -> Self {
        Self {
            full,
            is_for_one_writer: false,
            buffer: RwLock::new(Buffer::new(full.capacity_bytes())),
            len_bytes: AtomicUsize::new(0),
            journaled_bytes: AtomicUsize::new(0),
            present: AtomicU64::new(0),
            is_closed: AtomicBool::new(false),
            is_padded: AtomicBool::new(false),
            was_refused: AtomicBool::new(false),
            sealing: Mutex::new(()),
        }
    }

    pub fn for_one_writer(full: Geometry) -> Self {
        Self { is_for_one_writer: true, ..Self::new(full) }
    }

    /// Rebuilds a closed segment from the journal's pieces of it. What lies between them is dead.
    pub fn recover<'a>(full: Geometry, pieces: impl Iterator<Item = (usize, &'a [u8])>) -> Self {
        let segment = Self::new(full);
        pieces.for_each(|(offset, bytes)| segment.write(offset, bytes));
        segment.note_journaled(segment.len_bytes());
        segment.close();
        segment
    }

    pub fn write(&self, offset: usize, bytes: &[u8]) {
        let mut buffer = self.buffer.write();
        let len_bytes = self.len_bytes.fetch_max(offset + bytes.len(), SeqCst);
        buffer[len_bytes.min(offset)..offset].fill(0);
        buffer[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// `None` if some of the bytes were never written.
    pub fn read<T>(&self, offsets: Range<usize>, reader: impl FnOnce(&[u8]) -> T) -> Option<T> {
        self.buffer.read()[..self.len_bytes()].get(offsets).map(reader)
    }

    /// Reads a closed segment with zeros up to `padded_bytes`, which must be the same in every call.
    pub fn read_padded<T>(&self, padded_bytes: usize, reader: impl FnOnce(&[u8]) -> T) -> T {
        // Only once: a member that hung in an earlier attempt may still be reading the buffer.
        if !self.is_padded.load(SeqCst) {
            self.buffer.write()[self.len_bytes()..padded_bytes].fill(0);
            self.is_padded.store(true, SeqCst);
        }
        reader(&self.buffer.read()[..padded_bytes])
    }

    pub fn len_bytes(&self) -> usize {
        self.len_bytes.load(SeqCst)
    }

    /// The most that it takes, however little has been written.
    pub fn memory_bytes(&self) -> usize {
        self.full.capacity_bytes() + PAGE_BYTES
    }

    pub fn journaled_bytes(&self) -> usize {
        self.journaled_bytes.load(SeqCst)
    }

    /// Notes that the journal covers the first `len_bytes`, and returns how much it covered before.
    pub fn note_journaled(&self, len_bytes: usize) -> usize {
        self.journaled_bytes.fetch_max(len_bytes, SeqCst)
    }

    /// The slots that its journaled bytes can count on. Sealing must give each of those a shard.
    pub fn present(&self) -> SlotSet {
        SlotSet(self.present.load(SeqCst))
    }

    pub fn note_present(&self, slots: SlotSet) {
        if self.journaled_bytes() > 0 {
            self.present.fetch_or(slots.0, SeqCst);
        }
    }

    pub fn close(&self) {
        self.is_closed.store(true, SeqCst);
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Runs `seal`, once no other thread is sealing the segment.
    pub fn seal_with(&self, seal: impl FnOnce() -> Result<()>) -> Result<()> {
        let _sealing = self.sealing.lock();
        self.note_outcome(seal())
    }

    /// Runs `seal`, unless another thread is sealing the segment.
    pub fn try_seal_with(&self, seal: impl FnOnce() -> Result<()>) -> Result<()> {
        self.sealing.try_lock().map_or(Ok(()), |_sealing| self.note_outcome(seal()))
    }

    fn note_outcome(&self, sealed: Result<()>) -> Result<()> {
        self.was_refused.store(matches!(sealed, Err(Error::NoSpace)), Relaxed);
        sealed
    }

    pub fn is_being_sealed(&self) -> bool {
        self.sealing.is_locked()
    }

    pub fn was_refused(&self) -> bool {
        self.was_refused.load(Relaxed)
    }
}
