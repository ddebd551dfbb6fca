//! Sparing a stream of small changes from repeating a costly check that has just passed with room to spare.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Options;

/// No more than a few megabytes can be written in this time.
const TERM: Duration = Duration::from_millis(1);

pub struct Lease {
    /// `None` in a pool without threads, which must not depend on the time.
    origin: Option<Instant>,
    ends_at_nanos: AtomicU64,
}

impl Lease {
    pub fn new(options: &Options) -> Self {
        Self { origin: options.background.then(Instant::now), ends_at_nanos: AtomicU64::new(0) }
    }

    pub fn is_valid(&self) -> bool {
        self.origin
            .is_some_and(|origin| (origin.elapsed().as_nanos() as u64) < self.ends_at_nanos.load(Relaxed))
    }

    pub fn renew(&self) {
        self.origin
            .inspect(|origin| self.ends_at_nanos.store((origin.elapsed() + TERM).as_nanos() as u64, Relaxed));
    }
}
