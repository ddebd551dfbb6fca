//! Emptying old page files, by having a checkpoint write their live pages anew.
//!
//! - A checkpoint moves no more than its *allowance*, which grows with its own changes. So a small change costs
//!   little in a pool of any size. A file that is left half emptied is sparser, and the next checkpoint goes on.
//! - The allowance outruns the garbage that the changes make, since a sparse file gives back half of what it takes
//!   to move its pages, or more.

use std::collections::BTreeMap;

use crate::format::{FileNumber, PageFile, PageRef};

type PageFiles = BTreeMap<FileNumber, PageFile>;

/// Less garbage than this is not worth a rewrite.
const MIN_GARBAGE_BYTES: u64 = 128 << 10;
const MIN_ALLOWANCE_BYTES: u64 = 192 << 10;
const MAX_ALLOWANCE_BYTES: u64 = 64 << 20;
/// Twice the leaf that a changed key may turn into garbage.
const ALLOWANCE_BYTES_PER_KEY: u64 = 16 << 10;
/// Up to this many keys are a small change, which earns no second checkpoint.
const SMALL_CHANGE_KEYS: u64 = 32;
const MAX_SMALL_FILE_BYTES: u64 = 512 << 10;
const MAX_SMALL_FILES: usize = 16;
/// The pages above the leaves are about this share of the index. A search for old pages may read them all.
const SEARCHED_SHARE: u64 = 256;

/// The files that one checkpoint is emptying.
pub(super) struct Emptying {
    /// Each with the live bytes that are still in it.
    files: BTreeMap<FileNumber, u32>,
    allowance_bytes: u64,
}

impl Emptying {
    /// Every file, whatever that costs.
    pub fn all(files: &PageFiles) -> Self {
        let files = files.iter().map(|(&number, file)| (number, file.live_bytes)).collect();
        Self { files, allowance_bytes: u64::MAX }
    }

    /// For a checkpoint of this many changed keys: the small files, once there are many, and the sparsest, once
    /// there is much garbage.
    pub fn choose(files: &PageFiles, changed_keys: u64) -> Self {
        let allowance_bytes =
            (MIN_ALLOWANCE_BYTES + changed_keys * ALLOWANCE_BYTES_PER_KEY).min(MAX_ALLOWANCE_BYTES);
        let mut emptying = Self { files: BTreeMap::new(), allowance_bytes };
        emptying.add_small(files);
        emptying.add_sparse(files);
        emptying
    }

    /// Whether a checkpoint of this many keys, which left `files`, should be followed by one that only moves pages.
    pub fn deserves_follow_up(files: &PageFiles, changed_keys: u64) -> bool {
        changed_keys > SMALL_CHANGE_KEYS && !Self::choose(files, changed_keys).files.is_empty()
    }

    /// What is small depends on the allowance, so that files which are merged make one that is not.
    fn add_small(&mut self, files: &PageFiles) {
        let small_bytes = MAX_SMALL_FILE_BYTES.min(self.allowance_bytes / 4);
        let mut small: Vec<_> = files.iter().filter(|(_, file)| live_bytes(file) < small_bytes).collect();
        if small.len() <= MAX_SMALL_FILES {
            return;
        }
        small.sort_by_key(|(_, file)| file.live_bytes);
        // Their pages are scattered, so each may take a parent with it.
        let mut room_bytes = self.allowance_bytes / 2;
        for (&number, file) in small {
            let Some(left_bytes) = room_bytes.checked_sub(live_bytes(file)) else { break };
            room_bytes = left_bytes;
            self.files.insert(number, file.live_bytes);
        }
    }

    fn add_sparse(&mut self, files: &PageFiles) {
        let index_bytes: u64 = files.values().map(live_bytes).sum();
        let mut garbage: u64 = files.values().map(garbage_bytes).sum();
        // A checkpoint that would search more than it may move leaves the work to a larger one, while it can.
        let is_search_cheap = index_bytes / SEARCHED_SHARE <= self.allowance_bytes;
        if garbage <= MIN_GARBAGE_BYTES.max(if is_search_cheap { index_bytes / 2 } else { index_bytes }) {
            return;
        }
        let mut sparsest: Vec<_> = files.iter().collect();
        sparsest.sort_by_key(|(_, file)| (live_bytes(file) << 16) / u64::from(file.len_bytes.max(1)));
        let mut chosen_bytes = 0;
        for (&number, file) in sparsest {
            if garbage <= index_bytes / 4 || chosen_bytes >= self.allowance_bytes {
                break;
            }
            garbage -= garbage_bytes(file);
            chosen_bytes += live_bytes(file);
            self.files.insert(number, file.live_bytes);
        }
    }

    pub fn should_move(&self, page: PageRef) -> bool {
        self.allowance_bytes > 0 && self.files.contains_key(&page.file)
    }

    /// Whether this page, or any that was written before it, should move. File numbers only ever rise.
    pub fn should_move_any_up_to(&self, page: PageRef) -> bool {
        self.allowance_bytes > 0 && self.files.range(..=page.file).next().is_some()
    }

    /// Charges the allowance for a page that is rewritten although nothing in it has changed.
    pub fn note_moved(&mut self, page: PageRef) {
        self.allowance_bytes = self.allowance_bytes.saturating_sub(page.len_bytes() as u64);
    }

    /// Lets the search end once the last page of the files has been found.
    pub fn note_freed(&mut self, page: PageRef) {
        let Some(left_bytes) = self.files.get_mut(&page.file) else { return };
        *left_bytes = left_bytes.saturating_sub(page.len_bytes() as u32);
        if *left_bytes == 0 {
            self.files.remove(&page.file);
        }
    }
}

fn live_bytes(file: &PageFile) -> u64 {
    file.live_bytes.into()
}

fn garbage_bytes(file: &PageFile) -> u64 {
    (file.len_bytes - file.live_bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Epoch;

    /// `count` files of 8 MiB, with this much live in each.
    fn files(count: u64, live_bytes: u32) -> PageFiles {
        let file = PageFile { epoch: Epoch { counter: 1, id: 1 }, len_bytes: 8 << 20, live_bytes };
        (0..count).map(|number| (FileNumber(number), file)).collect()
    }

    #[test]
    fn a_small_change_searches_a_large_index_only_once_half_of_it_is_garbage() {
        let chosen = |live_bytes, keys| Emptying::choose(&files(300, live_bytes), keys).files.len();
        assert_eq!([chosen(6 << 20, 1), chosen(5 << 20, 1), chosen(3 << 20, 1)], [0, 0, 1]);
        assert_eq!([chosen(6 << 20, 100_000), chosen(5 << 20, 100_000)], [0, 13]);
    }

    #[test]
    fn only_a_large_change_is_followed_up() {
        assert!(!Emptying::deserves_follow_up(&files(300, 1 << 20), 5));
        assert!(Emptying::deserves_follow_up(&files(300, 1 << 20), 5000));
        assert!(!Emptying::deserves_follow_up(&files(300, 8 << 20), 5000));
    }
}
