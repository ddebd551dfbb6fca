//! A job: a long repair that goes an item at a time. It is paced, stops when the pool closes, and counts its
//! progress. Several threads may take steps of one job.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::Result;
use crate::pool::Lifecycle;
use crate::store::restore::Work;

/// While users are at work, a courteous job rests this many times as long as it ran.
const REST_FACTOR: u32 = 3;
const MAX_REST: Duration = Duration::from_secs(2);

/// Tells whether users were at work during a step, from a count that rises with their reads and changes.
#[derive(Clone)]
pub struct Courtesy(Arc<dyn Fn() -> u64 + Send + Sync>);

impl Courtesy {
    pub fn new(activity: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self(Arc::new(activity))
    }

    /// Runs one step, and says how long to rest so that users come first.
    pub fn giving_way<T>(&self, step: impl FnOnce() -> T) -> (T, Duration) {
        let (before, started) = (self.0(), Instant::now());
        let result = step();
        (
            result,
            if self.0() == before { Duration::ZERO } else { MAX_REST.min(started.elapsed() * REST_FACTOR) },
        )
    }
}

/// The default is as fast as the members go.
#[derive(Clone, Default)]
pub struct Pace {
    pub courtesy: Option<Courtesy>,
    pub rate: Option<Arc<Rate>>,
}

/// A limit on what some jobs read together.
pub struct Rate {
    bytes_per_second: u64,
    /// When the next step may begin.
    resume_at: Mutex<Option<Instant>>,
}

impl Rate {
    pub fn new(bytes_per_second: u64) -> Arc<Self> {
        Arc::new(Self { bytes_per_second: bytes_per_second.max(1), resume_at: Mutex::new(None) })
    }

    /// Returns how long to wait before reading `bytes` more. A negative count corrects an estimate.
    fn spend(&self, bytes: i64) -> Duration {
        let cost = Duration::from_secs_f64(bytes.unsigned_abs() as f64 / self.bytes_per_second as f64);
        let (mut resume_at, now) = (self.resume_at.lock(), Instant::now());
        let from = resume_at.map_or(now, |at| at.max(now));
        *resume_at = Some(if bytes < 0 { from - cost.min(from - now) } else { from + cost });
        if bytes > 0 { from + cost - now } else { Duration::ZERO }
    }
}

#[derive(Clone, Copy)]
pub struct Progress {
    pub work: Work,
    /// These two are in whatever bytes the job is measured by, if it knows them.
    pub done_bytes: u64,
    pub total_bytes: u64,
    started: Instant,
    ended: Option<Instant>,
}

impl Progress {
    pub fn is_running(&self) -> bool {
        self.ended.is_none()
    }

    pub fn elapsed(&self) -> Duration {
        self.ended.unwrap_or_else(Instant::now) - self.started
    }
}

/// The rest that a step has earned, to be taken once the caller holds nothing that others wait for.
#[must_use]
pub struct Rest {
    /// How much more the step read than was expected.
    excess_bytes: i64,
    courtesy: Duration,
}

pub struct Job {
    lifecycle: Arc<Lifecycle>,
    pace: Pace,
    /// Of the present run, or the last.
    progress: Mutex<Option<Progress>>,
}

impl Job {
    pub fn new(lifecycle: &Arc<Lifecycle>, pace: Pace) -> Self {
        Self { lifecycle: lifecycle.clone(), pace, progress: Mutex::new(None) }
    }

    /// Starts a run. Returns false if one is running.
    pub fn begin(&self) -> bool {
        let mut progress = self.progress.lock();
        let is_free = progress.is_none_or(|progress| !progress.is_running());
        if is_free {
            let started = Instant::now();
            *progress =
                Some(Progress { work: Work::default(), done_bytes: 0, total_bytes: 0, started, ended: None });
        }
        is_free
    }

    /// Ends the run, if there is one, and returns what it did.
    pub fn end(&self) -> Option<Work> {
        let mut progress = self.progress.lock();
        let running = progress.as_mut().filter(|progress| progress.is_running())?;
        running.ended = Some(Instant::now());
        Some(running.work)
    }

    /// Of the present run, or the last.
    pub fn progress(&self) -> Option<Progress> {
        *self.progress.lock()
    }

    pub fn running(&self) -> Option<Progress> {
        self.progress().filter(Progress::is_running)
    }

    pub fn update(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.lock().as_mut().map(change);
    }

    /// Waits until the rate allows `expected_bytes` to be read, runs `action`, and counts its work.
    pub fn step<T>(
        &self,
        expected_bytes: u64,
        action: impl FnOnce(&mut Work) -> Result<T>,
    ) -> (Result<T>, Rest) {
        self.spend(expected_bytes as i64);
        let mut work = Work::default();
        let run = || self.lifecycle.check_open().and_then(|()| action(&mut work));
        let (result, courtesy) = match &self.pace.courtesy {
            Some(courtesy) => courtesy.giving_way(run),
            None => (run(), Duration::ZERO),
        };
        self.update(|progress| progress.work += work);
        (result, Rest { excess_bytes: work.read_bytes as i64 - expected_bytes as i64, courtesy })
    }

    pub fn rest(&self, rest: Rest) {
        self.spend(rest.excess_bytes);
        self.lifecycle.pause(rest.courtesy);
    }

    /// A step and its rest, for a caller that holds nothing that others wait for.
    pub fn step_and_rest<T>(&self, action: impl FnOnce(&mut Work) -> Result<T>) -> Result<T> {
        let (result, rest) = self.step(0, action);
        result.inspect(|_| self.rest(rest))
    }

    fn spend(&self, bytes: i64) {
        if let Some(rate) = &self.pace.rate {
            self.lifecycle.pause(rate.spend(bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::{Error, Failure};

    fn read_ten(work: &mut Work) -> Result<()> {
        work.read_bytes += 10;
        Ok(())
    }

    #[test]
    fn one_run_goes_at_a_time_and_counts_its_own_work() {
        let job = Job::new(&Arc::new(Lifecycle::new(false)), Pace::default());
        for steps in [3, 1] {
            assert!(job.begin() && !job.begin());
            (0..steps).for_each(|_| job.step_and_rest(read_ten).unwrap());
            assert_eq!(job.end().unwrap().read_bytes, 10 * steps);
            assert!(job.end().is_none() && job.running().is_none() && job.progress().is_some());
        }
    }

    #[test]
    fn closing_the_pool_ends_a_wait_and_stops_the_job() {
        let lifecycle = Arc::new(Lifecycle::new(false));
        let job = Job::new(&lifecycle, Pace { courtesy: None, rate: Some(Rate::new(1)) });
        job.begin();
        let (result, _) = std::thread::scope(|scope| {
            scope.spawn(|| lifecycle.close());
            job.step(1 << 20, read_ten)
        });
        assert!(matches!(result, Err(Error::Failed(Failure::Closed))));
        assert_eq!(job.end().unwrap().read_bytes, 0);
    }
}
