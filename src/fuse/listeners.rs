//! Which threads wait for the kernel's requests.
//!
//! Usually all do, and the kernel wakes them in turn. But for one program that makes one small call after another,
//! waking a cold thread costs more than the call. Such a *streak* is served by one thread, which polls briefly for the
//! next request, while the others stand by. They return as soon as another program calls or a request may be long, and
//! within two ticks if the streak stops or one of its requests is held up.

use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use fuser::Request;
use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

const MIN_STREAK_REQUESTS: u64 = 32;
const TICK: Duration = Duration::from_millis(2);
const MAX_POLL: Duration = Duration::from_micros(50);
/// After polling in vain, this many requests go without.
const POLL_BACKOFF_REQUESTS: u64 = 8;

#[derive(Default)]
struct State {
    requests: u64,
    /// The thread that sent the latest request, and how many it has sent in a row.
    caller: u32,
    streak: u64,
    next_poll_at: u64,
    busy: usize,
    standing_by: usize,
    recalls: u64,
}

pub struct Listeners {
    device: OwnedFd,
    threads: usize,
    /// On one processor, polling would only keep the caller from running.
    may_poll: bool,
    state: Mutex<State>,
    recalled: Condvar,
}

/// The serving of one request. Drop it after the reply, since that may make the thread stand by.
pub struct Turn<'a>(&'a Listeners);

impl Listeners {
    pub fn new(device: OwnedFd, threads: usize) -> Listeners {
        let may_poll = std::thread::available_parallelism().is_ok_and(|processors| processors.get() > 1);
        Listeners { device, threads, may_poll, state: Mutex::default(), recalled: Condvar::new() }
    }

    /// For a request that is usually quick, and that its caller waits for.
    pub fn short(&self, request: &Request) -> Turn<'_> {
        // Callers in other process namespaces all have the number 0.
        self.begin(Some(request.pid()).filter(|&pid| pid != 0))
    }

    pub fn long(&self) -> Turn<'_> {
        self.begin(None)
    }

    pub fn is_request_waiting(&self) -> bool {
        poll(&mut [PollFd::new(&self.device, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
    }

    fn begin(&self, caller: Option<u32>) -> Turn<'_> {
        let mut state = self.state.lock();
        (state.requests, state.streak, state.busy) = (state.requests + 1, state.streak + 1, state.busy + 1);
        if caller != Some(state.caller) {
            state.caller = caller.unwrap_or(0);
            self.end_streak(&mut state);
        }
        Turn(self)
    }

    fn end_streak(&self, state: &mut State) {
        state.streak = 0;
        if std::mem::take(&mut state.standing_by) > 0 {
            state.recalls += 1;
            self.recalled.notify_all();
        }
    }

    fn end(&self) {
        let mut state = self.state.lock();
        state.busy -= 1;
        if state.streak < MIN_STREAK_REQUESTS {
            return;
        }
        if state.busy + state.standing_by + 1 < self.threads {
            self.stand_by(state);
        } else if self.may_poll && state.requests >= state.next_poll_at {
            let (requests, started) = (state.requests, Instant::now());
            drop(state);
            while !self.is_request_waiting() {
                if started.elapsed() >= MAX_POLL {
                    return self.state.lock().next_poll_at = requests + POLL_BACKOFF_REQUESTS;
                }
            }
        }
    }

    /// The first to stand by keeps watch.
    fn stand_by(&self, mut state: MutexGuard<'_, State>) {
        let (recalls, keeps_watch) = (state.recalls, state.standing_by == 0);
        state.standing_by += 1;
        while state.recalls == recalls {
            let requests = state.requests;
            if !keeps_watch {
                self.recalled.wait(&mut state);
            } else if self.recalled.wait_for(&mut state, TICK).timed_out() && state.requests == requests {
                self.end_streak(&mut state);
            }
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.end();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_that_stands_by_returns_when_the_streak_stops() {
        let listeners = Listeners::new(rustix::pipe::pipe().unwrap().0, 2);
        (0..=MIN_STREAK_REQUESTS).for_each(|_| drop(listeners.begin(Some(7))));
        assert_eq!(listeners.state.lock().recalls, 1);
    }

    #[test]
    fn no_thread_stands_by_among_several_callers_or_while_the_rest_are_busy() {
        let listeners = Listeners::new(rustix::pipe::pipe().unwrap().0, 2);
        (0..10 * MIN_STREAK_REQUESTS as u32).for_each(|request| drop(listeners.begin(Some(1 + request % 2))));
        let held_up = listeners.long();
        (0..10 * MIN_STREAK_REQUESTS).for_each(|_| drop(listeners.begin(Some(7))));
        assert_eq!(listeners.state.lock().recalls, 0);
        drop(held_up);
    }
}
