//! A member's own I/O threads, and the deadlines of those who wait for them.
//!
//! Slowness is judged against the peers asked in the same round, so drives that spin up together are all
//! waited for. A member that falls behind is avoided by readers at once. Writers wait for it, but only for
//! `timeout` in all; then it is left out until it keeps pace again. A listing may take longer than `timeout`, as long
//! as it makes progress.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::workers::Workers;

const THREADS: usize = 12;
/// A member is behind once it has taken this much longer than `SLOW_FACTOR` times what its peers took.
const GRACE: Duration = Duration::from_millis(250);
const SLOW_FACTOR: u32 = 4;
/// Time spent waiting for a member is forgotten this many times more slowly than time passes.
const FORGIVENESS: u32 = 20;
const MAX_AVOIDANCE: Duration = Duration::from_secs(64);
const POLL: Duration = Duration::from_millis(50);

pub struct IoQueue {
    workers: Workers,
    timeout: Duration,
    pace: Mutex<Pace>,
    left_out: AtomicBool,
    closed: AtomicBool,
    /// A moving average over the jobs that somebody waited for.
    latency_micros: AtomicU64,
}

struct Pace {
    /// How long writers have waited, as of `debt_at`. Waits that overlap count once.
    debt: Duration,
    debt_at: Instant,
    avoided_until: Instant,
    avoidance: Duration,
}

impl IoQueue {
    /// A queue that is not `threaded` runs jobs on the caller, and so never misses a deadline.
    pub fn new(threaded: bool, timeout: Duration) -> Arc<Self> {
        let now = Instant::now();
        let pace = Pace { debt: Duration::ZERO, debt_at: now, avoided_until: now, avoidance: Duration::ZERO };
        Arc::new(Self {
            workers: Workers::new("member", if threaded { THREADS } else { 0 }),
            timeout,
            pace: Mutex::new(pace),
            left_out: AtomicBool::new(false),
            closed: AtomicBool::new(false),
            latency_micros: AtomicU64::new(0),
        })
    }

    /// Runs a job that nobody waits for.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) {
        self.workers.submit(job);
    }

    pub fn busy_for(&self) -> Duration {
        self.workers.busy_for()
    }

    pub fn latency(&self) -> Duration {
        Duration::from_micros(self.latency_micros.load(Relaxed))
    }

    /// Whether a call has gone unanswered for so long that another is pointless.
    pub fn is_stuck(&self) -> bool {
        self.closed.load(Relaxed) || self.workers.silent_for() >= self.limit()
    }

    /// A little under the timeout, so that a caller's whole wait stays within it.
    fn limit(&self) -> Duration {
        self.timeout.mul_f32(0.9)
    }

    pub fn is_avoided(&self) -> bool {
        self.is_left_out() || Instant::now() < self.pace.lock().avoided_until
    }

    /// Steers readers elsewhere for a while, which doubles if the member keeps falling behind.
    pub fn avoid(&self) {
        let (mut pace, now) = (self.pace.lock(), Instant::now());
        if now >= pace.avoided_until {
            let relapsed = now < pace.avoided_until + pace.avoidance * 4;
            pace.avoidance =
                if relapsed { MAX_AVOIDANCE.min(pace.avoidance * 2) } else { Duration::from_secs(1) };
            pace.avoided_until = now + pace.avoidance;
        }
    }

    pub fn is_left_out(&self) -> bool {
        self.left_out.load(Relaxed)
    }

    pub fn leave_out(&self) {
        if !self.left_out.swap(true, Relaxed) {
            self.workers.discard_queued();
        }
    }

    /// Ends every wait for this queue, now and later.
    pub fn close(&self) {
        self.closed.store(true, Relaxed);
        self.leave_out();
    }

    /// Takes the member back. It keeps half its debt, so a relapse costs callers less than the first time.
    pub fn readmit(&self) {
        if self.left_out.swap(false, Relaxed) {
            let mut pace = self.pace.lock();
            pace.debt /= 2;
            pace.avoided_until = Instant::now();
        }
    }

    /// Counts the time from `since` until now against the member.
    fn charge(&self, since: Instant) {
        let (mut pace, now) = (self.pace.lock(), Instant::now());
        let forgiven = since.saturating_duration_since(pace.debt_at) / FORGIVENESS;
        pace.debt = pace.debt.saturating_sub(forgiven) + (now - since.max(pace.debt_at));
        pace.debt_at = now;
        let exhausted = pace.debt >= self.limit();
        drop(pace);
        if exhausted {
            self.leave_out();
        }
    }
}

