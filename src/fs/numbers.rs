//! Inode numbers.
//!
//! A number is handed out only once the index durably says that it is taken. So none comes back after a
//! crash, not even that of a file which the crash undid, and an NFS client's old handle names no new file.

use std::ops::Range;

use super::edit::Edit;
use super::error::corrupt;
use super::{Fs, Ino, key, record};
use crate::store;

/// Each reservation costs a commit, and a crash wastes what is left of one.
const RESERVED_AT_ONCE: u64 = 1 << 15;

/// The numbers that are reserved and unused.
#[derive(Default)]
pub struct Numbers(Range<u64>);

impl Fs {
    /// Hold no inode lock: this may commit.
    pub(super) fn new_ino(&self) -> store::Result<Ino> {
        let mut numbers = self.numbers.lock();
        if numbers.0.is_empty() {
            let first = match self.index.get(&key::INODE_LIMIT)? {
                Some(value) => {
                    record::decode_inode_limit(&value).ok_or_else(|| corrupt("the inode limit"))?
                }
                None => Ino::ROOT.0 + 1,
            };
            self.apply(set_limit(first + RESERVED_AT_ONCE))?;
            self.store().commit()?;
            numbers.0 = first..first + RESERVED_AT_ONCE;
        }
        numbers.0.start += 1;
        Ok(Ino(numbers.0.start - 1))
    }

    /// Keeps numbers small over many mounts. For a pool that is closing.
    pub(super) fn return_unused_numbers(&self) {
        // Whoever holds the lock is waiting on the members, and closing must not.
        let unused = self.numbers.try_lock().map(|mut numbers| std::mem::take(&mut numbers.0));
        // Numbers are cheap: they must not be what makes the last commit fail.
        let unused = unused.filter(|unused| !unused.is_empty() && self.has_spare_room());
        let transaction = self.store().transaction();
        if let Some(unused) = unused {
            self.finish(transaction, set_limit(unused.start));
        }
    }
}

fn set_limit(limit: u64) -> Edit {
    let mut edit = Edit::default();
    edit.changes.put(&key::INODE_LIMIT, &record::encode_inode_limit(limit));
    edit
}
