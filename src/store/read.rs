//! The read path: by address from memory, the read-ahead cache or the members, and pages from any mirror.

mod ahead;
mod cells;
mod damage;
mod doubt;
mod fetch;
mod pages;
mod permits;
mod scatter;
mod shards;
mod stripe;
mod witnesses;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::catalog::Catalog;
use crate::error::{Error, Result, Unreadable};
use crate::format::{SegmentId, Span};
use crate::pool::Pool;
pub use ahead::Sequel;
use ahead::{LOAD_BYTES, ReadAhead};
pub use cells::{Basis, Cells};
pub use damage::{Damage, Hindrance};
pub use pages::{PageReader, read_page_copy};
pub use shards::{Purpose, Reach, ShardReader};
pub use stripe::Stripe;
pub use witnesses::{Verdict, Witnesses};

/// After this many calls of [`Reader::has_been_idle`] without a read, cached data is dropped.
const IDLE_CHECKS: u64 = 10;

pub struct Reader {
    catalog: Arc<Catalog>,
    shards: Arc<ShardReader>,
    ahead: ReadAhead,
    reads: AtomicU64,
    /// The count of reads at the last check, and the checks since it moved.
    idle: Mutex<(u64, u64)>,
}

impl Reader {
    pub fn new(pool: &Pool, catalog: &Arc<Catalog>, shards: &Arc<ShardReader>) -> Self {
        Self {
            catalog: catalog.clone(),
            shards: shards.clone(),
            ahead: ReadAhead::new(shards, &pool.options),
            reads: AtomicU64::new(0),
            idle: Mutex::new((0, 0)),
        }
    }

    /// Fills `out`, which is as long as `span`, with the bytes that were appended there. Hold no lock.
    pub fn read(&self, span: Span, out: &mut [u8]) -> Result<()> {
        assert_eq!(out.len(), span.len as usize);
        self.reads.fetch_add(1, Relaxed);
        let outside = || Error::Corrupt(format!("an address lies outside segment {:x}", span.segment.0));
        let (unsealed, sealed) = self.catalog.read(|contents| {
            let sealed = contents.inventory.layout(span.segment).map(|layout| layout.geometry);
            (contents.usage.unsealed(span.segment).cloned(), sealed)
        });
        if let Some(unsealed) = unsealed {
            return unsealed.read(span.offsets(), |bytes| out.copy_from_slice(bytes)).ok_or_else(outside);
        }
        if span.offsets().end > sealed.ok_or(Error::Freed)?.capacity_bytes() {
            return Err(outside());
        }
        let Range { mut start, end } = span.offsets();
        while start < end {
            let out = &mut out[start - span.offset as usize..];
            let (len, is_read) = self.ahead.read(span.segment, start..end.min(start + LOAD_BYTES), out);
            if !is_read {
                self.read_from_members(span.segment, start..start + len, &mut out[..len])?;
            }
            start += len;
        }
        Ok(())
    }

    fn read_from_members(&self, segment: SegmentId, offsets: Range<usize>, out: &mut [u8]) -> Result<()> {
        let mut hindrance = None;
        for reach in Reach::WIDENING {
            let stripe = Stripe::read(&self.shards, segment, std::slice::from_ref(&offsets), reach)
                .ok_or(Error::Freed)?;
            if stripe.cells.copy_out(offsets.clone(), out) {
                return Ok(());
            }
            hindrance = stripe.hindrance;
        }
        if let Some(hindrance) = hindrance {
            return Err(hindrance.into());
        }
        let layout = self.catalog.read(|contents| contents.inventory.layout(segment)).ok_or(Error::Freed)?;
        // The damage may have spread within files that were known to have some.
        self.catalog.note_searched(segment, None);
        Err(Unreadable::Bytes { segment, offsets, parity_shards: layout.geometry.parity_shards }.into())
    }

    /// Hints that these will be read soon, each once. Returns at once, and is cheap to repeat.
    pub fn read_ahead(&self, spans: &[Span], sequel: Sequel) {
        self.ahead.hint(spans, sequel);
    }

    /// How far ahead the hints of all readers together should reach.
    pub fn read_ahead_bytes(&self) -> usize {
        self.ahead.window_bytes()
    }

    /// Counts reads by users, so that repairs can give way.
    pub fn read_count(&self) -> u64 {
        self.reads.load(Relaxed)
    }

    /// Call it about once a second. An idle reader gives up what it read ahead.
    pub fn has_been_idle(&self) -> bool {
        let (mut idle, reads) = (self.idle.lock(), self.read_count());
        *idle = (reads, if idle.0 == reads { idle.1 + 1 } else { 0 });
        let is_idle = idle.1 >= IDLE_CHECKS;
        if is_idle {
            self.ahead.clear();
        }
        is_idle
    }
}
