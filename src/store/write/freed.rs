//! The segments that commits have freed, kept until the layers above have forgotten them too.

use crate::format::SegmentId;

const MAX_LISTED_SEGMENTS: usize = 1 << 16;

#[derive(Default)]
pub struct Freed {
    pub segments: Vec<SegmentId>,
    /// More were freed than are listed.
    pub has_overflowed: bool,
}

impl Freed {
    pub(super) fn add(&mut self, id: SegmentId) {
        if self.segments.len() < MAX_LISTED_SEGMENTS {
            self.segments.push(id);
        } else {
            self.has_overflowed = true;
        }
    }
}
