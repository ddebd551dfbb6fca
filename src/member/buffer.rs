//! Page-aligned memory for direct I/O.
//!
//! Large buffers are recycled, because faulting in fresh pages costs more than encoding them. A new buffer
//! therefore holds old bytes: whoever stores one must first overwrite all of it.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::slab::{self, Piece};

pub const PAGE_BYTES: usize = 4096;
/// Below this the allocator recycles memory well enough.
const MIN_MAPPED_BYTES: usize = 64 << 10;
const MAX_SPARE_BYTES: usize = 80 << 20;
/// Past this much in all, a new mapping takes the place of spare ones. So spares add nothing to a high peak.
const MAX_MAPPED_BYTES: usize = 192 << 20;

static MAPPINGS: Mutex<Mappings> = Mutex::new(Mappings { spare: Vec::new(), used_bytes: 0 });

struct Mappings {
    /// Oldest first.
    spare: Vec<Piece>,
    used_bytes: usize,
}

impl Mappings {
    /// Takes out the oldest spares until the rest fit. The caller unmaps them, outside the lock.
    fn trim_to(&mut self, limit_bytes: usize) -> Vec<Piece> {
        let mut spare_bytes: usize = self.spare.iter().map(|map| map.len()).sum();
        let is_surplus = |map: &&Piece| {
            let is_over = spare_bytes > limit_bytes;
            spare_bytes -= map.len();
            is_over
        };
        let surplus = self.spare.iter().take_while(is_surplus).count();
        self.spare.drain(..surplus).collect()
    }
}

pub struct Buffer {
    memory: Memory,
    len: usize,
}

enum Memory {
    Heap { bytes: Vec<u8>, start: usize },
    Mapped(Piece),
}

impl Buffer {
    pub fn new(len: usize) -> Self {
        if len < MIN_MAPPED_BYTES {
            let bytes = vec![0; len + PAGE_BYTES];
            let start = bytes.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
            return Self { memory: Memory::Heap { bytes, start }, len };
        }
        let capacity = len.next_power_of_two();
        let mut mappings = MAPPINGS.lock();
        mappings.used_bytes += capacity;
        if let Some(at) = mappings.spare.iter().rposition(|map| map.len() == capacity) {
            return Self { memory: Memory::Mapped(mappings.spare.remove(at)), len };
        }
        let room_bytes = MAX_MAPPED_BYTES.saturating_sub(mappings.used_bytes);
        let surplus = mappings.trim_to(room_bytes);
        drop((mappings, surplus));
        let mut pieces = slab::map(capacity);
        let map = pieces.pop().expect("there is at least one");
        MAPPINGS.lock().spare.append(&mut pieces);
        Self { memory: Memory::Mapped(map), len }
    }

    pub fn zeroed(len: usize) -> Self {
        let mut buffer = Self::new(len);
        buffer.fill(0);
        buffer
    }

    /// A copy of `bytes`, with zeros up to a multiple of `align_bytes`.
    pub fn padded(bytes: &[u8], align_bytes: usize) -> Self {
        let mut buffer = Self::new(bytes.len().next_multiple_of(align_bytes));
        let (used, padding) = buffer.split_at_mut(bytes.len());
        used.copy_from_slice(bytes);
        padding.fill(0);
        buffer
    }

    /// Returns recycled memory to the system.
    pub fn release_spares() {
        let _unmapped_outside_the_lock = MAPPINGS.lock().trim_to(0);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let empty = Memory::Heap { bytes: Vec::new(), start: 0 };
        let Memory::Mapped(map) = std::mem::replace(&mut self.memory, empty) else { return };
        let mut mappings = MAPPINGS.lock();
        mappings.used_bytes -= map.len();
        let surplus = mappings.trim_to(MAX_SPARE_BYTES.saturating_sub(map.len()));
        mappings.spare.push(map);
        drop((mappings, surplus));
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match &self.memory {
            Memory::Heap { bytes, start } => &bytes[*start..][..self.len],
            Memory::Mapped(map) => &map[..self.len],
        }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        match &mut self.memory {
            Memory::Heap { bytes, start } => &mut bytes[*start..][..self.len],
            Memory::Mapped(map) => &mut map[..self.len],
        }
    }
}
