//! A pool's ancestry: which epoch wrote which journal frames.
//!
//! It decides two things. A frame counts only if the epoch that owns its sequence number wrote it, so a tail
//! left on an absent member cannot come back to life. And a member has *diverged* if it shows acknowledged
//! work that this history lacks. Frames are written one at a time, so a single extra frame is an unfinished
//! commit, while two are work; a commit with too few copies to be seen by every mount writes two.

use bytes::BufMut;

use crate::format::wire::{self, Reader};
use crate::format::{Epoch, FileName, Sequence};

const MAX_ERAS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Era {
    epoch: Epoch,
    /// The pool's last frame when the epoch ended. For the newest era, the last frame known so far.
    last: Sequence,
}

/// Oldest first, and never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct History(Vec<Era>);

/// The work that one member is evidence of.
#[derive(Default)]
pub struct Trail {
    /// Epochs that wrote frames, each with a frame that it certainly reached.
    work: Vec<Era>,
    newest_counter: u32,
}

pub(super) fn put_epoch(out: &mut Vec<u8>, epoch: Epoch) {
    out.put_u32_le(epoch.counter);
    out.put_u64_le(epoch.id);
}

pub(super) fn read_epoch(reader: &mut Reader<'_>) -> Option<Epoch> {
    Some(Epoch { counter: reader.u32()?, id: reader.u64()? })
}

impl History {
    pub fn new(epoch: Epoch) -> Self {
        Self(vec![Era { epoch, last: 0 }])
    }

    fn newest(&self) -> Era {
        *self.0.last().expect("a history is never empty")
    }

    pub fn epoch(&self) -> Epoch {
        self.newest().epoch
    }

    /// A frame that is known to have been written.
    pub fn reached(&self) -> Sequence {
        self.newest().last
    }

    pub fn advance_to(&mut self, last: Sequence) {
        let newest = self.0.last_mut().expect("a history is never empty");
        newest.last = newest.last.max(last);
    }

    /// Ends the newest epoch after frame `last`, and starts another.
    pub fn begin(&mut self, epoch: Epoch, last: Sequence) {
        self.advance_to(last);
        self.0.push(Era { epoch, last });
        self.0.drain(..self.0.len().saturating_sub(MAX_ERAS));
    }

    /// Forgets the frames after `last`, and the epochs that came after both that frame and `epoch`.
    pub fn cut_back(&mut self, epoch: Epoch, last: Sequence) {
        let newest = if last == 0 { epoch } else { epoch.max(self.owner(last)) };
        let kept = self.0.partition_point(|era| era.epoch <= newest).max(1);
        self.0.truncate(kept);
        self.0.iter_mut().for_each(|era| era.last = era.last.min(last));
    }

    /// The newest of `other`'s epochs that is an ancestor, provided that `other` has no frame which this lacks.
    pub fn fork_of(&self, other: &Self) -> Option<Epoch> {
        let fork = other.0.iter().rev().find(|era| self.includes(era.epoch))?;
        let is_ours = self.limit(fork.epoch).is_none_or(|last| fork.last <= last);
        (is_ours && fork.last == other.reached()).then_some(fork.epoch)
    }

    pub fn owner(&self, frame: Sequence) -> Epoch {
        self.0.get(self.0.partition_point(|era| era.last < frame)).map_or(self.epoch(), |era| era.epoch)
    }

    /// The last frame that `epoch` may have written, or `None` if it is no ancestor.
    fn limit(&self, epoch: Epoch) -> Option<Sequence> {
        let at = self.0.binary_search_by_key(&epoch, |era| era.epoch).ok()?;
        Some(if at + 1 == self.0.len() { Sequence::MAX } else { self.0[at].last })
    }

    fn is_forgotten(&self, counter: u32) -> bool {
        counter < self.0[0].epoch.counter
    }

    /// Whether the epoch is an ancestor, or too old to tell.
    pub fn includes(&self, epoch: Epoch) -> bool {
        self.limit(epoch).is_some() || self.is_forgotten(epoch.counter)
    }

    /// Whether `epoch` reaching `frame` shows acknowledged work that this history lacks.
    pub fn lacks(&self, epoch: Epoch, frame: Sequence) -> bool {
        self.limit(epoch).map_or(!self.is_forgotten(epoch.counter), |last| frame > last.saturating_add(1))
    }

