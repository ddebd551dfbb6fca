//! The names that a member should have: those of its last listing, with our own changes since.
//!
//! Filed shards are not among them, and so they are few. Nor are temporaries. Nothing here touches a file.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use crate::format::{Bucket, FileName};

pub struct Names(Mutex<Inner>);

struct Inner {
    files: BTreeSet<FileName>,
    /// Those among the files. They overlap only if copies of a member were merged.
    buckets: Vec<Bucket>,
    /// While a listing is made, the names that it may or may not show.
    changed_meanwhile: Option<BTreeSet<FileName>>,
    changes: u64,
}

fn is_tracked(name: &FileName) -> bool {
    !matches!(name, FileName::Temporary(..))
}

impl Names {
    pub fn new(files: &[FileName]) -> Self {
        Self(Mutex::new(Inner {
            files: files.iter().copied().filter(is_tracked).collect(),
            buckets: Bucket::all_in(files).collect(),
            changed_meanwhile: None,
            changes: 0,
        }))
    }

    pub fn add(&self, name: FileName) {
        self.set(name, true);
    }

    pub fn remove(&self, name: FileName) {
        self.set(name, false);
    }

    fn set(&self, name: FileName, is_there: bool) {
        if !is_tracked(&name) {
            return;
        }
        let mut inner = self.0.lock();
        _ = if is_there { inner.files.insert(name) } else { inner.files.remove(&name) };
        if let FileName::Bucket(bucket) = name {
            inner.buckets.retain(|other| *other != bucket);
            inner.buckets.extend(is_there.then_some(bucket));
        }
        inner.changed_meanwhile.iter_mut().for_each(|changed| _ = changed.insert(name));
        inner.changes += 1;
    }

    pub fn has(&self, name: FileName) -> bool {
        self.0.lock().files.contains(&name)
    }

    /// In order.
    pub fn all(&self) -> Vec<FileName> {
        self.0.lock().files.iter().copied().collect()
    }

    /// Rises with each change.
    pub fn change_count(&self) -> u64 {
        self.0.lock().changes
    }

    /// The buckets that a file could be in.
    pub fn buckets_for(&self, name: FileName) -> Vec<Bucket> {
        let Some(id) = name.fileable_segment() else { return Vec::new() };
        self.0.lock().buckets.iter().copied().filter(|bucket| bucket.segments().contains(&id)).collect()
    }

    /// Call it before a listing during which names may change, and [`Self::end_listing`] after it.
    pub fn begin_listing(&self) {
        self.0.lock().changed_meanwhile = Some(BTreeSet::new());
    }

    /// Returns the names that have changed since the listing began.
    pub fn end_listing(&self) -> BTreeSet<FileName> {
        self.0.lock().changed_meanwhile.take().unwrap_or_default()
    }

    /// Whether a sorted listing shows these names and no others, the `ignored` ones aside.
    pub fn are_in(&self, files: &[FileName], ignored: &BTreeSet<FileName>) -> bool {
        let counts = |name: &&FileName| is_tracked(name) && !ignored.contains(name);
        self.0.lock().files.iter().filter(counts).eq(files.iter().filter(counts))
    }
}
