//! The bytes of files, kept small and off the heap.
//!
//! Zeros at the start of a write take no room, and a long write that several members get is kept once.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use memmap2::MmapMut;
use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, MemfdFlags};
use twox_hash::XxHash3_128;

use super::drive::BLOCK_BYTES;

const MAX_INLINE_BYTES: usize = 1024;
const CHUNK_BYTES: usize = 4 << 20;

static RECORD_BYTES: AtomicU64 = AtomicU64::new(0);

/// Over every [`Storage`] that exists.
pub fn record_bytes() -> u64 {
    RECORD_BYTES.load(Relaxed)
}

/// What the members of one host share.
pub struct Storage {
    /// Holds the blobs. Its pages do not count as the process's memory, since it is never mapped.
    file: File,
    file_bytes: AtomicU64,
    blobs_by_hash: Mutex<HashMap<u128, Weak<Blob>>>,
    /// Records back to back, which are never freed, and the bytes used of the last chunk.
    records: Mutex<(Vec<MmapMut>, usize)>,
    record_bytes: AtomicU64,
    inodes: AtomicU64,
}

/// Where a record is.
#[derive(Clone, Copy)]
pub struct Record {
    chunk: u16,
    len: u16,
    offset: u32,
}

struct Blob {
    storage: Arc<Storage>,
    hash: u128,
    offset: u64,
    len: usize,
}

impl Storage {
    pub fn new() -> Self {
        let file = rustix::fs::memfd_create("members", MemfdFlags::CLOEXEC).expect("a file in memory").into();
        let (file_bytes, blobs_by_hash, records, record_bytes, inodes) = Default::default();
        Self { file, file_bytes, blobs_by_hash, records, record_bytes, inodes }
    }

    pub fn new_inode(&self) -> u64 {
        self.inodes.fetch_add(1, Relaxed)
    }

    pub fn add_record(&self, bytes: &[u8]) -> Record {
        let (chunks, used) = &mut *self.records.lock();
        if chunks.is_empty() || *used + bytes.len() > CHUNK_BYTES {
            chunks.push(MmapMut::map_anon(CHUNK_BYTES).expect("memory for records"));
            *used = 0;
        }
        let (chunk, offset) = (chunks.len() - 1, *used);
        chunks[chunk][offset..][..bytes.len()].copy_from_slice(bytes);
        *used += bytes.len();
        self.record_bytes.fetch_add(bytes.len() as u64, Relaxed);
        RECORD_BYTES.fetch_add(bytes.len() as u64, Relaxed);
        Record {
            chunk: chunk.try_into().unwrap(),
            len: bytes.len().try_into().unwrap(),
            offset: offset as u32,
        }
    }

    pub fn read_record<T>(&self, record: Record, read: impl FnOnce(&[u8]) -> T) -> T {
        read(&self.records.lock().0[usize::from(record.chunk)][record.offset as usize..][..record.len.into()])
    }

    fn blob_of(self: &Arc<Self>, bytes: &[u8]) -> Arc<Blob> {
        let (hash, mut blobs) = (XxHash3_128::oneshot(bytes), self.blobs_by_hash.lock());
        blobs.get(&hash).and_then(Weak::upgrade).unwrap_or_else(|| {
            let offset =
                self.file_bytes.fetch_add((bytes.len() as u64).next_multiple_of(BLOCK_BYTES), Relaxed);
            self.file.write_all_at(bytes, offset).expect("memory for a blob");
            let blob = Arc::new(Blob { storage: self.clone(), hash, offset, len: bytes.len() });
            blobs.insert(hash, Arc::downgrade(&blob));
            blob
        })
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        RECORD_BYTES.fetch_sub(*self.record_bytes.get_mut(), Relaxed);
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        let (flags, len) = (FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, self.len as u64);
        rustix::fs::fallocate(&self.storage.file, flags, self.offset, len.next_multiple_of(BLOCK_BYTES))
            .expect("a file in memory can have holes");
        let mut blobs = self.storage.blobs_by_hash.lock();
        // Another blob with the same bytes may have taken its place.
        if blobs.get(&self.hash).is_some_and(|blob| blob.strong_count() == 0) {
            blobs.remove(&self.hash);
        }
    }
}

enum Piece {
    Zeros(usize),
    Inline(Box<[u8]>),
    Blob(Arc<Blob>),
}

impl Piece {
    fn len(&self) -> usize {
        match self {
            Piece::Zeros(len) => *len,
            Piece::Inline(bytes) => bytes.len(),
            Piece::Blob(blob) => blob.len,
        }
    }

    fn read(&self, offset: usize, out: &mut [u8]) {
        match self {
            Piece::Zeros(_) => out.fill(0),
            Piece::Inline(bytes) => out.copy_from_slice(&bytes[offset..][..out.len()]),
            Piece::Blob(blob) => blob.storage.file.read_exact_at(out, blob.offset + offset as u64).unwrap(),
        }
    }
}

#[derive(Default)]
pub struct Contents {
    len: usize,
    /// Each with its offset, in the order that they were written. What none covers is zero.
    pieces: Vec<(usize, Piece)>,
}

impl Contents {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn write(&mut self, storage: &Arc<Storage>, offset: usize, bytes: &[u8]) {
        let zeros = leading_zeros(bytes);
        if zeros > 0 && offset < self.len {
            self.pieces.push((offset, Piece::Zeros(zeros)));
        }
        match &bytes[zeros..] {
            [] => {}
            rest if rest.len() <= MAX_INLINE_BYTES => {
                self.pieces.push((offset + zeros, Piece::Inline(rest.into())))
            }
            rest => self.pieces.push((offset + zeros, Piece::Blob(storage.blob_of(rest)))),
        }
        self.len = self.len.max(offset + bytes.len());
    }

    pub fn read(&self, offset: usize, out: &mut [u8]) -> usize {
        let len = out.len().min(self.len.saturating_sub(offset));
        out[..len].fill(0);
        for (at, piece) in &self.pieces {
            let (start, end) = (offset.max(*at), (offset + len).min(at + piece.len()));
            if start < end {
                piece.read(start - at, &mut out[start - offset..end - offset]);
            }
        }
        len
    }

    /// Keeps the length alone.
    pub fn clear(&mut self) {
        self.pieces = Vec::new();
    }

    /// The file's last bytes, if they are few and only zeros come before them.
    pub fn short_tail(&self) -> Option<Vec<u8>> {
        let start = self.pieces.iter().map(|(at, _)| *at).min().unwrap_or(self.len);
        (self.len - start <= MAX_INLINE_BYTES).then(|| {
            let mut tail = vec![0; self.len - start];
            self.read(start, &mut tail);
            tail
        })
    }

    pub fn ending_in(len: usize, tail: &[u8]) -> Self {
        Self { len, pieces: vec![(len - tail.len(), Piece::Inline(tail.into()))] }
    }
}

fn leading_zeros(bytes: &[u8]) -> usize {
    const ZEROS: [u8; 256] = [0; 256];
    let whole = bytes.chunks(ZEROS.len()).take_while(|chunk| *chunk == ZEROS).count() * ZEROS.len();
    whole + bytes[whole..].iter().take_while(|&&byte| byte == 0).count()
}
