//! A bounded queue served by a bounded number of threads, which start as they are needed.
//!
//! A thread may be stuck in the kernel for good, so none is ever joined.

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

const MAX_QUEUED_JOBS: usize = 512;

type Job = Box<dyn FnOnce() + Send>;

pub struct Workers {
    name: &'static str,
    max_threads: usize,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Condvar,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Job>,
    /// For each thread, when it began its current job.
    busy_since: Vec<Option<(Instant, ThreadId)>>,
    stopped: bool,
}

impl Workers {
    /// With no threads, each job runs at once on the thread that submits it.
    pub fn new(name: &'static str, max_threads: usize) -> Self {
        Self { name, max_threads, shared: Arc::default() }
    }

    /// Drops the job if the queue is full, which a caller that waits for it sees as no answer.
    pub fn submit(&self, job: impl FnOnce() + Send + 'static) {
        if self.max_threads == 0 {
            return job();
        }
        let mut state = self.shared.state.lock();
        if state.queue.len() >= MAX_QUEUED_JOBS {
            drop(state);
            return;
        }
        state.queue.push_back(Box::new(job));
        let threads = state.busy_since.len();
        let idle = state.busy_since.iter().filter(|since| since.is_none()).count();
        if idle < state.queue.len() && threads < self.max_threads {
            let shared = self.shared.clone();
            match thread::Builder::new().name(self.name.into()).spawn(move || shared.serve(threads)) {
                Ok(_) => state.busy_since.push(None),
                Err(error) => log::warn!("cannot start another {} thread: {error}", self.name),
            }
        }
        drop(state);
        self.shared.work.notify_one();
    }

    /// How long the oldest running job has run, the caller's own aside.
    pub fn busy_for(&self) -> Duration {
        let state = self.shared.state.lock();
        let caller = thread::current().id();
        let others = state.busy_since.iter().flatten().filter(|(_, thread)| *thread != caller);
        others.map(|(since, _)| since.elapsed()).max().unwrap_or_default()
    }

    /// Drops the jobs that have not begun, and the memory they hold.
    pub fn discard_queued(&self) {
        let _dropped_outside_the_lock = std::mem::take(&mut self.shared.state.lock().queue);
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.shared.state.lock().stopped = true;
        self.shared.work.notify_all();
    }
}

impl Shared {
    fn serve(&self, thread: usize) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                state.busy_since[thread] = Some((Instant::now(), thread::current().id()));
                MutexGuard::unlocked(&mut state, job);
                state.busy_since[thread] = None;
            } else if state.stopped {
                return;
            } else {
                self.work.wait(&mut state);
            }
        }
    }
}
