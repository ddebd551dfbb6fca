//! Choosing the size of a pool's segments.

use hadafs::code::{CELL_BYTES, Code, MIN_CELL_BYTES};

use crate::error::{Refusal, Result};
use crate::format::{Geometry, MAX_SEGMENT_BYTES};

/// Longer rows gain nothing more: a hard disk reads this much in well under the time of a seek.
const MAX_DEFAULT_ROW_BYTES: usize = 256 << 10;
/// But each shard costs two syncs, so a code with few rows gets longer ones, to reach this.
const DEFAULT_SHARD_BYTES: usize = 8 << 20;
const DEFAULT_SEGMENT_BYTES: usize = 64 << 20;
/// A member should have room for this many shards, so that the cleaner's reserve is a small part of it.
const MIN_SHARDS_PER_MEMBER: u64 = 100;

/// The geometry of a full segment: of `segment_bytes` rounded down to whole rows, or else one that suits the smallest
/// member.
pub fn choose_geometry(code: &Code, segment_bytes: Option<u64>, member_bytes: u64) -> Result<Geometry> {
    let Some(segment_bytes) = segment_bytes else { return Ok(default_geometry(code, member_bytes)) };
    let least_bytes = Geometry::new(code, MIN_CELL_BYTES).capacity_bytes() as u64;
    if !(least_bytes..=MAX_SEGMENT_BYTES).contains(&segment_bytes) {
        let (data_shards, parity_shards) = (code.data_shards(), code.parity_shards());
        return Err(Refusal::SegmentSize { data_shards, parity_shards, least_bytes }.into());
    }
    let row_bytes = segment_bytes as usize / (code.data_shards() * code.rows());
    let unit = if row_bytes >= CELL_BYTES { CELL_BYTES } else { MIN_CELL_BYTES };
    Ok(Geometry::new(code, row_bytes - row_bytes % unit))
}

fn default_geometry(code: &Code, member_bytes: u64) -> Geometry {
    let for_memory = DEFAULT_SEGMENT_BYTES / (code.data_shards() * code.rows());
    let for_member =
        (member_bytes / MIN_SHARDS_PER_MEMBER / code.rows() as u64).min(usize::MAX as u64) as usize;
    let most_bytes = MAX_DEFAULT_ROW_BYTES.max(DEFAULT_SHARD_BYTES / code.rows());
    let row_bytes = for_memory.min(for_member).clamp(CELL_BYTES, most_bytes);
    Geometry::new(code, row_bytes - row_bytes % CELL_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn default_segments_suit_the_shape_and_the_members() {
        let row_kib =
            |k, member_bytes| default_geometry(&Code::new(k, 2).unwrap(), member_bytes).row_bytes >> 10;
        assert_eq!([2, 4, 6, 10].map(|k| row_kib(k, 1 << 40)), [1024, 256, 84, 4]);
        assert_eq!([row_kib(4, 256 << 20), row_kib(4, 0)], [80, 4]);
    }
}
