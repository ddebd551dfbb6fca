//! Finding out which bytes are beyond repair.
//!
//! Only a *doubtful* item, one with too few intact files, can have lost any, and the pool remembers which files
//! are damaged. So the losses themselves are kept in memory only, and found again after a mount.

use std::sync::Arc;

use crate::error::Result;
use crate::format::{CellId, SegmentId, SlotSet, Span};
use crate::pool::{Event, Pool};
use crate::store::catalog::{Catalog, Item};
use crate::store::read::{Purpose, Reach, ShardReader, Stripe};

/// More holes than this in one segment are merged with their neighbours.
const MAX_LOSSES_PER_SEGMENT: usize = 1024;

pub struct LossFinder {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    shards: Arc<ShardReader>,
}

impl LossFinder {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>, shards: &Arc<ShardReader>) -> Self {
        Self { pool: pool.clone(), catalog: catalog.clone(), shards: shards.clone() }
    }

    /// The bytes known to be beyond repair. Some may be dead.
    pub fn known(&self) -> Vec<Span> {
        self.catalog.read(|contents| contents.findings.spans().collect())
    }

    /// Whether [`Self::search`] or a walk of the index could turn anything up. It reads nothing.
    pub fn are_possible(&self) -> bool {
        !self.known().is_empty() || !self.doubtful_items().is_empty() || self.may_include_pages()
    }

    /// Whether some page file may have no intact copy. Only the index knows if the bad pages matter.
    pub fn may_include_pages(&self) -> bool {
        // Damage to pages is not remembered from mount to mount, but what the last scrub found is.
        let last_scrub = self.catalog.read(|contents| contents.findings.last_scrub());
        self.pool.options.read_only && last_scrub.is_some_and(|scrub| scrub.lost_bytes > 0)
            || self.doubtful_items().iter().any(|(item, _)| matches!(item, Item::Pages(_)))
    }

    /// Brings [`Self::known`] up to date, reading each doubtful segment once. It writes nothing.
    pub fn search(&self) -> Result<()> {
        if !self.pool.quorum.is_met() {
            return Ok(());
        }
        let doubtful = self.doubtful_items();
        self.catalog
            .retain_losses(|id| doubtful.binary_search_by_key(&Item::Segment(id), |&(item, _)| item).is_ok());
        for &(item, sources) in &doubtful {
            let Item::Segment(id) = item else { continue };
            self.pool.lifecycle.check_open()?;
            if self.catalog.read(|contents| contents.findings.was_searched(id, sources)) {
                continue;
            }
            let Some(mut stripe) = Stripe::new(&self.shards, id, Purpose::Repair, Reach::Any) else {
                continue;
            };
            let losses = lost_spans(&mut stripe);
            if stripe.has_other_sources {
                return self.search();
            }
            if let Some(hindrance) = stripe.hindrance {
                return Err(hindrance.into());
            }
            self.record(id, losses);
            self.catalog.note_searched(id, Some(sources));
        }
        Ok(())
    }

    /// Records all of a segment's losses, announces its first, and returns the bytes lost.
    pub(super) fn record(&self, id: SegmentId, losses: Vec<Span>) -> u64 {
        let bytes = losses.iter().map(|span| u64::from(span.len)).sum();
        let Some(is_news) = self.catalog.note_lost(id, losses) else { return 0 };
        if is_news {
            self.pool.options.announce(Event::DataLost { bytes });
        }
        bytes
    }

    /// In order, the doubtful items, each with the slots that have an intact file of it. With too few members
    /// that would be every item, and the pool's state says so already.
    fn doubtful_items(&self) -> Vec<(Item, SlotSet)> {
        if !self.pool.quorum.is_met() {
            return Vec::new();
        }
        let reachable = self.pool.members.reachable_slots();
        self.catalog.read(|contents| {
            let doubtful = contents.doubtful_items(reachable);
            let mut doubtful: Vec<_> =
                doubtful.map(|item| (item, contents.obtainable(item, reachable))).collect();
            doubtful.sort_unstable();
            doubtful
        })
    }
}

/// The user bytes of a segment that can be neither read nor decoded.
pub(super) fn lost_spans(stripe: &mut Stripe<'_>) -> Vec<Span> {
    let (geometry, segment) = (stripe.geometry, stripe.segment());
    let cells: Vec<CellId> = geometry.cells_in(0..geometry.capacity_bytes()).map(|(cell, _)| cell).collect();
    stripe.load(&cells);
    let mut losses: Vec<Span> = Vec::new();
    for range in cells
        .iter()
        .filter(|&&cell| stripe.cells.get(cell).is_none())
        .map(|&cell| geometry.segment_range(cell))
    {
        let is_crowded = losses.len() >= MAX_LOSSES_PER_SEGMENT;
        match losses.last_mut() {
            Some(last) if is_crowded || last.offsets().end == range.start => {
                last.len = range.end as u32 - last.offset
            }
            _ => losses.push(Span { segment, offset: range.start as u32, len: range.len() as u32 }),
        }
    }
    losses
}
