//! Filing a member's older shards in buckets, so that its top directory stays short enough to list at a mount.
//!
//! A new bucket stands for every shard in its range. So it is made only when the member has them all, and no
//! segment there is still to be sealed. Spares stay loose, where a listing finds them.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::format::{Bucket, BySlot, FileName, SegmentId};
use crate::member::{self, Directory, Member, Session};
use crate::pool::Pool;
use crate::store::catalog::{Catalog, Contents};
use crate::text::printable;

/// The newest shards are the likeliest to be deleted, so this share of a bucket's worth stays loose.
const NEWEST_SHARE: usize = 4;
const RETRY_PAUSE: Duration = Duration::from_secs(60);

/// Why a member need not be looked at.
#[derive(Clone, Copy, PartialEq)]
enum Rest {
    /// There was nothing to file after this many changes to its names and to the pool, with this many buckets unchecked.
    Unchanged(Session, u64, u64, usize),
    /// Its filesystem refused.
    Until(Instant),
}

pub struct Filer {
    pool: Arc<Pool>,
    catalog: Arc<Catalog>,
    rests: Mutex<BySlot<Option<Rest>>>,
}

impl Filer {
    pub fn new(pool: &Arc<Pool>, catalog: &Arc<Catalog>) -> Self {
        Self { pool: pool.clone(), catalog: catalog.clone(), rests: Mutex::default() }
    }

    /// Fills one bucket on each member that is due. They take turns, so that a filesystem whose renames are not
    /// atomic can lose only one shard of a segment to a power cut. Returns whether anything was moved.
    pub fn step(self: &Arc<Self>) -> bool {
        self.pool.members.online().iter().filter(|member| self.file_on(member)).count() > 0
    }

    /// Fills one bucket, if any is due, on a member or a successor. Returns whether anything was moved.
    pub fn file_on(self: &Arc<Self>, member: &Arc<Member>) -> bool {
        let Ok(directory) = member.directory() else { return false };
        let unchecked = self.catalog.read(|contents| contents.unchecked.of(member.slot).len());
        let unchanged = Rest::Unchanged(
            member.session(),
            directory.change_count(),
            self.catalog.change_count(),
            unchecked,
        );
        let is_resting = match self.rests.lock()[member.slot] {
            Some(Rest::Until(end)) => Instant::now() < end,
            rest => rest == Some(unchanged),
        };
        if is_resting || member.is_full() || !self.pool.quorum.may_write() {
            return false;
        }
        let (filer, target) = (self.clone(), member.clone());
        let file = move || {
            target.operate(|directory| match filer.fill_a_bucket(&target, directory) {
                Err(error) if is_obstacle(&error) => Ok(Err(error)),
                filled => filled.map(Ok),
            })
        };
        let rest = match member::ask(&member.queue, file) {
            Ok((Ok(true), _)) => return true,
            Ok((Ok(false), _)) => unchanged,
            Ok((Err(error), _)) => {
                log::warn!("{}: shards stay in its top directory for now: {error}", printable(member.name()));
                Rest::Until(Instant::now() + RETRY_PAUSE)
            }
            Err(error) => {
                log::debug!("member {} is offline, and its shards were not filed: {error}", member.slot.0);
                return false;
            }
        };
        self.rests.lock()[member.slot] = Some(rest);
        false
    }

    fn fill_a_bucket(&self, member: &Member, directory: &Directory) -> io::Result<bool> {
        let (files, bucket_shards) = (directory.known_files(), self.pool.options.bucket_shards);
        let mut loose: Vec<_> = files.iter().filter_map(FileName::fileable_segment).collect();
        loose.sort_unstable();
        loose.dedup();
        let buckets: Vec<_> = Bucket::all_in(&files).collect();
        let has_loose = |bucket: &&Bucket| {
            loose.get(loose.partition_point(|&id| id < bucket.first)).is_some_and(|&id| id <= bucket.last)
        };
        let existing = buckets
            .iter()
            .filter(has_loose)
            .filter(|&&bucket| directory.is_watched(bucket))
            .map(|&bucket| (bucket, false));
        let new = new_buckets(&loose, &buckets, bucket_shards).into_iter().map(|bucket| (bucket, true));
        for (bucket, is_new) in existing.chain(new) {
            let shards =
                self.catalog.read(|contents| self.shards_to_file(contents, member, &files, bucket, is_new));
            if !shards.is_empty() && directory.file(bucket, &shards)? > 0 {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The member's own live shards, among its loose `files`, that may go in a bucket now.
    fn shards_to_file(
        &self,
        contents: &Contents,
        member: &Member,
        files: &[FileName],
        bucket: Bucket,
        is_new: bool,
    ) -> Vec<FileName> {
        // The catalog does not describe a successor.
        let is_successor = !self.pool.members.is_current(member);
        let is_loose = |&(name, is_held): &(FileName, bool)| {
            (is_held || is_successor) && files.binary_search(&name).is_ok()
        };
        let (loose, others): (Vec<_>, Vec<_>) = contents.shards_for(member.slot, bucket).partition(is_loose);
        if is_new && (!others.is_empty() || contents.usage.has_unfinished(bucket.segments())) {
            return Vec::new();
        }
        loose.into_iter().map(|(name, _)| name).collect()
    }
}

/// The ranges, oldest first, that would each take `bucket_shards` of the `loose` segments and overlap none of the
/// `buckets`. A range that ends at a bucket may take fewer. Both lists are in order.
fn new_buckets(loose: &[SegmentId], buckets: &[Bucket], bucket_shards: usize) -> Vec<Bucket> {
    let kept = bucket_shards.div_ceil(NEWEST_SHARE);
    if loose.len() < bucket_shards + kept {
        return Vec::new();
    }
    let (mut rest, mut covered_to, mut ranges) = (&loose[..loose.len() - kept], None, Vec::new());
    for next in buckets.iter().map(Some).chain([None]) {
        rest = &rest[rest.partition_point(|&id| Some(id) <= covered_to)..];
        let gap = &rest[..rest.partition_point(|&id| next.is_none_or(|next| id < next.first))];
        let runs = gap.chunks(bucket_shards).filter(|run| run.len() == bucket_shards || next.is_some());
        ranges.extend(runs.map(|run| Bucket { first: run[0], last: run[run.len() - 1] }));
        covered_to = covered_to.max(next.map(|next| next.last));
    }
    ranges
}

/// Whether the member is sound although it gave this error. Loose shards are as safe as filed ones.
fn is_obstacle(error: &io::Error) -> bool {
    use ErrorKind::*;
    member::is_full(error)
        || matches!(
            error.kind(),
            CrossesDevices
                | TooManyLinks
                | ResourceBusy
                | NotADirectory
                | AlreadyExists
                | PermissionDenied
                | Unsupported
        )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn new_buckets_fill_the_gaps_and_leave_the_newest_loose() {
        let bucket = |(first, last)| Bucket { first: SegmentId(first), last: SegmentId(last) };
        let ranges = |loose: &[u64], buckets: &[(u64, u64)]| {
            let loose: Vec<_> = loose.iter().copied().map(SegmentId).collect();
            new_buckets(&loose, &Vec::from_iter(buckets.iter().copied().map(bucket)), 3)
        };
        assert_eq!(ranges(&[1, 2, 3], &[]), []);
        assert_eq!(ranges(&[1, 2, 5, 6, 7, 9], &[]), [bucket((1, 5))]);
        assert_eq!(
            ranges(&[1, 12, 25, 31, 32, 33, 34], &[(10, 30), (15, 20)]),
            [(1, 1), (31, 33)].map(bucket)
        );
    }
}
