//! The current root, how each member stands towards it, and what the next root will differ in.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::format::{BySlot, Chunk, FileNumber, Root, SegmentId, Sequence, Slot, SlotSet};

/// Marks a member that came with a root but lacking files, or with files that the pool has done with. What
/// it holds may be the only whole copy of an older state. Files numbered after these are no part of that.
#[derive(Clone, Copy)]
pub struct OlderState {
    /// Whether it lacked files.
    pub was_behind: bool,
    pub last_number: u64,
    pub last_generation: u64,
    pub last_segment: Option<SegmentId>,
}

pub struct Roots {
    current: Arc<Root>,
    holders: SlotSet,
    established: SlotSet,
    older_states: BySlot<Option<OlderState>>,
    /// The pool's number when the membership last changed.
    membership_since: u64,
    /// Page files of a checkpoint that is running, or that failed after it may have written a root.
    pending_pages: BTreeSet<FileNumber>,
    /// Chunks of the segment table that differ from the root's, each with the last frame that changed it.
    stale_chunks: BTreeMap<Chunk, Sequence>,
}

impl Roots {
    pub(super) fn new(current: Arc<Root>) -> Self {
        Self {
            current,
            holders: SlotSet::EMPTY,
            established: SlotSet::EMPTY,
            older_states: BySlot::default(),
            membership_since: 0,
            pending_pages: BTreeSet::new(),
            stale_chunks: BTreeMap::new(),
        }
    }

    pub fn current(&self) -> &Arc<Root> {
        &self.current
    }

    /// The slots whose members have the current root.
    pub fn holders(&self) -> SlotSet {
        self.holders
    }

    /// The slots whose directory is the one that the root records. Any other is a stand-in, which is recorded
    /// once it is complete. Until then the original may come back, so nothing relies on the stand-in alone.
    pub fn established(&self) -> SlotSet {
        self.established
    }

    pub fn older_state(&self, slot: Slot) -> Option<OlderState> {
        self.older_states[slot]
    }

    pub fn older_state_holders(&self) -> SlotSet {
        self.older_states.slots_where(Option::is_some)
    }

    pub fn membership_since(&self) -> u64 {
        self.membership_since
    }

    pub(super) fn note_new_membership(&mut self, number: u64) {
        self.membership_since = number;
    }

    pub fn is_pending(&self, number: FileNumber) -> bool {
        self.pending_pages.contains(&number)
    }

    pub fn stale_chunks(&self) -> impl Iterator<Item = Chunk> {
        self.stale_chunks.keys().copied()
    }

    pub(super) fn adopt(&mut self, root: Arc<Root>, holders: SlotSet) {
        self.stale_chunks.retain(|_, changed_by| *changed_by > root.sequence);
        (self.current, self.holders) = (root, holders);
    }

    pub(super) fn set_holder(&mut self, slot: Slot, has_root: bool) {
        self.holders = self.holders.with_if(slot.index(), has_root);
    }

    pub(super) fn set_established(&mut self, slots: SlotSet) {
        self.established = slots;
    }

    pub(super) fn set_older_state(&mut self, slot: Slot, state: Option<OlderState>) {
        self.older_states[slot] = state;
    }

    pub(super) fn add_pending(&mut self, number: FileNumber) {
        self.pending_pages.insert(number);
    }

    pub(super) fn take_pending(&mut self, test: impl Fn(&FileNumber) -> bool) -> Vec<FileNumber> {
        self.pending_pages.extract_if(.., test).collect()
    }

    /// Notes that a frame has changed a segment's record.
    pub(super) fn note_change(&mut self, id: SegmentId, frame: Sequence) {
        self.stale_chunks.insert(Chunk::of(id), frame);
    }
}
