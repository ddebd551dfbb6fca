//! Buckets: the subdirectories that keep a member's older shards out of its top directory.
//!
//! A shard is *loose* at the top, or *filed* in a bucket. A bucket is made only once the member has all its shards
//! in that range, and no segment joins the range later. So a bucket's name stands for those shards in a listing, and
//! a mount need not look inside.

use std::fmt;
use std::ops::RangeInclusive;

use super::{FileName, SegmentId};

/// The directory that holds a member's buckets.
pub const BUCKETS_DIR: &str = "shards";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Bucket {
    pub first: SegmentId,
    pub last: SegmentId,
}

impl Bucket {
    /// `entry` is a name in [`BUCKETS_DIR`].
    pub fn parse(entry: &str) -> Option<Self> {
        let (first, last) = entry.split_once('-')?;
        let (first, last) = (u64::from_str_radix(first, 16).ok()?, u64::from_str_radix(last, 16).ok()?);
        (first <= last && format!("{first:x}-{last:x}") == entry)
            .then_some(Self { first: SegmentId(first), last: SegmentId(last) })
    }

    /// Those in a sorted listing.
    pub fn all_in(files: &[FileName]) -> impl Iterator<Item = Self> {
        let start = files.partition_point(|name| *name < FileName::Bucket(Self::LEAST));
        files[start..]
            .iter()
            .map_while(|name| if let FileName::Bucket(bucket) = name { Some(*bucket) } else { None })
    }

    const LEAST: Self = Self { first: SegmentId(0), last: SegmentId(0) };

    pub fn segments(self) -> RangeInclusive<SegmentId> {
        self.first..=self.last
    }

    /// Whether the file could be in this bucket.
    pub fn covers(self, name: FileName) -> bool {
        name.fileable_segment().is_some_and(|id| self.segments().contains(&id))
    }

    /// Relative to the member.
    pub fn path_of(self, name: FileName) -> String {
        format!("{self}/{name}")
    }
}

/// Its path, relative to the member.
impl fmt::Display for Bucket {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{BUCKETS_DIR}/{:x}-{:x}", self.first.0, self.last.0)
    }
}

/// Whether a member's sorted listing shows one of its own live files, by name or by bucket.
pub fn is_listed(files: &[FileName], name: FileName) -> bool {
    files.binary_search(&name).is_ok() || Bucket::all_in(files).any(|bucket| bucket.covers(name))
}

/// [`is_listed`] for millions of shards, which must be asked about in the order of their segments.
pub fn shard_finder(files: &[FileName]) -> impl FnMut(SegmentId, FileName) -> bool {
    let with_id = |&name: &FileName| Some((name.segment()?, name));
    let mut loose: Vec<_> = files.iter().filter_map(with_id).collect();
    loose.sort_unstable();
    let (mut buckets, mut covered_to, mut next) = (Bucket::all_in(files).peekable(), None, 0);
    move |id, name| {
        while let Some(bucket) = buckets.next_if(|bucket| bucket.first <= id) {
            covered_to = covered_to.max(Some(bucket.last));
        }
        next += loose[next..].iter().take_while(|(other, _)| *other < id).count();
        covered_to >= Some(id) && name.fileable_segment().is_some()
            || loose[next..].iter().take_while(|(other, _)| *other == id).any(|(_, other)| *other == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Epoch;

    #[test]
    fn both_ways_of_reading_a_listing_agree() {
        let rng = &mut fastrand::Rng::with_seed(1);
        let id = |serial: u64| SegmentId(1 << 32 | serial);
        let shard = |counter, serial, shard| FileName::Shard {
            epoch: Epoch { counter, id: 7 },
            segment: id(serial),
            shard,
        };
        for _ in 0..100 {
            let mut files = vec![FileName::Label, FileName::Temporary(1, None)];
            files.extend((0..30).map(|_| shard(rng.u32(1..3), rng.u64(..60), rng.u8(..2))));
            for _ in 0..rng.usize(..4) {
                let first = rng.u64(..60);
                files.push(FileName::Bucket(Bucket { first: id(first), last: id(first + rng.u64(..20)) }));
            }
            files.sort_unstable();
            let mut finds = shard_finder(&files);
            for serial in 0..90 {
                let name = shard(rng.u32(1..3), serial, 0);
                assert_eq!(finds(id(serial), name), is_listed(&files, name), "{name} in {files:?}");
            }
        }
    }

    #[test]
    fn a_bucket_does_not_stand_for_a_shard_that_a_later_mount_sealed() {
        let (bucket, segment) = (Bucket::parse("100000000-1000007ff").unwrap(), SegmentId(1 << 32 | 5));
        let sealed_in = |counter| FileName::Shard { epoch: Epoch { counter, id: 7 }, segment, shard: 0 };
        assert!(bucket.covers(sealed_in(1)) && !bucket.covers(sealed_in(2)));
        assert_eq!(["2-1", "01-2", "1", "1-2-3", "+1-2"].map(Bucket::parse), [None; 5]);
    }
}
