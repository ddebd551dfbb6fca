//! Proof that runs reached what they are meant to.

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub crash_states: u64,
    /// Crashes that undid something.
    pub rolled_back: u64,
    pub decoded_bytes: u64,
    pub cleaned_segments: u64,
    pub defragmented_bytes: u64,
    /// Segments that streams had open beside the first.
    pub extra_lanes: u64,
    /// Crash states in which some change was no longer owed.
    pub beyond_parity: u64,
    /// Mounts that were refused because the members held a whole, older state.
    pub older_states: u64,
    /// Mounts that went on with a job that had done something.
    pub resumed_scrubs: u64,
    pub resumed_replacements: u64,
    pub resumed_changes: u64,
    /// Of shards that moved between members.
    pub moved_bytes: u64,
    /// Those that came to an end.
    pub removals: u64,
    pub reshapes: u64,
    /// Crashes that left labels of both format versions.
    pub half_converted: u64,
}

impl std::ops::AddAssign for Tally {
    fn add_assign(&mut self, other: Tally) {
        self.crash_states += other.crash_states;
        self.rolled_back += other.rolled_back;
        self.decoded_bytes += other.decoded_bytes;
        self.cleaned_segments += other.cleaned_segments;
        self.defragmented_bytes += other.defragmented_bytes;
        self.extra_lanes += other.extra_lanes;
        self.beyond_parity += other.beyond_parity;
        self.older_states += other.older_states;
        self.resumed_scrubs += other.resumed_scrubs;
        self.resumed_replacements += other.resumed_replacements;
        self.resumed_changes += other.resumed_changes;
        self.moved_bytes += other.moved_bytes;
        self.removals += other.removals;
        self.reshapes += other.reshapes;
        self.half_converted += other.half_converted;
    }
}
