//! A bounded queue served by a bounded number of threads, which start as they are needed and end when they are not.
//!
//! A thread may be stuck in the kernel for good, so none is ever joined. A job that is long but not stuck says so
//! with [`note_progress`].

use std::cell::OnceCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

const MAX_QUEUED_JOBS: usize = 512;
/// A thread ends after this long without a job.
const MAX_IDLE: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce() + Send>;

pub struct Workers {
    name: &'static str,
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<State>,
    /// By thread.
    wakers: Vec<Condvar>,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    /// By thread.
    running: Vec<Option<Running>>,
    /// The threads that wait for a job. The last to have run gets the next, so that the others can end.
    idle: Vec<usize>,
    /// The numbers that no thread has now.
    unused: Vec<usize>,
    progressed_at: Option<Instant>,
    stopped: bool,
}

struct Running {
    thread: ThreadId,
    began_at: Instant,
    /// When it began, or last made progress. `None` while it waits for another job.
    heard_at: Option<Instant>,
}

thread_local! {
    /// The workers that this thread is one of, and its number among them.
    static OWN: OnceCell<(Arc<Shared>, usize)> = const { OnceCell::new() };
}

/// Restarts the deadline of the job that calls it.
pub fn note_progress() {
    set_heard_at(Some(Instant::now()));
}

/// Takes a lock that another job of the same workers may hold for long. The wait does not count against the
/// caller's deadline, since the holder has its own.
pub fn lock_patiently<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.try_lock().unwrap_or_else(|| {
        set_heard_at(None);
        let guard = mutex.lock();
        note_progress();
        guard
    })
}

fn set_heard_at(at: Option<Instant>) {
    OWN.with(|own| {
        let Some((shared, thread)) = own.get() else { return };
        let mut state = shared.state.lock();
        state.progressed_at = at.or(state.progressed_at);
        state.running[*thread].iter_mut().for_each(|job| job.heard_at = at);
    });
}

impl Workers {
    /// With no threads, each job runs at once on the thread that submits it.
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        let (running, wakers) = (0..max_threads).map(|_| (None, Condvar::new())).unzip();
        let state = Mutex::new(State { running, unused: (0..max_threads).collect(), ..State::default() });
        Self { name, shared: Arc::new(Shared { state, wakers }) }
    }

    /// Drops the job if the queue is full, which a caller that waits for it sees as no answer.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) {
        if self.shared.wakers.is_empty() {
            return job();
        }
        let mut state = self.shared.state.lock();
        if state.queue.len() >= MAX_QUEUED_JOBS {
            drop(state);
            return;
        }
        state.queue.push_back(Box::new(job));
        if let Some(thread) = state.idle.pop() {
            drop(state);
            self.shared.wakers[thread].notify_one();
        } else if let Some(&thread) = state.unused.last() {
            let shared = self.shared.clone();
            match thread::Builder::new().name(self.name.into()).spawn(move || shared.serve(thread)) {
                Ok(_) => _ = state.unused.pop(),
                Err(error) => log::warn!("cannot start another {} thread: {error}", self.name),
            }
        }
    }

    /// How long the oldest running job has run, the caller's own aside.
    pub fn busy_for(&self) -> Duration {
        self.longest_since(|job| Some(job.began_at))
    }

    /// The longest that a running job has gone without progress, the caller's own aside.
    pub fn silent_for(&self) -> Duration {
        self.longest_since(|job| job.heard_at)
    }

    fn longest_since(&self, moment: impl Fn(&Running) -> Option<Instant>) -> Duration {
        let (state, caller) = (self.shared.state.lock(), thread::current().id());
        let others = state.running.iter().flatten().filter(|job| job.thread != caller);
        others.filter_map(moment).min().map_or(Duration::ZERO, |moment| moment.elapsed())
    }

    /// When any job last noted progress.
    pub fn progressed_at(&self) -> Option<Instant> {
        self.shared.state.lock().progressed_at
    }

    /// Drops the jobs that have not begun, and the memory they hold.
    pub fn discard_queued(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut self.shared.state.lock().queue);
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.state.lock().stopped = true;
        self.shared.wakers.iter().for_each(|waker| _ = waker.notify_one());
    }
}

impl Shared {
    fn serve(self: Arc<Self>, thread: usize) {
        OWN.with(|own| _ = own.set((self.clone(), thread)));
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                let began_at = Instant::now();
                state.running[thread] =
                    Some(Running { thread: thread::current().id(), began_at, heard_at: Some(began_at) });
                MutexGuard::unlocked(&mut state, job);
                state.running[thread] = None;
            } else if state.stopped {
                return;
            } else {
                state.idle.push(thread);
                let has_timed_out = self.wakers[thread].wait_for(&mut state, MAX_IDLE).timed_out();
                state.idle.retain(|&other| other != thread);
                // The last one stays, since starting another can fail.
                if has_timed_out && state.queue.is_empty() && state.unused.len() + 1 < self.wakers.len() {
                    return state.unused.push(thread);
                }
            }
        }
    }
}