    /// A member that is older than all that is remembered counts as diverged, since nothing vouches for it.
    pub fn has_diverged_from(&self, trail: &Trail) -> bool {
        trail.work.iter().any(|era| self.lacks(era.epoch, era.last))
            || (!trail.work.is_empty() && self.is_forgotten(trail.newest_counter))
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        wire::put_list(out, &self.0, |era, out| {
            put_epoch(out, era.epoch);
            out.put_u64_le(era.last);
        });
    }

    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let eras = reader.list(|reader| Some(Era { epoch: read_epoch(reader)?, last: reader.u64()? }))?;
        let ordered = eras.is_sorted_by(|a, b| a.epoch.counter < b.epoch.counter && a.last <= b.last);
        (ordered && eras.last()?.last < Sequence::MAX / 2).then_some(Self(eras))
    }
}

impl Trail {
    /// `history` is from the member's newest readable root, if it has one.
    pub fn new(history: Option<&History>, files: &[FileName]) -> Self {
        let mut trail = Self::default();
        let mut before = 0;
        for &era in history.iter().flat_map(|history| &history.0) {
            if era.last > before {
                trail.work.push(era);
            }
            (before, trail.newest_counter) = (era.last, era.epoch.counter);
        }
        for &name in files {
            let (epoch, last) = match name {
                FileName::Journal { epoch, first, .. } => (epoch, first),
                // Without a root to say what an epoch did, any data that it left counts as work.
                FileName::Shard { epoch, .. } | FileName::Pages { epoch, .. } if history.is_none() => {
                    (epoch, 0)
                }
                _ => continue,
            };
            if trail.work.last() != Some(&Era { epoch, last }) {
                trail.work.push(Era { epoch, last });
            }
            trail.newest_counter = trail.newest_counter.max(epoch.counter);
        }
        trail
    }

    /// Adds a frame that was read in the member's journal. A file's name tells only of its first.
    pub fn note_frame(&mut self, epoch: Epoch, frame: Sequence) {
        self.work.push(Era { epoch, last: frame });
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::FileNumber;

    fn epoch(counter: u32, id: u64) -> Epoch {
        Epoch { counter, id }
    }

    /// Epoch 1 wrote ten frames, then `second` began.
    fn history(second: Epoch) -> History {
        let mut history = History::new(epoch(1, 1));
        history.begin(second, 10);
        history
    }

    fn journal(epoch: Epoch, first: Sequence) -> FileName {
        FileName::Journal { epoch, first, number: FileNumber(0) }
    }

    #[test]
    fn frames_belong_to_one_epoch() {
        let ours = history(epoch(2, 2));
        assert_eq!([10, 11].map(|frame| ours.owner(frame)), [epoch(1, 1), epoch(2, 2)]);
    }

    #[test]
    fn an_unfinished_commit_or_an_idle_mount_is_no_divergence() {
        let ours = history(epoch(2, 2));
        let old = History::new(epoch(1, 1));
        assert!(!ours.has_diverged_from(&Trail::new(Some(&old), &[journal(epoch(1, 1), 11)])));
        assert!(!ours.has_diverged_from(&Trail::new(Some(&history(epoch(2, 7))), &[])));
    }

    #[test]
    fn acknowledged_work_elsewhere_is_divergence() {
        let ours = history(epoch(2, 2));
        let old = History::new(epoch(1, 1));
        assert!(ours.has_diverged_from(&Trail::new(Some(&old), &[journal(epoch(1, 1), 12)])));
        let mut theirs = history(epoch(2, 7));
        assert!(ours.has_diverged_from(&Trail::new(Some(&theirs), &[journal(epoch(2, 7), 11)])));
        theirs.advance_to(11);
        assert!(ours.has_diverged_from(&Trail::new(Some(&theirs), &[])));
    }

    #[test]
    fn a_member_older_than_memory_is_not_trusted() {
        let mut ours = history(epoch(2, 2));
        let old = ours.clone();
        (3..MAX_ERAS as u32 + 3).for_each(|counter| ours.begin(epoch(counter, 0), 10));
        assert!(ours.has_diverged_from(&Trail::new(Some(&old), &[])));
        assert!(!ours.has_diverged_from(&Trail::new(Some(&ours), &[])));
    }
}
