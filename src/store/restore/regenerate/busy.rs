//! The items that are being regenerated. One thread at a time has each, so that an incomplete file cannot land on
//! top of a whole one that was made meanwhile.

use std::collections::BTreeSet;

use parking_lot::{Condvar, Mutex};

use crate::store::catalog::Item;

#[derive(Default)]
pub struct Busy {
    items: Mutex<BTreeSet<Item>>,
    ended: Condvar,
}

/// Held from the first read of an item to the last write.
pub struct Turn<'a>(&'a Busy, Item);

impl Busy {
    pub fn take_turn(&self, item: Item) -> Turn<'_> {
        self.ended.wait_while(&mut self.items.lock(), |items| !items.insert(item));
        Turn(self, item)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.items.lock().remove(&self.1);
        self.0.ended.notify_all();
    }
}
