//! What may be garbage on one member. It holds for one session, since the next may be in another directory.
//!
//! The lists are bounded. A name that does not fit, or cannot be deleted yet, is found again by a listing.

use std::collections::BTreeSet;
use std::sync::Arc;

use parking_lot::Mutex;

use super::proof::Proposal;
use crate::format::{Bucket, FileName};
use crate::member::{Member, Session};

const MAX_PROPOSED_FILES: usize = 16 << 10;
/// Short jobs keep a long run of deletions from looking like a hang.
const DELETIONS_PER_JOB: usize = 16;

pub struct Garbage {
    pub member: Arc<Member>,
    pub session: Session,
    /// Held while files are deleted.
    pub deleting: Mutex<()>,
    lists: Mutex<Lists>,
}

#[derive(Default)]
struct Lists {
    proposed: Vec<Proposal>,
    /// Shards that were proposed, and kept for the member's older state.
    kept: Vec<FileName>,
    /// There may be garbage at the top that is not proposed.
    needs_listing: bool,
    /// The last listing passed over shards that a member which is away may account for.
    has_orphans: bool,
    /// Buckets that may have garbage which is not proposed.
    buckets: BTreeSet<Bucket>,
    /// Buckets in which the walk found garbage, which may be older than this mount.
    with_leftovers: BTreeSet<Bucket>,
}

impl Garbage {
    pub fn new(member: &Arc<Member>, session: Session) -> Self {
        let lists = Mutex::new(Lists { needs_listing: true, ..Lists::default() });
        Self { member: member.clone(), session, deleting: Mutex::new(()), lists }
    }

    pub fn propose_freed(&self, names: Vec<FileName>) {
        self.propose(names.into_iter().map(|name| Proposal { name, was_found: false }));
    }

    pub fn propose(&self, proposals: impl IntoIterator<Item = Proposal>) {
        let mut lists = self.lists.lock();
        lists.proposed.extend(proposals);
        let len = lists.proposed.len().min(MAX_PROPOSED_FILES);
        let surplus = lists.proposed.split_off(len);
        lists.proposed.shrink_to(MAX_PROPOSED_FILES);
        drop(lists);
        // Those of one bucket come together, and looking a bucket up takes time.
        let mut last: Vec<Bucket> = Vec::new();
        for Proposal { name, .. } in surplus {
            if !last.iter().any(|bucket| bucket.covers(name)) {
                last = self.buckets_for(name);
                self.list_buckets_again(last.iter().copied());
                self.list_again();
            }
        }
    }

    pub fn proposals(&self) -> usize {
        self.lists.lock().proposed.len()
    }

    pub fn take_some(&self) -> Vec<Proposal> {
        let proposed = &mut self.lists.lock().proposed;
        let mut some = proposed.split_off(proposed.len().saturating_sub(DELETIONS_PER_JOB));
        some.reverse();
        some
    }

    pub fn keep(&self, name: FileName) {
        let mut lists = self.lists.lock();
        if lists.kept.len() < MAX_PROPOSED_FILES {
            return lists.kept.push(name);
        }
        drop(lists);
        self.find_again(name);
    }

    pub fn propose_kept(&self) {
        let kept = std::mem::take(&mut self.lists.lock().kept);
        self.propose_freed(kept);
    }

    pub fn find_again(&self, name: FileName) {
        self.list_buckets_again(self.buckets_for(name));
        self.list_again();
    }

    pub fn note_orphan(&self, name: FileName) {
        self.list_buckets_again(self.buckets_for(name));
        self.lists.lock().has_orphans = true;
    }

    pub fn list_again(&self) {
        self.lists.lock().needs_listing = true;
    }

    /// Whether the caller should list the top directory now.
    pub fn take_listing_due(&self, may_delete_orphans: impl FnOnce() -> bool) -> bool {
        let has_orphans = self.lists.lock().has_orphans;
        let wants_orphans = has_orphans && may_delete_orphans();
        let mut lists = self.lists.lock();
        let is_due = std::mem::take(&mut lists.needs_listing) || wants_orphans;
        lists.has_orphans &= !is_due;
        is_due
    }

    fn list_buckets_again(&self, buckets: impl IntoIterator<Item = Bucket>) {
        self.lists.lock().buckets.extend(buckets);
    }

    pub fn note_leftovers(&self, bucket: Bucket) {
        self.lists.lock().with_leftovers.insert(bucket);
        self.list_buckets_again([bucket]);
    }

    pub fn has_leftovers(&self, bucket: Bucket) -> bool {
        self.lists.lock().with_leftovers.contains(&bucket)
    }

    pub fn buckets_to_list(&self) -> Vec<Bucket> {
        self.lists.lock().buckets.iter().copied().collect()
    }

    /// Call it just before the listing.
    pub fn note_listed(&self, bucket: Bucket) {
        self.lists.lock().buckets.remove(&bucket);
    }

    fn buckets_for(&self, name: FileName) -> Vec<Bucket> {
        self.member.directory().map_or_else(|_| Vec::new(), |directory| directory.buckets_for(name))
    }
}
