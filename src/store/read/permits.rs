//! A limit on how many threads do something at once.

use parking_lot::{Condvar, Mutex};

pub(super) struct Permits {
    free: Mutex<usize>,
    returned: Condvar,
}

impl Permits {
    pub fn new(count: usize) -> Self {
        Self { free: Mutex::new(count), returned: Condvar::new() }
    }

    pub fn with_one<T>(&self, action: impl FnOnce() -> T) -> T {
        let mut free = self.free.lock();
        self.returned.wait_while(&mut free, |free| *free == 0);
        *free -= 1;
        drop(free);
        let outcome = action();
        *self.free.lock() += 1;
        self.returned.notify_one();
        outcome
    }
}
