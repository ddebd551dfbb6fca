//! Which segments are worth cleaning.
//!
//! Every choice either shrinks the space that segments take or lessens their number, padding included. So
//! a pool that nobody changes soon has nothing left to choose.

use crate::store::{GAIN_STEPS, Need, Order, SegmentUsage, Store, Totals};

/// How urgently space is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// Users are busy: clean only what is cheap, and only if much is dead.
    Busy,
    /// There is time to get close to the ideal size.
    Quiet,
    /// A job is waiting, which is no reason to move bytes while members are away.
    Eager,
    /// A writer is waiting.
    Starved,
}

impl Pace {
    fn is_awaited(self) -> bool {
        matches!(self, Pace::Eager | Pace::Starved)
    }

    pub fn need(self) -> Need {
        if self == Pace::Starved { Need::Forced } else { Need::Routine }
    }
}

/// A segment is never cleaned to gain a smaller fraction of it.
const LEAST_GAIN: f64 = 1.0 / GAIN_STEPS as f64;
/// One round moves up to this many segments' worth, which bounds a waiting writer's delay.
const ROUND_SEGMENTS: u64 = 2;
/// Short segments are merged once there are this many.
const MERGED_AT_LEAST: usize = 4;

/// A segment, and what rewriting it would give back.
struct Candidate {
    usage: SegmentUsage,
    gain_bytes: u64,
}

impl Candidate {
    fn new(usage: SegmentUsage, store: &Store, pace: Pace) -> Candidate {
        // A new segment is padded to whole rows. That is negligible in the large rounds of a waiting writer, but
        // in other rounds it can cancel the gain.
        let gain_bytes = if pace.is_awaited() { usage.dead_bytes() } else { store.mover().gain_bytes(usage) };
        Candidate { usage, gain_bytes }
    }

    fn gain(&self) -> f64 {
        self.gain_bytes as f64 / f64::from(self.usage.capacity_bytes.max(1))
    }
}

/// The space that a writer can get by waiting for the cleaner.
pub fn reclaimable_bytes(store: &Store) -> u64 {
    store.mover().movable_totals(Need::Forced).cleanable_bytes
}

/// The segments to empty in one round, among those that `is_untried`.
pub fn choose(store: &Store, pace: Pace, is_untried: impl Fn(&SegmentUsage) -> bool) -> Vec<SegmentUsage> {
    let Totals { live_bytes, gain_bytes: dead_bytes, .. } = store.mover().movable_totals(pace.need());
    let room_bytes = store.space().cleaner_bytes.min(ROUND_SEGMENTS * store.segment_bytes());
    if room_bytes == 0 || pace == Pace::Busy && dead_bytes <= live_bytes {
        return Vec::new();
    }
    let find = |order| {
        let fits = |segment: &SegmentUsage| u64::from(segment.live_bytes) <= room_bytes;
        store.mover().movable_segments(pace.need(), order, 2 * room_bytes, |segment| {
            fits(segment) && is_untried(segment)
        })
    };
    let segments = find(if pace.is_awaited() { Order::MostDead } else { Order::MostGain });
    let mut candidates: Vec<_> =
        segments.into_iter().map(|usage| Candidate::new(usage, store, pace)).collect();
    // A tiny segment may be mostly padding. If that set the standard, it alone would be rewritten, for nothing.
    let padded_gain = |candidate: &Candidate| Candidate::new(candidate.usage, store, Pace::Quiet).gain();
    let near_best_gain = 0.75 * candidates.iter().map(padded_gain).fold(0.0, f64::max);
    let least_gain = match pace {
        Pace::Busy => 0.75,
        Pace::Quiet if dead_bytes > live_bytes / 10 => near_best_gain.max(1.0 / 16.0),
        Pace::Quiet => 0.5,
        Pace::Eager | Pace::Starved => near_best_gain.max(LEAST_GAIN),
    };
    candidates.retain(|candidate| candidate.gain() >= least_gain);
    if candidates.is_empty() && pace == Pace::Quiet {
        return choose_short(find(Order::Shortest), room_bytes);
    }
    candidates.sort_by(|a, b| b.gain().total_cmp(&a.gain()));
    fit(candidates.iter().map(|candidate| candidate.usage).collect(), room_bytes)
}

/// Chooses short segments to merge. Each is rewritten only into one at least twice its size, which bounds how
/// often a byte moves.
fn choose_short(mut segments: Vec<SegmentUsage>, room_bytes: u64) -> Vec<SegmentUsage> {
    segments.sort_by_key(|segment| segment.live_bytes);
    let mut short = fit(segments, room_bytes);
    let mut total_bytes: u64 = short.iter().map(|segment| u64::from(segment.live_bytes)).sum();
    while let Some(largest) = short.pop_if(|largest| 2 * u64::from(largest.live_bytes) > total_bytes) {
        total_bytes -= u64::from(largest.live_bytes);
    }
    if short.len() < MERGED_AT_LEAST { Vec::new() } else { short }
}

/// Keeps, from the front, those whose live bytes fit together.
fn fit(mut segments: Vec<SegmentUsage>, mut room_bytes: u64) -> Vec<SegmentUsage> {
    segments.retain(|segment| {
        room_bytes.checked_sub(segment.live_bytes.into()).map(|left| room_bytes = left).is_some()
    });
    segments
}