/// How long it is reasonable to wait for a member whose peers take `typical`.
pub fn allowance(typical: Duration) -> Duration {
    GRACE + typical * SLOW_FACTOR
}

#[derive(Clone, Copy, Debug)]
pub enum Patience {
    /// Give up after this long, and hold it against nobody.
    Limited(Duration),
    /// Give up after this long: the caller has another way.
    Hedge(Duration),
    /// Give up on those that fall behind the first to answer: the caller has spare members.
    Brief,
    /// Wait for all. Once `needed` have answered, the rest are charged for the wait.
    Full { needed: usize },
    /// Wait for all, and charge nobody: there are no peers to compare with.
    Unhurried,
}

/// Runs one job on a queue, and waits until it ends or has made no progress for the timeout.
pub fn ask<T: Send + 'static>(
    queue: &Arc<IoQueue>,
    job: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    gather(vec![(queue.clone(), job)], Patience::Unhurried)
        .pop()
        .flatten()
        .unwrap_or_else(|| Err(no_answer()))
}

pub fn no_answer() -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not answer")
}

/// Runs each job on its queue, and returns the answers in order: `None` where none came in time.
pub fn gather<T, F>(jobs: Vec<(Arc<IoQueue>, F)>, patience: Patience) -> Vec<Option<T>>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let started = Instant::now();
    let (sender, receiver) = crossbeam_channel::bounded(jobs.len());
    let mut answers: Vec<Option<T>> = jobs.iter().map(|_| None).collect();
    // A queue that is already left out is asked only as a last resort, and then deserves the wait.
    let mut waiting: Vec<_> =
        jobs.iter().map(|(queue, _)| (queue.clone(), queue.is_left_out())).enumerate().collect();
    for (at, (queue, job)) in jobs.into_iter().enumerate() {
        let sender = sender.clone();
        // Nobody is listening any more if the answer is late.
        queue.submit(move || drop(sender.send((at, job()))));
    }
    drop(sender);

    let (mut answered, mut peers_done) = (0, None);
    let (needed, mut deadline) = match patience {
        Patience::Limited(limit) | Patience::Hedge(limit) => (usize::MAX, Some(started + limit)),
        Patience::Brief => (1, None),
        Patience::Unhurried => (usize::MAX, None),
        Patience::Full { needed } => (needed.max(1), None),
    };
    while !waiting.is_empty() {
        let left = deadline.and_then(|deadline| deadline.checked_duration_since(Instant::now()));
        match receiver.recv_timeout(left.map_or(POLL, |left| left.min(POLL))) {
            Ok((at, answer)) => {
                answers[at] = Some(answer);
                if let Some(position) = waiting.iter().position(|(index, _)| *index == at) {
                    let (_, (queue, _)) = waiting.swap_remove(position);
                    let average = (queue.latency() * 7 + started.elapsed()) / 8;
                    queue.latency_micros.store(average.as_micros() as u64, Relaxed);
                }
                answered += 1;
                if answered == needed {
                    peers_done = Some(Instant::now());
                    deadline = Some(started + allowance(started.elapsed()));
                }
                continue;
            }
            Err(crossbeam_channel::RecvTimeoutError::Disconnected) => break,
            Err(crossbeam_channel::RecvTimeoutError::Timeout) => {}
        }
        let behind = deadline.is_some_and(|deadline| Instant::now() >= deadline);
        waiting.retain(|(_, (queue, last_resort))| {
            let heard_at = queue.workers.progressed_at().map_or(started, |at| at.max(started));
            if heard_at.elapsed() >= queue.limit() && !matches!(patience, Patience::Limited(_)) {
                queue.leave_out();
                return false;
            }
            match (patience, peers_done) {
                _ if !behind => {}
                (Patience::Limited(_), _) => return false,
                (Patience::Full { .. }, Some(since)) => {
                    queue.avoid();
                    queue.charge(since);
                }
                _ => {
                    queue.avoid();
                    return false;
                }
            }
            !queue.is_stuck() && (*last_resort || !queue.is_left_out())
        });
    }
    answers
}
