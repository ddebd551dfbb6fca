//! Anonymous memory in huge pages, which direct I/O pins and transfers far more cheaply than small ones.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use memmap2::{Advice, MmapMut, MmapRaw};

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// A piece keeps its whole mapping alive, so smaller ones get a mapping each.
const MIN_SHARING_BYTES: usize = 512 << 10;

/// A part of a mapping that no other piece overlaps.
pub struct Piece {
    mapping: Arc<MmapRaw>,
    start: usize,
    len: usize,
}

/// Maps one piece of `len`, or as many as fill a huge page.
pub fn map(len: usize) -> Vec<Piece> {
    let count = if len < MIN_SHARING_BYTES { 1 } else { (HUGE_PAGE_BYTES / len).max(1) };
    let mapping = Arc::new(MmapRaw::from(MmapMut::map_anon(count * len).expect("out of memory")));
    // Only a hint, which kernels without huge pages refuse.
    mapping.advise(Advice::HugePage).ok();
    (0..count).map(|number| Piece { mapping: mapping.clone(), start: number * len, len }).collect()
}

impl Deref for Piece {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range lies in the mapping, which is initialised and lives as long as `self`. Only this piece
        // reaches it, and `self` is borrowed.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().add(self.start), self.len) }
    }
}

impl DerefMut for Piece {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.mapping.as_mut_ptr().add(self.start), self.len) }
    }
}
