//! What repairs and scrubs have found to be beyond repair, and how far the running ones are. Only the last
//! scrub's record and the saved jobs outlive the mount.

use std::collections::{BTreeMap, BTreeSet};

use super::Item;
use crate::format::{SavedJobs, ScrubRecord, SegmentId, SlotSet, Span};

#[derive(Default)]
pub struct Findings {
    /// Items that could not be repaired, and are not tried again until something changes.
    unrepairable: BTreeSet<Item>,
    /// Rises whenever the order of repairs may have changed.
    generation: u64,
    /// Bytes that can be neither read nor decoded.
    lost: BTreeMap<SegmentId, Vec<Span>>,
    /// Bytes whose shards disagreed in the last scrub. They can be read, and may be wrong.
    disputed: BTreeMap<SegmentId, Vec<Span>>,
    /// Segments that were searched for lost bytes, each with the slots that then had it intact.
    searched: BTreeMap<SegmentId, SlotSet>,
    last_scrub: Option<ScrubRecord>,
    /// As the next root should have them.
    jobs: SavedJobs,
}

impl Findings {
    pub fn is_unrepairable(&self, item: Item) -> bool {
        self.unrepairable.contains(&item)
    }

    pub fn unrepairable(&self) -> impl Iterator<Item = Item> {
        self.unrepairable.iter().copied()
    }

    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The lost bytes, and then the disputed ones.
    pub fn spans(&self) -> impl Iterator<Item = Span> {
        self.lost.values().chain(self.disputed.values()).flatten().copied()
    }

    pub fn was_searched(&self, id: SegmentId, sources: SlotSet) -> bool {
        self.searched.get(&id) == Some(&sources)
    }

    pub fn last_scrub(&self) -> Option<ScrubRecord> {
        self.last_scrub
    }

    pub fn jobs(&self) -> &SavedJobs {
        &self.jobs
    }

    pub(super) fn jobs_mut(&mut self) -> &mut SavedJobs {
        &mut self.jobs
    }

    pub(super) fn note_scrub(&mut self, record: Option<ScrubRecord>) {
        self.last_scrub = record;
    }

    /// Returns whether that is news.
    pub(super) fn give_up_on(&mut self, item: Item) -> bool {
        self.unrepairable.insert(item)
    }

    pub(super) fn retry(&mut self, item: Item) {
        self.unrepairable.remove(&item);
    }

    /// Forgets what was found of an item, because a member's file of it has come or gone.
    pub(super) fn note_file_changed(&mut self, item: Item, has_come: bool) {
        self.retry(item);
        if let (Item::Segment(id), true) = (item, has_come) {
            self.lost.remove(&id);
        }
    }

    pub(super) fn retry_all(&mut self) {
        self.unrepairable.clear();
        self.reorder_repairs();
    }

    pub(super) fn reorder_repairs(&mut self) {
        self.generation += 1;
    }

    /// Returns whether these are the segment's first losses.
    pub(super) fn note_lost(&mut self, id: SegmentId, spans: Vec<Span>) -> bool {
        let is_news = !spans.is_empty() && !self.lost.contains_key(&id);
        set_spans(&mut self.lost, id, spans);
        is_news
    }

    pub(super) fn note_disputed(&mut self, id: SegmentId, spans: Vec<Span>) {
        set_spans(&mut self.disputed, id, spans);
    }

    pub(super) fn note_searched(&mut self, id: SegmentId, sources: Option<SlotSet>) {
        match sources {
            Some(sources) => self.searched.insert(id, sources),
            None => self.searched.remove(&id),
        };
    }

    pub(super) fn retain_losses(&mut self, test: impl Fn(SegmentId) -> bool) {
        self.lost.retain(|&id, _| test(id));
        self.searched.retain(|&id, _| test(id));
    }

    pub(super) fn remove(&mut self, item: Item) {
        self.unrepairable.remove(&item);
        if let Item::Segment(id) = item {
            self.lost.remove(&id);
            self.disputed.remove(&id);
            self.searched.remove(&id);
        }
    }
}

fn set_spans(all: &mut BTreeMap<SegmentId, Vec<Span>>, id: SegmentId, spans: Vec<Span>) {
    if spans.is_empty() {
        all.remove(&id);
    } else {
        all.insert(id, spans);
    }
}
