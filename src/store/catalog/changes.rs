//! The changes that a commit or a checkpoint makes to the catalog, and what each hands back to its caller.

use std::ops::Range;
use std::sync::Arc;

use super::{Contents, Item};
use crate::format::{Epoch, FileName, Layout, Root, SegmentId, SegmentRecord, Sequence, Slot, SlotSet};
use crate::store::batch::Cut;
use crate::store::unsealed::Unsealed;

/// What a frame must say about segments.
pub struct FrameContents {
    pub segments: Vec<SegmentRecord>,
    /// Live bytes of unsealed segments that the journal does not have yet.
    pub tails: Vec<(SegmentId, Arc<Unsealed>, Range<usize>)>,
}

impl FrameContents {
    pub(super) fn take(contents: &mut Contents, cut: &Cut, last: Sequence, has_records: bool) -> Self {
        let mut tails = Vec::new();
        for (id, segment) in contents.usage.all_unsealed() {
            let (covered_bytes, is_live) = contents.usage.coverage(cut, id);
            let journaled_bytes = segment.note_journaled(covered_bytes);
            if is_live && journaled_bytes < covered_bytes {
                tails.push((id, segment.clone(), journaled_bytes..covered_bytes));
            }
        }
        contents.note_present();
        let mut changed = contents.inventory.take_unlogged();
        changed.retain(|&id| contents.usage.counts(id).is_some_and(|counts| counts.logged_bytes > 0));
        for (&id, &live_bytes) in &cut.live_bytes {
            contents.usage.note_logged(id, live_bytes);
            changed.insert(id);
        }
        let segments: Vec<_> = changed.iter().filter_map(|&id| contents.record(id)).collect();
        let sequence = last + u64::from(has_records || !segments.is_empty() || !tails.is_empty());
        changed.iter().for_each(|&id| contents.roots.note_change(id, sequence));
        Self { segments, tails }
    }
}

/// Files that have left the catalog. Members may still hold them.
#[derive(Default)]
#[must_use]
pub struct Obsolete {
    /// Segments, each with its layout if any shard of it may have been written.
    pub segments: Vec<(SegmentId, Option<Layout>)>,
    /// Files, each with the slots that may hold it.
    pub files: Vec<(FileName, SlotSet)>,
    /// Slots whose members may hold more, which only a listing can find.
    pub to_list: SlotSet,
}

impl Obsolete {
    /// Files that any member may hold.
    pub fn files(names: impl IntoIterator<Item = FileName>) -> Self {
        Self { files: names.into_iter().map(|name| (name, SlotSet::ALL)).collect(), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty() && self.files.is_empty() && self.to_list.is_empty()
    }

    pub fn names_on(&self, slot: Slot) -> Vec<FileName> {
        let shards = self.segments.iter().filter_map(|(id, layout)| layout.as_ref()?.file_name(*id, slot));
        shards
            .chain(self.files.iter().filter(|(_, slots)| slots.contains(slot.index())).map(|(name, _)| *name))
            .collect()
    }
}

pub(super) fn remove_segments(contents: &mut Contents, ids: Vec<SegmentId>) -> Obsolete {
    let mut obsolete = Obsolete::default();
    for id in ids {
        // A seal that failed may have left some shards.
        let layout = contents.inventory.layout(id).or(contents.transit.end(id));
        obsolete.segments.push((id, layout));
        let spared =
            contents.spares.take_segment(id).into_iter().filter_map(|home| layout?.file_name(id, home));
        obsolete.files.extend(spared.map(|name| (name, SlotSet::ALL)));
        contents.remove(Item::Segment(id));
    }
    obsolete
}

pub(super) fn remove_covered(contents: &mut Contents, ours: Epoch, old: &Root, new: &Root) -> Obsolete {
    let pending = contents.roots.take_pending(|_| true).into_iter().map(|number| (number, ours));
    let mut names = Vec::new();
    for (number, epoch) in old.page_files.iter().map(|(&number, file)| (number, file.epoch)).chain(pending) {
        if !new.page_files.contains_key(&number) {
            contents.remove(Item::Pages(number));
            names.push(FileName::Pages { epoch, number });
        }
    }
    // A file ends with a checkpoint's last frame, and so does every file of an earlier epoch.
    let is_covered = |name| matches!(name, FileName::Journal { epoch, first, .. } if first <= new.sequence || epoch != ours);
    names.extend(contents.journals.remove_if(is_covered));
    Obsolete::files(names)
}
